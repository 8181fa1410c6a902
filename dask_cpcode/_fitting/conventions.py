"""What the estimators share: scikit-learn's conventions, for data on a cluster."""

from __future__ import annotations

import contextlib
import functools
import numbers
import sys
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, ClassVar, NamedTuple, ParamSpec, TypeAlias, TypeGuard, TypeVar

import dask
import numpy as np
from scipy.sparse.linalg import LinearOperator

try:
    from sklearn import metrics
    from sklearn.base import BaseEstimator
    from sklearn.exceptions import ConvergenceWarning, DataConversionWarning
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "dask_cpcode.linear_model needs scikit-learn 1.7 or later, as does "
        "dask_cpcode.decomposition. Install it with pip install 'scikit-learn>=1.7', "
        "or as this package's extra, 'sklearn'. dask_cpcode.solvers works without it."
    ) from error

from dask_cpcode._display.progress import ProgressBar
from dask_cpcode._encoding.coded import coded_for_passes
from dask_cpcode._fitting import minimize, predictions
from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.data import Data, Names
from dask_cpcode._fitting.problem import Problem
from dask_cpcode._fitting.projection import Projection, by_rows
from dask_cpcode._inputs import features, frames
from dask_cpcode._inputs.features import Features
from dask_cpcode._inputs.matrices import Operand, check_matrix
from dask_cpcode._operator import accuracy
from dask_cpcode._passes import targets
from dask_cpcode._passes.pairing import (
    Matrix,
    Paired,
    from_one_evaluation,
)
from dask_cpcode._stripes import blocks

P = ParamSpec("P")
T = TypeVar("T")
Link: TypeAlias = Callable[[np.ndarray], np.ndarray]
#: A dask array for a lazy X, and else a NumPy array.
Prediction: TypeAlias = np.ndarray | Any

_NAMES = Names("X", "y", "sample_weight")


class Rule(NamedTuple):
    """What a parameter may be."""

    allows: Callable[[Any], object]
    words: str


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def only(*values: object) -> Rule:
    """For a parameter whose other values scikit-learn supports, and we do not."""
    return Rule(
        lambda value: (value is None or np.isscalar(value)) and value in values,
        f"{' or '.join(map(repr, values))}, as nothing else is supported",
    )


FLAG = Rule(lambda value: isinstance(value, bool | np.bool_), "True or False")
AMOUNT = Rule(lambda value: is_number(value) and 0 <= value < np.inf, "0 or more")
COUNT = Rule(
    lambda value: isinstance(value, numbers.Integral) and int(value) >= 0,
    "an integer, 0 or more",
)


class Estimator(BaseEstimator):  # type: ignore[misc]
    """Checks its parameters and its X."""

    _rules: ClassVar[dict[str, Rule]]
    #: The fields of the fit's `Features`, as a dict, so that a pickle names no private
    #: class. The default stands in for models that earlier releases pickled.
    _column_labels: dict[str, Any] | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _check_parameters(self) -> None:
        for name, rule in self._rules.items():
            if not rule.allows(value := getattr(self, name)):
                raise ValueError(
                    f"The {name!r} parameter of {type(self).__name__} must be "
                    f"{rule.words}. Got {name}={value!r}."
                )

    def _matrix_to_fit(self, given: object) -> Operand:
        """Check the X of a fit, and remember its columns."""
        found = _features_of(given)
        self._check_names(given, found, reset=True)
        X = self._checked(given)
        self.n_features_in_ = X.shape[1]
        self._column_labels = None
        # feature_names_in_ says all about plain names, and unpickles without pandas.
        if found and not (_has_names(given, found) and features.is_plain(found)):
            self._column_labels = found._asdict()
        return X

    def _matrix_to_apply(self, given: object) -> tuple[Operand, np.ndarray | None]:
        """Check the X of a later call, and find where its columns were in the fit.

        The positions are None if the columns are in the fit's order.
        """
        fitted, found = self._fitted_features(), _features_of(given)
        # scikit-learn's contract is to refuse names in another order, not to align
        # them, and to warn if only one side has names. It knows no other labels.
        both_named = hasattr(self, "feature_names_in_") and _has_names(given, found)
        if both_named or not (fitted and found and found.index is not None):
            self._check_names(given, found, reset=False)
        positions = features.positions(fitted, found) if fitted and found else None
        X = self._checked(given)
        if X.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return X, positions

    def _fitted_features(self) -> Features | None:
        """Return the labels of the columns that the model was fitted on."""
        if self._column_labels:
            return Features(**self._column_labels)
        names = getattr(self, "feature_names_in_", None)
        return None if names is None else Features(names)

    def _check_names(self, given: object, found: Features | None, reset: bool) -> None:
        """Have scikit-learn set ``feature_names_in_``, or compare X with it."""
        header = given  # It may be a frame of another library that scikit-learn knows.
        if found and not _has_names(given, found):
            header = np.empty((0, 0))
        elif found and not frames.is_frame(given):
            header = sys.modules["pandas"].DataFrame(columns=found.index)
        validate_data(self, header, reset=reset, skip_check_array=True, ensure_2d=False)

    def _checked(self, given: object) -> Operand:
        """Return X as a real operator or array, without regard to its labels."""
        X: Operand
        if isinstance(given, LinearOperator):
            X = given
        else:
            frames.check_two_dimensions(given, "X")
            # scikit-learn takes sparse columns only if they all leave out zeros.
            as_it_is = frames.is_frame(given) and not frames.has_sparse_columns(given)
            plain = given if as_it_is else frames.unwrap(given, "X")
            if not dask.is_dask_collection(plain) and not _is_stored(plain):
                return self._in_memory(plain)
            lazy, _ = check_matrix(plain, "X")
            X = lazy.copy().compute_chunk_sizes() if np.isnan(lazy.shape[1]) else lazy
        if X.dtype.kind == "c":
            raise ValueError("Complex data not supported. Pass a real X.")
        if not X.shape[1]:
            raise ValueError("X has no columns, so there is nothing to fit.")
        return X

    def _in_memory(self, X: object) -> blocks.Block:
        """scikit-learn checks it, once it is in a form that scikit-learn takes."""
        blocks.check_container(X, "X")
        if blocks.is_sparse(X) and getattr(X, "ndim", 0) == 2:
            X = blocks.as_block(X, widen=True)
        elif isinstance(X, np.matrix):
            X = np.asarray(X)
        elif frames.is_frame(X) and not features.are_names(X.columns):
            X = X.set_axis(range(X.shape[1]), axis=1)
        block: blocks.Block = check_array(
            X, "csr", dtype=[np.float64, np.float32], estimator=self, input_name="X"
        )
        return block


def encoded(X: Operand) -> contextlib.AbstractContextManager[LinearOperator]:
    """What `Estimator._checked` returned, as an operator for the length of a fit."""
    if isinstance(X, LinearOperator):
        return contextlib.nullcontext(X)
    return coded_for_passes(X, copies=False)


class LinearModel(Estimator):
    #: The `predictions.lazy_score` that equals scikit-learn's `score`.
    _score_kind: ClassVar[str]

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
    ) -> Iterator[tuple[Data, tuple[int, ...]]]:
        """The checked data on the cluster, and the shape of one row of ``y``."""
        self._check_parameters()
        matrix = Matrix("X", X, self._matrix_to_fit(X))
        rows, column = matrix.values.shape[0], self._targets(y, labels, several)
        _check_rows(rows, column.values.shape[0])
        if labels and isinstance(column.values, np.ndarray):
            targets.distinct(column.values, "y")  # Its errors say more.
            check_classification_targets(column.values)
        same = weights if is_number(weights) else None
        weights = weights if same is None else None
        more = targets.weights_column(weights, rows, "sample_weight")
        with closing(Paired(matrix, [column, *more])) as paired:
            y = paired.columns[0]
            _check_rows(paired.matrix.shape[0], len(y))
            if same is not None:
                paired.columns.append(targets.constant_beside(y, same))
            with encoded(paired.matrix) as C:
                probes = minimize.probes_for(*C.shape)
                with closing(Data(C, paired, _NAMES, probes)) as data:
                    yield data, y.shape[1:]

    def _minimize(self, problem: Problem) -> minimize.Fit:
        """Fit with ``tol``, ``max_iter``, ``warm_start`` and ``verbose``."""
        warm = None
        if self.warm_start and hasattr(self, "coef_"):
            warm = np.atleast_2d(self.coef_).T.astype(float)
            if problem.intercept:
                warm = np.vstack([warm, self.intercept_])
            if warm.shape != problem.shape:
                raise ValueError(
                    "warm_start needs the same columns and classes as the last fit. "
                    "Set warm_start=False."
                )
        columns = Columns(problem.data, problem.intercept)
        with ProgressBar("Fitting", bool(self.verbose)) as bar:

            def report(done: int, loss: float) -> None:
                bar.update(done, self.max_iter, f"loss {loss:.6g}")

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
        """For `predict`, or with another ``link``."""
        check_is_fitted(self, "coef_")
        coef = (
            self.coef_[0] if len(getattr(self, "classes_", ())) == 2 else self.coef_.T
        )
        # Copies, as a lazy prediction may outlive the next fit.
        intercept = np.copy(self.intercept_)
        return Projection(coef.copy(), intercept, link or self._link())

    def _link(self) -> Link:
        return np.asarray

    def _predict(self, X: object, link: Link | None = None) -> Prediction:
        predictor = self._predictor(link)
        matrix, positions = self._matrix_to_apply(X)
        return by_rows(predictor.for_columns(positions), matrix)

    @from_one_evaluation
    def score(self, X: object, y: object, sample_weight: object = None) -> float:
        """Return the score of scikit-learn's estimator: R², accuracy, or Poisson D².

        Parameters
        ----------
        X, y, sample_weight
            As for ``fit``. Dask collections are scored on the cluster.

        Returns
        -------
        float
        """
        predictor = self._predictor()
        values, positions = self._matrix_to_apply(X)
        predictor = predictor.for_columns(positions)
        matrix = Matrix("X", X, values, predictor)
        column = self._targets(y, self._score_kind == "accuracy", several=True)
        rows = column.values.shape[0]
        more = targets.weights_column(sample_weight, rows, "sample_weight")
        columns = [column._replace(labels=False), *more]
        with closing(Paired(matrix, columns)) as paired:
            if targets.is_lazy(paired.matrix):
                given = paired.matrix, *paired.columns
                return predictions.lazy_score(self._score_kind, *given)
        y, weights, *_ = *paired.columns, None
        metric = _METRICS[self._score_kind]
        return float(
            metric(y, by_rows(predictor, paired.matrix), sample_weight=weights)
        )


def fitting(fit: Callable[P, T]) -> Callable[P, T]:
    """For ``fit``: it starts over if it must, and its errors call the matrix X.

    A fit that fails leaves the estimator as it was. Otherwise the last fit's
    coefficients would be applied to the columns of the failed one.
    """
    attempts = from_one_evaluation(fit)

    @functools.wraps(fit)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        attributes = vars(args[0])
        before = dict(attributes)
        try:
            return attempts(*args, **kwargs)
        except BaseException as error:
            attributes.clear()
            attributes.update(before)
            if isinstance(error, blocks.MaskedError) and error.name == "A":
                raise blocks.MaskedError("X") from None
            raise

    return guarded


def _check_rows(rows: float, targets: float) -> None:
    if abs(rows - targets) > 0:  # An unknown size passes.
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {rows} and {targets}."
        )


_METRICS = {
    "accuracy": metrics.accuracy_score,
    "r2": metrics.r2_score,
    "d2": functools.partial(metrics.d2_tweedie_score, power=1),
}


def _is_stored(X: object) -> bool:
    """Whether ``X`` is an array on disk, which only `coded` knows what to do with."""
    return hasattr(X, "chunks") and not frames.is_frame(X)


def _features_of(X: object) -> Features | None:
    frames.check_two_dimensions(X, "X")
    return features.of(X, targets.axis_labels(X, 1))


def _has_names(X: object, found: Features | None) -> bool:
    """Return True if the columns of ``X`` count as scikit-learn's feature names."""
    return bool(
        found and not frames.is_data_array(X) and features.are_names(found.index)
    )
