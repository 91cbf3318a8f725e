"""The sign flips that all outcomes and coefficients share."""

from dataclasses import dataclass

import numpy as np

from ..errors import ClipError
from ..tools.arrays import Array, spans
from ..tools.caching import cached_property
from ..tools.limits import MAX_ARRAY_ENTRIES, MAX_DRAWS

_FLOAT_ENTRIES = 1 << 22
_SUM_ENTRIES = 1 << 19
_TILE_FLIPS = 2048


@dataclass(frozen=True)
class Flips:
    """`signs` (clusters, flips) is int8, with the identity first. `origin` says how they arose."""

    signs: Array
    origin: str

    def __len__(self) -> int:
        return self.signs.shape[1]

    @property
    def is_complete(self) -> bool:
        return len(self.signs) < 63 and len(self) == 2 ** len(self.signs)

    def __getstate__(self) -> dict[str, object]:
        return {"signs": self.signs, "origin": self.origin}

    @property
    def block_rows(self) -> int:
        """How many tests to take at once: few enough for the cache, enough for a fast product."""
        return max(_SUM_ENTRIES // len(self), min(32, 8 * _SUM_ENTRIES // len(self)), 1)

    @cached_property
    def _floats(self) -> Array:
        return self.signs.astype(float)

    def count(self, flips: slice) -> int:
        return len(range(len(self))[flips])

    def sums(
        self, values: Array, flips: slice = slice(None), clusters: slice = slice(None)
    ) -> Array:
        """Sum (..., clusters) under each flip: (..., flips)."""
        flat = values.reshape(-1, values.shape[-1])
        if self.signs.size <= _FLOAT_ENTRIES:
            total = flat @ self._floats[clusters, flips]
        else:
            signs = self.signs[clusters, flips]
            total = np.zeros((len(flat), signs.shape[1]))
            for part in spans(signs.shape[1], _TILE_FLIPS):
                for some in spans(len(signs), _SUM_ENTRIES // _TILE_FLIPS):
                    total[:, part] += flat[:, some] @ signs[some, part].astype(float)
        return total.reshape(*values.shape[:-1], total.shape[1])


def draw_flips(n_clusters: int, n_flips: int, seed: int | np.random.Generator | None) -> Flips:
    """Use every flip once if there are at most `n_flips`; otherwise draw them."""
    complete = n_clusters < 63 and 2**n_clusters <= n_flips
    count = 2**n_clusters if complete else n_flips
    if count > (most := min(MAX_DRAWS, 2 * MAX_ARRAY_ENTRIES // n_clusters)):
        raise ClipError(
            f"These flips are too many: for {n_clusters:,} clusters the limit is {most:,}. Lower "
            "n_flips."
        )
    if complete:
        signs = np.stack(
            [(np.arange(count) >> bit & 1).astype(np.int8) for bit in range(n_clusters)]
        )
        origin = "every possible flip, once"
    else:
        if seed is None:
            seed = int(np.random.default_rng().integers(2**31))
        signs = np.random.default_rng(seed).integers(0, 2, (n_clusters, count), dtype=np.int8)
        signs[:, 0] = 0
        origin = "from your generator" if isinstance(seed, np.random.Generator) else f"seed {seed}"
    signs *= -2
    signs += 1
    return Flips(signs, origin)
