"""The estimators `LinearRegression` and `Ridge`, which `linear_model` makes public."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin

from dask_cpcode._fitting import coordinates, losses, minimize
from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.conventions import (
    AMOUNT,
    COUNT,
    FLAG,
    Rule,
    fitting,
    only,
)
from dask_cpcode._fitting.data import Data
from dask_cpcode._fitting.linear.base import (
    Regressor,
    WithErrors,
)
from dask_cpcode._fitting.linear.objective import FoldObjective
from dask_cpcode._fitting.linear.penalised import Solver
from dask_cpcode._fitting.linear.quadratic import Penalty
from dask_cpcode._fitting.problem import Problem

#: The limit of a least squares fit that is given none.
_MAX_ITER = 1000


class LeastSquares(MultiOutputMixin, Regressor):  # type: ignore[misc]
    """A model of least squares that takes several targets."""

    def _keep(
        self, fits: list[minimize.Fit], x: np.ndarray, data: Data, flat: bool
    ) -> None:
        stuck = [fit.iterations for fit in fits if not fit.converged]
        self._warn_unless(not stuck, max(stuck, default=0))
        x = x.astype(data.dtype)
        x = x[:, 0] if flat else x
        self.coef_ = x[: data.columns].T
        self.intercept_ = x[-1] if self.fit_intercept else 0.0


def fit_each_target(
    data: Data,
    columns: Columns,
    intercept: bool,
    penalties: Sequence[Penalty],
    tol: float,
    max_iter: int,
    warm: np.ndarray | None = None,
) -> Iterator[tuple[minimize.Fit, FoldObjective]]:
    """Fit each target with its penalty, which may be L1 or forbid negative signs."""
    solver = None
    if data.columns <= minimize.LARGEST_FACTOR:
        tol = min(tol, 1e-9)
    for target, penalty in enumerate(penalties):
        problem = Problem(data, losses.Squared((target,)), 0, intercept)
        start = None if warm is None else warm[:, [target]]
        if start is not None and penalty.positive:
            start[: data.columns] = start[: data.columns].clip(0)
        objective = FoldObjective(problem, columns, warm=start)
        solver = solver or Solver(objective, tol, max_iter)
        solver.switch_to(objective)
        found = solver.solve([penalty])
        x = objective.uncentred(found.x)[0, : problem.shape[0]]
        yield minimize.Fit(x, found.iterations, found.converged), objective


class LinearRegression(LeastSquares, WithErrors):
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
    n_jobs
        Only its default is supported.
    positive : bool, default False
        Whether the coefficients must be 0 or more.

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
        "positive": FLAG,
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
            if hasattr(self, "rank_"):
                del self.rank_, self.singular_
            if data.columns <= minimize.LARGEST_FACTOR:
                problem = self._problem(data)
                basis = coordinates.whiten(problem, columns, 1, self.tol)
                fit = minimize.least_squares(problem, basis)
                self._describe(data, basis)
                if self.positive:
                    x = _nearest_positive(fit.x, basis, columns, self.rank_)
                    fit = fit._replace(x=x)
                fits = [fit]
            elif self.positive:
                penalties = [Penalty(0, 0, True) for _ in every]
                each = fit_each_target(
                    data, columns, intercept, penalties, self.tol, _MAX_ITER
                )
                fits = [fit for fit, _ in each]
            else:
                problems = (
                    Problem(data, losses.Squared((j,)), 0, intercept) for j in every
                )
                fits = [
                    minimize.minimize(p, columns, self.tol, _MAX_ITER) for p in problems
                ]
        self._keep(fits, np.hstack([fit.x for fit in fits]), data, flat=not shape)
        return self

    def _problem(self, data: Data) -> Problem:
        loss = losses.Squared(tuple(range(len(data.means))))
        return Problem(data, loss, 0, bool(self.fit_intercept))

    def _penalty_remedy(self) -> str | None:
        return "positive=False" if self.positive else None

    def _describe(self, data: Data, basis: coordinates.Whitened) -> None:
        # The directions whiten X, so their singular values are the inverse of its own.
        self.rank_ = basis.directions.shape[1] - bool(self.fit_intercept)
        inverses = scipy.linalg.svdvals(basis.directions[: data.columns])[: self.rank_]
        self.singular_ = np.zeros(min(data.rows, data.columns), data.dtype)
        self.singular_[: self.rank_] = np.sqrt(data.total) / inverses[::-1]


def _nearest_positive(
    x: np.ndarray, basis: coordinates.Whitened, columns: Columns, rank: int
) -> np.ndarray:
    """Return the best fit with no negative coefficients, given the best fit ``x``.

    It is the one whose predictions are nearest to those of ``x``. The basis whitens X,
    so its inverse measures that distance, with more digits than a Gram matrix has.
    """
    if not rank:
        return x
    live, width = np.flatnonzero(columns.spreads), len(columns.spreads)
    spreads = columns.spreads[live, None]
    directions = spreads * basis.directions[live]
    null, _ = np.linalg.qr(spreads * basis.null[live])
    directions -= null @ (null.T @ directions)
    vectors, roots, _ = np.linalg.svd(directions, full_matrices=False)
    factor = (vectors[:, :rank] / roots[:rank]).T
    nearest = x.copy()
    for target, predictions in enumerate((factor @ (spreads * x[live])).T):
        found, _ = scipy.optimize.nnls(factor, predictions, maxiter=30 * len(live))
        nearest[live, target] = found / spreads[:, 0]
    nearest[width:] += columns.means @ (x - nearest)[:width]
    return nearest


class Ridge(LeastSquares):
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
    solver
        Only its default is supported.
    positive : bool, default False
        Whether the coefficients must be 0 or more.
    random_state
        Has no effect, as with scikit-learn's default solver.

    Attributes
    ----------
    coef_ : numpy.ndarray of shape (columns,) or (targets, columns)
    intercept_ : float or numpy.ndarray of shape (targets,)
    n_iter_ : numpy.ndarray of shape (targets,)
        The steps of L-BFGS, or 1 for a direct solve.
    solver_ : {"eigh", "lbfgs", "newton"}
        Whether the solve was direct. It is "newton" with ``positive``.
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
        "positive": FLAG,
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
            self._fit_data(data, Columns(data, bool(self.fit_intercept)), shape)
        return self

    def _fit_data(self, data: Data, columns: Columns, shape: tuple[int, ...]) -> None:
        intercept, count = bool(self.fit_intercept), len(data.means)
        if np.size(self.alpha) not in (1, count):
            raise ValueError(
                f"alpha has {np.size(self.alpha)} values for {count} targets."
            )
        l2 = np.broadcast_to(
            np.ravel(np.asarray(self.alpha, float)) / data.total, count
        )
        small = data.columns <= minimize.LARGEST_FACTOR
        tol = min(self.tol, 1e-10) if small else self.tol
        max_iter = _MAX_ITER if self.max_iter is None else self.max_iter
        if self.positive:
            self.solver_, penalties = "newton", [Penalty(0, one, True) for one in l2]
            each = fit_each_target(data, columns, intercept, penalties, tol, max_iter)
            fits = [fit for fit, _ in each]
        # With one target, L-BFGS is often done before a Gram matrix would be.
        elif small and (
            count > 1 or not l2[0] or minimize.whitens_at_once(data.rows, data.columns)
        ):
            self.solver_, fits = "eigh", _solve_directly(data, columns, intercept, l2)
        else:
            self.solver_, fits = "lbfgs", []
            for target, one in enumerate(l2):
                problem = Problem(data, losses.Squared((target,)), one, intercept)
                fits.append(minimize.minimize(problem, columns, tol, max_iter))
        self.n_iter_ = np.array([fit.iterations for fit in fits], np.int32)
        self._keep(fits, np.hstack([fit.x for fit in fits]), data, flat=not shape)
        # scikit-learn's Ridge does this, unlike its LinearRegression.
        if shape == (1,):
            self.coef_ = self.coef_[0]


def _solve_directly(
    data: Data, columns: Columns, intercept: bool, l2: np.ndarray
) -> list[minimize.Fit]:
    """Return each target's ridge fit. Targets with the same penalty share passes."""
    fits = {}
    for value in np.unique(l2):
        some = np.flatnonzero(l2 == value).tolist()
        problem = Problem(data, losses.Squared(tuple(some)), value, intercept)
        fit = minimize.least_squares(problem, coordinates.whiten(problem, columns, 1))
        for place, target in enumerate(some):
            fits[target] = minimize.Fit(fit.x[:, [place]], 1, fit.converged)
    return [fits[target] for target in range(len(l2))]
