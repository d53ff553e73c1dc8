"""Predictions from a huge grid, of which only the gap mask and a core are kept."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._base.progress import progress_bar, warn_unconverged
from .._base.regressor import remaining
from .._linalg.backend import Array, Backend, to_host
from .._linalg.lanczos import lanczos_log_determinant
from .._linalg.operators import Kronecker
from .._linalg.preconditioners import BlockJacobi
from .._tables.limits import require_memory
from .covariance import GridCovariance
from .nystrom import NystromDeterminant
from .planning import Settings
from .posterior import GridPosterior, batch_sizes
from .queries import Queries
from .slabs import GapMask, SlabSolver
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
        self.saved, self.mask = saved, GapMask(self.grid.shape, saved["bits"], saved["starts"])
        self._lock = threading.Lock()
        self._draws: list[Array] | None = None

    @property
    def n_observed(self) -> int:
        return self.grid.size - self.mask.count

    @cached_property
    def spectrum(self) -> Spectrum:
        # A covariance of its own lets the kernel matrices go once they are diagonalised.
        return Spectrum(GridCovariance(self.hyperparameters, self.grid, self.backend))

    @cached_property
    def solver(self) -> SlabSolver:
        backend = self.backend.with_precision(self.settings.precision)
        return SlabSolver(self.spectrum, self.mask, self.hyperparameters.noise, backend)

    def fit(self, slabs: Iterable[np.ndarray]) -> None:
        """Condition on normalised slabs, with zeros in their gaps."""
        settings, solver = self.settings, self.solver
        core, misfit, self.converged = solver.fill(
            slabs, settings.tol, settings.max_solver_iter, settings.verbose
        )
        if not self.converged:
            warn_unconverged("The fill solver")
        # Eigenvectors are unique only up to sign, so the ones that the core refers to are saved.
        bases = [to_host(factor) for factor in solver.basis.factors]
        self.saved |= {"core": to_host(self._as_weights(core)), "bases": bases, "misfit": misfit}

    def _as_weights(self, core: Array) -> Array:
        return core * Backend.of(core).array(
            1 / (self.hyperparameters.noise * (1 + self.solver.values))
        )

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
                count = (settings.n_samples or DRAWS) if self.mask.count else 0
                need = count * self.saved["core"].nbytes
                require_memory(
                    need, f"Keeping {count} draws", "Lower n_samples, or use a smoother kernel."
                )
                with progress_bar(settings.verbose, "Error bars", count, "draw") as bar:
                    for number in range(count):
                        core, converged = self.solver.deviation(
                            [settings.seed, number], settings.tol, settings.max_solver_iter
                        )
                        if not converged:
                            warn_unconverged("The solve for standard deviations")
                        draws.append(self._as_weights(core)[None, ...])
                        bar.update()
                self._draws = draws
            return self._draws

    @cached_property
    def _shrinkage(self) -> Array:
        return (1 / (self.hyperparameters.noise * (1 + self.solver.values)))[None, ...]

    def _moves(self, rotated: Kronecker, queries: Queries) -> Iterator[np.ndarray]:
        for draw in self.draws:
            moves = to_host(rotated.product_at(self.backend.array(draw), queries.cells))[0]
            yield moves / math.sqrt(len(self.draws))

    def variance(self, queries: Queries) -> np.ndarray:
        variance = np.empty(len(queries))
        for places, block in queries.blocks(self.grid.shape, np.arange(len(queries))):
            rotated = self._rotated(block.levels, self.solver.basis.factors)
            squares = Kronecker(tuple(rows * rows for rows in rotated.factors))
            explained = to_host(squares.product_at(self._shrinkage, block.cells))[0]
            added = sum(moves**2 for moves in self._moves(rotated, block))
            variance[places] = remaining(self.prior(block), explained) + added
        return variance

    def explained(self, queries: Queries) -> np.ndarray:
        rotated, rows, start = self._rotated(queries.levels, self.solver.basis.factors), [], 0
        for size in batch_sizes(len(queries), self.saved["core"].size):
            cores = rotated.rows([cells[start : start + size] for cells in queries.cells])
            rows.append(to_host(rotated.product_at(cores * self._shrinkage, queries.cells)))
            start += size
        return np.concatenate(rows) - sum(np.outer(m, m) for m in self._moves(rotated, queries))

    def log_likelihood(self, rough: bool = False) -> float:
        noise, solver, count = self.hyperparameters.noise, self.solver, self.mask.count
        if self.settings.logdet == "nystrom":
            determinant = NystromDeterminant(self.spectrum, solver.values, self.n_observed).value()
        else:
            determinant = float(
                np.log1p(to_host(solver.values)).sum()
            ) + self.n_observed * math.log(noise)
        if self.settings.logdet != "nystrom" and count:
            host, rng = (
                Backend(precision=self.settings.precision),
                np.random.default_rng(self.settings.seed),
            )
            plain, probes = (
                BlockJacobi.of(host.ones(count), []),
                int(np.clip(2**22 // count, 1, 64)),
            )
            gaps, converged = lanczos_log_determinant(
                solver, plain, host, rng, n_probes=probes, max_iter=self.settings.max_solver_iter
            )
            if not converged:
                warn_unconverged("The log determinant")
            determinant += gaps
        return (
            -(self.saved["misfit"] / noise + determinant + self.n_observed * math.log(2 * math.pi))
            / 2
        )
