"""What a worker does with its rows for a decomposition: sums of squares, centred.

Every mean is subtracted before anything is squared, as afterwards it would cancel.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.blocks import Block

#: Rows are centred in slabs of this many bytes, but BLAS needs some height.
_SLAB_BYTES, _SLAB_ROWS = 2**21, 512
#: Up to this density, SciPy's product of sparse matrices beats BLAS on slabs.
_SPARSE_PRODUCT = 0.03

Sums = tuple[np.ndarray, np.ndarray]


def add_up(z: np.ndarray, table: np.ndarray) -> Sums:
    """A step whose product is the columns' sums. Its sum is that of ``|z|``."""
    return np.ones((len(z), 1)), abs(z).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Shifted:
    """A step for centred columns, given ``means @ x``. Its sums are the slopes'."""

    shift: np.ndarray

    def __call__(self, z: np.ndarray, table: np.ndarray) -> Sums:
        z = z - self.shift
        return z, z.sum(axis=0)


@dataclass(frozen=True, eq=False)
class Spread:
    """A step that only sums the squares of each column of ``z - shift``."""

    shift: np.ndarray

    def __call__(self, z: np.ndarray, table: np.ndarray) -> Sums:
        return np.zeros((len(z), 1)), np.square(z - self.shift).sum(axis=0)


@dataclass(frozen=True, eq=False)
class OnRows:
    """A step that needs the rows themselves. Without them, it answers NaN.

    Attributes
    ----------
    scale : float
        What the rows are multiplied by, so that their squares fit in a float.
    means : numpy.ndarray or None
        What to take off each column after that.
    own_means : bool
        Whether each row loses its own mean instead.
    """

    scale: float
    means: np.ndarray | None = None
    own_means: bool = False

    def __call__(self, z: np.ndarray, table: np.ndarray) -> Sums:
        return np.full((len(z), 1), np.nan), np.full(1, np.nan)

    def _scaled(self, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        double = rows.astype(_double(rows.dtype), copy=False)
        return scipy.sparse.csr_array(
            double if self.scale == 1 else double * self.scale
        )

    def _slabs(self, rows: Block, least: int) -> Iterator[np.ndarray]:
        """The rows, scaled and centred, a few at a time in one buffer."""
        (length, width), dtype = rows.shape, _double(rows.dtype)
        height = max(_SLAB_BYTES // (width * dtype.itemsize), least)
        buffer = np.empty((min(height, length), width), dtype)
        for run in blocks.slabs(length, 1, height):
            part, slab = blocks.cut_rows(rows, run), buffer[: len(run)]
            if not isinstance(part, np.ndarray):
                part = part.toarray()
            if self.scale != 1:
                part = np.multiply(part, self.scale, out=slab, dtype=dtype)
            means = 0.0 if self.means is None else self.means
            if self.own_means:
                means = part.mean(axis=1, keepdims=True, dtype=dtype)
            yield np.subtract(part, means, out=slab, dtype=dtype)


class Gram(OnRows):
    """Its product is ``rows.H @ rows``."""

    def shortcut(self, rows: Block, table: np.ndarray) -> Sums:
        if not isinstance(rows, np.ndarray):
            found = self._of_sparse(rows)
            if found is not None:
                return found, np.zeros(1)
        gram = np.zeros((rows.shape[1],) * 2, _double(rows.dtype))
        term = np.empty_like(gram)
        for slab in self._slabs(rows, max(_SLAB_ROWS, 2 * rows.shape[1])):
            # NumPy sees that the product is symmetric, and does half of the work.
            gram += np.matmul(slab.conj().T, slab, out=term)
        return gram, np.zeros(1)

    def _of_sparse(self, rows: scipy.sparse.csr_array) -> np.ndarray | None:
        """None if the rows are too full, or if centring afterwards costs digits."""
        length, width = rows.shape
        if rows.nnz > _SPARSE_PRODUCT * length * width:
            return None
        rows = self._scaled(rows)
        gram: np.ndarray = (rows.conj().T @ rows).toarray()
        before = gram.diagonal().real.copy()
        if self.own_means:
            means = rows.sum(axis=1) / width
            cross = rows.T @ means
            gram += means @ means - cross - cross[:, None]
        elif self.means is not None:
            cross = np.outer(rows.sum(axis=0) - length / 2 * self.means, self.means)
            gram -= cross + cross.T
        return gram if (gram.diagonal().real >= before / 16).all() else None


class Total(OnRows):
    """Its sum is that of the squares of all entries, which must be real."""

    def shortcut(self, rows: Block, table: np.ndarray) -> Sums:
        if isinstance(rows, np.ndarray):
            total = sum(np.vdot(slab, slab) for slab in self._slabs(rows, 1))
        else:
            each = blocks.nbytes(rows) / max(rows.shape[0], 1)
            runs = blocks.slabs(
                rows.shape[0], each, max(_SLAB_BYTES, 64 * rows.shape[1])
            )
            parts = (blocks.cut_rows(rows, run) for run in runs)
            total = sum(self._of_sparse(scipy.sparse.csr_array(part)) for part in parts)
        return np.zeros((rows.shape[1], 1)), np.full(1, total, float)

    def _of_sparse(self, rows: scipy.sparse.csr_array) -> float:
        rows, (length, width) = self._scaled(rows), rows.shape
        if self.own_means:
            means, counts = rows.sum(axis=1) / width, np.diff(rows.indptr)
            gaps, zeros = rows.data - np.repeat(means, counts), width - counts
        else:
            means = np.zeros(width) if self.means is None else self.means
            gaps = rows.data - means[rows.indices]
            zeros = length - np.bincount(rows.indices, minlength=width)
        return float(gaps @ gaps + zeros @ np.square(means))


def _double(dtype: np.dtype) -> np.dtype:
    return np.dtype(complex if dtype.kind == "c" else float)
