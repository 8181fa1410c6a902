"""Numbers a worker's used columns from 0, so that it can multiply by x as x arrives.

Where sparse rows use a scattered part of A's columns, as hashed words do, an order has
only those entries of x; see `used_columns`. Spreading them out to all columns again
costs time, and so does reading them from that longer vector. A second copy of the rows'
column indices avoids both. It lives in the worker's `Scratch`, so it is made only if it
fits there, and goes when products stop. The results have the same bits either way.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from dask_cpcode._stripes import blocks, kernels
from dask_cpcode._stripes.orders import Order
from dask_cpcode._stripes.pieces import Piece, Rows, Tile
from dask_cpcode._stripes.scratch import Scratch
from dask_cpcode._stripes.stacks import Stack
from dask_cpcode._stripes.used_columns import UsedColumns
from dask_cpcode._stripes.views import View


@dataclass
class _Indices:
    """The new column indices for the pieces of one order, kept in a `Scratch`."""

    token: str
    serials: tuple[int, ...]
    used: UsedColumns
    #: By the address and length of a block's indices: a reference to the array that
    #: holds those, which tells if it has been freed since, and the new indices.
    _made: dict[tuple[int, int], tuple[weakref.ref[np.ndarray], np.ndarray]] = field(
        default_factory=dict, compare=False
    )

    def of(self, originals: list[np.ndarray]) -> list[np.ndarray]:
        """Return the new indices for those of each block, and forget any others."""
        earlier, self._made = self._made, {}
        numbers, found = None, []
        for original in originals:
            owner = original.base if isinstance(original.base, np.ndarray) else original
            place = (original.ctypes.data, len(original))
            if place in earlier and earlier[place][0]() is owner:
                indices = earlier[place][1]
            else:
                numbers = self.used.numbers() if numbers is None else numbers
                indices = _looked_up(numbers, original)
            self._made[place] = weakref.ref(owner), indices
            found.append(indices)
        return found


def _looked_up(numbers: np.ndarray, original: np.ndarray) -> np.ndarray:
    """Return ``numbers[original]``, a few at a time as NumPy widens the indices."""
    indices = np.empty(len(original), original.dtype)
    for at in range(0, len(original), 2**13):
        indices[at : at + 2**13] = numbers.take(original[at : at + 2**13])
    return indices


def suits(order: Order) -> bool:
    """Return whether an order is a product with many scattered columns."""
    used = order.used
    if used is None or order.row_pass or not used.scattered:
        return False
    # A shorter sum is added up in another way, which would change its last bits.
    return 8 * used.count >= kernels.LONG_SUM and used.count < 2**31


def renumbered(
    order: Order, stacks: Iterable[tuple[Stack, Piece]], scratch: Scratch
) -> list[tuple[Stack, Piece]] | None:
    """Return an order's stacks of pieces with only its used columns, or else None.

    That takes about as long as a product, so it is done only when the same order has
    come twice in a row. The pieces must be sparse rows of all A's columns.
    """
    assert order.used is not None
    found, sparse_blocks = [], []
    for stack, piece in stacks:
        view = stack.piece
        if not (isinstance(view, View) and all(part.plain for part in view.parts)):
            return None
        for _, _, block in piece.tiles:
            if isinstance(block, np.ndarray) or block.shape[1] != order.used.width:
                return None
            sparse_blocks.append(block)
        found.append((stack, piece))
    originals = [block.indices for block in sparse_blocks]
    new = _Indices(order.token, order.serials, order.used)
    known = scratch.recall(new, sum(original.nbytes for original in originals))
    if known is new:
        return None
    width = order.used.count
    narrow = (
        blocks.with_indices(block, indices, width)
        for block, indices in zip(sparse_blocks, known.of(originals), strict=True)
    )
    result: list[tuple[Stack, Piece]] = []
    for stack, piece in found:
        assert isinstance(piece, Rows)
        tiles = [Tile(tile.row, 0, next(narrow)) for tile in piece.tiles]
        result.append((stack, Rows((piece.shape[0], width), piece.dtype, tiles)))
    return result
