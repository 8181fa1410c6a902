"""The mean losses of several linear models, and their derivatives, in shared passes.

There is one model for each fold, or one for all rows. `penalised` minimises them.

Parameters have the shape (models, columns + 1, outputs). The last row holds intercepts
for the *centred* columns, which stay zero if the models have none.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_cpcode._fitting import losses, minimize
from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.linear import grams, steps
from dask_cpcode._fitting.linear.folds import Folds
from dask_cpcode._fitting.problem import Problem, pass_width


class Points(NamedTuple):
    """Each model's parameters, its mean loss there, and the gradient of that."""

    x: np.ndarray
    fun: np.ndarray
    jac: np.ndarray


class FoldObjective:
    """The loss of ``problem``, without its penalty, on each fold's training rows.

    Attributes
    ----------
    start : Points
        The ``warm`` parameters, which are laid out as the problem's, or else the best
        ones with no coefficients.
    totals : numpy.ndarray
        The weight of each model's rows.
    curvature : float
        A typical second derivative of a row's loss.
    unit : float
        The root of the curvature, times the change in predictions that ``tol`` is a
        part of.
    rounding : float
        The relative error of a gradient.
    """

    def __init__(
        self,
        problem: Problem,
        columns: Columns,
        folds: Folds | None = None,
        warm: np.ndarray | None = None,
    ) -> None:
        self.data, self.columns, self.intercept = (
            problem.data,
            columns,
            problem.intercept,
        )
        self.models = steps.Models(
            problem.built_in_loss, problem.weights, self.data.offset, folds
        )
        self.is_squared = isinstance(problem.loss, losses.Squared)
        self.rounding = columns.rounding(self.data.eps)
        first, self.curvature = minimize.start_of(problem)
        self.start = self._first_points(first)
        self.unit = float(np.sqrt(self.curvature))
        if self.is_squared:
            least = self.data.eps * abs(self.start.x).max()
            self.unit = max(np.sqrt(2 * self.start.fun.max()), least) or 1.0
        if warm is not None:
            self.start = self._first_points(warm)

    def _first_points(self, given: np.ndarray) -> Points:
        points = self.at(self.centred(given))
        check_weights(self.totals, "training")
        if not np.isfinite(points.fun).all():
            raise ValueError("The loss overflows. Rescale X and y.")
        return points

    def centred(self, given: np.ndarray) -> np.ndarray:
        """Return a `Problem`'s parameters as those of every model."""
        width = self.data.columns
        x = np.zeros((self.models.count, width + 1, given.shape[1]))
        x[:, :-1] = np.where(self.columns.spreads[:, None] > 0, given[:width], 0)
        if self.intercept:
            x[:, -1] = given[-1] + self.columns.means @ given[:-1]
        return x

    def uncentred(self, x: np.ndarray) -> np.ndarray:
        """Return the parameters with the intercepts for X's own columns."""
        x = x.copy()
        x[:, -1] -= self.columns.means @ x[:, :-1]
        return x

    def _run(
        self,
        x: np.ndarray,
        models: steps.Models,
        kind: type[steps.Gradients | steps.TestScores],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a step's products side by side, and a row of sums for each model.

        That is one pass, unless memory has no room for the operands of all models.
        """
        one_pass, x = self.data.one_pass, self.uncentred(x).astype(self.data.dtype)
        width = one_pass.widest if one_pass.has_rows else pass_width(self.data.rows)
        count, products, sums = max(width // x.shape[2], 1), [], []
        for start in range(0, len(x), count):
            some = slice(start, start + count)
            joined = np.hstack(list(x[some]))
            found = one_pass(joined[:-1], kind(replace(models, some=some), joined[-1]))
            products.append(found[0])
            sums.append(found[1])
        return np.hstack(products), np.hstack(sums).reshape(len(x), -1)

    @np.errstate(all="ignore")
    def at(self, x: np.ndarray) -> Points:
        """Evaluate all models. A loss that overflows is infinite."""
        # The product of a vector that is not finite may wait for stragglers.
        if not abs(x).max() < np.finfo(self.data.dtype).max:
            return Points(x, np.full(len(x), np.inf), np.zeros_like(x))
        products, sums = self._run(x, self.models, steps.Gradients)
        self.totals, jac = sums[:, 0], np.empty_like(x)
        jac[:, :-1] = products.reshape(len(products), len(x), -1).transpose(1, 0, 2)
        jac[:, :-1] -= self.columns.means[:, None] * sums[:, None, 2:]
        jac[:, -1] = sums[:, 2:] * self.intercept
        jac /= self.totals[:, None, None]
        fun = sums[:, 1] / self.totals
        finite = np.isfinite(fun) & np.isfinite(jac).all(axis=(1, 2))
        return Points(x, np.where(finite, fun, np.inf), jac)

    def hessians(self, x: np.ndarray, chosen: np.ndarray) -> list[np.ndarray]:
        """Return each model's Hessian for the ``chosen`` columns and the intercepts.

        The other columns' coefficients must be zero.
        """
        outputs = x.shape[2]
        found = grams.weighted_grams(
            self.data,
            self.columns,
            chosen,
            steps.Curvatures(self.models),
            len(x) * outputs * (outputs + 1) // 2,
            np.hstack(list(x[:, np.append(chosen, -1)])),
        )
        return [
            grams.by_outputs(own / total, outputs)
            for own, total in zip(np.split(found, len(x)), self.totals, strict=True)
        ]

    def test_scores(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each model's mean loss on its test rows, and its accuracy there.

        As in scikit-learn, the weights of classes do not count here.
        """
        models = replace(self.models, weights=self.data.weights)
        totals, loss, right = self._run(x, models, steps.TestScores)[1].T
        check_weights(totals, "test")
        return loss / totals, right / totals

    def test_variances(self) -> np.ndarray:
        """Return the variance of a least squares target on each fold's test rows."""
        # The mean squared error of a constant is a parabola. This is its minimum.
        x, errors = np.zeros_like(self.start.x), []
        assert isinstance(self.models.loss, losses.Squared)
        mean = self.data.means[self.models.loss.columns[0]]
        for constant in mean - self.unit, mean + self.unit:
            x[:, -1] = constant
            errors.append(2 * self.test_scores(x)[0])
        gaps = (errors[0] - errors[1]) / (4 * self.unit)
        return np.asarray((errors[0] + errors[1]) / 2 - self.unit**2 - gaps**2)


def check_weights(totals: np.ndarray, kind: str) -> None:
    """Refuse folds whose rows of this ``kind``, training or test, have no weight."""
    if not (totals > 0).all():
        raise ValueError(
            f"Fold {np.argmin(totals)} of cv has no {kind} rows with a sample_weight "
            "above zero. Use fewer folds, or shuffle them."
        )
