"""Minimises a quadratic with an L1 penalty, or with no negative entries, on the client.

scikit-learn's coordinate descent on the Gram matrix finds which entries are zero. It is
slow to settle where columns are correlated, so Newton steps on the others finish.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import enet_path

#: The epochs of coordinate descent in one round.
_EPOCHS = 12
#: The most Newton steps in one round.
_NEWTON_STEPS = 20
#: This part of its diagonal makes a Gram matrix of dependent columns positive definite.
DAMPING = 1e-13


class Penalty(NamedTuple):
    """``l1 * |w|₁ + l2 / 2 * |w|²``, and whether w must be 0 or more."""

    l1: float
    l2: float
    positive: bool = False

    @property
    def is_smooth(self) -> bool:
        return not (self.l1 or self.positive)

    def __call__(self, w: np.ndarray) -> float:
        return float(self.l1 * abs(w).sum() + self.l2 / 2 * np.vdot(w, w))

    def excess(self, gradient: np.ndarray) -> np.ndarray:
        """Return a number that is positive where a zero coefficient should move."""
        return np.asarray((-gradient if self.positive else abs(gradient)) - self.l1)

    def slope(self, w: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the shortest subgradient of loss and penalty, given the loss's own."""
        at_zero = np.sign(gradient) * np.maximum(self.excess(gradient), 0)
        elsewhere = gradient + self.l2 * w + self.l1 * np.sign(w)
        return np.asarray(np.where(w, elsewhere, at_zero))

    def dual_gap(self, w: np.ndarray, loss: float, gradient: np.ndarray) -> float:
        """Bound how far a least squares objective is above its minimum.

        With no penalty there is no such bound, and this is the squared slope.
        """
        if not self.l1:
            return float((self.slope(w, gradient) ** 2).sum() / (2 * self.l2 or 1))
        gradient = gradient + self.l2 * w
        scale = self.l1 / (self.l1 + self.excess(gradient).max(initial=0))
        squares = loss + self.l2 / 2 * w @ w
        gap = squares * (1 - scale) ** 2 + self.l1 * abs(w).sum() + scale * w @ gradient
        return max(float(gap), 0.0)


class Minimum(NamedTuple):
    """The result of `minimize_quadratic`."""

    w: np.ndarray
    rounds: int
    converged: bool


def minimize_quadratic(
    gram: np.ndarray,
    linear: np.ndarray,
    penalty: Penalty,
    start: np.ndarray,
    unit: float,
    max_rounds: int,
) -> Minimum:
    """Minimise ``w @ gram @ w / 2 - linear @ w + penalty(w)``, to nearly all digits.

    ``gram`` is positive definite. ``unit`` is about the root of twice the loss that the
    quadratic stands for.
    """
    if not len(start):
        return Minimum(start, 1, True)
    if penalty.l2:
        gram = gram + penalty.l2 * np.eye(len(gram))
        penalty = penalty._replace(l2=0.0)
    if penalty.is_smooth:
        return Minimum(start + _solve(gram, linear - gram @ start), 1, True)
    w, roots = start.copy(), np.sqrt(gram.diagonal())

    def is_solved() -> bool:
        slope = penalty.slope(w, gram @ w - linear) / roots
        return bool(abs(slope).max() <= 1e-10 * unit + 1e-14 * (roots @ abs(w)))

    for rounds in range(1, max_rounds + 1):
        w = _descend(gram, linear, penalty, w, unit)
        for _ in range(_NEWTON_STEPS):
            if is_solved():
                return Minimum(w, rounds, True)
            w = _newton_step(gram, linear, penalty, w)
    return Minimum(w, max_rounds, is_solved())


def _descend(
    gram: np.ndarray, linear: np.ndarray, penalty: Penalty, w: np.ndarray, unit: float
) -> np.ndarray:
    """Run some epochs of coordinate descent."""
    # Given a Gram matrix, scikit-learn reads only the shape of X and the norm of y.
    norm = np.sqrt(max(2 * linear @ w - w @ gram @ w, 0) + 4 * unit**2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "Coordinate descent with")
        _, path, _ = enet_path(
            np.zeros((1, len(w))),
            np.array([norm]),
            l1_ratio=1.0,
            alphas=[penalty.l1],
            precompute=np.ascontiguousarray(gram),
            Xy=np.ascontiguousarray(linear),
            coef_init=w.copy(),
            positive=penalty.positive,
            check_input=False,
            tol=1e-12,
            max_iter=_EPOCHS,
        )
    found: np.ndarray = path[:, 0]
    # It drops columns by a bound that needs the true norm of y, which we only estimate.
    return found if _rise(gram, gram @ w - linear, penalty, w, found) <= 0 else w


def _newton_step(
    gram: np.ndarray, linear: np.ndarray, penalty: Penalty, w: np.ndarray
) -> np.ndarray:
    """Move the entries that are not zero, or should not be, and let no sign change."""
    gradient = gram @ w - linear
    slope = penalty.slope(w, gradient)
    signs = np.where(w, np.sign(w), -np.sign(slope))
    while True:
        free, step = np.flatnonzero(signs), np.zeros_like(w)
        step[free] = -_solve(gram[np.ix_(free, free)], slope[free])
        if not (backwards := (w == 0) & (step * signs < 0)).any():
            break
        signs[backwards] = 0
    crossing = np.flatnonzero((w + step) * signs < 0)
    if not len(crossing):
        return np.asarray(w + step)
    # Stopping at the first zero is sure to descend. Going further often descends more.
    reaches = -w[crossing] / step[crossing]
    candidates: list[np.ndarray] = []
    for length in np.geomspace(max(reaches.min(), 1e-300), 1, 6):
        moved = w + length * step
        moved[crossing[reaches <= length * (1 + 1e-12)]] = 0
        candidates.append(moved)
    return min(candidates, key=lambda new: _rise(gram, gradient, penalty, w, new))


def _rise(
    gram: np.ndarray,
    gradient: np.ndarray,
    penalty: Penalty,
    old: np.ndarray,
    new: np.ndarray,
) -> float:
    step = new - old
    smooth = step @ (gradient + gram @ step / 2)
    return float(smooth + penalty.l1 * (abs(new) - abs(old)).sum())


def _solve(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve by Cholesky, with a larger diagonal if rounding has made that necessary."""
    for damping in 0, 1e-11, 1e-8, 1e-5, 1e-2:
        damped = gram + np.diag(damping * gram.diagonal()) if damping else gram
        try:
            factor = scipy.linalg.cho_factor(damped, check_finite=False)
        except np.linalg.LinAlgError:
            continue
        return np.asarray(scipy.linalg.cho_solve(factor, right, check_finite=False))
    return np.asarray(right / abs(gram).sum(axis=1))
