"""Factorisations and chosen entries of inverses, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse

from clipformula.covariance.mixed.cholesky import DenseCholesky, Pattern, SparseCholesky


def nearly_nested(rng, n_columns):
    """Give the rows of a design that mostly link neighbours, so that its factor has some fill."""
    first = rng.integers(n_columns - 5, size=2 * n_columns)
    columns = first[:, None] + rng.integers(5, size=(len(first), 2))
    columns[:20, 1] = rng.integers(n_columns, size=20)
    rows = np.repeat(np.arange(len(first)), 2)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns.ravel())), (len(first), n_columns))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("is_sparse", [True, False])
def test_against_the_dense_inverse(seed, is_sparse):
    rng = np.random.default_rng(seed)
    design = nearly_nested(rng, 300)
    links = sparse.csr_array(design.T @ design)
    # Some entries of the pattern vanish, as they do when a variance is 0.
    design.data = rng.normal(size=design.nnz) * 10 ** (seed / 2) * (rng.random(design.nnz) < 0.8)
    matrix = sparse.csr_array(design.T @ design + sparse.eye_array(300))
    found = SparseCholesky(matrix, Pattern.of(links)) if is_sparse else DenseCholesky(matrix)
    inverse, right = np.linalg.inv(matrix.toarray()), rng.normal(size=(300, 2))
    rows, columns = (links + sparse.eye_array(300)).nonzero()
    np.testing.assert_allclose(found.inverse(rows, columns), inverse[rows, columns], atol=1e-9)
    np.testing.assert_allclose(found.solve(right), inverse @ right, atol=1e-9)
    assert np.log(found.pivots).sum() == pytest.approx(-np.linalg.slogdet(inverse)[1])


def test_a_factor_that_would_fill_in_is_left_to_dense_arithmetic():
    rng = np.random.default_rng(0)
    links = sparse.csr_array((rng.random((600, 600)) < 0.01).astype(float))
    assert Pattern.of(sparse.csr_array(links + links.T)) is None
