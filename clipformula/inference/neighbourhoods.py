"""Cluster-mass and threshold-free tests over neighbouring outcomes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import fdtri, stdtrit

from ..errors import missing_extra
from ..tools.arrays import Array, spans
from ..tools.progress import Advance
from .discovery import critical_slope, normal_scores, simes_slopes, true_discoveries
from .family import TestFamily
from .statistic import share_reaching, tie_floor

_SINGLE_PRECISION = 1e-5


class Maps:
    """One hypothesis's statistics as maps over its outcomes, on the scale of t or, for Q, of F.

    `neighbours` is (tests, tests), for the outcomes whose test ran.
    """

    def __init__(self, family: TestFamily, neighbours: sparse.csr_array, n_clusters: Array) -> None:
        self.family, self.neighbours = family, neighbours
        statistic = family.parts[family.part[0]]
        self.is_signed, self.k = statistic.is_signed, statistic.scores.width
        self.df = max(int(np.median(n_clusters)) - self.k, 1)
        self.c = 1 / n_clusters
        for part in spans(len(family), 1024):
            if (c := statistic.concentration(family.rows[part])) is not None:
                self.c[part] = c[:, 0]

    @property
    def default_threshold(self) -> float:
        if not self.is_signed:
            return float(fdtri(self.k, self.df, 0.95))
        return float(stdtrit(self.df, 0.975 if self.family.alternative == "two-sided" else 0.95))

    def heights(self, values: Array) -> Array:
        """Give t = T sqrt((1 - c) / (1 - c T^2)), or F = Q (1 - c K) / (K (1 - c Q)).

        What lies in a direction that is not tested becomes 0.
        """
        heights = np.square(values) if self.is_signed else values.copy()
        heights *= -self.c
        heights += 1
        np.maximum(heights, 1e-12, out=heights)
        np.divide(np.maximum(1 - self.c * self.k, 1e-3) / self.k, heights, out=heights)
        heights = np.sqrt(heights, out=heights) if self.is_signed else heights
        heights *= values
        if self.family.alternative == "two-sided":
            return heights
        return (
            np.minimum(heights, 0) if self.family.alternative == "less" else np.maximum(heights, 0)
        )


def join_neighbours(
    maps: Array, threshold: float, neighbours: sparse.csr_array
) -> tuple[Array, Array, Array]:
    """Join neighbours of one sign beyond the threshold, in each of `maps` (flips, tests).

    The results are the flat positions of the values beyond it, the cluster of each, and the masses.
    """
    flat, n_tests = maps.ravel(), maps.shape[1]
    beyond = np.flatnonzero(np.abs(flat) > threshold)
    node = np.full(flat.size, -1, dtype=np.int32)
    node[beyond] = np.arange(len(beyond))
    links = sparse.triu(neighbours, format="csr")[beyond % n_tests].tocoo()
    other = node[(beyond - beyond % n_tests)[links.row] + links.col]
    positive = flat[beyond] > 0
    joined = (other >= 0) & (positive[links.row] == positive[other])
    edges = np.ones(joined.sum(), dtype=bool), (links.row[joined], other[joined])
    count, cluster = connected_components(
        sparse.csr_array(edges, (len(beyond),) * 2), directed=False
    )
    return beyond, cluster, np.bincount(cluster, flat[beyond], count)


@dataclass(frozen=True)
class Patch:
    """A cluster of neighbouring `tests`, and the least number of true effects among them."""

    tests: Array
    mass: float
    p_value: float
    true_discoveries: int


def cluster_masses(maps: Maps, threshold: float, alpha: float, advance: Advance) -> list[Patch]:
    """Judge each observed cluster by the flips' largest |mass|; the strongest comes first."""
    family = maps.family

    def summarise(block: Array) -> Array:
        beyond, cluster, mass = join_neighbours(maps.heights(block), threshold, maps.neighbours)
        largest = np.zeros(len(block))
        np.maximum.at(largest, beyond // len(family), np.abs(mass)[cluster])
        return np.column_stack([largest, simes_slopes(family, block)])

    largest, slopes = family.reduce_flips(summarise, advance).T
    observed = maps.heights(family.under(slice(1)))
    tests, cluster, mass = join_neighbours(observed, threshold, maps.neighbours)
    p_values = share_reaching(largest, tie_floor(np.abs(mass)))
    slope, evidence = (critical_slope(slopes, alpha), normal_scores(family, family.observed()))
    members = np.split(
        tests[np.argsort(cluster, kind="stable")], np.cumsum(np.bincount(cluster))[:-1]
    )
    return [
        Patch(
            members[i],
            float(mass[i]),
            float(p_values[i]),
            true_discoveries(evidence[members[i]], slope),
        )
        for i in np.argsort(-np.abs(mass), kind="stable")
    ]


def enhance(maps: Maps, advance: Advance) -> tuple[Array, Array]:
    """Give the observed |TFCE| (tests,), and each flip's largest. F is enhanced as its root."""
    try:
        from tfce import tfce
    except ImportError:
        raise missing_extra("the package tfce", "tfce") from None

    def enhanced(block: Array) -> Array:
        heights = maps.heights(block) if maps.is_signed else np.sqrt(maps.heights(block))
        return np.abs(tfce(heights.T, adjacency=maps.neighbours, E=0.5, H=2.0))

    observed = enhanced(maps.family.under(slice(1)))[:, 0].astype(float)
    return observed, maps.family.reduce_flips(lambda block: enhanced(block).max(axis=0), advance)


def enhanced_p_values(observed: Array, largest: Array) -> Array:
    """TFCE is computed in single precision, so ties are judged more widely."""
    return share_reaching(largest, observed * (1 - _SINGLE_PRECISION))
