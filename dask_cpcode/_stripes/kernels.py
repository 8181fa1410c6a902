"""Multiplies a piece, or its transpose, into memory that the caller provides.

This is the innermost loop of a worker, and `orders.carry_out` calls it. A *piece* is
some rows of A or of parity, and consists of a few rectangular tiles. The functions here
avoid temporary arrays and converted copies, whose page faults can cost as much as the
product does.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import TypeGuard

import numpy as np
import scipy.sparse

from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.pieces import Parity, Piece, Tile
from dask_cpcode._stripes.scratch import Scratch
from dask_cpcode._stripes.used_columns import UsedColumns

#: A result of more bytes costs more to allocate for each piece than to add to.
LONG_SUM = 2**16
#: This much stays in the CPU's cache between two uses.
_CACHE_BYTES = 2**20


def _scipy_loop(name: str) -> Callable[..., None] | None:
    """Return one of SciPy's private loops, which add to a given array, or None.

    If a version of SciPy lacks it, callers use ``@`` instead.
    """
    try:
        loop: Callable[..., None] = getattr(
            importlib.import_module("scipy.sparse._sparsetools"), name
        )
    except (ImportError, AttributeError):
        return None
    return loop


LOOPS = {
    name: _scipy_loop(name)
    for name in ("csr_matvec", "csr_matvecs", "csc_matvec", "csc_matvecs")
}


def _add_sparse(kind: str, block: Block, x: np.ndarray, out: np.ndarray) -> bool:
    """Add the block ("csr") or its transpose ("csc") times x to ``out``.

    This returns False, and does nothing, if SciPy's loop cannot take these arguments.
    """
    columns = x.shape[1]
    loop = LOOPS[f"{kind}_matvec" if columns == 1 else f"{kind}_matvecs"]
    if loop is None or isinstance(block, np.ndarray):
        return False
    shape = block.shape if kind == "csr" else block.shape[::-1]
    # The loops check no size.
    if not (
        block.dtype == x.dtype == out.dtype
        and (len(x), *out.shape) == (shape[1], shape[0], columns)
        and out.flags.c_contiguous
    ):
        return False
    sizes = shape if columns == 1 else (*shape, columns)
    loop(*sizes, block.indptr, block.indices, block.data, x.ravel(), out.ravel())
    return True


def times(matrix: Block | scipy.sparse.csc_array, x: np.ndarray) -> np.ndarray:
    """Return ``matrix @ x`` in x's dtype, converting a dense matrix slab by slab."""
    if x.dtype.kind == "c" and matrix.dtype.kind != "c":
        parts = times(matrix, blocks.real_parts(np.ascontiguousarray(x)))
        return np.ascontiguousarray(parts).view(x.dtype)
    if not isinstance(matrix, np.ndarray):
        return np.asarray(matrix.astype(x.dtype, copy=False) @ x)
    if matrix.dtype == x.dtype and matrix.flags.aligned:
        return np.asarray(matrix @ x)
    y = np.zeros((len(matrix), x.shape[1]), x.dtype)
    along_rows = matrix.strides[0] >= matrix.strides[1]
    length, width = matrix.shape if along_rows else matrix.shape[::-1]
    for run in blocks.slabs(length, width * x.itemsize, _CACHE_BYTES):
        part = slice(run.start, run.stop)
        if along_rows:
            y[part] = matrix[part].astype(x.dtype) @ x
        else:
            y += matrix[:, part].astype(x.dtype) @ x[part]
    return y


def _suits_blas(block: Block, x: np.ndarray) -> TypeGuard[np.ndarray]:
    dense = isinstance(block, np.ndarray) and block.flags.aligned
    return dense and block.dtype == x.dtype


def multiply(piece: Piece, x: np.ndarray, out: np.ndarray) -> None:
    """Write ``piece @ x`` to ``out``."""
    tiles = piece.tiles
    if not tiles or any(block.shape[1] < len(x) for _, _, block in tiles):
        out[:] = 0  # Tiles that lie side by side add to the same rows.
        for row, column, block in tiles:
            height, width = block.shape
            out[row : row + height] += times(block, x[column : column + width])
        return
    for row, _, block in tiles:
        part = out[row : row + block.shape[0]]
        if _suits_blas(block, x):
            np.matmul(block, x, out=part)
        elif isinstance(block, np.ndarray):
            part[:] = times(block, x)
        else:
            part[:] = 0
            if not _add_sparse("csr", block, x, part):
                part[:] = times(block, x)


class TransposedSum:
    """Adds up the transposes of pieces, each times its weights.

    A worker makes one for each order. The sum has ``width`` rows, takes its columns and
    dtype from the first weights, and lies in ``scratch``, so it is valid until that is
    reset.
    """

    def __init__(self, width: int, used: UsedColumns | None, scratch: Scratch) -> None:
        self._width, self._used, self._scratch = width, used, scratch
        self._values: np.ndarray | None = None
        self._term: np.ndarray | None = None

    def values(self, like: np.ndarray) -> np.ndarray:
        """Return the running sum. The first call makes it, as zeros ``like`` that."""
        if self._values is None:
            self._values = self._empty(self._width, like)
            if self._used:
                self._used.clear(self._values)
            else:
                self._values[:] = 0
        return self._values

    def _empty(self, rows: int, like: np.ndarray) -> np.ndarray:
        return self._scratch.empty((rows, like.shape[1]), like.dtype)

    def add(self, piece: Piece, b: np.ndarray, odd: np.ndarray | None = None) -> None:
        """Add ``piece.T @ b`` to the sum.

        Of the odd rows of parity (see `scaling`), only those listed in ``odd`` count.
        """
        tiles = piece.tiles
        if isinstance(piece, Parity):
            tiles = [tiles[0]]
            if odd is not None:
                tiles.append(Tile(piece.coded.shape[0], 0, piece.odd[odd]))
        if self._values is None and tiles and tiles[0].block.shape[1] == self._width:
            row, _, block = tiles[0]
            if _suits_blas(block, b):  # The first term needs no zeros and no addition.
                own, tiles = b[row : row + len(block)], tiles[1:]
                self._values = np.matmul(block.T, own, out=self._empty(self._width, b))
        out = self.values(b)
        # One running sum over all rows would cost single precision its digits.
        running = out.nbytes >= LONG_SUM and out.real.itemsize >= 8
        for row, column, block in tiles:
            height, width = block.shape
            own, part = b[row : row + height], out[column : column + width]
            if _suits_blas(block, b):
                if self._term is None:
                    self._term = self._empty(self._width, b)
                part += np.matmul(block.T, own, out=self._term[:width])
            elif not (running and _add_sparse("csc", block, own, part)):
                part += times(blocks.transposed(block), own)

    def result(self, like: np.ndarray) -> np.ndarray:
        """Return the sum, with only the entries for A's used columns.

        If nothing was added, it is zeros with the columns and dtype of ``like``.
        """
        values, used = self.values(like), self._used
        if used is None:
            return values
        out = None if len(used.runs) == 1 else self._empty(used.count, values)
        return used.pick(values, out)
