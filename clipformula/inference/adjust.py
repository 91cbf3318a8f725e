"""Raw p-values, and their adjustment for multiplicity."""

import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from ..errors import ClipError
from ..kernels.loading import KernelFailure
from ..tools.arrays import Array
from ..tools.progress import Advance, silent
from .compiled_counts import compiled_counts
from .family import TestFamily
from .statistic import share_reaching, tie_floor

ADJUSTMENTS = {
    "maxT": "step-down max-T",
    "maxT-single": "single-step max-T",
    "minp": "step-down min-p",
    "minp-single": "single-step min-p",
    "holm": "Holm",
    "bonferroni": "Bonferroni",
    "sidak": "Sidak",
    "BH": "Benjamini-Hochberg (false discovery rate)",
    "BH-pooled": "Benjamini-Hochberg on the pooled flips (false discovery rate)",
    "none": "none",
    "tfce": "threshold-free cluster enhancement",
}
_ALIASES = {"fdr": "BH", "fdrbh": "BH", "benjaminihochberg": "BH", "singlestep": "maxT-single"} | {
    spelling.format(name): name + suffix
    for name in ("maxT", "minp")
    for suffix, step in (("", "stepdown"), ("-single", "singlestep"))
    for spelling in ("{}" + step, step + "{}")
}


def method_name(given: object, names: Mapping[str, object]) -> str:
    """Find a method among `names`, whatever its case and punctuation."""

    def fold(text: object) -> str:
        return re.sub("[^a-z]", "", str(text).lower())

    spellings = {fold(alias): name for alias, name in _ALIASES.items() if name in names}
    spellings |= {fold(name): name for name in names}
    if fold(given) not in spellings:
        raise ClipError(f"method={given!r} is not known. Use {', '.join(map(repr, names))}.")
    return spellings[fold(given)]


def flip_counts(values: Array) -> Array:
    """For each entry of (tests, flips), count the flips of its test that reach it."""
    counts = np.empty(values.shape)
    for row, count in zip(values, counts, strict=True):
        order = np.argsort(row)
        ranked = row[order]
        count[order] = len(row) - np.searchsorted(ranked, tie_floor(ranked))
    return counts


def step_down(
    family: TestFamily,
    evidence: Array,
    advance: Advance = silent,
    *,
    ranked: bool = False,
    n_families: int = 1,
) -> tuple[Array, Array, Array]:
    """Give raw and step-down p-values, and each flip's maximum over the whole family.

    Tests are taken from the weakest `evidence` up, so a running maximum is all that is kept. With
    `ranked`, each statistic is first replaced by minus its own count of flips, which gives min-p.
    `n_families` says how many like this one the job has, which decides whether to compile.
    """
    order = np.argsort(evidence, kind="stable")
    counts = None
    with suppress(KernelFailure):
        counts = None if ranked else compiled_counts(family, order, advance, n_families)
    raw, adjusted, maxima = counts or _counts(family, order, advance, ranked)
    adjusted[order[::-1]] = np.maximum.accumulate(adjusted[order[::-1]])
    return raw / len(family.flips), adjusted / len(family.flips), maxima


def _counts(
    family: TestFamily, order: Array, advance: Advance, ranked: bool
) -> tuple[Array, Array, Array]:
    """Count the flips that reach each test, alone and by the running maximum, which follows."""
    raw, adjusted = np.empty(len(family)), np.empty(len(family))
    running = np.full(len(family.flips), -np.inf)
    for tests, values in family.by_tests(order):
        if ranked:
            values = -flip_counts(values)
        floors = tie_floor(values[:, :1])
        raw[tests] = [np.count_nonzero(row) for row in values >= floors]
        # The block's observed values lie close together, so most flips reach all of them or none.
        reaches_all = running >= floors.max()
        updated = np.maximum(running, values.max(axis=0))
        unsure = np.flatnonzero(~reaches_all & (updated >= floors.min()))
        maxima = np.maximum(np.maximum.accumulate(values[:, unsure], axis=0), running[unsure])
        adjusted[tests] = np.count_nonzero(reaches_all) + (maxima >= floors).sum(axis=1)
        running = updated
        advance(len(tests) / len(family))
    return raw, adjusted, running


def _pooled_p_values(family: TestFamily, advance: Advance) -> Array:
    """Give the share of all the tests' flips, the identity counted once, that reach each test."""
    floors = tie_floor(family.observed())
    order, passed = np.argsort(floors), np.zeros(len(family) + 1)
    for tests, values in family.by_tests():
        places = np.searchsorted(floors[order], np.sort(values[:, 1:], axis=None), side="right")
        passed += np.bincount(places, minlength=len(passed))
        advance(len(tests) / len(family))
    reaching = np.empty(len(family))
    reaching[order] = np.cumsum(passed[::-1])[-2::-1]
    return np.asarray((1 + reaching) / (1 + passed.sum()))


def holm(raw: Array) -> Array:
    order, adjusted = np.argsort(raw), np.empty(len(raw))
    adjusted[order] = np.maximum.accumulate(raw[order] * np.arange(len(raw), 0, -1))
    return np.minimum(adjusted, 1)


def adjust(family: TestFamily, raw: Array, method: str, advance: Advance = silent) -> Array:
    """Adjust a family's raw p-values by one of ADJUSTMENTS, but for TFCE."""
    count, n_flips = len(raw), len(family.flips)
    if method.startswith(("maxT", "minp")):
        ranked = method.startswith("minp")
        evidence = -np.round(raw * n_flips) if ranked else family.observed()
        _, adjusted, maxima = step_down(family, evidence, advance, ranked=ranked)
        if method.endswith("single"):
            return share_reaching(maxima, tie_floor(evidence))
        return adjusted
    raw = _pooled_p_values(family, advance) if method == "BH-pooled" else raw
    order, adjusted = np.argsort(raw), raw.copy()
    if method == "bonferroni":
        adjusted *= count
    elif method == "sidak":
        adjusted = 1 - (1 - raw) ** count
    elif method == "holm":
        adjusted = holm(raw)
    elif method.startswith("BH"):
        adjusted[order[::-1]] = np.minimum.accumulate(
            (raw[order] * count / np.arange(1, count + 1))[::-1]
        )
    return np.minimum(adjusted, 1)
