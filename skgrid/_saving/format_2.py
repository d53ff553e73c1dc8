"""Reading format 2, by rewriting its states as the records of format 3. The keys here never change.

Format 2 kept a fitted model as a dict, whose keys differed from one estimator to the next.
"""

from __future__ import annotations

from typing import Any

import numpy as np

State = dict[str, Any]


def migrate(attributes: State) -> State:
    """Return the attributes of an estimator of format 2, as format 3 has them."""
    attributes = dict(attributes)
    state = attributes.pop("_state", None)
    if state is not None:
        unused: dict[str, Any] = {
            "seasons": [],
            "warp": None,
            "between_series": "kernel",
            "trend": None,
            "noise_model": "constant",
        }
        for name, nothing in unused.items():
            if name in attributes:
                attributes.setdefault(f"{name}_", nothing)
        attributes |= _fitted(attributes, state)
    if held := attributes.pop("_held", None):
        attributes["_held"] = _held(attributes, held)
    return attributes


def _record(kind: str, **fields: Any) -> State:
    return fields | {"record": kind}


def _fitted(attributes: State, state: State) -> State:
    if "regressor" in state:
        kept = {key: state[key] for key in ("schema", "regressor", "located", "seen")}
        return {"_fit": _record("imputation", **kept, undated=state.get("undated"))}
    if "classes_" in attributes:
        classes = _classes(attributes, state)
        return {"_fit": _record("classification", recipe=classes, data=state["data"])}
    recipe = _recipe(attributes, state)
    source = state.get("source")
    if "source" not in state and "factors" in state and "core" not in state:
        source = _cells_as_rows(state)
    fit = _record(
        "fit",
        recipe=recipe,
        solution=_solution(state),
        estimates=(),
        source=source,
        likelihood_offset=state.get("likelihood_offset", 0.0),
    )
    array = (
        {"_array": {"axes": state["axes"], "labels": state["labels"]}} if "axes" in state else {}
    )
    return {"_fit": fit, "holdout_": None} | array


def _held(attributes: State, held: State) -> State:
    if "regressor" in held:
        return held
    learned = attributes | held
    if "classes_" in held:
        return _classes(learned, held["_state"])
    return _recipe(learned, held["_state"])


def _classes(attributes: State, state: State) -> State:
    plan = state.get("plan", _record("plan", solver="neighbours", device=attributes["device"]))
    core = _core(attributes, {"copies": np.zeros(1), "plan": plan} | state)
    fills = np.zeros(len(state["schema"]["columns"]))
    roles = _record("roles", fills=fills)
    return _record(
        "classes_recipe",
        schema=state["schema"],
        roles=roles,
        classes=attributes["classes_"],
        core=core,
    )


def _recipe(attributes: State, state: State) -> State:
    columns = state["schema"]["columns"]
    core = _core(attributes, state)
    time = None
    if core["record"] == "panel_core":
        time = core["factors"][state["model"]["layout"]["axis"]][0]
    learned = attributes["optimizer"] is not None or "_format_version" in attributes
    fixed = learned or state.get("trend") or time is not None or "long" in state
    return _record(
        "recipe",
        schema=state["schema"],
        roles=_record("roles", time=time, fills=np.zeros(len(columns))),
        target_map=state["target_map"],
        core=core,
        trend=state.get("trend"),
        noise_model=state.get("noise_model"),
        examples=np.empty((0, len(columns))),
        renormalises=bool(attributes["normalize_y"] and not fixed),
    )


def _core(attributes: State, state: State) -> State:
    model = state["model"]
    plan = state["plan"]
    common = {
        "model": model,
        "plan": plan,
        "seasons": state.get("seasons") or _record("seasons"),
        "n_iter": attributes.get("n_iter_", 1),
        "converged": state.get("converged", True),
    }
    kind = model["record"]
    if kind == "kernel_model":
        asked = plan | {"solver": attributes["engine"], "variance": attributes["variance"]}
        return _record("exact_core", **common | {"plan": asked})
    if kind == "soft_model":
        exact = state.get("exact")
        return _record(
            "soft_core", **common, exact=exact and exact["model"], limits=state.get("limits")
        )
    if kind == "latent_model":
        count = attributes.get("n_neighbors_", attributes["n_neighbors"])
        extra = {"count": count, "objective": attributes.get("objective_", "loo")}
        return _record(
            "neighbor_core", **common, **extra, copies=state["copies"], given=attributes["kernel"]
        )
    if kind == "mixture":
        asked = plan | {name: attributes[name] for name in ("solver", "representation")}
        private = tuple(own is not None for own in attributes["private_kernel_"])
        extra = {
            "grid_size": attributes["grid_size"],
            "private": private,
            "long": state.get("long"),
        }
        return _record("mixture_core", **common | {"plan": asked}, **extra)
    factors = state.get("factors") or state["data"]["factors"]
    if "core" in state:
        return _record("streamed_core", **common, factors=factors)
    settled = {
        "fft": False,
        "lazy": False,
        "preconditioner": attributes.get("preconditioner", "auto"),
    }
    common["plan"] = plan | settled | {"solver": attributes["solver"]}
    if kind == "panel_model":
        return _record("panel_core", **common, factors=factors, levels=state["levels"])
    by_neighbours = plan.get("preconditioner") == "neighbours" and not plan.get("summed")
    joint = not attributes.get("separable_", True)
    return _record("grid_core", **common, factors=factors, joint=joint, by_neighbours=by_neighbours)


def _solution(state: State) -> State:
    data = state.get("data")
    weights = state.get("weights", state.get("core"))
    if "digests" in state:
        data = (state.get("exact") or {}).get("data")
        weights = state["digests"]
    elif state["model"]["record"] == "mixture":
        data = (data, state.get("grid"))
    return _record("solution", data=data, weights=weights, plan=state["plan"])


def _cells_as_rows(state: State) -> State:
    """An array's observed cells were its rows."""
    grid = state["data"]
    inputs = np.hstack(
        [levels[cells] for levels, cells in zip(grid["levels"], grid["cells"], strict=True)]
    )
    target_map = state["target_map"]
    values = target_map["offset"] + target_map["scale"] * grid["values"][:, None]
    power = target_map.get("power")
    if power is not None:
        values = np.exp(values) if power == 0 else np.maximum(power * values + 1, 0) ** (1 / power)
    return _record(
        "source", inputs=inputs, rows=np.arange(len(inputs)), targets=values, weights=None
    )
