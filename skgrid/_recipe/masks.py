"""Which rows the judge hides: they fall as the table's own gaps do, and at its end."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._linalg.caching import cached_property
from .._tables.beat import Beat
from .._tables.keys import Keys
from .._tables.table import Table

HIDDEN_SHARE = 0.15
MOST_CELLS_PER_ROW = 20
"""Rows that fill less of their lattice show no pattern of gaps."""
FEWEST_SERIES = 24
"""A part of a panel keeps this many series, and cuts time short instead."""
FEWEST_HIDDEN = 250
FEWEST_SITES = 15
N_TILES = 6
SHORTEST_SIDE = 16


@dataclass(frozen=True)
class Lattice:
    """Each observation's level on some axes. The last is time, if the table has a clock."""

    cells: tuple[np.ndarray, ...]
    ordered: tuple[bool, ...]
    """For each axis, whether neighbouring levels are near each other."""
    clock: bool

    @classmethod
    def of(cls, table: Table) -> Lattice | None:
        """Lay the table out along its clock, or else on its grid."""
        X = table.roles.filled(table.inputs)
        roles = table.roles
        if roles.clock and roles.time is not None:
            series = Keys.of_rows(X[:, roles.series] if roles.series else 0 * X[:, :1])
            cells = [series.codes[table.rows] * table.n_outputs + table.outputs]
            cells.append(
                _steps(X[:, roles.time], table.schema.columns[roles.time].dated)[table.rows]
            )
            return cls(tuple(cells), (False, True), True)
        if not roles.factors and table.n_outputs == 1:
            return None
        factors = roles.factors or [tuple(range(X.shape[1]))]
        cells = [Keys.of_rows(X[:, list(factor)]).codes[table.rows] for factor in factors]
        ordered = [
            len(own) == 1 and table.schema.columns[own[0]].kind != "label" for own in factors
        ]
        if table.n_outputs > 1:
            return cls((table.outputs, *cells), (False, *ordered), False)
        return cls(tuple(cells), tuple(ordered), False)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(cells.max()) + 1 for cells in self.cells)

    @cached_property
    def is_crowded(self) -> bool:
        """Whether many observations share a cell, as a day's sales do their date."""
        return Keys.of_rows(np.column_stack(self.cells)).count < 0.9 * len(self.cells[0])

    def window(self, table: Table, n_rows: int) -> np.ndarray:
        """Mark a compact part with about so many rows, which keeps every output."""
        keep = np.ones(len(table.values), dtype=bool)
        rng = np.random.default_rng(0)
        share = n_rows / len(keep)
        if self.clock:
            series = self.cells[0] // table.n_outputs
            count = series.max() + 1
            wanted = max(FEWEST_SERIES // table.n_outputs, 1, round(share * count))
            keep = np.argsort(_series_order(table, series, rng))[series] < wanted
            steps = self.cells[1]
            return keep & (steps >= np.sort(steps[keep])[-min(n_rows, keep.sum())])
        first = table.n_outputs > 1
        sides = shrink(self.shape[first:], share * math.prod(self.shape[first:]))
        for cells, ordered, side in zip(
            self.cells[first:], self.ordered[first:], sides, strict=True
        ):
            if ordered:
                start = best_run(np.bincount(cells[keep], minlength=cells.max() + 1), side)
                keep &= (start <= cells) & (cells < start + side)
            else:
                keep &= rng.permutation(cells.max() + 1)[cells] < side
        return keep

    @cached_property
    def gaps(self) -> np.ndarray | None:
        """Marks the cells that lack a value which one might ask for, if the rows show any."""
        if math.prod(self.shape) > MOST_CELLS_PER_ROW * len(self.cells[0]):
            return None
        observed = np.zeros(self.shape, dtype=bool)
        observed[self.cells] = True
        if self.clock:  # Nobody asks for a series before it began.
            return ~observed & np.logical_or.accumulate(observed, axis=-1)
        gaps = ~observed
        for axis in range(observed.ndim) if observed.ndim > 2 else ():
            dark = ~observed.any(axis=axis, keepdims=True)
            if dark.mean() > gaps.mean() ** self.shape[axis] + 0.02:  # Such as land in a sea.
                return gaps & ~dark
        return gaps

    def _holes(self, marks: np.ndarray) -> np.ndarray:
        """Number the holes that some marked cells form, from 1."""
        links = ndimage.generate_binary_structure(marks.ndim, 1)
        for axis, ordered in enumerate(self.ordered):
            if not ordered:
                np.moveaxis(links, axis, 0)[[0, 2]] = False
        return ndimage.label(marks, links)[0]

    @property
    def has_holes(self) -> bool:
        """Whether the gaps are many, and lie together far more often than chance would have it."""
        gaps = self.gaps
        if gaps is None or gaps.mean() < 0.01:
            return False
        together = [np.mean(np.roll(gaps, 1, axis)[gaps]) for axis in range(gaps.ndim)]
        ordered = [share for share, own in zip(together, self.ordered, strict=True) if own]
        return max(ordered, default=0) > (1 + gaps.mean()) / 2 - 0.1

    @cached_property
    def is_cloudy(self) -> bool:
        """Whether the holes stretch along two axes, as clouds do and the ends of curves do not."""
        if self.clock or not self.has_holes:
            return False
        gaps = self.gaps
        assert gaps is not None
        long = [k for k, own in enumerate(self.ordered) if own and self.shape[k] >= SHORTEST_SIDE]
        together = np.array([np.mean(np.roll(gaps, 1, axis)[gaps]) for axis in long])
        return bool(np.count_nonzero(together > (1 + gaps.mean()) / 2) >= 2)

    def thinned(self, n_rows: int) -> np.ndarray:
        """Mark about so many rows, on evenly spread levels. That keeps the shapes of the holes."""
        keep = np.ones(len(self.cells[0]), dtype=bool)
        sides = shrink(self.shape, n_rows / len(keep) * math.prod(self.shape))
        for cells, length, side in zip(self.cells, self.shape, sides, strict=True):
            keep &= cells % round(length / side) == 0
        return keep

    def hide_like_gaps(self, table: Table, rng: np.random.Generator) -> np.ndarray:
        """Mark the observations under some of the real gaps, once those are moved along one axis.

        With few gaps, a series gets runs of every length up to a twentieth of its steps. Series
        with places are then hidden whole, since what is missing from their table is other sites.
        """
        count = len(self.cells[0])
        if self.clock and self.is_crowded:  # A new row is one more on a date that has others.
            return (rng.random(len(table.inputs)) < HIDDEN_SHARE)[table.rows]
        hidden = self._under_moved_gaps(rng)
        if (
            self.gaps is not None
            and hidden.any()
            and self.gaps.mean() >= min(0.1, FEWEST_HIDDEN / count)
        ):
            return hidden
        if not self.clock:
            return hidden | (rng.random(len(table.inputs)) < HIDDEN_SHARE)[table.rows]
        if table.roles.places and table.roles.series:
            sites = Keys.of_rows(table.roles.filled(table.inputs)[:, table.roles.places])
            if sites.count >= FEWEST_SITES:
                chosen = rng.permutation(sites.count) < HIDDEN_SHARE * sites.count
                return hidden | chosen[sites.codes][table.rows]
        for length in np.geomspace(1, max(1, self.shape[1] / 20), 4).astype(int):
            runs = Keys.of(self.cells[0] * self.shape[1] + self.cells[1] // length)
            hidden |= (rng.random(runs.count) < HIDDEN_SHARE / 4)[runs.codes]
        return hidden

    def _under_moved_gaps(self, rng: np.random.Generator) -> np.ndarray:
        count = len(self.cells[0])
        gaps = self.gaps
        if gaps is None or gaps.mean() < 0.01:
            return np.zeros(count, dtype=bool)
        wanted = min(HIDDEN_SHARE, gaps.mean()) * count
        for axis in np.argsort(self.shape if all(self.ordered) else self.ordered, kind="stable"):
            length = self.shape[axis]
            moved = np.roll(gaps, rng.integers(length // 4, 3 * length // 4 + 1) or 1, axis)
            holes = self._holes(moved)[self.cells]
            if np.count_nonzero(holes) > wanted / 2:
                return _some_holes(holes, HIDDEN_SHARE * count, rng)
        return np.zeros(count, dtype=bool)

    def tiles(self) -> np.ndarray:
        """Number the blocks within which errors go together."""
        n_tiles = N_TILES if len(self.shape) > 1 and min(self.shape) > 1 else N_TILES**2
        axes = zip(self.cells, self.shape, self.ordered, strict=True)
        tiles = [cells * n_tiles // length if own else cells for cells, length, own in axes]
        return Keys.of_rows(np.column_stack(tiles)).codes


def _steps(times: np.ndarray, dated: bool) -> np.ndarray:
    """Number the times, with room for the steps at which nothing was measured."""
    distinct, places = np.unique(times, return_inverse=True)
    beat = Beat.of(distinct, dated)
    if beat is None:
        return places
    steps = np.round(beat.locate(distinct)[0]).astype(int)
    return (steps - steps.min())[places]


def _series_order(table: Table, series: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """List the series at random, or from the middle of their places outward."""
    if not table.roles.places:
        return rng.permutation(series.max() + 1)
    places = table.roles.filled(table.inputs)[table.rows[Keys.of(series).examples()]]
    places = places[:, table.roles.places]
    distances = (places - np.median(places, axis=0)) / (places.std(axis=0) + 1e-300)
    return np.argsort(np.sum(distances**2, axis=1).round(9), kind="stable")


def _some_holes(holes: np.ndarray, wanted: float, rng: np.random.Generator) -> np.ndarray:
    """Take whole holes at random, until they cover about so many observations."""
    sizes = np.bincount(holes)
    order = 1 + rng.permutation(len(sizes) - 1)
    order = order[sizes[order] < len(holes) / 2]
    hidden = np.isin(holes, order[: 1 + np.searchsorted(np.cumsum(sizes[order]), wanted)])
    return hidden if hidden.any() else rng.random(len(holes)) < HIDDEN_SHARE


def shrink(shape: Sequence[int], n_cells: float) -> list[int]:
    """Shorten the longest axes until the grid has at most this many cells."""
    shape = list(shape)
    while math.prod(shape) > max(1, n_cells):
        longest = int(np.argmax(shape))
        shape[longest] = int(shape[longest] * 0.95)
    return shape


def best_run(counts: np.ndarray, length: int) -> int:
    """Return the start of the fullest run, and among near ties that of the most central."""
    totals = np.cumsum(np.r_[0, counts])
    sums = totals[length:] - totals[:-length]
    good = np.flatnonzero(sums >= 0.98 * sums.max())
    return int(good[np.abs(good - len(sums) / 2).argmin()])
