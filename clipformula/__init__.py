"""Cluster sign-flip score tests from lme4 formulas, for one outcome or thousands."""

from .api import clip, flip2sss
from .datasets import load_dataset
from .errors import ClipError, ClipWarning
from .result import ClipResult
from .simulate import simulate_data

__version__ = "0.2.0"
__all__ = [
    "ClipError",
    "ClipResult",
    "ClipWarning",
    "clip",
    "flip2sss",
    "load_dataset",
    "simulate_data",
]
