"""A fitted grid model, in words."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from .._base.defaults import length_scales
from .._tables.schema import Schema
from .noisy_series import count_noisy_levels
from .posterior import GridPosterior


class Summary(str):
    """Text that shows as itself in a notebook or at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def summarize(
    name: str, posterior: GridPosterior, schema: Schema, scale: Sequence[float], converged: bool
) -> Summary:
    grid, model = posterior.grid, posterior.hyperparameters
    lines = [
        name,
        f"Grid: {' × '.join(f'{size:,}' for size in grid.shape)} = {grid.size:,} cells, "
        f"{posterior.n_observed:,} observed, {1 - posterior.n_observed / grid.size:.1%} gaps",
        f"Solver: {posterior.settings.solver}{' by FFT' * posterior.settings.fft}"
        f"{' on a lazy factor' * posterior.settings.lazy}, "
        + ("converged" if converged and posterior.converged else "not converged"),
    ]
    for axis, factor in enumerate(posterior.factors):
        columns = [schema.columns[j] for j in factor]
        drifts = model.series is not None and axis == model.series_axis
        names = ", ".join(str(column.name) for column in columns)
        lines.append(
            f"Factor {names}: {grid.shape[axis]:,} levels" + ", series drift along it" * drifts
        )
        for column, scales in zip(
            columns, length_scales(model.kernels[axis], len(columns)), strict=True
        ):
            if scales:
                unit = " days" if column.kind in ("date", "duration") else ""
                lines.append(f"  length scale of {column.name}: {_listed(scales)}{unit}")
    if posterior.n_outputs > 1:
        lines.append(f"Outputs: {posterior.n_outputs}, in the order of the columns of y")
    relative = 1.0 if model.output_noise is None else model.output_noise
    spreads = np.sqrt(model.noise * relative) * np.asarray(scale)
    lines.append(f"White noise: standard deviation {_listed(spreads)}, in the units of y")
    if model.level_noise:
        lines.append(f"  {count_noisy_levels(model, grid):,} rougher levels have more")
    return Summary("\n".join(lines))


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
