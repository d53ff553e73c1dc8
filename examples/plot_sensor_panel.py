"""
Fill and forecast a panel of sensors
====================================

Twelve simulated air-quality sensors share a daily cycle and the weather, which reaches some of them
hours before others. One is out for three days, and the rest carry it through. No sensor has seen
the last two days, so there the forecast falls back on the cycle and its intervals widen. The
season, the warp and the covariance between the sensors are all found from the data.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from skgrid import LatentKroneckerGP
from skgrid.plot import SeriesDisplay

rng = np.random.default_rng(0)
times = pd.date_range("2024-03-01", periods=28 * 24, freq="h")
hours = np.arange(len(times))
weather = lfilter([0.12], [1, -0.9], rng.standard_normal(len(times) + 6))
wide = pd.DataFrame(index=times.rename("time"))
for number in range(12):
    cycle = 0.6 * np.sin(2 * np.pi * (hours - rng.uniform(6, 10)) / 24)
    noise = rng.normal(0, 0.07, len(times))
    wide[f"S{number:02}"] = np.exp(rng.normal(3, 0.2) + cycle + weather[hours + number % 6] + noise)

X = wide.reset_index().melt("time", var_name="sensor")
level = X.pop("value")
outage = (X["sensor"] == "S03") & X["time"].between("2024-03-21", "2024-03-24")
future = X["time"] >= "2024-03-27"
hidden = outage | future

gp = LatentKroneckerGP().fit(X[~hidden], level[~hidden])
print(gp.summary())

figure, ax = plt.subplots(figsize=(12, 4), layout="constrained")
shown = (X["sensor"] == "S03") & (X["time"] >= "2024-03-19")
SeriesDisplay.from_estimator(gp, X[shown], level.mask(hidden)[shown], ax=ax)
ax.plot(X["time"][shown & hidden], level[shown & hidden], "r.", ms=3, label="Hidden")
for name, rows in {"Outage": outage, "Forecast": future}.items():
    start, end = X["time"][rows].agg(["min", "max"])
    ax.axvspan(start, end, color="0.94", zorder=0)
    ax.text(start, 0.98, f" {name}", va="top", transform=ax.get_xaxis_transform())
ax.set_ylabel("Nitrogen dioxide at S03 (µg/m³)")
ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
plt.show()
