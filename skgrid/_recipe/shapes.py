"""The other forms of the default kernel, which the judge may prefer on a few columns."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from .._model.defaults import Shape
from .._tables.table import Table
from .core import Core
from .request import Method

MOST_COLUMNS = 6
MOST_ROWS = 700
"""With more, and over three columns, only the form that differs most is worth its time."""
FEWEST_ROWS = 100
"""With fewer, the forms cannot be told apart."""


def kernel_method(table: Table, learn: Callable[..., Core], even_noise: bool = False) -> Method:
    """Return the method that ``learn(table, start, shape)`` is, with the forms worth trying."""
    numbers = [j for j, column in enumerate(table.schema.columns) if column.kind != "label"]
    spreads = table.roles.filled(table.inputs[:5000])[:, numbers].std(axis=0)
    spreads = spreads[spreads > 0]
    shapes = {}
    if (
        0 < len(spreads) <= MOST_COLUMNS
        and table.n_outputs == 1
        and len(table.values) >= FEWEST_ROWS
    ):
        shapes = {"rough": Shape(0.5), "smooth": Shape(2.5), "two-scale": Shape(two_scales=True)}
        # A rotation means something only where the columns may share a unit.
        if len(spreads) in (2, 3) and np.max(spreads) < 10 * np.min(spreads):
            shapes["turned"] = Shape(rotated=True)
        if len(table.values) > MOST_ROWS and len(spreads) > 3:
            shapes = {"two-scale": shapes["two-scale"]}
    variations = tuple(
        Method(f"a {word} kernel", partial(learn, shape=shape), even_noise=even_noise)
        for word, shape in shapes.items()
    )
    return Method(
        "one kernel", partial(learn, shape=Shape()), variations=variations, even_noise=even_noise
    )
