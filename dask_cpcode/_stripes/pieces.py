"""The pieces that workers multiply: rows of A, or parity.

A *piece* is what one worker holds of one stripe. Both classes present their entries as
a few rectangular tiles, so that `kernels` can treat them alike.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.blocks import Block

#: So many bytes of rows stay in the CPU's cache between two uses.
_BAND_BYTES = 2**22
#: Under a nanny, malloc maps every array of 128 kB anew. The page faults of such
#: temporaries cost as much as a loss does.
_BAND_ENTRIES = 12_000


class Tile(NamedTuple):
    """A rectangle of a piece's entries, with the row and the column where it starts."""

    row: int
    column: int
    block: Block


@dataclass(repr=False, eq=False)
class Rows:
    """Rows of A as they are, in the tiles that A's chunks cut them into.

    The tiles usually share the chunks' memory. A worker stores only a `views.View`, and
    resolves that into this for the time of one order or one step of a build.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    tiles: Sequence[Tile]

    @classmethod
    def of(cls, block: Block) -> Rows:
        return cls(block.shape, block.dtype, [Tile(0, 0, block)])

    @cached_property
    def nbytes(self) -> int:
        return sum(blocks.nbytes(tile.block) for tile in self.tiles)

    @property
    def sparse(self) -> bool:
        return any(scipy.sparse.issparse(tile.block) for tile in self.tiles)

    def bands(self, columns: int) -> Iterator[tuple[slice, Rows]]:
        """Yield runs of rows that fit in the CPU's cache, each with its place.

        They leave space there for their product with so many ``columns``.
        """
        each = self.nbytes / max(1, self.shape[0]) + 64 * columns
        limit = min(_BAND_BYTES, int(each * _BAND_ENTRIES / max(1, columns)))
        # Each band adds to a result as long as a row, so it must outweigh that.
        limit = max(limit, 256 * self.shape[1] * columns)
        for run in blocks.slabs(self.shape[0], each, limit):
            yield slice(run.start, run.stop), self.cut(run)

    def cut(self, run: range) -> Rows:
        """Return some neighbouring rows, with no copy."""
        tiles = []
        for row, column, block in self.tiles:
            start, stop = max(run.start, row), min(run.stop, row + block.shape[0])
            if start < stop:
                part = blocks.cut_rows(block, range(start - row, stop - row))
                tiles.append(Tile(start - run.start, column, part))
        return Rows((len(run), self.shape[1]), self.dtype, tiles)

    def joined(self) -> Block:
        """Return the rows as one block, which is a copy if there are several tiles."""
        if len(self.tiles) == 1:
            return self.tiles[0].block
        if not self.sparse:
            whole = np.zeros(self.shape, self.dtype)
            for row, column, block in self.tiles:
                height, width = block.shape
                whole[row : row + height, column : column + width] = block
            return whole
        lines: dict[int, list[blocks.Sparse]] = {}
        for row, _, block in self.tiles:
            lines.setdefault(row, []).append(scipy.sparse.csr_array(block))
        return blocks.stack([scipy.sparse.hstack(line) for line in lines.values()])


@dataclass(repr=False, eq=False)
class Parity:
    """The coded rows of one slot of a stripe, group after group.

    An `Encoder` makes it. A worker then keeps it as the value of a Dask key, until the
    array is closed or resized, or the memory is needed.
    """

    coded: Block
    #: The stripe's rows that are too large, too small or not finite, as they are.
    odd: Block
    #: The power of two that each row was divided by, by strip and row; see `scaling`.
    #: It is None for exact parity.
    exponents: np.ndarray | None

    @property
    def shape(self) -> tuple[int, int]:
        return self.coded.shape[0] + self.odd.shape[0], self.coded.shape[1]

    @property
    def tiles(self) -> Sequence[Tile]:
        odd = [Tile(self.coded.shape[0], 0, self.odd)] if self.odd.shape[0] else []
        return [Tile(0, 0, self.coded), *odd]

    @property
    def nbytes(self) -> int:
        return sum(map(blocks.nbytes, (self.coded, self.odd, self.exponents)))

    def ready(self) -> Parity:
        """Return the piece as it should be stored after it has come in a message."""
        # The small parts are copied, or they would keep the whole message's buffer
        # alive.
        exponents = None if self.exponents is None else self.exponents.copy()
        return Parity(blocks.compact(self.coded), self.odd.copy(), exponents)

    def __sizeof__(self) -> int:
        return self.nbytes


Piece = Rows | Parity
