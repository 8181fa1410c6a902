"""Systematic Reed-Solomon coding over the reals, in its best conditioned form.

It is used only where the user asks for it by name, and `dense` decodes it.

The k rows of a group are values of one polynomial, and parity is more of its values.
The polynomial is homogeneous, of degree k - 1 in cos θ and sin θ, and the n points
are evenly spaced in 0 ≤ θ < π. Unlike an interval, that circle has no ends at which
to extrapolate. The parity's points are spread evenly among the data's.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from dask_cpcode._codes.base import Code
from dask_cpcode._codes.dense import DenseCode


@dataclass(frozen=True)
class ReedSolomon(DenseCode):
    """The Reed-Solomon code, as an immutable value. A group has k rows."""

    scheme = "reed-solomon"

    @classmethod
    def design(cls, n: int, k: int, storage: Fraction | None, rows: int) -> Code:
        return cls(n, k, k)

    def points(self) -> np.ndarray:
        """Return the θ of each position, in steps of π / n."""
        s = self.stragglers
        parity = [(2 * j + 1) * self.n // (2 * s) for j in range(s)]
        return np.array(parity + [at for at in range(self.n) if at not in parity])

    def coefficients(self) -> np.ndarray:
        return _lagrange(self)[:, :, None, None]

    @property
    def amplification(self) -> float:
        return _amplification(self)


@lru_cache(maxsize=32)
def _lagrange(code: ReedSolomon) -> np.ndarray:
    """Return the weight of each data point in the value at each parity point."""
    s, points = code.stragglers, code.points()
    sines = np.sin(np.pi / code.n * (points[:, None] - points[s:]))
    np.fill_diagonal(sines[s:], 1)
    products = sines.prod(axis=1)
    weights: np.ndarray = products[:s, None] / sines[:s] / products[s:]
    weights.flags.writeable = False
    return weights


@lru_cache(maxsize=256)
def _amplification(code: ReedSolomon) -> float:
    # The worst failure sets leave one wide gap among the points.
    s, around, worst = code.stragglers, np.argsort(code.points()), 1.0
    for start in range(code.n):
        gap = np.roll(around, -start)[:s]
        if len(missing := gap[gap >= s] - s):
            parity = np.setdiff1d(np.arange(s), gap)
            worst = max(worst, code.worst_gain(parity[None], missing[None]))
    return worst
