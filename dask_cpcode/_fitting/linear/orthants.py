"""Minimises a penalised `FoldObjective` whose coefficients are too many for a Hessian.

While no coefficient changes its sign, an L1 penalty is linear. So SciPy's L-BFGS-B runs
on the coefficients that are not zero or should not be, each bounded to keep its sign.
When the others have more to gain than these, it starts again with a new choice.
`penalised` calls this.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.optimize

from dask_cpcode._fitting.linear.objective import FoldObjective, Points
from dask_cpcode._fitting.linear.quadratic import Penalty

#: This many steps of L-BFGS-B count as one iteration, as one Newton step does.
STEPS_PER_ITERATION = 10


def minimize(
    objective: FoldObjective,
    points: Points,
    penalties: Sequence[Penalty],
    goal: float,
    max_iter: int,
    report: Callable[[int, float], None] | None,
) -> tuple[Points, int, bool]:
    """Return the best points, the iterations, and whether they reached ``goal``."""
    search = _OrthantSearch(objective, points, penalties, goal, max_iter, report)
    while not search.is_over:
        before = search.steps
        search.run()
        if search.steps == before:  # The loss has no digits left to compare.
            goal = max(goal, 4 * np.sqrt(objective.data.eps), objective.rounding)
            break
    return search.points, search.iterations, search.size <= goal


class _OrthantSearch:
    """Runs of L-BFGS-B on the sum of all models' objectives, in scaled coordinates."""

    def __init__(
        self,
        objective: FoldObjective,
        points: Points,
        penalties: Sequence[Penalty],
        goal: float,
        max_iter: int,
        report: Callable[[int, float], None] | None,
    ) -> None:
        self._objective, self._penalties, self._goal = objective, penalties, goal
        self._max_iter, self._report, self.steps = max_iter, report, 0
        # These have the parameters' shape. The intercepts have no penalty.
        self._l1, self._l2, self._scales = np.zeros((3, *points.x.shape))
        spreads = np.append(objective.columns.spreads, objective.intercept)[:, None]
        for index, penalty in enumerate(penalties):
            self._l1[index, :-1], self._l2[index, :-1] = penalty.l1, penalty.l2
        roots = np.sqrt(objective.curvature * spreads**2 + self._l2)
        np.divide(1, roots, out=self._scales, where=spreads > 0)
        self._accept(points)

    @property
    def iterations(self) -> int:
        return -(-self.steps // STEPS_PER_ITERATION)

    @property
    def is_over(self) -> bool:
        most = self._max_iter * STEPS_PER_ITERATION
        return self.size <= self._goal or self.steps >= most

    def _accept(self, points: Points) -> None:
        self.points, slopes = points, points.jac.copy()
        for penalty, x, slope in zip(self._penalties, points.x, slopes, strict=True):
            slope[:-1] = penalty.slope(x[:-1], slope[:-1])
        self._slopes = slopes * self._scales
        norms = np.linalg.norm(self._slopes.reshape(len(slopes), -1), axis=1)
        self.size = float(norms.max() / self._objective.unit)

    def run(self) -> None:
        """Choose the coefficients and their signs, and go on while they serve."""
        origin = latest = self.points
        free = np.flatnonzero((origin.x != 0) | (self._slopes != 0))
        start, slopes = origin.x.flat[free], self._slopes.flat[free]
        l1, l2 = self._l1.flat[free], self._l2.flat[free]
        signs = np.where(start, np.sign(start), -np.sign(slopes))
        is_coefficient = (
            np.unravel_index(free, origin.x.shape)[1] < len(origin.x[0]) - 1
        )
        bounded = is_coefficient & (not self._penalties[0].is_smooth)
        # SciPy's first step has length 1. In these units, that is about Newton's step.
        length = float(np.linalg.norm(slopes))
        scales = signs * self._scales.flat[free] * length
        first = start / scales
        level = latest_level = 0.0
        sizes = np.maximum(abs(origin.fun), self._objective.unit**2)
        noise = self._objective.rounding * sizes.sum()

        def evaluate(u: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal latest, latest_level
            w, latest = start, origin
            if not np.array_equal(u, first):
                w, x = u * scales + 0.0, origin.x.copy()
                x.flat[free] = w
                latest = self._objective.at(x)
            old, gradient = self.points.x.flat[free], latest.jac.flat[free]
            rise = (latest.fun - self.points.fun).sum()
            # Near the minimum, the gradients tell the rise better than the losses do.
            trapezoid = (w - old) @ (gradient + self.points.jac.flat[free]) / 2
            rise = trapezoid if abs(rise - trapezoid) <= noise else rise
            rise += (w - old) @ (l1 * signs + l2 * (w + old) / 2)
            latest_level = level + rise / length**2
            return latest_level, (gradient + l1 * signs + l2 * w) * scales / length**2

        def after_step(u: np.ndarray) -> None:
            nonlocal level
            level = latest_level
            self._accept(latest)
            self.steps += 1
            if self._report:
                self._report(self.iterations, float(latest.fun.mean()))
            own = self._slopes.flat[free]
            held = bounded & (u == 0) & (own * signs > 0)
            within = np.linalg.norm(own[~held])
            if self.is_over or within < 0.3 * np.linalg.norm(self._slopes):
                raise StopIteration

        lowest = np.where(bounded, 0, -np.inf)
        # The stubs lack some options of L-BFGS-B.
        scipy.optimize.minimize(  # type: ignore[call-overload]
            evaluate,
            first,
            method="L-BFGS-B",
            jac=True,
            bounds=scipy.optimize.Bounds(lowest, np.inf) if bounded.any() else None,
            callback=after_step,
            options={"ftol": 0, "gtol": 0, "maxiter": 2**30, "maxfun": 2**30},
        )
