"""Variances for many rows at once, each region conditioned on a window of the data."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from .._linalg.backend import Backend
from .._tables.keys import Keys, members_of
from .._tables.table import Observations
from .dense import DenseMixture
from .interpolation import EvenGrid
from .model import Mixture

WINDOW = 1500
FEWEST_NODES = 64


class Windows:
    """A window has the observations nearest to its region, and ever fewer of those farther off.

    Leaving data out can only widen an error bar. If a window would span only a few grid nodes,
    the observations that share an output and a node are pooled first.
    """

    def __init__(
        self, model: Mixture, data: Observations, grid: EvenGrid, backend: Backend
    ) -> None:
        self.model, self.grid, self.backend, self.data = model, grid, backend, data
        if len(data) > WINDOW * max(1, grid.size / FEWEST_NODES):
            pools = Keys.of(grid.nearest(data.inputs, data.outputs))
            weights, first = np.bincount(pools.codes, data.weights), data.subset(pools.examples())
            moves = (data.inputs - first.inputs[pools.codes]).T * data.weights
            centres = first.inputs + np.column_stack(
                [np.bincount(pools.codes, m) / weights for m in moves]
            )
            self.data = Observations(
                centres, first.outputs, first.values, weights, first.scatter, first.repeats
            )
        places, order = (
            self._places(self.data.inputs),
            np.random.default_rng(0).permutation(len(self.data)),
        )
        self.layers = [order[: len(order) // thinning] for thinning in (1, 4, 16, 64)]
        self.layers = [layer for layer in self.layers if len(layer)]
        self.trees = [KDTree(places[layer]) for layer in self.layers]
        regions = _leaves(KDTree(places, leafsize=WINDOW // 4).tree)
        self.centres = KDTree([places[leaf].mean(axis=0) for leaf in regions])

    def _places(self, inputs: np.ndarray) -> np.ndarray:
        return (inputs - self.grid.origin) / self.grid.steps

    def variance(self, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        if len(self.data) <= WINDOW:
            return DenseMixture(self.model, self.data, self.backend).variance(inputs, outputs)
        regions, variance = self.centres.query(self._places(inputs))[1], np.empty(len(outputs))
        for chosen in members_of(Keys.of(regions)):
            centre, found = self.centres.data[regions[chosen[0]]], []
            for layer, tree, share in zip(
                self.layers, self.trees, (0.6, 0.4, 0.3, 0.3), strict=False
            ):
                found.append(
                    layer[np.atleast_1d(tree.query(centre, min(int(share * WINDOW), tree.n))[1])]
                )
            window = DenseMixture(
                self.model, self.data.subset(np.unique(np.concatenate(found))), self.backend
            )
            variance[chosen] = window.variance(inputs[chosen], outputs[chosen])
        return variance


def _leaves(node: KDTree.node) -> list[np.ndarray]:
    return (
        [node.idx]
        if isinstance(node, KDTree.leafnode)
        else _leaves(node.less) + _leaves(node.greater)
    )
