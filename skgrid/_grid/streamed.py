"""Predictions from a huge grid, of which only the gap mask and a core are kept."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base.progress import progress_bar, warn_unconverged
from .._base.regressor import remaining
from .._linalg.backend import Array, Backend, to_host, total
from .._linalg.operators import Kronecker, outer
from .._tables.limits import require_memory
from ..kernels._evaluate import diagonal
from .core_solver import CoreSolver
from .covariance import GridCovariance
from .nystrom import NystromDeterminant
from .planning import Settings
from .posterior import GridPosterior, batch_sizes
from .queries import Queries
from .spectrum import Spectrum

DRAWS = 32


class StreamedPosterior(GridPosterior):
    """Weights are ``α`` in the leading eigenvectors, and the grid lists levels but no cells."""

    def __init__(
        self,
        covariance: GridCovariance,
        factors: list[list[int]],
        settings: Settings,
        saved: dict[str, Any],
    ) -> None:
        super().__init__(covariance, factors, settings)
        self.saved = saved
        # Some saved models hold the running count of gaps in place of their number.
        self.n_gaps = int(saved["n_gaps"] if "n_gaps" in saved else saved["starts"][-1])
        self._lock = threading.Lock()
        self._draws: list[Array] | None = None

    @property
    def n_observed(self) -> int:
        return self.grid.size - self.n_gaps

    def _spectrum(self) -> Spectrum:
        # A covariance of its own lets the kernel matrices go once they are diagonalised.
        return Spectrum(GridCovariance(self.hyperparameters, self.grid, self.backend))

    @cached_property
    def _leading(self) -> tuple[list[Array], list[Array]]:
        """Each axis's orthonormal eigenvectors and their eigenvalues, in double precision.

        Predictions multiply them by the kernel, which would blow up any rounding in a weak one.
        """
        spectrum = self._spectrum()
        (first, *rest), values = spectrum.leading(spectrum.ranks())
        return [first * self.hyperparameters.noise**0.5, *rest], values

    @property
    def n_modes(self) -> int:
        return math.prod(values.shape[0] for values in self._leading[1])

    @cached_property
    def solver(self) -> CoreSolver:
        backend = self.backend.with_precision(self.settings.precision)
        bases, values = self._leading
        return CoreSolver(bases, outer(values), self.saved["bits"], self.n_gaps, backend)

    def fit(self, values: Any, offset: float, scale: float, squares: float) -> None:
        """Condition on an array whose observed cells, once normalised, have this sum of squares."""
        settings, solver = self.settings, self.solver
        with progress_bar(settings.verbose, "Filling", unit="iteration") as bar:
            core, explained, self.converged = solver.fill(
                solver.project(values, offset, scale),
                self.hyperparameters.noise,
                settings.tol,
                settings.max_solver_iter,
                bar.update,
            )
        if not self.converged:
            warn_unconverged("The fill solver")
        # Eigenvectors are unique only up to sign, so the ones that the core refers to are saved.
        self.saved |= {
            "core": to_host(self._as_weights(core)[0, ...]),
            "bases": [to_host(factor) for factor in self._leading[0]],
            "misfit": squares - explained,
        }

    def to_plain(self) -> dict[str, Any]:
        return self.saved

    def _rotated(self, levels: Sequence[np.ndarray], bases: Sequence[Array]) -> Kronecker:
        (cross,) = self.hyperparameters.between(
            [self.backend.array(x) for x in levels], self.model.levels
        )
        return Kronecker(
            tuple(
                rows @ self.backend.array(b) for rows, b in zip(cross.factors, bases, strict=True)
            )
        )

    def mean(self, queries: Queries) -> np.ndarray:
        mean, core = np.empty(len(queries)), self.backend.array(self.saved["core"])[None, ...]
        for places, block in queries.blocks(self.grid.shape, np.arange(len(queries))):
            rotated = self._rotated(block.levels, self.saved["bases"])
            mean[places] = to_host(rotated.product_at(core, block.cells))[0]
        return mean

    def grid_terms(self, levels: Sequence[np.ndarray]) -> tuple[Kronecker, Array] | None:
        return self._rotated(levels, self.saved["bases"]), self.backend.array(self.saved["core"])

    @property
    def result_precision(self) -> str:
        return self.settings.precision

    @property
    def draws(self) -> list[Array]:
        """The weights of posterior deviations of the gaps."""
        with self._lock:
            if self._draws is None:
                settings, draws = self.settings, []
                count = (settings.n_samples or DRAWS) if self.n_gaps else 0
                need = count * self.saved["core"].nbytes
                require_memory(
                    need, f"Keeping {count} draws", "Lower n_samples, or use a smoother kernel."
                )
                with progress_bar(settings.verbose, "Error bars", count, "draw") as bar:
                    seeds = [[settings.seed, number] for number in range(count)]
                    for core, converged in self.solver.deviations(
                        seeds, settings.tol, settings.max_solver_iter
                    ):
                        if not converged:
                            warn_unconverged("The solve for standard deviations")
                        draws.append(self._as_weights(core) * self.hyperparameters.noise**0.5)
                        bar.update()
                self._draws = draws
            return self._draws

    @cached_property
    def _shrinkage(self) -> Array:
        return (1 / (self.hyperparameters.noise * (1 + outer(self._leading[1]))))[None, ...]

    def _as_weights(self, core: Array) -> Array:
        return (core / (self.hyperparameters.noise * (1 + self.solver.values)))[None, ...]

    def _moves(self, rotated: Kronecker, queries: Queries) -> Iterator[np.ndarray]:
        for draw in self.draws:
            moves = to_host(rotated.product_at(self.backend.array(draw), queries.cells))[0]
            yield moves / math.sqrt(len(self.draws))

    def variance(self, queries: Queries) -> np.ndarray:
        variance = np.empty(len(queries))
        for places, block in queries.blocks(self.grid.shape, np.arange(len(queries))):
            rotated = self._rotated(block.levels, self._leading[0])
            squares = Kronecker(tuple(rows * rows for rows in rotated.factors))
            explained = to_host(squares.product_at(self._shrinkage, block.cells))[0]
            added = sum(moves**2 for moves in self._moves(rotated, block))
            variance[places] = remaining(self.prior(block), explained) + added
        return variance

    def explained(self, queries: Queries) -> np.ndarray:
        rotated, rows, start = self._rotated(queries.levels, self._leading[0]), [], 0
        for size in batch_sizes(len(queries), self.saved["core"].size):
            cores = rotated.rows([cells[start : start + size] for cells in queries.cells])
            rows.append(to_host(rotated.product_at(cores * self._shrinkage, queries.cells)))
            start += size
        return np.concatenate(rows) - sum(np.outer(m, m) for m in self._moves(rotated, queries))

    def grid_variance(self, levels: Sequence[np.ndarray]) -> GridVariance:
        rotated, model = self._rotated(levels, self._leading[0]), self.hyperparameters
        priors = [diagonal(kernel, x) for kernel, x in zip(model.kernels, levels, strict=True)]
        priors[0] = model.amplitude * priors[0]
        return GridVariance(priors, rotated, self._shrinkage, self.draws, model.noise)

    def log_likelihood(self, rough: bool = False) -> float:
        noise, solver, settings = self.hyperparameters.noise, self.solver, self.settings
        values, count = outer(self._leading[1]), self.n_observed
        if settings.logdet == "nystrom":
            determinant = NystromDeterminant(self._spectrum(), values, count).value()
        else:
            determinant = total(self.backend.xp.log1p(values)) + count * math.log(noise)
        if settings.logdet != "nystrom" and self.n_gaps:
            gaps, converged = solver.log_determinant(settings.seed, settings.max_solver_iter)
            if not converged:
                warn_unconverged("The log determinant")
            determinant += gaps
        return -(self.saved["misfit"] / noise + determinant + count * math.log(2 * math.pi)) / 2


@dataclass(frozen=True)
class GridVariance:
    """The variance at every cell of a grid of queries, by Kronecker products."""

    priors: list[np.ndarray]
    rotated: Kronecker
    shrinkage: Array
    draws: list[Array]
    noise: float

    def __call__(self, rows: slice) -> np.ndarray:
        first, *rest = self.rotated.factors
        backend, moves = Backend.of(first), Kronecker((first[rows, :], *rest))
        squares = Kronecker(tuple(factor * factor for factor in moves.factors))
        explained = to_host(squares @ self.shrinkage)[0]
        variance = remaining(outer([self.priors[0][rows], *self.priors[1:]]), explained)
        for draw in self.draws:
            variance += to_host(moves @ backend.array(draw))[0] ** 2 / len(self.draws)
        return variance
