"""The judge: the only code that compares models.

It hides some rows of a table, or of a part of a large one, and scores candidates on them in the
units of ``y``. A candidate takes over only if it wins by a margin.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._linalg.caching import cached_property
from .._tables.keys import Keys
from .._tables.table import Table
from .errors import Errors
from .masks import FEWEST_HIDDEN, HIDDEN_SHARE, Lattice
from .recipe import Fit, Recipe

MOST_JUDGED = 2_500
"""The hidden values that are predicted. More would say little more."""
LEAVE_ONE_OUT_UP_TO = 1_000
"""A grid or a series with more rows is not solved densely, which leaving one out relies on."""
MOST_FOLDS = 3
MARGIN = 0.002
"""The share of the loss that a candidate must save, beyond half a standard error."""
UNSEEN_MARGIN = 0.03
"""The same, for one that learns so many values that it costs several times the others."""
HOPELESS = 1.05
"""The ratio of RMSEs from which no error bars could make up for the means."""


@dataclass(frozen=True)
class Rows:
    """Rows of a table's source, in an order that does not depend on the order given."""

    inputs: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    errors: np.ndarray | None
    blocks: np.ndarray

    @classmethod
    def of(cls, table: Table, chosen: np.ndarray, blocks: np.ndarray) -> Rows:
        """Return some of the rows behind the ``chosen`` observations."""
        rng = np.random.default_rng(0)
        lots = rng.random(len(table.inputs))[table.rows]
        edge = np.sort(lots[chosen])[min(MOST_JUDGED, chosen.sum()) - 1]
        cells = table.cells(chosen & (lots <= edge))
        source = table.source.keeping(cells)
        errors = np.zeros(len(source.rows)) if source.errors is None else source.errors
        marks = np.nan_to_num(source.targets, nan=np.inf, posinf=np.inf)
        keys = Keys.of_rows(np.column_stack([source.rows, marks, errors]))
        # Copies of a row are left out together, unless equal values there are mere chance.
        if table.repeats.any():
            kept = np.lexsort((source.row_weights, keys.codes))
            weights = source.row_weights[kept]
        else:
            kept = keys.examples()
            weights = np.bincount(keys.codes, source.row_weights)
        some = np.sort(rng.permutation(len(kept))[: 2 * MOST_JUDGED])
        kept = kept[some]
        own_blocks = table.cells(blocks)[cells.any(axis=1)]
        return cls(
            source.inputs[source.rows[kept]],
            source.targets[kept],
            weights[some],
            None if source.errors is None else errors[kept],
            own_blocks[source.rows[kept]],
        )


@dataclass(frozen=True)
class Split:
    """Rows to predict from a table. If they are in it, each is left out in turn."""

    visible: Table
    rows: Rows
    hidden: bool

    def errors(
        self, recipe: Recipe, n_learned: float, rival: Errors | None = None, rough: bool = False
    ) -> tuple[Errors, Fit]:
        """``n_learned`` counts the rows that the recipe was learned on, if these were among them.

        Error bars cost more than means, so they are borrowed from a ``rival`` under the same warp,
        where the means are far worse than its own, or the recipe is only a ``rough`` one.
        """
        rows = self.rows
        # A candidate that is hard to solve simply scores as it does.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fit = recipe.condition_on(self.visible)
            posterior = fit.inside
            weights = recipe.weights(rows.inputs, rows.targets, rows.weights, rows.errors)
            if self.hidden and rival is not None:
                rival = rival.first(len(rows.inputs))
                edge = HOPELESS if np.isfinite(n_learned) else 1 - UNSEEN_MARGIN / 2
                borrowed = rival.with_mean(posterior.moments(rows.inputs, False)[0])
                if rough or borrowed.rmse > edge * rival.rmse:
                    return borrowed, fit
            if self.hidden:
                mean, signal = posterior.moments(rows.inputs, True)
                noise = fit.inner.noise(recipe.roles.filled(rows.inputs)) / weights
            else:
                values = recipe.target_map.to_model(rows.targets)
                mean, signal, noise = posterior.left_out(rows.inputs, values, weights)
        tame = (
            np.ones(mean.shape, dtype=bool)
            if recipe.wild is None
            else recipe.wild(rows.inputs) == 1
        )
        tame[:, recipe.constant] = False
        parts = rows.inputs, rows.targets, rows.weights, rows.blocks, tame
        moments = np.nan_to_num(mean), signal, noise
        return Errors(*parts, *moments, recipe.target_map, recipe.freedom / n_learned), fit


@dataclass(frozen=True)
class Trial:
    """One candidate, and how it did."""

    name: str
    recipe: Recipe
    errors: Errors
    fit: Fit | None
    """The recipe on all of the judge's rows, if judging it took that."""
    unseen: bool = False
    """Whether it had to be learned without the hidden rows."""


class Judge:
    """It works on a part of a table with over ``most_rows``.

    If ``blind``, some candidate must not see the rows that it is judged on, so none are left out
    one at a time.
    """

    def __init__(self, table: Table, most_rows: int, blind: bool) -> None:
        self.blind = blind
        self.whole = len(table.values) <= 1.25 * most_rows
        lattice = Lattice.of(table)
        if not self.whole:
            table = table.subset(_part(table, lattice, most_rows))
            lattice = Lattice.of(table)
        self.table = table
        self.lattice = lattice
        self.n_rows = len(table.values) + int(table.repeats.sum())
        self.tried: list[tuple[str, float, bool]] = []

    def _split(self, hidden: np.ndarray, blocks: np.ndarray) -> Split:
        # Something is hidden, but no output whole.
        hidden = hidden.copy()
        hidden[len(hidden) // 2] |= not hidden.any()
        for output in np.flatnonzero(np.bincount(self.table.outputs, ~hidden) < 2):
            hidden[self.table.outputs == output] = False
        return Split(self.table.subset(~hidden), Rows.of(self.table, hidden, blocks), True)

    @cached_property
    def leaves_one_out(self) -> bool:
        lattice = self.lattice
        if lattice is None:
            return True
        count = len(self.table.values)
        # A new row has no other output to lean on, so complete rows are hidden whole.
        together = self.table.n_outputs > 1 and count == self.table.n_outputs * len(
            self.table.inputs
        )
        small = count <= LEAVE_ONE_OUT_UP_TO and not self.blind
        return count < 50 or (small and not lattice.has_holes and not together)

    @cached_property
    def splits(self) -> list[Split]:
        """The splits that ask for rows among the others."""
        table = self.table
        if self.leaves_one_out or self.lattice is None:
            everything = np.ones(len(table.values), dtype=bool)
            return [Split(table, Rows.of(table, everything, table.rows), False)]
        rng = np.random.default_rng(0)
        masks: list[np.ndarray] = []
        while len(masks) < MOST_FOLDS and np.sum(masks) < FEWEST_HIDDEN:
            masks.append(self.lattice.hide_like_gaps(table, rng))
        return [self._split(mask, self.lattice.tiles()) for mask in masks]

    @cached_property
    def ends(self) -> list[Split]:
        """The splits that ask for the last stretch of time, and for the one before it."""
        lattice = self.lattice
        if lattice is None or not lattice.clock:
            return []
        steps = lattice.cells[1]
        length = max(1, round(HIDDEN_SHARE * lattice.shape[1] / 1.5))
        splits = []
        for number in range(1 if len(steps) > 10_000 else 2):
            stop = lattice.shape[1] - number * length
            hidden = (stop - length <= steps) & (steps < stop)
            visible = steps < stop - length
            if (
                hidden.any()
                and np.bincount(self.table.outputs[visible], minlength=self.table.n_outputs).min()
                >= 4
            ):
                blocks = lattice.cells[0] * 4 + 2 * number + (steps >= stop - length / 2)
                splits.append(
                    Split(self.table.subset(visible), Rows.of(self.table, hidden, blocks), True)
                )
        return splits

    @property
    def description(self) -> str:
        how = "each left out in turn" if self.leaves_one_out else "hidden as the gaps fall"
        return how + ("" if self.whole else f", in a part of {self.n_rows:,} rows")

    def trial(
        self,
        name: str,
        recipe: Recipe,
        unseen: bool = False,
        n_learned: int = 0,
        rival: Trial | None = None,
        rough: bool = False,
    ) -> Trial:
        """Score a recipe that was learned on the judge's rows, or on ``n_learned`` with them.

        If it was learned on the first split's visible rows alone, it is ``unseen``.
        """
        splits = self.splits[:1] if unseen else self.splits
        count = np.inf if unseen else max(n_learned, self.n_rows)
        theirs = rival.errors if rival and len(splits) == 1 else None
        found = [split.errors(recipe, count, theirs, rough) for split in splits]
        errors = Errors.joined([own for own, _ in found])
        return Trial(name, recipe, errors, found[0][1] if self.leaves_one_out else None, unseen)

    def forecasts(self, recipe: Recipe) -> Errors | None:
        """Return a recipe's errors on the last stretches of time, if there are any."""
        found = [split.errors(recipe, self.n_rows)[0] for split in self.ends]
        errors = Errors.joined(found) if found else None
        return errors if errors is not None and errors.used.any() else None

    def start_with(self, trial: Trial) -> Trial:
        """Note a candidate that holds its place without a contest."""
        self.tried.append((trial.name, trial.errors.rmse, True))
        return trial

    def better(self, holder: Trial, challenger: Trial, simpler: bool = False) -> Trial:
        """Return the challenger if it wins, or is ``simpler`` and no worse. Note how it did."""
        ours, theirs = challenger.errors, holder.errors
        wins = beats(ours, theirs, UNSEEN_MARGIN if challenger.unseen else MARGIN)
        wins |= simpler and ours.rmse < HOPELESS * theirs.rmse and not beats(theirs, ours)
        fewer = " (on the first fold alone)" * (len(ours.truth) < len(theirs.truth))
        self.tried.append((challenger.name + fewer, challenger.errors.rmse, wins))
        return challenger if wins else holder


def beats(ours: Errors, theirs: Errors, margin: float = MARGIN) -> bool:
    """Say whether some errors are smaller by a margin, and by half a standard error over blocks."""
    count = min(len(ours.truth), len(theirs.truth))
    ours, theirs = (own.first(count) for own in (ours, theirs))
    gains = ours.gains_over(theirs)
    return bool(gains.mean() > margin + theirs.standard_error(gains) / 2)


def wins(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Apply the rule of `beats` to the losses of independent rows."""
    gains = (theirs - ours) / (theirs.mean() + 1e-300)
    return bool(gains.mean() > MARGIN + gains.std() / np.sqrt(len(gains)) / 2)


def _part(table: Table, lattice: Lattice | None, n_rows: int) -> np.ndarray:
    """Mark the observations of a part with about so many, in which every output has some."""
    if lattice is None:
        lots = np.random.default_rng(0).permutation(len(table.inputs))[table.rows]
        keep = lots < n_rows * len(table.inputs) / len(table.values)
    elif lattice.is_cloudy:
        keep = lattice.thinned(n_rows)
    else:
        keep = lattice.window(table, n_rows)
    for output in np.flatnonzero(np.bincount(table.outputs, keep) < 10):
        keep[np.flatnonzero(table.outputs == output)[-50:]] = True
    return keep
