"""Format 2: an estimator's attributes, with each private object as a record of plain data.

A record is a dict with its kind under "record". The names of kinds and fields below are the format.
A field may be added if its class gives it a default, which older files then take.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._coregional.interpolation import EvenGrid
from .._coregional.model import Mixture
from .._coregional.posterior import OutputColumn
from .._grid.covariance.model import GridModel
from .._grid.data.grid import Grid
from .._grid.panel.data import Layout
from .._grid.panel.model import Baseline, CrossSpectrum
from .._grid.panel.new_series import SiteKernels
from .._grid.panel.solver import PanelModel
from .._grid.streaming.solver import Core
from .._inference.noise import NoiseModel
from .._inference.trend import Trend
from .._linalg.chunked import is_dask
from .._model.basis import Basis
from .._model.kernel_model import KernelModel
from .._model.seasons import Seasons
from .._neighbors.classes import OneAgainstAll, PerRow
from .._neighbors.likelihoods import Binomial, Likelihood, NegativeBinomial, Rates, StudentT
from .._neighbors.problem import LatentModel
from .._plan.plan import Plan
from .._softki.model import SoftModel
from .._softki.posterior import Digest
from .._tables.beat import Beat
from .._tables.columns import Column
from .._tables.observations import Observations
from .._tables.schema import Schema
from .._tables.table import Source
from .._tables.targets import TargetMap
from . import format_1

FORMAT_VERSION = 2

RECORDS: dict[str, tuple[type, str]] = {
    "schema": (Schema, "columns"),
    "column": (Column, "name kind labels date_order owner gappy latitude west"),
    "target_map": (TargetMap, "offset scale flat power"),
    "source": (Source, "inputs rows targets weights"),
    "seasons": (Seasons, "column periods"),
    "basis": (Basis, "terms centre spreads low high"),
    "trend": (Trend, "basis covariates start correction root confounded gains"),
    "noise_model": (NoiseModel, "basis coef limits"),
    "plan": (
        Plan,
        "solver device tol max_solver_iter precision seed verbose variance n_samples "
        "preconditioner rank logdet fft lazy representation summed",
    ),
    "observations": (Observations, "inputs outputs values weights scatter repeats"),
    "kernel_model": (KernelModel, "kernel amplitude noise unit"),
    "grid": (Grid, "levels cells factors values weights scatter repeats"),
    "grid_model": (
        GridModel,
        "amplitude kernels noise series_axis series output_noise unit level_noise further",
    ),
    "panel_model": (PanelModel, "layout baseline spectrum product sites"),
    "site_kernels": (SiteKernels, "columns centre spreads for_levels for_wiggles"),
    "layout": (Layout, "axis beat series n_steps length periods"),
    "beat": (Beat, "origin step monthly present"),
    "baseline": (Baseline, "levels slopes slope_variances scales"),
    "cross_spectrum": (CrossSpectrum, "edges bases values periodic noise"),
    "core": (Core, "bits n_gaps weights bases misfit"),
    "mixture": (Mixture, "terms noise unit"),
    "even_grid": (EvenGrid, "origin steps shape"),
    "output_column": (OutputColumn, "position levels target_map"),
    "latent_model": (LatentModel, "covariance likelihood"),
    "gaussian": (Likelihood, "theta"),
    "student_t": (StudentT, "theta"),
    "binomial": (Binomial, "theta offset n_trials"),
    "negative_binomial": (NegativeBinomial, "theta offset"),
    "rates": (Rates, "theta offset"),
    "classes": (OneAgainstAll, "theta rates"),
    "classes_per_row": (PerRow, "theta rates"),
    "soft_model": (SoftModel, "covariance points temperatures labelled cautious"),
    "digest": (Digest, "factor reach"),
}
KINDS = {kind: name for name, (kind, _) in RECORDS.items()}


def write(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return what is pickled for an estimator with these attributes."""
    state = {"_state": _plain(attributes["_state"])} if "_state" in attributes else {}
    return attributes | state | {"_format_version": FORMAT_VERSION}


def read(saved: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes, from what any release pickled."""
    attributes = dict(saved)
    version = attributes.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format {version}, and this skgrid reads formats up to "
            f"{FORMAT_VERSION}. Upgrade skgrid to load it."
        )
    if "_state" in attributes:
        state = format_1.migrate(attributes) if version == 1 else attributes["_state"]
        attributes["_state"] = _built(state)
    return attributes


def _plain(value: Any) -> Any:
    if type(value) in KINDS:
        name = KINDS[type(value)]
        record = {field: _plain(getattr(value, field)) for field in RECORDS[name][1].split()}
        if isinstance(value, Grid):
            axes = zip(value.cells, value.shape, strict=True)
            record["cells"] = tuple(cells.astype(np.min_scalar_type(n)) for cells, n in axes)
        return record | {"record": name}
    # A saved model must outlive its cluster.
    return value.compute() if is_dask(value) else _each(_plain, value)


def _built(value: Any) -> Any:
    if not (isinstance(value, dict) and "record" in value):
        return _each(_built, value)
    kind, names = RECORDS[value["record"]]
    found = {field: _built(value[field]) for field in names.split() if field in value}
    if kind is Grid:
        found["cells"] = tuple(cells.astype(np.intp) for cells in found["cells"])
    return kind(**found)


def _each(convert: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is dict:
        return {key: _user_data(key, inner, convert) for key, inner in value.items()}
    return type(value)(map(convert, value)) if type(value) in (list, tuple) else value


def _user_data(key: Any, value: Any, convert: Callable[[Any], Any]) -> Any:
    """A DataArray's labels and attributes are the user's, and could look like a record."""
    return value if key == "labels" else convert(value)
