"""Describes a piece of rows by reference to the Dask chunks that it is made of.

A worker stores a `View` in place of the rows. It holds no entries, and is looked up
anew for each product. So every byte belongs to one chunk, and Dask counts, spills and
moves it once.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import xxhash

from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.pieces import Rows, Tile

#: Whatever a dask array is made of: an array in one of many containers.
Chunk: TypeAlias = blocks.Foreign
#: The name of a chunk. Dask's keys are of this type.
ChunkKey = str | int | float | tuple["ChunkKey", ...]


class Part(NamedTuple):
    """Some rows of one chunk, and their place in a piece. It belongs to a `View`."""

    key: ChunkKey
    #: The shape of the whole chunk.
    shape: tuple[int, int]
    rows: range
    #: The rows of the piece that these are, and the piece's column where they begin.
    at: range
    column: int
    #: Whether the chunk multiplies as it is stored. Else each product converts it.
    plain: bool = False
    #: Whether all of the above is said of the chunk's transpose.
    turned: bool = False

    @property
    def fraction(self) -> float:
        return len(self.rows) / self.shape[0]


@dataclass(frozen=True)
class View:
    """A piece of rows, as references to chunks on the same worker.

    The worker keeps it as the value of a Dask key, for as long as it holds the piece.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    parts: tuple[Part, ...]
    #: By the index of a sparse part, the ``indptr`` of its rows. It is kept because
    #: every product needs it.
    pointers: Mapping[int, np.ndarray] = field(default_factory=dict)

    def __sizeof__(self) -> int:
        return sum(pointers.nbytes for pointers in self.pointers.values())

    def resolve(self, chunk_of: Callable[[ChunkKey], Chunk]) -> Rows:
        """Return the rows, given a function that looks a chunk up by its key."""
        tiles = []
        for index, part in enumerate(self.parts):
            chunk = chunk_of(part.key)
            chunk = blocks.turned(chunk) if part.turned else chunk
            if not part.plain:
                block = cut_chunk(chunk, part.shape, self.dtype, part.rows)[0]
                if part.fraction < 1 and not isinstance(block, np.ndarray):
                    block = block.copy()  # Lets the rest of the converted chunk go.
            elif len(part.rows) == part.shape[0] and isinstance(chunk, Block):
                block = chunk
            else:
                block = blocks.cut_rows(chunk, part.rows, self.pointers.get(index))
            tiles.append(Tile(part.at.start, part.column, block))
        return Rows(self.shape, self.dtype, tiles)


def cut_chunk(
    chunk: Chunk,
    shape: tuple[int, int],
    dtype: np.dtype,
    rows: range,
    turned: bool = False,
) -> tuple[Block, bool]:
    """Return some rows of a chunk, and whether they are plain, as `Part.plain` says.

    This raises if the chunk's shape or dtype is not what its dask array declared.
    """
    if np.shape(chunk) != (declared := shape[::-1] if turned else shape):
        raise ValueError(
            f"A chunk of A has shape {np.shape(chunk)}, but the dask array says "
            f"{declared}. Correct the chunks= or shape= that it was built with."
        )
    chunk = blocks.turned(chunk) if turned else chunk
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
    if part.dtype != held:
        return blocks.private_copy(part, held), False
    return part, _is_plain(chunk, part, rows)


def _is_plain(chunk: Chunk, part: Block, rows: range) -> bool:
    """Return whether `blocks.cut_rows` gives a view that multiplies quickly."""
    if isinstance(part, np.ndarray):
        return type(chunk) is np.ndarray and min(part.strides) == part.itemsize
    by_rows = getattr(chunk, "format", None) == "csr" or (
        getattr(chunk, "compressed_axes", None) == (0,)
    )
    return bool(
        by_rows
        and rows.step == 1
        and chunk.indices.dtype == chunk.indptr.dtype == part.indices.dtype
        and np.may_share_memory(part.data, chunk.data)
    )


def woven(shape: tuple[int, int], found: Sequence[tuple[Part, Block]]) -> Block:
    """Return one sparse block from parts whose rows are interleaved in it."""
    entries = []
    for part, block in found:
        coo = scipy.sparse.coo_array(block)
        rows = part.at.start + coo.row.astype(np.int64) * part.at.step
        entries.append((coo.data, rows, coo.col.astype(np.int64) + part.column))
    data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return blocks.compact(scipy.sparse.csr_array((data, (rows, columns)), shape))


def slab(rows: Rows, run: range) -> Block:
    """Return some rows of a piece as one block, sparse if any of the piece is."""
    block = rows.cut(run).joined()
    if rows.sparse and isinstance(block, np.ndarray):
        return scipy.sparse.csr_array(block.astype(rows.tiles[0].block.dtype))
    return block


def checksum(rows: Rows) -> int:
    """Return a hash of the entries, which does not depend on how chunks cut them."""
    if not all(rows.shape):
        return 0
    streams = [xxhash.xxh3_64() for _ in range(3)]
    index = np.int32 if rows.shape[1] < 2**31 else np.int64
    for run in blocks.slabs(rows.shape[0], rows.nbytes / max(1, rows.shape[0]), 2**21):
        tiles = rows.cut(run).tiles
        stacked = not rows.sparse and not any(tile.column for tile in tiles)
        for block in [t.block for t in tiles] if stacked else [slab(rows, run)]:
            arrays = [blocks.values(block)]
            if arrays[0].dtype.char in "gG":  # They are padded with arbitrary bytes.
                with np.errstate(all="ignore"):
                    arrays = [arrays[0].astype(complex)]
            if not isinstance(block, np.ndarray):
                counts = np.diff(block.indptr).astype(np.int64)
                arrays += [block.indices.astype(index, copy=False), counts]
            for stream, array in zip(streams, arrays, strict=False):
                flat = np.ascontiguousarray(array).reshape(-1)
                stream.update(flat.view(np.uint8).data)
    return xxhash.xxh3_64_intdigest(b"".join(stream.digest() for stream in streams))
