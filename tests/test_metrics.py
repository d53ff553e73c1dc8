import pickle

import numpy as np
import pytest
import scipy.integrate
import sklearn
from scipy.stats import norm
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgrid import LatentKroneckerGP, datasets, metrics


def test_nll_and_crps_match_their_definitions():
    assert metrics.nll([1.0, np.nan], [0.2, 9], [0.5, 1]) == pytest.approx(
        -norm.logpdf(1, 0.2, 0.5)
    )
    area = scipy.integrate.quad(lambda x: (norm.cdf(x, 0.2, 0.5) - (x > 1)) ** 2, -9, 9, points=[1])
    assert metrics.crps([1.0], [0.2], [0.5]) == pytest.approx(area[0])


def test_coverage_and_smse_skip_gaps_and_average_outputs():
    truth = np.array([[0.0, 1.0, np.nan], [2.0, np.nan, np.nan], [4.0, 3.0, np.nan]])
    zeros, ones = np.zeros((3, 3)), np.ones((3, 3))
    assert metrics.coverage(truth, zeros, ones) == pytest.approx((1 / 3 + 1 / 2) / 2)
    assert metrics.coverage(truth[:, 0], zeros[0], ones[0], 0.99, sample_weight=[1, 1, 2]) == 0.5
    assert metrics.smse(truth, zeros) == pytest.approx((20 / 8 + 10 / 2) / 2)
    assert metrics.smse(truth, zeros, y_train=ones) == pytest.approx((20 / 11 + 10 / 4) / 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1], [1], [0]), "std must be positive"),
        (([1], [1, 2], [1]), "mean has shape .* but y_true has"),
        (([np.nan], [1], [1]), "no finite"),
    ],
)
def test_bad_scores_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        metrics.nll(*arguments)


@pytest.mark.parametrize("routing", [False, True])
def test_scorers_see_through_pipelines_and_searches(routing):
    X, y = datasets.make_learning_curves(10, 8)
    train, test = np.flatnonzero(np.arange(80) % 5), np.arange(0, 80, 5)
    pipeline = make_pipeline(StandardScaler(), LatentKroneckerGP(warp=None))
    mean, std = pipeline.fit(X[train], y[train]).predict(X[test], return_std=True)
    scorer = pickle.loads(pickle.dumps(metrics.neg_nll_scorer))
    search = GridSearchCV(pipeline, {"latentkroneckergp__tol": [1e-4]}, scoring=scorer, cv=2)
    with sklearn.config_context(enable_metadata_routing=routing):
        for estimator in (pipeline, search):
            scores = cross_val_score(estimator, X, y, scoring=scorer, cv=[(train, test)])
            assert scores[0] == pytest.approx(-metrics.nll(y[test], mean, std))
    held = pipeline, X[test], y[test]
    assert metrics.neg_crps_scorer(*held) == -metrics.crps(y[test], mean, std)
    assert metrics.neg_smse_scorer(*held) == -metrics.smse(y[test], mean)
    assert metrics.coverage_scorer(*held) == metrics.coverage(y[test], mean, std)
