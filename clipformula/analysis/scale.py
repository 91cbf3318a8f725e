"""The scale on which a table reports its estimates, where that is not the tested one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..families import ResponseFamily


@dataclass(frozen=True)
class Scale:
    """A value is reported plus its `offsets` (hypotheses, outcomes), through any inverse `link`."""

    offsets: Array | float = 0.0
    link: ResponseFamily | None = None

    def values(self, tested: Array) -> Array:
        with np.errstate(all="ignore"):
            return (
                tested + self.offsets
                if self.link is None
                else self.link.mean(tested + self.offsets)
            )

    def errors(self, estimates: Array, errors: Array) -> Array:
        """Carry standard errors over by the delta method."""
        if self.link is None:
            return errors
        with np.errstate(all="ignore"):
            return errors * np.abs(
                self.link.slope(estimates + self.offsets, self.values(estimates))
            )

    def limits(self, tested: Array) -> Array:
        """Carry (2, hypotheses, outcomes) over; some links turn an interval round."""
        if self.link is None or self.link.link not in ("inverse", "1/mu^2", "sqrt"):
            return self.values(tested)
        # These links give a mean for positive values alone.
        values = self.values(np.maximum(tested + self.offsets, 0) - self.offsets)
        return values if self.link.link == "sqrt" else values[::-1]
