"""The generalised linear models `PoissonRegressor`, `GammaRegressor` and
`TweedieRegressor`, which `linear_model` makes public.

They differ in the power of the mean that the variance grows with, and in their link.
All run in `_fitting.minimize`.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from dask_cpcode._fitting import losses
from dask_cpcode._fitting.conventions import (
    AMOUNT,
    COUNT,
    FLAG,
    Link,
    Prediction,
    Rule,
    fitting,
    is_number,
    only,
)
from dask_cpcode._fitting.data import Data
from dask_cpcode._fitting.linear import steps
from dask_cpcode._fitting.linear.base import (
    WithErrors,
)
from dask_cpcode._fitting.problem import Problem


class _Generalised(RegressorMixin, WithErrors):  # type: ignore[misc]
    """A model of targets whose variance grows as a ``power`` of their mean."""

    power: float
    link = "log"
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
        tags.target_tags.positive_only = is_number(self.power) and self.power > 0
        return tags

    @property
    def _has_log_link(self) -> bool:
        return self.link == "log" or (self.link == "auto" and self.power > 0)

    def _link(self) -> Link:
        return np.exp if self._has_log_link else np.asarray

    def _score_power(self) -> float:
        return float(self.power)

    def _penalty_remedy(self) -> str | None:
        return "alpha=0" if self.alpha else None

    def _problem(self, data: Data) -> Problem:
        power, log, mean = float(self.power), self._has_log_link, float(data.means[0])
        loss: losses.BuiltIn
        if power == 1 and log:
            loss = losses.Poisson()
        elif power == 0 and not log:
            loss = losses.Squared()
        elif (power > 0 and data.negative) or (power >= 2 and data.zero):
            raise ValueError(
                f"y holds {'negative numbers' if data.negative else 'zeros'}, which "
                f"are out of the valid range of the loss with power={power:g}. A power "
                "below 2 allows zeros, and a power of 0 allows any number."
            )
        elif mean <= 0:
            raise ValueError(
                f"The mean of y is {mean:g}, but this model predicts only numbers "
                "above zero. Use power=0 with the identity link."
            )
        else:
            loss = losses.Tweedie(power, log, mean)
        return Problem(data, loss, self.alpha, bool(self.fit_intercept))

    @fitting
    def fit(
        self,
        X: object,
        y: object,
        sample_weight: object = None,
        *,
        offset: object = None,
    ) -> _Generalised:
        """Fit the model.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        y : array_like or dask collection, of shape (rows,)
        sample_weight : array_like or dask collection, of shape (rows,), optional
        offset : array_like or dask collection, of shape (rows,), optional
            A known term of each row, which is added to ``X @ coef_ + intercept_``.
            With the log link, pass the logarithm of the exposure.

        Returns
        -------
        self
        """
        with self._data(X, y, sample_weight, offset=offset) as (data, _):
            problem = self._problem(data)
            fit = self._minimize(problem, self._warm_start(problem.shape))
            coef, intercepts = problem.split(fit.x)
            _check_positive_means(problem, coef, intercepts)
        self.coef_, self.intercept_ = coef[:, 0], intercepts[0]
        self.n_iter_ = fit.iterations
        return self

    def predict(self, X: object, *, offset: object = None) -> Prediction:
        """Return the means: with the log link, ``exp(X @ coef_ + intercept_)``.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        offset : array_like or dask collection, of shape (rows,), optional
            A known term of each row, which is added to ``X @ coef_ + intercept_``.

        Returns
        -------
        numpy.ndarray or dask.array.Array
            Lazy if ``X`` is a dask collection.
        """
        return self._predict(X, offset=offset)

    def score(
        self,
        X: object,
        y: object,
        sample_weight: object = None,
        *,
        offset: object = None,
    ) -> float:
        """Return D², the explained part of the deviance about the mean of ``y``.

        Parameters
        ----------
        X, y, sample_weight, offset
            As for ``fit``. Dask collections are scored on the cluster.

        Returns
        -------
        float
        """
        return self._score(X, y, sample_weight, offset)


def _check_positive_means(
    problem: Problem, coef: np.ndarray, intercepts: np.ndarray
) -> None:
    """Refuse a fit whose identity link has reached means that have no deviance."""
    loss, data = problem.loss, problem.data
    if not isinstance(loss, losses.Tweedie) or loss.log_link:
        return
    models = steps.Models(loss, problem.weights, data.offset)
    (count,) = data.one_pass(coef, steps.CountBelow(models, intercepts, loss.floor))[1]
    if count:
        raise ValueError(
            f"With the identity link, the fit predicts zero or less for {count:.0f} "
            f"row(s), where power={loss.power:g} has no deviance. Use link='log'."
        )


class PoissonRegressor(_Generalised):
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

    power = 1.0


class GammaRegressor(_Generalised):
    """A model of positive amounts, as `sklearn.linear_model.GammaRegressor`.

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
    >>> from dask_cpcode.linear_model import GammaRegressor
    >>> model = GammaRegressor(alpha=0).fit([[0], [1], [2]], [1, 2, 4])
    >>> model.predict([[3]]).round(3)
    array([8.])
    """

    power = 2.0


class TweedieRegressor(_Generalised):
    """A model with any power of variance, as `sklearn.linear_model.TweedieRegressor`.

    Parameters
    ----------
    power : float, default 0.0
        The variance grows as this power of the mean: 0 is normal, 1 is Poisson, 2 is
        Gamma, and between those two, y may be zero or any positive amount.
    link : {"auto", "identity", "log"}, default "auto"
        The default is "log" for a power above 0, and otherwise "identity".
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
    >>> from dask_cpcode.linear_model import TweedieRegressor
    >>> model = TweedieRegressor(power=1.5, alpha=0).fit([[0], [0], [1]], [0, 2, 4])
    >>> model.predict([[0], [1]]).round(3)
    array([1., 4.])
    """

    _rules: ClassVar = {
        "power": Rule(lambda v: is_number(v) and np.isfinite(v), "a finite number"),
        "link": only("auto", "identity", "log"),
        **_Generalised._rules,
    }

    def __init__(
        self,
        *,
        power: float = 0.0,
        link: str = "auto",
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "lbfgs",
        max_iter: int = 100,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.power = power
        self.link = link
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.verbose = verbose
