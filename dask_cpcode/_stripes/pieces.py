"""The pieces that workers hold, and how they multiply."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.blocks import Block

#: This much stays in the CPU's cache between two uses.
_CACHE_BYTES = 2**20
#: Tiles that are smaller than this on average cost more in calls than in one copy.
_SMALL_TILE = 2**18
#: Under a nanny, malloc maps every array of 128 kB anew. The page faults of such
#: temporaries cost as much as a loss does.
_BAND_ENTRIES = 12_000


def times(matrix: Any, x: np.ndarray) -> np.ndarray:
    """``matrix @ x`` in x's dtype, with no converted copy of a dense matrix."""
    if x.dtype.kind == "c" and matrix.dtype.kind != "c":
        parts = times(matrix, blocks.real_parts(np.ascontiguousarray(x)))
        return np.ascontiguousarray(parts).view(x.dtype)
    if not isinstance(matrix, np.ndarray):
        return matrix.astype(x.dtype, copy=False) @ x
    if matrix.dtype == x.dtype and matrix.flags.aligned:
        return matrix @ x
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


class Tile(NamedTuple):
    """A rectangle of a piece, by its first row and column."""

    row: int
    column: int
    block: Block


@dataclass(repr=False, eq=False)
class Rows:
    """Rows of A as they are, in the tiles that A's chunks cut them into."""

    shape: tuple[int, int]
    dtype: np.dtype
    tiles: Sequence[Tile]
    #: For each tile, the key of the chunk that it is a view of, or None.
    lenders: Sequence[Hashable | None] = ()

    @classmethod
    def of(cls, block: Block) -> Rows:
        return cls(block.shape, block.dtype, [Tile(0, 0, block)])

    def multiply(self, x: np.ndarray) -> np.ndarray:
        if len(self.tiles) == 1:
            return times(self.tiles[0].block, x)
        y = np.zeros((self.shape[0], x.shape[1]), x.dtype)
        for row, column, block in self.tiles:
            height, width = block.shape
            y[row : row + height] += times(block, x[column : column + width])
        return y

    def multiply_transposed(self, b: np.ndarray) -> np.ndarray:
        if len(self.tiles) == 1:
            return times(self._transposes[0], b)
        y = np.zeros((self.shape[1], b.shape[1]), b.dtype)
        for (row, column, _), block in zip(self.tiles, self._transposes, strict=True):
            width, height = block.shape
            y[column : column + width] += times(block, b[row : row + height])
        return y

    @cached_property
    def _transposes(self) -> list[Any]:
        return [blocks.transposed(tile.block) for tile in self.tiles]

    @cached_property
    def nbytes(self) -> int:
        return sum(blocks.nbytes(tile.block) for tile in self.tiles)

    @property
    def sparse(self) -> bool:
        return any(scipy.sparse.issparse(tile.block) for tile in self.tiles)

    def bands(self, columns: int) -> Iterator[tuple[slice, Rows]]:
        """Runs of rows that stay in the cache, with their product with ``columns``."""
        each = self.nbytes / max(1, self.shape[0]) + 64 * columns
        limit = min(4 * _CACHE_BYTES, int(each * _BAND_ENTRIES / max(1, columns)))
        # Each band adds to a result as long as a row, so it must outweigh that.
        limit = max(limit, 256 * self.shape[1] * columns)
        for run in blocks.slabs(self.shape[0], each, limit):
            tiles = []
            for row, column, block in self.tiles:
                start, stop = max(run.start, row), min(run.stop, row + block.shape[0])
                if start < stop:
                    part = blocks.cut_rows(block, range(start - row, stop - row))
                    tiles.append(Tile(start - run.start, column, part))
            band = Rows((len(run), self.shape[1]), self.dtype, tiles)
            yield slice(run.start, run.stop), band

    def joined(self) -> Block:
        if len(self.tiles) == 1:
            return self.tiles[0].block
        if not self.sparse:
            whole = np.zeros(self.shape, self.dtype)
            for row, column, block in self.tiles:
                height, width = block.shape
                whole[row : row + height, column : column + width] = block
            return whole
        lines: dict[int, list[Block]] = {}
        for row, _, block in self.tiles:
            lines.setdefault(row, []).append(scipy.sparse.csr_array(block))
        return blocks.stack([scipy.sparse.hstack(line) for line in lines.values()])

    def checksum(self) -> int:
        total = 0
        for tile in self.tiles:
            total = blocks.checksum(tile.block, total)
        return total

    def ready(self) -> Rows:
        """These rows, stored for the fastest product. Views stay views if they can."""
        if len(self.tiles) > 1 and self.nbytes < _SMALL_TILE * len(self.tiles):
            return Rows.of(self.joined())
        tiles, lenders = [], []
        for index, tile in enumerate(self.tiles):
            lender = self.lenders[index] if self.lenders else None
            if lender is None or not _suits_blas(tile.block):
                tile, lender = tile._replace(block=blocks.compact(tile.block)), None
            tiles.append(tile)
            lenders.append(lender)
        return Rows(self.shape, self.dtype, tiles, lenders)

    def owned(self) -> Rows:
        """These rows, with no view that keeps a chunk alive."""
        tiles = [
            tile if lender is None else tile._replace(block=_copy(tile.block))
            for tile, lender in zip(self.tiles, self.lenders, strict=True)
        ]
        return Rows(self.shape, self.dtype, tiles)

    def __sizeof__(self) -> int:
        # Dask counts the chunks already.
        pairs = zip(self.tiles, self.lenders, strict=False)
        lent = (blocks.nbytes(tile.block) for tile, key in pairs if key is not None)
        return self.nbytes - sum(lent)

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self.shape, self.dtype, self.tiles)


def _suits_blas(block: Block) -> bool:
    if not isinstance(block, np.ndarray):
        return not blocks.is_misaligned(block)
    return block.flags.aligned and min(block.strides) == block.itemsize


def _copy(block: Block) -> Block:
    # In the same order, so that products keep their bits.
    return block.copy("K") if isinstance(block, np.ndarray) else block.copy()


@dataclass(repr=False, eq=False)
class Parity:
    """One slot's coded rows of a stripe, group after group."""

    coded: Block
    #: The stripe's rows that are too large, too small or not finite, as they are.
    odd: Block
    #: By strip and row; see `scaling`. None for exact parity.
    exponents: np.ndarray | None

    def multiply(self, x: np.ndarray) -> np.ndarray:
        y = times(self.coded, x)
        return np.concatenate([y, times(self.odd, x)]) if self.odd.shape[0] else y

    def multiply_transposed(
        self, b: np.ndarray, odd: np.ndarray | None = None
    ) -> np.ndarray:
        """``b`` weighs the coded rows, and then the rows ``odd`` of those set aside."""
        count = self.coded.shape[0]
        y = times(self._transpose, b[:count])
        return y if odd is None else y + times(self.odd[odd].T, b[count:])

    @cached_property
    def _transpose(self) -> Any:
        return blocks.transposed(self.coded)

    @cached_property
    def nbytes(self) -> int:
        return sum(map(blocks.nbytes, (self.coded, self.odd, self.exponents)))

    def ready(self) -> Parity:
        # Copies, as what came in one message shares one buffer.
        exponents = None if self.exponents is None else self.exponents.copy()
        return Parity(blocks.compact(self.coded), _copy(self.odd), exponents)

    def __sizeof__(self) -> int:
        return self.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        return Parity, tuple(getattr(self, f.name) for f in dataclasses.fields(self))


def cut_chunk(
    chunk: Any, shape: tuple[int, int], dtype: np.dtype, rows: range
) -> tuple[Block, bool]:
    """Some rows of a chunk that is as declared, and whether they are a view of it."""
    if np.shape(chunk) != shape:
        raise ValueError(
            f"A chunk of A has shape {np.shape(chunk)}, but the dask array says "
            f"{shape}. Correct the chunks= or shape= that it was built with."
        )
    block = blocks.as_block(chunk)
    widest = blocks.float_dtype(dtype) if dtype.kind == "f" else dtype
    if not np.can_cast(block.dtype, widest, "same_kind"):
        raise TypeError(
            f"A chunk of A has dtype {block.dtype}, but the dask array says "
            f"{dtype}. Correct the dtype= or meta= that it was built with."
        )
    part = blocks.cut_rows(block, rows)
    sparse = scipy.sparse.issparse(part)
    held = widest if sparse and dtype == np.float16 else dtype
    if sparse and rows.step != 1:
        return part.astype(held, copy=False), False
    original = getattr(chunk, "data", None) if sparse else chunk
    if (
        part.dtype == held
        and isinstance(original, np.ndarray)
        and np.may_share_memory(blocks.values(part), original)
    ):
        return part, True
    return blocks.private_copy(part, held), False
