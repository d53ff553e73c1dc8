import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skgrid import LatentKroneckerGP, datasets
from skgrid.plot import CalibrationDisplay, GridSliceDisplay, SeriesDisplay

matplotlib.use("agg")
BROKEN_FORMULA = r"$\nope{$"


@pytest.fixture(scope="module")
def fitted():
    X, y = datasets.make_stations(4, 30)
    X = X.assign(station=X["station"] + BROKEN_FORMULA).rename(columns={"date": BROKEN_FORMULA})
    yield LatentKroneckerGP().fit(X, y), X, y
    plt.close("all")


def test_a_series_is_drawn_in_order_with_its_band(fitted):
    model, X, y = fitted
    display = SeriesDisplay.from_estimator(model, X[29::-1], y[29::-1], coverage=0.8)
    display.figure_.canvas.draw()
    assert_allclose(display.line_.get_ydata(), model.predict(X[:30]))
    assert display.band_.get_paths()[0].vertices[:, 1].max() == pytest.approx(
        model.predict_interval(X[:30], 0.8)[1].max()
    )
    assert display.ax_.get_xlabel() == BROKEN_FORMULA
    with pytest.raises(ValueError, match="one series"):
        SeriesDisplay.from_estimator(model, X, along=BROKEN_FORMULA)


def test_a_slice_shows_data_mean_and_spread(fitted):
    model, X, y = fitted
    chosen = (X["variable"] == "min").to_numpy()
    display = GridSliceDisplay.from_estimator(model, X[chosen], y[chosen], columns=["station", -1])
    display.figure_.canvas.draw()
    expected = y[chosen], *model.predict(X[chosen], return_std=True)
    for mesh, values in zip(display.meshes_, expected, strict=True):
        assert_array_equal(mesh.get_array().filled(np.nan).ravel(), values)


def test_narrow_error_bars_fall_below_the_diagonal():
    truth = np.random.default_rng(0).normal(size=20_000)
    honest = CalibrationDisplay.from_predictions(truth, 0 * truth, 1.0, name="_" + BROKEN_FORMULA)
    narrow = CalibrationDisplay.from_predictions(truth, 0 * truth, 0.5, ax=honest.ax_)
    narrow.figure_.canvas.draw()
    assert_allclose(honest.observed, honest.nominal, atol=0.01)
    assert (narrow.observed < narrow.nominal).all()
    assert narrow.ax_.get_legend().get_texts()[1].get_text() == "_" + BROKEN_FORMULA
