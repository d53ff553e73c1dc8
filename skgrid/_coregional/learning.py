"""Learning the mixture: by Newton steps on exact patches, or by the paper's AdaDelta."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial import KDTree

from .._base.defaults import column_spreads
from .._base.optimize import AdaDelta, Slope, added, newton, with_prior
from .._base.progress import progress_bar
from .._linalg.backend import Backend
from .._tables.table import Observations
from .dense import DenseMixture
from .model import Mixture

PATCH_ROWS, MOST_PATCHES = 600, 24
GRADIENT_DROP, PATIENCE = 0.2, 5


def learn_by_newton(
    start: Mixture,
    data: Observations,
    backend: Backend,
    *,
    whole: bool,
    prior: bool,
    max_iter: int,
    seed: int,
    verbose: int,
) -> tuple[Mixture, int, bool]:
    """Maximise the exact likelihood of the ``whole``, or else the sum of some patches'."""
    theta, n_iter = start.theta, 1
    with progress_bar(verbose, "Learning") as bar:
        for parts in _stages(data, start.n_outputs, whole, np.random.default_rng(seed)):

            def likelihood(theta: np.ndarray, parts: list[Observations] = parts) -> Slope:
                model = start.with_theta(theta)
                return added(
                    [lambda _, p=p: DenseMixture(model, p, backend).slope() for p in parts]
                )(theta)

            count = sum(map(len, parts))
            ascent = newton(
                with_prior(likelihood, start.theta) if prior else likelihood,
                theta,
                start.bounds,
                max_iter=max_iter,
                min_gain=max(min(2e-7 * count, 1e-3) * count, 1e-3 * len(theta)),
                on_step=bar.update,
            )
            theta, n_iter = ascent.theta, max(n_iter, ascent.n_iter)
    return start.with_theta(theta), n_iter, ascent.converged


def _stages(
    data: Observations, n_outputs: int, whole: bool, rng: np.random.Generator
) -> Iterator[list[Observations]]:
    """Yield patches at several scales: dense ones show the noise, and thinned ones the range."""
    size = int(np.clip(40 * n_outputs, PATCH_ROWS, 1500))
    if len(data) <= 2 * size:
        yield [data]
        return
    places = (data.inputs - data.inputs[0]) / column_spreads(data.inputs)
    # Inputs are thinned, not observations, so that outputs measured together stay together.
    rows = np.cumsum(np.r_[0, np.diff(places, axis=0).any(axis=1)])
    luck = rng.random(rows[-1] + 1)[rows]
    shares = np.geomspace(
        1, size / len(data), 1 + int(np.ceil(np.log(len(data) / size) / np.log(6)))
    )
    layers = []
    for share in shares:
        kept = np.flatnonzero(luck <= max(share, luck.min()))
        count = int(np.clip(round(len(kept) / size), 1, MOST_PATCHES // (len(shares) - 1)))
        centres = kept[((np.arange(count) + 0.5) * len(kept) / count).astype(int)]
        nearest = KDTree(places[kept]).query(
            places[centres], list(range(1, min(size, len(kept)) + 1))
        )[1]
        layers.append([data.subset(np.sort(kept[patch])) for patch in nearest])
    yield [layer[len(layer) // 2] for layer in layers]
    yield [data] if whole else [patch for layer in layers for patch in layer]


def learn_by_adadelta(
    start: Mixture, gradient: Callable[[Mixture], np.ndarray], max_iter: int, verbose: int
) -> tuple[Mixture, int]:
    """Follow Feinberg et al.: stop once the gradient has often dropped far below its peak."""
    theta, bounds, optimizer, peak, drops = start.theta, start.bounds, AdaDelta(), 0.0, 0
    with progress_bar(verbose, "Learning", max_iter) as bar:
        for n_iter in range(1, max_iter + 1):  # noqa: B007
            slope = gradient(start.with_theta(theta))
            theta = np.clip(theta + optimizer.step(slope), *bounds.T)
            peak = max(peak, np.abs(slope).max())
            drops += np.abs(slope).max() < GRADIENT_DROP * peak
            bar.update()
            if drops > PATIENCE:
                break
    return start.with_theta(theta), n_iter
