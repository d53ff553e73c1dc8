import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skgrid import datasets


@pytest.mark.parametrize("name", datasets.__all__)
def test_the_seed_decides_the_data(name):
    first, again, other = (getattr(datasets, name)(random_state=seed)[1] for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other, equal_nan=True)


def test_stations_have_the_gaps_asked_for():
    assert np.isnan(datasets.make_stations(gaps=0.4)[1]).mean() == pytest.approx(0.4, abs=0.04)


def test_the_membrane_is_fixed_at_its_edges():
    field = datasets.make_membrane((30, 40, 5), dtype=np.float32)
    assert field.dtype == np.float32 and field.std() == pytest.approx(1, abs=0.15)
    assert_allclose(np.r_[field[0], field[-1], field[:, 0], field[:, -1]], 0, atol=1e-6)
