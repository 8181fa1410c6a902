"""Makes the rows of one layout the source of another.

A layout that is being built for a resize, or to serve in place, reads its rows from the
current layout and not from A. A may be gone, or costly to compute again. Where a row
stays on its worker, the new piece refers to the same chunk, and nothing is copied.
"""

from __future__ import annotations

import bisect
from collections import Counter
from collections.abc import Iterator, Sequence

from dask.typing import Key

from dask_cpcode._cluster.messages import PIECE, Cut, Peer, has_prefix
from dask_cpcode._cluster.scheduler.sources import Source, SourceState
from dask_cpcode._cluster.scheduler.stored_matrix import RowChunks, StoredMatrix
from dask_cpcode._cluster.scheduler.workers import WorkerMonitor
from dask_cpcode._stripes.layout import (
    Layout,
    PieceId,
    Ranges,
    placed,
    places,
    shared_rows,
)
from dask_cpcode._stripes.views import Part

#: A worker keeps one of our chunks whole if its new share has this fraction of the
#: rows. Otherwise it copies the rows out, so that the rest can be freed.
_WORTH_KEEPING = 0.9


class PreviousLayoutSource(Source):
    """Gives a new matrix the rows of the ``old`` one.

    The new `StoredMatrix` owns it until its layout becomes the current one, and then
    inherits the old matrix's source. Missing rows are left for the old matrix to
    restore, as only that has the checksums to verify them.
    """

    def __init__(
        self,
        old: StoredMatrix,
        layout: Layout,
        assigned: Sequence[Peer],
        monitor: WorkerMonitor,
    ) -> None:
        super().__init__("")
        self._old, self._monitor = old, monitor
        self._runs = sorted(
            (
                (rows, PieceId(index, slot, "rows"), within.start)
                for index, stripe in enumerate(old.layout.stripes)
                for slot in stripe.row_slots[: len(stripe.strips)]
                for rows, (_, within) in zip(
                    stripe.rows(slot), placed(stripe.rows(slot)), strict=True
                )
                if rows
            ),
            key=lambda run: run[0].start,
        )
        self._starts = [rows.start for rows, _, _ in self._runs]
        self._longest = max((r.stop - r.start for r, _, _ in self._runs), default=0)
        self._shares: dict[Peer, list[range]] = {worker: [] for worker in assigned}
        for stripe in layout.stripes:
            for slot in stripe.row_slots:
                self._shares[assigned[stripe.positions[slot]]] += stripe.rows(slot)
        self._uses: dict[Peer, Counter[Key]] = {}

    def _overlaps(
        self, ranges: Ranges
    ) -> Iterator[tuple[RowChunks | None, range, range]]:
        """Yield each old piece that has some of these rows, or None if out of reach.

        With it come the places of those rows in the old piece, and in the new one.
        """
        for rows, (_, within) in zip(ranges, placed(ranges), strict=True):
            first = bisect.bisect_left(self._starts, rows.start - self._longest)
            last = bisect.bisect_left(self._starts, rows.stop)
            for old, piece, offset in self._runs[first:last]:
                if both := shared_rows(rows, old):
                    here = places(both, rows, within.start)
                    yield self._old.available(piece), places(both, old, offset), here

    def _parts(self, rows: Ranges) -> Iterator[Part]:
        """Yield the parts of the old pieces' chunks that make up these rows."""
        for contents, there, here in self._overlaps(rows):
            for part in contents.parts if contents else ():
                if both := shared_rows(there, part.at):
                    inside, at = places(both, part.at), places(both, there)
                    yield part._replace(
                        rows=_pick(part.rows, inside), at=_pick(here, at)
                    )

    def state(self, rows: Ranges) -> SourceState:
        if self._old.source.is_original(rows):
            return "ready"
        return (
            "ready" if all(found for found, _, _ in self._overlaps(rows)) else "stuck"
        )

    def rounding_error(self, rows: Ranges) -> float:
        if self._old.source.is_original(rows):
            return 0.0
        return max(
            (c.rounding_error for c, _, _ in self._overlaps(rows) if c), default=0.0
        )

    def cuts(self, rows: Ranges, near: Peer) -> list[Cut] | None:
        if self._old.source.is_original(rows):
            return self._old.source.cuts(rows, near)
        if near not in self._uses:
            uses = self._uses[near] = Counter()
            for part in self._parts(tuple(self._shares.get(near, ()))):
                uses[part.key] += len(part.rows)
        cuts = []
        for part in sorted(self._parts(rows), key=lambda p: (p.at.start, p.column)):
            used = self._uses[near][part.key] >= _WORTH_KEEPING * part.shape[0]
            keeps = used or not has_prefix(part.key, PIECE)
            cuts.append(self._monitor.cut(part, near, "refer" if keeps else "copy"))
        return cuts


def _pick(rows: range, indices: range) -> range:
    return rows[indices.start : indices.stop : indices.step]
