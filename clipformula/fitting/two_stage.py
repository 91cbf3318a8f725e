"""The first stage of flip2sss: turn a study's rows into each cluster's coefficients.

Every column of the design is a within-cluster column times a number that is constant in the
cluster. So cluster j's own coefficients estimate C_j beta, for a known matrix C_j, and stacking
them gives a linear model in the formula's coefficients that the ordinary test can take.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, Groups, constant_within, renumber, spans, value_by_code
from ..data.outcomes import Grid
from ..data.sources import BLOCK_ENTRIES, ArraySource
from ..design.clusters import keep_rows
from ..design.model_frame import Design, Matrices
from ..design.rank import orthonormalise
from ..design.study import FirstStage, Study
from ..design.variables import check_finite
from ..errors import ClipError, Notes, choose, listing
from ..expressions.values import Factor
from .cluster_glms import FAMILIES, fit_clusters


def family_name(family: object) -> str:
    return choose(
        "family", family.lower().removesuffix("()") if isinstance(family, str) else family, FAMILIES
    )


def second_stage(study: Study, family: str, notes: Notes) -> Study:
    """Replace each cluster's rows by its coefficients."""
    if len(study.flipped) > 1:
        raise ClipError(
            f"flip2sss fits a model in each cluster, so it cannot flip both "
            f'{" and ".join(study.flipped)}. Pass cluster="{study.flipped[0]}"; the conclusions '
            f"then hold for these levels of {study.flipped[1]} only."
        )
    trials = None
    if family == "binomial":
        study, trials = _successes_and_failures(study, notes)
    stage = _ClusterFitter(study, family, trials)
    designs = [stage.reduce(design) for design in study.designs]
    name = study.flipped[0]
    if shown := stage.describe(stage.reduced):
        notes.add(f"Separation, so a bias-reduced (Firth) fit was used in {name} {shown}.")
    if shown := stage.describe(stage.left_out):
        notes.warn(f"The within-cluster model cannot be fitted in {name} {shown}; left out.")
    clusters = keep_rows(study.groups[name], stage.used) if stage.used.any() else None
    if clusters is None or len(clusters.levels) < 2:
        raise ClipError(
            "The within-cluster terms can be fitted in fewer than two clusters. Each cluster "
            "needs rows for all of them: simplify the model."
        )
    return replace(
        study,
        designs=[_on_used_rows(design, stage.used) for design in designs],
        groups={name: clusters},
        weights=None,
        n_obs=int(stage.used.sum()),
        first_stage=FirstStage(family, stage.n_obs),
    )


def _on_used_rows(design: Design, used: Array) -> Design:
    keep = np.flatnonzero(used[design.rows])
    if not len(keep):
        raise ClipError("One formula's within-cluster terms fit in no cluster. Simplify it.")
    return replace(
        design,
        rows=design.rows[keep],
        source_rows=keep,
        matrices=design.matrices.take(keep),
    )


def _successes_and_failures(study: Study, notes: Notes) -> tuple[Study, Array | None]:
    """Read cbind(a, b) as glmer does, unless a and b are plainly two binary outcomes."""
    design = study.designs[0]
    if (
        len(study.outcomes) != 2
        or len(study.designs) != 1
        or not study.formulas[0].startswith("cbind(")
    ):
        return study, None
    counts = design.source.gather(design.source_rows, slice(None))
    present = counts[~np.isnan(counts).any(axis=1)]
    first, second = study.outcomes
    if np.all(present <= 1) and not np.all(present.sum(axis=1) == 1):
        notes.add(f"{first} and {second} are taken as two outcomes, not as successes and failures.")
        return study, None
    if np.any(present < 0) or np.any(present != np.round(present)) or np.isinf(present).any():
        raise ClipError(f"{first} and {second} must count successes and failures. Check them.")
    notes.add(f"As in glmer, {first} counts the successes and {second} the failures.")
    trials = counts.sum(axis=1)
    share = counts[:, :1] / np.where(trials > 0, trials, np.nan)[:, None]
    single = replace(
        design, outcomes=np.arange(1), source=ArraySource(share), source_rows=np.arange(len(share))
    )
    return replace(study, grid=Grid.of_names([first]), designs=[single]), trials


class _ClusterFitter:
    def __init__(self, study: Study, family: str, trials: Array | None) -> None:
        self.study, self.family, self.trials = study, family, trials
        self.clusters = study.groups[study.flipped[0]]
        self.used = np.zeros(study.n_rows, dtype=bool)
        self.n_obs = np.zeros(len(study.outcomes), dtype=int)
        self.reduced = np.zeros((len(study.outcomes), len(self.clusters.levels)), dtype=bool)
        self.left_out = self.reduced.copy()

    def reduce(self, design: Design) -> Design:
        codes = self.clusters.codes[design.rows]
        present, local = np.unique(codes), renumber(codes)
        within, to_coefficients, second = _factorise(design, local)
        fitted = np.empty((len(design.outcomes), len(present), within.shape[1]))
        offset = np.zeros(len(local)) if design.matrices.offset is None else design.matrices.offset
        for part in spans(len(design.outcomes), BLOCK_ENTRIES // (4 * within.size)):
            outcomes = design.outcomes[part]
            y, weights, constant = self._read(design, part)
            own, reduced = fit_clusters(
                self.family, within, y, weights=weights, offset=offset, clusters=Groups(local)
            )
            own[constant] *= 0  # so that the second stage reports them as constant
            reduced[constant] = False
            fitted[part] = own @ to_coefficients.T
            failed = np.isnan(own[..., 0])
            self.reduced[np.ix_(outcomes, present)] = reduced
            self.left_out[np.ix_(outcomes, present)] = failed & (weights.sum(axis=0) > 0)[:, None]
            counted = (weights > 0) & ~failed.T[local]
            self.n_obs[outcomes] = counted.sum(axis=0)
            self.used[design.rows] |= counted.any(axis=1)
        # One row of the data that is in use stands for each cluster.
        order = np.argsort(self.used[design.rows], kind="stable")
        rows = np.repeat(value_by_code(design.rows[order], local[order]), within.shape[1])
        x = second.reshape(len(rows), -1)
        return replace(
            design,
            source=ArraySource(fitted.reshape(len(fitted), -1).T),
            source_rows=np.arange(len(rows)),
            rows=rows,
            matrices=Matrices(x, (second - second.mean(axis=0)).reshape(x.shape)),
        )

    def _read(self, design: Design, part: slice) -> tuple[Array, Array, Array]:
        y = design.source.gather(design.source_rows, part)
        prior = np.ones(len(y)) if self.study.weights is None else self.study.weights[design.rows]
        prior = prior if self.trials is None else prior * self.trials
        has_trials = self.trials is not None or self.study.weights is not None
        for outcome, values in zip(design.outcomes[part], y.T, strict=True):
            name = self.study.outcomes[outcome]
            check_finite(f"The outcome {name}", values, design.rows)
            _check_range(self.family, name, values, design.rows, has_trials)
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


def _check_range(family: str, name: str, values: Array, rows: Array, has_trials: bool) -> None:
    fractional = np.abs(values - np.round(values)) > 0
    if family == "binomial":
        wrong = (values < 0) | (values > 1) | (fractional & (not has_trials))
        need = "0 or 1, cbind(successes, failures), or proportions with weights= as the trials"
    else:
        wrong, need = ((values < 0) | fractional) & (family == "poisson"), "counts"
    if wrong.any():
        raise ClipError(
            f"The outcome {name} is {values[wrong][0]:g} in row {rows[wrong][0]} (counting from "
            f"0). The {family} family needs {need}."
        )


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
