"""Implements `solvers.svd`, from a user's matrix to its truncated factors.

This module encodes the matrix, has `spectrum` search it, and builds the long factor
lazily. `PCA` and `TruncatedSVD` use the same steps.
"""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Iterator
from typing import Any

import dask
import dask.array
import numpy as np
from scipy.sparse.linalg import LinearOperator

from dask_cpcode._display.progress import following
from dask_cpcode._encoding.coded import coded_for_passes
from dask_cpcode._errors import AccuracyWarning
from dask_cpcode._fitting import components, krylov, spectrum
from dask_cpcode._fitting.orthonormal import orthonormalised
from dask_cpcode._fitting.projection import Projection
from dask_cpcode._fitting.tall import Tall
from dask_cpcode._inputs.matrices import Operand, check_matrix
from dask_cpcode._operator import accuracy
from dask_cpcode._operator.multiplication import Multiplying
from dask_cpcode._operator.result import Result
from dask_cpcode._operator.shortcut import with_shortcut
from dask_cpcode._passes.operators import array_ref, release_with_last_use
from dask_cpcode._passes.targets import Values, by_chunks
from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.blocks import Block

#: Seconds until a progress bar shows unasked.
_QUIET_SECONDS = 1.0
NOT_CONVERGED = (
    f"did not converge in {krylov.MOST_PASSES} passes, as the leading singular values "
    "lie very close together. Raise tol, or ask for more of them."
)


def svd(
    A: object,
    k: int,
    *,
    tol: float = 0.0,
    seed: int | np.random.Generator | None = 0,
    progress: bool | None = None,
) -> tuple[Values, np.ndarray, Values]:
    """Compute the ``k`` largest singular values of a matrix, and their vectors.

    Unlike `dask.array.linalg.svd_compressed`, this runs to a tolerance, keeps a sparse
    matrix sparse, and does not wait for slow workers.

    Parameters
    ----------
    A : anything that `coded` takes, a CodedArray, or a SciPy linear operator
        Real or complex, tall or wide.
    k : int
        From 1 to the shorter side of ``A``.
    tol : float, default 0
        The relative error allowed in each singular value. 0 means 1e-8, or 1e-6 in
        single precision.
    seed : int, numpy.random.Generator or None, default 0
        For the vectors that the search starts from.
    progress : bool, optional
        Whether to show a progress bar. Default: in a terminal or a notebook, after a
        second.

    Returns
    -------
    u : array of shape (rows, k)
    s : array of shape (k,)
        From the largest down.
    vh : array of shape (k, columns)
        Each row has a sum that is real and not negative, as in Dask. Where that sum is
        0 but for rounding, the largest entry of the shorter vector is positive instead.

        The longer of ``u`` and ``vh`` is a dask array. For a lazy ``A``, it keeps the
        matrix on the cluster while it lives, and reads ``A`` again only if it is
        computed with other lazy data, or unpickled after the original has gone. The
        others are NumPy arrays that also have ``compute()``.

    Raises
    ------
    ValueError
        If ``A`` holds NaN or infinity, or ``k`` is more than its shape allows.

    Warns
    -----
    AccuracyWarning
        If the search does not reach ``tol``.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_cpcode.solvers import svd
    >>> u, s, vh = svd(np.array([[3.0, 0.0], [0.0, 2.0], [4.0, 0.0]]), 1)
    >>> s.round(6), u.compute().round(6).ravel()
    (array([5.]), array([0.6, 0. , 0.8]))
    """
    if isinstance(k, bool) or not isinstance(k, numbers.Integral) or k < 1:
        raise ValueError(f"k must be an integer, 1 or more. Got k={k!r}.")
    if not (isinstance(tol, numbers.Real) and 0 <= tol < 1):
        raise ValueError(f"tol must be at least 0 and below 1. Got tol={tol!r}.")
    rng = np.random.default_rng(seed)
    matrix: Operand = A if isinstance(A, LinearOperator) else check_matrix(A)[0]
    dtype = result_dtype(matrix)
    with (
        progress_bar("SVD", progress) as report,
        as_tall_operator(matrix, k, "k", True) as C,
    ):
        M = Tall(C, centred=False, name="A")
        found = spectrum.SpectrumSearch(M, tolerance(tol, dtype), rng, report).leading(
            k
        )
        if not found.converged:
            accuracy.warn(AccuracyWarning(f"svd {NOT_CONVERGED}"))
        vectors = found.vectors * _signs(M, found)
        long = _long_factor(matrix, M, found.values, vectors)
    s = (found.values / M.scale).astype(np.finfo(dtype).dtype).view(Result)
    short = vectors.conj().astype(dtype).view(Result)
    return (short, s, long.T) if M.wide else (long, s, short.T)


def result_dtype(A: Operand) -> np.dtype:
    """Return single precision for single precision, and double for all else."""
    held = blocks.float_dtype(np.dtype(A.dtype))
    if np.finfo(held).bits <= 64:
        return held
    return np.dtype(complex if held.kind == "c" else float)


def tolerance(tol: float, dtype: np.dtype) -> float:
    """Return the tolerance for a result of ``dtype``, within what Lanczos can reach."""
    return max(tol, 1e-10) if tol else 1e-6 if np.finfo(dtype).bits <= 32 else 1e-8


@contextlib.contextmanager
def progress_bar(label: str, enabled: bool | None) -> Iterator[spectrum.Report]:
    """Show a progress bar. Unless it was asked for, it appears only for long work."""
    latest = 0, 1, "0 passes"

    def report(done: int, count: int, passes: int) -> None:
        nonlocal latest
        latest = done, count, f"{passes} passes"

    with following(label, lambda: latest, enabled, 0 if enabled else _QUIET_SECONDS):
        yield report


@contextlib.contextmanager
def as_tall_operator(
    A: Operand, count: int | None, name: str, keep: bool = False
) -> Iterator[LinearOperator]:
    """Yield ``A`` as an operator, encoded along its long side, for ``count`` values.

    What this encodes is closed at the end, unless all went well and it should ``keep``
    for lazy products. It then goes with the last of them.
    """
    _check_count(A.shape, count, name)
    if isinstance(A, LinearOperator):
        yield A
        return
    wide = A.shape[0] < A.shape[1]  # Rows that nobody has counted are many.
    C = coded_for_passes(_upright(A, wide), copies=not _parity_serves(A))
    try:
        _check_count(C.shape[::-1] if wide else C.shape, count, name)
        yield C.T if wide else C
    except BaseException:
        C.close()
        raise
    if keep:
        release_with_last_use(C)
    else:
        C.close()


def _check_count(shape: tuple[float, ...], count: int | None, name: str) -> None:
    if count and any(count > side for side in shape):
        raise ValueError(
            f"{name}={count} is more than a matrix of shape {shape} has: it must be at "
            "most the number of rows, and of columns."
        )


def _upright(A: dask.array.Array | Block, wide: bool) -> Any:
    if not isinstance(A, dask.array.Array):
        return A.T if wide else A
    if not wide:
        return A.copy()  # With a cache of its own, so that each fit reads it anew.
    meta = _transposed(A._meta)
    return dask.array.blockwise(_transposed, "ji", A, "ij", meta=meta)


def _transposed(chunk: object) -> Block:
    return blocks.as_block(blocks.as_block(chunk).T)


def _parity_serves(A: dask.array.Array | Block) -> bool:
    # Single precision would need a second parity for passes in double precision, and
    # sparse parity would need a copy of the rows.
    dense = not blocks.is_sparse(getattr(A, "_meta", A))
    return dense and np.finfo(blocks.float_dtype(A.dtype)).bits > 32


def lazy_product(C: LinearOperator, x: np.ndarray) -> dask.array.Array:
    """Return ``C @ x`` as a dask array.

    An operator that is not ours may not pickle, so it is applied here and now.
    """
    product: dask.array.Array
    if isinstance(C, Multiplying):
        product = C @ dask.array.from_array(x, chunks=-1)
    else:
        product = dask.array.from_array(np.asarray(C.matmat(x)))
    return product


def chunked_like(y: dask.array.Array, heights: tuple[float, ...]) -> dask.array.Array:
    """Return ``y`` in whole rows, cut at ``heights`` unless those are unknown."""
    cuts: Any = {1: -1} if np.isnan(heights).any() else {0: heights, 1: -1}
    rechunked: dask.array.Array = y.rechunk(cuts, method="tasks")
    return rechunked


def _signs(M: Tall, found: spectrum.Spectrum) -> np.ndarray:
    """Return the factors of size 1 that give the vectors the signs of `svd`."""
    if M.wide:  # The sums of the rows of vh, times their singular values.
        sums = M.sums @ found.vectors
        noise = found.vector_error * found.values + 16 * krylov.EPS * abs(M.sums).max()
    else:
        sums = found.vectors.sum(axis=0)
        noise = np.full(len(sums), found.vector_error)
    peaks = components.peaks(found.vectors, found.vector_error)
    guides = np.where(abs(sums) > noise, sums, peaks)
    return np.asarray(guides.conj() / abs(guides))


def _long_factor(
    A: Operand, M: Tall, values: np.ndarray, vectors: np.ndarray
) -> dask.array.Array:
    """Return ``M @ vectors`` with orthonormal columns, also for values of 0.

    It depends on a coded array only if the user has passed one as ``A``.
    """
    dtype, C = result_dtype(A), M.operator
    # Dividing by a small value magnifies the rounding errors of the large ones.
    error = np.finfo(M.operand(vectors).dtype).eps * values[0] ** 2
    divides = error < max(1e-12, 16 * float(np.finfo(dtype).eps)) * values[-1] ** 2
    x = M.operand((vectors / values if divides else vectors) * M.scale)

    def finished(product: dask.array.Array) -> dask.array.Array:
        long: dask.array.Array
        long = (product if divides else orthonormalised(product)).astype(dtype)
        if isinstance(A, dask.array.Array):
            return chunked_like(long, A.chunks[M.wide])
        return long

    if isinstance(A, LinearOperator):
        return finished(lazy_product(C, x))
    # Dask cannot cut x to fit chunks of unknown size, and should not carry a whole A.
    if not isinstance(A, dask.array.Array) or np.isnan(A.shape[not M.wide]):
        return finished(dask.array.from_array(np.asarray(C.matmat(x))))
    times_x = Projection(x, np.zeros((), x.dtype), np.asarray)
    plain = by_chunks(times_x, _upright(A, M.wide))
    return with_shortcut(finished(plain), finished(lazy_product(C, x)), array_ref(C))
