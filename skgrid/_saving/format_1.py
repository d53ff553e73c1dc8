"""Reading format 1, by rewriting its states as those of format 2. The keys here never change."""

from __future__ import annotations

from typing import Any

import numpy as np

State = dict[str, Any]


def migrate(attributes: State) -> State:
    """Return the state of a fitted estimator of format 1, in records."""
    old = attributes["_state"]
    columns = tuple(_record("column", column) for column in old["columns"])
    new: State = {"schema": _record("schema", {"columns": columns}), "converged": True}
    if "scaling" in old:
        new["target_map"] = _record("target_map", old["scaling"])
    # Format 1 does not name its estimator, but each has a key that no other has.
    readers = {
        "located": _imputer,
        "factors": _grid,
        "constant": _exact,
        "summaries": _softki,
        "likelihood": _neighbors,
    }
    reader = next((readers[key] for key in readers if key in old), _large_linear)
    return new | reader(old)


def _record(kind: str, fields: State, **more: Any) -> State:
    return fields | more | {"record": kind}


def _imputer(old: State) -> State:
    regressor = old["model"]  # It has been read already.
    kept = {key: old[key] for key in ("located", "seen")}
    return kept | {"regressor": regressor}


def _grid(old: State) -> State:
    new = {key: old[key] for key in ("converged", "axes", "labels") if key in old} | {
        "model": _record("grid_model", old["covariance"]),
        "data": _record("grid", old["grid"], factors=old["factors"]),
        "plan": _record("plan", old["settings"]),
        "likelihood_offset": old["log_weight_change"] / 2,
    }
    solved = old["posterior"]
    if "bits" not in solved:
        return new | {"weights": solved["weights"]}
    # Some files hold the running count of gaps in place of their number.
    n_gaps = int(solved["n_gaps"] if "n_gaps" in solved else solved["starts"][-1])
    return new | {"core": _record("core", solved, n_gaps=n_gaps, weights=solved["core"])}


def _exact(old: State) -> State:
    # The constant held all of the log likelihood but the misfit and the determinant.
    offset = old["constant"]
    for noise, data in zip(old["model"]["noise"], old["data"], strict=True):
        pooled = data["scatter"].sum() / noise + data["repeats"].sum() * np.log(2 * np.pi * noise)
        offset += (pooled + len(data["values"]) * np.log(2 * np.pi)) / 2
    settings = old["settings"]
    return {
        "model": _record("kernel_model", old["model"]),
        "data": [_record("observations", data) for data in old["data"]],
        "weights": [weights[None] for weights in old["weights"]],
        "plan": _record("plan", settings, solver=settings["engine"], device=old["device"]),
        "likelihood_offset": float(offset),
    }


def _softki(old: State) -> State:
    covariance = _record("kernel_model", old["model"]["covariance"])
    return {key: old[key] for key in ("limits",) if key in old} | {
        "model": _record("soft_model", old["model"], covariance=covariance),
        "digests": [_record("digest", summary) for summary in old["summaries"]],
        "plan": _record("plan", {"solver": "QR", "device": old["device"]}),
    }


def _neighbors(old: State) -> State:
    covariance = _record("kernel_model", old["covariance"])
    likelihood = _record(*old["likelihood"])
    return {
        "model": _record("latent_model", {"covariance": covariance, "likelihood": likelihood}),
        "data": _record("observations", old["data"]),
        "copies": old["copies"],
        "plan": _record("plan", {"solver": "neighbours", "device": old["device"]}),
    }


def _large_linear(old: State) -> State:
    model = old["model"]
    data = old["data"]
    terms = tuple(zip(model["kernels"], model["couplings"], strict=True))
    iteration = old.get("iteration", {"solver": "dense", "max_iter": 5_000})
    new = {
        "model": _record("mixture", model, terms=terms),
        "data": _record("observations", data),
        "weights": old["weights"][None],
        "plan": _record(
            "plan", iteration, max_solver_iter=iteration["max_iter"], device=old["device"]
        ),
        # The weights of pooled rows were not kept, so they are taken to have been equal.
        "likelihood_offset": _equal_pooling(data["weights"], data["repeats"] + 1),
    }
    if "grid" in old:
        new["grid"] = _record("even_grid", old["grid"])
    if "long" in old:
        position, levels, scaling = old["long"]
        column = {"position": position, "levels": levels}
        new["long"] = _record("output_column", column, target_map=_record("target_map", scaling))
    return new


def _equal_pooling(weights: np.ndarray, counts: np.ndarray) -> float:
    return float(counts @ np.log(weights / counts) - np.log(weights).sum()) / 2
