"""Checking a block of rows against a fitted model, and reducing it to digests."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from .._tables.observations import Observations
from .._tables.schema import read_numbers
from .._tables.table import require_length
from .._tables.targets import require_warpable
from .posterior import Digest, within_reach
from .stream import require_usable


def summarise(
    state: dict[str, Any], start: int, X: np.ndarray, y: Any, sample_weight: Any = None
) -> list[Digest]:
    """Summarise a block of rows that begins at row ``start``, for each output of a fitted model."""
    model = state["model"]
    target_map = state["target_map"]
    targets = read_numbers(y, "y")[1]
    require_length(targets, len(X), "y")
    targets = targets.reshape(len(X), -1)
    if targets.shape[1] != len(target_map.scale):
        raise ValueError(
            f"y has {targets.shape[1]} outputs, but the model has {len(target_map.scale)}."
        )
    weights = (
        np.ones(len(X))
        if sample_weight is None
        else read_numbers(sample_weight, "sample_weight")[1]
    )
    require_length(weights, len(X), "sample_weight")
    require_usable(start, X, targets, weights)
    if target_map.power == 0:
        require_warpable(targets, target_map.power)
    unseen = (X[:, model.labelled] < 0).any(axis=1)
    if unseen.any():
        raise ValueError(f"Row {unseen.argmax()} has a label that fit did not see. Call fit again.")
    digests = []
    inside = within_reach(model, X, state["limits"]) if "limits" in state else np.ones(len(X), bool)
    targets = target_map.to_model(targets)
    if trend := state.get("trend"):
        targets = targets - trend.first_mean(X)
    if noise_model := state.get("noise_model"):
        weights = weights / noise_model(X)
    for values in targets.T:
        data = Observations.single(X.astype(float), values, weights)
        usable = ~np.isnan(values) & (weights > 0)
        digest = Digest.of(model, data.subset(usable & inside), state["plan"].device)
        digests.append(replace(digest, n_left_out=int(np.sum(usable & ~inside))))
    return digests


def joined(parts: Iterable[list[Digest]]) -> list[Digest]:
    return reduce(lambda a, b: [Digest.joined(pair) for pair in zip(a, b, strict=True)], parts)
