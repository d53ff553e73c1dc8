"""The scorers take metadata, and see through wrappers."""

import pickle

import numpy as np
import pytest
import sklearn
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgrid import CalibratedGP, ExactGP, NearestNeighborGP, metrics

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 6, (90, 1))
y = np.exp(np.cos(X[:, 0]) + 0.3 * RNG.normal(size=90))
WEIGHTS = RNG.integers(0, 4, 90)
TRAIN, TEST = np.arange(60), np.arange(60, 90)
SCORERS = [
    metrics.neg_nll_scorer,
    metrics.neg_crps_scorer,
    metrics.neg_smse_scorer,
    metrics.coverage_scorer,
]


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("warp", [None, "log"])
@pytest.mark.parametrize("scorer", SCORERS, ids=repr)
def test_a_weight_counts_as_that_many_rows(scorer, warp):
    model = ExactGP(warp=warp, noise=0.05, optimizer=None).fit(X, y)
    expected = scorer(model, X.repeat(WEIGHTS, axis=0), y.repeat(WEIGHTS))
    spoiled = np.where(WEIGHTS > 0, y, -1.0)
    assert scorer(model, X, spoiled, sample_weight=WEIGHTS) == pytest.approx(expected)


@pytest.mark.parametrize("scorer", SCORERS, ids=repr)
def test_freezing_changes_no_score(scorer):
    inner = make_pipeline(StandardScaler(), ExactGP(optimizer=None))
    model = TransformedTargetRegressor(inner, func=np.log, inverse_func=np.exp).fit(X, y)
    assert scorer(make_pipeline(FrozenEstimator(model)), X, y) == scorer(model, X, y)


@pytest.mark.parametrize("routed", [False, True])
def test_a_search_weighs_each_of_several_scores(routed):
    model = ExactGP(optimizer=None)
    scoring = {"nll": metrics.neg_nll_scorer, "crps": metrics.neg_crps_scorer}
    search = GridSearchCV(model, {"tol": [1e-4]}, scoring=scoring, refit="nll", cv=[(TRAIN, TEST)])
    with sklearn.config_context(enable_metadata_routing=routed):
        if routed:
            model.set_fit_request(sample_weight=True)
        search.fit(X, y, sample_weight=WEIGHTS)
    moments = model.fit(X[TRAIN], y[TRAIN], WEIGHTS[TRAIN]).predict(X[TEST], return_std=True)
    expected = metrics.nll(y[TEST], *moments, sample_weight=WEIGHTS[TEST])
    assert search.best_score_ == pytest.approx(-expected)


def test_requests_can_be_changed_and_saved(routing):
    shared = metrics.neg_crps_scorer
    model = ExactGP(optimizer=None).set_fit_request(sample_weight=False)

    def score(scorer, **params):
        found = cross_validate(model, X, y, scoring=scorer, cv=[(TRAIN, TEST)], params=params)
        return found["test_score"][0]

    renamed = pickle.loads(pickle.dumps(shared.set_score_request(sample_weight="worth")))
    assert score(renamed, worth=WEIGHTS) == score(shared, sample_weight=WEIGHTS) != score(shared)
    with pytest.raises(UnsetMetadataPassedError):
        score(shared.set_score_request(sample_weight=None), sample_weight=WEIGHTS)
    with pytest.raises(TypeError, match="groups"):
        shared.set_score_request(groups=True)


def test_counts_are_scored_at_their_exposure(routing):
    units = np.linspace(20, 200, 90)
    counts = np.random.default_rng(1).poisson(units * y)
    model = NearestNeighborGP(likelihood="negative_binomial", n_neighbors=10, optimizer=None)
    model.set_fit_request(exposure=True)
    scoring = {"smse": metrics.neg_smse_scorer, "crps": metrics.neg_crps_scorer}
    options = {"scoring": scoring, "cv": [(TRAIN, TEST)], "params": {"exposure": units}}
    found = cross_validate(make_pipeline(model), X, counts, **options)
    model.fit(X[TRAIN], counts[TRAIN], exposure=units[TRAIN])
    mean, std = model.predict(X[TEST], return_std=True, exposure=units[TEST])
    assert found["test_smse"][0] == pytest.approx(-metrics.smse(counts[TEST], mean))
    assert found["test_crps"][0] == pytest.approx(-metrics.crps(counts[TEST], mean, std))


def test_a_calibrated_model_is_scored_by_its_quantiles():
    model = CalibratedGP(ExactGP(optimizer=None), cv=2).fit(X[TRAIN], y[TRAIN])
    lower, upper = model.predict_interval(X)
    assert metrics.coverage_scorer(model, X, upper) == 1
    assert metrics.coverage_scorer(model, X, lower) == 1
    assert metrics.coverage_scorer(model, X, upper + 1e-6) == 0
    assert metrics.coverage_scorer(model, X, lower - 1e-6) == 0
    expected = metrics.nll(y, *model.predict(X, return_std=True))
    assert metrics.neg_nll_scorer(model, X, y) == pytest.approx(-expected)
