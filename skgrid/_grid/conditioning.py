"""Which posterior goes with which solver."""

from __future__ import annotations

from typing import Any

from .covariance import Covariance, GridCovariance
from .iterative import IterativePosterior
from .layout import Grid
from .lazy import LazyPosterior
from .planning import Settings
from .posterior import DensePosterior, GridPosterior, SolvedPosterior
from .streamed import StreamedPosterior
from .windowed import FourierPosterior


def condition(
    covariance: Covariance,
    grid: Grid,
    factors: list[list[int]],
    settings: Settings,
    saved: dict[str, Any] | None = None,
) -> GridPosterior:
    """Return a posterior that solves on first use, unless it is given what one has ``saved``."""
    model = GridCovariance(covariance, grid, settings.backend)
    if saved is not None and "bits" in saved:
        return StreamedPosterior(model, factors, settings, saved)
    kind: type[SolvedPosterior] = (
        DensePosterior if settings.solver == "dense" else IterativePosterior
    )
    if settings.matrix_free:
        kind = FourierPosterior if settings.fft else LazyPosterior
    posterior = kind(model, factors, settings)
    if saved is not None:
        posterior.weights = model.backend.array(saved["weights"])
    return posterior
