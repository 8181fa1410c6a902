"""Minimises a `FoldObjective` with an L1 penalty, with signs, or on many folds at once.

The method is proximal Newton on a *working set* of columns, as in glmnet and glum. One
pass measures the Hessian of those columns, the client minimises the quadratic that it
gives, and a pass for the gradient checks all other columns. A Hessian that is dear is
kept, and corrected by BFGS, for as long as the steps shrink quickly.

If more coefficients are in use than a Hessian can hold, `orthants` takes over.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dask_cpcode._fitting import minimize
from dask_cpcode._fitting.linear import grams, orthants
from dask_cpcode._fitting.linear.objective import FoldObjective, Points
from dask_cpcode._fitting.linear.quadratic import DAMPING, Penalty, minimize_quadratic

#: A working set has room for at least this many coefficients.
_SMALLEST_SET = 256
#: Hessians that take fewer multiplications than this are measured at every step.
_CHEAP = 2e8
#: The most rounds that the client spends on one quadratic.
_ROUNDS = 10


class Solution(NamedTuple):
    """Parameters as `FoldObjective` lays them out, and how they were reached."""

    x: np.ndarray
    iterations: int
    converged: bool


class Solver:
    """Solves for one penalty after another, each from the solution before it.

    It stops when a step would move the predictions by less than ``tol``, as
    `minimize.minimize` does.
    """

    def __init__(self, objective: FoldObjective, tol: float, max_iter: int) -> None:
        self._objective, self._points = objective, objective.start
        self._max_iter, data = max_iter, objective.data
        self._goal = max(tol, 16 * data.eps)
        #: Below this, a step that does not shrink is put down to rounding.
        self._flat = max(np.sqrt(data.eps), objective.rounding)
        self._chosen = np.zeros(0, np.intp)
        self._hessians: list[np.ndarray] = []
        models, _, outputs = objective.start.x.shape
        most = min(minimize.LARGEST_FACTOR, int(np.sqrt(grams.MOST_ENTRIES / models)))
        # The Hessians of a wide X are measured again whenever the working set changes.
        wide = data.columns > minimize.LARGEST_FACTOR
        self._most_columns = most // (outputs * (2 if wide else 1))

    def switch_to(self, objective: FoldObjective) -> None:
        """Go on with another target of least squares, which has the same Hessian."""
        self._objective, self._points = objective, objective.start

    def solve(
        self,
        penalties: Sequence[Penalty],
        report: Callable[[int, float], None] | None = None,
    ) -> Solution:
        """Minimise with a penalty for each model. ``report`` is told the progress."""
        objective, last, age = self._objective, np.inf, 0
        for iteration in range(self._max_iter):
            if not self._choose_columns(penalties):
                self._hessians, self._chosen = [], self._chosen[:0]
                left = self._max_iter - iteration
                self._points, used, converged = orthants.minimize(
                    objective, self._points, penalties, self._goal, left, report
                )
                return Solution(self._points.x, iteration + used, converged)
            if fresh := not self._hessians:
                self._hessians, age = (
                    objective.hessians(self._points.x, self._chosen),
                    0,
                )
            exact = fresh or objective.is_squared
            target, size, solved = self._newton_target(penalties)
            stalled = exact and last / 2 < size <= self._flat
            if solved and (size <= self._goal * (1 if exact else 0.2) or stalled):
                return Solution(target, iteration + 1, True)
            before = self._points
            if not self._move_towards(target, penalties):
                if exact:
                    return Solution(before.x, iteration + 1, size <= self._flat)
                self._hessians = []
            elif not objective.is_squared:
                age += 1
                if self._is_cheap() or age >= 10 or (age > 2 and size > last / 2):
                    self._hessians = []
                else:
                    self._correct_hessians(before)
            last = size
            if report:
                report(iteration + 1, float(_values(self._points, penalties).mean()))
        return Solution(self._points.x, self._max_iter, False)

    def _is_cheap(self) -> bool:
        entries = sum(hessian.size for hessian in self._hessians)
        return bool(self._objective.data.rows * entries < _CHEAP)

    def _choose_columns(self, penalties: Sequence[Penalty]) -> bool:
        """Bring the columns that should move into the working set, if they fit."""
        objective, (x, _, jac) = self._objective, self._points
        spreads, most = objective.columns.spreads, self._most_columns
        live = np.flatnonzero(spreads)
        if len(self._chosen) == len(live):
            return True
        if penalties[0].is_smooth or (objective.is_squared and len(live) <= most):
            self._chosen, self._hessians = live, []
            return bool(len(live) <= most)
        excess = [p.excess(own[live]) for p, own in zip(penalties, jac, strict=True)]
        urgency = np.max(excess, axis=(0, 2)) / spreads[live]
        in_use = x[:, live].any(axis=(0, 2))
        urgency[in_use] = np.inf
        wanted = live[urgency > 0.01 * self._goal * objective.unit]
        if np.isin(wanted, self._chosen).all():
            return True
        if min(len(wanted), 1.25 * in_use.sum() + 1) > most:
            return False
        size = max(2 * in_use.sum(), _SMALLEST_SET // x.shape[2], len(self._chosen), 8)
        size = min(len(live) if 2 * size > len(live) else size, most)
        self._chosen, self._hessians = np.sort(live[np.argsort(-urgency)[:size]]), []
        return True

    def _newton_target(
        self, penalties: Sequence[Penalty]
    ) -> tuple[np.ndarray, float, bool]:
        """Minimise each model's quadratic.

        Return the parameters, the most that they move any model's predictions, and
        whether all quadratics were solved.
        """
        objective, (x, _, jac) = self._objective, self._points
        rows, outputs = np.append(self._chosen, -1), x.shape[2]
        own, last = slice(None, -outputs), slice(-outputs, None)
        variances = np.repeat(objective.columns.spreads[self._chosen] ** 2, outputs)
        target, size, solved = x.copy(), 0.0, True
        for index, hessian in enumerate(self._hessians):
            start, gradient = x[index, rows].ravel(), jac[index, rows].ravel()
            curvature = max(
                hessian.diagonal()[last].mean(), 1e-12 * objective.curvature
            )
            unit = objective.unit if objective.is_squared else np.sqrt(curvature)
            # The intercepts have no penalty, so they are solved for in advance.
            inverse = np.linalg.pinv(hessian[last, last], 1e-11, hermitian=True)
            inverse *= objective.intercept
            coupling = hessian[own, last] @ inverse
            gram = hessian[own, own] - coupling @ hessian[last, own]
            gram[np.diag_indices_from(gram)] = abs(gram.diagonal()) + DAMPING * (
                abs(hessian.diagonal()[own]) + curvature * variances
            )
            linear = gram @ start[own] - gradient[own] + coupling @ gradient[last]
            found = minimize_quadratic(
                gram, linear, penalties[index], start[own], objective.unit, _ROUNDS
            )
            change = found.w - start[own]
            step = np.append(change, -inverse @ gradient[last] - change @ coupling)
            target[index, self._chosen] = found.w.reshape(-1, outputs)
            target[index, -1] += step[last]
            squared = abs(step @ hessian @ step) + penalties[index].l2 * change @ change
            size, solved = (
                max(size, np.sqrt(squared) / unit),
                solved and found.converged,
            )
        return target, size, solved

    def _move_towards(self, target: np.ndarray, penalties: Sequence[Penalty]) -> bool:
        """Halve each model's step until it does not climb, and return True if so."""
        objective, old = self._objective, self._points
        values = _values(old, penalties)
        noise = objective.rounding * np.maximum(abs(values), objective.unit**2)
        for _ in range(30):
            new = objective.at(target)
            if not (climbs := _values(new, penalties) > values + noise).any():
                self._points = new
                return True
            target = np.where(climbs[:, None, None], (old.x + target) / 2, target)
        return False

    def _correct_hessians(self, old: Points) -> None:
        """Make the Hessians agree with how the gradients changed in the last step."""
        rows, new = np.append(self._chosen, -1), self._points
        for index, hessian in enumerate(self._hessians):
            step = np.ravel(new.x[index, rows] - old.x[index, rows])
            change = np.ravel(new.jac[index, rows] - old.jac[index, rows])
            expected = hessian @ step
            least = (self._flat * self._objective.unit) ** 2
            if min(step @ change, step @ expected) > least:
                hessian += np.outer(change, change / (step @ change))
                hessian -= np.outer(expected, expected / (step @ expected))


def _values(points: Points, penalties: Sequence[Penalty]) -> np.ndarray:
    costs = [penalty(x[:-1]) for penalty, x in zip(penalties, points.x, strict=True)]
    return np.asarray(points.fun + costs)
