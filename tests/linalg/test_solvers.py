import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import random_covariance
from sklearn.gaussian_process.kernels import RBF

from skgrid._linalg.backend import to_host
from skgrid._linalg.cg import conjugate_gradients
from skgrid._linalg.convergence import FIRST_LOOK
from skgrid._linalg.lanczos import lanczos_log_determinant
from skgrid._linalg.operators import Kronecker, Selection
from skgrid._linalg.preconditioners import BlockJacobi, Staircase, Woodbury, pivoted_cholesky


@given(st.integers(1, 25), st.integers(0, 100), st.sampled_from([1e-8, 1.0, 1e8]))
def test_cg_solves_every_row_of_a_batch(size, seed, scale):
    rng = np.random.default_rng(seed)
    matrix, rhs = random_covariance(rng, size), rng.normal(size=(3, size)) * [[scale], [0], [1]]
    solve = conjugate_gradients(Kronecker((matrix,)), rhs, tol=1e-11, max_iter=200)
    assert solve.converged
    assert_allclose(
        solve.solution @ matrix / [[scale], [1], [1]], rhs / [[scale], [1], [1]], atol=1e-9
    )


def test_cg_reports_stopping_short_and_resumes(backend):
    rng = np.random.default_rng(0)
    matrix, rhs = random_covariance(rng, 40), rng.normal(size=(2, 40))
    system = Kronecker((backend.array(matrix),)), backend.array(rhs)
    assert not conjugate_gradients(*system, tol=1e-8, max_iter=3).converged
    cold = conjugate_gradients(*system, tol=1e-10, max_iter=200)
    assert_allclose(to_host(cold.solution), np.linalg.solve(matrix, rhs.T).T, atol=1e-8)
    warm = conjugate_gradients(*system, tol=1e-8, max_iter=200, start=cold.solution)
    # A device idles until its first look, which leaves the solution as it was.
    assert warm.converged and warm.n_iter == (0 if backend.xp is np else FIRST_LOOK)
    assert_array_equal(to_host(warm.solution), to_host(cold.solution))


def woodbury(rng, backend):
    rows, diagonal = rng.normal(size=(3, 9)), rng.uniform(0.5, 2, 9)
    dense = rows.T @ rows + np.diag(diagonal)
    return Woodbury.of(backend.array(rows), backend.array(diagonal)), dense


def block_jacobi(rng, backend):
    singles, blocks = rng.uniform(1, 2, 2), [random_covariance(rng, n) for n in (2, 2, 3)]
    stacks = [backend.array(np.array(blocks[:2])), backend.array(np.array(blocks[2:]))]
    dense = scipy.linalg.block_diag(np.diag(singles), *blocks)
    return BlockJacobi.of(backend.array(singles), stacks), dense


def staircase(rng, backend):
    factors, cells = [random_covariance(rng, n) for n in (3, 4)], np.array([0, 1, 2, 3, 4, 5, 8])
    built = Staircase.of(
        *map(backend.array, factors), Selection.of(cells, (3, 4), backend), backend
    )
    return built, np.kron(*factors)[np.ix_(cells, cells)]


@pytest.mark.parametrize("build", [woodbury, block_jacobi, staircase])
def test_preconditioner_inverts_colours_and_measures_its_matrix(build, backend):
    preconditioner, dense = build(np.random.default_rng(0), backend)
    assert_allclose(to_host(preconditioner @ backend.array(dense)), np.eye(len(dense)), atol=1e-10)
    root = to_host(preconditioner.colour(backend.eye(preconditioner.n_sources)))
    assert_allclose(root.T @ root, dense, atol=1e-10)
    assert preconditioner.log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1])


def test_pivoted_cholesky_speeds_up_cg_and_sharpens_lanczos(backend):
    rng = np.random.default_rng(0)
    kernel = RBF(0.3)(rng.random((300, 2)))
    matrix, noise = kernel + 0.01 * np.eye(300), 0.01 * backend.ones(300)
    rows = pivoted_cholesky(backend.ones(300), lambda p: backend.array(kernel[p]), 40, noise)
    preconditioner, operator = Woodbury.of(rows, noise), Kronecker((backend.array(matrix),))
    rhs = backend.normal(rng, 1, 300)
    plain, helped = (
        conjugate_gradients(operator, rhs, tol=1e-8, max_iter=500, preconditioner=p)
        for p in (None, preconditioner)
    )
    assert helped.converged and helped.n_iter < plain.n_iter / 4
    estimate, converged = lanczos_log_determinant(
        operator, preconditioner, backend, rng, n_probes=64, max_iter=100
    )
    assert converged and estimate == pytest.approx(np.linalg.slogdet(matrix)[1], abs=0.5)


def test_lanczos_is_unbiased_under_a_poor_preconditioner(backend):
    rng = np.random.default_rng(0)
    matrix, poor = random_covariance(rng, 60), BlockJacobi.of(5 * backend.ones(60), [])
    operator = Kronecker((backend.array(matrix),))
    estimate, _ = lanczos_log_determinant(operator, poor, backend, rng, n_probes=500, max_iter=100)
    assert estimate == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1.5)
