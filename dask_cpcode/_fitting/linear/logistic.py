"""The classifiers `LogisticRegression` and `LogisticRegressionCV`.

`linear_model` makes them public. A fit with no L1 penalty runs in `_fitting.minimize`.
One with that penalty runs in `penalised`, as do the fits of all folds together.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin

from dask_cpcode._display.progress import ProgressBar
from dask_cpcode._fitting import losses, predictions
from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.conventions import (
    AMOUNT,
    COUNT,
    FLAG,
    FRACTION,
    Link,
    Prediction,
    Rule,
    count_or_several,
    fitting,
    is_number,
    only,
    several,
)
from dask_cpcode._fitting.data import Data
from dask_cpcode._fitting.linear.base import (
    LinearModel,
    WithErrors,
    one_offset_for_many_classes,
)
from dask_cpcode._fitting.linear.objective import FoldObjective
from dask_cpcode._fitting.linear.penalised import Solver
from dask_cpcode._fitting.linear.quadratic import Penalty
from dask_cpcode._fitting.linear.splitting import CV, Splitting
from dask_cpcode._fitting.problem import Problem
from dask_cpcode._operator import accuracy
from dask_cpcode._passes.pairing import from_one_evaluation

_STRENGTH = Rule(lambda value: is_number(value) and value > 0, "above 0")
_SHARED_RULES = {
    # scikit-learn's default is "deprecated", which leaves the choice to l1_ratio.
    "penalty": only("deprecated", "l1", "l2", "elasticnet", None),
    "n_jobs": only(None),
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
    "solver": only("lbfgs", "newton-cg", "newton-cholesky", "sag", "saga"),
    "max_iter": COUNT,
    "verbose": COUNT,
}


class _Classifier(ClassifierMixin, LinearModel):  # type: ignore[misc]
    """A linear model of the log-odds of classes, whatever chooses its penalty."""

    def _ratios(self, given: ArrayLike | None, name: str) -> np.ndarray:
        """Return the L1 parts of the penalty, from ``penalty`` and the ratios."""
        if self.penalty == "elasticnet" and given is None:
            raise ValueError(f"penalty='elasticnet' needs {name}, from 0 to 1.")
        ratios = np.ravel(np.asarray(0 if given is None else given, float))
        if self.penalty not in ("l1", "l2"):
            return ratios
        ratio = float(self.penalty == "l1")
        if not np.isin(ratios, [0, ratio]).all():
            message = f"penalty={self.penalty!r} overrides {name}. Leave out penalty."
            accuracy.warn(UserWarning(message))
        return np.array([ratio])

    def _problem(self, data: Data) -> Problem:
        """Return the loss on this data, with no penalty yet."""
        factors = self._class_weights(data)
        masses = data.masses if factors is None else factors * data.masses
        if np.count_nonzero(masses) < 2:
            raise ValueError(
                "A classifier needs samples of at least 2 classes, but y has only "
                f"one class with any weight, or none: {data.classes[masses > 0]}."
            )
        if len(masses) > 2 and data.offset is not None:
            raise one_offset_for_many_classes()
        loss = (
            losses.Logistic(1) if len(masses) == 2 else losses.Multinomial(len(masses))
        )
        return Problem(data, loss, 0, bool(self.fit_intercept), factors)

    def _keep(self, problem: Problem, x: np.ndarray, sparse: bool) -> None:
        """Set the fitted attributes from a problem's parameters."""
        if x.shape[1] > 1:
            # Adding the same to all classes changes no prediction, but it spoils zeros.
            free = slice(problem.data.columns if sparse else 0, None)
            x[free] -= x[free].mean(axis=1, keepdims=True)
        coef, self.intercept_ = problem.split(x)
        self.coef_, self.classes_ = coef.T, problem.data.classes

    def _score_power(self) -> None:
        return None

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

    def decision_function(self, X: object, *, offset: object = None) -> Prediction:
        """Return each class's score, or for two classes the log-odds of the second.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        offset : array_like or dask collection, of shape (rows,), optional
            Added to the log-odds of two classes.

        Returns
        -------
        numpy.ndarray or dask.array.Array, of shape (rows,) or (rows, classes)
            Lazy if ``X`` is a dask collection.
        """
        return self._predict(X, np.asarray, offset=offset)

    def predict(self, X: object, *, offset: object = None) -> Prediction:
        """Return each row's likeliest class.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        offset : array_like or dask collection, of shape (rows,), optional
            Added to the log-odds of two classes.

        Returns
        -------
        numpy.ndarray or dask.array.Array, of shape (rows,)
            Lazy if ``X`` is a dask collection.
        """
        return self._predict(X, offset=offset)

    def predict_proba(self, X: object, *, offset: object = None) -> Prediction:
        """Return the probability of each of ``classes_``.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        offset : array_like or dask collection, of shape (rows,), optional
            Added to the log-odds of two classes.

        Returns
        -------
        numpy.ndarray or dask.array.Array, of shape (rows, classes)
            Lazy if ``X`` is a dask collection.
        """
        return self._predict(X, predictions.chances, offset=offset)

    def predict_log_proba(self, X: object, *, offset: object = None) -> Prediction:
        """Return the logarithm of `predict_proba`, with no underflow.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        offset : array_like or dask collection, of shape (rows,), optional
            Added to the log-odds of two classes.

        Returns
        -------
        numpy.ndarray or dask.array.Array, of shape (rows, classes)
            Lazy if ``X`` is a dask collection.
        """
        return self._predict(X, predictions.log_chances, offset=offset)

    def score(
        self,
        X: object,
        y: object,
        sample_weight: object = None,
        *,
        offset: object = None,
    ) -> float:
        """Return the accuracy, or the ``scoring`` of a `LogisticRegressionCV`.

        Parameters
        ----------
        X, y, sample_weight, offset
            As for ``fit``. Dask collections are scored on the cluster.

        Returns
        -------
        float
        """
        if getattr(self, "scoring", None) == "neg_log_loss":
            return self._neg_log_loss(X, y, sample_weight, offset)
        return self._score(X, y, sample_weight, offset)

    @from_one_evaluation
    def _neg_log_loss(
        self, X: object, y: object, weights: object, offset: object
    ) -> float:
        link = predictions.log_chances
        with self._beside_predictions(X, y, weights, offset, link) as given:
            return predictions.mean_log_chance(self.classes_, *given)


class LogisticRegression(_Classifier, WithErrors):
    """A classifier, as `sklearn.linear_model.LogisticRegression`.

    Three classes or more are fitted together, with the multinomial loss.

    Parameters
    ----------
    penalty : {"l1", "l2", "elasticnet", None}, optional
        scikit-learn's older way to choose the penalty. It overrides ``l1_ratio``.
    C : float, default 1.0
        The inverse of the penalty's strength. Infinity for none.
    l1_ratio : float, default 0.0
        The penalty is ``l1_ratio * ‖coef‖₁ + (1 - l1_ratio) / 2 * ‖coef‖²``.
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
    dual, intercept_scaling, n_jobs
        Only their defaults are supported.
    solver, random_state
        Have no effect. "liblinear" is refused, as it penalises the intercept.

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

    _rules: ClassVar = {
        "C": _STRENGTH,
        "l1_ratio": Rule(lambda v: v is None or FRACTION.allows(v), FRACTION.words),
        "warm_start": FLAG,
        **_SHARED_RULES,
    }

    def __init__(
        self,
        penalty: str | None = "deprecated",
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
        self,
        X: object,
        y: object,
        sample_weight: object = None,
        *,
        offset: object = None,
    ) -> LogisticRegression:
        """Fit the model.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        y : array_like or dask collection, of shape (rows,)
            Labels: whole numbers, booleans or text.
        sample_weight : array_like or dask collection, of shape (rows,), optional
        offset : array_like or dask collection, of shape (rows,), optional
            A known term of each row, which is added to ``X @ coef_ + intercept_``.

        Returns
        -------
        self
        """
        with self._data(X, y, sample_weight, labels=True, offset=offset) as (data, _):
            (ratio,) = self._ratios(self.l1_ratio, "l1_ratio")
            problem = self._problem(data)
            strength = (
                0 if self._penalty_remedy() is None else 1 / (self.C * problem.total)
            )
            problem.l2 = strength * (1 - ratio)
            fit = self._minimize(
                problem, self._warm_start(problem.shape), strength * ratio
            )
        self._keep(problem, fit.x, sparse=bool(strength * ratio))
        self.n_iter_ = np.array([fit.iterations], np.int32)
        return self

    def _penalty_remedy(self) -> str | None:
        return None if self.penalty is None or np.isinf(self.C) else "C=numpy.inf"


class LogisticRegressionCV(_Classifier):
    """A classifier with the best of several penalties, as scikit-learn's of this name.

    Parameters
    ----------
    Cs : int or array_like, default 10
        The values of C to try, or how many from 1e-4 to 1e4.
    l1_ratios : array_like, optional
        The parts of the penalty that are L1, which are all tried. Default: 0.
    cv : int, splitter or list of splits, optional
        Default: 5 stratified folds.
    scoring : {"accuracy", "neg_log_loss"}, optional
        Default: accuracy.
    refit : bool, default True
        Whether to fit all rows with the best penalty. Otherwise the model is the mean
        of each fold's best.
    use_legacy_attributes : bool, default True
        Whether the attributes have the shapes of scikit-learn 1.7, or those that its
        later releases give with False.
    penalty, fit_intercept, class_weight, tol, max_iter, verbose
        As for `LogisticRegression`.
    dual, intercept_scaling, solver, n_jobs, random_state
        As for `LogisticRegression`.

    Attributes
    ----------
    C_, l1_ratio_
        The chosen penalty.
    Cs_, l1_ratios_ : numpy.ndarray
        The penalties that were tried.
    scores_, coefs_paths_, n_iter_
        Each fold's score, parameters and iterations for each penalty.
    classes_, coef_, intercept_, n_features_in_, feature_names_in_
        As for `LogisticRegression`.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_cpcode.linear_model import LogisticRegressionCV
    >>> X = np.random.default_rng(0).standard_normal((100, 3))
    >>> model = LogisticRegressionCV(Cs=[0.001, 0.1], l1_ratios=[1]).fit(X, X[:, 0] > 0)
    >>> model.C_, model.coef_ != 0
    (array([0.1]), array([[ True, False, False]]))
    """

    _rules: ClassVar = {
        **_SHARED_RULES,
        "penalty": only("deprecated", "l1", "l2", "elasticnet"),
        "Cs": count_or_several(_STRENGTH),
        "l1_ratios": Rule(
            lambda value: value is None or several(FRACTION).allows(value),
            several(FRACTION).words,
        ),
        "cv": CV,
        "scoring": only(None, "accuracy", "neg_log_loss"),
        "refit": FLAG,
        "use_legacy_attributes": FLAG,
    }

    def __init__(
        self,
        *,
        Cs: int | ArrayLike = 10,
        l1_ratios: ArrayLike | None = None,
        fit_intercept: bool = True,
        cv: object = None,
        dual: bool = False,
        penalty: str = "deprecated",
        scoring: str | None = None,
        solver: str = "lbfgs",
        tol: float = 1e-4,
        max_iter: int = 100,
        class_weight: Mapping[Any, float] | str | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: object = None,
        use_legacy_attributes: bool = True,
    ) -> None:
        self.Cs = Cs
        self.l1_ratios = l1_ratios
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.dual = dual
        self.penalty = penalty
        self.scoring = scoring
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.refit = refit
        self.intercept_scaling = intercept_scaling
        self.random_state = random_state
        self.use_legacy_attributes = use_legacy_attributes

    @fitting
    def fit(
        self,
        X: object,
        y: object,
        sample_weight: object = None,
        *,
        offset: object = None,
        groups: object = None,
    ) -> LogisticRegressionCV:
        """Choose the penalty, and fit all rows with it.

        Parameters
        ----------
        X : CodedArray, or anything that `coded` takes
        y : array_like or dask collection, of shape (rows,)
        sample_weight : array_like or dask collection, of shape (rows,), optional
        offset : array_like or dask collection, of shape (rows,), optional
            A known term of each row, which is added to ``X @ coef_ + intercept_``.
        groups : array_like of shape (rows,), optional
            For a splitter that takes groups. They match the rows by position.

        Returns
        -------
        self
        """
        self._check_parameters()
        ratios, Cs = self._ratios(self.l1_ratios, "l1_ratios"), np.asarray(self.Cs)
        self.Cs_ = Cs.astype(float) if Cs.ndim else np.logspace(-4, 4, int(Cs))
        splitting = Splitting(self.cv, True, groups)
        given = self._data(
            X, y, sample_weight, True, offset=offset, splitting=splitting
        )
        with given as (data, _):
            problem = self._problem(data)
            columns = Columns(data, problem.intercept)
            objective = FoldObjective(problem, columns, splitting.folds(data))
            paths, scores, iterations = self._search(objective, ratios)
            # Ties go to the first C that was listed, and then to the first ratio.
            flat, folds = scores.reshape(len(scores), -1), np.arange(len(scores))
            best = flat.sum(axis=0).argmax() if self.refit else flat.argmax(axis=1)
            which_C, which_ratio = np.unravel_index(best, scores.shape[1:])
            C, ratio = self.Cs_[which_C].mean(), ratios[which_ratio].mean()
            x = paths[folds, which_C, which_ratio].mean(axis=0)
            if self.refit:
                strength = 1 / (C * problem.total)
                problem.l2 = strength * (1 - ratio)
                x = self._minimize(problem, x, strength * ratio, columns).x
        self._keep(problem, x, sparse=bool(ratio))
        self._keep_search(float(C), float(ratio), ratios, paths, scores, iterations)
        return self

    def _search(
        self, objective: FoldObjective, ratios: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the parameters, scores and iterations, by fold, C and ratio."""
        folds, size, outputs = objective.start.x.shape
        size -= not objective.intercept
        scores = np.empty((folds, len(self.Cs_), len(ratios)))
        paths = np.empty((*scores.shape, size, outputs))
        iterations, converged = np.empty(scores.shape, np.int32), True
        with ProgressBar("Searching", bool(self.verbose)) as bar:
            for column, ratio in enumerate(ratios):
                solver = Solver(objective, self.tol, self.max_iter)
                for done, row in enumerate(
                    np.argsort(self.Cs_), column * len(self.Cs_)
                ):
                    strengths = 1 / (self.Cs_[row] * objective.totals)
                    found = solver.solve(
                        [Penalty(one * ratio, one * (1 - ratio)) for one in strengths]
                    )
                    converged &= found.converged
                    loss, right = objective.test_scores(found.x)
                    scores[:, row, column] = (
                        -loss if self.scoring == "neg_log_loss" else right
                    )
                    paths[:, row, column] = objective.uncentred(found.x)[:, :size]
                    iterations[:, row, column] = found.iterations
                    bar.update(done + 1, scores[0].size, "penalties")
        self._warn_unless(converged, int(iterations.max()))
        if outputs > 1 and objective.intercept:
            paths[..., -1, :] -= paths[..., -1, :].mean(axis=-1, keepdims=True)
        return paths, scores, iterations

    def _keep_search(
        self,
        C: float,
        ratio: float,
        ratios: np.ndarray,
        paths: np.ndarray,
        scores: np.ndarray,
        iterations: np.ndarray,
    ) -> None:
        """Set the attributes that describe the search, in scikit-learn's shapes."""
        self.l1_ratios_ = np.array([None]) if self.l1_ratios is None else ratios
        found: dict[str, object]
        if self.use_legacy_attributes:
            labels = self.classes_[-paths.shape[-1] :]
            if self.l1_ratios is None:
                paths, scores, iterations = (
                    a[:, :, 0] for a in (paths, scores, iterations)
                )
            found = {
                "C_": np.full(len(labels), C),
                "l1_ratio_": np.full(
                    len(labels), None if self.l1_ratios is None else ratio
                ),
                "coefs_paths_": dict(
                    zip(labels, np.moveaxis(paths, -1, 0), strict=True)
                ),
                "scores_": {label: scores.copy() for label in labels},
                "n_iter_": iterations[None],
            }
        else:
            found = {
                "C_": C,
                "l1_ratio_": ratio,
                "coefs_paths_": paths.transpose(0, 2, 1, 4, 3),
                "scores_": scores.swapaxes(1, 2),
                "n_iter_": iterations.swapaxes(1, 2),
            }
        for name, value in found.items():
            setattr(self, name, value)
