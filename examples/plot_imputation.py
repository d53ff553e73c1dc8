"""
Impute with error bars
======================

``GridImputer`` fills a wide table from how its columns move together, and says how sure it is. We
remove a fifth of ten measurements of cell nuclei, and compare it with scikit-learn's imputers.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.preprocessing import scale

from skgrid import GridImputer
from skgrid.plot import CalibrationDisplay

truth = scale(load_breast_cancer().data[:, :10])
holes = np.random.default_rng(0).random(truth.shape) < 0.2
table = np.where(holes, np.nan, truth)

ours, errors = GridImputer(), {}
for imputer in (KNNImputer(), IterativeImputer(max_iter=50, tol=0.05), ours):
    filled = imputer.fit_transform(table)
    errors[type(imputer).__name__] = np.mean((filled - truth)[holes] ** 2) ** 0.5
std = ours.transform_std(table)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.bar_label(left.bar(list(errors), list(errors.values())), fmt="%.3f")
left.set_ylabel("RMSE in the holes (standard deviations)")
CalibrationDisplay.from_predictions(
    truth[holes], filled[holes], std[holes], name="GridImputer", ax=right
)
plt.show()
