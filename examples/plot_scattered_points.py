"""
Three estimators for rows with no grid
======================================

From 3,000 scattered heights, each estimator draws a whole map. ``ExactGP`` is the reference.
``NearestNeighborGP`` matches it, at a cost that barely grows with the rows. ``SoftKIGP`` smooths
away what its points cannot hold, and has wider error bars. It suits wider tables.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

from skgrid import ExactGP, NearestNeighborGP, SoftKIGP, metrics

elevation = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][:200, :200]
cells = np.random.default_rng(0).choice(elevation.size, 3000, replace=False)
X, y = np.column_stack(np.unravel_index(cells, elevation.shape)), elevation.flat[cells]
truth = elevation[::3, ::3]
everywhere = 3 * np.indices(truth.shape).reshape(2, -1).T

figure, axes = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
for ax, gp in zip(axes, [ExactGP(), NearestNeighborGP(), SoftKIGP(n_inducing=256)], strict=True):
    mean, std = gp.fit(X, y).predict(everywhere, return_std=True)
    error, coverage = np.std(mean - truth.ravel()), metrics.coverage(truth.ravel(), mean, std)
    image = ax.imshow(mean.reshape(truth.shape), vmin=truth.min(), vmax=truth.max())
    title = f"{type(gp).__name__}\nRMSE {error:.0f} m, coverage {coverage:.0%}"
    ax.set(title=title, xticks=[], yticks=[])
figure.colorbar(image, ax=axes, label="Height (m)", shrink=0.8)
plt.show()
