"""This module computes the objective of a linear model and its derivatives, by passes.

Parameters are a matrix with a column for each output, and a row for each column of the
data. If the model has intercepts, they are one more row at the end.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dask_cpcode._fitting import losses
from dask_cpcode._fitting.data import Data
from dask_cpcode._fitting.users_loss import UsersLoss

#: A pass takes this many columns, or more while all its rows have few entries. That
#: bounds the products of an operator, which the client holds.
_WIDTH, _ENTRIES = 64, 2**22


def pass_width(rows: int) -> int:
    return max(_WIDTH, _ENTRIES // max(rows, 1))


class Point(NamedTuple):
    """Some parameters, with the objective's value and gradient there."""

    x: np.ndarray
    fun: float
    jac: np.ndarray


class Problem:
    """The weighted mean of ``loss``, plus ``l2 / 2`` times the coefficients' squares.

    ``class_weights`` has a factor for each of ``data.classes``.
    """

    def __init__(
        self,
        data: Data,
        loss: losses.Loss,
        l2: float,
        intercept: bool,
        class_weights: np.ndarray | None = None,
    ) -> None:
        self.data, self.loss, self.l2, self.intercept = data, loss, l2, intercept
        self.shape = data.columns + intercept, loss.outputs
        self.weights, self.total = data.weights, data.total
        self.class_weights = class_weights
        if class_weights is not None:
            self.weights = losses.Weights(data.weights.in_table, class_weights)
            self.total = float(class_weights @ data.masses)
        if isinstance(loss, losses.Poisson) and data.negative:
            raise ValueError(
                f"{data.names.targets} holds negative numbers, which are out of the "
                "valid range of the Poisson loss. Use counts, or the squared loss."
            )

    @property
    def built_in_loss(self) -> losses.BuiltIn:
        """The loss, for code that needs its second derivatives."""
        assert isinstance(self.loss, losses.BuiltIn)
        return self.loss

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients and the intercepts, in the products' precision."""
        dtype = self.data.dtype
        x = x.astype(np.result_type(dtype, 1j) if x.dtype.kind == "c" else dtype)
        return (x[:-1], x[-1]) if self.intercept else (x, np.zeros(x.shape[1], x.dtype))

    def _mean(self, products: np.ndarray, last_row: np.ndarray) -> np.ndarray:
        if self.intercept:
            products = np.vstack([products, last_row])
        return np.asarray(products / np.float64(self.total))

    @np.errstate(all="ignore")
    def at(self, x: np.ndarray) -> Point:
        """Return the value and the gradient, which are infinite after an overflow."""
        coefficients, intercepts = self.split(x)
        # The product of a vector that is not finite may wait for stragglers.
        if np.isfinite(coefficients).all():
            step = losses.Gradient(
                self.loss, self.weights, intercepts, self.data.offset
            )
            products, sums = self.data.one_pass(coefficients, step)
            fun, jac = sums[0] / self.total, self._mean(products, sums[1:])
            if self.l2:
                penalised = x[: self.data.columns]
                fun += self.l2 / 2 * np.vdot(penalised, penalised).real
                jac[: self.data.columns] += self.l2 * penalised
            if np.isfinite(fun) and np.isfinite(jac).all():
                return Point(x, float(fun), jac)
        return Point(x, np.inf, np.full_like(x, np.inf))

    def times_gram(self, directions: np.ndarray) -> np.ndarray:
        """Return the rows' weighted mean outer product, times ``directions``."""
        width, parts = pass_width(self.data.rows), []
        for start in range(0, directions.shape[1], width):
            x, intercepts = self.split(directions[:, start : start + width])
            step = losses.GramStep(self.weights, intercepts)
            parts.append(self._mean(*self.data.one_pass(x, step)))
        return np.hstack(parts)

    def hessian(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return the Hessian at ``x`` along ``directions``, by direction and output."""
        assert not isinstance(self.loss, losses.Squared | UsersLoss)
        count, outputs = directions.shape[1], self.loss.outputs
        hessian = np.empty((count, outputs, count, outputs))
        every_pair = np.transpose(np.triu_indices(outputs))
        width = pass_width(self.data.rows)
        for pairs in np.split(every_pair, range(width, len(every_pair), width)):
            for start in range(0, count, width // len(pairs)):
                some = slice(start, start + width // len(pairs))
                both, intercepts = self.split(np.hstack([x, directions[:, some]]))
                step = losses.Hessian(
                    self.loss, self.weights, intercepts, pairs, self.data.offset
                )
                parts = directions.T @ self._mean(*self.data.one_pass(both, step))
                for (i, j), part in zip(
                    pairs, np.hsplit(parts, len(pairs)), strict=True
                ):
                    hessian[:, i, some, j] = hessian[:, j, some, i] = part
        penalised = np.sqrt(self.l2) * directions[: self.data.columns]
        penalty = np.kron(penalised.T @ penalised, np.eye(outputs))
        return hessian.reshape(penalty.shape) + penalty
