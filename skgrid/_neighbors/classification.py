"""The record of a fitted classifier, and how its effects are chosen.

The log probability of a class is a weighted mean of what the effects and the neighbours say.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from scipy import special

from .._effects.columns import evened, terms_of_columns
from .._effects.effects import Effects, Estimate
from .._effects.logistic import Odds, moderated
from .._effects.pairs import broad_shapes, promising_pairs
from .._effects.report import by_column, centred_by_column
from .._effects.terms import Curve, Labels, Scored, Term
from .._inference.neighbourhoods import nested_moments
from .._linalg.caching import cached_property
from .._linalg.threads import blocks
from .._plan import thresholds
from .._recipe.interactions import ROWS_PER_LABEL
from .._recipe.judge import MOST_JUDGED, wins
from .._tables.columns import Column
from .._tables.observations import Observations
from .._tables.roles import Roles
from .._tables.schema import Schema
from .classes import OneAgainstAll
from .core import NeighborCore
from .posterior import NeighborSolver
from .problem import Problem

LEARNING_VALUES = 12_000
"""The effects of all the classes are learned on about so many labels together."""
ESTIMATING_VALUES = 100_000
FEWEST_CODES = 8
"""A curve can follow fewer values, whatever their order."""
MOST_PAIRED_COLUMNS = 16
PAIR_ROUNDS = 3
PAIRS_PER_ROUND = 6
STRONG = 0.97
"""Pairs that leave less of the effects' log loss suggest that a kernel could find more."""
SEPARABLE = 0.1
"""A share of the log loss of the base rates."""
SHARES = (0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True)
class ClassesRecipe:
    """All that a classifier has learned. It holds no rows."""

    schema: Schema
    roles: Roles
    classes: np.ndarray
    core: NeighborCore
    effects: tuple[Effects, ...] = ()
    """For each class against the others, or for the second of two."""
    share: float = 1.0
    """The weight of the neighbours, beside the effects."""
    tried: tuple[tuple[str, float], ...] = ()
    """Each candidate's name, and its log loss on rows that were left out."""
    features: tuple[Term, ...] = ()
    """A number for each column, if the neighbours are found among those and not the columns."""

    @property
    def columns(self) -> Sequence[Column]:
        """Those that the kernel sees."""
        columns = self.schema.columns
        return [Column(column.name, "number") for column in columns] if self.features else columns

    @property
    def labelled(self) -> list[int]:
        return [] if self.features else self.schema.labelled

    def read(self, X: np.ndarray) -> np.ndarray:
        """Return rows as the kernel sees them."""
        X = self.roles.filled(X)
        return np.hstack([feature(X) for feature in self.features]) if self.features else X

    def seen(self, data: Observations) -> Observations:
        return replace(data, inputs=self.read(data.inputs))

    def condition_on(self, data: Observations, rates: np.ndarray) -> Classification:
        """``data`` has each class's share of each row, less its base rate."""
        parts = _each_class(data, rates, ESTIMATING_VALUES) if self.effects else []
        estimates = [Odds.of(*pair).estimate for pair in zip(self.effects, parts, strict=True)]
        return Classification(self, data, tuple(estimates))


@dataclass(frozen=True)
class Classification:
    """A recipe, with the rows that it is conditioned on."""

    recipe: ClassesRecipe
    data: Observations
    estimates: tuple[Estimate, ...] = ()

    @property
    def schema(self) -> Schema:
        return self.recipe.schema

    @property
    def device(self) -> str:
        return self.recipe.core.plan.device

    @cached_property
    def solver(self) -> NeighborSolver:
        return self.recipe.core.solver(self.recipe.seen(self.data), self.recipe.labelled)

    def probabilities(self, X: np.ndarray) -> np.ndarray:
        share = self.recipe.share
        if share == 1:
            return self._from_neighbours(X)
        logs = _log_chances([moderated(e.mean(X), e.variance(X)) for e in self.estimates])
        return np.exp(_blended(logs, self._from_neighbours(X), share) if share else logs)

    def _from_neighbours(self, X: np.ndarray) -> np.ndarray:
        solver = self.solver
        X = self.recipe.read(X)
        chances = np.empty((len(X), len(self.recipe.classes)))
        for some in blocks(len(X), 2**15 // (chances.shape[1] * solver.likelihood.n_problems)):
            mean, variance = solver.moments(solver.locate(X[some], [0]), True)
            chances[some] = solver.likelihood.probabilities(mean, variance)
        return chances

    @property
    def sample_rows(self) -> np.ndarray:
        return self.data.inputs[_some_rows(len(self.data), MOST_JUDGED)]

    def effects(self, X: np.ndarray) -> np.ndarray:
        """Return each column's effect and its spread, with shape (columns, 2, rows, classes)."""
        n_classes = len(self.recipe.classes)
        found = np.zeros((X.shape[1], 2, len(X), 1 if n_classes == 2 else n_classes))
        for k, estimate in enumerate(self.estimates):
            found[..., k] = centred_by_column(estimate, X, self.sample_rows)
        return found


def _some_rows(n_rows: int, count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n_rows)[:count]


def _each_class(data: Observations, rates: np.ndarray, n_values: int) -> list[Observations]:
    """Return some rows with each class's shares. Of two classes, the second says it all."""
    classes = [1] if len(rates) == 2 else range(len(rates))
    data = data.subset(_some_rows(len(data), max(MOST_JUDGED, n_values // len(classes))))
    return [replace(data, values=np.clip(data.values[:, k] + rates[k], 0, 1)) for k in classes]


def _log_chances(logits: Sequence[np.ndarray]) -> np.ndarray:
    both = [-logits[0], logits[0]] if len(logits) == 1 else logits
    return special.log_softmax(special.log_expit(np.column_stack(both)), axis=1)


def _blended(logs: np.ndarray, chances: np.ndarray, share: float) -> np.ndarray:
    return special.log_softmax((1 - share) * logs + share * np.log(chances + 1e-300), axis=1)


def with_effects(
    start: ClassesRecipe,
    data: Observations,
    rates: np.ndarray,
    learn_core: Callable[[ClassesRecipe], NeighborCore],
    insist: bool,
) -> ClassesRecipe:
    """Start from the effects, and add the neighbours as far as left-out rows bear them out.

    They are tried where they have a chance, or if the caller must ``insist``.
    """
    columns = start.schema.columns
    parts = _each_class(data, rates, LEARNING_VALUES)
    rows = _some_rows(len(data), MOST_JUDGED)
    weights = data.weights[rows] / data.weights[rows].mean()

    def losses(logs: np.ndarray) -> np.ndarray:
        return -weights * np.vecdot(data.values[rows] + rates, logs)

    def left_out(odds: Sequence[Odds]) -> np.ndarray:
        return _log_chances([own.left_out()[: len(rows)] for own in odds])

    plain = [Odds.learned(_terms(columns, part), part) for part in parts]
    paired = [_with_pairs(odds, start.schema) for odds in plain]
    without, beside = left_out(plain), left_out(paired)
    tried = {"effects alone": losses(without).mean(), "effects and pairs": losses(beside).mean()}
    odds, logs = (paired, beside) if wins(losses(beside), losses(without)) else (plain, without)
    recipe = replace(
        start, effects=tuple(o.effects.without_idle(o.estimate) for o in odds), share=0
    )

    strong = tried["effects and pairs"] < STRONG * tried["effects alone"]
    # Classes that are all but separable have sharp edges, which smooth effects blur.
    separable = tried["effects alone"] < SEPARABLE * -rates @ np.log(rates)
    labelled = len(start.schema.labelled)
    wide = len(columns) > MOST_PAIRED_COLUMNS and labelled <= 1
    small = len(data) <= thresholds.ALWAYS_TRIED_UP_TO
    spatial = len(columns) <= 3
    if insist or strong or separable or wide or small or spatial:
        evened_out = labelled > 1 or not (small or spatial or wide or separable)
        trial = replace(
            start, features=_features(columns, data) if evened_out and not insist else ()
        )
        trial = replace(trial, core=learn_core(trial))
        chances = _left_out_chances(trial, data, rows)
        blends = {share: losses(_blended(logs, chances, share)) for share in SHARES}
        best = min(SHARES, key=lambda share: blends[share].mean())
        tried["neighbours alone"] = blends[1.0].mean()
        tried["both"] = blends[best].mean()
        taken = insist or wins(blends[best], losses(logs))
        recipe = replace(recipe, core=trial.core, features=trial.features, share=best * taken)
    return replace(recipe, tried=tuple((name, float(loss)) for name, loss in tried.items()))


def _terms(columns: Sequence[Column], data: Observations) -> list[Term]:
    """Return the columns' usual terms, and a weight for each value of a number that may be a code.

    A class can change outright from one code to the next, which no smooth curve follows.
    """
    terms = terms_of_columns(columns, range(len(columns)), data)
    for j in sorted({term.column for term in terms if isinstance(term, Curve)}):
        codes = Labels.of((j,), data.inputs)
        whole = np.array_equal(codes.levels, codes.levels.round())
        if whole and FEWEST_CODES <= len(codes.levels) <= len(data) ** 0.5:
            terms.append(replace(codes, crowded_out=True))
    return terms


def _with_pairs(odds: Odds, schema: Schema) -> Odds:
    """Add the pairs of the largest columns that the errors point to, a few at a time."""
    X = odds.data.inputs
    sizes = {j: effect.std() for j, effect in by_column(odds.estimate, X).items()}
    largest = sorted(sizes, key=lambda j: -sizes[j])[:MOST_PAIRED_COLUMNS]
    shapes = broad_shapes(schema.columns, sorted(largest), X)
    used: set[tuple[int, int]] = set()
    for _ in range(PAIR_ROUNDS):
        found = promising_pairs(shapes, X, *odds.derivatives())
        new = [p for p in found if (p.first.column, p.second.column) not in used][:PAIRS_PER_ROUND]
        if not new:
            break
        used |= {(pair.first.column, pair.second.column) for pair in new}
        odds = odds.with_terms(new)
    return odds


def _features(columns: Sequence[Column], data: Observations) -> tuple[Term, ...]:
    """Even out each number, and place each label along the way that its classes differ most."""
    features: list[Term] = []
    for j, column in enumerate(columns):
        known = data.inputs[~np.isnan(data.inputs[:, j]), j]
        if column.kind != "label" and len(known) and np.ptp(known):
            features.append(evened(j, known))
            continue
        labels = Labels.of((j,), data.inputs)
        codes = labels.codes(data.inputs)
        counts = np.bincount(codes)
        shares = np.column_stack([np.bincount(codes, own) / counts for own in data.values.T])
        scores = shares @ np.linalg.eigh((shares.T * counts) @ shares)[1][:, -1]
        scores *= counts >= ROWS_PER_LABEL
        features.append(Scored(j, labels, scores / (scores[codes].std() or 1.0)))
    return tuple(features)


def _left_out_chances(recipe: ClassesRecipe, data: Observations, rows: np.ndarray) -> np.ndarray:
    core = recipe.core
    model = core.model
    count = min(core.count, len(data) - 1)
    problem = Problem(
        recipe.seen(data), recipe.labelled, "loo", core.plan.backend, None, core.plan.seed
    )
    local = problem.local(model, rows, count, "loo")
    means, variances = local.stacked(
        partial(nested_moments, model.covariance, counts=[count]), None
    )
    held = problem.held(model, rows, means[:, 0], variances[:, 0])
    return cast(OneAgainstAll, model.likelihood).probabilities(held.mean, held.variance)
