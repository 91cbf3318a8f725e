"""Cluster sign-flip score tests from lme4 formulas, for one outcome or thousands."""

from .api import clip, flip2sss
from .datasets import load_dataset
from .errors import ClipError, ClipWarning
from .result import ClipResult
from .simulate import simulate_data
from .version import VERSION as _VERSION

__version__ = _VERSION
__all__ = [
    "ClipError",
    "ClipResult",
    "ClipWarning",
    "clip",
    "flip2sss",
    "load_dataset",
    "simulate_data",
]
