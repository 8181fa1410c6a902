"""Works out how much redundancy fits in the workers' memory, from sizes alone.

Redundancy comes in *levels*. A level is one slot of every stripe, in one kind of parity
or as plain copies. Each level tolerates one more straggler, so levels are given up from
the last, and come back from the first. `LayoutRun` decides when to ask for either, and
the planner builds only the pieces that the budget includes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dask_cpcode._cluster.messages import FreeMemory
from dask_cpcode._stripes import parity
from dask_cpcode._stripes.layout import Layout, PieceId, PieceKind, height

#: Levels that take no more bytes than this on a worker are built in any case.
_NEGLIGIBLE = 2**18


class Budget:
    """The levels of redundancy that one matrix keeps.

    Each `StoredMatrix` owns one for its whole life. ``nbytes`` is the size of the
    matrix, and ``fill`` is how many times heavier a row of parity is than one of its
    own rows.
    """

    def __init__(self, layout: Layout, nbytes: float, fill: float) -> None:
        self._layout, self.fill = layout, fill
        self._row_bytes = nbytes / max(1, layout.shape[0])
        slots = range(layout.stragglers)
        self._levels: list[tuple[PieceKind, int]] = [
            (kind, slot) for slot in slots for kind in layout.kinds
        ] or [("rows", slot + 1) for slot in slots]
        #: How many levels are kept, counted from the first.
        self._kept = len(self._levels)
        self._sizes: dict[tuple[PieceKind, int], np.ndarray] = {}
        #: The position that is shortest of memory, and by how many bytes. It is None if
        #: no position is short.
        self.lack: tuple[int, int] | None = None

    def add(self, kind: PieceKind) -> None:
        """Add the levels of a further kind of parity.

        They are kept from the start, unless other levels have been given up.
        """
        whole = not self.given_up
        self._levels += [(kind, slot) for slot in range(self._layout.stragglers)]
        self._kept = len(self._levels) if whole else self._kept

    @property
    def given_up(self) -> tuple[PieceKind, ...]:
        """The kinds that lack at least one level. For plain copies, that is "rows"."""
        return tuple(dict.fromkeys(kind for kind, _ in self._levels[self._kept :]))

    @property
    def stragglers(self) -> int:
        """The number of stragglers that products in the matrix's precision tolerate."""
        kinds = self._layout.kinds or ("rows",)
        kept = [kind for kind, _ in self._levels[: self._kept]]
        return min(map(kept.count, kinds))

    def is_redundant(self, piece: PieceId) -> bool:
        """Return whether a piece is parity, or a further copy of some rows."""
        return piece.kind != "rows" or (self._layout.copies and piece.slot > 0)

    def includes(self, piece: PieceId) -> bool:
        """Return whether a piece should exist, as its level has not been given up."""
        return (piece.kind, piece.slot) not in self._levels[self._kept :]

    def bytes_of_rows(self, piece: PieceId) -> float:
        """Return the likely size of a piece of rows, from the matrix's average row."""
        return (
            height(self._layout.stripes[piece.stripe].rows(piece.slot))
            * self._row_bytes
        )

    def widening(self, kind: PieceKind) -> float:
        """Return how many times larger a piece of this kind is than a piece of rows."""
        if kind == "rows":
            return 1.0
        own = self._layout.dtype.itemsize
        held = parity.dtype_of(kind, self._layout.dtype).itemsize
        return self.fill * (min(held, 4 * own) if kind == "exact" else held) / own

    def _bytes(self, levels: Sequence[tuple[PieceKind, int]]) -> np.ndarray:
        """Return the bytes that these levels take at each position."""
        for kind, slot in set(levels) - self._sizes.keys():
            rows = np.zeros(self._layout.n)
            for stripe in self._layout.stripes:
                rows[stripe.positions[slot]] += max(stripe.heights)
            self._sizes[kind, slot] = rows * self._row_bytes * self.widening(kind)
        return sum(map(self._sizes.__getitem__, levels), np.zeros(self._layout.n))

    def _scratch(self) -> float:
        """Return the memory that a build needs for a moment, besides its results."""
        tallest = max(max(stripe.heights) for stripe in self._layout.stripes)
        at_once = 1 if self._layout.copies else self._layout.stragglers * self.fill
        return 2 * at_once * tallest * self._row_bytes

    def _excess(
        self, levels: Sequence[tuple[PieceKind, int]], free: np.ndarray
    ) -> np.ndarray:
        """Return by how many bytes these levels overshoot at each position."""
        wanted = self._bytes(levels)
        excess = wanted + self._scratch() - free
        return np.where(wanted > _NEGLIGIBLE, excess, -math.inf)

    def _note_lack(self, excess: np.ndarray) -> None:
        at = int(excess.argmax())
        self.lack = (at, math.ceil(excess[at])) if excess[at] > 0 else None

    def fit(self, workers: Sequence[FreeMemory], new_rows: bool) -> None:
        """Choose the levels to start with, given the free memory at each position.

        ``new_rows`` is whether the rows will take memory too, as they do unless they
        refer to persisted chunks.
        """
        rows = new_rows * self._row_bytes * self._layout.shape[0] / self._layout.n
        total = np.array([worker.total for worker in workers]) - rows
        while self._kept and self._excess(self._levels[: self._kept], total).max() > 0:
            self._kept -= 1
        memory = np.array([worker.memory for worker in workers]) - rows
        excess = self._excess(self._levels, memory)
        if not self._levels and rows > _NEGLIGIBLE:
            excess = -memory
        self._note_lack(excess)

    def lower(self, position: int, lacking: float) -> float | None:
        """Give up the last level, and return the bytes that this frees at a position.

        Return None if there was no level left.
        """
        if not self._kept:
            return None
        earlier = self._bytes(self._levels[self._kept :])[position]
        self._kept -= 1
        freed = float(self._bytes([self._levels[self._kept]])[position])
        self.lack = (position, math.ceil(earlier + max(lacking, freed)))
        return freed

    def recover(self, workers: Sequence[FreeMemory]) -> bool:
        """Take back the levels that now fit, and return whether there were any.

        Call this only when all kept levels are built, so that the free memory accounts
        for them.
        """
        before, levels = self._kept, self._levels
        total = np.array([worker.total for worker in workers])
        while (
            self._kept < len(levels)
            and self._excess(levels[before : self._kept + 1], total / 1.1).max() <= 0
        ):
            self._kept += 1
        if not self.given_up:
            on_disk = [
                worker.on_disk and worker.on_disk - worker.memory for worker in workers
            ]
            if max(on_disk) <= 0:
                self.lack = None
            elif self.lack is None:
                self._note_lack(np.array(on_disk))
        return self._kept > before
