"""The GP at the core of a recipe, as every method presents it."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel, Matern

from .._effects.effects import Effects, Estimate
from .._inference.posterior import Posterior
from .._model.basis import Basis
from .._model.seasons import Seasons
from .._plan.plan import Plan
from .._tables.schema import Schema
from .._tables.table import Table
from .._tables.targets import TargetMap
from ..kernels import OnColumns


@dataclass(frozen=True)
class Solution:
    """What conditioning a core on some rows leaves to be saved."""

    data: Any
    """The observations, as the solver holds them."""
    weights: Any
    plan: Plan
    """The core's plan, with every choice settled for these rows."""
    converged: bool = True


class Solved(NamedTuple):
    core: Core
    """The same core, unless these rows have made it grow."""
    solution: Solution
    posterior: Posterior
    estimates: tuple[Estimate, ...] = ()


@dataclass(frozen=True)
class Sketch:
    """A core that several estimators share, in the terms of their fitted attributes."""

    factors: list[list[int]]
    kernels: list[Kernel]
    """One for each factor, on its columns and in their units."""
    noise: Any
    solver: str
    n_neighbors: int

    @property
    def kernel(self) -> Kernel:
        """The product of the factors' kernels, on all the columns."""
        if len(self.kernels) == 1:
            return self.kernels[0]
        return reduce(operator.mul, map(OnColumns, self.kernels, self.factors))

    def on_grid(self, factors: Sequence[Sequence[int]]) -> Sketch:
        """Share out a constant times one Matérn kernel among a grid's factors, if there are any."""
        if (
            len(self.kernels) > 1
            or not factors
            or not isinstance(getattr(self.kernels[0], "k2", None), Matern)
        ):
            return self
        amplitude, shape = self.kernels[0].k1, self.kernels[0].k2
        if np.size(shape.length_scale) != len(self.factors[0]):
            return self
        scales = [shape.length_scale[list(factor)] for factor in factors]
        kernels = [Matern(own, np.outer(own, [1e-5, 1e5]), nu=shape.nu) for own in scales]
        kernels[0] = amplitude * kernels[0]
        return replace(self, factors=list(map(list, factors)), kernels=kernels)


@dataclass(frozen=True, kw_only=True)
class Core:
    """What one method has learned. It holds no rows, and can be conditioned on any."""

    model: Any
    plan: Plan
    """What the arguments ask for. The size of a table settles the rest."""
    seasons: Seasons = field(default_factory=Seasons)
    n_iter: int = 1
    converged: bool = True

    draws_error_bars: ClassVar[bool] = False
    """Whether its variances on a large table cost far more than its means."""
    may_narrow: ClassVar[bool] = True
    """Whether calibration may make its error bars narrower than its own."""
    conditions: ClassVar[bool] = True
    """Whether it can be conditioned on a table. One that was streamed from an array cannot."""

    def condition_on(self, table: Table, effects: Sequence[Effects]) -> Solved:
        """Fit the effects first, and the GP to what they leave."""
        estimates = estimated(effects, table)
        return self.solve(as_kernel_sees(table, estimates))._replace(estimates=estimates)

    def solve(self, table: Table) -> Solved:
        """Condition on a table that has no missing number."""
        raise NotImplementedError

    def posterior(
        self, solution: Solution, schema: Schema, estimates: Sequence[Estimate]
    ) -> Posterior:
        """Build the posterior of a saved model. It must be quick."""
        raise NotImplementedError

    @property
    def freedom(self) -> float:
        """How many values were learned."""
        return len(self.model.theta)

    def terms_at(self, data: Any, basis: Basis, table: Table) -> np.ndarray:
        """Return a trend's terms at a solver's observations."""
        return basis(data.inputs)

    def seasonal_parts(self, posterior: Posterior, X: np.ndarray) -> dict[float, np.ndarray] | None:
        """Return the GP's own part of each season's mean, if its model keeps them apart."""
        return None

    def sketch(self, solution: Solution, schema: Schema, widening: float) -> Sketch | None:
        """Return None from a core that belongs to one estimator, and has `attributes`."""
        return None

    def attributes(self, solution: Solution, schema: Schema, widening: float) -> dict[str, Any]:
        """Return the fitted attributes, with every variance multiplied by ``widening``."""
        raise NotImplementedError

    def describe(
        self, solution: Solution, schema: Schema, target_map: TargetMap, widening: float
    ) -> Iterator[str]:
        """Yield lines for ``summary``."""
        raise NotImplementedError


def estimated(effects: Sequence[Effects], table: Table) -> tuple[Estimate, ...]:
    """Solve for each output's effects, as if they left white noise."""
    parts = table.observations().by_output() if effects else []
    return tuple(own.estimate(data) for own, data in zip(effects, parts, strict=True))


def as_kernel_sees(table: Table, estimates: Sequence[Estimate] = ()) -> Table:
    """Take the effects out of the values, and fill the holes in the inputs."""
    values = table.values.copy()
    for output, estimate in enumerate(estimates):
        own = table.outputs == output
        values[own] -= estimate.mean(table.inputs[table.rows[own]])
    return replace(table, inputs=table.roles.filled(table.inputs), values=values)
