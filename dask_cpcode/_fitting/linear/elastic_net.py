"""Least squares with an L1 penalty: `Lasso`, `ElasticNet`, and their CV estimators.

`linear_model` makes them public. A single fit runs in `penalised`. Cross-validation
runs on Gram matrices (`moments`), or in `penalised` too if X is too wide for those.
"""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

from dask_cpcode._display.progress import ProgressBar
from dask_cpcode._fitting import losses, minimize
from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.conventions import (
    AMOUNT,
    COUNT,
    FLAG,
    FRACTION,
    Rule,
    count_or_several,
    fitting,
    only,
    several,
)
from dask_cpcode._fitting.data import Data
from dask_cpcode._fitting.linear import moments
from dask_cpcode._fitting.linear.base import (
    Regressor,
)
from dask_cpcode._fitting.linear.folds import Folds
from dask_cpcode._fitting.linear.least_squares import LeastSquares, fit_each_target
from dask_cpcode._fitting.linear.objective import FoldObjective
from dask_cpcode._fitting.linear.penalised import Solver
from dask_cpcode._fitting.linear.quadratic import Penalty
from dask_cpcode._fitting.linear.splitting import CV, Splitting
from dask_cpcode._fitting.problem import Problem

_SHARED_RULES = {
    "fit_intercept": FLAG,
    "precompute": only(False, True, "auto"),
    "max_iter": Rule(lambda value: COUNT.allows(value) and value, "an integer above 0"),
    "copy_X": FLAG,
    "tol": AMOUNT,
    "positive": FLAG,
    "selection": only("cyclic", "random"),
}


def _penalty(alpha: float, l1_ratio: float, positive: bool) -> Penalty:
    return Penalty(
        float(alpha * l1_ratio), float(alpha * (1 - l1_ratio)), bool(positive)
    )


def _dual_gap(objective: FoldObjective, penalty: Penalty, fit: minimize.Fit) -> float:
    x, fun, jac = objective.at(objective.centred(fit.x))
    live = np.flatnonzero(objective.columns.spreads)
    return penalty.dual_gap(x[0, live, 0], fun[0], jac[0, live, 0])


class ElasticNet(LeastSquares):
    """Least squares with L1 and L2 penalties, as `sklearn.linear_model.ElasticNet`.

    Parameters
    ----------
    alpha : float, default 1.0
        The weight of the penalty beside half the mean squared error.
    l1_ratio : float, default 0.5
        The penalty is ``l1_ratio * ‖coef‖₁ + (1 - l1_ratio) / 2 * ‖coef‖²``.
    fit_intercept : bool, default True
    max_iter : int, default 1000
        The most Newton steps for one penalty.
    tol : float, default 1e-4
        Above 2,048 columns, the precision of the predictions over the spread of y.
        Narrower problems are solved in full.
    positive : bool, default False
        Whether the coefficients must be 0 or more.
    precompute, copy_X, random_state, selection
        Have no effect. A Gram matrix as ``precompute`` is refused.
    warm_start : bool, default False
        Whether to start from the last fit.

    Attributes
    ----------
    coef_ : numpy.ndarray of shape (columns,) or (targets, columns)
    intercept_ : float or numpy.ndarray of shape (targets,)
    n_iter_ : int or list of int
    dual_gap_ : float or numpy.ndarray of shape (targets,)
        A bound on how far the objective is above its minimum.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from dask_cpcode.linear_model import ElasticNet
    >>> ElasticNet().fit([[0, 1], [2, 0], [4, 1]], [0, 2, 4]).coef_.round(2)
    array([0.68, 0.  ])
    """

    _rules: ClassVar = {
        "alpha": AMOUNT,
        "l1_ratio": FRACTION,
        "warm_start": FLAG,
        **_SHARED_RULES,
    }

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: bool | str = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: object = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.copy_X = copy_X
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive
        self.random_state = random_state
        self.selection = selection

    @fitting
    def fit(self, X: object, y: object, sample_weight: object = None) -> ElasticNet:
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
        with self._data(X, y, sample_weight, several=True) as (data, _):
            self._fit_data(data, Columns(data, bool(self.fit_intercept)))
        return self

    def _fit_data(self, data: Data, columns: Columns) -> None:
        intercept, count = bool(self.fit_intercept), len(data.means)
        penalty = _penalty(self.alpha, self.l1_ratio, self.positive)
        warm = self._warm_start((data.columns + intercept, count))
        fits, gaps = [], []
        for fit, objective in fit_each_target(
            data, columns, intercept, [penalty] * count, self.tol, self.max_iter, warm
        ):
            fits.append(fit)
            gaps.append(_dual_gap(objective, penalty, fit))
        self._keep(fits, np.hstack([fit.x for fit in fits]), data, flat=count == 1)
        iterations = [fit.iterations for fit in fits]
        self.n_iter_ = iterations if count > 1 else iterations[0]
        self.dual_gap_ = np.array(gaps) if count > 1 else gaps[0]

    @property
    def sparse_coef_(self) -> scipy.sparse.csr_array[Any]:
        """The coefficients as a sparse array, with a row for each target."""
        return scipy.sparse.csr_array(np.atleast_2d(self.coef_))


class Lasso(ElasticNet):
    """Least squares with an L1 penalty, as `sklearn.linear_model.Lasso`.

    Parameters
    ----------
    alpha : float, default 1.0
        The weight of ``‖coef‖₁`` beside half the mean squared error.
    fit_intercept : bool, default True
    max_iter : int, default 1000
        The most Newton steps for one penalty.
    tol : float, default 1e-4
        Above 2,048 columns, the precision of the predictions over the spread of y.
        Narrower problems are solved in full.
    positive : bool, default False
        Whether the coefficients must be 0 or more.
    precompute, copy_X, random_state, selection
        Have no effect. A Gram matrix as ``precompute`` is refused.
    warm_start : bool, default False
        Whether to start from the last fit.

    Attributes
    ----------
    coef_ : numpy.ndarray of shape (columns,) or (targets, columns)
    intercept_ : float or numpy.ndarray of shape (targets,)
    n_iter_ : int or list of int
    dual_gap_ : float or numpy.ndarray of shape (targets,)
        A bound on how far the objective is above its minimum.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from dask_cpcode.linear_model import Lasso
    >>> Lasso().fit([[0, 1], [2, 0], [4, 1]], [0, 2, 4]).coef_
    array([0.625, 0.   ])
    """

    l1_ratio = 1.0

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: bool | str = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: object = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.copy_X = copy_X
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive
        self.random_state = random_state
        self.selection = selection


class _PathCV(Regressor):
    """Chooses an elastic net's penalties by the mean squared errors of folds."""

    _rules: ClassVar = {
        "l1_ratio": several(FRACTION),
        "eps": Rule(lambda value: AMOUNT.allows(value) and value > 0, "above 0"),
        "alphas": count_or_several(AMOUNT),
        "cv": CV,
        "verbose": COUNT,
        "n_jobs": only(None),
        **_SHARED_RULES,
    }

    @fitting
    def fit(
        self,
        X: object,
        y: object,
        sample_weight: object = None,
        *,
        groups: object = None,
    ) -> _PathCV:
        """Choose the penalty, and fit all rows with it.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        y : array_like or dask collection, of shape (rows,)
        sample_weight : array_like or dask collection, of shape (rows,), optional
        groups : array_like of shape (rows,), optional
            For a splitter that takes groups. They match the rows by position.

        Returns
        -------
        self
        """
        self._check_parameters()
        ratios = np.ravel(np.asarray(self.l1_ratio, float))
        if not (np.ndim(self.alphas) or ratios.all()):
            raise ValueError(
                "With l1_ratio=0 there is no largest penalty. List the alphas."
            )
        splitting = Splitting(self.cv, False, groups)
        with (
            self._data(X, y, sample_weight, splitting=splitting) as (data, _),
            ProgressBar("Fitting", bool(self.verbose)) as bar,
        ):
            folds, columns = (
                splitting.folds(data),
                Columns(data, bool(self.fit_intercept)),
            )
            by_grams = moments.fit_in_memory(data, folds)
            search = self._search_by_grams if by_grams else self._search_by_passes
            search(data, columns, folds, ratios, bar)
        return self

    def _grid(self, gradient: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """Return falling penalties for each ratio, given the gradient at zero."""
        if np.ndim(self.alphas):
            alphas = np.sort(np.asarray(self.alphas, float))[::-1]
            return np.tile(alphas, (len(ratios), 1))
        largest = Penalty(0, 0, self.positive).excess(gradient).max(initial=0) / ratios
        grid = np.outer(largest, np.geomspace(1, self.eps, self.alphas))
        least = np.finfo(float).resolution
        return np.where(largest[:, None] <= least, least, grid)

    def _choose(
        self, ratios: np.ndarray, grid: np.ndarray, errors: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Keep the errors, by ratio, penalty and fold.

        Return the best ratio, and its penalties down to the best one.
        """
        row, best = np.unravel_index(errors.mean(axis=2).argmin(), grid.shape)
        self.mse_path_, self.alpha_ = errors.squeeze(), float(grid[row, best])
        self.alphas_ = grid[0] if np.ndim(self.alphas) or len(grid) == 1 else grid
        if isinstance(self, ElasticNetCV):
            self.l1_ratio_ = float(ratios[row])
        return float(ratios[row]), grid[row, : best + 1]

    def _search_by_grams(
        self,
        data: Data,
        columns: Columns,
        folds: Folds,
        ratios: np.ndarray,
        bar: ProgressBar,
    ) -> None:
        found = moments.FoldSquares(data, columns, bool(self.fit_intercept), folds)
        whole, converged = found.whole, True
        grid = self._grid(-whole.products, ratios)
        errors = np.empty((*grid.shape, folds.count))
        for fold, (train, test) in enumerate(found.folds()):
            for row, ratio in enumerate(ratios):
                penalties = [_penalty(one, ratio, self.positive) for one in grid[row]]
                path = list(train.path(penalties, self.max_iter))
                converged &= all(fit.converged for fit in path)
                w = np.transpose([fit.w for fit in path])
                errors[row, :, fold] = test.errors(w, train.intercepts(w))
            bar.update(fold + 1, folds.count, "folds")

        ratio, alphas = self._choose(ratios, grid, errors)
        # A few penalties on the way give the last one a good start.
        penalties = [_penalty(one, ratio, self.positive) for one in alphas[::-10][::-1]]
        *_, (w, self.n_iter_, solved) = whole.path(penalties, self.max_iter)
        self._warn_unless(converged and solved, self.max_iter)
        coef = np.zeros(data.columns)
        coef[found.live] = w
        intercept = found.levels + whole.intercepts(w[:, None]) - columns.means @ coef
        self.coef_, self.intercept_ = (
            coef.astype(data.dtype),
            intercept.astype(data.dtype)[0],
        )
        gradient = whole.gram @ w - whole.products[:, 0]
        loss = (whole.squares[0] + w @ (gradient - whole.products[:, 0])) / 2
        self.dual_gap_: Any = penalties[-1].dual_gap(w, loss, gradient)

    def _search_by_passes(
        self,
        data: Data,
        columns: Columns,
        folds: Folds,
        ratios: np.ndarray,
        bar: ProgressBar,
    ) -> None:
        problem = Problem(data, losses.Squared(), 0, bool(self.fit_intercept))
        gradient = FoldObjective(problem, columns).start.jac[0, :-1]
        grid = self._grid(gradient[columns.spreads > 0], ratios)
        objective = FoldObjective(problem, columns, folds)
        errors, converged = np.empty((*grid.shape, folds.count)), True
        for row, ratio in enumerate(ratios):
            solver = Solver(objective, self.tol, self.max_iter)
            for index, alpha in enumerate(grid[row]):
                found = solver.solve(
                    [_penalty(alpha, ratio, self.positive)] * folds.count
                )
                converged &= found.converged
                errors[row, index] = 2 * objective.test_scores(found.x)[0]
                bar.update(row * grid.shape[1] + index + 1, grid.size, "penalties")
        self._warn_unless(converged, self.max_iter)

        ratio, _ = self._choose(ratios, grid, errors)
        shared = {name: getattr(self, name) for name in _SHARED_RULES}
        model = ElasticNet(self.alpha_, l1_ratio=ratio, **shared)
        model._fit_data(data, columns)
        for name in "coef_", "intercept_", "n_iter_", "dual_gap_":
            setattr(self, name, getattr(model, name))


class ElasticNetCV(_PathCV):
    """`ElasticNet` with the best penalties, as `sklearn.linear_model.ElasticNetCV`.

    Parameters
    ----------
    l1_ratio : float or array_like, default 0.5
        The parts of the penalty that are L1, which are all tried.
    eps : float, default 1e-3
        The smallest penalty over the largest, if ``alphas`` is a number.
    alphas : int or array_like, default 100
        The penalties to try, or how many. The largest then makes all coefficients zero.
    cv : int, splitter or list of splits, optional
        Default: 5 folds.
    verbose : int, default 0
        Above 0, draw a progress bar.
    n_jobs
        Only its default is supported.
    fit_intercept : bool, default True
    max_iter : int, default 1000
        The most Newton steps for one penalty.
    tol : float, default 1e-4
        Above 2,048 columns, the precision of the predictions over the spread of y.
        Narrower problems are solved in full.
    positive : bool, default False
        Whether the coefficients must be 0 or more.
    precompute, copy_X, random_state, selection
        Have no effect. A Gram matrix as ``precompute`` is refused.

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    l1_ratio_ : float
        The chosen ratio.
    alphas_ : numpy.ndarray of shape (alphas,) or (ratios, alphas)
    mse_path_ : numpy.ndarray of shape (alphas, folds) or (ratios, alphas, folds)
    coef_, intercept_, n_iter_, dual_gap_
        Those of the fit to all rows.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_cpcode.linear_model import ElasticNetCV
    >>> X = np.random.default_rng(0).standard_normal((100, 3))
    >>> ElasticNetCV(l1_ratio=[0.1, 1]).fit(X, X[:, 0]).l1_ratio_
    1.0
    """

    def __init__(
        self,
        *,
        l1_ratio: ArrayLike = 0.5,
        eps: float = 1e-3,
        alphas: int | ArrayLike = 100,
        fit_intercept: bool = True,
        precompute: bool | str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        cv: object = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: object = None,
        selection: str = "cyclic",
    ) -> None:
        self.l1_ratio = l1_ratio
        self.eps = eps
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.tol = tol
        self.cv = cv
        self.copy_X = copy_X
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.positive = positive
        self.random_state = random_state
        self.selection = selection


class LassoCV(_PathCV):
    """`Lasso` with the best of many penalties, as `sklearn.linear_model.LassoCV`.

    Parameters
    ----------
    eps : float, default 1e-3
        The smallest penalty over the largest, if ``alphas`` is a number.
    alphas : int or array_like, default 100
        The penalties to try, or how many. The largest then makes all coefficients zero.
    cv : int, splitter or list of splits, optional
        Default: 5 folds.
    verbose : int, default 0
        Above 0, draw a progress bar.
    n_jobs
        Only its default is supported.
    fit_intercept : bool, default True
    max_iter : int, default 1000
        The most Newton steps for one penalty.
    tol : float, default 1e-4
        Above 2,048 columns, the precision of the predictions over the spread of y.
        Narrower problems are solved in full.
    positive : bool, default False
        Whether the coefficients must be 0 or more.
    precompute, copy_X, random_state, selection
        Have no effect. A Gram matrix as ``precompute`` is refused.

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    alphas_ : numpy.ndarray of shape (alphas,)
    mse_path_ : numpy.ndarray of shape (alphas, folds)
    coef_, intercept_, n_iter_, dual_gap_
        Those of the fit to all rows.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_cpcode.linear_model import LassoCV
    >>> X = np.random.default_rng(0).standard_normal((100, 3))
    >>> LassoCV().fit(X, X[:, 0]).coef_.round(2)
    array([1., 0., 0.])
    """

    l1_ratio = 1.0

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: int | ArrayLike = 100,
        fit_intercept: bool = True,
        precompute: bool | str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        cv: object = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: object = None,
        selection: str = "cyclic",
    ) -> None:
        self.eps = eps
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.tol = tol
        self.cv = cv
        self.copy_X = copy_X
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.positive = positive
        self.random_state = random_state
        self.selection = selection
