"""Finds the leading singular values and right singular vectors of a `Tall` matrix.

This is the search behind `svd`, `PCA` and `TruncatedSVD`. It runs in the calling
process, and sees the data only through the passes that `Tall` makes.

The values come from the Gram matrix where that is small, and else from Lanczos. Both
work with squares, which costs small singular values their digits. Where it does, one
more pass over the data, whitened by what was found, brings them back.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dask_cpcode._fitting import krylov
from dask_cpcode._fitting.krylov import EPS
from dask_cpcode._fitting.tall import Tall

#: The vectors in one pass of Lanczos. BLAS multiplies many for the price of few, and
#: SciPy's sparse product does not.
_DENSE_WIDTH, _SPARSE_WIDTH = 24, 8
#: Up to this size a Gram matrix is cheap, and its one pass beats Lanczos's dozens.
_NARROW = 512
#: Products in single precision suffice while their rounding error is below this part of
#: the smallest squared value.
_SINGLE, _SINGLE_EPS = 1e-4, float(np.finfo(np.float32).eps)
#: How many values to look for first, where a fraction of the variance is asked for.
_FIRST_GUESS = 16
#: Data lie far from 0 if the norm of their means is this many times that of the rest.
_FAR = 1e4
#: Below this part of all squares, a difference from their total has too few digits.
_CANCELLED, _SINGLE_CANCELLED = 1e-5, 1e-2

#: Is told how many values have converged, of how many, and after how many passes.
Report = Callable[[int, int, int], None]


class Spectrum(NamedTuple):
    """The singular values and vectors that a search returns to its caller."""

    #: The singular values times `Tall.scale`, from the largest down.
    values: np.ndarray
    #: The right singular vectors, as columns.
    vectors: np.ndarray
    converged: bool = True
    #: The sum of the squares of the other singular values, if that came for free.
    rest: float | None = None
    #: About how far a vector may be off, unless its value lies very close to another.
    vector_error: float = 1e-11

    def first(self, count: int) -> Spectrum:
        """Return the ``count`` largest values, with the others added to ``rest``."""
        dropped = float(np.square(self.values[count:]).sum())
        rest = None if self.rest is None else self.rest + dropped
        values, vectors = self.values[:count], self.vectors[:, :count]
        return self._replace(values=values, vectors=vectors, rest=rest)


def takes_gram(size: int, count: int, dense: bool) -> bool:
    """Return whether the Gram matrix is a quicker way than Lanczos.

    ``size`` is the matrix's short side, and ``count`` is the number of values wanted.
    """
    return size <= max(krylov.least_size(count) * (4 if dense else 1), _NARROW)


@dataclass
class SpectrumSearch:
    """Searches one matrix for its leading singular values.

    A fit or a call of `svd` makes one, and drops it at its end. It keeps the Gram
    matrix meanwhile, so that asking again for more values costs no further pass for
    that.

    Attributes
    ----------
    tol : float
        The residual allowed for each squared singular value, relative to that value.
    report : callable
        Is called with the progress, as `Report` says.
    """

    M: Tall
    tol: float
    rng: np.random.Generator
    report: Report

    def leading(self, count: int) -> Spectrum:
        """Return the ``count`` largest singular values, with their vectors.

        This switches M to centred rows or to double precision if the digits need it.
        """
        if not count:
            return self.leading(1).first(0)
        self.report(0, count, self.M.passes)
        by_gram = takes_gram(self.M.size, count, self.M.dense)
        if self._lies_far(by_gram):
            self.M.centre_rows()
            self._forget_sums()
        found = (
            _from_gram(self.M, self._gram, count)
            if by_gram
            else self._by_lanczos(count)
        )
        if self.M.single:
            if (
                _error_of_squares(self.M, found.values)
                > _SINGLE * found.values[-1] ** 2
            ):
                self.M.widen()
                self._forget_sums()
                return self.leading(count)
            found = found._replace(vector_error=max(found.vector_error, _SINGLE))
        self.report(count, count, self.M.passes)
        return found

    def explaining(self, fraction: float) -> Spectrum:
        """Return the fewest values that explain over ``fraction`` of the variance.

        M must be centred.
        """
        size, count = self.M.size, min(_FIRST_GUESS, self.M.size)
        while True:
            if takes_gram(size, count, self.M.dense):
                sums = np.linalg.eigvalsh(self._gram)[::-1].cumsum()
                count = max(
                    count, int(np.count_nonzero(sums <= fraction * sums[-1])) + 1
                )
            found = self.leading(count := min(count, size))
            squares = np.square(found.values)
            goal, sums = fraction * (squares.sum() + self.rest(found)), squares.cumsum()
            if sums[-1] > goal or count == size or not squares[-1]:
                return found.first(int(np.searchsorted(sums, goal, side="right")) + 1)
            # None of the others is larger than the last.
            count += int(np.clip((goal - sums[-1]) / squares[-1], count, size))

    def rest(self, found: Spectrum) -> float:
        """Return the sum of the squares of a centred M's other singular values."""
        squares, rest = np.square(found.values), found.rest
        if not (others := self.M.size - len(squares)):
            return 0.0
        if rest is None:
            rest = _difference(self.M, self._total, found.values)
        if rest is None:
            rest = self.M.remainder(found.vectors)
        return float(np.clip(rest, 0, others * squares[-1] if len(squares) else None))

    def _lies_far(self, by_gram: bool) -> bool:
        """Return True if taking the means off the products would cost many digits."""
        if not self.M.centred or self.M.centres_rows or self.M.single:
            return False
        total = self._gram.trace() if by_gram else self._total
        return bool(np.square(self.M.offsets).sum() > _FAR**2 * total)

    def _forget_sums(self) -> None:
        """Drop the cached sums, once M can compute them more accurately."""
        for stale in "_gram", "_total":
            vars(self).pop(stale, None)

    @functools.cached_property
    def _gram(self) -> np.ndarray:
        return self.M.gram()

    @functools.cached_property
    def _total(self) -> float:
        return self.M.total_spread()

    def _by_lanczos(self, count: int) -> Spectrum:
        M = self.M
        floor = _SINGLE_EPS if M.single else (4 * EPS) ** 2
        squares, vectors, converged = krylov.Lanczos(
            M.normal,
            M.size,
            M.dtype,
            _DENSE_WIDTH if M.dense else _SPARSE_WIDTH,
            self.tol,
            self.rng,
            noise=lambda top: floor * (top + M.offsets @ M.offsets),
            root_error=lambda: EPS * float(np.linalg.norm(M.offsets)),
            report=lambda done: self.report(done, count, M.passes),
        ).leading(count)
        values = np.sqrt(squares)
        if _squaring_loses_digits(M, values, self.tol):
            # Whitening would magnify what is only the rounding error of the means.
            least = max(np.sqrt(EPS) * values[0], 4 * EPS * np.linalg.norm(M.offsets))
            sizes = np.maximum(values, least)
            values, turn = _whitened(M, vectors / sizes, np.diag(sizes))
            vectors = vectors @ turn
        return Spectrum(values, vectors, converged, vector_error=100 * self.tol)


def _from_gram(M: Tall, gram: np.ndarray, count: int) -> Spectrum:
    """Return the leading values from M's Gram matrix, refined if they need it."""
    # A few vectors cost less than all of them, but many cost more.
    squares = np.empty(0)
    if 5 * count < M.size:
        wanted = M.size - count, M.size - 1
        squares, vectors = scipy.linalg.eigh(gram, subset_by_index=wanted)
    if len(squares) < count:  # LAPACK may also miss some of a cluster.
        squares, vectors = np.linalg.eigh(gram)
    values = np.sqrt(np.maximum(squares[::-1][:count], 0))
    rest = _difference(M, gram.trace().real, values) if count < M.size else 0.0
    # A PCA reports the sum of the other squares, so those must keep their digits too.
    lacks_rest = rest is None and M.centred and not M.single
    if not (lacks_rest or _squaring_loses_digits(M, values, 1e-8)):
        return Spectrum(values, vectors[:, ::-1][:, :count], rest=rest)

    # Each column is divided by the size that its rounding errors are relative to, so
    # that the small ones keep their digits. Centring a wide A mixes the columns.
    sizes = np.hypot(np.sqrt(abs(gram.diagonal())), M.offsets)
    if M.wide and M.centred:
        sizes[:] = sizes.max()
    sizes[sizes == 0] = sizes[sizes > 0].min()
    squares, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    squares, vectors = squares[::-1], vectors[:, ::-1]
    roots = np.sqrt(np.maximum(abs(squares), EPS * max(squares[0], 1)))
    inverse = roots[:, None] * vectors.conj().T * sizes
    values, vectors = _whitened(M, vectors / roots / sizes[:, None], inverse)
    return Spectrum(values, vectors, rest=0.0).first(count)


def _difference(M: Tall, total: float, values: np.ndarray) -> float | None:
    """Return ``total`` less the squares of ``values``, or None if that cancels."""
    rest = float(total - values @ values)
    least = _SINGLE_CANCELLED if M.single else _CANCELLED
    return rest if rest >= least * total else None


def _squaring_loses_digits(M: Tall, values: np.ndarray, tol: float) -> bool:
    """Return whether the squares' rounding error nears ``tol`` of the smallest."""
    return not M.single and bool(
        _error_of_squares(M, values) > tol / 100 * values[-1] ** 2
    )


def _error_of_squares(M: Tall, values: np.ndarray) -> float:
    """Estimate the rounding error of each squared singular value.

    Means that are taken off a product enter it only once, and not squared.
    """
    size = np.hypot(values[0], np.linalg.norm(M.offsets))
    if M.single:  # Values of 0 may only mean that the means have swamped them.
        return float(_SINGLE_EPS * (values[0] or size) * size)
    return float(EPS * values[0] * size)


def _whitened(
    M: Tall, whitener: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the singular values and right vectors of ``M @ whitener @ factor``.

    ``M @ whitener`` is well conditioned, and so is safe to square.
    """
    squares, vectors = np.linalg.eigh(M.gram_of_product(whitener), "U")
    root = np.sqrt(np.maximum(squares, 0))[:, None] * vectors.conj().T @ factor
    # After pivoting, QR iteration finds even the smallest values of graded columns.
    triangle, order = scipy.linalg.qr(root, mode="r", pivoting=True)
    sizes = np.linalg.norm(factor, axis=0)
    graded = sizes.max() > 1e5 * sizes.min()
    _, values, turn = scipy.linalg.svd(
        triangle, lapack_driver="gesvd" if graded else "gesdd"
    )
    return values, turn.conj().T[np.argsort(order)]
