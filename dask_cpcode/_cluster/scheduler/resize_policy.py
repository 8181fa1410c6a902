"""Building an array's next layout beside the one in use."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Set
from time import monotonic

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.messages import MATRIX, Peer
from dask_cpcode._cluster.scheduler.layout_run import Generation
from dask_cpcode._cluster.scheduler.stored_matrix import Table
from dask_cpcode._cluster.scheduler.workers import WorkerMonitor
from dask_cpcode._stripes import resizing
from dask_cpcode._stripes.schemes import Shaping, positions_of

logger = logging.getLogger("dask_cpcode")

#: Seconds after a layout has failed before another is tried.
_REST = 5.0


class Succession:
    """Decides when an array moves, to which workers, and when it switches over."""

    def __init__(
        self,
        monitor: WorkerMonitor,
        shaping: Shaping,
        elastic: bool,
        patience: float,
        wake: Callable[[], None],
    ) -> None:
        self._monitor, self._shaping, self._wake = monitor, shaping, wake
        self._elastic, self._patience = elastic, patience
        self._trend = resizing.Trend(0, monotonic(), monotonic())
        self._displaced_at: float | None = None
        self._not_before = 0.0
        self._designing: asyncio.Task[Generation] | None = None
        #: Whether a user waits for new workers to be taken in.
        self.hurried = False

    @property
    def pending(self) -> bool:
        """Whether a layout is being designed, or has been asked for."""
        return self.hurried or self._designing is not None

    def next_after(self, current: Generation, able: Set[Peer]) -> Generation | None:
        """The next generation, with no tables yet, once one is due and designed."""
        if self._designing is None:
            if homes := self._next_homes(current, able):
                self._designing = comms.spawn(self._design(current, homes))
                self._designing.add_done_callback(lambda _: self._wake())
            return None
        if not self._designing.done():
            return None
        designed, self._designing = self._designing, None
        if error := designed.exception():
            logger.warning("A coded array cannot follow the cluster: %r", error)
            self._not_before = monotonic() + 10 * _REST
            return None
        return designed.result()

    def _next_homes(self, current: Generation, able: Set[Peer]) -> list[Peer]:
        now, request, matrix = (
            monotonic(),
            self._shaping.request,
            current.tables[MATRIX],
        )
        homes, n = [home for home in current.homes if home], len(current.homes)
        hurried, self.hurried = self.hurried, False
        size = resizing.size_for(request, len({*homes, *able})) if self._elastic else n
        self._trend = self._trend.after(size, n, now)
        if not matrix.displaced:
            self._displaced_at = None
        elif self._displaced_at is None or not current.settled:
            self._displaced_at = now
        # Rows that were fetched back are held twice, until they follow their chunks.
        follows = now - (self._displaced_at or now) > 1 and set(homes) <= able
        due = (
            follows
            or (hurried and size > n)
            or resizing.is_due(
                n, current.layout.stragglers, self._trend, self._patience, now
            )
        )
        if not due or now < self._not_before or not matrix.ever_loaded:
            return []
        if any(table.loss() for table in current.tables.values()):
            return []
        staying = [home for home in homes if home in able]
        chosen = [*staying, *sorted(set(able) - set(homes))][:size]
        return chosen if follows or chosen != current.homes else []

    async def _design(self, current: Generation, homes: list[Peer]) -> Generation:
        members, asked = [self._monitor.members[home] for home in homes], monotonic()
        while not self._monitor.rooms(homes, asked) and monotonic() < asked + 1:
            await asyncio.sleep(0.01)
        spec, layout = await asyncio.to_thread(
            resizing.lay_out_again,
            current.spec,
            self._shaping,
            [member.state.host for member in members],
            [member.room.capacity(member.state.nthreads) for member in members],
            _where_rows_are(current.tables[MATRIX], homes),
        )
        return Generation(self._monitor, spec, layout, homes)

    def has_failed(self, coming: Generation, given_up: Set[Peer]) -> bool:
        members = self._monitor.members
        if any(
            table.source.fault or table.refusals for table in coming.tables.values()
        ):
            self._not_before = monotonic() + _REST
            return True
        return any(
            home is None
            or home not in members
            or members[home].leaving
            or home in given_up
            or self._monitor.unresponsive_for(home)
            > min(self._patience, resizing.SETTLE)
            for home in coming.homes
        )

    def is_ready(self, coming: Generation, current: Generation) -> bool:
        """Parity is waited for only where the old layout protects products better."""
        if any(next(table.absent_rows(), None) for table in coming.tables.values()):
            return False
        return coming.settled or not self._monitor.responsive.issuperset(current.homes)

    def close(self) -> None:
        if self._designing:
            self._designing.cancel()


def _where_rows_are(table: Table, homes: list[Peer]) -> list[tuple[int, int | None]]:
    """Runs of rows in order, each with the new position that has it."""
    if placing := table.source.placing():
        return positions_of(*placing, [home.address for home in homes])
    position_of = {home: at for at, home in enumerate(homes)}
    runs = []
    for index in range(len(table.layout.stripes)):
        for piece in table.layout.pieces(index, ()):
            if not table.budget.is_redundant(piece):
                held = filter(None, map(table.held.get, table.twins(piece)))
                at = next(
                    (position_of[h.worker] for h in held if h.worker in position_of),
                    None,
                )
                rows = table.layout.stripes[index].rows(piece.slot)
                runs += [(run, at) for run in rows if run]
    if any(run.step > 1 for run, _ in runs):
        return []
    return [(len(run), at) for run, at in sorted(runs, key=lambda run: run[0].start)]
