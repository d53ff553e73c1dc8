"""Format 3: an estimator's attributes, with each private object as a record of plain data.

A record is a dict with its kind under "record". The names of kinds and fields below are the format.
A field may be added if its class gives it a default, which older files then take.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._coregional.core import MixtureCore
from .._coregional.interpolation import EvenGrid
from .._coregional.model import Mixture
from .._coregional.posterior import OutputColumn
from .._effects import terms
from .._effects.design import Design
from .._effects.effects import Effects, Estimate
from .._exact.core import ExactCore
from .._grid.covariance.model import GridModel
from .._grid.data.grid import Grid
from .._grid.estimators.cores import GridCore, PanelCore, StreamedCore
from .._grid.estimators.imputer import Imputation
from .._grid.estimators.two_scales import TwoScaleCore
from .._grid.panel.data import Layout
from .._grid.panel.model import Baseline, CrossSpectrum
from .._grid.panel.new_series import SiteKernels
from .._grid.panel.solver import PanelModel
from .._grid.streaming.solver import Core
from .._inference.coarse import TwoScales
from .._inference.noise import NoiseModel
from .._inference.trend import Trend
from .._linalg.backend import select_backend
from .._linalg.chunked import is_dask
from .._linalg.cuda import DeviceError
from .._model.basis import Basis
from .._model.kernel_model import KernelModel
from .._model.seasons import Seasons
from .._neighbors.classes import OneAgainstAll, PerRow
from .._neighbors.classification import ClassesRecipe, Classification
from .._neighbors.core import NeighborCore
from .._neighbors.likelihoods import Binomial, Likelihood, NegativeBinomial, Rates, StudentT
from .._neighbors.problem import LatentModel
from .._plan.plan import Plan
from .._recipe.core import Solution
from .._recipe.interactions import Interactions, TableCore
from .._recipe.recipe import Fit, Forecast, Holdout, Recipe
from .._recipe.series import Series, SeriesCore
from .._recipe.series_model import SeriesModel
from .._recipe.varying import Columns, OnFitted
from .._recipe.wild import Wild
from .._softki.core import SoftCore
from .._softki.model import SoftModel
from .._softki.posterior import Digest
from .._tables.beat import Beat
from .._tables.columns import Column
from .._tables.observations import Observations
from .._tables.roles import Roles
from .._tables.schema import Schema
from .._tables.table import Source
from .._tables.targets import TargetMap
from . import format_1, format_2

FORMAT_VERSION = 3
PRIVATE = ("_fit", "_held")
"""The attributes that hold records."""
CORE = "model plan seasons n_iter converged"
RECORDS: dict[str, tuple[type, str]] = {
    "schema": (Schema, "columns"),
    "column": (
        Column,
        "name kind labels date_order owner gappy latitude west optional key zone calendar",
    ),
    "target_map": (TargetMap, "offset scale flat power bend limits shape"),
    "source": (Source, "inputs rows targets weights errors"),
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
    "kernel_model": (KernelModel, "kernel amplitude noise unit noise_bounds"),
    "grid": (Grid, "levels cells factors values weights scatter repeats"),
    "grid_model": (
        GridModel,
        "amplitude kernels noise series_axis series output_noise unit level_noise further "
        "noise_bounds",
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
    "roles": (Roles, "time clock series traits places covariates factors fills"),
    "recipe": (
        Recipe,
        "schema roles target_map core effects plain_effects trend noise_model noise_freedom wild "
        "usual_noise constant widening forecast holdout notes examples renormalises own_floor "
        "usual_signal",
    ),
    "fit": (Fit, "recipe solution estimates source likelihood_offset"),
    "solution": (Solution, "data weights plan converged"),
    "forecast": (Forecast, "widening core effects"),
    "holdout": (Holdout, "n_rows rmse coverage baseline_rmse hidden tried"),
    "wild": (Wild, "inputs factors"),
    "effects": (Effects, "terms variances noise unit freedom"),
    "estimate": (Estimate, "design weights root wide variances unit"),
    "design": (Design, "terms example"),
    "design_columns": (Columns, "design"),
    "line": (terms.Line, "column centre spread low high"),
    "curve": (terms.Curve, "column centre spread knots table"),
    "hole": (terms.Hole, "column"),
    "label_term": (terms.Labels, "column columns levels crowded_out"),
    "scored": (terms.Scored, "column coding scores"),
    "cycle": (terms.Cycle, "column period dated zone"),
    "waves": (terms.Waves, "column cycle harmonics sizes"),
    "days": (terms.Days, "column cycle"),
    "drift": (terms.Drift, "column span memory n_knots knots table"),
    "product": (terms.Product, "column first second"),
    "on_fitted": (OnFitted, "column design weights curve"),
    "interactions": (Interactions, "features covariance"),
    "series": (Series, "model traits"),
    "series_model": (
        SeriesModel,
        "time series scales terms rates mixing variances noise unit n_memories",
    ),
    "two_scales": (TwoScales, "coarse sides fine"),
    "two_scale_core": (TwoScaleCore, f"{CORE} columns"),
    "table_core": (TableCore, f"{CORE} fills effects_first"),
    "series_core": (SeriesCore, f"{CORE} fills effects_first"),
    "exact_core": (ExactCore, CORE),
    "grid_core": (GridCore, f"{CORE} factors joint by_neighbours"),
    "panel_core": (PanelCore, f"{CORE} factors levels"),
    "streamed_core": (StreamedCore, f"{CORE} factors"),
    "mixture_core": (MixtureCore, f"{CORE} grid_size private long"),
    "neighbor_core": (NeighborCore, f"{CORE} count objective copies given"),
    "soft_core": (SoftCore, f"{CORE} exact limits"),
    "imputation": (Imputation, "schema regressor located seen undated"),
    "classes_recipe": (ClassesRecipe, "schema roles classes core effects share tried features"),
    "classification": (Classification, "recipe data estimates"),
}
KINDS = {kind: name for name, (kind, _) in RECORDS.items()}


def write(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return what is pickled for an estimator with these attributes."""
    records = {name: _plain(attributes[name]) for name in PRIVATE if name in attributes}
    return attributes | records | {"_format_version": FORMAT_VERSION}


def read(saved: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes, from what any release pickled."""
    attributes = dict(saved)
    version = attributes.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format {version}, and this skgrid reads formats up to "
            f"{FORMAT_VERSION}. Upgrade skgrid to load it."
        )
    if version == 1 and "_state" in attributes:
        attributes["_state"] = format_1.migrate(attributes)
    if version <= 2:
        attributes = format_2.migrate(attributes)
    lacking: set[str] = set()
    records = {name: _built(attributes[name], lacking) for name in PRIVATE if name in attributes}
    for device in lacking:
        warnings.warn(
            f"This model was fitted on device={device!r}, which this machine lacks. "
            "It will predict on the CPU.",
            UserWarning,
            stacklevel=3,
        )
    return attributes | records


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


def _built(value: Any, lacking: set[str]) -> Any:
    """Build the objects of plain records, and note the devices that this machine is ``lacking``."""
    if not (isinstance(value, dict) and "record" in value):
        return _each(lambda inner: _built(inner, lacking), value)
    kind, names = RECORDS[value["record"]]
    found = {field: _built(value[field], lacking) for field in names.split() if field in value}
    if kind is Grid:
        found["cells"] = tuple(cells.astype(np.intp) for cells in found["cells"])
    if kind is Plan:
        try:
            select_backend(found.get("device", "cpu"))
        except DeviceError:
            lacking.add(found.pop("device"))
    return kind(**found)


def _each(convert: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is dict:
        return {key: convert(inner) for key, inner in value.items()}
    return type(value)(map(convert, value)) if type(value) in (list, tuple) else value
