"""Linear hypotheses on the coefficients: those asked for, and what each means in a batch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ..arrays import Array
from ..design.matrix import INTERCEPT
from ..design.model_frame import Model
from ..errors import ClipError, listing, unknown_names
from .batch import Batch


@dataclass(frozen=True)
class Hypothesis:
    """`rows(model)` (K, coefficients) times the coefficients equals `null(model)` (K, outcomes).

    `rows` gives None for a model that lacks the coefficients, and NaN if it cannot estimate them.
    """

    name: str
    rows: Callable[[Model], Array | None]
    null: Callable[[Model], Array]


@dataclass(frozen=True)
class Restriction:
    """A hypothesis in a batch's orthonormal coordinates.

    `rows` is (K, p), and `basis` (p, p) has the free directions first. `least_squares` (K,
    outcomes) estimates the tested values; `shift` (outcomes, p) leads there from the null.
    """

    rows: Array
    basis: Array
    least_squares: Array
    shift: Array

    @property
    def free(self) -> Array:
        return self.basis[:, : -len(self.rows)]


def estimable_part(rows: Array, aliases: Array) -> Array:
    """Give the combinations (K', K) of `rows` that do not depend on what `aliases` leaves open."""
    leak = rows @ aliases
    leak[np.abs(leak) <= 1e-8 * (np.abs(rows) @ np.abs(aliases))] = 0
    leak = leak[:, leak.any(axis=0)]
    if not leak.size:
        return np.eye(len(rows))
    return null_space((leak / np.linalg.norm(leak, axis=0)).T, 1e-8).T


def restrict(batch: Batch, rows: Array, null: Array) -> Restriction | None:
    """Express a hypothesis in a batch, or return None if no part of it can be estimated there."""
    if np.isnan(rows).any():
        return None
    part = estimable_part(rows, batch.aliases)
    if not len(part):
        return None
    rows = (part @ rows)[:, batch.kept]
    rotated, least_squares = rows @ batch.to_coefficients, rows @ batch.least_squares
    k = len(rows)
    axes, triangle = np.linalg.qr(rotated.T, mode="complete")
    shift = (
        np.linalg.solve(triangle[:k].T, least_squares - part @ null[:, batch.outcomes]).T
        @ axes[:, :k].T
    )
    return Restriction(rotated, np.roll(axes, -k, axis=1), least_squares, shift)


def weighted(weights: Mapping[str, float], model: Model) -> Array | None:
    """Give the one row with these weights by coefficient."""
    names = model.coefficients
    if not weights.keys() <= set(names):
        return None
    return np.array([[weights.get(name, 0.0) for name in names]])


def single(name: str, rows: Callable[[Model], Array | None], null: Array) -> Hypothesis:
    """Make a hypothesis about one number, whose `null` (outcomes,) is the same in every model."""
    return Hypothesis(name, rows, lambda model: null[None])


def coefficient_hypotheses(nulls: Mapping[str, Array]) -> list[Hypothesis]:
    return [single(name, partial(weighted, {name: 1.0}), null) for name, null in nulls.items()]


def columns_by_term(models: Iterable[Model]) -> dict[str, list[str]]:
    """List each term's coefficients, over all the models."""
    terms: dict[str, dict[str, None]] = {}
    for model in models:
        names = model.layout.term_names
        for column, coefficient in zip(model.kept, model.coefficients, strict=True):
            terms.setdefault(names[model.layout.owners[column]], {})[coefficient] = None
    return {term: list(columns) for term, columns in terms.items()}


def term_hypotheses(models: Sequence[Model], nulls: Mapping[str, Array]) -> list[Hypothesis]:
    """Test together all the columns of each term that has a tested coefficient."""
    zeros = np.zeros_like(next(iter(nulls.values())))

    def columns(term: str, model: Model) -> list[str]:
        return columns_by_term([model]).get(term, [])

    def rows(term: str, model: Model) -> Array | None:
        own = [model.coefficients.index(name) for name in columns(term, model)]
        return np.eye(len(model.kept))[own] if own else None

    def null(term: str, model: Model) -> Array:
        return np.array([nulls.get(name, zeros) for name in columns(term, model)])

    terms = [term for term, names in columns_by_term(models).items() if nulls.keys() & set(names)]
    terms = [term for term in terms if term != INTERCEPT] or terms
    return [Hypothesis(term, partial(rows, term), partial(null, term)) for term in terms]


def find_name(given: str, names: Iterable[str]) -> str | None:
    """Match a name exactly or, failing that, without regard to backticks and spaces."""

    def fold(text: str) -> str:
        return "".join(text.replace("`", "").split())

    known = list(names)
    if given in known:
        return given
    matches = [name for name in known if fold(name) == fold(given)]
    return (
        matches[0]
        if len(matches) == 1
        else INTERCEPT
        if given == "Intercept" and INTERCEPT in known
        else None
    )


def select_coefficients(test: Any, models: Sequence[Model]) -> list[str]:
    """Resolve `test=`, which may name coefficients and terms, keeping the model's order."""
    terms = columns_by_term(models)
    names = list(dict.fromkeys(name for model in models for name in model.coefficients))
    if test is None:
        return names
    wanted = [test] if isinstance(test, str) else list(test) if isinstance(test, Iterable) else []
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise ClipError(f"test= takes names of coefficients or terms, among {listing(names)}.")
    choices = terms | {name: [name] for name in names}
    found = {given: find_name(given, choices) for given in wanted}
    if unknown := [given for given, name in found.items() if name is None]:
        if dropped := [name for name in unknown if any(name in model.dropped for model in models)]:
            raise ClipError(
                f"{listing(dropped)} cannot be tested: it is collinear with earlier columns and "
                "was dropped. Remove those from the formula."
            )
        raise unknown_names("coefficient or term", unknown, list(choices))
    chosen = {column for name in found.values() for column in choices[str(name)]}
    return [name for name in names if name in chosen]


def read_nulls(null: Any, tested: Sequence[str], outcomes: Sequence[str]) -> dict[str, Array]:
    """Give each tested coefficient its null value in every outcome."""
    if isinstance(null, pd.DataFrame):
        by_column = all(find_name(str(name), tested) for name in null.columns)
        null = dict((null if by_column else null.T).items())
    if isinstance(null, Mapping | pd.Series):
        found = {str(key): (find_name(str(key), tested), value) for key, value in null.items()}
        if unknown := [key for key, (name, _) in found.items() if name is None]:
            raise ClipError(f"In null=: {unknown_names('tested coefficient', unknown, tested)}")
        given = dict(found.values())
        return {name: _by_outcome(given.get(name, 0.0), outcomes) for name in tested}
    values = _finite_numbers(null)
    if values.ndim == 0 or (values.ndim == 1 and len(tested) == 1):
        return {name: _by_outcome(values, outcomes) for name in tested}
    if len(values) != len(tested) or values.shape == (len(outcomes),):
        raise ClipError(
            f"null= has shape {values.shape}, which does not say plainly which of the "
            f"{len(tested)} coefficients and {len(outcomes)} outcomes each value is for. Pass a "
            f"dict, as in {{'{tested[-1]}': value or one value per outcome}}."
        )
    return {name: _by_outcome(row, outcomes) for name, row in zip(tested, values, strict=True)}


def _by_outcome(given: Any, outcomes: Sequence[str]) -> Array:
    if isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex):
        given = given.to_numpy()
    if isinstance(given, Mapping | pd.Series):
        named = {str(key): value for key, value in given.items()}
        if unknown := sorted(named.keys() - set(outcomes)):
            raise ClipError(f"In null=: {unknown_names('outcome', unknown, outcomes)}")
        given = [named.get(name, 0.0) for name in outcomes]
    values = _finite_numbers(given).ravel()
    if len(values) not in (1, len(outcomes)):
        raise ClipError(
            f"null= has {len(values)} values for {len(outcomes)} outcomes. Give one, or one each."
        )
    return np.broadcast_to(values, len(outcomes))


def _finite_numbers(given: Any) -> Array:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise ClipError("null= must hold finite numbers, as in null=0 or null={'x': 0.5}.")
    return values
