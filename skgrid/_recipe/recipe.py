"""The record of all that a fit has chosen and learned, and that record on some rows.

warp(y) = effects or a trend + the core's GP + noise
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._effects.effects import Effects, Estimate
from .._effects.report import centred_by_column
from .._inference.noise import NoiseModel
from .._inference.posterior import Posterior
from .._inference.trend import Trend, linear_parts
from .._linalg.caching import cached_property
from .._tables.roles import Roles
from .._tables.schema import Schema
from .._tables.table import Source, Table
from .._tables.targets import TargetMap
from .adjusted import Adjusted
from .core import Core, Solution, estimated
from .forecasting import Forecasting
from .wild import Wild


@dataclass(frozen=True)
class Holdout:
    """What the judge found on the rows that it hid, in the units of ``y``."""

    n_rows: int
    rmse: float
    coverage: float
    baseline_rmse: float
    hidden: str
    """How the rows were hidden."""
    tried: tuple[tuple[str, float, bool], ...]
    """Each candidate's name, its RMSE, and whether it was taken."""


@dataclass(frozen=True)
class Forecast:
    """How the rows after the last training time are predicted."""

    widening: float
    core: Core | None = None
    """With its effects, a core of their own. None is the one that fills the gaps."""
    effects: tuple[Effects, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """It holds no training rows. It is what is saved, frozen and summarised."""

    schema: Schema
    roles: Roles
    target_map: TargetMap
    core: Core
    effects: tuple[Effects, ...] = ()
    """One for each output, or none."""
    plain_effects: tuple[Effects, ...] = ()
    """Those of the plain model, to describe a core that has won without them."""
    trend: Trend | None = None
    noise_model: NoiseModel | None = None
    noise_freedom: float = 0.0
    """How many values the noise model has settled."""
    wild: Wild | None = None
    usual_noise: float = 1.0
    """The noise that a row's known error adds to, in normalised units."""
    constant: tuple[int, ...] = ()
    """The outputs that never varied."""
    widening: float = 1.0
    """What calibration multiplies every variance by."""
    usual_signal: float | None = None
    """The variance that a warped mean allows for beside the noise. None is each row's own."""
    forecast: Forecast | None = None
    holdout: Holdout | None = None
    notes: tuple[str, ...] = ()
    """What the arguments have turned off."""
    examples: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """A few rows of ``X``, to tell what a missing number costs."""
    renormalises: bool = False
    """Whether the hyperparameters were given for normalised targets, whatever rows those are."""
    own_floor: bool = False
    """Whether the lower limit is a zero that the targets showed, and the user did not ask for."""

    def condition_on(self, table: Table) -> Fit:
        """Solve on some rows, and learn nothing. ``update`` and a frozen ``fit`` are this alone."""
        recipe = self._suited_to(table)
        source = table.source
        table = recipe.prepared(table)
        core, solution, posterior, estimates = recipe.core.condition_on(table, recipe.effects)
        trend = recipe.trend
        if trend is not None and (parts := linear_parts(posterior.solver)):
            filled = replace(table, inputs=table.roles.filled(table.inputs))
            trend = trend.corrected(
                parts, [core.terms_at(p.data, trend.basis, filled) for p in parts]
            )
        recipe = replace(recipe, core=core, trend=trend)
        kept = source if posterior.is_gaussian else None
        fit = Fit(recipe, solution, estimates, kept, table.log_weight_change / 2)
        vars(fit)["inner"] = posterior
        return fit

    def _suited_to(self, table: Table) -> Recipe:
        """Make room for what is new in a table: labels, or values below the floor."""
        target_map = self.target_map
        if table.n_outputs != len(target_map.scale):
            raise ValueError(f"This model has {len(target_map.scale)} output(s).")
        least = np.min(table.source.targets, where=table.source.measured, initial=np.inf)
        if self.own_floor and least < target_map.limits[0]:
            target_map = replace(target_map, limits=(-np.inf, target_map.limits[1]))
        if self.renormalises:
            target_map = table.rescaling(target_map, True)
        recipe = replace(self, schema=table.schema, target_map=target_map)
        if self.trend is None or not self.trend.basis.new_terms(table.inputs):
            return recipe
        return replace(recipe, trend=self.trend.extended(recipe.prepared(table)))

    def prepared(self, table: Table) -> Table:
        """Return the table that the effects and the core are fitted to."""
        source = table.source
        weights = None
        if source.errors is not None:
            X = source.inputs[source.rows]
            weights = self.weights(X, source.targets, source.row_weights, source.errors)[:, 0]
        table = replace(table.mapped_by(self.target_map, weights), roles=self.roles)
        if weights is None and (self.noise_model or self.wild):
            table = table.reweighted(
                self._relative_weights(table.inputs)[table.rows, table.outputs]
            )
        uneven = table.uneven_noise or weights is not None or self.noise_model is not None
        table = table.muted(np.isin(np.arange(table.n_outputs), self.constant))
        if self.trend is not None:
            means = self.trend.first_mean(self.roles.filled(table.inputs))
            table = replace(table, values=table.values - means[table.rows, table.outputs])
        return replace(table, uneven_noise=uneven)

    def _relative_weights(self, X: np.ndarray) -> np.ndarray:
        weights = np.ones((len(X), len(self.target_map.scale)))
        if self.noise_model is not None:
            weights /= self.noise_model(X)[:, None]
        return weights if self.wild is None else weights * self.wild(X)

    def weights(
        self, X: np.ndarray, targets: np.ndarray, given: np.ndarray, errors: np.ndarray | None
    ) -> np.ndarray:
        """Return what the solver divides the noise by, for each row and output.

        A row with the known variance ``s²`` has the noise ``σ² / w + s²``, and so the weight
        ``1 / (1 / w + s² / σ²)``.
        """
        weights = given[:, None] * self._relative_weights(X)
        return weights / (1 + weights * self.known_variances(targets, errors) / self.usual_noise)

    def known_variances(self, targets: np.ndarray, errors: np.ndarray | None) -> np.ndarray:
        """Carry the rows' known errors through the warp, by its slope."""
        if errors is None:
            return np.zeros(targets.shape)
        errors = errors[:, None]
        return (
            np.nan_to_num(errors * self.target_map.slope(np.maximum(targets, errors + 1e-100))) ** 2
        )

    @property
    def freedom(self) -> float:
        """How many values were learned. A variance counts for half, since it only shrinks."""
        variances = sum(effects.freedom for effects in self.effects) + self.noise_freedom
        return self.core.freedom + variances / 2


@dataclass(frozen=True)
class Fit:
    """A recipe that has been conditioned on some rows."""

    recipe: Recipe
    solution: Solution
    estimates: tuple[Estimate, ...]
    source: Source | None
    """The rows, unless they were streamed or the likelihood is not Gaussian."""
    likelihood_offset: float = 0.0

    @property
    def schema(self) -> Schema:
        return self.recipe.schema

    @property
    def device(self) -> str:
        return self.solution.plan.device

    @cached_property
    def inner(self) -> Posterior:
        """The core's own posterior."""
        return self.recipe.core.posterior(self.solution, self.schema, self.estimates)

    @cached_property
    def calibrated(self) -> Posterior:
        """`inner` with its variances widened, as ``kernel_`` and ``noise_`` show them."""
        recipe = self.recipe
        model = recipe.core.model
        if recipe.widening == 1 or self.source is None or not hasattr(model, "widened"):
            return self.inner
        core = replace(recipe.core, model=model.widened(recipe.widening))
        return replace(recipe, core=core).condition_on(self.table()).inner

    @cached_property
    def inside(self) -> Adjusted:
        """The posterior of rows that are no forecast."""
        return Adjusted(self.inner, self.recipe, self.estimates)

    @cached_property
    def ahead(self) -> Fit:
        """The fit that forecasts."""
        forecast = self.recipe.forecast
        if forecast is None or self.source is None:
            return self
        recipe = replace(self.recipe, widening=forecast.widening, forecast=None, usual_signal=None)
        if forecast.core is None:
            return self.with_recipe(recipe)
        recipe = replace(recipe, core=forecast.core, effects=forecast.effects, trend=None)
        return recipe.condition_on(self.table())

    @cached_property
    def posterior(self) -> Posterior:
        time = self.recipe.roles.time
        if self.recipe.forecast is None or self.source is None or time is None:
            return self.inside
        last = self.source.inputs[:, time].max()
        return Forecasting(self.inside, lambda: self.ahead.inside, time, last)

    def is_ahead(self, X: np.ndarray) -> np.ndarray:
        """Mark the rows that are forecasts."""
        posterior = self.posterior
        return posterior.later(X) if isinstance(posterior, Forecasting) else np.zeros(len(X), bool)

    @cached_property
    def sample_rows(self) -> np.ndarray:
        """Some training rows, spread over them all."""
        if self.source is None:
            return self.recipe.examples
        count = len(self.source.inputs)
        return self.source.inputs[np.sort(np.random.default_rng(0).permutation(count)[:2000])]

    def effects(self, X: np.ndarray) -> np.ndarray:
        """Return each column's effect and its spread, with shape (columns, 2, rows, outputs)."""
        recipe = self.recipe
        found = np.zeros((X.shape[1], 2, len(X), len(recipe.target_map.scale)))
        if recipe.trend is not None:
            filled = map(recipe.roles.filled, (X, self.sample_rows))
            for j, effect, spread in recipe.trend.by_column(*filled):
                found[j] = effect, spread
        for output, estimate in enumerate(self._describing):
            found[..., output] = centred_by_column(estimate, X, self.sample_rows)
        return found * recipe.target_map.scale

    @cached_property
    def _describing(self) -> tuple[Estimate, ...]:
        """The model's effects or, if it won without them, the plain model's."""
        recipe = self.recipe
        if self.source is None or not recipe.plain_effects:
            return self.estimates
        return estimated(recipe.plain_effects, replace(recipe, trend=None).prepared(self.table()))

    def with_recipe(self, recipe: Recipe) -> Fit:
        """Swap in a recipe that differs in nothing that the solve depends on."""
        fit = replace(self, recipe=recipe)
        vars(fit)["inner"] = self.inner
        return fit

    def without_rows(self) -> Fit:
        fit = replace(self, recipe=replace(self.recipe, forecast=None), source=None)
        vars(fit)["inner"] = self.inner
        return fit

    def table(self) -> Table:
        """Return the rows as a table again."""
        assert self.source is not None
        return self.source.table(self.schema, self.recipe.roles)
