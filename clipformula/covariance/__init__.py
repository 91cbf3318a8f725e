"""Reduced rows to cluster moments. Each line here offers one choice of working=."""

from .diagonal import Diagonal as Diagonal
from .independence import Independence as Independence
from .mixed.random_effects import RandomEffects as RandomEffects
from .pooled import Pooled as Pooled
