"""A kernel that is looked up in stored matrices, for rows of level numbers."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

from .._linalg.backend import Array, namespace
from ._evaluate import RULES, Evaluation


class Tabulated:
    """``Σ_terms Π_columns matrix[left, right]``. Only `evaluate` takes it."""

    def __init__(self, terms: Sequence[Sequence[Array]]) -> None:
        self.terms = terms


def _look_up(kernel: Any, left: Array, right: Array) -> Evaluation:
    xp = namespace(left)
    shape = (*left.shape[:-1], right.shape[-2])
    products: list[Any] = [None] * len(kernel.terms)
    for column, matrices in enumerate(zip(*kernel.terms, strict=True)):
        rows = xp.astype(left[..., :, None, column], xp.int64) * matrices[0].shape[1]
        places = xp.reshape(rows + xp.astype(right[..., None, :, column], xp.int64), (-1,))
        for term, matrix in enumerate(matrices):
            entries = xp.take(xp.reshape(matrix, (-1,)), places)
            products[term] = entries if column == 0 else operator.imul(products[term], entries)
    return Evaluation(xp.reshape(reduce(operator.iadd, products), shape), lambda: iter(()))


RULES[Tabulated] = _look_up
