"""The first stage of flip2sss: turn a study's rows into each cluster's coefficients.

Every column of the design is a within-cluster column times a number that is constant in the
cluster. So cluster j's own coefficients estimate C_j beta, for a known matrix C_j, and stacking
them gives a linear model in the formula's coefficients that the ordinary test can take.
"""

from dataclasses import replace

import numpy as np

from ..data.sources import COLUMN_ENTRIES, ArraySource
from ..design.clusters import keep_rows
from ..design.model_frame import Design, Matrices
from ..design.rank import orthonormalise
from ..design.response import check_range
from ..design.study import FirstStage, Study
from ..errors import ClipError, Notes, listing
from ..expressions.values import Factor
from ..glm.by_cluster import CLUSTER_FAMILIES, fit_clusters
from ..glm.families import FAMILY_LINKS, ResponseFamily, read_family
from ..tools.arrays import Array, Groups, constant_within, renumber, spans, value_by_code
from ..tools.progress import Advance
from .first_stage_bias import null_bias

_MANY_LEFT_OUT = 0.1
_MOST_CHECKED = 3


def two_stage_family(given: object) -> ResponseFamily:
    family = read_family(given)
    if family.name not in CLUSTER_FAMILIES or family.link != FAMILY_LINKS[family.name][0]:
        raise ClipError(
            f"flip2sss takes family={listing(map(repr, CLUSTER_FAMILIES))} with their default "
            f"links. Use {one_stage_call(family)}."
        )
    return family


def one_stage_call(family: ResponseFamily) -> str:
    return f"clip(formula, data, family={family.call})"


def fit_first_stage(study: Study, family: ResponseFamily, notes: Notes, advance: Advance) -> Study:
    """Replace each cluster's rows by its coefficients."""
    if len(study.flipped) > 1:
        raise ClipError(
            f"flip2sss fits a model in each cluster, so it cannot flip both "
            f"{' and '.join(study.flipped)}. Use {one_stage_call(family)}, which does. With "
            f'cluster="{study.flipped[0]}" the conclusions would hold for these levels of '
            f"{study.flipped[1]} only."
        )
    stage = _ClusterFitter(study, family)
    designs = [stage.reduce(design, advance) for design in study.designs]
    name = study.flipped[0]
    count = len(study.groups[name].levels)
    if shown := stage.describe(stage.reduced):
        notes.add(
            f"Separation, so a bias-reduced (Firth) fit was used in {name} {shown}. That shrinks "
            f"the estimates of up to {stage.reduced.sum(axis=1).max()} of the {count} clusters "
            "towards 0, and the reported estimates with them."
        )
    if shown := stage.describe(stage.left_out):
        most = stage.left_out.sum(axis=1).max()
        notes.warn(
            f"The within-cluster model cannot be fitted in {name} {shown}; left out."
            + (
                f" That is {most} of the {count} clusters, and the rest may not be typical. "
                f"{one_stage_call(family)} keeps them all."
                if most > _MANY_LEFT_OUT * count
                else ""
            )
        )
    clusters = keep_rows(study.groups[name], stage.used) if stage.used.any() else None
    if clusters is None or len(clusters.levels) < 2:
        raise ClipError(
            "The within-cluster terms can be fitted in fewer than two clusters. Each cluster needs "
            f"rows for all of them: simplify the model, or use {one_stage_call(family)}."
        )
    return replace(
        study,
        designs=[_on_used_rows(design, stage.used) for design in designs],
        groups={name: clusters},
        n_obs=int(stage.used.sum()),
        first_stage=FirstStage(family, stage.n_obs, stage.bias),
    )


def _on_used_rows(design: Design, used: Array) -> Design:
    keep = np.flatnonzero(used[design.rows])
    if not len(keep):
        raise ClipError("One formula's within-cluster terms fit in no cluster. Simplify it.")
    return replace(
        design, rows=design.rows[keep], source_rows=keep, matrices=design.matrices.take(keep)
    )


class _ClusterFitter:
    def __init__(self, study: Study, family: ResponseFamily) -> None:
        self.study, self.family = study, family
        self.bias: dict[int, dict[str, float]] = {}
        self.clusters = study.groups[study.flipped[0]]
        self.used = np.zeros(study.n_rows, dtype=bool)
        self.n_obs = np.zeros(len(study.outcomes), dtype=int)
        self.reduced = np.zeros((len(study.outcomes), len(self.clusters.levels)), dtype=bool)
        self.left_out = self.reduced.copy()

    def reduce(self, design: Design, advance: Advance) -> Design:
        codes = self.clusters.codes[design.rows]
        present, local = np.unique(codes), renumber(codes)
        within, to_coefficients, second = _factorise(design, local)
        fitted = np.empty((len(design.outcomes), len(present), within.shape[1]))
        offset = np.zeros(len(local)) if design.matrices.offset is None else design.matrices.offset
        for part in spans(len(design.outcomes), COLUMN_ENTRIES // (4 * within.size)):
            outcomes = design.outcomes[part]
            y, weights, constant = self._read(design, part)
            estimates, reduced = fit_clusters(
                self.family, within, y, weights=weights, offset=offset, clusters=Groups(local)
            )
            estimates[constant] *= 0  # so that the second stage reports them as constant
            reduced[constant] = False
            fitted[part] = estimates @ to_coefficients.T
            failed = np.isnan(estimates[..., 0])
            self.reduced[np.ix_(outcomes, present)] = reduced
            self.left_out[np.ix_(outcomes, present)] = failed & (weights.sum(axis=0) > 0)[:, None]
            counted = (weights > 0) & ~failed.T[local]
            self.n_obs[outcomes] = counted.sum(axis=0)
            self.used[design.rows] |= counted.any(axis=1)
            advance(len(outcomes) / len(self.n_obs))
        # The outcome with most separation has the rarest events, and so the largest bias.
        counts = np.where(
            np.nan_to_num(fitted).any(axis=(1, 2)), self.reduced[design.outcomes].sum(axis=1), -1
        )
        if not self.family.is_linear and counts.max() >= 0 and len(self.bias) < _MOST_CHECKED:
            worst = int(counts.argmax())
            y, weights, _ = self._read(design, slice(worst, worst + 1))
            bias = null_bias(
                self.family,
                within @ np.linalg.inv(to_coefficients),
                second,
                y[:, 0],
                weights=weights[:, 0],
                offset=offset,
                clusters=Groups(local),
            )
            self.bias[design.outcomes[worst]] = dict(
                zip(design.model.coefficients, bias, strict=True)
            )
        # One row of the data that is in use stands for each cluster.
        order = np.argsort(self.used[design.rows], kind="stable")
        rows = np.repeat(value_by_code(design.rows[order], local[order]), within.shape[1])
        x = second.reshape(len(rows), -1)
        return replace(
            design,
            source=ArraySource(fitted.reshape(len(fitted), -1).T),
            source_rows=np.arange(len(rows)),
            weights=None,
            rows=rows,
            matrices=Matrices(x, (second - second.mean(axis=0)).reshape(x.shape)),
        )

    def _read(self, design: Design, part: slice) -> tuple[Array, Array, Array]:
        y = design.source.gather(design.source_rows, part)
        prior = np.ones(len(y)) if design.weights is None else design.weights
        names = [self.study.outcomes[outcome] for outcome in design.outcomes[part]]
        check_range(self.family, y, names, design.rows, has_trials=design.weights is not None)
        present = ~np.isnan(y)
        constant = np.fmin.reduce(y) == np.fmax.reduce(y)
        return np.where(present, y, 0), np.where(present, prior[:, None], 0), constant

    def describe(self, marked: Array) -> str:
        several = len(marked) > 1
        return "; ".join(
            listing((self.clusters.levels[j] for j in np.flatnonzero(marked[k])), 20)
            + (f" for {self.study.outcomes[k]}" if several else "")
            for k in np.flatnonzero(marked.any(axis=1))[:8]
        ) + (", and for more outcomes" if marked.any(axis=1).sum() > 8 else "")


def _factorise(design: Design, clusters: Array) -> tuple[Array, Array, Array]:
    """Give orthonormal within-cluster columns, the map back to their coefficients, and each C_j."""
    layout, kept, n_rows = design.model.layout, design.model.kept, len(clusters)
    between = {
        label
        for label, value in design.variables.items()
        if constant_within(value.codes if isinstance(value, Factor) else value.values, clusters)
    }
    within = layout.build(design.variables, n_rows, as_ones=between)[:, kept]
    outer = layout.build(design.variables, n_rows, as_ones=design.variables.keys() - between)[
        :, kept
    ]
    basis = orthonormalise(within, within - within.mean(axis=0))
    makeup = np.zeros((len(basis.kept), len(kept)))
    makeup[:, basis.kept] = np.eye(len(basis.kept))
    makeup[:, np.setdiff1d(np.arange(len(kept)), basis.kept)] = -basis.aliases[basis.kept]
    return basis.q, basis.inverse, makeup * value_by_code(outer, clusters)[:, None, :]
