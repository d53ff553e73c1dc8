"""Which of the dearer candidates are worth a trial. These propose, and the judge decides."""

from __future__ import annotations

import numpy as np

from .._plan import thresholds
from .._tables.table import Table
from . import candidates
from .core import estimated
from .judge import Judge, Trial

STRONG = 0.7
"""Interactions that leave less of the effects' RMSE suggest that one kernel could do it all."""
MOST_KERNEL_COLUMNS = 150
"""A length scale for each of more columns is slow to learn, and overfits."""


def proposes_interactions(whole: Table, judge: Judge) -> bool:
    """Say whether there are columns to interact that no grid or series would take better."""
    roles = whole.roles
    if roles.clock:
        return len(roles.covariates) > 1 or not judge.lattice or judge.lattice.is_crowded
    small = len(whole.values) <= thresholds.MOST_ROWS_FOR_AUTO_EXACT
    varied = int(np.count_nonzero(np.ptp(roles.filled(whole.inputs), axis=0)))
    return varied > 1 and (small or len(whole.roles.factors) < 2)


def proposes_methods(whole: Table, judge: Judge, plain: Trial, best: Trial) -> bool:
    """Say whether the estimator's own kernel is worth its time."""
    table = judge.table
    roles = table.roles
    few_labels = len(table.schema.labelled) <= 1
    if table.inputs.shape[1] > MOST_KERNEL_COLUMNS:
        return False
    if len(table.values) <= thresholds.ALWAYS_TRIED_UP_TO and few_labels:
        return True
    if roles.clock:
        prepared = best.recipe.prepared(table)
        return candidates.are_tied(prepared, estimated(best.recipe.effects, prepared))
    if len(whole.roles.factors) > 1 or table.n_outputs > 1:
        return True
    spatial = table.inputs.shape[1] <= 3
    return few_labels and (spatial or best.errors.rmse < STRONG * plain.errors.rmse)
