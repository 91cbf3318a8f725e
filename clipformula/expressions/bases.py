"""Polynomial and spline bases and the standard contrasts: the one module that uses formulaic."""

from functools import lru_cache

import numpy as np

from ..errors import ClipError
from ..tools.arrays import Array
from ..tools.limits import MAX_DEGREE
from .operators import as_vector
from .values import Numeric, Value, as_numeric, flag, single_number


@lru_cache(maxsize=64)
def standard_contrasts(kind: str, n_levels: int) -> Array:
    """Give R's contrast matrix (levels, levels - 1) of one kind."""
    if kind == "poly":
        return orthogonal_polynomials(np.arange(n_levels, dtype=float), n_levels - 1)
    if kind == "treatment":  # importing formulaic would take longer than most first calls
        return np.eye(n_levels)[:, 1:]
    from formulaic.transforms import contrasts

    coding = {
        "SAS": contrasts.SASContrasts,
        "sum": contrasts.SumContrasts,
        "helmert": contrasts.HelmertContrasts,
        "sdif": contrasts.DiffContrasts,
    }[kind]()
    return np.asarray(coding.get_coding_matrix(list(range(n_levels))), dtype=float)


def orthogonal_polynomials(x: Array, degree: int, rows: slice = slice(None)) -> Array:
    """Give polynomials that are orthonormal on `rows`."""
    from formulaic.transforms import poly as formulaic_poly

    standardized, state = (x - np.nanmean(x[rows])) / np.nanstd(x[rows]), dict[str, object]()
    basis = np.asarray(formulaic_poly(standardized[rows], degree=degree, _state=state))
    present = basis[~np.isnan(x[rows])]
    if len(basis) < len(x):
        basis = np.asarray(formulaic_poly(standardized, degree=degree, _state=state))
    if not np.allclose(present.T @ present, np.eye(degree), atol=1e-7):
        raise ClipError(
            f"Polynomials up to degree {degree} cannot be computed accurately on these values. "
            "Use a lower degree, a spline, or other contrasts."
        )
    return basis


def poly(
    x: Value, degree: Value | None = None, *, raw: Value | None = None, basis: slice = slice(None)
) -> Numeric:
    values = _finite(x)
    if degree is not None and len(degree) > 1:
        raise ClipError("poly takes one variable here. Write poly(x, 2) * poly(z, 2).")
    order = _count(degree, "degree", default=1)
    if flag(raw, "raw"):
        return _numbered(values[:, None] ** np.arange(1, order + 1))
    distinct = len(np.unique(values[~np.isnan(values)]))
    if order >= distinct:
        raise ClipError(f"The degree must be below the {distinct} distinct values. Lower it.")
    return _numbered(orthogonal_polynomials(values, order, basis))


def bs(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value | None = None,
    intercept: Value | None = None,
    Boundary_knots: Value | None = None,
    *,
    basis: slice = slice(None),
) -> Numeric:
    from scipy.interpolate import BSpline

    values = _finite(x)
    order = _count(degree, "degree", default=3)
    skipped = int(not flag(intercept, "intercept"))
    n_inner = _count(df, "df", default=1) - order - 1 + skipped
    sequence = _knot_sequence(values[basis], knots, Boundary_knots, n_inner, order)
    spline = BSpline(sequence, np.eye(len(sequence) - order - 1), order)
    return _numbered(spline(values)[:, skipped:])


def ns(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Value | None = None,
    Boundary_knots: Value | None = None,
    *,
    basis: slice = slice(None),
) -> Numeric:
    from scipy.interpolate import BSpline

    values = _finite(x)
    skipped = int(not flag(intercept, "intercept"))
    sequence = _knot_sequence(
        values[basis], knots, Boundary_knots, _count(df, "df", 1) - 2 + skipped, 3
    )
    spline = BSpline(sequence, np.eye(len(sequence) - 4)[:, skipped:], 3)
    ends = sequence[[0, -1]]
    inside = np.clip(values, *ends)
    linear_outside = spline(inside) + (values - inside)[:, None] * spline(inside, nu=1)
    # A natural spline has no curvature at either end; R picks this basis for that subspace.
    natural = np.linalg.qr(spline(ends, nu=2).T, mode="complete")[0][:, 2:]
    return _numbered(linear_outside @ natural)


def _knot_sequence(
    values: Array, knots: Value | None, boundary: Value | None, n_inner: int, degree: int
) -> Array:
    present = values[~np.isnan(values)]
    ends = (
        np.array([present.min(), present.max()]) if boundary is None else np.sort(_finite(boundary))
    )
    within = present[(present >= ends[0]) & (present <= ends[-1])] if len(ends) else present
    if len(ends) != 2 or not ends[0] < ends[1] or not len(within):
        raise ClipError("A spline needs two different boundary knots around the data. Check them.")
    if knots is None:
        inner = np.quantile(within, np.linspace(0, 1, max(n_inner, 0) + 2)[1:-1])
    else:
        inner = np.sort(_finite(knots))
    if len(inner) > MAX_DEGREE or not np.all((inner > ends[0]) & (inner < ends[1])):
        raise ClipError(
            f"A spline takes up to {MAX_DEGREE} knots, strictly between its boundary knots. "
            "Lower 'df', or give other 'knots'."
        )
    return np.concatenate([np.repeat(ends[0], degree + 1), inner, np.repeat(ends[1], degree + 1)])


def _finite(x: Value) -> Array:
    values = as_vector(as_numeric(x))
    if np.isinf(values).any():
        row = np.flatnonzero(np.isinf(values))[0]
        raise ClipError(f"A value is infinite in row {row} (counting from 0). Correct it.")
    if np.isnan(values).all():
        raise ClipError("All its values are missing. Check the column.")
    return values


def _count(value: Value | None, argument: str, default: int) -> int:
    number = default if value is None else single_number(value, argument)
    if not 1 <= number <= MAX_DEGREE or number != int(number):
        raise ClipError(f"'{argument}' must be a whole number from 1 to {MAX_DEGREE}.")
    return int(number)


def _numbered(matrix: Array) -> Numeric:
    return Numeric(matrix, columns=tuple(str(index + 1) for index in range(matrix.shape[1])))
