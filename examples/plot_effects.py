"""
From a data frame to effects and a checked interval
===================================================

The Palmer penguins have labels, measurements and a few holes, and go into ``AutoGP`` as they are.
We see what goes with a heavy bird, and check the intervals on birds that the fit never saw.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.model_selection import train_test_split

from skgrid import AutoGP
from skgrid.plot import CalibrationDisplay, EffectsDisplay

X = pd.read_csv(Path(sys.argv[0]).parent / "data" / "penguins.csv").dropna(subset="body_mass_g")
y = X.pop("body_mass_g")
X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=1 / 3, random_state=0)

gp = AutoGP(warp=None).fit(X_train, y_train)  # With no warp, the effects are in grams.
print(gp.summary())

# %%
# Each panel is one column's effect, with the others held fixed. A missing sex is one more label.

columns = ["species", "sex", "island", "flipper_length_mm", "bill_length_mm", "bill_depth_mm"]
display = EffectsDisplay.from_estimator(gp, columns=columns)

# %%
# The summary's check used the training rows. This one uses the others.

lower, upper = gp.predict_interval(X_test, coverage=0.9)
inside = y_test.between(lower, upper)
rank = gp.predict(X_test).argsort().argsort()

figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 4), width_ratios=[2, 1], layout="constrained"
)
left.vlines(rank, lower, upper, color="lightsteelblue", linewidth=3, label="90% interval")
left.plot(rank[inside], y_test[inside], "k.", label="Inside")
left.plot(rank[~inside], y_test[~inside], "r.", label="Outside")
left.set(xlabel="New birds, by predicted mass", ylabel="Mass (g)")
left.set_title(f"The 90% intervals hold {inside.sum()} of {len(inside)} birds")
left.legend()
CalibrationDisplay.from_estimator(gp, X_test, y_test, ax=right)
plt.show()
