"""Kernels for labels, places and parts of a table, to use beside scikit-learn's own."""

from ._geometry import Rotated, Sphere
from ._kernels import AlongFactor, Coregional, Nugget, OnColumns

__all__ = ["AlongFactor", "Coregional", "Nugget", "OnColumns", "Rotated", "Sphere"]

# Saved models must name the public path, so that the private one is free to move.
for _kernel in (AlongFactor, Coregional, Nugget, OnColumns, Rotated, Sphere):
    _kernel.__module__ = __name__
