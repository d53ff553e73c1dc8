"""
Year ⊗ day ⊗ station ⊗ variable
===============================

Evans and Nair filled decades of Ontario's weather records by splitting each date into a year and a
day of the year. One summer then informs the next, and no factor is long. Here a simulated station
loses most of a year, and its neighbours and its other years fill it in. The error bars err on the
wide side, because one product kernel has to cover both the seasons and the weather.
"""

import matplotlib.pyplot as plt
import numpy as np

from skgrid import LatentKroneckerGP, datasets
from skgrid.plot import CalibrationDisplay, SeriesDisplay

table, celsius = datasets.make_stations(n_stations=20, n_days=3 * 365)
dates = table.pop("date").dt
X = table.assign(year=dates.year, day=dates.day_of_year)
one_year = (X["station"] == "S003") & (X["year"] == 2021)
hidden = one_year & X["day"].between(60, 300)

factors = [["station", "lat", "lon"], "variable", "year", "day"]
gp = LatentKroneckerGP(factors=factors).fit(X[~hidden], celsius[~hidden])
print(gp.summary())

figure, (left, right) = plt.subplots(
    1, 2, figsize=(12, 4), width_ratios=[2.5, 1], layout="constrained"
)
shown = one_year & (X["variable"] == "max")
SeriesDisplay.from_estimator(gp, X[shown], np.where(hidden, np.nan, celsius)[shown], ax=left)
left.plot(X["day"][shown & hidden], celsius[shown & hidden], "r.", ms=3, label="Hidden")
left.set_ylabel("Daily maximum (°C)")
left.legend()
CalibrationDisplay.from_estimator(gp, X[hidden], celsius[hidden], ax=right)
plt.show()
