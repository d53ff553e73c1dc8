"""The variance that gaps add, from one batch of posterior draws that serves every query."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from .._base.progress import progress_bar, warn_unconverged
from .._base.regressor import remaining
from .._linalg.backend import Array, Backend, to_host
from .._linalg.operators import Kronecker
from .fill import FillSolver
from .planning import Settings
from .posterior import batch_sizes
from .solver import GridSolver

DRAW_TOLERANCE = 0.008
MOST_FACTORISED = 6_000
"""Up to this many gaps, a direct solve can take the place of many slow iterative ones."""
FEWEST_DRAWS, MOST_DRAWS = 16, 2048
MOST_STORED = 2**26
"""The draws stop when they would cover this many cells in all."""
MEDIAN_ERROR, TAIL_ERROR = 0.018, 0.085
"""The draws go on until standard deviations are this accurate, at the median and the 95% point."""


class GapSpread:
    """Posterior deviations ``e`` of the uncertain cells, whose precision is ``Q``.

    Within each block ``b`` of the preconditioner the variance is known, and only the rest is
    sampled: ``Var(e_b) = Q_bb⁻¹ + Var(e_b − Q_bb⁻¹ (Q e)_b)``.
    """

    def __init__(self, solver: GridSolver, settings: Settings) -> None:
        self.solver = solver
        gaps, grid, model = solver.gaps, solver.grid, solver.covariance
        self.places = to_host(gaps.selection.places)
        self.batches: list[Array] = []
        self.count, self._squares = 0, np.zeros(gaps.size)
        self._known = to_host(gaps.jacobi.inverse_diagonal())
        cells = np.unravel_index(gaps.tiles.cells, grid.shape)
        self._white = model.white * model.covariance.relative_cell_noise(grid.levels, cells)
        self._lift = 1 + self._white * to_host(gaps.measured)

        self.backend, self.tol = self._loosest_safe_solve(settings)
        rng = np.random.default_rng([settings.seed, 1])
        most = int(np.clip(MOST_STORED // grid.size, FEWEST_DRAWS, MOST_DRAWS))
        wanted = settings.n_samples or int(np.clip(2**21 // grid.size, FEWEST_DRAWS, MOST_DRAWS))
        with progress_bar(settings.verbose, "Error bars", unit="draw") as bar:
            while self.count < wanted:
                for size in batch_sizes(wanted - self.count, grid.size):
                    self._draw(rng, size)
                    bar.update(size)
                wanted = settings.n_samples or min(most, self._needed())

    def _deviations(
        self, rng: np.random.Generator, size: int, backend: Backend, tol: float
    ) -> Array:
        solve = self.solver.deviations(rng, size, backend, tol)
        if not solve.converged:
            warn_unconverged("The solve for standard deviations")
        return self.solver.gaps.selection.gather(solve.grids)

    def _loosest_safe_solve(self, settings: Settings) -> tuple[Backend, float]:
        """Find a precision and tolerance at which one draw matches its tight solve.

        The widest directions, such as the middle of a large hole, converge last and barely show
        in the residual. Stopping before they do would make their error bars far too narrow.
        """

        def draw(backend: Backend, tol: float) -> np.ndarray:
            return to_host(self._deviations(np.random.default_rng(settings.seed), 1, backend, tol))

        rough, precise = settings.rough_backend(self.solver), self.solver.backend
        tol = DRAW_TOLERANCE * float(np.clip(self.solver.grid.size / 1e5, 0.02, 1))
        *trials, tight = (rough, tol), (rough, tol / 4), (precise, tol / 20), (precise, tol / 100)
        rng = np.random.default_rng(settings.seed)
        solve = self.solver.deviations(rng, 1, *tight)
        size = len(self._known)
        if isinstance(self.solver, FillSolver) and size <= min(MOST_FACTORISED, 20 * solve.n_iter):
            self.solver = self.solver.factorised()
            return tight
        truth = to_host(self.solver.gaps.selection.gather(solve.grids))
        allowed = (np.sqrt(self._known) + np.abs(truth)) / 2
        return next(
            (t for t in trials if np.mean(np.abs(draw(*t) - truth) > allowed) < 2e-3), tight
        )

    def _draw(self, rng: np.random.Generator, size: int) -> None:
        gaps, backend = self.solver.gaps, self.backend
        draws = self._deviations(rng, size, backend, self.tol)
        rest = draws - gaps.jacobi.cast(backend) @ (gaps.operator(backend) @ draws)
        self._squares += to_host(backend.xp.sum(rest * rest, axis=0))
        self.batches.append(draws)
        self.count += size
        self.variances = self._known + self._squares / self.count
        # Take out the white noise of the full grid, which a noisier observation partly reveals.
        self.latent = self._lift * remaining(self.variances * self._lift, self._white)

    def _needed(self) -> int:
        """Return how many draws reach the errors above, for the share that is sampled."""
        shares = self._lift**2 * self._squares / self.count / self.latent
        normals = np.abs(np.random.default_rng(0).standard_normal(max(len(shares), 4096)))
        errors = np.quantile(np.resize(shares, len(normals)) * normals / np.sqrt(2), [0.5, 0.95])
        return int(np.max(errors / [MEDIAN_ERROR, TAIL_ERROR]) ** 2)

    def at_cells(self, positions: np.ndarray) -> np.ndarray:
        """Return the posterior variance at positions that are uncertain cells, and else NaN."""
        places = np.where(positions >= 0, self.places[positions], len(self.latent))
        return np.append(self.latent, np.nan)[places]

    @cached_property
    def _cores(self) -> list[Array]:
        """``A⁻¹ e`` in the eigenbasis, where single precision loses nothing to cancellation."""
        spectrum, selection = self.solver.spectrum, self.solver.gaps.selection
        rotate, shrinkage = (
            spectrum.basis.cast(self.backend).T,
            self.backend.array(spectrum.shrinkage),
        )
        return [(rotate @ selection.scatter(draws)) * shrinkage for draws in self.batches]

    def moves(
        self, rotated: Sequence[Kronecker], cells: Sequence[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, Array]]:
        """Yield how far a batch of draws moves the full-grid mean at the queries, and the draws."""
        for cores, draws in zip(self._cores, self.batches, strict=True):
            start = 0
            for count in batch_sizes(cores.shape[0], 16 * len(cells[0])):
                some, start = slice(start, start + count), start + count
                grids = self.solver.backend.array(cores[some, ...])
                yield (
                    to_host(sum(term.product_at(grids, cells) for term in rotated)),
                    draws[some, :],
                )

    def added(
        self, rotated: Sequence[Kronecker], cells: Sequence[np.ndarray], nearest: np.ndarray
    ) -> np.ndarray:
        """Return the variance of the full-grid mean at some queries, over the draws.

        ``rotated`` is their covariance with the grid, in the eigenbasis. If the ``nearest`` cell
        is uncertain, its well-known variance stands in for the part that moves with it.
        """
        precise: Backend = self.solver.backend
        places, size = self.places[nearest], len(self.variances)
        index = precise.index(np.minimum(places, size - 1))
        squares, products, anchors = np.zeros((3, len(nearest)))
        for moves, draws in self.moves(rotated, cells):
            anchor = to_host(precise.xp.take(draws, index, axis=1)).astype(float)
            squares += np.sum(moves * moves, axis=0)
            products += np.sum(moves * anchor, axis=0)
            anchors += np.sum(anchor * anchor, axis=0)
        slopes = np.where(places < size, products / np.where(anchors > 0, anchors, 1.0), 0.0)
        residual = np.abs(squares - slopes * products) / self.count
        return residual + slopes**2 * self.variances[to_host(index)]
