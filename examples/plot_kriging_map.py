"""
A kriged map with a covariate
=============================

Temperature is simulated at 150 stations, most of them in the west. It falls with height, which is
known everywhere. With height in the trend, the map shows hills that have no station on them. The
error bar grows away from the stations.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skgrid import ExactGP, metrics

rng = np.random.default_rng(0)
east, north = np.meshgrid(np.linspace(0, 100, 80), np.linspace(0, 100, 80))
height = (1 + np.sin(east / 6 + np.cos(north / 9)) * np.cos(north / 7)) * (0.4 + north / 200)
weather = 2 * np.sin(east / 14) * np.cos(north / 17) + np.sin((east + north) / 11)
truth = 18 - 6.5 * height + weather
cells = pd.DataFrame({"east": east.ravel(), "north": north.ravel(), "height": height.ravel()})

density = np.exp(-cells["east"] / 35)
stations = rng.choice(len(cells), 150, replace=False, p=density / density.sum())
X = cells.iloc[stations]
y = truth.flat[stations] + rng.normal(0, 0.3, len(stations))

gp = ExactGP(trend=["height"]).fit(X, y)
mean, std = gp.predict(cells, return_std=True, include_noise=False)
print(gp.summary(leave_one_out=True))

slope = f"{gp.trend_.coef[1]:.1f} ± {gp.trend_.std_err[1]:.1f} °C per km of height"
coverage = metrics.coverage(truth.ravel(), mean, std)
temperatures = {"cmap": "coolwarm", "vmin": truth.min(), "vmax": truth.max()}
panels = [
    ("Truth\n-6.5 °C per km of height", truth, temperatures),
    (f"Kriged\n{slope}", mean, temperatures),
    (f"Standard deviation, and stations\n95% intervals cover {coverage:.0%}", std, {"vmin": 0}),
]
figure, axes = plt.subplots(1, 3, figsize=(12, 4), sharey=True, layout="constrained")
for ax, (title, values, style) in zip(axes, panels, strict=True):
    image = ax.pcolormesh(east, north, values.reshape(east.shape), **style)
    figure.colorbar(image, ax=ax, label="°C", shrink=0.8)
    ax.set(title=title, xlabel="East (km)", aspect="equal")
axes[0].set_ylabel("North (km)")
axes[2].plot(X["east"], X["north"], "w.", markersize=3)
plt.show()
