"""Learning the mixture by Newton steps on the exact likelihood, of patches if the data is large."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._inference.learning import Learner, Stage, dense_objective
from .._inference.patches import patches
from .._model.defaults import column_spreads
from .._plan.plan import Plan
from .._tables.observations import Observations
from .model import Mixture

PATCH_ROWS = 300
"""Along one column. A patch of several has twice as many, to span as many length scales."""
MOST_PATCHES = 24
PATCH_GAIN = 1e-3
"""In log likelihood for each observation. Patches differ from the whole by more than that."""
WHOLE_GAIN = 1e-2
"""The same for the whole, where a step costs as much as ten on the patches."""


def learn_mixture(
    learner: Learner, starts: Sequence[Mixture], data: Observations, plan: Plan
) -> Mixture:
    """Climb the first stage from each start, and the later ones from the likeliest of those."""
    first, *later = _stages(data, starts[0], plan)
    climbs = [learner.climb(start, first) for start in starts]
    # The first patches are few, and flatter what was fitted to them.
    fair = later[0] if later else first
    model, rule = climbs[0] if len(climbs) == 1 else max(climbs, key=lambda c: _value(fair, c[0]))
    learner.remember(rule, first)
    for stage in later:
        model, _ = learner.climb(model, stage)
    return model


def _value(stage: Stage, model: Mixture) -> float:
    return stage.objective(model).value or 0.0


def _stages(data: Observations, model: Mixture, plan: Plan) -> list[Stage]:
    """Start on one patch of each layer, go on to them all, and end on a dense whole."""
    least = PATCH_ROWS * min(2, data.inputs.shape[1])
    size = int(np.clip(40 * model.n_outputs, least, 1500))
    whole = dense_objective([data], plan.backend)
    if len(data) <= 2 * size:
        min_gain = max(2e-7 * len(data) ** 2, 1e-3 * len(model.theta))
        return [Stage(whole, len(data), min_gain)]
    places = (data.inputs - data.inputs[0]) / column_spreads(data.inputs)
    n_layers = 1 + int(np.ceil(np.log(len(data) / size) / np.log(6)))
    layers = patches(places, size, MOST_PATCHES, np.random.default_rng(plan.seed), n_layers)
    middles = [layer[len(layer) // 2] for layer in layers]
    every = [patch for layer in layers for patch in layer]
    stages = [_on_patches(data, some, plan) for some in (middles, every)]
    if plan.solver == "dense":
        # Patches miss what is slow, and their error bars would be too narrow in long gaps.
        stages.append(Stage(whole, len(data), WHOLE_GAIN * len(data), carry=True))
    return stages


def _on_patches(data: Observations, some: Sequence[np.ndarray], plan: Plan) -> Stage:
    parts = [data.subset(patch) for patch in some]
    count = sum(map(len, parts))
    return Stage(dense_objective(parts, plan.backend), count, PATCH_GAIN * count)
