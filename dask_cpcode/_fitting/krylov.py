"""The leading eigenpairs of a positive semidefinite operator, by block Lanczos.

The basis is fully reorthogonalised, and restarted from its best vectors, so its size is
bounded. One run has two blind spots: eigenvalues that drown in the rounding errors of
the largest, and the copies of an eigenvalue beyond the width of a block. Where either
may apply, the run *locks* what it can vouch for, and another looks at the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

EPS = float(np.finfo(float).eps)
#: The search gives up after so many passes.
MOST_PASSES = 3000
#: One run vouches for eigenvalues down to this part of its largest.
_RANGE = 1e-5
#: The residual of a vector that is locked, over its run's largest eigenvalue.
_LOCKED = 1e-13
_WIDEST = 64


class Eigenpairs(NamedTuple):
    #: From the largest down.
    values: np.ndarray
    vectors: np.ndarray
    converged: bool


def least_size(count: int) -> int:
    """An operator must be larger than this to leave capacity for the basis."""
    return 4 * count + 200


@dataclass
class Lanczos:
    """
    Attributes
    ----------
    apply : callable
        The operator, on a block of ``width`` vectors of length ``size``.
    tol : float
        A pair has converged when its residual is this part of its own eigenvalue.
    noise : callable
        Given the largest eigenvalue, the size below which one is rounding error.
    root_error : callable
        Gives the error that the rounding of `apply` leaves in the square root of any
        eigenvalue. No residual can be made smaller than that allows.
    report : callable
        Is told after a pass how many pairs have converged.
    """

    apply: Callable[[np.ndarray], np.ndarray]
    size: int
    dtype: np.dtype
    width: int
    tol: float
    rng: np.random.Generator
    noise: Callable[[float], float]
    root_error: Callable[[], float]
    report: Callable[[int], None]
    passes: int = 0

    def leading(self, count: int) -> Eigenpairs:
        found = Eigenpairs(np.empty(0), np.empty((self.size, 0), self.dtype), True)
        while len(found.values) < count:
            more = self._run(found, count - len(found.values))
            values = np.concatenate([found.values, more.values])
            order = np.argsort(-values, kind="stable")
            vectors = np.hstack([found.vectors, more.vectors])
            found = Eigenpairs(values[order], vectors[:, order], more.converged)
        return found

    def _run(self, locked: Eigenpairs, need: int) -> Eigenpairs:
        """At least one of the next ``need`` pairs."""
        first, width = len(locked.values), self.width
        capacity = min(4 * need + 16 * width, self.size - first - width)
        basis = np.empty((self.size, first + capacity + width), self.dtype, order="F")
        basis[:, :first] = locked.vectors
        basis[:, first : first + width] = self._random_orthonormal(
            locked.vectors, width
        )
        projected, used = np.zeros((capacity, capacity), self.dtype), 0
        while True:
            used += width
            end = first + used
            weights, basis[:, end : end + width], rest = self._extend(basis[:, :end])
            projected[:used, used - width : used] = weights[first:]
            values, mix = np.linalg.eigh(projected[:used, :used], "U")
            values, mix = values[::-1], mix[:, ::-1]
            # A random block alone may miss a large eigenvalue. Its image does not.
            top = max(values[0], locked.values.max(initial=0))
            if used > width and values[0] <= self.noise(top):
                return Eigenpairs(
                    np.zeros(need), self._random_orthonormal(locked.vectors, need), True
                )

            take, clustered = self._count_reliable(values, need)
            limits = self.tol * values[:take] if take == need else _LOCKED * values[0]
            limits = np.maximum(limits, self.root_error() * abs(values[:take]) ** 0.5)
            good = np.linalg.norm(rest @ mix[-width:, :take], axis=0) <= limits
            self.report(first + int(good.sum()))
            converged = used > width and bool(good.all())
            if converged and clustered:
                self.width = min(2 * width, _WIDEST)
            if converged or (self.passes >= MOST_PASSES and used >= need):
                take = take if converged else need
                vectors = basis[:, first:end] @ mix[:, :take]
                return Eigenpairs(np.maximum(values[:take], 0), vectors, converged)

            if used + width > capacity:
                used = need + (capacity - width - need) // 3
                basis[:, first : first + used] = basis[:, first:end] @ mix[:, :used]
                basis[:, first + used :][:, :width] = basis[:, end : end + width]
                projected[:used, :used] = np.diag(values[:used])

    def _count_reliable(self, values: np.ndarray, need: int) -> tuple[int, bool]:
        """How many values would be right once they converge, and if a cluster that
        fills a block is why they are no more."""
        values = values[:need]
        take = max(int(np.count_nonzero(values >= _RANGE * values[0])), 1)
        heads, tails = values[: max(take - self.width + 1, 0)], values[self.width - 1 :]
        close = np.clip(10 * self.tol, 1e-6, 1e-3)
        clustered = heads - tails[: len(heads)] <= close * heads
        if len(values) == need:  # More copies of the last value would change nothing.
            clustered &= heads - values[-1] > self.tol * heads
        if not clustered.any():
            return take, False
        head = int(clustered.argmax())
        copies = np.count_nonzero(values >= (1 - self.tol) * values[head])
        return max(head + self.width, int(copies)), True

    def _extend(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The image of the last block, as ``basis @ weights + block @ rest``."""
        self.passes += 1
        image = self.apply(basis[:, -self.width :])
        weights = _inner(basis, image)
        block, sizes, turn = np.linalg.svd(image - basis @ weights, full_matrices=False)
        # Where nothing but rounding error is left, go on in a new direction.
        spent = sizes <= 100 * EPS * max(np.linalg.norm(weights), sizes[0])
        block[:, spent], sizes[spent] = self._random(int(spent.sum())), 0
        return weights, _orthonormal(block, basis), sizes[:, None] * turn

    def _random(self, count: int) -> np.ndarray:
        return self.rng.normal(0, self.size**-0.5, (self.size, count))

    def _random_orthonormal(self, basis: np.ndarray, count: int) -> np.ndarray:
        return _orthonormal(self._random(count), basis)


def _inner(basis: np.ndarray, block: np.ndarray) -> np.ndarray:
    """``basis.H @ block``, with no conjugate copy of the basis."""
    return np.asarray((block.conj().T @ basis).conj().T)


def _orthonormal(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(block - basis @ _inner(basis, block)).Q)
