"""Gaussian processes for large data, as scikit-learn estimators."""

from . import datasets, kernels, metrics, model_selection, plot
from ._coregional.large_linear import LargeLinearGP
from ._exact.exact import ExactGP
from ._grid.estimators.gappy_grid import GappyGridGP
from ._grid.estimators.imputer import GridImputer
from ._grid.estimators.latent_kronecker import LatentKroneckerGP
from ._meta.auto import AutoGP
from ._meta.calibrated import CalibratedGP
from ._neighbors.classifier import NearestNeighborGPClassifier
from ._neighbors.regressor import NearestNeighborGP
from ._softki.softki import SoftKIGP

__version__ = "0.2.0"
__all__ = [
    "AutoGP",
    "CalibratedGP",
    "ExactGP",
    "GappyGridGP",
    "GridImputer",
    "LargeLinearGP",
    "LatentKroneckerGP",
    "NearestNeighborGP",
    "NearestNeighborGPClassifier",
    "SoftKIGP",
    "datasets",
    "kernels",
    "metrics",
    "model_selection",
    "plot",
]

# Saved models must name the public path, so that the private one is free to move.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
