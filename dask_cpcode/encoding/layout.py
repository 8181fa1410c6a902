"""How a matrix is cut into tiles."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_cpcode.codes.base import Code
from dask_cpcode.stripes.blocks import float_dtype

_MIB = 2**20
#: Narrower tiles would make a worker's answer a notable part of its share.
_MIN_TILE_COLUMNS = 2048


@dataclass(frozen=True)
class Layout:
    """A matrix's code and tiles: all that is needed to read its shares.

    Rows are cut between groups only, so the last group alone is padded. Columns are
    cut only where one dense group is too large for a piece, as in the transpose of a
    tall matrix. Each band of columns is then coded as a matrix of its own.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    code: Code
    row_edges: tuple[int, ...]
    column_edges: tuple[int, ...]

    @property
    def groups(self) -> int:
        """The groups in one band of columns."""
        return group_count(self.shape[0], self.code)

    @property
    def bands(self) -> int:
        return len(self.column_edges) - 1

    @property
    def pieces(self) -> int:
        return self.bands * (len(self.row_edges) - 1)

    def tile(self, index: int) -> tuple[slice, slice]:
        """The rows and columns of a tile. Tiles run down each band in turn."""
        band, row = divmod(index, len(self.row_edges) - 1)
        return (
            slice(*self.row_edges[row : row + 2]),
            slice(*self.column_edges[band : band + 2]),
        )


def group_count(rows: int, code: Code) -> int:
    return max(1, -(-rows // code.group_rows))


def lay_out(
    chunks: Sequence[Sequence[int]],
    dtype: np.dtype,
    code: Code,
    threads: int = 1,
    sparse_bytes: float | None = None,
) -> Layout:
    """Cut tiles that follow ``chunks``, and give each of a worker's threads work.

    ``sparse_bytes`` is the size of a sparse matrix, and None for a dense one.
    """
    rows, columns = shape = (int(sum(chunks[0])), int(sum(chunks[1])))
    itemsize = float_dtype(dtype).itemsize
    total = rows * columns * itemsize if sparse_bytes is None else sparse_bytes
    largest = np.clip(8 * _MIB * code.k, 32 * _MIB, 128 * _MIB)
    target = np.clip(total / threads, 8 * _MIB, largest)

    group_bytes = total * min(1, code.group_rows / max(rows, 1))
    column_edges: tuple[int, ...] = (0, columns)
    if sparse_bytes is None and group_bytes > target:
        width = max(_MIN_TILE_COLUMNS, int(columns * target / group_bytes))
        column_edges = _edges(chunks[1], 1, width)
    height = int(rows * target / total) if total > target else rows + code.group_rows
    row_edges = _edges(chunks[0], code.group_rows, height)
    return Layout(shape, dtype, code, row_edges, column_edges)


def _edges(chunks: Sequence[int], unit: int, longest: int) -> tuple[int, ...]:
    """Cuts at multiples of ``unit``: near the chunks' own, about ``longest`` apart."""
    length = int(sum(chunks))
    units, most = -(-length // unit), max(1, longest // unit)
    if units <= most:
        return (0, length)
    kept = [0]
    for edge in itertools.accumulate(chunks):
        at = round(edge / unit)
        if most / 2 <= at - kept[-1] and at < units:
            kept.append(at)
    if len(kept) > 1 and units - kept[-1] < most / 4:
        kept.pop()
    cuts = [0]
    for start, stop in itertools.pairwise([*kept, units]):
        parts = -(-(stop - start) // most)
        cuts += [start + (stop - start) * (part + 1) // parts for part in range(parts)]
    return tuple(min(cut * unit, length) for cut in cuts)
