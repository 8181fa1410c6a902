"""Finds what a PCA divides its scores by, to give them a variance of 1.

This serves ``PCA(whiten=True)``, and needs only the fitted attributes.
"""

from __future__ import annotations

import numpy as np

_EPS = float(np.finfo(float).eps)


def divisors(
    components: np.ndarray, deviations: np.ndarray, mean: np.ndarray
) -> np.ndarray:
    """Return each component's standard deviation, unless it is only rounding error.

    Dividing by such a deviation would magnify the rounding error of the scores. The
    largest deviation takes its place, so those scores stay near 0 in any units, and
    can still be turned back into samples.
    """
    top = float(deviations.max(initial=0))
    if not (unit := max(top, float(abs(mean).max()))):
        return np.ones(len(deviations))
    # Each column's typical size, in a unit in which its square cannot overflow.
    squares = np.square(components, dtype=float)
    square_sizes = np.square(mean / unit) + np.square(deviations / unit) @ squares
    # The errors of stored numbers are independent, but those of sums may all add up.
    stored = 2 * float(np.finfo(components.dtype).eps) * np.sqrt(squares @ square_sizes)
    summed = 8 * _EPS * (abs(components) @ np.sqrt(square_sizes) + 2 * top / unit)
    real = deviations / unit > stored + summed
    return np.where(real, deviations, top if real.any() else unit)
