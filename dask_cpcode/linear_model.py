"""scikit-learn's linear models, fitted on a coded array. Needs scikit-learn."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

# First, as it says what to install if scikit-learn is missing.
from dask_cpcode._fitting.conventions import (
    AMOUNT,
    COUNT,
    FLAG,
    LinearModel,
    Link,
    Prediction,
    Rule,
    fitting,
    is_number,
    only,
)

# isort: split
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags

from dask_cpcode._fitting import coordinates, losses, minimize, predictions
from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.data import Data
from dask_cpcode._fitting.problem import Problem

__all__ = ["LinearRegression", "LogisticRegression", "PoissonRegressor", "Ridge"]

#: The limit of a least squares fit that is given none.
_MAX_ITER = 1000


class _LeastSquares(MultiOutputMixin, RegressorMixin, LinearModel):  # type: ignore[misc]
    # RegressorMixin comes first, as scikit-learn asks, and its score would be eager.
    score = LinearModel.score
    _score_kind = "r2"

    def _keep(
        self, fits: list[minimize.Fit], x: np.ndarray, data: Data, flat: bool
    ) -> None:
        stuck = [fit.iterations for fit in fits if not fit.converged]
        self._warn_unless(not stuck, max(stuck, default=0))
        x = x.astype(data.dtype)
        x = x[:, 0] if flat else x
        self.coef_ = x[: data.columns].T
        self.intercept_ = x[-1] if self.fit_intercept else 0.0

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


class LinearRegression(_LeastSquares):
    """Ordinary least squares, as `sklearn.linear_model.LinearRegression`.

    Up to 2,048 columns are solved directly, and more by L-BFGS.

    Parameters
    ----------
    fit_intercept : bool, default True
    copy_X : bool, default True
        X is never changed, so either will do.
    tol : float, default 1e-6
        Singular values of the standardised X count as zero below this part of the
        largest, with a warning unless columns are exactly dependent. For L-BFGS,
        the precision of the predictions over the spread of y.
    n_jobs, positive
        Only their defaults are supported.

    Attributes
    ----------
    coef_ : numpy.ndarray of shape (columns,) or (targets, columns)
    intercept_ : float or numpy.ndarray of shape (targets,)
    rank_, singular_
        The rank and the singular values of the centred X, after a direct solve.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_cpcode.linear_model import LinearRegression
    >>> X = np.random.default_rng(0).standard_normal((100, 2))
    >>> LinearRegression().fit(X, X @ [1, 2] + 3).coef_
    array([1., 2.])
    """

    _rules: ClassVar = {
        "fit_intercept": FLAG,
        "copy_X": FLAG,
        "tol": AMOUNT,
        "n_jobs": only(None),
        "positive": only(False),
    }

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        tol: float = 1e-6,
        n_jobs: int | None = None,
        positive: bool = False,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.tol = tol
        self.n_jobs = n_jobs
        self.positive = positive

    @fitting
    def fit(
        self, X: object, y: object, sample_weight: object = None
    ) -> LinearRegression:
        """Fit the model.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        y : array_like or dask collection, of shape (rows,) or (rows, targets)
        sample_weight : array_like or dask collection, of shape (rows,), optional

        Returns
        -------
        self
        """
        with self._data(X, y, sample_weight, several=True) as (data, shape):
            intercept, every = bool(self.fit_intercept), range(len(data.means))
            columns = Columns(data, intercept)
            if data.columns <= minimize.LARGEST_FACTOR:
                problem = Problem(data, losses.Squared(tuple(every)), 0, intercept)
                basis = coordinates.whiten(problem, columns, 1, self.tol)
                fits = [minimize.least_squares(problem, basis)]
                self._describe(data, basis)
            else:
                problems = (
                    Problem(data, losses.Squared((j,)), 0, intercept) for j in every
                )
                fits = [
                    minimize.minimize(p, columns, self.tol, _MAX_ITER) for p in problems
                ]
                if hasattr(self, "rank_"):
                    del self.rank_, self.singular_
        self._keep(fits, np.hstack([fit.x for fit in fits]), data, flat=not shape)
        return self

    def _describe(self, data: Data, basis: coordinates.Whitened) -> None:
        # The directions whiten X, so their singular values are the inverse of its own.
        self.rank_ = basis.directions.shape[1] - bool(self.fit_intercept)
        inverses = scipy.linalg.svdvals(basis.directions[: data.columns])[: self.rank_]
        self.singular_ = np.zeros(min(data.rows, data.columns), data.dtype)
        self.singular_[: self.rank_] = np.sqrt(data.total) / inverses[::-1]


class Ridge(_LeastSquares):
    """Least squares with a penalty, as `sklearn.linear_model.Ridge`.

    Parameters
    ----------
    alpha : float or array_like of shape (targets,), default 1.0
        The weight of ``‖coef‖²`` beside the sum of squared errors.
    fit_intercept : bool, default True
    copy_X : bool, default True
        X is never changed, so either will do.
    max_iter : int, optional
        The most steps of L-BFGS. Default: 1,000.
    tol : float, default 1e-4
        Above 2,048 columns, the precision of the predictions over the spread of y.
        Narrower problems are solved in full.
    solver, positive
        Only their defaults are supported.
    random_state
        Has no effect, as with scikit-learn's default solver.

    Attributes
    ----------
    coef_ : numpy.ndarray of shape (columns,) or (targets, columns)
    intercept_ : float or numpy.ndarray of shape (targets,)
    n_iter_ : numpy.ndarray of shape (targets,)
        The steps of L-BFGS, or 1 for a direct solve.
    solver_ : {"eigh", "lbfgs"}
        Whether the solve was direct.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from dask_cpcode.linear_model import Ridge
    >>> Ridge(alpha=2.0).fit([[0], [1], [2]], [0, 2, 4]).coef_
    array([1.])
    """

    _rules: ClassVar = {
        "alpha": Rule(
            lambda value: all(map(AMOUNT.allows, np.ravel(value).tolist())),
            "0 or more, or one such number for each target",
        ),
        "fit_intercept": FLAG,
        "copy_X": FLAG,
        "max_iter": Rule(
            lambda v: v is None or COUNT.allows(v), f"None or {COUNT.words}"
        ),
        "tol": AMOUNT,
        "solver": only("auto"),
        "positive": only(False),
    }

    def __init__(
        self,
        alpha: ArrayLike = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-4,
        solver: str = "auto",
        positive: bool = False,
        random_state: object = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.solver = solver
        self.positive = positive
        self.random_state = random_state

    @fitting
    def fit(self, X: object, y: object, sample_weight: object = None) -> Ridge:
        """Fit the model.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        y : array_like or dask collection, of shape (rows,) or (rows, targets)
        sample_weight : array_like or dask collection, of shape (rows,), optional

        Returns
        -------
        self
        """
        with self._data(X, y, sample_weight, several=True) as (data, shape):
            intercept, count = bool(self.fit_intercept), len(data.means)
            if np.size(self.alpha) not in (1, count):
                raise ValueError(
                    f"alpha has {np.size(self.alpha)} values for {count} targets."
                )
            l2 = np.broadcast_to(
                np.ravel(np.asarray(self.alpha, float)) / data.total, count
            )
            columns = Columns(data, intercept)
            small = data.columns <= minimize.LARGEST_FACTOR
            # With one target, L-BFGS is often done before a Gram matrix would be.
            direct = small and (
                count > 1
                or not l2[0]
                or minimize.whitens_at_once(data.rows, data.columns)
            )
            tol = min(self.tol, 1e-10) if small else self.tol
            max_iter = _MAX_ITER if self.max_iter is None else self.max_iter

            x, fits = np.empty((data.columns + intercept, count)), []
            self.n_iter_ = np.empty(count, np.int32)
            same = [np.flatnonzero(l2 == value) for value in np.unique(l2)]
            for some in same if direct else np.arange(count)[:, None]:
                loss = losses.Squared(tuple(some.tolist()))
                problem = Problem(data, loss, l2[some[0]], intercept)
                if direct:
                    fit = minimize.least_squares(
                        problem, coordinates.whiten(problem, columns, 1)
                    )
                else:
                    fit = minimize.minimize(problem, columns, tol, max_iter)
                x[:, some], self.n_iter_[some] = fit.x, 1 if direct else fit.iterations
                fits.append(fit)
        self.solver_ = "eigh" if direct else "lbfgs"
        self._keep(fits, x, data, flat=not shape)
        if shape == (
            1,
        ):  # As scikit-learn's Ridge has it, unlike its LinearRegression.
            self.coef_ = self.coef_[0]
        return self


class LogisticRegression(ClassifierMixin, LinearModel):  # type: ignore[misc]
    """A classifier, as `sklearn.linear_model.LogisticRegression`.

    Three classes or more are fitted together, with the multinomial loss.

    Parameters
    ----------
    penalty : {"l2", None}, default "l2"
    C : float, default 1.0
        The inverse of the penalty's strength. Infinity for none.
    tol : float, default 1e-4
        Stop when a further step would change the log-odds by about this much.
    fit_intercept : bool, default True
    class_weight : dict or "balanced", optional
        A factor for the weights of each class.
    max_iter : int, default 100
    verbose : int, default 0
        Above 0, draw a progress bar.
    warm_start : bool, default False
        Whether to start from the last fit.
    l1_ratio, dual, intercept_scaling, solver, n_jobs
        Only their defaults are supported.
    random_state
        Has no effect, as with scikit-learn's default solver.

    Attributes
    ----------
    classes_ : numpy.ndarray of shape (classes,)
    coef_ : numpy.ndarray of shape (1, columns) or (classes, columns)
    intercept_ : numpy.ndarray of shape (1,) or (classes,)
    n_iter_ : numpy.ndarray of shape (1,)
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import dask.array as da
    >>> from dask_cpcode.linear_model import LogisticRegression
    >>> X = da.random.default_rng(0).standard_normal((1000, 3), chunks=(250, 3))
    >>> y = X[:, 0] > X[:, 1]
    >>> LogisticRegression().fit(X, y).score(X, y) > 0.98
    True
    """

    score = LinearModel.score
    _score_kind = "accuracy"
    _rules: ClassVar = {
        # scikit-learn's own default is now "deprecated", which means "l2".
        "penalty": Rule(only("l2", None, "deprecated").allows, only("l2", None).words),
        "C": Rule(lambda value: is_number(value) and value > 0, "above 0"),
        "l1_ratio": only(0.0, None),
        "dual": only(False),
        "tol": AMOUNT,
        "fit_intercept": FLAG,
        "intercept_scaling": only(1),
        "class_weight": Rule(
            lambda value: (
                all(map(AMOUNT.allows, value.values()))
                if isinstance(value, dict)
                else only(None, "balanced").allows(value)
            ),
            "None, 'balanced', or a dict of weights that are 0 or more",
        ),
        "solver": only("lbfgs"),
        "max_iter": COUNT,
        "verbose": COUNT,
        "warm_start": FLAG,
        "n_jobs": only(None),
    }

    def __init__(
        self,
        penalty: str | None = "l2",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = 1e-4,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Mapping[Any, float] | str | None = None,
        random_state: object = None,
        solver: str = "lbfgs",
        max_iter: int = 100,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty = penalty
        self.C = C
        self.l1_ratio = l1_ratio
        self.dual = dual
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.class_weight = class_weight
        self.random_state = random_state
        self.solver = solver
        self.max_iter = max_iter
        self.verbose = verbose
        self.warm_start = warm_start
        self.n_jobs = n_jobs

    @fitting
    def fit(
        self, X: object, y: object, sample_weight: object = None
    ) -> LogisticRegression:
        """Fit the model.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        y : array_like or dask collection, of shape (rows,)
            Labels: whole numbers, booleans or text.
        sample_weight : array_like or dask collection, of shape (rows,), optional

        Returns
        -------
        self
        """
        with self._data(X, y, sample_weight, labels=True) as (data, _):
            factors = self._class_weights(data)
            masses = data.masses if factors is None else factors * data.masses
            if np.count_nonzero(masses) < 2:
                raise ValueError(
                    "A classifier needs samples of at least 2 classes, but y has only "
                    f"one class with any weight, or none: {data.classes[masses > 0]}."
                )
            binary = len(masses) == 2
            loss = losses.Logistic(1) if binary else losses.Multinomial(len(masses))
            l2 = 0 if self.penalty is None else 1 / (self.C * masses.sum())
            problem = Problem(data, loss, l2, bool(self.fit_intercept), factors)
            fit = self._minimize(problem)
        x = fit.x if binary else fit.x - fit.x.mean(axis=1, keepdims=True)
        coef, self.intercept_ = problem.split(x)
        self.coef_, self.classes_ = coef.T, data.classes
        self.n_iter_ = np.array([fit.iterations], np.int32)
        return self

    def _class_weights(self, data: Data) -> np.ndarray | None:
        given, classes = self.class_weight, data.classes.tolist()
        if not given:
            return None
        if isinstance(given, str):
            masses = np.where(data.masses > 0, data.masses, np.inf)
            return np.asarray(data.total / len(classes) / masses)
        # Keys that y lacks are normal in cross-validation, unless they may be misspelt.
        missing = [label for label in classes if label not in given]
        if missing and len(classes) - len(missing) != len(given):
            raise ValueError(f"The classes, {missing}, are not in class_weight.")
        return np.array([given.get(label, 1) for label in classes], float)

    def _link(self) -> Link:
        return functools.partial(predictions.likeliest, self.classes_)

    def decision_function(self, X: object) -> Prediction:
        """Return each class's score, or for two classes the log-odds of the second.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes

        Returns
        -------
        numpy.ndarray or dask.array.Array, of shape (rows,) or (rows, classes)
            Lazy if ``X`` is a dask collection.
        """
        return self._predict(X, np.asarray)

    def predict(self, X: object) -> Prediction:
        """Return each row's likeliest class.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes

        Returns
        -------
        numpy.ndarray or dask.array.Array, of shape (rows,)
            Lazy if ``X`` is a dask collection.
        """
        return self._predict(X)

    def predict_proba(self, X: object) -> Prediction:
        """Return the probability of each of ``classes_``.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes

        Returns
        -------
        numpy.ndarray or dask.array.Array, of shape (rows, classes)
            Lazy if ``X`` is a dask collection.
        """
        return self._predict(X, predictions.chances)

    def predict_log_proba(self, X: object) -> Prediction:
        """Return the logarithm of `predict_proba`, with no underflow.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes

        Returns
        -------
        numpy.ndarray or dask.array.Array, of shape (rows, classes)
            Lazy if ``X`` is a dask collection.
        """
        return self._predict(X, predictions.log_chances)


class PoissonRegressor(RegressorMixin, LinearModel):  # type: ignore[misc]
    """A model of counts, as `sklearn.linear_model.PoissonRegressor`.

    Parameters
    ----------
    alpha : float, default 1.0
        The weight of ``‖coef‖²`` beside the mean deviance.
    fit_intercept : bool, default True
    solver
        Only its default is supported.
    max_iter : int, default 100
    tol : float, default 1e-4
        Stop when a further step would change the predictions by about this part.
    warm_start : bool, default False
        Whether to start from the last fit.
    verbose : int, default 0
        Above 0, draw a progress bar.

    Attributes
    ----------
    coef_ : numpy.ndarray of shape (columns,)
    intercept_ : float
    n_iter_ : int
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from dask_cpcode.linear_model import PoissonRegressor
    >>> model = PoissonRegressor(alpha=0).fit([[0], [1], [2]], [1, 2, 4])
    >>> model.predict([[3]]).round(3)
    array([8.])
    """

    score = LinearModel.score
    _score_kind = "d2"
    _rules: ClassVar = {
        "alpha": AMOUNT,
        "fit_intercept": FLAG,
        "solver": only("lbfgs"),
        "max_iter": COUNT,
        "tol": AMOUNT,
        "warm_start": FLAG,
        "verbose": COUNT,
    }

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "lbfgs",
        max_iter: int = 100,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    @fitting
    def fit(
        self, X: object, y: object, sample_weight: object = None
    ) -> PoissonRegressor:
        """Fit the model.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        y : array_like or dask collection, of shape (rows,)
            Counts or rates, none of them negative.
        sample_weight : array_like or dask collection, of shape (rows,), optional

        Returns
        -------
        self
        """
        with self._data(X, y, sample_weight) as (data, _):
            intercept = bool(self.fit_intercept)
            problem = Problem(data, losses.Poisson(), self.alpha, intercept)
            fit = self._minimize(problem)
        coef, intercepts = problem.split(fit.x)
        self.coef_, self.intercept_ = coef[:, 0], intercepts[0]
        self.n_iter_ = fit.iterations
        return self

    def predict(self, X: object) -> Prediction:
        """Return the expected counts, ``exp(X @ coef_ + intercept_)``.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes

        Returns
        -------
        numpy.ndarray or dask.array.Array
            Lazy if ``X`` is a dask collection.
        """
        return self._predict(X)

    def _link(self) -> Link:
        return np.exp
