"""Finds the leading eigenpairs of a positive semidefinite operator, by block Lanczos.

`spectrum` uses this on ``M.H @ M`` where that is too large to form. Each step is one
pass over the data, and the basis is held in the calling process.

The basis is fully reorthogonalised, and restarted from its best vectors, so its size is
bounded. One run can miss two things: eigenvalues that are lost in the rounding errors
of the largest, and the copies of an eigenvalue beyond the width of a block. Where
either may apply, the run *locks* the pairs that are reliable, and another run searches
the space that is orthogonal to them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

EPS = float(np.finfo(float).eps)
#: The search gives up after so many passes.
MOST_PASSES = 3000
#: One run finds eigenvalues reliably down to this part of its largest.
_RANGE = 1e-5
#: The residual that a vector needs to be locked, over its run's largest eigenvalue.
_LOCKED = 1e-13
#: Blocks grow up to this width where eigenvalues cluster.
_WIDEST = 64


class Eigenpairs(NamedTuple):
    """Eigenvalues and their vectors as columns, as a search returns them."""

    #: The values are sorted from the largest down.
    values: np.ndarray
    vectors: np.ndarray
    converged: bool


def least_size(count: int) -> int:
    """Return the size that an operator must exceed, to search for ``count`` pairs."""
    return 4 * count + 200


@dataclass
class Lanczos:
    """One search for the leading eigenpairs of an operator.

    A `SpectrumSearch` makes it for a single call of `leading`.

    Attributes
    ----------
    apply : callable
        Applies the operator to a block of ``width`` vectors of length ``size``.
    tol : float
        A pair has converged when its residual is this part of its own eigenvalue.
    noise : callable
        Given the largest eigenvalue, returns the size of one that is only rounding.
    root_error : callable
        Returns the error that the rounding of `apply` leaves in the square root of any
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
        """Return the ``count`` largest pairs, in as many runs as that takes."""
        found = Eigenpairs(np.empty(0), np.empty((self.size, 0), self.dtype), True)
        while len(found.values) < count:
            more = self._run(found, count - len(found.values))
            values = np.concatenate([found.values, more.values])
            order = np.argsort(-values, kind="stable")
            vectors = np.hstack([found.vectors, more.vectors])
            found = Eigenpairs(values[order], vectors[:, order], more.converged)
        return found

    def _run(self, locked: Eigenpairs, need: int) -> Eigenpairs:
        """Return at least one of the ``need`` pairs that follow the locked ones."""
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
        """Return how many of these values will be right once they converge.

        The second result tells whether a cluster that fills a block is what limits
        them.
        """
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
        """Apply the operator to the last block of the basis, which takes one pass.

        This returns ``weights``, the next ``block`` and ``rest``, such that the image
        is ``basis @ weights + block @ rest``.
        """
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
    """Return ``basis.H @ block``, with no conjugate copy of the basis."""
    return np.asarray((block.conj().T @ basis).conj().T)


def _orthonormal(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the block made orthonormal, and orthogonal to the basis."""
    return np.asarray(np.linalg.qr(block - basis @ _inner(basis, block)).Q)
