"""Learning the mixture by Newton steps on the exact likelihood, of patches if the data is large."""

from __future__ import annotations

import numpy as np

from .._inference.learning import Learner, Stage, dense_objective
from .._inference.patches import patches
from .._model.defaults import column_spreads
from .._plan.plan import Plan
from .._tables.observations import Observations
from .model import Mixture

PATCH_ROWS = 600
MOST_PATCHES = 24


def learn_mixture(learner: Learner, start: Mixture, data: Observations, plan: Plan) -> Mixture:
    """Start on one patch of each layer, go on to them all, and end on a dense whole."""
    model = start
    for parts in _stages(data, start.n_outputs, plan):
        count = sum(map(len, parts))
        min_gain = max(min(2e-7 * count, 1e-3) * count, 1e-3 * len(start.theta))
        model, _ = learner.climb(
            model, Stage(dense_objective(parts, plan.backend), count, min_gain)
        )
    if plan.solver == "dense" and len(parts) > 1:
        # Patches miss what is slow, and their error bars would be too narrow in long gaps.
        whole = Stage(dense_objective([data], plan.backend), len(data), min_gain, carry=True)
        model, _ = learner.climb(model, whole)
    return model


def _stages(data: Observations, n_outputs: int, plan: Plan) -> list[list[Observations]]:
    size = int(np.clip(40 * n_outputs, PATCH_ROWS, 1500))
    if len(data) <= 2 * size:
        return [[data]]
    places = (data.inputs - data.inputs[0]) / column_spreads(data.inputs)
    n_layers = 1 + int(np.ceil(np.log(len(data) / size) / np.log(6)))
    layers = patches(places, size, MOST_PATCHES, np.random.default_rng(plan.seed), n_layers)
    first = [data.subset(layer[len(layer) // 2]) for layer in layers]
    return [first, [data.subset(patch) for layer in layers for patch in layer]]
