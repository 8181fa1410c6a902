"""A piece's products, written into memory that the caller has."""

from __future__ import annotations

import importlib
from collections.abc import Callable

import numpy as np

from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.pieces import Parity, Rows, times

Piece = Rows | Parity

#: A result of more bytes costs more to allocate for each piece than to add to.
_LONG = 2**16


def _scipys(name: str) -> Callable[..., None] | None:
    """SciPy's own loops add to a given array. They are private, so ``@`` stands by."""
    try:
        loop: Callable[..., None] = getattr(
            importlib.import_module("scipy.sparse._sparsetools"), name
        )
    except (ImportError, AttributeError):
        return None
    return loop


LOOPS = {
    name: _scipys(name)
    for name in ("csr_matvec", "csr_matvecs", "csc_matvec", "csc_matvecs")
}


def _add_sparse(kind: str, block: Block, x: np.ndarray, out: np.ndarray) -> bool:
    """Add the block ("csr") or its transpose ("csc") times x. False if it cannot."""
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


def tiles_of(piece: Piece) -> list[tuple[int, int, Block]]:
    """Its blocks, each with its first row and column."""
    if isinstance(piece, Rows):
        return list(piece.tiles)
    return [(0, 0, piece.coded), (piece.coded.shape[0], 0, piece.odd)]


def shape_of(piece: Piece) -> tuple[int, int]:
    if isinstance(piece, Rows):
        return piece.shape
    return piece.coded.shape[0] + piece.odd.shape[0], piece.coded.shape[1]


def multiply(piece: Piece, x: np.ndarray, out: np.ndarray) -> None:
    tiles = tiles_of(piece)
    if sum([b.shape[0] for _, _, b in tiles if b.shape[1] == len(x)]) < len(out):
        out[:] = piece.multiply(x)  # Its tiles lie side by side.
        return
    for row, _, block in tiles:
        part = out[row : row + block.shape[0]]
        if not isinstance(block, np.ndarray):
            part[:] = 0
            if not _add_sparse("csr", block, x, part):
                part[:] = times(block, x)
        elif block.dtype == x.dtype and block.flags.aligned:
            np.matmul(block, x, out=part)
        else:
            part[:] = times(block, x)


def add_transposed(
    piece: Piece,
    weights: tuple[np.ndarray, ...],
    out: np.ndarray,
    spare: Callable[[], np.ndarray],
) -> None:
    """``spare`` gives an array like ``out`` to work in."""
    b = weights[0]
    if len(weights) > 1 or out.nbytes < _LONG:
        out += piece.multiply_transposed(*weights)
        return
    # One running sum over all rows would cost single precision its digits.
    double = out.real.itemsize >= 8
    for row, column, block in tiles_of(piece)[: None if isinstance(piece, Rows) else 1]:
        height, width = block.shape
        own, part = b[row : row + height], out[column : column + width]
        if isinstance(block, np.ndarray):
            if block.dtype == b.dtype and block.flags.aligned:
                part += np.matmul(block.T, own, out=spare()[:width])
                continue
        elif double and _add_sparse("csc", block, own, part):
            continue
        part += times(blocks.transposed(block), own)
