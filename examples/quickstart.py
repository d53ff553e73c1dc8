"""
Fill holes in an elevation map
==============================

Matplotlib ships a map of the Jacksboro fault, 344 × 403 cells. We cut holes in it, hand the rest
to ``LatentKroneckerGP`` as a long table, and check the fill and its error bars.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

from skgrid import LatentKroneckerGP

elevation = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
X = np.indices(elevation.shape).reshape(2, -1).T
y = elevation.ravel()

rng = np.random.default_rng(0)
hidden = rng.random(len(y)) < 0.1
for centre in X[rng.choice(len(X), 80)]:
    hidden |= np.hypot(*(X - centre).T) < rng.uniform(3, 10)

start = time.perf_counter()
gp = LatentKroneckerGP().fit(X[~hidden], y[~hidden])
mean, std = gp.predict(X[hidden], return_std=True)
errors = mean - y[hidden]
print(f"Fitted {(~hidden).sum():,} rows and filled {hidden.sum():,}", end=" ")
print(f"in {time.perf_counter() - start:.0f} s")
print(f"RMSE: {np.sqrt(np.mean(errors**2)):.1f} m, on a map whose spread is {y.std():.0f} m")
print(f"Coverage of the 95% intervals: {np.mean(np.abs(errors) < 1.96 * std):.1%}")

filled, spread = y.copy(), np.zeros(len(y))
filled[hidden], spread[hidden] = mean, std
panels = [
    ("Data with holes (m)", np.where(hidden, np.nan, y), "viridis"),
    ("Filled (m)", filled, "viridis"),
    ("Standard deviation (m)", spread, "magma"),
]
figure, axes = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
for ax, (title, values, colours) in zip(axes, panels, strict=True):
    figure.colorbar(ax.imshow(values.reshape(elevation.shape), cmap=colours), shrink=0.9)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("quickstart.png", dpi=100)
print("Saved quickstart.png")
