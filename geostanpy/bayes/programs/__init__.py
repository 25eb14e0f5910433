"""The Python side of each Stan program: its data, and the map from its raw parameters to the model's.

Each program samples parameters that are close to independent standard normal, and maps them to the model's
own (see ``stan/functions/transport.stan``). The classes here fit those maps to a Laplace approximation, and
repeat them in NumPy on the draws, so that Stan stores every parameter only once.
"""

from .auto_normal import AutoNormalProgram
from .base import Model, Program
from .bases import EsfProgram, SglmmProgram
from .fields import AutoFieldProgram
from .hyper import Dependence
from .icar import IcarProgram
from .latent import LatentProgram

__all__ = [
    "AutoFieldProgram",
    "AutoNormalProgram",
    "Dependence",
    "EsfProgram",
    "IcarProgram",
    "LatentProgram",
    "Model",
    "Program",
    "SglmmProgram",
]
