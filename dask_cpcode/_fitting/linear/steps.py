"""What penalised fits, their scores and their errors compute on a worker's rows.

The classes that return slopes and sums are steps, as `_fitting.losses` describes them.
Those that return one array give the weights for `grams.weighted_grams`. Several models
share a pass: z has the outputs of the first, then those of the second, and so on.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dask_cpcode._fitting import losses
from dask_cpcode._fitting.linear.folds import Folds, sort_keys
from dask_cpcode._fitting.losses import Answer
from dask_cpcode._stripes.layout import Ranges


def _only_sums(z: np.ndarray, sums: object) -> Answer:
    return np.zeros((len(z), 1), z.dtype), np.ravel(np.asarray(sums, float))


@dataclass(frozen=True, eq=False)
class Models:
    """One model for each fold's training rows, or with no folds, one for all rows."""

    loss: losses.BuiltIn
    weights: losses.Weights
    #: The table's column of offsets, if it has one.
    offset: int | None = None
    folds: Folds | None = None
    #: The folds whose models are in this pass.
    some: slice = field(default_factory=lambda: slice(None))

    @property
    def count(self) -> int:
        return len(range(self.folds.count)[self.some]) if self.folds else 1

    def each(
        self, z: np.ndarray, table: np.ndarray, numbers: Ranges, test: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield a copy of each model's outputs, and its weight for each row."""
        weights = self.weights.of_all(table)
        masks = (
            self.folds.masks(table, numbers)[test][:, self.some] if self.folds else None
        )
        z = losses.with_offset(z, table, self.offset)
        for index, own in enumerate(np.hsplit(z, self.count)):
            yield own.copy(), weights if masks is None else weights * masks[:, index]


@dataclass(frozen=True, eq=False)
class Gradients:
    """Adds up each model's gradient, weight, loss, and intercepts' derivatives."""

    models: Models
    intercepts: np.ndarray

    def __call__(self, z: np.ndarray, table: np.ndarray, numbers: Ranges) -> Answer:
        slopes, sums = [], []
        for own, weights in self.models.each(z + self.intercepts, table, numbers):
            values, derivatives = self.models.loss(own, table)
            slopes.append(derivatives * weights[:, None])
            sums.append([weights.sum(), weights @ values, *weights @ derivatives])
        return np.hstack(slopes), np.ravel(sums)


@dataclass(frozen=True, eq=False)
class Curvatures:
    """Gives weighted second derivatives, for each model and each pair of outputs."""

    models: Models

    def __call__(self, z: np.ndarray, table: np.ndarray, numbers: Ranges) -> np.ndarray:
        loss = self.models.loss
        pairs = np.transpose(np.triu_indices(loss.outputs))
        return np.hstack(
            [
                loss.curvatures(own, pairs) * weights[:, None]
                for own, weights in self.models.each(z, table, numbers)
            ]
        )


@dataclass(frozen=True, eq=False)
class Sandwich:
    """Gives the weights of the two matrices in a robust covariance.

    For each pair of outputs there is the second derivative of the weighted loss, and
    then for each pair the product of its first derivatives.
    """

    models: Models

    def __call__(self, z: np.ndarray, table: np.ndarray, numbers: Ranges) -> np.ndarray:
        ((own, weights),) = self.models.each(z, table, numbers)
        loss = self.models.loss
        first, second = pairs = np.array(np.triu_indices(loss.outputs))
        if isinstance(loss, losses.Tweedie):
            curvatures = loss.observed_curvatures(own, table)
        else:
            curvatures = loss.curvatures(own, pairs.T)
        slopes = loss(own, table)[1] * weights[:, None]
        products = slopes[:, first] * slopes[:, second]
        return np.hstack([curvatures * weights[:, None], products])


@dataclass(frozen=True, eq=False)
class Residuals:
    """Counts the rows with any weight, and adds up their squared Pearson residuals."""

    models: Models
    intercepts: np.ndarray

    def __call__(self, z: np.ndarray, table: np.ndarray, numbers: Ranges) -> Answer:
        ((own, weights),) = self.models.each(z + self.intercepts, table, numbers)
        variances = self.models.loss.curvatures(own, np.zeros((1, 2), int))[:, 0]
        squares = self.models.loss(own, table)[1][:, 0] ** 2 / variances
        used = weights > 0
        return _only_sums(z, [used.sum(), weights[used] @ squares[used]])


@dataclass(frozen=True, eq=False)
class CountBelow:
    """Counts the rows with any weight whose prediction is below ``floor``."""

    models: Models
    intercepts: np.ndarray
    floor: float

    def __call__(self, z: np.ndarray, table: np.ndarray, numbers: Ranges) -> Answer:
        ((own, weights),) = self.models.each(z + self.intercepts, table, numbers)
        return _only_sums(z, np.count_nonzero(weights[own[:, 0] < self.floor]))


@dataclass(frozen=True, eq=False)
class TestScores:
    """Scores each model on its test rows.

    Its sums are the weight, the loss, and the weight of the rows classified rightly.
    """

    models: Models
    intercepts: np.ndarray

    def __call__(self, z: np.ndarray, table: np.ndarray, numbers: Ranges) -> Answer:
        sums = []
        for own, weights in self.models.each(z + self.intercepts, table, numbers, True):
            likeliest = own[:, 0] > 0 if own.shape[1] == 1 else own.argmax(axis=1)
            right = likeliest == table[:, 0]
            values, _ = self.models.loss(own, table)
            sums.append([weights.sum(), weights @ values, weights @ right])
        return _only_sums(z, sums)


@dataclass(frozen=True, eq=False)
class FoldWeights:
    """Gives the weights of the sets of rows that least squares needs Gram matrices of.

    With no folds that is all rows. Otherwise it is each fold's test rows and, unless
    the rest follows from those, each fold's training rows and then all rows.
    """

    weights: losses.Weights
    folds: Folds | None

    @property
    def count(self) -> int:
        if self.folds is None:
            return 1
        return self.folds.count if self.folds.is_partition else 2 * self.folds.count + 1

    def __call__(self, z: np.ndarray, table: np.ndarray, numbers: Ranges) -> np.ndarray:
        weights = self.weights.of_all(table)[:, None]
        if self.folds is None:
            return weights
        train, test = self.folds.masks(table, numbers)
        if self.folds.is_partition:
            return np.asarray(weights * test)
        return np.hstack([weights * test, weights * train, weights])


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """Adds up the squared errors of ridge regression on rows that it has not seen.

    Each row is left out in turn, and there is a weighted sum for each penalty and
    target. z + ``shifts`` holds the centred rows along the vectors of
    `moments.Squares.ridge_inverses`.
    """

    weights: losses.Weights
    shifts: np.ndarray
    #: The targets' values at the centre.
    levels: np.ndarray
    #: By vector and penalty, the factors that invert the penalised Gram matrix.
    inverses: np.ndarray
    #: By vector and target, the centred ``X.T @ y``.
    products: np.ndarray
    #: What the intercept adds to the leverage of a row of weight 1.
    intercept_leverage: float
    #: A last sum counts the leverages that are closer to 1 than this.
    margin: float

    def __call__(self, z: np.ndarray, table: np.ndarray, numbers: Ranges) -> Answer:
        rows, weights = z + self.shifts, self.weights.of_all(table)
        leverages = rows**2 @ self.inverses + self.intercept_leverage
        remaining, sums = 1 - weights[:, None] * leverages, []
        for target, level in enumerate(self.levels):
            fitted = rows @ (self.inverses * self.products[:, target, None])
            errors = (table[:, target, None] - level - fitted) / remaining
            sums.append(weights @ errors**2)
        close = np.count_nonzero(remaining < self.margin)
        return _only_sums(z, np.append(np.transpose(sums), close))


@dataclass(frozen=True, eq=False)
class CountKeys:
    """Counts, for each of the ``limits``, the rows whose sort key is below it."""

    limits: np.ndarray
    class_stride: int

    def __call__(self, z: np.ndarray, table: np.ndarray, numbers: Ranges) -> Answer:
        keys = np.sort(sort_keys(table, numbers, self.class_stride))
        return _only_sums(z, np.searchsorted(keys, self.limits))
