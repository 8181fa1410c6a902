"""The base classes of the linear models, which hold all that is not a model's own fit.

`LinearModel` checks the targets, places the data, predicts and scores. `Regressor` adds
the methods of least squares, and `WithErrors` those for standard errors.
"""

from __future__ import annotations

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import metrics
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from dask_cpcode._display.progress import ProgressBar
from dask_cpcode._fitting import minimize, predictions
from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.conventions import (
    FLAG,
    Estimator,
    Link,
    Prediction,
    encoded,
    is_number,
)
from dask_cpcode._fitting.data import Data, Names
from dask_cpcode._fitting.linear.covariance import covariance
from dask_cpcode._fitting.linear.objective import FoldObjective
from dask_cpcode._fitting.linear.penalised import Solver
from dask_cpcode._fitting.linear.quadratic import Penalty
from dask_cpcode._fitting.linear.splitting import Splitting
from dask_cpcode._fitting.problem import Problem
from dask_cpcode._fitting.projection import Projection, by_rows
from dask_cpcode._inputs.matrices import Operand
from dask_cpcode._operator import accuracy
from dask_cpcode._passes import targets
from dask_cpcode._passes.pairing import Matrix, Paired, from_one_evaluation

_NAMES = Names("X", "y", "sample_weight")


class LinearModel(Estimator):
    """An estimator that predicts a function of ``X @ coef_.T + intercept_``."""

    coef_: np.ndarray
    intercept_: Any

    def _targets(self, given: object, labels: bool, several: bool) -> targets.Column:
        if given is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                "None."
            )
        if labels:
            y = targets.as_labels(given, "y")
        elif isinstance(given, np.ndarray | list) and np.asarray(given).dtype == object:
            y = np.asarray(given, float)
        else:
            y = targets.as_numbers(given, "y")
        if y.dtype.kind == "c":
            raise ValueError("Complex data not supported. Pass a real y.")
        if targets.is_lazy(y) and y.ndim == 2 and np.isnan(y.shape[1]):
            y = y.copy().compute_chunk_sizes()
        if not several and y.ndim == 2 and y.shape[1] == 1:
            message = "A column-vector y was passed when a 1d array was expected."
            accuracy.warn(DataConversionWarning(message))
            y = y[:, 0]
        if y.ndim != 1 and not (several and y.ndim == 2 and y.shape[1]):
            raise ValueError(f"y should be a 1d array, but its shape is {y.shape}.")
        return targets.Column("y", given, y, labels)

    @contextlib.contextmanager
    def _data(
        self,
        X: object,
        y: object,
        weights: object,
        labels: bool = False,
        several: bool = False,
        offset: object = None,
        splitting: Splitting | None = None,
        like_fit: bool = False,
    ) -> Iterator[tuple[Data, tuple[int, ...]]]:
        """Yield the checked data on the cluster, and the shape of one row of ``y``.

        With ``like_fit``, X must have the columns of the last fit, in their order.
        """
        self._check_parameters()
        values, positions = (
            self._matrix_to_apply(X) if like_fit else (self._matrix_to_fit(X), None)
        )
        if positions is not None:
            raise ValueError("Pass the columns of X in the order that the fit had.")
        rows, column = values.shape[0], self._targets(y, labels, several)
        _check_rows(rows, column.values.shape[0])
        if labels and isinstance(column.values, np.ndarray):
            targets.distinct(column.values, "y")  # Its errors say more.
            check_classification_targets(column.values)
        same = weights if is_number(weights) else None
        weights = weights if same is None else None
        more = targets.weights_column(offset, rows, "offset")
        more += targets.weights_column(weights, rows, "sample_weight")
        local = splitting is not None and splitting.needs_targets
        with closing(Paired(Matrix("X", X, values), [column, *more], local)) as paired:
            y = paired.columns[0]
            _check_rows(paired.matrix.shape[0], len(y))
            if same is not None:
                paired.columns.append(targets.constant_beside(y, same))
            extra = splitting.columns(len(y), y) if splitting else None
            with encoded(paired.matrix) as C:
                probes = minimize.probes_for(*C.shape)
                data = Data(C, paired, _NAMES, probes, offset is not None, extra)
                with closing(data):
                    yield data, y.shape[1:]

    def _parameters(self, intercept: bool) -> np.ndarray:
        """Return the fitted parameters as `Problem` lays them out."""
        x = np.atleast_2d(self.coef_).T.astype(float)
        return (
            np.vstack([x, np.broadcast_to(self.intercept_, x.shape[1])])
            if intercept
            else x
        )

    def _warm_start(self, shape: tuple[int, int]) -> np.ndarray | None:
        """Return the last fit's parameters if the next should start from them."""
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        warm = self._parameters(bool(self.fit_intercept))
        if warm.shape != shape:
            raise ValueError(
                "warm_start needs the same columns, and the same classes or targets, "
                "as the last fit. Set warm_start=False."
            )
        return warm

    def _minimize(
        self,
        problem: Problem,
        warm: np.ndarray | None,
        l1: float = 0.0,
        columns: Columns | None = None,
    ) -> minimize.Fit:
        """Fit with ``tol``, ``max_iter`` and ``verbose``, and perhaps an L1 penalty."""
        columns = columns or Columns(problem.data, problem.intercept)
        with ProgressBar("Fitting", bool(self.verbose)) as bar:

            def report(done: int, loss: float) -> None:
                bar.update(done, self.max_iter, f"loss {loss:.6g}")

            if l1:
                objective = FoldObjective(problem, columns, warm=warm)
                solver = Solver(objective, self.tol, self.max_iter)
                found = solver.solve([Penalty(l1, problem.l2)], report)
                x = objective.uncentred(found.x)[0, : problem.shape[0]]
                fit = minimize.Fit(x, found.iterations, found.converged)
            else:
                fit = minimize.minimize(
                    problem, columns, self.tol, self.max_iter, warm, report
                )
        self._warn_unless(fit.converged, fit.iterations)
        return fit

    def _warn_unless(self, converged: bool, iterations: int) -> None:
        if converged:
            return
        fix = "Use float64, drop columns that nearly repeat others, or penalise more."
        if iterations == getattr(self, "max_iter", None):
            fix = "Raise max_iter or tol, or penalise more."
        message = f"{type(self).__name__} did not converge in {iterations} iterations."
        accuracy.warn(ConvergenceWarning(f"{message} {fix}"))

    def _predictor(self, link: Link | None = None) -> Projection:
        """Return the map of rows that `predict` applies, or that with another link."""
        check_is_fitted(self, "coef_")
        coef = (
            self.coef_[0] if len(getattr(self, "classes_", ())) == 2 else self.coef_.T
        )
        # Copies, as a lazy prediction may outlive the next fit.
        intercept = np.copy(self.intercept_)
        return Projection(coef.copy(), intercept, link or self._link())

    def _link(self) -> Link:
        return np.asarray

    def _predict(
        self, X: object, link: Link | None = None, offset: object = None
    ) -> Prediction:
        predictor = self._predictor(link)
        values, positions = self._matrix_to_apply(X)
        predictor = predictor.for_columns(positions)
        if offset is None:
            return by_rows(predictor, values)
        (column,) = targets.weights_column(offset, values.shape[0], "offset")
        if targets.is_lazy(values) and not np.isnan(
            values.shape[0] + column.values.shape[0]
        ):
            outputs = by_rows(replace(predictor, link=np.asarray), values)
            return _with_offset(predictor.link, outputs, column.values)
        with _predicted(predictor, X, values, [column], True) as (predicted,):
            return predicted

    def _score_power(self) -> float | None:
        """Return the Tweedie power of the D² that `score` is, or None for accuracy."""
        return 0.0

    @from_one_evaluation
    def _score(self, X: object, y: object, weights: object, offset: object) -> float:
        power = self._score_power()
        with self._beside_predictions(X, y, weights, offset) as (predicted, y, *rest):
            if targets.is_lazy(predicted):
                return predictions.lazy_score(power, predicted, y, *rest)
        weighted = {"sample_weight": rest[0] if rest else None}
        if power is None:
            return float(metrics.accuracy_score(y, predicted, **weighted))
        if power == 0:
            return float(metrics.r2_score(y, predicted, **weighted))
        return float(metrics.d2_tweedie_score(y, predicted, power=power, **weighted))

    def _beside_predictions(
        self,
        X: object,
        y: object,
        weights: object,
        offset: object,
        link: Link | None = None,
    ) -> contextlib.AbstractContextManager[list[targets.Values]]:
        """Give the predictions, the targets and any weights, row for row."""
        predictor = self._predictor(link)
        values, positions = self._matrix_to_apply(X)
        column = self._targets(y, self._score_power() is None, several=True)
        rows = column.values.shape[0]
        columns = [
            column._replace(labels=False),
            *targets.weights_column(weights, rows, "sample_weight"),
            *targets.weights_column(offset, rows, "offset"),
        ]
        predictor = predictor.for_columns(positions)
        return _predicted(predictor, X, values, columns, offset is not None)


@contextlib.contextmanager
def _predicted(
    predictor: Projection,
    X: object,
    values: Operand,
    columns: list[targets.Column],
    has_offset: bool,
) -> Iterator[list[targets.Values]]:
    """Yield the predictions and the columns, of which the last may hold offsets."""
    first = replace(predictor, link=np.asarray) if has_offset else predictor
    with closing(Paired(Matrix("X", X, values, first), columns)) as paired:
        lazy = targets.is_lazy(paired.matrix)
        predicted = paired.matrix if lazy else by_rows(first, paired.matrix)
        if has_offset:
            predicted = _with_offset(predictor.link, predicted, paired.columns.pop())
        yield [predicted, *paired.columns]


def _with_offset(
    link: Link, z: targets.Values, offset: targets.Values
) -> targets.Values:
    """Return ``link(z + offset)``, lazily if either is lazy."""
    if z.ndim > 1:
        raise one_offset_for_many_classes()
    both = targets.side_by_side(z, offset)
    finish = functools.partial(predictions.link_of_sum, link, z.dtype)
    return targets.map_rows(both, finish) if targets.is_lazy(both) else finish(both)


def one_offset_for_many_classes() -> ValueError:
    return ValueError(
        "An offset needs two classes. With more, it would add the same to every "
        "class, and change nothing."
    )


class Regressor(RegressorMixin, LinearModel):  # type: ignore[misc]
    """A linear model of least squares, which predicts its outputs as they are."""

    def predict(self, X: object) -> Prediction:
        """Return ``X @ coef_.T + intercept_``.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes

        Returns
        -------
        numpy.ndarray or dask.array.Array
            Lazy if ``X`` is a dask collection.
        """
        return self._predict(X)

    def score(self, X: object, y: object, sample_weight: object = None) -> float:
        """Return R², the part of the variance of ``y`` that the model explains.

        Parameters
        ----------
        X, y, sample_weight
            As for ``fit``. Dask collections are scored on the cluster.

        Returns
        -------
        float
        """
        return self._score(X, y, sample_weight, None)


class WithErrors(LinearModel, ABC):
    """A linear model that has standard errors if it is fitted with no penalty."""

    @abstractmethod
    def _problem(self, data: Data) -> Problem:
        """Return what ``fit`` minimises on this data, apart from an L1 penalty."""

    @abstractmethod
    def _penalty_remedy(self) -> str | None:
        """Return the parameter that turns the penalty off, unless it is off."""

    @from_one_evaluation
    def covariance(
        self,
        X: object,
        y: object,
        sample_weight: object = None,
        *,
        offset: object = None,
        robust: bool = False,
    ) -> np.ndarray:
        """Return the covariance of the fitted parameters, as statsmodels gives it.

        Parameters
        ----------
        X, y, sample_weight, offset
            The data of the fit. Weights are inverse variances, as in ``WLS``.
        robust : bool, default False
            Whether to use the sandwich estimate, ``cov_type="HC0"``, which holds even
            if the model's variances are wrong.

        Returns
        -------
        numpy.ndarray of shape (parameters, parameters)
            The intercept comes first, if there is one. With three classes or more,
            all parameters of one class come before those of the next.

        Raises
        ------
        ValueError
            If the fit has a penalty or dependent columns, or was of other data.
        """
        self._check_parameters()
        if remedy := self._penalty_remedy():
            raise ValueError(
                "A penalty or a constraint biases the coefficients, so they have no "
                f"standard errors. Fit with {remedy}."
            )
        check_is_fitted(self, "coef_")
        if not FLAG.allows(robust):
            raise ValueError(f"robust must be True or False. Got robust={robust!r}.")
        labels = hasattr(self, "classes_")
        x = self._parameters(bool(self.fit_intercept))
        if x.shape[1] > 1 and not labels:
            raise ValueError("Standard errors need one target. Fit each by itself.")
        given = self._data(X, y, sample_weight, labels, offset=offset, like_fit=True)
        with given as (data, _):
            if labels and not np.array_equal(data.classes, self.classes_):
                raise ValueError("y has other classes than the fit had. Pass its y.")
            return covariance(self._problem(data), x, robust)

    def standard_errors(
        self,
        X: object,
        y: object,
        sample_weight: object = None,
        *,
        offset: object = None,
        robust: bool = False,
    ) -> np.ndarray:
        """Return the standard errors of the fitted parameters.

        Parameters
        ----------
        X, y, sample_weight, offset, robust
            As for `covariance`.

        Returns
        -------
        numpy.ndarray of shape (parameters,), or (classes, parameters) for 3 or more
            The intercept comes first, if there is one.
        """
        found: np.ndarray = self.covariance(
            X, y, sample_weight, offset=offset, robust=robust
        )
        errors: np.ndarray = np.sqrt(found.diagonal())
        outputs = len(np.atleast_2d(self.coef_))
        return errors.reshape(outputs, -1) if outputs > 1 else errors


def _check_rows(rows: float, targets: float) -> None:
    if abs(rows - targets) > 0:  # An unknown size passes.
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {rows} and {targets}."
        )
