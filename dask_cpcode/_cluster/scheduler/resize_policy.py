"""Decides when an array moves to a new layout, and on which workers.

An elastic array moves when the cluster's size has changed for long enough, by the rules
in ``_stripes/resizing.py``. Any array moves when Dask has moved its persisted chunks,
so that its rows follow them and are not held twice.

    due ──▶ designing ──▶ building ──▶ ready: the array switches to it
            in a thread      │
                             └───────▶ failed: dropped, and tried again later

This module makes the decisions. `ArrayLayouts` creates and frees the matrices, and the
usual planner builds them.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Set

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.messages import MAIN, Peer
from dask_cpcode._cluster.scheduler.cluster import Cluster
from dask_cpcode._cluster.scheduler.layout_run import LayoutRun
from dask_cpcode._cluster.scheduler.stored_matrix import StoredMatrix
from dask_cpcode._stripes import resizing
from dask_cpcode._stripes.schemes import LayoutInputs, positions_of

logger = logging.getLogger("dask_cpcode")

#: Seconds after a layout has failed before another is tried.
_RETRY_DELAY = 5.0


class ResizePolicy:
    """Decides when an array moves, to which workers, and when it switches over.

    Each `ArrayState` owns one for its whole life, and consults it in every update.
    """

    def __init__(
        self,
        cluster: Cluster,
        layout_inputs: LayoutInputs,
        elastic: bool,
        patience: float,
        wake: Callable[[], None],
    ) -> None:
        self._cluster = cluster
        self._monitor, self._clock = cluster.monitor, cluster.clock
        self._layout_inputs, self._wake = layout_inputs, wake
        self._elastic, self._patience = elastic, patience
        self._trend = resizing.Trend(0, self._clock(), self._clock())
        self._displaced_at: float | None = None
        self._not_before = 0.0
        self._designing: asyncio.Task[LayoutRun] | None = None
        #: Whether a user waits for new workers to be taken in.
        self.hurried = False

    @property
    def pending(self) -> bool:
        """Whether a layout is being designed, or has been asked for."""
        return self.hurried or self._designing is not None

    def next_after(self, current: LayoutRun, able: Set[Peer]) -> LayoutRun | None:
        """Return the next layout run, with no matrices yet, once it is designed.

        The design starts in the background, in the first call in which a move is due.
        """
        if self._designing is None:
            if assigned := self._next_workers(current, able):
                self._designing = comms.spawn(self._design(current, assigned))
                self._designing.add_done_callback(lambda _: self._wake())
            return None
        if not self._designing.done():
            return None
        designed, self._designing = self._designing, None
        if error := designed.exception():
            logger.warning(
                "A coded array could not be resized, and will try again: %r", error
            )
            self._not_before = self._clock() + 10 * _RETRY_DELAY
            return None
        return designed.result()

    def _next_workers(self, current: LayoutRun, able: Set[Peer]) -> list[Peer]:
        """Return the workers to move to, or an empty list if no move is due."""
        now, request = self._clock(), self._layout_inputs.request
        main, n = current.matrices[MAIN], len(current.assigned)
        assigned = [worker for worker in current.assigned if worker]
        hurried, self.hurried = self.hurried, False
        size = (
            resizing.size_for(request, len({*assigned, *able})) if self._elastic else n
        )
        self._trend = self._trend.after(size, n, now)
        if not main.displaced:
            self._displaced_at = None
        elif self._displaced_at is None or not current.settled:
            self._displaced_at = now
        # Rows that were fetched back are held twice, until they follow their chunks.
        follows_chunks = now - (self._displaced_at or now) > 1 and set(assigned) <= able
        due = (
            follows_chunks
            or (hurried and size > n)
            or resizing.is_due(
                n, current.layout.stragglers, self._trend, self._patience, now
            )
        )
        if not due or now < self._not_before or not main.ever_loaded:
            return []
        if any(matrix.loss() for matrix in current.matrices.values()):
            return []
        staying = [worker for worker in assigned if worker in able]
        chosen = [*staying, *sorted(set(able) - set(assigned))][:size]
        return chosen if follows_chunks or chosen != current.assigned else []

    async def _design(self, current: LayoutRun, assigned: list[Peer]) -> LayoutRun:
        members = [self._monitor.members[worker] for worker in assigned]
        asked = self._clock()
        while (
            not self._monitor.free_memory_of(assigned, asked)
            and self._clock() < asked + 1
        ):
            await asyncio.sleep(0.01)
        spec, layout = await asyncio.to_thread(
            resizing.lay_out_again,
            current.spec,
            self._layout_inputs,
            [member.state.host for member in members],
            [member.free_memory.capacity(member.state.nthreads) for member in members],
            _where_rows_are(current.matrices[MAIN], assigned),
        )
        return LayoutRun(self._cluster, spec, layout, assigned)

    def has_failed(self, upcoming: LayoutRun, given_up: Set[Peer]) -> bool:
        """Return whether the new layout has lost a worker, its source, or memory."""
        members = self._monitor.members
        if any(
            matrix.source.fault or matrix.refusals
            for matrix in upcoming.matrices.values()
        ):
            self._not_before = self._clock() + _RETRY_DELAY
            return True
        return any(
            worker is None
            or worker not in members
            or members[worker].leaving
            or worker in given_up
            or self._monitor.unresponsive_for(worker)
            > min(self._patience, resizing.SETTLE)
            for worker in upcoming.assigned
        )

    def is_ready(self, upcoming: LayoutRun, current: LayoutRun) -> bool:
        """Return whether to switch to the new layout now.

        It must have all its rows. Its parity is waited for only if all the workers of
        the current layout respond, as that layout then protects products better.
        """
        if any(
            next(matrix.absent_rows(), None) for matrix in upcoming.matrices.values()
        ):
            return False
        return upcoming.settled or not self._monitor.responsive.issuperset(
            current.assigned
        )

    def close(self) -> None:
        if self._designing:
            self._designing.cancel()


def _where_rows_are(
    matrix: StoredMatrix, assigned: list[Peer]
) -> list[tuple[int, int | None]]:
    """Return the length of each run of rows, with the new position that has it.

    The new layout then leaves as many rows as it can where they are. The list is empty
    if rows are interleaved.
    """
    if locations := matrix.source.chunk_locations():
        return positions_of(*locations, [worker.address for worker in assigned])
    position_of = {worker: at for at, worker in enumerate(assigned)}
    runs = []
    for index in range(len(matrix.layout.stripes)):
        for piece in matrix.layout.pieces(index, ()):
            if not matrix.budget.is_redundant(piece):
                held = filter(None, map(matrix.held.get, matrix.copies_of(piece)))
                at = next(
                    (position_of[h.worker] for h in held if h.worker in position_of),
                    None,
                )
                rows = matrix.layout.stripes[index].rows(piece.slot)
                runs += [(run, at) for run in rows if run]
    if any(run.step > 1 for run, _ in runs):
        return []
    return [(len(run), at) for run, at in sorted(runs, key=lambda run: run[0].start)]
