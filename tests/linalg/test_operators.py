from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import random_covariance

from skgrid._linalg.backend import cholesky, covariance_root, solve_lower, to_host
from skgrid._linalg.operators import Diagonal, Kronecker, LowRank, Masked, Selection, Sum

SHAPES = st.lists(st.tuples(st.integers(1, 6), st.integers(1, 6)), min_size=1, max_size=4)


@given(SHAPES, st.integers(1, 3))
def test_kronecker_product_equals_the_dense_one(shapes, count):
    rng = np.random.default_rng(0)
    factors = tuple(rng.normal(size=shape) for shape in shapes)
    grids = rng.normal(size=(count, *(columns for _, columns in shapes)))
    expected = grids.reshape(count, -1) @ reduce(np.kron, factors).T
    assert_allclose((Kronecker(factors) @ grids).reshape(count, -1), expected, atol=1e-10)


@pytest.mark.parametrize("n_cells", [2, 400], ids=["scattered", "filling"])
def test_some_cells_of_a_product(backend, n_cells):
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=shape) for shape in [(9, 3), (8, 5), (7, 2)]]
    grids, cells = rng.normal(size=(2, 3, 5, 2)), [rng.integers(n, size=n_cells) for n in (9, 8, 7)]
    expected = np.einsum("ia,jb,kc,nabc->nijk", *factors, grids)[:, *cells]
    product = Kronecker(tuple(map(backend.array, factors))).product_at(backend.array(grids), cells)
    assert_allclose(to_host(product), expected)


def test_entries_take_matrices_diagonals_and_identities(backend):
    rng = np.random.default_rng(0)
    matrix, diagonal = rng.normal(size=(3, 3)), rng.normal(size=4)
    dense = reduce(np.kron, [np.eye(2), matrix, np.diag(diagonal)])
    rows, columns = rng.integers(24, size=10), np.arange(24)
    operator = Kronecker((None, backend.array(matrix), backend.array(diagonal)))
    block = operator.entries(*(np.unravel_index(c, (2, 3, 4)) for c in (rows, columns)))
    assert_allclose(to_host(block), dense[rows])


def test_composed_operators_equal_the_dense_sum(backend):
    rng = np.random.default_rng(0)
    factors, cells = [random_covariance(rng, n) for n in (3, 4)], np.array([7, 0, 2, 11, 5])
    diagonal, rows, batch = rng.random(5), rng.normal(size=(2, 5)), rng.normal(size=(3, 5))
    masked = Masked(
        Kronecker(tuple(map(backend.array, factors))), Selection.of(cells, (3, 4), backend)
    )
    operator = Sum((masked, Diagonal(backend.array(diagonal)), LowRank(backend.array(rows))))
    dense = np.kron(*factors)[np.ix_(cells, cells)] + np.diag(diagonal) + rows.T @ rows
    assert_allclose(to_host(operator @ backend.array(batch)), batch @ dense)


def test_singular_matrix_has_a_root_but_no_cholesky_factor(backend):
    matrix = backend.array(np.ones((4, 4)))
    with pytest.raises(np.linalg.LinAlgError):
        cholesky(matrix)
    root = to_host(covariance_root(matrix))
    assert_allclose(root @ root.T, 1)


@given(st.integers(1, 200), st.integers(1, 80))
def test_triangular_solves_invert_the_product(size, count):
    rng = np.random.default_rng(size)
    factor = np.tril(rng.normal(size=(size, size))) / size + np.eye(size)
    columns = rng.normal(size=(size, count))
    assert_allclose(solve_lower(factor, factor @ columns), columns, atol=1e-9)
