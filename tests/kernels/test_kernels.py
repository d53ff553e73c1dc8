import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import finite_differences
from sklearn.base import clone
from sklearn.gaussian_process import kernels as sk

from skgrid._linalg.backend import to_host
from skgrid.kernels import Coregional, Nugget, OnColumns
from skgrid.kernels._evaluate import diagonal, evaluate

KERNELS = [
    sk.RBF(0.7),
    sk.RBF([0.5, 1.0, 2.0]),
    *(sk.Matern([0.5, 1.0, 2.0], nu=nu) for nu in (0.5, 1.5, 2.5)),
    sk.RationalQuadratic(0.8, 1.7),
    sk.ExpSineSquared(0.9, 2.3),
    sk.DotProduct(0.6),
    2.0 * sk.RBF(0.7, "fixed") + sk.WhiteKernel(0.2),
    sk.Matern(1.3) * sk.DotProduct(0.5) + Nugget(0.3),
    sk.RBF(0.8) ** 2,
    OnColumns(sk.Matern([1.0, 2.0]), [2, 1]) * OnColumns(Coregional(3, rank=2), [0]),
]


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    return np.column_stack([np.arange(8) % 4, rng.normal(size=(8, 2))])


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_values_and_derivatives_match_scikit_learn_and_finite_differences(kernel, rows, backend):
    result = evaluate(kernel, backend.array(rows))
    assert_allclose(to_host(result.matrix), kernel(rows), atol=1e-12)
    assert_allclose(to_host(diagonal(kernel, backend.array(rows))), kernel.diag(rows))
    across = evaluate(kernel, backend.array(rows), backend.array(rows[:3] + 0.5)).matrix
    assert_allclose(to_host(across), kernel(rows, rows[:3] + 0.5), atol=1e-12)

    expected = finite_differences(lambda t: kernel.clone_with_theta(t)(rows), kernel.theta)
    assert_allclose([to_host(tangent) for tangent in result.tangents()], expected, atol=1e-7)
    weights = np.random.default_rng(1).normal(size=(8, 8))
    gradient = result.gradient(backend.array(weights))
    assert_allclose(gradient, (expected * weights).sum(axis=(1, 2)), atol=1e-6)
    for mask in (None, weights):
        blocks = result.products(
            backend.array(rows[:, 1]), mask if mask is None else backend.array(mask)
        )
        products = (expected if mask is None else expected * mask) @ rows[:, 1]
        assert_allclose(np.hstack([to_host(block) for block in blocks]).T, products, atol=1e-6)


def test_coregional_is_low_rank_plus_diagonal_and_isolates_unseen_levels():
    kernel = Coregional(mixing=[[1.0], [-2.0]], kappa=[0.5, 1.5])
    expected = [[1.5, -2, 0, 0], [-2, 5.5, 0, 0], [0, 0, 3.5, 0], [0, 0, 0, 3.5]]
    assert_allclose(clone(kernel)([[0], [1], [7], [-3]]), expected)


def test_on_columns_names_a_position_that_is_out_of_range():
    with pytest.raises(ValueError, match=r"columns \[2\]"):
        OnColumns(sk.RBF(), [2])([[0.0, 1.0]])
