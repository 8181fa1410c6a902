"""This module minimises a smooth `Problem` in few passes, however X is scaled.

SciPy's L-BFGS does the work, in coordinates that improve as it goes. It starts on
scaled columns. Whenever it has spent about what second derivatives would cost, they are
measured, and it starts over with them. For a small problem that is Newton's method.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from dask_cpcode._fitting import coordinates, losses
from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.problem import Point, Problem, pass_width

#: The most rows of a matrix that the client factors.
LARGEST_FACTOR = 2048
#: Up to this many columns, a pass costs much the same for all of them as for one.
NARROW = 32
#: Second derivatives that take fewer seconds than this are not worth saving.
_CHEAP = 0.25
#: Where some rows have less than this part of the typical curvature, only a Hessian
#: can tell whether they are fitted.
_UNEVEN = 1e-2
#: Passes with no better gradient, after which only rounding errors are left.
_PATIENCE = 8


class Fit(NamedTuple):
    """The parameters that a minimisation found, and how it ended."""

    x: np.ndarray
    iterations: int
    converged: bool


def _seconds(rows: float, columns: int, width: int) -> float:
    """Estimate the time of products with ``width`` columns, on a typical core."""
    passes = -(-width // pass_width(int(rows)))
    per_row = passes * (columns + 15) + width * (columns / 10 + 3)
    return passes * 5e-3 + rows * per_row * 1e-9


def _hessian_seconds(rows: float, columns: int, outputs: int) -> float:
    if columns * outputs > LARGEST_FACTOR:
        return np.inf
    width = columns * outputs * (outputs + 1) // 2
    return _seconds(rows, columns, width) + 2e-10 * (columns * outputs) ** 3


def whitens_at_once(rows: float, columns: int) -> bool:
    return columns <= NARROW or _hessian_seconds(rows, columns, 1) < _CHEAP


def probes_for(rows: float, columns: int) -> int:
    """Whitening finds the columns' scales by itself, so a rough look is enough."""
    return 1 if whitens_at_once(rows, columns) else 32


def start_of(problem: Problem) -> tuple[np.ndarray, float]:
    """Return the best parameters with no coefficients, and a typical curvature."""
    data, loss, tiny = problem.data, problem.loss, 1e-12
    if isinstance(loss, losses.Squared):
        intercepts, curvature = data.means[list(loss.columns)], 1.0
    elif isinstance(loss, losses.Poisson):
        curvature = data.means[0] or tiny
        intercepts = np.log([curvature])
    elif isinstance(loss, losses.Tweedie):
        intercepts = np.array([np.log(loss.scale) if loss.log_link else loss.scale])
        curvature = loss.scale ** (2 * loss.log_link - loss.power)
    else:
        factors = 1 if problem.class_weights is None else problem.class_weights
        shares = np.maximum(factors * data.masses / problem.total, tiny)
        intercepts = np.log(shares) - np.log(shares).mean()
        curvature = max(shares @ (1 - shares), tiny) / (len(shares) - 1)
        if isinstance(loss, losses.Logistic):
            intercepts, curvature = np.diff(intercepts), curvature / 2
    x = np.zeros(problem.shape)
    if problem.intercept:
        x[-1] = intercepts - data.mean_offset
    return x, float(curvature)


def _least_curvature(problem: Problem) -> float:
    """Estimate the least curvature of a row, over the typical one.

    A count's curvature is the count, so small ones hardly show in the gradient.
    """
    loss, data = problem.loss, problem.data
    if not (isinstance(loss, losses.Poisson | losses.Tweedie) and data.low > 0):
        return 1.0
    exponent = 1 if isinstance(loss, losses.Poisson) else 2 * loss.log_link - loss.power
    ratio = data.low / max(data.means[0], data.low)
    return float(ratio ** min(abs(exponent), 2))


def _first_point(problem: Problem, x: np.ndarray) -> Point:
    point = problem.at(x)
    if not np.isfinite(point.fun):
        names = problem.data.names
        raise ValueError(
            f"The loss overflows. Rescale {names.matrix} and {names.targets}."
        )
    return point


def least_squares(problem: Problem, basis: coordinates.Whitened) -> Fit:
    """Solve the normal equations, and refine the answer while that pays."""
    point = _first_point(problem, start_of(problem)[0])
    eps = problem.data.eps
    spread, first, last = np.sqrt(2 * point.fun), None, np.inf
    for steps in range(1, 12):  # noqa: B007
        u = basis.directions.T @ point.jac
        x, sizes = point.x - basis.directions @ u, np.linalg.norm(u, axis=0)
        first = sizes if first is None else first
        if np.all((sizes <= np.sqrt(eps) * first) | (sizes > last / 2)):
            break
        point, last = problem.at(x), sizes
    level = np.linalg.norm(problem.data.means)
    return Fit(x, steps, bool(sizes.max() <= 0.01 * spread + 16 * eps * level))


def minimize(
    problem: Problem,
    columns: Columns,
    tol: float,
    max_iter: int,
    warm: np.ndarray | None = None,
    report: Callable[[int, float], None] | None = None,
) -> Fit:
    """Go on until the next step would move the predictions by less than ``tol``.

    That is a root mean square over the rows, before any link function, and for the
    squared loss it is relative to the spread of the targets, or for another loss with
    no link, to their mean. ``report`` is told the iterations so far and the loss.
    """
    data, (x, curvature) = problem.data, start_of(problem)
    squared = isinstance(problem.loss, losses.Squared)
    if warm is not None:
        x, constant = warm.copy(), np.flatnonzero(columns.spreads == 0)
        if problem.intercept:
            x[-1] += columns.means[constant] @ x[constant]
        x[constant] = 0
    point = _first_point(problem, x)
    unit = np.sqrt(2 * point.fun if squared else curvature)
    shape = data.rows, data.columns
    seconds = np.inf if squared else _hessian_seconds(*shape, problem.loss.outputs)
    if isinstance(problem.loss, losses.Tweedie) and not problem.loss.log_link:
        unit *= problem.loss.scale
    low = _least_curvature(problem)
    needs_newton = low < _UNEVEN and seconds < np.inf
    if low < _UNEVEN and not needs_newton:
        tol *= low / _UNEVEN
    search = _Search(problem, columns, point, unit, tol, max_iter, report)

    one_pass = _seconds(*shape, problem.loss.outputs)
    if not (whitens_at_once(*shape) or needs_newton):
        price = _hessian_seconds(*shape, 1) / one_pass
        search.run(coordinates.Scaled(problem, columns, curvature), price / 2)
        if search.over or price == np.inf:
            return search.fit()

    basis = coordinates.whiten(problem, columns, curvature)
    if basis.null.size and search.point.x[: data.columns].any():
        search.point = problem.at(basis.shortest(search.point.x, data.columns))
    if (seconds < _CHEAP or needs_newton) and basis.directions.size:
        budget = 2 if needs_newton else max(seconds / one_pass / 6, 2)
        # Only a fresh Hessian can tell that a flat valley has been crossed.
        while not search.exhausted:
            basis = coordinates.newton(problem, basis, search.point.x, low)
            arrived = basis.size(search.point.jac) <= search.goal
            if not search.run(basis, 1 if arrived else budget, eager=True) or arrived:
                search.converged |= arrived
                break
            search.converged = False
        return search.fit()

    budget = max(seconds / one_pass / 2, 6)
    search.run(basis, budget)
    while not search.over and seconds < np.inf:
        basis = coordinates.newton(problem, basis, search.point.x, low)
        if not search.run(basis, budget):
            break
    return search.fit()


class _Stalled(Exception):
    pass


class _Search:
    """Runs L-BFGS in one basis after another, and decides when to stop."""

    def __init__(
        self,
        problem: Problem,
        columns: Columns,
        point: Point,
        unit: float,
        tol: float,
        max_iter: int,
        report: Callable[[int, float], None] | None,
    ) -> None:
        self._problem, self._max_iter, self._report = problem, max_iter, report
        self.point, self.iterations, self.converged = point, 0, False
        eps = problem.data.eps
        self._rounding = columns.rounding(eps)
        self._unit = unit
        self.goal = max(tol, 16 * eps) * unit
        if isinstance(problem.loss, losses.Squared):
            self.goal += eps * abs(point.x[-1, 0])
        #: Below this, a gradient that does not shrink is put down to rounding.
        self._flat = max(np.sqrt(eps), self._rounding) * unit
        self._best, self._idle = np.inf, 0

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self._max_iter

    @property
    def over(self) -> bool:
        return self.converged or self.exhausted

    def fit(self) -> Fit:
        return Fit(self.point.x, self.iterations, self.converged)

    def run(
        self,
        basis: coordinates.Scaled | coordinates.Whitened,
        budget: float,
        eager: bool = False,
    ) -> bool:
        """Take up to ``budget`` steps, and tell whether it is worth going on.

        If ``eager``, take one even where the gradient is small enough.
        """
        origin = latest = self.point
        self.converged = basis.size(origin.jac) <= self.goal
        slope = basis.contract(origin.jac)
        # SciPy's first step has length 1. In these units, that is Newton's step.
        length = float(np.linalg.norm(slope))
        if self.exhausted or not length or (self.converged and not eager):
            return False
        level = latest_level = 0.0
        before = self.iterations

        def evaluate(u: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal latest, latest_level
            if not u.any():
                latest, latest_level = origin, 0.0
                return 0.0, slope / length
            if self._idle >= _PATIENCE:
                raise _Stalled
            latest = self._problem.at(origin.x + basis.expand(length * u))
            if latest.fun == np.inf:
                raise _Stalled
            self._note(basis.size(latest.jac))
            rise = self._rise(self.point, latest) / length / length
            tilt = basis.contract(latest.jac) / length
            if rise > 1:
                # The line search fits cubics, which exp's overshoots would mislead.
                rise, tilt = 1 + np.log(rise), tilt / rise
            latest_level = level + rise
            return latest_level, tilt

        def accept(u: np.ndarray) -> None:
            nonlocal level
            if latest_level >= level:
                raise _Stalled
            self.point, level = latest, latest_level
            self.iterations += 1
            self.converged = basis.size(latest.jac) <= self.goal
            if self._report:
                self._report(self.iterations, latest.fun)
            if self.over or self.iterations - before >= budget:
                raise StopIteration

        most = 2**31 - 1
        try:
            # The stubs lack maxls.
            scipy.optimize.minimize(  # type: ignore[call-overload]
                evaluate,
                np.zeros_like(slope),
                method="L-BFGS-B",
                jac=True,
                callback=accept,
                options={
                    "ftol": 0,
                    "gtol": 0,
                    "maxls": 50,
                    "maxcor": 20,
                    "maxiter": most,
                    "maxfun": most,
                },
            )
        except _Stalled:
            pass
        else:
            if self.over or self.iterations - before >= budget:
                return True
            if self.iterations > before:  # SciPy has run out of digits: start afresh.
                return self.run(basis, budget - (self.iterations - before))
        self.converged = basis.size(self.point.jac) <= max(self._flat, self.goal)
        return False

    def _note(self, size: float) -> None:
        if size < self._best or size > self._flat:
            self._best, self._idle = size, 0
        else:
            self._idle += 1

    def _rise(self, old: Point, new: Point) -> float:
        """Return how much the objective rose, by the gradients if it is very little."""
        rise = new.fun - old.fun
        trapezoid = float(np.vdot(old.jac + new.jac, new.x - old.x)) / 2
        noise = self._rounding * max(abs(old.fun), self._unit**2)
        return trapezoid if abs(rise - trapezoid) <= noise else rise
