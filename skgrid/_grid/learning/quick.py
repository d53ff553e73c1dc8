"""Quick fits on parts of a grid."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._inference.learning import Learner
from ..._model.defaults import matern
from ..._plan.choose import plan_part
from ..._plan.plan import Plan
from ..covariance.model import GridModel
from ..data.grid import Grid
from .parts import Parts, patches_of
from .stages import evidence, learn_by_newton


def choose_smoothness(start: GridModel, grid: Grid, plan: Plan) -> GridModel:
    """Return the Matérn kernel, 1/2 or 3/2, that is more likely on some patches of the lattice."""
    parts = patches_of(grid, np.random.default_rng(plan.seed))[:8]
    fits = []
    for nu in (0.5, 1.5):
        kernels = (matern(grid.levels[0], nu), *start.kernels[1:])
        fits.append(trial_fit(replace(start, kernels=kernels), parts, plan))
    return max(fits, key=lambda fit: evidence(fit, parts, replace(plan, logdet="auto")))


def trial_fit(start: GridModel, parts: Parts, plan: Plan) -> GridModel:
    """Learn quickly and quietly, for a comparison with another model."""
    plan_of = partial(plan_part, plan=replace(plan, logdet="auto"))
    return learn_by_newton(Learner(30, centre=start.theta), start, [parts], plan_of)
