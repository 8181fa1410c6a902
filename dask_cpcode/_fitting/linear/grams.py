"""Measures several weighted Gram matrices of some columns of X together.

Hessians, the moments of folds and covariances are all such matrices. Where the workers
hold X's rows, one pass gives them all. An operator gives them by products.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.data import Data
from dask_cpcode._fitting.losses import Answer
from dask_cpcode._fitting.problem import pass_width
from dask_cpcode._stripes.layout import Ranges
from dask_cpcode._stripes.row_functions import BlockFunction

#: Maps predictions, the table and the rows' numbers to weights of shape (rows, count).
Weigh: TypeAlias = Callable[[np.ndarray, np.ndarray, Ranges], np.ndarray]

#: The most entries that the Gram matrices of one pass may have together.
MOST_ENTRIES = 2**25


def weighted_grams(
    data: Data,
    columns: Columns,
    chosen: np.ndarray,
    weigh: Weigh,
    count: int,
    x: np.ndarray | None = None,
    levels: np.ndarray | None = None,
) -> np.ndarray:
    """Return ``count`` matrices ``Z.T @ diag(weights) @ Z``, in float64.

    Z has the ``chosen`` columns of X less ``columns.means``, and then a column of ones.
    If there are ``levels``, the targets less these follow. ``weigh`` is given the
    predictions ``Z @ x``, where x has no rows for the targets.
    """
    size, means = len(chosen), columns.means[chosen]
    x = np.zeros((size + 1, 0)) if x is None else x
    levels = np.zeros(0) if levels is None else levels
    if data.one_pass.has_rows:
        # Centring would fill a sparse block. Only a column whose mean exceeds its
        # spread would lose digits without it, and such a column is full already.
        shifts = np.where(abs(means) > columns.spreads[chosen], means, 0)
        rest = means - shifts
        x = np.vstack([x[:-1], x[-1] - rest @ x[:-1]])
        function = BlockFunction(_OfBlock(chosen, shifts, levels, x, weigh))
        grams: np.ndarray = data.one_pass.sum_blocks(function, data.dtype)
        grams[:, :size] -= rest[:, None] * grams[:, None, size]
        grams[:, :, :size] -= grams[:, :, size, None] * rest
    else:
        grams = _by_products(data, chosen, means, levels, x, weigh, count)
    if not np.isfinite(grams).all():
        raise ValueError(
            f"Products of {data.names.matrix} and {data.names.targets} overflow. "
            "Rescale the data."
        )
    return grams


def by_outputs(grams: np.ndarray, outputs: int) -> np.ndarray:
    """Join one Gram matrix for each pair of outputs, by column and then by output."""
    size = grams.shape[1]
    joined = np.empty((size, outputs, size, outputs))
    for gram, i, j in zip(grams, *np.triu_indices(outputs), strict=True):
        joined[:, i, :, j] = joined[:, j, :, i] = gram
    return joined.reshape(size * outputs, -1)


def _ones_and_targets(table: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(table)), table[:, : len(levels)] - levels])


@dataclass(frozen=True, eq=False)
class _OfBlock:
    """Computes the Gram matrices of one block of rows."""

    chosen: np.ndarray
    shifts: np.ndarray
    levels: np.ndarray
    x: np.ndarray
    weigh: Weigh

    @np.errstate(all="ignore")
    def __call__(
        self, rows: Any, aligned: list[np.ndarray], numbers: Ranges
    ) -> np.ndarray:
        table, size = aligned[0], len(self.chosen)
        rows = rows if size == rows.shape[1] else rows[:, self.chosen]
        last = _ones_and_targets(table, self.levels)
        Z: Any
        if not isinstance(rows, np.ndarray):
            csr = scipy.sparse.csr_array
            centred = rows.astype(float) - csr(last[:, :1]) @ csr(self.shifts[None])
            Z = csr(scipy.sparse.hstack([centred, csr(last)], format="csr"))
        else:
            Z = np.empty((len(table), size + last.shape[1]))
            np.subtract(rows, self.shifts, out=Z[:, :size])
            Z[:, size:] = last
        x = np.pad(self.x, [(0, len(self.levels)), (0, 0)])
        weights = self.weigh(Z @ x, table, numbers)
        grams = np.zeros((weights.shape[1], Z.shape[1], Z.shape[1]))
        for index in np.flatnonzero(weights.any(axis=0)):
            grams[index] = _gram(Z, weights[:, index])
        return grams


def _gram(Z: Any, weights: np.ndarray) -> Any:
    if not weights.all():
        used = np.flatnonzero(weights)
        Z, weights = Z[used], weights[used]
    if not isinstance(Z, np.ndarray):
        return (Z.T @ (scipy.sparse.diags_array(weights) @ Z)).toarray()
    if weights.min() < 0:
        return Z.T @ (weights[:, None] * Z)
    # NumPy halves the work when both factors are the same array.
    Z = Z if (weights == 1).all() else np.sqrt(weights)[:, None] * Z
    return Z.T @ Z


@dataclass(frozen=True, eq=False)
class _OfProducts:
    """A step whose slopes are each set of weights times some columns of Z.

    z + ``shifts`` has the predictions, and then those columns that come from X.
    """

    shifts: np.ndarray
    predictions: int
    levels: np.ndarray
    weigh: Weigh

    def __call__(self, z: np.ndarray, table: np.ndarray, numbers: Ranges) -> Answer:
        predicted, some = np.hsplit(z + self.shifts, [self.predictions])
        last = _ones_and_targets(table, self.levels)
        weights = self.weigh(predicted, table, numbers)
        slopes = weights[:, :, None] * np.hstack([some, last])[:, None]
        slopes = slopes.reshape(len(z), -1)
        return slopes, np.ravel(last.T @ slopes)


def _by_products(
    data: Data,
    chosen: np.ndarray,
    means: np.ndarray,
    levels: np.ndarray,
    x: np.ndarray,
    weigh: Weigh,
    count: int,
) -> np.ndarray:
    size, last = len(chosen), 1 + len(levels)
    grams = np.empty((count, size + last, size + last))
    width = max(pass_width(max(data.rows, data.columns)) // count, 1)
    for start in range(0, max(size, 1), width):
        some = np.arange(start, min(start + width, size))
        picks = np.eye(size + 1, len(some), -start)
        both = np.hstack([x, picks])
        operand = np.zeros((data.columns, max(both.shape[1], 1)), data.dtype)
        operand[chosen, : both.shape[1]] = both[:-1]
        shifts = both[-1] - means @ both[:-1]
        step = _OfProducts(shifts, x.shape[1], levels, weigh)
        products, sums = data.one_pass(operand, step)
        sums = sums.reshape(last, -1)
        found = np.vstack([products[chosen] - np.outer(means, sums[0]), sums])
        found = found.reshape(size + last, count, -1).transpose(1, 0, 2)
        grams[:, :, np.append(some, size + np.arange(last))] = found
    return np.asarray((grams + grams.transpose(0, 2, 1)) / 2)
