"""Training data: checked, sorted, with repeated rows pooled and the targets normalised."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._plan import thresholds
from .columns import Column, as_given, read_column
from .frames import RawColumn
from .globe import mark_globe, place_on_globe
from .keys import Keys, distinct_rows
from .observations import Observations
from .schema import Schema, read_inputs, read_numbers
from .targets import TargetMap, box_cox, require_warpable


@dataclass(frozen=True)
class Source:
    """The training rows in the order given, for adding to them and for leaving one out."""

    inputs: np.ndarray
    """The distinct rows that were used."""
    rows: np.ndarray
    """Each given row's place in ``inputs``. It is 0 for one that was not used."""
    targets: np.ndarray
    weights: np.ndarray | None
    """None if they are all 1."""

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self.rows)) if self.weights is None else self.weights


@dataclass(frozen=True)
class Table:
    """One observation for each distinct input and output, sorted by input and then by output."""

    schema: Schema
    target_map: TargetMap
    inputs: np.ndarray
    """The distinct rows of ``X``."""
    rows: np.ndarray
    """Each observation's row of ``inputs``."""
    outputs: np.ndarray
    values: np.ndarray
    """The weighted mean of the normalised targets that were pooled."""
    weights: np.ndarray
    scatter: np.ndarray
    """Their weighted sum of squares about that mean."""
    counts: np.ndarray
    repeats: np.ndarray
    """The degrees of freedom in ``scatter`` that are evidence about the noise."""
    log_weight_change: float
    """The constant that pooling takes out of twice the log likelihood."""
    least: float
    """The smallest target, as it was given."""
    rebuild: Callable[[float], Table] | None
    """Makes the table again, from a Box-Cox power of the targets."""
    long: tuple[int, np.ndarray] | None = None
    """For a long table, the column that named the outputs (not in ``inputs``), and its values."""
    covariates: tuple[int, ...] = ()
    """The columns that only the trend sees."""
    uneven_noise: bool = False
    """Whether the weights hold a model of the noise, which a solver must then keep to."""
    source: Source | None = None

    @property
    def n_outputs(self) -> int:
        return len(self.target_map.scale)

    @property
    def input_columns(self) -> list[Column]:
        """The columns of ``inputs``."""
        named = self.long[0] if self.long else None
        return [column for j, column in enumerate(self.schema.columns) if j != named]

    @property
    def informative(self) -> bool:
        """Whether there is anything to learn from: one value shows no spread."""
        return len(self.values) + int(self.repeats.sum()) > self.n_outputs

    @property
    def unit(self) -> float:
        """The mean square of the normalised targets, or 1 if they are all zero."""
        squares = self.weights @ self.values**2 + self.scatter.sum()
        return float(squares / self.weights.sum()) or 1.0

    def observations(self) -> Observations:
        inputs = self.inputs if len(self.rows) == len(self.inputs) else self.inputs[self.rows]
        return Observations(
            inputs, self.outputs, self.values, self.weights, self.scatter, self.repeats
        )

    def warped(self, power: float | None) -> Table:
        """Settle the warp, and let go of the rows as they were given."""
        table = self if power is None or self.rebuild is None else self.rebuild(power)
        return replace(
            table,
            rebuild=None,
            long=self.long,
            source=None if self.long else table.source,
            uneven_noise=self.uneven_noise,
        )

    def normalised_by(self, target_map: TargetMap) -> Table:
        """Return the same observations under another offset and scale."""
        ratios = (self.target_map.scale / target_map.scale)[self.outputs]
        shifts = ((self.target_map.offset - target_map.offset) / target_map.scale)[self.outputs]
        values = self.values * ratios + shifts
        return replace(self, target_map=target_map, values=values, scatter=self.scatter * ratios**2)

    def with_schema(self, schema: Schema) -> Table:
        """Return the table with its labels numbered, and its longitudes cut, as in another."""
        kinds = [[(c.name, c.kind) for c in own.columns] for own in (self.schema, schema)]
        if [kind for _, kind in kinds[0]] != [kind for _, kind in kinds[1]] or (
            self.schema.names and schema.names and kinds[0] != kinds[1]
        ):
            raise ValueError(f"X has the columns {kinds[0]}, but the model has {kinds[1]}.")
        inputs = self.inputs.copy()
        for j in schema.labelled:
            names = np.array(self.schema.columns[j].labels, dtype=object)
            codes = read_column(schema.columns[j], RawColumn(names))[1]
            inputs[:, j] = codes[inputs[:, j].astype(int)]
        place_on_globe(schema.columns, inputs)
        source = self.source and replace(self.source, inputs=inputs)
        return replace(self, schema=schema, inputs=inputs, source=source)

    def pooled_over_covariates(self) -> Table:
        """Pool the observations that differ only in columns that the kernel does not see."""
        if not self.covariates:
            return self
        places = Keys.of_rows(np.delete(self.inputs, self.covariates, axis=1))
        keys = Keys(places.codes[self.rows], places.count).join(Keys(self.outputs, self.n_outputs))
        add = partial(np.bincount, keys.codes)
        weights = add(self.weights)
        values = add(self.weights * self.values) / weights
        return replace(
            self,
            rows=self.rows[keys.examples()],
            outputs=self.outputs[keys.examples()],
            values=values,
            weights=weights,
            scatter=add(self.scatter + self.weights * (self.values - values[keys.codes]) ** 2),
            counts=add(self.counts).astype(int),
            repeats=add(self.repeats + 1).astype(int) - 1,
        )

    def final_observations(self) -> Observations:
        """Return `observations` with copies counted as repeats, as the reported likelihood does."""
        return replace(self.observations(), repeats=self.counts - 1)

    def mute_constant_outputs(self) -> Table:
        """Keep outputs that never vary from steering what is learned for the rest.

        Each keeps one observation of negligible weight, on a scale so small that it is
        predicted as its constant.
        """
        moves = np.bincount(self.outputs, np.abs(self.values) + self.scatter)
        constant = (moves == 0) & (np.bincount(self.outputs) > 1)
        if constant.all() or not constant.any():
            return self
        muted = constant[self.outputs]
        keep = ~muted
        keep[np.unique(self.outputs, return_index=True)[1]] = True
        used, rows = np.unique(self.rows[keep], return_inverse=True)
        size = np.where(self.target_map.offset == 0, 1.0, np.abs(self.target_map.offset))
        return replace(
            self,
            target_map=replace(
                self.target_map, scale=np.where(constant, 1e-9 * size, self.target_map.scale)
            ),
            inputs=self.inputs[used],
            rows=rows,
            outputs=self.outputs[keep],
            values=self.values[keep],
            weights=np.where(muted, 1e-6 * self.weights.min(), self.weights)[keep],
            scatter=self.scatter[keep],
            counts=np.where(muted, 1, self.counts)[keep],
            repeats=np.where(muted, 0, self.repeats)[keep],
        )


def read_table(
    X: Any, y: Any, sample_weight: Any, *, normalize: bool, owner: str, globe: bool = False
) -> Table:
    if y is None:
        raise ValueError(f"{owner} requires y to be passed, but the target y is None.")
    schema, inputs = read_inputs(X)
    if globe:
        schema = Schema(mark_globe(schema.columns, inputs))
        place_on_globe(schema.columns, inputs)
    columns, targets = read_numbers(y, "y")
    require_length(targets, len(inputs), "y")
    weights = read_weights(sample_weight, len(inputs))
    targets = targets.reshape(len(inputs), -1)
    return build_table(schema, inputs, columns, targets, weights, normalize)


def read_long_table(
    X: Any, y: Any, sample_weight: Any, output_column: Any, normalize: bool
) -> Table:
    """Read a table with one target, in which a column says which output each row is."""
    schema, inputs = read_inputs(X)
    position = schema.position(output_column, "output_column")
    values = read_numbers(y, "y")[1]
    require_length(values, len(inputs), "y")
    if values.size != len(inputs) or inputs.shape[1] == 1:
        raise ValueError(
            "With output_column, y must be one column, and X needs another column too."
        )
    levels, outputs = np.unique(inputs[:, position], return_inverse=True)
    if len(levels) > thresholds.MOST_OUTPUTS:
        raise ValueError(
            f"output_column has {len(levels):,} values, and {thresholds.MOST_OUTPUTS} is the most."
        )
    targets = np.full((len(inputs), len(levels)), np.nan)
    targets[np.arange(len(inputs)), outputs] = values.ravel()
    names = as_given(schema.columns[position], levels).tolist()
    columns = [Column("", "number", owner=f"Output {name!r}") for name in names]
    weights = read_weights(sample_weight, len(inputs))
    inputs = np.delete(inputs, position, axis=1)
    return replace(
        build_table(schema, inputs, columns, targets, weights, normalize), long=(position, levels)
    )


def require_length(values: np.ndarray, n_rows: int, what: str) -> None:
    if len(values) != n_rows:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has {n_rows} rows "
            f"and {what} has {len(values)}."
        )


def read_weights(sample_weight: Any, n_rows: int) -> np.ndarray:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, 1.0 if sample_weight is None else sample_weight)
    weights = read_numbers(sample_weight, "sample_weight")[1]
    if weights.ndim != 1:
        raise ValueError(f"sample_weight needs one number per row, but has shape {weights.shape}.")
    require_length(weights, n_rows, "sample_weight")
    bad = ~np.isfinite(weights) | (weights < 0)
    if bad.any():
        raise ValueError(
            f"sample_weight is {weights[bad][0]} at row {bad.argmax()}. Weights must be finite "
            "and not negative."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero. At least one weight must be non-zero.")
    return weights


def build_table(
    schema: Schema,
    inputs: np.ndarray,
    columns: list[Column],
    targets: np.ndarray,
    weights: np.ndarray,
    normalize: bool,
    power: float | None = None,
) -> Table:
    """Warp, pool and normalise a matrix of targets, whose ``columns`` name it in errors."""
    rebuild = partial(build_table, schema, inputs, columns, targets, weights, normalize)
    measured = ~np.isnan(targets) & (weights > 0)[:, None]
    for column, values, usable in zip(columns, targets.T, measured.T, strict=True):
        if np.isinf(values).any():
            raise ValueError(
                f"{column.title} is infinite at row {np.isinf(values).argmax()}. Use NaN for a "
                "value that was not measured."
            )
        if not usable.any():
            raise ValueError(
                f"{column.title} has no finite value to learn from: every row is NaN or has a "
                "weight of zero."
            )
        require_warpable(values[usable], power, column.title)
    given = np.array(targets), None if (weights == 1).all() else weights.copy()
    kept = measured.any(axis=1)
    if not kept.all():
        inputs, targets, weights, measured = (a[kept] for a in (inputs, targets, weights, measured))
    inputs, codes = distinct_rows(inputs)
    places = np.zeros(len(kept), np.min_scalar_type(len(inputs)))
    places[kept] = codes
    source, outputs = np.nonzero(measured)
    cells = codes[source] * len(columns) + outputs
    least = float(targets[measured].min())
    values = box_cox(targets[measured], power)
    weights = weights[source]
    # Sums run in one order whatever the order of the rows, so that results are identical.
    distinct = len(columns) * len(inputs) >= len(cells) and np.bincount(cells).max() == 1
    order = np.argsort(cells) if distinct else np.lexsort((weights, values, cells))
    cells = cells[order]
    values = values[order]
    weights = weights[order]

    first = np.diff(cells, prepend=-1) > 0
    starts = np.flatnonzero(first)
    group = np.cumsum(first) - 1
    totals = np.add.reduceat(weights, starts)
    counts = np.diff(starts, append=len(cells))
    rises = values - values[starts][group]
    mean_rise = np.add.reduceat(weights * rises, starts) / totals
    scatter = np.add.reduceat(weights * (rises - mean_rise[group]) ** 2, starts)
    varies = scatter > 0
    # Equal targets at one input are copies of a row, unless other targets there, or most repeats
    # elsewhere, vary. Counting copies as evidence would drive the noise to zero.
    chance_ties = 2 * (counts - 1) @ varies > np.sum(counts - 1)
    rows, outputs = np.divmod(cells[starts], len(columns))
    means = values[starts] + mean_rise
    target_map = replace(_target_map(outputs, means, totals, scatter, normalize), power=power)
    return Table(
        schema,
        target_map,
        inputs,
        rows,
        outputs,
        (means - target_map.offset[outputs]) / target_map.scale[outputs],
        totals,
        scatter / target_map.scale[outputs] ** 2,
        counts,
        (counts - 1) * (varies | chance_ties),
        float(np.log(weights).sum() - np.log(totals).sum()),
        least,
        rebuild,
        source=Source(inputs, places, *given),
    )


def _target_map(
    outputs: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    scatter: np.ndarray,
    normalize: bool,
) -> TargetMap:
    totals = np.bincount(outputs, weights)
    offset = np.zeros(len(totals))
    scale = np.ones(len(totals))
    if normalize:
        offset[outputs] = means  # Averaging differences keeps a constant exactly constant.
        offset += np.bincount(outputs, weights * (means - offset[outputs])) / totals
        squares = weights * (means - offset[outputs]) ** 2 + scatter
        spread = np.sqrt(np.bincount(outputs, squares) / totals)
        scale = usable_spread(spread, offset)
    return TargetMap(offset, scale, len(totals) == 1)


def usable_spread(spread: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Return standard deviations to divide by: 1 in place of any that is mere rounding."""
    return np.where(spread > 4 * np.finfo(float).eps * np.abs(offset), spread, 1.0)
