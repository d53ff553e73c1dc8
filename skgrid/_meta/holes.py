"""Filling missing values in the columns of ``X``."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np


def _frame(X: Any) -> Any:
    frame = nw.from_native(X, pass_through=True)
    usable = isinstance(frame, nw.DataFrame) and all(isinstance(n, str) for n in frame.columns)
    return frame if usable else None


def _is_matrix(X: Any) -> bool:
    return type(X) is np.ndarray and X.ndim == 2 and X.dtype.kind == "f" and X.size > 0


def _numbers(X: Any) -> dict[int, np.ndarray]:
    """Return the columns of numbers by position, with NaN for what is missing."""
    if _is_matrix(X):
        return dict(enumerate(X.T))
    frame = _frame(X)
    kinds = [] if frame is None else frame.schema.dtypes()
    numeric = (j for j, kind in enumerate(kinds) if kind.is_numeric())
    return {j: frame[:, j].cast(nw.Float64).to_numpy().astype(float) for j in numeric}


def medians(X: Any) -> dict[int, float]:
    """Return the median of each column of numbers that has one."""
    known = {j: values[np.isfinite(values)] for j, values in _numbers(X).items()}
    return {j: float(np.median(values)) for j, values in known.items() if len(values)}


def filled(X: Any, fills: dict[int, float]) -> Any:
    """Return ``X`` with its missing numbers filled, and its missing labels called "missing"."""
    columns = ((j, values) for j, values in _numbers(X).items() if j in fills)
    whole = {j: np.where(np.isnan(v), fills[j], v) for j, v in columns if np.isnan(v).any()}
    if _is_matrix(X):
        return np.column_stack([whole.get(j, v) for j, v in enumerate(X.T)]) if whole else X
    frame = _frame(X)
    if frame is None:
        return X
    for j, (name, kind) in enumerate(frame.schema.items()):
        if kind in (nw.String, nw.Categorical) and frame[name].null_count():
            pairs = zip(frame[name].to_list(), frame[name].is_null().to_list(), strict=True)
            whole[j] = np.array(["missing" if absent else str(label) for label, absent in pairs])
    backend = frame.implementation
    new = [nw.new_series(frame.columns[j], v, backend=backend) for j, v in whole.items()]
    return nw.maybe_reset_index(frame).with_columns(*new).to_native() if new else X
