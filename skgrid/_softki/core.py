"""The core of `SoftKIGP`: learned points, or on few rows the plain GP."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from .._effects.effects import Estimate
from .._inference.dense import DenseSolver
from .._inference.posterior import Posterior
from .._inference.solver import Independent
from .._linalg.threads import asked_jobs, one_blas_thread
from .._model.kernel_model import KernelModel
from .._plan import thresholds
from .._recipe.core import Core, Solution, Solved
from .._recipe.lines import kernel_lines, noise_lines, solver_line
from .._tables.schema import Schema
from .._tables.table import Table
from .._tables.targets import TargetMap
from .model import SoftModel
from .posterior import Digest, SoftSolver, within_reach


def warn_left_out(count: int) -> None:
    if count:
        warnings.warn(
            f"{count:,} rows lie beyond the interpolation points, which cannot represent "
            "them, so they were left out. Call fit on rows that span the whole range.",
            UserWarning,
            stacklevel=3,
        )


@dataclass(frozen=True, kw_only=True)
class SoftCore(Core):
    """A solution's ``weights`` are digests. Its ``data`` are None, unless it is the plain GP's."""

    model: SoftModel
    exact: KernelModel | None = None
    """With room for a point at every row, interpolation could only lose accuracy."""
    limits: np.ndarray | None = None
    """How far from each point a row may lie. They are set once, or they would creep outwards."""

    # What the points cannot represent counts at every row, and matters most where no row is.
    may_narrow: ClassVar[bool] = False

    @property
    def freedom(self) -> float:
        return len((self.exact or self.model.covariance).theta)

    def limited_by(self, digests: Sequence[Digest]) -> SoftCore:
        if self.limits is not None:
            return self
        return replace(
            self, limits=np.max([np.add(*d.trusted(self.model)) for d in digests], axis=0)
        )

    def solve(self, table: Table) -> Solved:
        parts = table.observations().by_output()
        exact = self.exact is not None and len(table.inputs) <= thresholds.MOST_ROWS_FOR_AUTO_EXACT
        near = parts
        if self.limits is not None and not exact:
            near = [
                part.subset(within_reach(self.model, part.inputs, self.limits)) for part in parts
            ]
            warn_left_out(max(len(a) - len(b) for a, b in zip(parts, near, strict=True)))
        with one_blas_thread(len(self.model.points) <= 256):
            digests = [Digest.in_jobs(self.model, p, self.plan.device, asked_jobs()) for p in near]
        solution = Solution(parts if exact else None, digests, self.plan)
        core = self if exact else self.limited_by(digests)
        return Solved(core, solution, core.posterior(solution, table.schema, ()))

    def _covariance(self, solution: Solution) -> KernelModel:
        return self.exact if self.exact and solution.data else self.model.covariance

    def posterior(
        self, solution: Solution, schema: Schema, estimates: Sequence[Estimate]
    ) -> Posterior:
        backend = self.plan.backend
        if solution.data:
            return Posterior(
                Independent([DenseSolver(self.exact, d, backend) for d in solution.data])
            )
        digests = enumerate(solution.weights)
        return Posterior(Independent([SoftSolver(self.model, d, j, backend) for j, d in digests]))

    def attributes(self, solution: Solution, schema: Schema, widening: float) -> dict[str, Any]:
        return self._covariance(solution).widened(widening).attributes() | {
            "inducing_points_": self.model.points.copy(),
            "temperatures_": self.model.temperatures.copy(),
        }

    def describe(
        self, solution: Solution, schema: Schema, target_map: TargetMap, widening: float
    ) -> Iterator[str]:
        if solution.data:
            yield solver_line(replace(self.plan, solver="exact"), self.converged, " on so few rows")
        else:
            yield solver_line(self.plan, self.converged, f" on {len(self.model.points):,} points")
        covariance = self._covariance(solution)
        yield from kernel_lines(covariance.kernel, schema.columns)
        yield from noise_lines(covariance.noise * widening, target_map)
