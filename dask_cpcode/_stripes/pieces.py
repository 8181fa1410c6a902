"""The pieces that workers hold, and how they multiply."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.blocks import Block

#: This much stays in the CPU's cache between two uses.
_CACHE_BYTES = 2**20
#: Under a nanny, malloc maps every array of 128 kB anew. The page faults of such
#: temporaries cost as much as a loss does.
_BAND_ENTRIES = 12_000


def times(matrix: Any, x: np.ndarray) -> np.ndarray:
    """``matrix @ x`` in x's dtype, with no converted copy of a dense matrix."""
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
    def _transposes(self) -> list[Block | scipy.sparse.csc_array]:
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
            yield slice(run.start, run.stop), self.cut(run)

    def cut(self, run: range) -> Rows:
        """Some neighbouring rows, with no copy."""
        tiles = []
        for row, column, block in self.tiles:
            start, stop = max(run.start, row), min(run.stop, row + block.shape[0])
            if start < stop:
                part = blocks.cut_rows(block, range(start - row, stop - row))
                tiles.append(Tile(start - run.start, column, part))
        return Rows((len(run), self.shape[1]), self.dtype, tiles)

    def joined(self) -> Block:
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
    def _transpose(self) -> Block | scipy.sparse.csc_array:
        return blocks.transposed(self.coded)

    @cached_property
    def nbytes(self) -> int:
        return sum(map(blocks.nbytes, (self.coded, self.odd, self.exponents)))

    def ready(self) -> Parity:
        # Copies, as what came in one message shares one buffer.
        exponents = None if self.exponents is None else self.exponents.copy()
        return Parity(blocks.compact(self.coded), self.odd.copy(), exponents)

    def __sizeof__(self) -> int:
        return self.nbytes

    def __reduce__(self) -> tuple[object, ...]:
        return Parity, tuple(getattr(self, f.name) for f in dataclasses.fields(self))
