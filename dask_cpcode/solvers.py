"""Solvers that SciPy lacks. SciPy's own take a `CodedArray` as it is."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.special import expit

from dask_cpcode._display.progress import ProgressBar
from dask_cpcode._inputs.operands import as_operand

__all__ = ["gradient_descent"]

#: The objective has diverged once it is this many times its first value.
_DIVERGED = 1e8
_MESSAGES = (
    "The gradient is below the tolerance.",
    "Reached maxiter. Raise it, or scale the columns of A to a similar size.",
    "Diverged. Use a smaller step or momentum, or leave both to the defaults.",
    "The callback raised StopIteration.",
)


def gradient_descent(
    C: Any,
    b: Any,
    x0: Any = None,
    *,
    loss: str = "squared",
    l2: float = 0.0,
    step: float | None = None,
    momentum: float | None = None,
    tol: float = 1e-6,
    maxiter: int = 1000,
    callback: Callable[[OptimizeResult], Any] | None = None,
    progress: bool | None = None,
) -> OptimizeResult:
    """Minimise ``mean(loss(C @ x, b)) + l2 / 2 * ‖x‖²``, at two products a step.

    Parameters
    ----------
    C : CodedArray
        The data, one sample in each row. Any SciPy linear operator works too.
    b : array_like of shape (rows,)
        The targets. For the logistic loss, labels 0 and 1, or -1 and 1.
    x0 : array_like of shape (columns,), optional
        Where to start. Default: zeros.
    loss : {"squared", "logistic"}
        ``(z - b)² / 2``, or ``log(1 + exp(-b z))`` with ``b`` as -1 and 1.
    l2 : float
        The weight of the penalty.
    step : float, optional
        Default: one over the largest curvature, found by a few power iterations.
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
    _check_options(l2, step, momentum, tol, maxiter)
    problem = _Problem(aslinearoperator(C), b, loss, l2)
    origin = np.zeros(problem.operator.shape[1], problem.dtype)
    x = origin if x0 is None else _vector(x0, "x0", len(origin), problem.dtype)

    best = point = problem.at(x)
    if not np.isfinite(point.fun) or not np.isfinite(point.jac).all():
        raise ValueError(
            "The loss is not finite at the start: A holds NaN or infinity, or its "
            "products overflow. Clean or rescale the data."
        )
    ceiling = _DIVERGED * point.fun
    reference = point if x0 is None else problem.at(origin)
    goal = tol * np.linalg.norm(reference.jac) or tol * np.linalg.norm(point.jac)
    step = step or 1 / (problem.curvature() or 1.0)

    status, steps, streak = 1, 0, 0
    with ProgressBar("Descending", progress) as bar, np.errstate(all="ignore"):
        while np.linalg.norm(point.jac) > goal and steps < maxiter:
            previous, x = x, point.x - step * point.jac
            uphill = np.vdot(point.jac, x - previous).real > 0
            streak = 0 if uphill else streak + 1
            weight = streak / (streak + 3) if momentum is None else momentum
            point = problem.at((x + weight * (x - previous)).astype(problem.dtype))
            steps += 1
            if not (
                point.fun <= max(ceiling, reference.fun)
                and np.isfinite(point.jac).all()
            ):
                status, point = 2, best
                break
            best = min(best, point, key=lambda seen: seen.fun)
            bar.update(steps, maxiter, f"loss {point.fun:.6g}")
            if callback and _stops(callback, point, steps):
                status = 3
                break
    if status == 1 and np.linalg.norm(point.jac) <= goal:
        status = 0
    return OptimizeResult(
        point,
        nit=steps,
        step=step,
        status=status,
        success=status == 0,
        message=_MESSAGES[status],
    )


def _stops(callback: Callable[..., Any], point: OptimizeResult, steps: int) -> bool:
    seen = OptimizeResult(
        x=point.x.copy(), fun=point.fun, jac=point.jac.copy(), nit=steps
    )
    try:
        callback(seen)
    except StopIteration:
        return True
    return False


class _Problem:
    def __init__(self, operator: LinearOperator, b: Any, loss: str, l2: float) -> None:
        if loss not in ("squared", "logistic"):
            raise ValueError(f"Unknown loss {loss!r}. Use 'squared' or 'logistic'.")
        self.operator = operator
        self._logistic = loss == "logistic"
        self._l2 = float(l2)
        self._rows = operator.shape[0]
        if not self._rows:
            raise ValueError("A has no rows, so there is nothing to fit.")
        b = as_operand(b)
        # In A's precision: a wider x would slow each product and gain nothing.
        inexact = operator.dtype.kind in "fc"
        self.dtype = np.result_type(
            operator.dtype if inexact else float,
            np.complex64 if b.dtype.kind == "c" else np.float32,
        )
        self._b = _vector(b, "b", self._rows, self.dtype)
        if self._logistic:
            labels = set(np.unique(self._b).tolist())
            if self.dtype.kind == "c" or not (labels <= {0, 1} or labels <= {-1, 1}):
                raise ValueError(
                    "The logistic loss needs real data and labels 0 and 1, or ±1, "
                    f"but b has {np.unique(b)[:5].tolist()}. Pass b == label."
                )
            self._b = np.where(self._b == 1, 1, -1).astype(self.dtype)

    def at(self, x: np.ndarray) -> OptimizeResult:
        # A product of a vector that is not finite may wait for stragglers.
        nowhere = OptimizeResult(x=x, fun=np.inf, jac=np.full_like(x, np.inf))
        if not np.isfinite(x).all():
            return nowhere
        z = self.operator.matvec(x)
        with np.errstate(all="ignore"):
            if self._logistic:
                margins = self._b * z
                losses, slopes = np.logaddexp(0, -margins), -self._b * expit(-margins)
            else:
                slopes = z - self._b
                losses = abs(slopes) ** 2 / 2
            fun = losses.mean(dtype=float) + self._l2 / 2 * np.vdot(x, x).real
        if not np.isfinite(fun) or not np.isfinite(slopes).all():
            return nowhere
        jac = self.operator.rmatvec(slopes) / self._rows + self._l2 * x
        return OptimizeResult(x=x, fun=float(fun), jac=jac)

    def curvature(self) -> float:
        """A little above the largest eigenvalue that the Hessian can have."""
        v = np.random.default_rng(0).standard_normal(self.operator.shape[1])
        v, largest = (v / np.linalg.norm(v)).astype(self.dtype), 0.0
        for iteration in range(50):
            v = self.operator.rmatvec(self.operator.matvec(v))
            last, largest = largest, float(np.linalg.norm(v))
            # An early plateau may be a lesser eigenvalue's.
            if not largest or (iteration >= 8 and largest < 1.01 * last):
                break
            v /= largest
        return 1.1 * largest / self._rows / (4 if self._logistic else 1) + self._l2


def _vector(value: Any, name: str, length: int, dtype: np.dtype) -> np.ndarray:
    vector = as_operand(value)
    if vector.shape != (length,):
        raise ValueError(f"{name} must have shape ({length},), not {vector.shape}.")
    if not np.isfinite(vector).all():
        raise ValueError(f"{name} holds NaN or infinity. Drop or fill those entries.")
    return vector.astype(dtype)


def _check_options(
    l2: float, step: float | None, momentum: float | None, tol: float, maxiter: int
) -> None:
    whole = isinstance(maxiter, numbers.Integral)
    rules = [
        ("l2", l2, 0 <= l2 < np.inf, "0 or more"),
        ("step", step, step is None or 0 < step < np.inf, "above 0"),
        ("momentum", momentum, momentum is None or 0 <= momentum < 1, "in [0, 1)"),
        ("tol", tol, tol >= 0, "0 or more"),
        ("maxiter", maxiter, whole and maxiter >= 0, "an integer, 0 or more"),
    ]
    for name, value, fits, rule in rules:
        if not fits:
            raise ValueError(f"{name} must be {rule}, not {value!r}.")
