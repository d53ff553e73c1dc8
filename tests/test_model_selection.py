import numpy as np
import pytest
from sklearn.model_selection import KFold, cross_val_score

from skgrid import LatentKroneckerGP, datasets, metrics
from skgrid.model_selection import GridBlockSplit, SeriesEndSplit

X = datasets.make_stations(6, 20)[0].sample(frac=1, random_state=0)


def test_each_series_loses_its_end_in_one_fold():
    folds = [
        X.iloc[test] for _, test in SeriesEndSplit(3, series=["station"], test_size=0.25).split(X)
    ]
    assert sorted(s for fold in folds for s in set(fold["station"])) == sorted(set(X["station"]))
    assert all(len(fold) == 2 * 2 * 5 and fold["date"].min().day == 16 for fold in folds)


def test_blocks_are_hidden_whole_and_once():
    tests = [test for _, test in GridBlockSplit(4, block_size={"station": 1, "date": 10}).split(X)]
    assert sorted(np.concatenate(tests)) == list(range(len(X)))
    for test in tests:
        fold = X.iloc[test]
        assert set(fold.groupby(["station", fold["date"].dt.day > 10]).size()) == {20}


def test_hiding_ends_is_harder_than_hiding_at_random():
    inputs, y = datasets.make_learning_curves(12, 16)
    ends, random = (
        cross_val_score(
            LatentKroneckerGP(), inputs, y, cv=cv, scoring=metrics.neg_crps_scorer
        ).mean()
        for cv in (SeriesEndSplit(1, test_size=0.6), KFold(4, shuffle=True, random_state=0))
    )
    assert ends < random


@pytest.mark.parametrize(
    ("splitter", "message"),
    [
        (SeriesEndSplit(time="day"), "time names column 'day'"),
        (SeriesEndSplit(99), "12 group"),
        (SeriesEndSplit(test_size=2), "test_size must be at least 0 and below 1"),
        (GridBlockSplit(block_size=3), "block_size must map columns to sizes"),
        (GridBlockSplit(1), "left to train"),
    ],
)
def test_impossible_splits_say_why(splitter, message):
    with pytest.raises(ValueError, match=message):
        list(splitter.split(X))


def test_gaps_are_never_tested():
    inputs, y = datasets.make_stations(6, 20, gaps=0.4)
    tests = np.concatenate([test for _, test in GridBlockSplit(3).split(inputs, y)])
    assert sorted(tests) == np.flatnonzero(~np.isnan(y)).tolist()
