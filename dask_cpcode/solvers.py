"""Solvers that SciPy lacks. SciPy's own take a `CodedArray` as it is."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from contextlib import closing

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from dask_cpcode._fitting.descent import Descent
from dask_cpcode._fitting.objective import LossFunction, named_problem
from dask_cpcode._fitting.problem import Problem
from dask_cpcode._fitting.svd import svd
from dask_cpcode._inputs import labels
from dask_cpcode._passes import targets
from dask_cpcode._stripes.blocks import Block

__all__ = ["Objective", "gradient_descent", "objective", "svd"]

_LOSSES = ("squared", "logistic", "multinomial", "poisson")


def objective(
    C: LinearOperator | Block,
    b: object,
    *,
    loss: str | LossFunction = "squared",
    weights: object = None,
    intercept: bool = False,
    l2: float = 0.0,
) -> Objective:
    """Make a linear model's loss and gradient, for ``scipy.optimize.minimize``.

    The function is ``average(loss(C @ coef + intercept, b), weights)``, plus
    ``l2 / 2 * ‖coef‖²``. Every row counts in every call, whoever is late.

    Parameters
    ----------
    C : CodedArray
        The data, one sample in each row. Any real SciPy linear operator works too.
    b : array_like, Series or dask array, of shape (rows,) or (rows, 1)
        The targets. For the logistic loss, labels 0 and 1, or -1 and 1. For the
        multinomial loss, whole numbers or text.
    loss : {"squared", "logistic", "multinomial", "poisson"} or callable
        Of a prediction ``z``: ``(z - b)² / 2``; ``log(1 + exp(-b z))`` with ``b`` as
        -1 and 1; ``-log(softmax(z)[b])``; or ``exp(z) - b z``. A function
        ``loss(z, b)`` gets vectors for some of the rows, with ``b`` as float64, and
        returns two such vectors: each row's loss, and its derivative by ``z``. It runs
        on the workers, as the function of `CodedArray.sum_blocks` does.
    weights : array_like, Series or dask array, of shape (rows,), optional
        How much each row counts. None may be negative.
    intercept : bool
        Whether the parameters end with an intercept, which is not penalised.
    l2 : float
        The weight of the penalty.

    Returns
    -------
    Objective
        Pass it with ``jac=True``. It keeps ``b`` and the weights until it is closed.

    Raises
    ------
    ValueError
        If the data hold NaN or infinity, or the targets do not suit the loss.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.optimize import minimize
    >>> from dask_cpcode import coded
    >>> from dask_cpcode.solvers import objective
    >>> A = np.random.default_rng(0).standard_normal((200, 2))
    >>> with coded(A) as C, objective(C, A @ [1, 2] + 5, intercept=True) as f:
    ...     result = minimize(f, f.x0, jac=True, method="L-BFGS-B")
    >>> coef, intercept = f.split(result.x)
    >>> coef.round(3), float(intercept.round(3))
    (array([1., 2.]), 5.0)
    """
    if not callable(loss) and loss not in _LOSSES:
        raise ValueError(f"Unknown loss {loss!r}. Use one of {_LOSSES}, or a function.")
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, not {intercept!r}.")
    _check_rules(("l2", l2, 0 <= l2 < np.inf, "0 or more"))
    problem, is_complex = named_problem(C, b, loss, weights, bool(intercept), l2)
    try:
        if is_complex:
            raise ValueError(
                "SciPy minimises over real numbers, and the data are complex. Use "
                "gradient_descent, or scipy.sparse.linalg.lsqr."
            )
        problem.data.check_finite()
    except ValueError:
        problem.data.close()
        raise
    return Objective(problem, loss == "multinomial")


class Objective:
    """A function from flat parameters to ``(loss, gradient)``. `objective` makes it.

    Each call is one pass over the matrix. Where the loss overflows, it is infinite.
    """

    def __init__(self, problem: Problem, by_class: bool) -> None:
        self._problem, self._by_class = problem, by_class

    @property
    def x0(self) -> np.ndarray:
        """Zeros, one for each parameter."""
        return np.zeros(self._problem.shape).ravel()

    @property
    def classes(self) -> np.ndarray | None:
        """For the multinomial loss, the sorted labels. Otherwise None."""
        return self._problem.data.classes if self._by_class else None

    def __call__(self, x: ArrayLike) -> tuple[float, np.ndarray]:
        point = self._problem.at(self._shaped(x))
        return point.fun, point.jac.ravel()

    def split(self, x: ArrayLike) -> tuple[np.ndarray, np.ndarray | np.float64]:
        """Take flat parameters apart, so that ``C @ coef + intercept`` predicts.

        Parameters
        ----------
        x : array_like
            As long as `x0`.

        Returns
        -------
        coef : numpy.ndarray of shape (columns,), or (columns, classes)
        intercept : float, or numpy.ndarray of shape (classes,)
            Zero if the model has none.
        """
        coef, intercepts = self._problem.split(self._shaped(x))
        return (coef, intercepts) if self._by_class else (coef[:, 0], intercepts[0])

    def _shaped(self, x: ArrayLike) -> np.ndarray:
        x = np.asarray(x)
        rows, outputs = self._problem.shape
        if x.shape != (rows * outputs,) or x.dtype.kind not in "biuf":
            raise ValueError(
                f"x must be real, with shape ({rows * outputs},), not {x.dtype} with "
                f"shape {x.shape}. Start from the objective's x0."
            )
        return np.asarray(x, float).reshape(rows, outputs)

    def close(self) -> None:
        """Release the targets, as garbage collection does. The matrix stays open."""
        self._problem.data.close()

    def __enter__(self) -> Objective:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def gradient_descent(
    C: LinearOperator | Block,
    b: object,
    x0: object = None,
    *,
    loss: str | LossFunction = "squared",
    l2: float = 0.0,
    step: float | None = None,
    momentum: float | None = None,
    tol: float = 1e-6,
    maxiter: int = 1000,
    callback: Callable[[OptimizeResult], object] | None = None,
    progress: bool | None = None,
) -> OptimizeResult:
    """Minimise ``mean(loss(C @ x, b)) + l2 / 2 * ‖x‖²``, at one pass over C a step.

    Parameters
    ----------
    C : CodedArray
        The data, one sample in each row. Any SciPy linear operator works too.
    b : array_like, Series or dask array, of shape (rows,) or (rows, 1)
        The targets. For the logistic loss, labels 0 and 1, or -1 and 1.
    x0 : array_like of shape (columns,), optional
        Where to start. Default: zeros.
    loss : {"squared", "logistic"} or callable
        ``(z - b)² / 2``, or ``log(1 + exp(-b z))`` with ``b`` as -1 and 1. A function
        ``loss(z, b)`` returns each row's loss and its derivative, as in `objective`.
    l2 : float
        The weight of the penalty.
    step : float, optional
        Default: one over the largest curvature, found by a few power iterations. A
        callable loss starts from the squared loss's step, which is halved whenever
        it proves too long.
    momentum : float, optional
        Nesterov's momentum, from 0 (none) up to but not including 1. Default: it
        grows from step to step, and starts over when it points uphill.
    tol : float
        Stop when the gradient's norm is ``tol`` times that at ``x = 0``.
    maxiter : int
        The most steps to take.
    callback : callable, optional
        Called after each step with an `~scipy.optimize.OptimizeResult` that has
        ``x``, ``fun``, ``jac`` and ``nit``. It may raise `StopIteration`.
    progress : bool, optional
        Whether to draw a bar. Default: on a terminal and in a notebook.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x``, ``fun``, ``jac``, ``nit``, ``step``, ``success``, ``message`` and
        ``status``: 0 converged, 1 reached ``maxiter``, 2 diverged, 3 stopped by the
        callback. After divergence, ``x`` is the best point that was seen.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_cpcode import coded
    >>> from dask_cpcode.solvers import gradient_descent
    >>> A = np.random.default_rng(0).standard_normal((200, 3))
    >>> with coded(A) as C:
    ...     result = gradient_descent(C, A @ [1.0, 2.0, 3.0])
    >>> result.success, result.x.round(3)
    (True, array([1., 2., 3.]))
    """
    whole = isinstance(maxiter, numbers.Integral)
    _check_rules(
        ("l2", l2, 0 <= l2 < np.inf, "0 or more"),
        ("step", step, step is None or 0 < step < np.inf, "above 0"),
        ("momentum", momentum, momentum is None or 0 <= momentum < 1, "in [0, 1)"),
        ("tol", tol, tol >= 0, "0 or more"),
        ("maxiter", maxiter, whole and maxiter >= 0, "an integer, 0 or more"),
    )
    if not callable(loss) and loss not in ("squared", "logistic"):
        raise ValueError(
            f"Unknown loss {loss!r}. Use 'squared' or 'logistic', or a function, or "
            "see objective()."
        )
    start = None
    if x0 is not None:
        order = labels.order(targets.axis_labels(C, 1), labels.of(x0, 0), "x0", False)
        start = np.asarray(targets.as_numbers(x0, "x0"))
        start = start if order is None else start[order]
    problem, is_complex = named_problem(C, b, loss, None, False, float(l2))
    with closing(problem.data):
        descent = Descent(problem, is_complex, step, momentum, tol, maxiter)
        return descent.run(start, callback, progress)


def _check_rules(*rules: tuple[str, object, object, str]) -> None:
    for name, value, fits, rule in rules:
        if not fits:
            raise ValueError(f"{name} must be {rule}, not {value!r}.")
