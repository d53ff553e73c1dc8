"""Adam on minibatches, until the likelihood of held-out rows stops rising."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._inference.learning import Learner, prior_slope
from .._inference.rules import Adam
from .._model.slope import Slope
from .._plan import thresholds
from .._plan.plan import Plan
from .._tables.observations import Observations
from .model import SoftModel
from .objective import batch_slope

WINDOW = (25, 50)
"""The held-out rows are scored once an epoch, but within these numbers of steps."""
LEAST_GAIN = 0.02
"""In log likelihood for each row, over two windows."""
N_PROBES = 16
SINGLE_UP_TO = 3e4
"""The ratio of amplitude to noise past which single precision loses the gradient."""


def hold_out(data: Observations, seed: int) -> tuple[Observations, Observations | None]:
    if len(data) < thresholds.HOLD_OUT_FROM:
        return data, None
    count = np.clip(len(data) / 10, 120, 1500)
    chosen = np.random.default_rng(seed).random(len(data)) < count / len(data)
    chosen[np.unique(data.outputs, return_index=True)[1]] = False
    return data.subset(~chosen), data.subset(chosen)


def most_accurate(
    finished: Sequence[SoftModel],
    interrupted: Sequence[SoftModel],
    errors: Callable[[SoftModel], np.ndarray],
) -> SoftModel:
    """Choose among models by their ``errors`` on each held-out row.

    One that was interrupted at its best step was already picked for its luck on these rows, and
    has not cooled. So it must beat the finished ones by a standard error.
    """

    def best_of(models: Sequence[SoftModel]) -> tuple[SoftModel, np.ndarray]:
        scored = [(model, errors(model)) for model in models]
        return min(scored, key=lambda pair: pair[1].sum())

    end, end_errors = best_of(finished)
    step, step_errors = best_of(interrupted)
    gains = end_errors - step_errors
    return step if gains.mean() > gains.std() / np.sqrt(len(gains)) else end


class CooledAdam(Adam):
    """Adam, whose rate falls to zero once the ``score``, taken every ``window``, stops rising."""

    def __init__(
        self,
        rate: float,
        start: SoftModel,
        move_points: bool,
        score: Callable[[SoftModel], float],
        window: int,
        max_iter: int,
    ) -> None:
        super().__init__(rate)
        self.first = start
        self.score = score
        self.window = window
        self.last_step = max_iter
        self.scores = [-np.inf] * 2
        self.best = start
        """The model with the highest score so far."""
        self.cooling = 0
        """The number of steps over which the rate falls, once it has begun to."""
        self.pace = move_points * min(1, (20 / len(start.temperatures)) ** 0.5)

    def step(self) -> np.ndarray | None:
        left = self.last_step - self.n_steps
        self.converged = self.cooling > 0
        if left <= 0:
            return None
        step = self.rate * min(1.0, left / (self.cooling or 1)) * self.direction(self.gradient)
        points = step[-self.first.points.size :].reshape(self.first.points.shape)
        temperatures = np.exp(self.theta[: -points.size][-points.shape[1] :])
        points *= self.pace * np.minimum(temperatures, 2 * self.first.temperatures)
        if self.n_steps % self.window == 0 and not self.cooling:
            theta = np.clip(self.theta + step, *self.bounds.T)
            model = self.first.clone_with_theta(theta)
            self.scores.append(self.score(model))
            if self.scores[-1] > max(self.scores[:-1]):
                self.best = model
            if not self.scores[-1] > self.scores[-3] + LEAST_GAIN:
                self.cooling = min(max(4 * self.window, self.n_steps // 2), left)
                self.last_step = min(self.n_steps + self.cooling, self.last_step)
        return step


@dataclass(frozen=True)
class Trainer:
    plan: Plan
    objective: str
    batch_size: int
    learning_rate: float

    def train(
        self,
        learner: Learner,
        start: SoftModel,
        data: Observations,
        held: Observations | None,
        move_points: bool,
    ) -> tuple[SoftModel, SoftModel]:
        """Return the model at the end, and the one that scored best on the way."""
        # Once a block of up to 32 MiB is freed, glibc keeps as much for reuse. Otherwise each step
        # would get its arrays from the system afresh, which takes a fifth of the time.
        weights = min(len(data), self.batch_size) * len(start.points)
        np.empty(min(31 * 2**20, 128 * weights), np.uint8)
        rng = np.random.default_rng(self.plan.seed)
        batches = self._batches(data, rng)
        judged = (data if held is None else held).by_output()
        count = len(start.theta) - start.points.size

        def objective(model: SoftModel) -> Slope:
            """Return the gradient for each row of the next minibatch."""
            parts = next(batches)
            share = sum(map(len, parts)) / len(data)
            gradient = np.sum([self._slope(model, part, rng)[1] for part in parts], axis=0)
            repeats = model.covariance.repeats_slope(data, share).gradient
            gradient[: len(repeats)] += repeats
            if learner.centre is not None:
                gradient[:count] += (
                    share * prior_slope(model.theta, learner.centre).gradient[:count]
                )
            gradient[count:] *= np.tile(model.temperatures, len(model.points))
            return Slope(np.nan_to_num(gradient / (share * len(data)), posinf=0, neginf=0))

        rule = CooledAdam(
            self.learning_rate,
            start,
            move_points,
            partial(self._score, parts=judged, rng=rng),
            int(np.clip(len(data) / self.batch_size, *WINDOW)),
            learner.max_iter,
        )
        return learner.follow(start, objective, rule), rule.best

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
        precision = self.plan.precision
        if precision == "auto":
            ratio = model.covariance.amplitude * batch.weights.mean() / model.covariance.noise.min()
            precision = "float32" if len(batch) >= 512 and ratio < SINGLE_UP_TO else "float64"
        probes = rng.integers(2, size=(N_PROBES, len(batch))) * 2.0 - 1
        backend = self.plan.backend.with_precision(precision)
        return batch_slope(
            model, batch, backend, objective or self.objective, probes, self.plan.tol
        )

    def _score(
        self, model: SoftModel, parts: list[Observations], rng: np.random.Generator
    ) -> float:
        parts = [
            part.subset(np.arange(0, len(part), 1 + len(part) // 2048))
            for part in parts
            if len(part)
        ]
        precise = replace(self, plan=replace(self.plan, precision="float64"))
        values = [precise._slope(model, part, rng, "auto")[0] for part in parts]
        return sum(np.nan if value is None else value for value in values) / sum(map(len, parts))
