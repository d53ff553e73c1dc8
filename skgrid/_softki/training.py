"""Adam on minibatches, until the likelihood of held-out rows stops rising."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._base.optimize import PRIOR_SPREAD, Adam
from .._linalg.backend import Backend
from .._tables.table import Observations
from .model import SoftModel
from .objective import batch_slope

WINDOW = (25, 50)
"""The held-out rows are scored once an epoch, but within these numbers of steps."""
LEAST_GAIN = 0.02
"""In log likelihood for each row, over two windows."""
N_PROBES = 16
SINGLE_UP_TO = 3e4
"""The ratio of amplitude to noise past which single precision loses the gradient."""
HOLD_OUT_FROM = 500
"""With fewer rows, none can be spared to show when moving the points overfits."""
ALWAYS_MOVE_FROM = 10
"""With fewer rows than this for each point, moving them must beat leaving them in place."""


def hold_out(data: Observations, seed: int) -> tuple[Observations, Observations | None]:
    if len(data) < HOLD_OUT_FROM:
        return data, None
    count = np.clip(len(data) / 10, 120, 1500)
    chosen = np.random.default_rng(seed).random(len(data)) < count / len(data)
    chosen[np.unique(data.outputs, return_index=True)[1]] = False
    return data.subset(~chosen), data.subset(chosen)


@dataclass(frozen=True)
class Trainer:
    backend: Backend
    precision: str
    objective: str
    batch_size: int
    learning_rate: float
    max_iter: int
    tol: float
    seed: int
    on_step: Callable[[], object]

    def train(
        self,
        start: SoftModel,
        data: Observations,
        held: Observations | None,
        prior: bool,
        move_points: bool,
    ) -> tuple[SoftModel, int, bool]:
        """Return the model, its steps, and whether it stopped by itself."""
        # Once a block of up to 32 MiB is freed, glibc keeps as much for reuse. Otherwise each step
        # would get its arrays from the system afresh, which takes a fifth of the time.
        weights = min(len(data), self.batch_size) * len(start.points)
        np.empty(min(31 * 2**20, 128 * weights), np.uint8)
        rng, covariance, adam = np.random.default_rng(self.seed), start.covariance, Adam()
        count, width = len(covariance.theta), len(start.temperatures)
        centre = np.r_[covariance.theta, np.log(start.temperatures)]
        bounds = np.vstack([covariance.bounds, centre[count:, None] + [-4, 8]])
        theta, model = np.clip(centre, *bounds.T), start
        repeats = data.repeat_totals() / len(data)
        judged = (data if held is None else held).by_output()
        window = int(np.clip(len(data) / self.batch_size, *WINDOW))
        scores, stop, cooling = [-np.inf] * 2, self.max_iter, 0
        for step, batches in enumerate(self._batches(data, rng), start=1):
            size = sum(map(len, batches))
            gradient = np.sum([self._slope(model, batch, rng)[1] for batch in batches], axis=0)
            gradient[count - repeats.shape[1] : count] += model.covariance.repeats_score(
                *repeats * size
            )[1]
            gradient[: len(theta)] += prior * (centre - theta) / PRIOR_SPREAD**2 * size / len(data)
            gradient[len(theta) :] *= np.tile(model.temperatures, len(model.points))
            rate = self.learning_rate * min(1.0, (stop - step + 1) / (cooling or 1))
            move = adam.step(np.nan_to_num(gradient / size, posinf=0, neginf=0), rate)
            theta, points = np.clip(theta + move[: len(theta)], *bounds.T), model.points
            if move_points:
                reach = np.minimum(model.temperatures, 2 * start.temperatures) * min(
                    1, (20 / width) ** 0.5
                )
                points = points + move[len(theta) :].reshape(points.shape) * reach
            model = SoftModel(
                covariance.with_theta(theta[:count]), points, np.exp(theta[count:]), start.labelled
            )
            self.on_step()
            if step % window == 0 and not cooling:
                scores.append(self._score(model, judged, rng))
                if not scores[-1] > scores[-3] + LEAST_GAIN:
                    cooling = min(max(4 * window, step // 2), self.max_iter - step + 1)
                    stop = min(step + cooling, self.max_iter)
            if step >= stop:
                break
        return model, step, cooling > 0

    def _batches(
        self, data: Observations, rng: np.random.Generator
    ) -> Iterator[list[Observations]]:
        """Yield all the data if it is small, and else a batch from each output in turn."""
        # A few heavy rows would swamp the batches that they fall in.
        parts = replace(
            data, weights=np.minimum(data.weights, 10 * data.weights.mean())
        ).by_output()
        while True:
            if len(data) <= self.batch_size:
                yield parts
                continue
            for part in parts:
                yield [
                    part.subset(
                        rng.choice(len(part), min(len(part), self.batch_size), replace=False)
                    )
                ]

    def _slope(
        self, model: SoftModel, batch: Observations, rng: np.random.Generator, objective: str = ""
    ) -> tuple[float | None, np.ndarray]:
        covariance, precision = model.covariance, self.precision
        if precision == "auto":
            ratio = covariance.amplitude * batch.weights.mean() / covariance.noise.min()
            precision = "float32" if len(batch) >= 512 and ratio < SINGLE_UP_TO else "float64"
        probes = rng.integers(2, size=(N_PROBES, len(batch))) * 2.0 - 1
        backend = self.backend.with_precision(precision)
        return batch_slope(model, batch, backend, objective or self.objective, probes, self.tol)

    def _score(
        self, model: SoftModel, parts: list[Observations], rng: np.random.Generator
    ) -> float:
        parts = [
            part.subset(np.arange(0, len(part), 1 + len(part) // 2048))
            for part in parts
            if len(part)
        ]
        values = [
            replace(self, precision="float64")._slope(model, part, rng, "auto")[0] for part in parts
        ]
        return sum(np.nan if value is None else value for value in values) / sum(map(len, parts))
