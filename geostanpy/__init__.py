"""Spatial regression for data on a map.

The names in ``__all__`` are the public interface. Every module is private and may change.
"""

import lazy_loader as _lazy

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
