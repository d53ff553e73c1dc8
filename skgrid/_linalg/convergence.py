"""When an iterative solve looks at its residuals, and what it concludes."""

from __future__ import annotations

import numpy as np

from .backend import Array, namespace, to_host

FIRST_LOOK = 3
CAUTION = 0.8
"""The next look comes after this share of the iterations that seem to be left."""


class Convergence:
    """Watches each row's residual fall from its ``first`` size to its ``goal``.

    A look makes the host wait for a device. So there the rate so far says when the next is worth
    it. Rows that have converged stand still meanwhile, which makes the solution the same.
    """

    def __init__(self, first: Array, goal: Array, max_iter: int) -> None:
        self.first = first
        self.goal = goal
        self.max_iter = max_iter
        self.on_host = isinstance(first, np.ndarray)
        self.next_look = 0 if self.on_host else FIRST_LOOK
        self.reached = False

    def says_stop(self, n_iter: int, size: Array) -> bool:
        """Say whether the solve is over, now that the residuals have this size."""
        if n_iter < min(self.next_look, self.max_iter):
            return False
        first, now, goal = to_host(namespace(size).stack([self.first, size, self.goal]))
        self.reached = bool(np.all(now <= goal))  # Asked this way round, a NaN is a failure.
        active = now > goal
        if n_iter == self.max_iter or not active.any():
            return True
        if not self.on_host:
            self.next_look = n_iter + _wait(n_iter, first[active], now[active], goal[active])
        return False


def _wait(n_iter: int, first: np.ndarray, now: np.ndarray, goal: np.ndarray) -> int:
    """Return the iterations until the next look, which at most doubles those done so far."""
    with np.errstate(all="ignore"):
        shares_left = np.log(now / goal) / np.log(first / now)
    share = np.where(shares_left > 0, shares_left, np.inf).max()
    return int(np.ceil(n_iter * min(CAUTION * share, 1.0)))
