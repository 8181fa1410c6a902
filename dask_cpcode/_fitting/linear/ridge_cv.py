"""The estimator `RidgeCV`, which `linear_model` makes public.

It scores every penalty from Gram matrices (`moments`), or by iteration if X is too wide
for those. The final fit is that of `Ridge`, on the same coded array.
"""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from dask_cpcode._errors import AccuracyWarning
from dask_cpcode._fitting import losses, minimize
from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.conventions import (
    AMOUNT,
    FLAG,
    fitting,
    only,
    several,
)
from dask_cpcode._fitting.data import Data
from dask_cpcode._fitting.linear import moments, steps
from dask_cpcode._fitting.linear.folds import Folds
from dask_cpcode._fitting.linear.least_squares import LeastSquares, Ridge
from dask_cpcode._fitting.linear.objective import FoldObjective
from dask_cpcode._fitting.linear.penalised import Solver
from dask_cpcode._fitting.linear.quadratic import Penalty
from dask_cpcode._fitting.linear.splitting import CV, Splitting
from dask_cpcode._fitting.problem import Problem
from dask_cpcode._operator import accuracy

#: The precision and the limit of the folds' fits, where they are iterative.
_TOL, _MAX_ITER = 1e-5, 1000


class RidgeCV(LeastSquares):
    """`Ridge` with the best of several penalties, as `sklearn.linear_model.RidgeCV`.

    Parameters
    ----------
    alphas : array_like, default (0.1, 1.0, 10.0)
        The penalties to try.
    fit_intercept : bool, default True
    scoring : {"r2", "neg_mean_squared_error", "neg_root_mean_squared_error"}, optional
        The default is the negative mean squared error without ``cv``, and else R².
    cv : int, splitter or list of splits, optional
        The default leaves out one row at a time, and needs at most 2,048 columns.
    gcv_mode
        Has no effect.
    store_cv_results
        Only its default is supported, as the results would be as long as X.
    alpha_per_target : bool, default False
        Whether each target gets its own penalty. This needs ``cv=None``.

    Attributes
    ----------
    alpha_, best_score_ : float or numpy.ndarray of shape (targets,)
        The chosen penalty, and its score.
    coef_ : numpy.ndarray of shape (columns,) or (targets, columns)
    intercept_ : float or numpy.ndarray of shape (targets,)
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from dask_cpcode.linear_model import RidgeCV
    >>> RidgeCV().fit([[0], [1], [2], [3]], [0, 2, 4, 6]).alpha_
    0.1
    """

    _rules: ClassVar = {
        "alphas": several(AMOUNT),
        "fit_intercept": FLAG,
        "scoring": only(
            None, "r2", "neg_mean_squared_error", "neg_root_mean_squared_error"
        ),
        "cv": CV,
        "gcv_mode": only(None, "auto", "svd", "eigen"),
        "store_cv_results": only(False),
        "alpha_per_target": FLAG,
    }

    def __init__(
        self,
        alphas: ArrayLike = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: str | None = None,
        cv: object = None,
        gcv_mode: str | None = None,
        store_cv_results: bool = False,
        alpha_per_target: bool = False,
    ) -> None:
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.scoring = scoring
        self.cv = cv
        self.gcv_mode = gcv_mode
        self.store_cv_results = store_cv_results
        self.alpha_per_target = alpha_per_target

    @fitting
    def fit(
        self,
        X: object,
        y: object,
        sample_weight: object = None,
        *,
        groups: object = None,
    ) -> RidgeCV:
        """Choose the penalty, and fit all rows with it.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        y : array_like or dask collection, of shape (rows,) or (rows, targets)
        sample_weight : array_like or dask collection, of shape (rows,), optional
        groups : array_like of shape (rows,), optional
            For a splitter that takes groups. They match the rows by position.

        Returns
        -------
        self
        """
        self._check_parameters()
        alphas, splitting = np.ravel(np.asarray(self.alphas, float)), None
        if self.cv is not None or groups is not None:
            splitting = Splitting(self.cv, False, groups)
        if splitting and self.alpha_per_target:
            raise ValueError("alpha_per_target=True needs cv=None.")
        if not (splitting or alphas.all()):
            raise ValueError(
                "With cv=None, alphas must be above 0. Pass cv=5 to try 0."
            )
        given = self._data(X, y, sample_weight, several=True, splitting=splitting)
        with given as (data, shape):
            columns = Columns(data, bool(self.fit_intercept))
            if splitting:
                scores = self._score_folds(data, columns, splitting.folds(data), alphas)
            else:
                scores = self._score_left_out(data, columns, alphas)
            self.alpha_: Any
            self.best_score_: Any
            if self.alpha_per_target and len(data.means) > 1:
                self.alpha_, self.best_score_ = alphas[scores.argmax(0)], scores.max(0)
            else:
                scores = scores.mean(axis=1)
                self.alpha_ = float(alphas[scores.argmax()])
                self.best_score_ = float(scores.max())
            ridge = Ridge(self.alpha_, fit_intercept=self.fit_intercept)
            ridge._fit_data(data, columns, shape)
        self.coef_, self.intercept_ = ridge.coef_, ridge.intercept_
        return self

    def _scores(self, errors: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Turn mean squared errors into scores, given the variances of the targets."""
        if self.scoring == "neg_mean_squared_error":
            return -errors
        if self.scoring == "neg_root_mean_squared_error":
            return np.asarray(-np.sqrt(errors))
        with np.errstate(all="ignore"):  # As scikit-learn scores a constant y.
            scores = np.where(variances > 0, 1 - errors / variances, errors == 0)
        return np.asarray(scores)

    def _score_left_out(
        self, data: Data, columns: Columns, alphas: np.ndarray
    ) -> np.ndarray:
        """Return the scores of leaving out each row, by penalty and target."""
        if not moments.fit_in_memory(data, None):
            raise ValueError(
                "cv=None leaves out one row at a time, which needs at most "
                f"{minimize.LARGEST_FACTOR} columns. Pass cv=5."
            )
        if data.rows < 2:
            raise ValueError("Cannot leave out one row with n_samples=1.")
        intercept = bool(self.fit_intercept)
        found = moments.FoldSquares(data, columns, intercept, None)
        vectors, inverses = found.whole.ridge_inverses(alphas / data.total)
        x = np.zeros((data.columns, max(len(vectors), 1)), data.dtype)
        x[found.live, : len(vectors)] = vectors
        padding = [(0, x.shape[1] - len(vectors)), (0, 0)]
        step = steps.LeaveOneOut(
            data.weights,
            -columns.means @ x,
            found.levels,
            np.pad(inverses, padding) / data.total,
            np.pad(vectors.T @ found.whole.products, padding) * data.total,
            intercept / data.total,
            100 * data.noise,
        )
        _, sums = data.one_pass(x, step)
        squares = sums[:-1].reshape(len(alphas), -1)
        if not np.isfinite(squares).all():
            raise ValueError(
                "Some row decides its own fit, so it cannot be left out. Use larger "
                "alphas, or pass cv=5."
            )
        if sums[-1]:
            message = (
                "With the smallest alphas, some rows nearly decide their own fit, so "
                "the errors of leaving them out have few digits. Use larger alphas, or "
                "pass cv=5."
            )
            accuracy.warn(AccuracyWarning(message))
        if self.scoring is None:
            return np.asarray(-squares / data.rows)
        variances = found.whole.squares - (data.means - found.levels) ** 2
        return self._scores(squares / data.total, variances)

    def _score_folds(
        self, data: Data, columns: Columns, folds: Folds, alphas: np.ndarray
    ) -> np.ndarray:
        """Return the folds' mean scores, by penalty and target."""
        intercept = bool(self.fit_intercept)
        scores = np.empty((folds.count, len(alphas), len(data.means)))
        if moments.fit_in_memory(data, folds):
            pairs = moments.FoldSquares(data, columns, intercept, folds).folds()
            for own, (train, test) in zip(scores, pairs, strict=True):
                vectors, inverses = train.ridge_inverses(alphas / train.total)
                products = vectors.T @ train.products
                for index, inverse in enumerate(inverses.T):
                    w = vectors @ (inverse[:, None] * products)
                    own[index] = self._scores(
                        test.errors(w, train.intercepts(w)), test.squares
                    )
            return np.asarray(scores.mean(axis=0))
        for target in range(len(data.means)):
            problem = Problem(data, losses.Squared((target,)), 0, intercept)
            objective = FoldObjective(problem, columns, folds)
            solver, variances = (
                Solver(objective, _TOL, _MAX_ITER),
                objective.test_variances(),
            )
            for index in np.argsort(-alphas):
                found = solver.solve(
                    [Penalty(0, l2) for l2 in alphas[index] / objective.totals]
                )
                self._warn_unless(found.converged, found.iterations)
                errors = 2 * objective.test_scores(found.x)[0]
                scores[:, index, target] = self._scores(errors, variances)
        return np.asarray(scores.mean(axis=0))
