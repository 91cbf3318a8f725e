"""The ways to finish and flip a score. Each line here offers one choice of score=."""

from .effective import EffectiveScore as EffectiveScore
from .sandwich import SandwichScore as SandwichScore
from .skewed import SkewedScore as SkewedScore
from .standardized import StandardizedScore as StandardizedScore
