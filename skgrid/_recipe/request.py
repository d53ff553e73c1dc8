"""What an estimator's arguments ask of a fit, and the methods that it offers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._plan.plan import Plan
from .._tables.table import Table
from .core import Core


@dataclass(frozen=True)
class Method:
    """One way to learn an estimator's own core."""

    name: str
    learn: Callable[[Table, Core | None], Core]
    """Takes a table with no missing number, and perhaps the core of a trial to start from."""
    quick: Callable[[Table], Core] | None = None
    """A rougher way, for a trial on a part of the table."""
    covariates: tuple[int, ...] = ()
    """The columns that its kernel does not see, which effects or a trend must then carry."""
    memorises: bool = False
    """Whether it learns so many values that it must not see the rows that it is judged on."""
    even_noise: bool = False
    """Whether noise that varies from row to row would slow it, or clash with its own."""
    two_parts: bool = False
    """Whether it fits one term and then another, so that a single kernel wins a tie."""
    variations: tuple[Method, ...] = ()
    """Other forms of it, which are tried if it does well."""


@dataclass(frozen=True, kw_only=True)
class Request:
    methods: Callable[[Table], Sequence[Method]]
    """Lists them for a table. The first is the one to use if nothing is judged."""
    plan: Plan
    searching: bool
    """Whether "auto" may add to the model. It never adds to a user's own."""
    learning: bool
    normalize: bool
    warp: Any
    trend: Any
    seasons: Any
    noise_model: str
    y_range: tuple[float, float]
    max_iter: int
    shares: bool = False
    """Whether a core that belongs to no one estimator may stand in for its own."""
    forecasts: bool = True
    """Whether such a core may predict the rows after the last time."""
    trial_rows: int | None = None
    """The most rows that its own methods can afford to be tried on, if that is few."""
    solves_quickly: bool = False
    """Whether it is only their learning that is slow, so that the winner is checked on more."""
    notes: tuple[str, ...] = ()

    @property
    def wants_effects(self) -> bool:
        return isinstance(self.trend, str) and self.trend == "auto"
