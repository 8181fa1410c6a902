"""Gradient descent with Nesterov's momentum, at one pass over the rows a step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult

from dask_cpcode._display.progress import ProgressBar
from dask_cpcode._fitting import losses
from dask_cpcode._fitting.problem import Point, Problem
from dask_cpcode._fitting.users_loss import UsersLoss
from dask_cpcode._passes import targets

#: The objective has diverged once it is this many times its first value.
_DIVERGED = 1e8
#: By status.
_MESSAGES = (
    "The gradient is below the tolerance.",
    "Reached maxiter. Raise it, or scale the columns of A to a similar size.",
    "Diverged. Use a smaller step or momentum, or leave both to the defaults.",
    "The callback raised StopIteration.",
)


@dataclass
class Descent:
    """One run of `solvers.gradient_descent`, which explains the options."""

    problem: Problem
    is_complex: bool
    step: float | None
    momentum: float | None
    tol: float
    maxiter: int

    @property
    def _dtype(self) -> np.dtype:
        return np.result_type(self.problem.data.dtype, 1j if self.is_complex else 1)

    def _at(self, x: np.ndarray) -> Point:
        """On flat vectors, in the precision of the products."""
        x = x.astype(self._dtype)
        _, fun, jac = self.problem.at(x[:, None])
        return Point(x, fun, jac[:, 0].astype(self._dtype))

    def run(
        self,
        x0: np.ndarray | None,
        callback: Callable[[OptimizeResult], object] | None,
        progress: bool | None,
    ) -> OptimizeResult:
        origin = np.zeros(self.problem.data.columns)
        if x0 is not None:
            targets.check_vector(x0, len(origin), "x0")
            if not np.isfinite(x0).all():
                raise targets.not_finite("x0")
        best = point = self._at(origin if x0 is None else x0)
        if not np.isfinite(point.fun):
            raise ValueError(
                "The loss is not finite at the start: A holds NaN or infinity, or its "
                "products overflow. Clean or rescale the data."
            )
        reference = point if x0 is None else self._at(origin)
        ceiling = max(_DIVERGED * abs(point.fun), reference.fun)
        goal = self.tol * (np.linalg.norm(reference.jac) or np.linalg.norm(point.jac))
        step = self.step or 1 / (self._curvature() or 1.0)
        # Nothing bounds the curvature of a user's loss, so that step is only a guess.
        guessed = self.step is None and isinstance(self.problem.loss, UsersLoss)

        x, momentum, status, steps, streak = point.x, self.momentum, 1, 0, 0
        with ProgressBar("Descending", progress) as bar, np.errstate(all="ignore"):
            while np.linalg.norm(point.jac) > goal and steps < self.maxiter:
                previous, x = x, point.x - step * point.jac
                uphill = np.vdot(point.jac, x - previous).real > 0
                streak = 0 if uphill else streak + 1
                weight = streak / (streak + 3) if momentum is None else momentum
                last, point = point, self._at(x + weight * (x - previous))
                steps += 1
                if guessed and _is_too_long(step, last, point):
                    point, x, streak, step = last, last.x, 0, step / 2
                if not (point.fun <= ceiling and np.isfinite(point.jac).all()):
                    status, point = 2, best
                    break
                best = min(best, point, key=lambda seen: seen.fun)
                bar.update(steps, self.maxiter, f"loss {point.fun:.6g}")
                try:
                    if callback:
                        callback(_result(point, nit=steps))
                except StopIteration:
                    status = 3
                    break
        if status == 1 and np.linalg.norm(point.jac) <= goal:
            status = 0
        ending = {"status": status, "success": not status, "message": _MESSAGES[status]}
        return _result(point, nit=steps, step=step, **ending)

    def _curvature(self) -> float:
        """A little above the largest eigenvalue that the Hessian can have."""
        v = np.random.default_rng(0).standard_normal((self.problem.data.columns, 1))
        v, largest = (v / np.linalg.norm(v)).astype(self._dtype), 0.0
        for iteration in range(50):
            v = self.problem.times_gram(v)
            last, largest = largest, float(np.linalg.norm(v))
            # An early plateau may be a lesser eigenvalue's.
            if not largest or (iteration >= 8 and largest < 1.01 * last):
                break
            v /= largest
        steepest = 0.25 if isinstance(self.problem.loss, losses.Logistic) else 1.0
        return 1.1 * largest * steepest + self.problem.l2


def _is_too_long(step: float, start: Point, end: Point) -> bool:
    """Return whether the curvature between two points is more than ``step`` allows."""
    change = np.linalg.norm(end.jac - start.jac)
    return not step * change <= np.linalg.norm(end.x - start.x)


def _result(point: Point, **more: object) -> OptimizeResult:
    result = OptimizeResult()
    result.update(x=point.x.copy(), fun=point.fun, jac=point.jac.copy(), **more)
    return result
