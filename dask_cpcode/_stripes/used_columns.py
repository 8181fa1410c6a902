"""Records the columns in which sparse pieces have entries. Only those need to travel.

A worker whose rows of A touch few columns needs only those entries of x, and its part
of ``A.T @ b`` is zero in all others. The client asks each worker once for the
`UsedColumns` of its pieces, and puts their union into its orders.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_cpcode._stripes.pieces import Piece

#: Up to so many runs of columns are copied as slices. Two runs are joined if the gap
#: between them is below the second number.
_MOST_RUNS, _GAP = 32, 256
#: The part of the columns up to which runs, and scattered columns, are worth picking.
_RUNS_PAY, _SCATTERED_PAY = 0.9, 0.6


@dataclass(frozen=True)
class UsedColumns:
    """An immutable choice of ``count`` of ``width`` columns: a few runs, or scattered.

    It may include some columns that are not used. Its methods take matrices like x,
    which have a row for each column of A. The client caches it for the pieces that it
    describes.
    """

    width: int
    count: int
    runs: tuple[tuple[int, int], ...] = ()
    #: A bit for each column or, if that is shorter, each one's number.
    scattered: bytes = b""

    @classmethod
    def of(cls, piece: Piece) -> UsedColumns:
        mask = np.zeros(piece.shape[1], bool)
        for _, column, block in piece.tiles:
            part = mask[column : column + block.shape[1]]
            if isinstance(block, np.ndarray):
                part |= len(block) > 0
                continue
            mark(part, block.indices)
        return cls._of_mask(mask)

    @classmethod
    def union(cls, parts: Sequence[UsedColumns]) -> UsedColumns:
        mask = np.zeros(parts[0].width, bool)
        for part in parts:
            for start, stop in part.runs:
                mask[start:stop] = True
            if part.scattered:
                mask |= part._mask()
        return cls._of_mask(mask)

    @classmethod
    def _of_mask(cls, mask: np.ndarray) -> UsedColumns:
        width, count = len(mask), int(np.count_nonzero(mask))
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
        starts, stops = edges[::2], edges[1::2]
        apart = starts[1:] - stops[:-1] >= _GAP
        starts, stops = (
            np.append(starts[:1], starts[1:][apart]),
            np.append(stops[:-1][apart], stops[-1:]),
        )
        filled = int((stops - starts).sum())
        if len(starts) <= _MOST_RUNS and filled <= 1.25 * count:
            runs = tuple(zip(starts.tolist(), stops.tolist(), strict=True))
            return cls(width, filled, runs)
        listed = _is_listed(width, count)
        packed = np.flatnonzero(mask).astype("<i8") if listed else np.packbits(mask)
        return cls(width, count, (), packed.tobytes())

    def _mask(self) -> np.ndarray:
        if not _is_listed(self.width, self.count):
            bits = np.frombuffer(self.scattered, np.uint8)
            return np.unpackbits(bits, count=self.width).view(bool)
        mask = np.zeros(self.width, bool)
        mask[self._index] = True
        return mask

    @cached_property
    def _index(self) -> np.ndarray:
        if _is_listed(self.width, self.count):
            return np.frombuffer(self.scattered, "<i8")
        return np.flatnonzero(self._mask())

    def __reduce__(self) -> tuple[object, ...]:
        return UsedColumns, (self.width, self.count, self.runs, self.scattered)

    @property
    def pays(self) -> bool:
        """Whether sending only these columns saves more than picking them out costs."""
        return self.count <= self.width * (
            _SCATTERED_PAY if self.scattered else _RUNS_PAY
        )

    def pick(self, whole: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the rows of ``whole`` for these columns, as a view or in ``out``."""
        if self.scattered:
            return whole.take(self._index, axis=0, out=out, mode="clip")
        parts = [whole[start:stop] for start, stop in self.runs or [(0, 0)]]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, out=out)

    def put(self, picked: np.ndarray, whole: np.ndarray) -> None:
        """Undo `pick`. The other rows of ``whole`` stay as they are."""
        if self.scattered:
            _flat(whole)[self._index] = _flat(picked)
        at = 0
        for start, stop in self.runs:
            whole[start:stop] = picked[at : (at := at + stop - start)]

    def add(self, picked: np.ndarray, whole: np.ndarray) -> None:
        """Add ``picked`` to the rows of ``whole`` for these columns."""
        if self.scattered and whole.shape[1] == 1:
            np.add.at(whole[:, 0], self._index, picked[:, 0])
        elif self.scattered:
            whole[self._index] += picked
        at = 0
        for start, stop in self.runs:
            whole[start:stop] += picked[at : (at := at + stop - start)]

    def numbers(self) -> np.ndarray:
        """Return the place of each scattered column among them. Others get anything."""
        return np.cumsum(self._mask(), dtype=np.int32) - np.int32(1)

    def clear(self, whole: np.ndarray) -> None:
        """Set at least the rows for these columns to zero."""
        for start, stop in [(0, self.width)] if self.scattered else self.runs:
            whole[start:stop] = 0


def mark(mask: np.ndarray, indices: np.ndarray) -> None:
    """Set ``mask`` at these indices, a few at a time to keep temporaries small."""
    for at in range(0, len(indices), 2**13):  # NumPy widens the indices.
        mask[indices[at : at + 2**13]] = True


def _is_listed(width: int, count: int) -> bool:
    """Return whether a list of the columns is shorter than a bit for each."""
    return 64 * count < width


def _flat(matrix: np.ndarray) -> np.ndarray:
    """Return a single column as a vector, which NumPy indexes faster."""
    return matrix[:, 0] if matrix.shape[1] == 1 else matrix
