"""
Year ⊗ day ⊗ station ⊗ variable
===============================

Evans and Nair filled decades of Ontario's weather records by splitting each date into a year and a
day of the year. No factor is then long. Here a simulated station loses most of a year, and its
neighbours fill it in. The climate goes in the trend, so that the kernel has only the weather to
describe. One product for both would make the error bars too wide in so long an outage.
"""

import matplotlib.pyplot as plt
import numpy as np

from skgrid import LatentKroneckerGP, datasets
from skgrid.plot import CalibrationDisplay, SeriesDisplay

table, celsius = datasets.make_stations(n_stations=20, n_days=3 * 365)
dates = table.pop("date").dt
angle = 2 * np.pi * dates.day_of_year / 365.25
X = table.assign(year=dates.year, day=dates.day_of_year, cos=np.cos(angle), sin=np.sin(angle))
one_year = (X["station"] == "S003") & (X["year"] == 2021)
hidden = one_year & X["day"].between(60, 300)

factors = [["station", "lat", "lon"], "variable", "year", "day"]
climate = ["variable", "lat", "cos", "sin"]
gp = LatentKroneckerGP(factors=factors, trend=climate, between_series="kernel")
gp.fit(X[~hidden], celsius[~hidden])
print(gp.summary())

figure, (left, right) = plt.subplots(
    1, 2, figsize=(12, 4), width_ratios=[2.5, 1], layout="constrained"
)
shown = one_year & (X["variable"] == "max")
seen = np.where(hidden, np.nan, celsius)
SeriesDisplay.from_estimator(gp, X[shown], seen[shown], along="day", ax=left)
left.plot(X["day"][shown & hidden], celsius[shown & hidden], "r.", ms=3, label="Hidden")
left.set_ylabel("Daily maximum (°C)")
left.legend()
CalibrationDisplay.from_estimator(gp, X[hidden], celsius[hidden], ax=right)
plt.show()
