"""Reading the ``trend`` argument, choosing terms for "auto", and estimating them a first time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from .._model.basis import Basis, Term, terms_of
from .._model.seasons import time_column
from .._plan import thresholds
from .._plan.memory import require_memory
from .._tables.table import Table
from .pilot import Pilot
from .trend import Trend, least_squares

MOST_LABELS = 30
"""With more labels, a column is taken to name the series, and is in a trend only by name."""
MOST_PATCHES = 40
ROWS_PER_TERM = 6
LEAST_SHARE = 0.1
"""The share of the variance that a column must explain alone, before "auto" tries it."""


def asked_columns(asked: Any, table: Table) -> list[int]:
    """Return the columns that ``trend`` names."""
    if asked is None or (isinstance(asked, str) and asked == "auto"):
        return []
    if isinstance(asked, str):
        return [j for j, c in enumerate(table.input_columns) if len(c.labels) <= MOST_LABELS]
    return list(dict.fromkeys(table.schema.positions(asked, "trend")))


def settle_trend(table: Table, columns: list[int], search: bool, constant: bool) -> Trend | None:
    """Return a trend on ``columns`` and, if ``search``, on whatever else the data clearly show.

    ``constant`` asks for
    one even with no columns, which is ordinary kriging.
    """
    needed = terms_of(table.input_columns, sorted({*columns, *table.covariates}), curves=False)
    optional = [term for term in _candidates(table) if term not in needed] if search else []
    if not (needed or optional or constant):
        return None
    count = (1 + len(needed) + len(optional)) * table.n_outputs
    require_memory(
        32.0 * count * len(table.values),
        f"A trend of {count:,} terms",
        "Give trend fewer columns.",
        on_host=True,
    )
    basis = Basis.of(needed + optional, table.inputs)
    if table.n_outputs > 1:
        return _for_each_output(basis, table)
    pilot = Pilot(table, MOST_PATCHES)
    columns_and_values = np.column_stack([basis(table.inputs), table.values])

    def estimate(kept: list[int]) -> tuple[np.ndarray, float]:
        """Return every column as a GP on the residuals whitens it, and that GP's likelihood."""
        H = columns_and_values[:, kept]
        coef = _regress(columns_and_values, kept)[0]
        model, likelihood = pilot.learn(table.values - H @ coef)
        return pilot.whitened(model, columns_and_values), likelihood

    always = list(range(1 + len(needed)))
    everything = list(range(1 + len(basis.terms)))
    white, likelihood = estimate(everything)
    kept = _without_weak_terms(white, basis.terms, always)
    if kept != everything:
        if kept == [0]:
            return None
        white, likelihood = estimate(kept)
    # A GP can mimic a column that its kernel sees, so such terms must beat a GP without them.
    rival = [k for k in kept if k in always or basis.terms[k - 1][1] in table.covariates]
    if rival != kept:
        plain, theirs = estimate(rival)
        if likelihood - theirs < 1 + (len(kept) - len(rival)) * np.log(pilot.n_learned) / 2:
            white = plain
            kept = rival
    if kept == [0] and not constant:
        return None
    coef, root, confounded = _regress(white, kept)
    if confounded.any():  # The patches may have missed a rare label.
        coef, root, confounded = _regress(columns_and_values, kept)
    basis = replace(basis, terms=[basis.terms[k - 1] for k in kept[1:]])
    return Trend(basis, table.covariates, coef, 0 * coef, root, confounded)


def _regress(columns: np.ndarray, kept: list[int]) -> tuple[np.ndarray, ...]:
    """Regress the last column on some of the others, as in `least_squares`."""
    H = columns[:, kept]
    return least_squares(H.T @ H, H.T @ columns[:, -1])


def _candidates(table: Table) -> list[Term]:
    """Try the covariates, time, and in a small table any column of numbers.

    With many rows, a GP learns by itself what a trend would say, except beyond the last time.
    """
    if table.n_outputs > 1:
        return []
    columns = table.input_columns
    tried = [j for j, column in enumerate(columns) if column.kind != "label"]
    if len(table.values) > thresholds.MOST_ROWS_FOR_ANY_TREND:
        time = time_column(columns, table.inputs)
        tried = [] if time is None else [time]
    strong = [j for j in tried if j not in table.covariates and _share(table, j) > LEAST_SHARE]
    terms = terms_of(columns, [*table.covariates, *strong], curves=True)
    # Two values leave no room for a curve.
    terms = [t for t in terms if t[0] != "curve" or len(np.unique(table.inputs[:5000, t[1]])) != 2]
    return terms if ROWS_PER_TERM * (len(terms) + 1) <= len(table.values) else []


def _share(table: Table, column: int) -> float:
    """Return the share of the variance that a straight line in a column explains."""
    x = table.inputs[:, column] - table.inputs[0, column]
    return np.corrcoef(x, table.values)[0, 1] ** 2 if np.ptp(x) and np.ptp(table.values) else 0.0


def _without_weak_terms(white: np.ndarray, terms: Any, always: list[int]) -> list[int]:
    """Drop the weakest term until all that are left are clear. A curve keeps its line."""
    kept = list(range(1 + len(terms)))
    while True:
        coef, root, confounded = _regress(white, kept)
        strengths = np.where(confounded, 0, coef**2 / (np.sum(root**2, axis=1) + 1e-300))
        curved = {terms[k - 1][1] for k in kept[1:] if terms[k - 1][0] == "curve"}
        free = [
            (strength, k)
            for strength, k in zip(strengths, kept, strict=True)
            if k not in always and (terms[k - 1][0] == "curve" or terms[k - 1][1] not in curved)
        ]
        if not free or min(free)[0] > np.log(len(white)):
            return kept
        kept.remove(min(free)[1])


def _for_each_output(basis: Basis, table: Table) -> Trend:
    """Start from ordinary least squares."""
    columns = np.column_stack([basis(table.inputs[table.rows]), table.values])
    kept = list(range(1 + len(basis.terms)))
    fits = (_regress(columns[table.outputs == j], kept) for j in range(table.n_outputs))
    coefs, roots, confounded = zip(*fits, strict=True)
    coef = np.concatenate(coefs)
    root = scipy.linalg.block_diag(*roots) * np.sqrt(table.unit)
    return Trend(basis, table.covariates, coef, 0 * coef, root, np.concatenate(confounded))
