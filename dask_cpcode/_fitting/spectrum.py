"""The leading singular values and short vectors of a `Tall` matrix.

They come from the Gram matrix where that is small, and else from Lanczos. Both work
with squares, which costs small singular values their digits. Where it does, one more
pass over the data, whitened by what was found, brings them back.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dask_cpcode._fitting import krylov
from dask_cpcode._fitting.krylov import EPS
from dask_cpcode._fitting.tall import Tall

#: The vectors in a pass. BLAS takes many for the price of few, and SciPy does not.
_DENSE_WIDTH, _SPARSE_WIDTH = 24, 8


class Spectrum(NamedTuple):
    #: Singular values of the scaled matrix, from the largest down.
    values: np.ndarray
    #: The right singular vectors, as columns.
    vectors: np.ndarray
    converged: bool = True
    #: The sum of all squared singular values, if that came for free.
    total: float | None = None

    def first(self, count: int) -> Spectrum:
        return self._replace(
            values=self.values[:count], vectors=self.vectors[:, :count]
        )


def takes_gram(size: int, count: int, dense: bool) -> bool:
    """Whether the Gram matrix of a short side of ``size`` is the quicker way."""
    return size <= krylov.least_size(count) * (4 if dense else 1)


def leading(
    M: Tall,
    count: int,
    tol: float,
    rng: np.random.Generator,
    report: Callable[[int], None],
) -> Spectrum:
    """``count`` values, whose squares have residuals within ``tol`` of themselves."""
    if takes_gram(M.size, count, M.dense):
        return from_gram(M, M.gram(), count)
    offset = float(np.square(M.offsets).sum())
    width = _DENSE_WIDTH if M.dense else _SPARSE_WIDTH

    def noise(top: float) -> float:
        return (4 * EPS) ** 2 * (top + offset)

    search = krylov.Lanczos(M.normal, M.size, M.dtype, width, tol, rng, noise, report)
    squares, vectors, converged = search.leading(count)
    values = np.sqrt(squares)
    if _is_blurred(M, values, tol):
        sizes = np.maximum(values, np.sqrt(EPS) * values[0])
        values, turn = _whitened(M, vectors / sizes, np.diag(sizes))
        vectors = vectors @ turn
    return Spectrum(values, vectors, converged)


def from_gram(M: Tall, gram: np.ndarray, count: int) -> Spectrum:
    total = max(float(gram.trace().real), 0.0)
    # A few vectors cost less than all of them, but many cost more.
    if 5 * count < M.size:
        wanted = M.size - count, M.size - 1
        squares, vectors = scipy.linalg.eigh(gram, subset_by_index=wanted)
    if (
        5 * count >= M.size or len(squares) < count
    ):  # LAPACK may miss some in a cluster.
        squares, vectors = np.linalg.eigh(gram)
    values = np.sqrt(np.maximum(squares[::-1][:count], 0))
    if not _is_blurred(M, values, 1e-8):
        return Spectrum(values, vectors[:, ::-1][:, :count], total=total)

    # With columns of one size, the small ones keep their digits.
    sizes = np.maximum(np.sqrt(abs(gram.diagonal())), np.sqrt(EPS) * M.offsets)
    sizes[sizes == 0] = sizes[sizes > 0].min()
    squares, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    squares, vectors = squares[::-1], vectors[:, ::-1]
    roots = np.sqrt(np.maximum(abs(squares), EPS * max(squares[0], 1)))
    inverse = roots[:, None] * vectors.conj().T * sizes
    values, vectors = _whitened(M, vectors / roots / sizes[:, None], inverse)
    return Spectrum(values, vectors, total=float(values @ values)).first(count)


def _is_blurred(M: Tall, values: np.ndarray, tol: float) -> bool:
    """Whether the rounding error of squares comes near ``tol`` of the smallest."""
    error = EPS * values[0] * np.hypot(values[0], np.linalg.norm(M.offsets))
    return bool(error > tol / 100 * values[-1] ** 2)


def _whitened(
    M: Tall, whitener: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The singular values and right vectors of ``M @ whitener @ factor``.

    ``M @ whitener`` is well conditioned, and so is safe to square.
    """
    # The columns of the whitener grow, so the upper triangle has the smaller errors.
    squares, vectors = np.linalg.eigh(whitener.conj().T @ M.normal(whitener), "U")
    root = np.sqrt(np.maximum(squares, 0))[:, None] * vectors.conj().T @ factor
    # After pivoting, QR iteration finds even the smallest values of graded columns.
    triangle, order = scipy.linalg.qr(root, mode="r", pivoting=True)
    sizes = np.linalg.norm(factor, axis=0)
    graded = sizes.max() > 1e5 * sizes.min()
    _, values, turn = scipy.linalg.svd(
        triangle, lapack_driver="gesvd" if graded else "gesdd"
    )
    return values, turn.conj().T[np.argsort(order)]
