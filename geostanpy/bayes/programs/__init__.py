"""The Python side of each Stan program: its name, its data, and the reading of its draws."""

from .program import Program

__all__ = ["Program"]
