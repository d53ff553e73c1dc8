"""Maximising the marginal likelihood: on a subset, then on patches, and then on all the data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from .._base.dense import DenseGP
from .._base.hyperparameters import Hyperparameters
from .._base.optimize import Slope, added, newton, off_plateaus, with_prior
from .._base.search import Index, Metric
from .._linalg.backend import Backend
from .._linalg.threads import one_blas_thread
from .._tables.table import Observations
from .lazy import LazyGP

FIRST_ROWS, PATCH_ROWS, N_PATCHES = 600, 1500, 4
FRESH_UP_TO = 4000
"""Past this many rows steps are dear, so the curvature is carried over from the patches."""
ALL_ROWS_UP_TO = 20_000
"""Past this many, a step costs more than all the patches together, and gains little."""

Engine = Callable[[Hyperparameters, Observations], DenseGP | LazyGP]


def learn(
    start: Hyperparameters,
    parts: Sequence[Observations],
    engine: Engine,
    backend: Backend,
    *,
    labelled: Sequence[int],
    prior: bool,
    max_iter: int,
    seed: int,
    on_step: Callable[[], object],
) -> tuple[Hyperparameters, int, bool]:
    """Learn from ``parts``, one for each output. Return the model, its steps, and convergence."""
    model, rng, n_iter = start, np.random.default_rng(seed), 1
    known: np.ndarray | None = None
    longest = max(map(len, parts))

    def dense(model: Hyperparameters, data: Observations) -> DenseGP:
        return DenseGP(model, data, backend)

    def stages() -> Iterator[tuple[Sequence[Observations], Engine]]:
        if longest > 2 * FIRST_ROWS:
            yield [data.subset(rng.permutation(len(data))[:FIRST_ROWS]) for data in parts], dense
        if longest > FRESH_UP_TO:
            yield [p for data in parts for p in _patches(model, data, labelled, rng)], dense
        if longest <= ALL_ROWS_UP_TO:
            yield parts, engine if longest > FRESH_UP_TO else dense

    for stage, kind in stages():

        def likelihood(
            theta: np.ndarray, stage: Sequence[Observations] = stage, kind: Engine = kind
        ) -> Slope:
            trial = start.with_theta(theta)
            return added([lambda _, data=data: kind(trial, data).slope() for data in stage])(theta)

        count, carry = sum(map(len, stage)), stage is parts and longest > FRESH_UP_TO
        # Only the last stage has to be precise, and on many rows small gains are invisible.
        min_gain = 0.004 * count if carry else 5e-4 * count
        precise = stage is parts and not carry
        if precise:
            min_gain = 0.02 if prior else 1e-3
        climb = partial(
            newton,
            with_prior(likelihood, start.theta) if prior else likelihood,
            bounds=start.bounds,
            max_iter=max_iter,
            min_gain=min_gain,
            on_step=on_step,
            information=known * count if carry and known is not None else None,
        )
        with one_blas_thread(max(map(len, stage)) <= FIRST_ROWS):
            ascent = climb(model.theta)
            if precise and known is not None and not prior:
                # A subset switches off weak columns, and with no prior nothing pulls them back.
                ascent = off_plateaus(climb, ascent, start.theta, start.bounds)
        model, known = start.with_theta(ascent.theta), ascent.information / count
        n_iter = max(n_iter, ascent.n_iter)
    return model, n_iter, ascent.converged


def _patches(
    model: Hyperparameters, data: Observations, labelled: Sequence[int], rng: np.random.Generator
) -> list[Observations]:
    """Return a thin sample, which shows the range, and dense patches, which show the noise."""
    if len(data) <= 2 * PATCH_ROWS:
        return [data]
    points = Metric.of(model.kernel, data.inputs, labelled)(data.inputs)
    thin = rng.permutation(len(data))[:PATCH_ROWS]
    centres = points[thin[: min(N_PATCHES, len(data) // PATCH_ROWS - 1)]]
    return [
        data.subset(rows)
        for rows in (thin, *Index(points, Backend(), 1).query(centres, PATCH_ROWS))
    ]
