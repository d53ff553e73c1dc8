"""Simulated long tables, whose size, gaps, smoothness and noise can each be varied."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter


@dataclass(frozen=True)
class Shape:
    """A recipe for a table. The last axis is time, and the others are places."""

    sides: tuple[int, ...]
    widths: tuple[float, ...]
    """How many cells the field is smoothed over, along each axis."""
    noise: float = 0.1
    gaps: float = 0.2
    """The share of cells that is held out."""
    gap_widths: tuple[float, ...] | float = 0.0
    """How far gaps reach along each axis. Zero scatters them."""
    land: float = 0.0
    """The share of places that is never observed."""
    named: bool = False
    """Whether the first axis has labels in place of coordinates."""
    n_outputs: int = 1

    def simulate(self, seed: int = 0) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """Return the inputs, the targets and which rows are held out."""
        rng = np.random.default_rng(seed)

        def smooth(widths: object, sides: tuple[int, ...] = self.sides) -> np.ndarray:
            field = gaussian_filter(rng.normal(size=sides), widths, mode="wrap")
            return field / field.std()

        def lowest(share: float, field: np.ndarray) -> np.ndarray:
            return field < np.quantile(field, share)

        shared = smooth(4 * np.array(self.widths))
        outputs = [
            shared + 0.5 * smooth(self.widths) + self.noise * rng.normal(size=self.sides)
            for _ in range(self.n_outputs)
        ]
        y = np.stack(outputs, axis=-1).reshape(math.prod(self.sides), -1)
        held = lowest(self.gaps, smooth(self.gap_widths)).ravel()
        places = self.sides[:-1]
        at_sea = ~np.repeat(
            lowest(self.land, smooth(np.divide(places, 12), places)), self.sides[-1]
        )

        cells = np.indices(self.sides).reshape(len(self.sides), -1)
        X = pd.DataFrame({f"x{axis}": levels / 10 for axis, levels in enumerate(cells[:-1])})
        if self.named:
            X["x0"] = pd.Categorical(cells[0])
        X["date"] = np.datetime64("1990-01-01") + cells[-1]
        return X[at_sea], y[at_sea].squeeze(), held[at_sea]


HARD_SHAPES = {
    "few_long_series": Shape((10, 7300), (1, 1), 0.3, gap_widths=(0, 100), named=True),
    "smooth_sea": Shape((32, 80, 400), (2.5, 4, 0.8), 0.01, gaps=0.3, land=0.12),
    "cloudy_images": Shape(
        (200, 280, 12), (4, 4, 0.8), gaps=0.55, gap_widths=(12, 12, 0), land=0.5
    ),
}
"""Shapes that defeat a plain Kronecker solver: one long axis, little noise, and large holes."""
