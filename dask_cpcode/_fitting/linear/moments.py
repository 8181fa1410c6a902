"""Cross-validates least squares from Gram matrices, which one pass gives for all folds.

The Gram matrix of ``[X, 1, y]`` on a fold's training rows gives its fit for every
penalty, and that on its test rows gives the errors, all on the client. `elastic_net`
and `ridge_cv` use `FoldSquares` where those matrices fit in memory.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dask_cpcode._fitting import minimize
from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.data import Data
from dask_cpcode._fitting.linear import grams, steps
from dask_cpcode._fitting.linear.folds import Folds
from dask_cpcode._fitting.linear.objective import check_weights
from dask_cpcode._fitting.linear.quadratic import (
    DAMPING,
    Minimum,
    Penalty,
    minimize_quadratic,
)


def fit_in_memory(data: Data, folds: Folds | None) -> bool:
    """Return whether the client can hold and factor the Gram matrices of all folds."""
    count = steps.FoldWeights(data.weights, folds).count
    entries = count * data.columns**2
    return data.columns <= minimize.LARGEST_FACTOR and entries <= grams.MOST_ENTRIES


class Squares(NamedTuple):
    """The weighted means of products on some rows, about ``centre``.

    The columns are those of X that are not constant, and then the targets.
    """

    total: float
    #: How far the point that the products are taken about is from that of all rows.
    centre: np.ndarray
    gram: np.ndarray
    #: ``X.T @ y``, with a column for each target.
    products: np.ndarray
    #: The mean square of each target.
    squares: np.ndarray

    def intercepts(self, w: np.ndarray) -> np.ndarray:
        """Return the best intercepts for each column of coefficients."""
        return np.asarray(self.centre[len(w) :] - self.centre[: len(w)] @ w)

    def errors(self, w: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        """Return the mean squared errors, if the products are about the rows' means."""
        varying = self.squares + (w * (self.gram @ w - 2 * self.products)).sum(axis=0)
        return np.asarray(varying.clip(0) + (self.intercepts(w) - intercepts) ** 2)

    def path(self, penalties: Iterable[Penalty], max_iter: int) -> Iterator[Minimum]:
        """Fit the first target with each penalty, starting from the fit before."""
        w, unit = np.zeros(len(self.gram)), np.sqrt(self.squares[0])
        for penalty in penalties:
            found = minimize_quadratic(
                self.gram, self.products[:, 0], penalty, w, unit, max_iter
            )
            w = found.w
            yield found

    def ridge_inverses(self, l2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return vectors V, and factors d with a column for each penalty.

        The inverse of the Gram matrix plus a penalty is ``V @ diag(d) @ V.T``. Unlike
        the Gram matrix's own eigenvectors, V keeps the digits of small columns.
        """
        hessian = self.gram + l2.min() * np.eye(len(self.gram))
        scales = hessian.diagonal() ** -0.5
        values, vectors = np.linalg.eigh(hessian * np.outer(scales, scales))
        whitening = scales[:, None] * vectors / np.sqrt(values.clip(DAMPING))
        _, roots, turn = np.linalg.svd(whitening)
        return whitening @ turn.T, 1 / (1 + np.outer(roots**2, l2 - l2.min()))


class FoldSquares:
    """Measures the `Squares` of all rows, and of each fold's training and test rows.

    Attributes
    ----------
    live : numpy.ndarray
        The indices of the columns that are not constant.
    levels : numpy.ndarray
        What was subtracted from each target.
    whole : Squares
        Those of all rows.
    """

    def __init__(
        self, data: Data, columns: Columns, intercept: bool, folds: Folds | None
    ) -> None:
        self._folds, self._intercept = folds, intercept
        self.live, self.levels = np.flatnonzero(columns.spreads), data.means * intercept
        self._variances = columns.spreads[self.live] ** 2
        weigh = steps.FoldWeights(data.weights, folds)
        self._grams = grams.weighted_grams(
            data, columns, self.live, weigh, weigh.count, levels=self.levels
        )
        summed = folds is not None and folds.is_partition
        whole = self._grams.sum(axis=0) if summed else self._grams[-1]
        self.whole = self._squares(whole, intercept)

    def folds(self) -> Iterator[tuple[Squares, Squares]]:
        """Yield the squares of each fold's training rows, and of its test rows."""
        assert self._folds
        count, ones = self._folds.count, len(self.live)
        # Adding up the other folds loses no digits, as subtracting from all rows would.
        if self._folds.is_partition:
            training = 1 - np.eye(count)
        else:
            training = np.eye(count, len(self._grams), count)
        totals = self._grams[:, ones, ones]
        check_weights(training @ totals, "training")
        check_weights(totals[:count], "test")
        for parts, test in zip(training, self._grams, strict=False):
            train = np.tensordot(parts, self._grams, 1)
            yield self._squares(train, self._intercept), self._squares(test, True)

    def _squares(self, sums: np.ndarray, centred: bool) -> Squares:
        size = len(self.live)
        total, kept = sums[size, size], np.arange(len(sums)) != size
        centre = sums[size, kept] / total * centred
        means = sums[np.ix_(kept, kept)] / total
        damping = DAMPING * (means.diagonal()[:size] + self._variances)
        means -= np.outer(centre, centre)
        gram, squares = means[:size, :size].copy(), means.diagonal()[size:].clip(0)
        gram[np.diag_indices(size)] = abs(gram.diagonal()) + damping
        return Squares(total, centre, gram, means[:size, size:].copy(), squares)
