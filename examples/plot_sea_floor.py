"""
Map a sea floor between survey lines
====================================

``GappyGridGP`` takes an array with NaN for gaps. Here it sees the coast and sea floor around
Vancouver Island only along a survey's lines, and fills in the rest. One kernel has to serve both
the flat sea floor and the mountains, so error bars are too narrow in the mountains.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

from skgrid import GappyGridGP, metrics

data = cbook.get_sample_data("topobathy.npz")
height, lat, lon = data["topo"], data["latitude"], data["longitude"] - 360
row, column = np.indices(height.shape)
surveyed = ((row + column // 3) % 5 == 0) | (column % 12 == 0)
lines = np.where(surveyed, height, np.nan)

gp = GappyGridGP().fit_grid(lines)
mean, std = gp.predict_grid(return_std=True)
print(f"RMSE: {np.std((mean - height)[~surveyed]):.0f} m, of a spread of {height.std():.0f} m")
print(f"Coverage: {metrics.coverage(height[~surveyed], mean[~surveyed], std[~surveyed]):.1%}")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), sharey=True, layout="constrained")
panels = {"Survey (m)": lines, "Filled (m)": mean, "Truth (m)": height}
for ax, (title, values) in zip(axes, panels.items(), strict=True):
    mesh = ax.pcolormesh(lon, lat, values, cmap="BrBG_r", vmin=-1500, vmax=1500)
    ax.set(title=title, xlabel="Longitude", facecolor="0.6")
axes[0].set_ylabel("Latitude")
figure.colorbar(mesh, ax=axes)
plt.show()
