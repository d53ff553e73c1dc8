"""The slope of the log marginal likelihood, for the iterative solvers.

    ∂ log p / ∂θ = ½ αᵀ ∂A α − ½ tr(A_XX⁻¹ ∂A)

The trace has three unbiased estimates, each a weighted sum of products ``aᵀ ∂A b``:

- ``"gaps"``: ``tr(A⁻¹ ∂A) − E[βᵀ ∂A β]``, with ``β = A⁻¹ e`` for posterior deviations ``e``.
  Its noise grows with the information that is missing, so it suits few gaps.
- ``"prior"``: ``E[aᵀ ∂A a]``, with ``a = A_XX⁻¹ g`` for prior draws ``g``. It suits many gaps.
- ``"hutchinson"``: ``E[(A_XX⁻¹ z)ᵀ ∂A z]`` for random signs ``z``.

``"nystrom"`` instead differentiates the approximate log determinant of Evans and Nair.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

import numpy as np

from .._base.optimize import Slope
from .._linalg.backend import Array, Backend, to_host
from .._linalg.operators import Kronecker, multiply_along, outer, unfold
from .covariance import GridCovariance, Part
from .nystrom import NystromDeterminant
from .solver import GridSolver

Trace = Literal["gaps", "prior", "hutchinson", "nystrom"]


@dataclass
class GridLikelihood:
    """A likelihood whose draws stay fixed, so that each solve starts from the last."""

    trace: Trace
    n_draws: int
    tol: float
    seed: int
    resume: dict[str, Array] = field(default_factory=dict)

    def __call__(self, solver: GridSolver, backend: Backend) -> Slope:
        """Evaluate it at the solver's hyperparameters, iterating in the backend's precision."""
        covariance, grid, precise = solver.covariance, solver.grid, solver.backend
        mean = solver.solve(solver.targets(backend), self.tol, self.resume.get("mean"))
        self.resume["mean"] = mean.resume
        weights = precise.array(mean.grids)
        slopes = _products(covariance, weights, weights, 0.5)
        extra = covariance.extra * to_host(solver.observed.gather(weights))[0] ** 2 / 2

        if self.trace in ("gaps", "nystrom"):
            spectrum = solver.spectrum
            derivative: Callable[[Part], Array] = spectrum.log_determinant_slope
            if self.trace == "nystrom":
                derivative = NystromDeterminant(
                    spectrum, outer(spectrum.values), grid.n_observed
                ).slope
            for part, slope in slopes.items():
                known = derivative(part)
                slope -= (known if slope.ndim == 2 else precise.xp.linalg.diagonal(known)) / 2
        value = None
        if self.trace == "gaps" and not grid.n_uncertain:
            fit = float(to_host(solver.observed.gather(weights))[0] @ grid.values)
            if backend.precision == "float64":
                value = covariance.log_likelihood(fit, solver.spectrum.log_determinant())
        elif self.trace != "nystrom":
            left, right, scale, cells = self._sample_trace(solver, backend)
            for part, slope in _products(covariance, left, right, scale).items():
                slopes[part] += slope
            extra -= cells / 2
        gradient = covariance.gradient(slopes, extra)
        return Slope(gradient, lambda: _information(solver, backend, weights), value)

    def _sample_trace(
        self, solver: GridSolver, backend: Backend
    ) -> tuple[Array, Array, float, np.ndarray]:
        """Return the pairs ``a, b``, their weight, and the trace for each ``log extra``."""
        covariance, precise, count = solver.covariance, solver.backend, self.n_draws
        rng, resume = np.random.default_rng(self.seed), self.resume.get("draws")

        def cell_means(left: Array, right: Array) -> np.ndarray:
            if not solver.grid.excess.any():
                return np.zeros(solver.grid.n_observed)
            return to_host(solver.observed.gather(left * right)).mean(axis=0)

        if self.trace == "gaps":
            solve = solver.deviations(rng, count, backend, self.tol, resume)
            left = right = precise.array(solver.spectrum.inverse(backend) @ solve.grids)
            scale, cells = 0.5, cell_means(left, precise.array(solve.grids))
        else:
            if self.trace == "prior":
                probes = solver.observe(covariance.draw(rng, count), rng)
            else:
                signs = rng.integers(2, size=(count, solver.grid.n_observed)) * 2.0 - 1.0
                probes = solver.observed.scatter(precise.array(signs))
            solve = solver.solve(backend.array(probes), self.tol, resume)
            left = precise.array(solve.grids)
            right = left if self.trace == "prior" else probes
            scale, cells = -0.5, covariance.extra * cell_means(left, right)
        if self.trace == "hutchinson":
            self.seed += 1  # Adam averages over fresh probes.
        else:
            self.resume["draws"] = solve.resume
        return left, right, scale / count, cells


def _information(solver: GridSolver, backend: Backend, weights: Array) -> np.ndarray:
    """Return the average information, ``½ (∂ₐA α)ᵀ A_XX⁻¹ (∂ᵦA α)``."""
    covariance = solver.covariance

    @cache
    def others(part: Part) -> Array:
        return Kronecker(covariance.factors(part[0])).without(part[1]) @ weights

    directions = []
    for part, tangent, cells in covariance.tangents():
        direction = multiply_along(tangent, others(part), part[1] + 1)
        if cells is not None and solver.grid.excess.any():
            extra = solver.backend.array((covariance.extra * cells)[None])
            direction = direction + weights * solver.observed.scatter(extra)
        directions.append(backend.array(direction))
    gram, _ = solver.gram(backend.xp.concat(directions), tol=0.1)
    return to_host(gram).astype(float) / 2 + covariance.repeats_information()


def _products(
    covariance: GridCovariance, left: Array, right: Array, scale: float
) -> dict[Part, Array]:
    """Return the derivative of ``scale · Σᵢ leftᵢᵀ A rightᵢ`` in each factor of ``A``."""
    xp, slopes = covariance.backend.xp, {}
    for term, axis in covariance.parts:
        factors = covariance.factors(term)
        a = unfold(left, axis + 1)
        b = unfold(Kronecker(factors).without(axis) @ right, axis + 1)
        slope = xp.vecdot(a, b) if factors[axis].ndim == 1 else a @ b.mT  # type: ignore[union-attr]
        slope *= scale
        slopes[term, axis] = slope
    return slopes
