"""The functions that workers apply to their rows for a decomposition.

`Tall` makes one for each pass and sends it to the workers, so all of them pickle, and
none outlives its pass. They are of two kinds. A *step* sees only ``z = rows @ x``, and
returns weights for the transposed product and some sums. An `OnRows` sees the rows
themselves, and returns its part of a sum over all rows.

Means are subtracted before anything is squared, as afterwards the digits would cancel.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.layout import Ranges

#: Rows are centred in slabs of this many bytes, but BLAS needs some height.
_SLAB_BYTES, _SLAB_ROWS = 2**21, 512
#: Up to this density, SciPy's product of sparse matrices beats BLAS on slabs.
_SPARSE_PRODUCT = 0.03
#: A difference of sums of squares that is below this part of them has too few digits.
_CANCELLED = 1e-6

Sums = tuple[np.ndarray, np.ndarray]


def add_up(z: np.ndarray, targets: np.ndarray, rows: Ranges) -> Sums:
    """A step that makes a pass return the columns' sums, and the sum of ``|z|``."""
    return np.ones((len(z), 1)), abs(z).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Shifted:
    """A step that centres z, given ``shift = means @ x``, and sums its columns."""

    shift: np.ndarray

    def __call__(self, z: np.ndarray, targets: np.ndarray, rows: Ranges) -> Sums:
        z = z - self.shift
        return z, z.sum(axis=0)


@dataclass(frozen=True, eq=False)
class Spread:
    """A step that only sums the squares of each column of ``z - shift``."""

    shift: np.ndarray

    def __call__(self, z: np.ndarray, targets: np.ndarray, rows: Ranges) -> Sums:
        return np.zeros((len(z), 1)), np.square(z - self.shift).sum(axis=0)


@dataclass(frozen=True, eq=False)
class GramOfShifted:
    """A step whose sums are the Gram matrix of ``z - shift``, as real numbers."""

    shift: np.ndarray | float

    def __call__(self, z: np.ndarray, targets: np.ndarray, rows: Ranges) -> Sums:
        z = z - self.shift
        gram = (z.conj().T @ z).astype(_double(z.dtype), copy=False)
        return np.zeros((len(z), 1)), gram.view(float).ravel()


@dataclass(frozen=True, eq=False)
class OnRows:
    """A function of a block of rows, which it scales and centres first.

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

    @np.errstate(all="ignore")
    def __call__(self, rows: Block, aligned: object, numbers: Ranges) -> np.ndarray:
        return np.asarray(self.of(rows))

    def of(self, rows: Block) -> np.ndarray | float:
        """Return these rows' part of the sum."""
        raise NotImplementedError

    def _scaled(self, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """Return sparse rows in double precision, times ``scale``."""
        double = rows.astype(_double(rows.dtype), copy=False)
        return scipy.sparse.csr_array(
            double if self.scale == 1 else double * self.scale
        )

    def _slabs(self, rows: Block, least: int) -> Iterator[np.ndarray]:
        """Yield the rows dense, scaled and centred, a few at a time in one buffer.

        Each slab but the last has at least ``least`` rows, and the next overwrites it.
        """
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

    def _split(
        self, rows: scipy.sparse.csr_array
    ) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
        """Return sparse ``S``, ``a`` and ``b``: centred rows are ``S - outer(a, b)``.

        A feature with no zeros loses its mean in ``S``. One that has a zero spreads
        widely beside its mean, which can then be taken off a product with little loss.
        """
        rows, (length, width) = self._scaled(rows), rows.shape
        if self.own_means:
            counts, means = np.diff(rows.indptr), rows.sum(axis=1) / width
            taken = means * (counts == width)
            gaps, a, b = np.repeat(taken, counts), means - taken, np.ones(width)
        else:
            means = np.zeros(width) if self.means is None else self.means
            taken = means * (np.bincount(rows.indices, minlength=width) == length)
            gaps, a, b = taken[rows.indices], np.ones(length), means - taken
        entries = rows.data - gaps, rows.indices, rows.indptr
        return scipy.sparse.csr_array(entries, rows.shape), a, b


@dataclass(frozen=True, eq=False, kw_only=True)
class Centred(OnRows):
    """Gives ``rows.T @ (rows @ x)``, with the rows centred before they are multiplied.

    Unlike `Shifted`, that keeps the digits of data that lie far from 0.
    """

    x: np.ndarray

    def of(self, rows: Block) -> np.ndarray:
        product = np.zeros(self.x.shape)
        if isinstance(rows, np.ndarray):
            for slab in self._slabs(rows, self.x.shape[1]):
                product += slab.T @ (slab @ self.x)
        else:
            for part in _sparse_slabs(rows, self.x.shape[1]):
                S, a, b = self._split(part)
                z = S @ self.x - np.outer(a, b @ self.x)
                product += S.T @ z - np.outer(b, a @ z)
        return product


@dataclass(frozen=True, eq=False, kw_only=True)
class GramOfProduct(OnRows):
    """Gives the Gram matrix of ``rows @ x``."""

    x: np.ndarray

    def of(self, rows: Block) -> np.ndarray:
        x, count = self.x, self.x.shape[1]
        if isinstance(rows, np.ndarray):
            products = (slab @ x for slab in self._slabs(rows, count))
        else:
            parts = map(self._split, _sparse_slabs(rows, count))
            products = (S @ x - np.outer(a, b @ x) for S, a, b in parts)
        gram = np.zeros((count, count), x.dtype)
        for z in products:
            gram += z.conj().T @ z
        return gram


class ColumnSums(OnRows):
    """Gives the sum of the centred rows, which shows the means' error."""

    def of(self, rows: Block) -> np.ndarray | float:
        sums = np.zeros(rows.shape[1])
        if isinstance(rows, np.ndarray):
            for slab in self._slabs(rows, 1):
                sums += slab.sum(axis=0)
        else:
            for S, a, b in map(self._split, _sparse_slabs(rows, 1)):
                sums += S.sum(axis=0) - a.sum() * b
        return sums


class Gram(OnRows):
    """Gives ``rows.H @ rows``."""

    def of(self, rows: Block) -> np.ndarray | float:
        if not isinstance(rows, np.ndarray):
            found = self._of_sparse(rows)
            if found is not None:
                return found
        gram = np.zeros((rows.shape[1],) * 2, _double(rows.dtype))
        term = np.empty_like(gram)
        for slab in self._slabs(rows, max(_SLAB_ROWS, 2 * rows.shape[1])):
            # NumPy sees that the product is symmetric, and does half of the work.
            gram += np.matmul(slab.conj().T, slab, out=term)
        return gram

    def _of_sparse(self, rows: scipy.sparse.csr_array) -> np.ndarray | None:
        """Return the Gram matrix by a sparse product, centred afterwards.

        This returns None if the rows are too full, or if that centring costs digits.
        """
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


class SumOfSquares(OnRows):
    """Gives the sum of the squares of all entries, which must be real."""

    def of(self, rows: Block) -> np.ndarray | float:
        if isinstance(rows, np.ndarray):
            total = sum(np.vdot(slab, slab) for slab in self._slabs(rows, 1))
        else:
            total = sum(map(self._of_sparse, _sparse_slabs(rows, 1)))
        return float(total)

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Remainder(OnRows):
    """Gives the sum of the squares of the rows, less their parts along ``vectors``.

    The vectors are real and orthonormal columns.
    """

    vectors: np.ndarray

    def of(self, rows: Block) -> np.ndarray | float:
        if isinstance(rows, np.ndarray):
            total = self._of_dense(rows)
        else:
            total = sum(map(self._of_sparse, _sparse_slabs(rows, self._heavy_count)))
        return float(total)

    @property
    def _heavy_count(self) -> int:
        return int(2 * self.vectors.shape[1] + 16)

    def _of_dense(self, rows: Block) -> float:
        total = 0.0
        for slab in self._slabs(rows, 1):
            slab -= slab @ self.vectors @ self.vectors.T
            total += np.vdot(slab, slab)
        return total

    def _of_sparse(self, rows: scipy.sparse.csr_array) -> float:
        """Return the sum for sparse rows, without making them dense.

        The remainder is the dense ``S - left @ right.T``. It is formed only in the few
        heavy columns, where the vectors are largest. In the light ones its squares are
        expanded, except for the rows where they cancel.
        """
        (S, a, b), V = self._split(rows), self.vectors
        left = np.column_stack([a, S @ V - np.outer(a, b @ V)])
        right = np.column_stack([b, V])
        order = np.argsort(-np.square(V).sum(axis=1))
        heavy, light = np.split(order, [self._heavy_count])
        in_heavy = np.square(S[:, heavy].toarray() - left @ right[heavy].T).sum(axis=1)
        S, right = S[:, light], right[light]
        own, gram = S.multiply(S).sum(axis=1), right.T @ right
        in_light = own + (left * (left @ gram - 2 * (S @ right))).sum(axis=1)
        cancelled = in_light < _CANCELLED * (own + np.square(left) @ gram.diagonal())
        total = float((in_heavy + in_light)[~cancelled].sum())
        return total + self._of_dense(rows[np.flatnonzero(cancelled)])


def _sparse_slabs(rows: Block, columns: int) -> Iterator[scipy.sparse.csr_array]:
    """Yield runs of rows that stay small with so many dense columns beside them."""
    length, width = rows.shape
    each = blocks.nbytes(rows) / max(length, 1) + 8 * columns
    # Each run has work that is as long as a row, so it must outweigh that.
    for run in blocks.slabs(length, each, max(_SLAB_BYTES, 64 * width)):
        yield scipy.sparse.csr_array(blocks.cut_rows(rows, run))


def _double(dtype: np.dtype) -> np.dtype:
    """Return the double-precision dtype for real or for complex data."""
    return np.dtype(complex if dtype.kind == "c" else float)
