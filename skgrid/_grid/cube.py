"""N-dimensional arrays with gaps, and the coordinates of their axes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._tables.columns import Column, read_column
from .._tables.frames import as_array, single_column
from .._tables.schema import Schema
from .._tables.table import Scaling, usable_spread
from .layout import Grid
from .slabs import slab_slices


def is_labelled(array: Any) -> bool:
    """Say whether this is an xarray DataArray, without importing xarray."""
    return all(hasattr(array, name) for name in ("dims", "coords", "variable"))


def read_axes(
    columns: Sequence[Column], axes: Any, defaults: Sequence[Any]
) -> tuple[list[Column], list[np.ndarray], list[Any]]:
    """Return each axis's description, its numbers and its values as given.

    ``axes`` is None, a list with an entry for each axis, or a mapping from some of their names.
    """
    names, original = [column.name for column in columns], axes
    if isinstance(axes, Mapping):
        unknown = [name for name in axes if name not in names]
        if unknown:
            raise ValueError(f"axes names {unknown[0]!r}, but the grid has the axes {names}.")
        axes = [axes.get(name) for name in names]
    axes = [None] * len(names) if axes is None else list(axes)
    if len(names) == 1 and axes and axes[0] is not None and not np.ndim(axes[0]):
        axes = [original]
    if len(axes) != len(names):
        raise ValueError(f"axes has {len(axes)} entries, but the grid has {len(names)} axes.")
    given = [
        default if axis is None else axis for axis, default in zip(axes, defaults, strict=True)
    ]
    described, numbers = [], []
    for column, axis in zip(columns, given, strict=True):
        if np.ndim(axis) != 1 or not len(axis):
            raise ValueError(f"{column.title} must be a list of coordinates, with at least one.")
        column, values = read_column(column, single_column(axis, column.title))
        if not np.isfinite(values).all():
            raise ValueError(f"{column.title} has a missing or infinite coordinate. Correct it.")
        described.append(column)
        numbers.append(values)
    return described, numbers, given


@dataclass(frozen=True)
class Cube:
    """The caller's array, which is read a slab at a time and never written to."""

    values: np.ndarray
    schema: Schema
    axes: list[np.ndarray]
    labels: dict[str, Any] | None
    """What it takes to give a result the look of the DataArray that came in."""

    @classmethod
    def of(cls, Y: Any, axes: Any) -> Cube:
        labelled = is_labelled(Y)
        values = as_array(Y.data if labelled else Y, "Y")
        if values.dtype.kind not in "biuf" or values.ndim == 0 or values.size == 0:
            raise ValueError(
                f"Y must be an array of real numbers, with NaN for gaps, but has type "
                f"{values.dtype} and shape {values.shape}."
            )
        names = [str(name) for name in Y.dims] if labelled else range(values.ndim)
        if isinstance(axes, Mapping) and not labelled and len(axes) == values.ndim:
            names = list(axes) if all(isinstance(name, str) for name in axes) else names
        defaults = (
            [Y[name].values for name in Y.dims] if labelled else list(map(np.arange, values.shape))
        )
        columns, numbers, given = read_axes(
            [Column(n, owner="the grid") for n in names], axes, defaults
        )
        for column, axis, raw, size in zip(columns, numbers, given, values.shape, strict=True):
            if len(axis) != size:
                raise ValueError(
                    f"{column.title} has {len(axis)} coordinates, but Y has {size} along it."
                )
            _, first, counts = np.unique(axis, return_index=True, return_counts=True)
            if (counts > 1).any():
                repeated = np.asarray(raw)[first[counts.argmax()]]
                raise ValueError(
                    f"{column.title} repeats the coordinate {repeated}. Each must be distinct."
                )
        labels = None
        if labelled:
            coords = {
                str(k): (c.dims, np.array(c.values), dict(c.attrs)) for k, c in Y.coords.items()
            }
            labels = relabel(
                {"name": Y.name, "attrs": dict(Y.attrs), "coords": coords}, names, given, defaults
            )
        return cls(values, Schema(tuple(columns)), numbers, labels)

    @property
    def size(self) -> int:
        return math.prod(self.values.shape)

    def read(self, index: Any, dtype: Any = float) -> np.ndarray:
        """Return a copy of part of the array, with NaN for gaps."""
        return np.ma.filled(self.values[index].astype(dtype), np.nan)

    def slabs(self, dtype: Any = float) -> Iterator[np.ndarray]:
        return (self.read(rows, dtype) for rows in slab_slices(self.values.shape))

    def survey(self, normalize: bool) -> tuple[Scaling, float]:
        """Check the values, and return their scaling and their mean square once scaled."""
        count, mean, squares = 0, 0.0, 0.0
        for slab in self.slabs():
            seen = slab[~np.isnan(slab)]
            if np.isinf(seen).any():
                raise ValueError(
                    "Y has an infinite value. Use NaN for a cell that was not measured."
                )
            if len(seen):
                seen -= (mean := mean if count else seen[0])
                count, shift = count + len(seen), seen.sum()
                mean, squares = mean + shift / count, squares + seen @ seen - shift**2 / count
        if not count:
            raise ValueError("Y has no finite value to learn from: every cell is NaN or masked.")
        variance = abs(squares) / count
        if not normalize:
            return Scaling(np.zeros(1), np.ones(1), True), variance + mean**2 or 1.0
        offset = np.array([mean])
        return Scaling(offset, usable_spread(np.sqrt([variance]), offset), True), 1.0

    def grid(self, scaling: Scaling, levels: Sequence[np.ndarray] | None = None) -> Grid:
        """Return the observed cells, of all the array or of some levels of each axis."""
        levels = levels or [np.arange(len(axis)) for axis in self.axes]
        orders = [
            some[np.argsort(axis[some])] for axis, some in zip(self.axes, levels, strict=True)
        ]
        values = self.read(np.ix_(*orders))
        cells = np.nonzero(~np.isnan(values))
        count = len(cells[0])
        whole = Grid(
            tuple(axis[order, None] for axis, order in zip(self.axes, orders, strict=True)),
            cells,
            (values[cells] - scaling.offset) / scaling.scale,
            np.ones(count),
            np.zeros(count),
            np.zeros(count, dtype=np.int8),
        )
        return whole.subset(slice(None))

    def outline(self) -> Grid:
        """Return a grid with the axes as they were given, and one nominal cell."""
        cells, one, zero = tuple(np.zeros(1, np.intp) for _ in self.axes), np.ones(1), np.zeros(1)
        return Grid(tuple(axis[:, None] for axis in self.axes), cells, zero, one, zero, zero)


def relabel(
    labels: dict[str, Any], names: Sequence[Any], axes: Sequence[Any], defaults: Sequence[Any]
) -> dict[str, Any]:
    """Swap in new axes, and drop the other coordinates that ran along them."""
    changed = {n: a for n, a, old in zip(names, axes, defaults, strict=True) if a is not old}
    coords = {k: c for k, c in labels["coords"].items() if not changed.keys() & set(c[0])}
    return labels | {"coords": coords | {n: ((n,), np.array(a), {}) for n, a in changed.items()}}
