"""What the cores that belong to no one estimator have in common.

Each output has a process of its own, and where that is cheap it is solved together with the
effects. With ``Z`` the terms and ``A`` the covariance of what they leave, the weights then come
from ``Zᵀ A⁻¹ Z``. A row with the terms ``z`` and the covariance ``k`` adds ``rᵀ Σ r`` to its
variance, where ``r = z − Zᵀ A⁻¹ k``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._effects.effects import Effects, Estimate
from .._inference.posterior import Posterior
from .._inference.solver import LinearSolver, Solver
from .._linalg.caching import cached_property
from .._plan import thresholds
from .._tables.observations import Observations
from .._tables.schema import Schema
from .._tables.table import Table
from .core import Core, Solution, Solved

N_DIRECTIONS = 48


class Process:
    """The GP of one output, with the way that it reads a row."""

    @property
    def freedom(self) -> float:
        """How many values were learned."""
        raise NotImplementedError

    def inputs(self, X: np.ndarray) -> np.ndarray:
        """Return the rows as the solver takes them."""
        return X

    def grown(self, data: Observations) -> Process:
        """Return the process with room for all that is new in these rows."""
        return self

    def solver(self, data: Observations, plan: Any) -> Solver:
        """Return a solver of rows that `inputs` has read. A linear one must have ``whiten``."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class SharedCore(Core):
    """``model`` has a `Process` for each output. The solution's data have their holes."""

    model: tuple[Any, ...]
    fills: np.ndarray
    effects_first: bool = False
    """Whether the effects are fitted as if they left white noise, though more could be done."""

    def _solver(self, process: Process, data: Observations) -> Any:
        filled = np.where(np.isnan(data.inputs), self.fills, data.inputs)
        return process.solver(replace(data, inputs=process.inputs(filled)), self.plan)

    def condition_on(self, table: Table, effects: Sequence[Effects]) -> Solved:
        processes, parts, solvers, estimates = [], [], [], []
        for process, own, data in zip(self.model, effects, each_output(table), strict=True):
            process = process.grown(data)
            solver = self._solver(process, data)
            linear = isinstance(solver, LinearSolver)
            joint = linear and not self.effects_first
            estimate = own.refined(data, solver.whiten)[1] if joint else own.estimate(data)
            left = replace(data, values=data.values - estimate.mean(data.inputs))
            if linear:  # It keeps its factorisation.
                solver.data = replace(solver.data, values=left.values)
            processes.append(process)
            parts.append(left)
            solvers.append(solver if linear else self._solver(process, left))
            estimates.append(_with_few_directions(estimate, len(data)) if joint else estimate)
        core = replace(self, model=tuple(processes))
        posterior = core._posterior(solvers, parts, estimates)
        return Solved(core, Solution(parts, None, self.plan), posterior, tuple(estimates))

    def posterior(
        self, solution: Solution, schema: Schema, estimates: Sequence[Estimate]
    ) -> Posterior:
        solvers = [self._solver(*pair) for pair in zip(self.model, solution.data, strict=True)]
        return self._posterior(solvers, solution.data, estimates)

    def _posterior(
        self,
        solvers: Sequence[Solver],
        parts: Sequence[Observations],
        estimates: Sequence[Estimate],
    ) -> Posterior:
        joint = [None if self.effects_first else own for own in estimates]
        outputs = zip(solvers, self.model, parts, joint, strict=True)
        return EachOutput([OneOutput(s, p.inputs, data, own) for s, p, data, own in outputs])

    @property
    def freedom(self) -> float:
        return sum(process.freedom for process in self.model)


def each_output(table: Table) -> list[Observations]:
    """Return each output's observations, as if it were the only one."""
    return [replace(data, outputs=0 * data.outputs) for data in table.observations().by_output()]


def one_or_each(values: np.ndarray) -> Any:
    """Return a value for each output, as ``noise_`` has them."""
    return values if len(values) > 1 else float(values[0])


def _with_few_directions(estimate: Estimate, n_rows: int) -> Estimate:
    """Put a few random directions in place of a root whose every column would cost a solve."""
    width = estimate.root.shape[1]
    if n_rows * width <= thresholds.EXACT_EFFECTS_UP_TO or width <= N_DIRECTIONS:
        return estimate
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (width, N_DIRECTIONS))
    return replace(estimate, root=estimate.root @ signs / np.sqrt(N_DIRECTIONS))


class OneOutput(Posterior):
    """The posterior of one process. ``estimate`` is None if it was not solved with it."""

    def __init__(
        self,
        solver: Solver,
        read: Callable[[np.ndarray], np.ndarray],
        data: Observations,
        estimate: Estimate | None,
    ) -> None:
        super().__init__(solver)
        self.read = read
        self.data = data
        self.estimate = estimate

    def locate(self, X: np.ndarray) -> Any:
        return super().locate(self.read(X))

    def covariance(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        return self.solver.covariance(self.locate(X))

    @cached_property
    def _gains(self) -> Any:
        """``A⁻¹ Z`` times the root of the weights' covariance."""
        assert self.estimate is not None
        blocks = self.estimate.design.in_blocks(self.data.inputs)
        moves = np.vstack([columns @ self.estimate.root for _, columns in blocks])
        return self.solver.solve(self.solver.backend.array(moves.T))

    def explained(self, X: np.ndarray, output: int) -> np.ndarray | None:
        if self.estimate is None or not isinstance(self.solver, LinearSolver):
            return None
        return self.solver.combine(self._gains, self.locate(X)).T


class EachOutput(Posterior):
    """Independent outputs, side by side."""

    def __init__(self, parts: Sequence[OneOutput]) -> None:
        super().__init__(parts[0].solver)
        self.parts = parts
        self.n_outputs = len(parts)

    def moments(
        self, X: np.ndarray, spread: bool, include_noise: bool = False
    ) -> tuple[np.ndarray, Any]:
        means, variances = zip(
            *(p.moments(X, spread, include_noise) for p in self.parts), strict=True
        )
        return np.hstack(means), np.hstack(variances) if spread else None

    def noise(self, X: np.ndarray) -> np.ndarray:
        return np.hstack([part.noise(X) for part in self.parts])

    def covariance(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        count = len(outputs)
        result = np.zeros((len(X) * count,) * 2)
        for place, output in enumerate(outputs):
            result[place::count, place::count] = self.parts[output].covariance(X, [0])
        return result

    def covariances_by_row(self, X: np.ndarray) -> np.ndarray:
        return self.moments(X, True)[1][:, :, None] * np.eye(self.n_outputs)

    def explained(self, X: np.ndarray, output: int) -> np.ndarray | None:
        return self.parts[output].explained(X, 0)

    def log_likelihood(self) -> float:
        return sum(part.log_likelihood() for part in self.parts)
