"""One coded array on the scheduler: its workers, its tables, and reports on them."""

from __future__ import annotations

import itertools
import logging
import math
import pickle
from collections import deque
from collections.abc import Callable
from time import monotonic

from dask.typing import Key

from dask_cpcode._cluster.messages import (
    MATRIX,
    AddTable,
    Keep,
    Open,
    Peer,
    Refresh,
    Report,
    SourceFailed,
)
from dask_cpcode._cluster.scheduler import in_place, repairs
from dask_cpcode._cluster.scheduler.budget import Budget
from dask_cpcode._cluster.scheduler.jobs import BuildJobs
from dask_cpcode._cluster.scheduler.layout_run import Generation
from dask_cpcode._cluster.scheduler.previous_layout import Inheritance
from dask_cpcode._cluster.scheduler.resize_policy import Succession
from dask_cpcode._cluster.scheduler.sources import ChunkSource, Source
from dask_cpcode._cluster.scheduler.stored_matrix import Cluster, Table
from dask_cpcode._stripes.layout import Layout

logger = logging.getLogger("dask_cpcode")

#: Seconds between looks for keys that Dask has moved, of which no hook tells.
_LOOK_INTERVAL = 1.0
#: Seconds after a product for which an array that can shrink counts as busy.
_BUSY = 30.0
#: Seconds for which rows may be absent before a slow link is suspected.
_SLOW_LOAD = 0.3
#: Seconds between looks at an aligned array whose rows have not all come.
_ALIGNED_INTERVAL = 0.05


class ArrayState:
    """Keeps an array's positions staffed and its pieces built, and reports on them.

    It lives while a client claims it, a task uses it, or it is published.
    """

    def __init__(
        self,
        cluster: Cluster,
        wake: Callable[..., None],
        tell_followers: Callable[[str], None],
        request: Open,
    ) -> None:
        self._cluster, self._monitor = cluster, cluster.monitor
        self._wake, self._tell_followers = wake, tell_followers
        self.token, self._shaping = request.table.token, request.shaping
        self._pool, self._patience = request.pool, request.patience
        self._elastic = not (request.shaping.request.fixed_n or request.pool)
        #: The client behind each claim.
        self.refs = {request.ref: request.table.client}
        self.why_unused = "it was garbage collected"
        #: The outputs of the graphs that use it.
        self.users: set[Key] = set()
        #: The layout in use, and the next while it is built.
        self._current = Generation(
            self._monitor, request.spec, request.layout, request.workers
        )
        self._coming: Generation | None = None
        #: The layout that products use while the first one waits for rows to move.
        self._in_place: Generation | None = None
        self._may_serve_in_place = True
        #: The generation that the last report was on.
        self._reported = self._current
        self._succession = Succession(
            self._monitor, self._shaping, self._elastic, self._patience, wake
        )
        self.jobs = BuildJobs(self.token, self._monitor, wake, self._on_refusal)
        self.report = Report(0)
        #: The report, pickled once for all followers, and its tables' layouts.
        self.pickled = b""
        self.layouts: dict[int, Layout] = {}
        #: Whether anything has happened since the last report.
        self.dirty = True
        idle = _BUSY if self._elastic else cluster.scheduler.idle_timeout or math.inf
        members = filter(None, map(self._monitor.members.get, request.workers))
        threads = min((member.state.nthreads for member in members), default=1)
        self.keep = Keep(request.layout.n, threads, idle)
        self._generations = 0
        self._serials = itertools.count(1)
        self._losses: deque[str] = deque(maxlen=16)
        self._looked_at, self._monitor_version = 0.0, -1
        self.add_table(request.table)

    @property
    def tables(self) -> dict[int, Table]:
        return self._current.tables

    @property
    def homes(self) -> list[Peer | None]:
        return self._current.homes

    def _alive(self) -> list[Generation]:
        return [self._current, *self._derived()]

    def _derived(self) -> list[Generation]:
        """Return the generations that take their rows from the current one."""
        return list(filter(None, [self._coming, self._in_place]))

    def _all_tables(self) -> list[tuple[Generation, Table]]:
        return [(one, table) for one in self._alive() for table in one.tables.values()]

    # Tables

    def add_table(self, request: AddTable) -> None:
        source = Source(request.client)
        if request.chunks:
            source = ChunkSource(*self._cluster, request)
        layout = self._current.layout
        if request.number != MATRIX:
            layout = layout.beside(request.shape[1], request.dtype)
        interleaved = self._shaping.sparse and not layout.copies
        self._add(
            self._current,
            request.number,
            layout,
            source,
            interleaved or not source.persisted,
        )
        for generation in self._derived():
            self._inherit(generation, request.number)

    def _add(
        self,
        to: Generation,
        number: int,
        layout: Layout,
        source: Source,
        new_rows: bool,
    ) -> Table:
        nbytes = math.prod(layout.shape) * layout.dtype.itemsize
        budget = Budget(
            layout,
            self._shaping.nbytes if number == MATRIX else nbytes,
            self._shaping.fill,
        )
        budget.fit(self._monitor.rooms(to.homes, -math.inf) or (), new_rows)
        table = to.tables[number] = Table(
            self._cluster, self.token, layout, source, budget
        )
        self.dirty = True
        return table

    def _inherit(self, coming: Generation, number: int) -> None:
        old, layout = self.tables[number], coming.layout
        if number != MATRIX:
            layout = layout.beside(old.layout.shape[1], old.layout.dtype)
        homes = list(filter(None, coming.homes))
        source = Inheritance(old, layout, homes, self._monitor)
        table = self._add(coming, number, layout, source, new_rows=False)
        for kind in old.wanted:
            table.want(kind)

    def drop_table(self, number: int) -> None:
        for generation in self._alive():
            if table := generation.tables.pop(number, None):
                self.jobs.cancel(table)
                table.close()
                table.source.close()
                self.dirty = True

    # Events

    def refresh(self, request: Refresh) -> None:
        if request.kind:
            for generation in self._alive():
                generation.tables[MATRIX].want(request.kind)
        if request.retry:
            self.jobs.retry()
            for table in self.tables.values():
                if table.source.fault:  # Its builds may yet fail for the old reason.
                    self.jobs.cancel(table)
                table.source.retry()
                table.refusals.clear()
        self._succession.hurried |= request.grow
        self._looked_at = 0.0

    def on_source_failed(self, failure: SourceFailed) -> None:
        """The failure of a request that was withdrawn says nothing of the next."""
        if table := self.tables.get(failure.number):
            asked = {upload.number for upload in self.jobs.uploads(table)}
            if failure.request in asked | {c.number for c in table.source.computes}:
                table.source.fail(failure.fault, failure.error)
                self.dirty = True

    def on_unreadable(self, worker: Peer, serial: int) -> None:
        self.locate()
        for _, table in self._all_tables():
            table.on_unreadable(worker, serial)

    def on_lost(self, key: Key) -> None:
        """Called within a transition, so it changes nothing of Dask's."""
        for number, table in self.tables.items():
            if table.source.on_lost(key):
                self._looked_at = 0.0
                self._wake()
                for generation in self._derived():
                    generation.tables[number].source.fault = "a chunk may change"

    def _on_refusal(
        self, table: Table, worker: Peer, step: repairs.Step, lacking: int
    ) -> None:
        for generation in self._alive():
            if table in generation.tables.values():
                generation.on_refusal(table, worker, step, lacking)
                self.dirty = True

    def shed(self, worker: Peer, excess: float) -> float:
        for generation in self._alive():
            excess = generation.shed(worker, excess)
        return excess

    def on_retired(self, address: str) -> None:
        for position, home in enumerate(self.homes):
            if home and home.address == address:
                self._note_loss(position, "retired")
                self.homes[position] = None

    def forget_client(self, client: str) -> None:
        if client in self.refs.values():
            self.why_unused = "its client has left, or has lost the scheduler"
        self.refs = {at: by for at, by in self.refs.items() if by != client}
        for number, table in list(self.tables.items()):
            if table.source.client == client:
                table.source.client = None
                if number != MATRIX:
                    self.drop_table(number)
        self.dirty = True

    def restart(self) -> None:
        self._abandon()
        self._stop_serving_in_place()
        self.jobs.cancel()
        self.jobs.retry()
        self.homes[:] = [None] * len(self.homes)
        self._losses.clear()
        self._losses.append("client.restart() wiped every worker")
        for table in self.tables.values():
            table.source.restart()
        self.locate()

    def close(self, reason: str) -> None:
        self._succession.close()
        for number in list(self.tables):
            self.drop_table(number)
        self._publish(Report(0, closed=reason))

    def workers(self) -> set[Peer]:
        """Those that have a position or a piece."""
        held = (h for table in self.report.tables.values() for h in table.held.values())
        return {*filter(None, self.homes), *(piece.worker for piece in held)}

    # Upkeep

    def locate(self) -> None:
        self._looked_at, self.dirty = monotonic(), True
        for generation, table in self._all_tables():
            table.locate(generation.homes)

    def update(self) -> None:
        """Take one step towards n whole shares on n workers."""
        moved = self._staff()
        if (
            moved
            or self._monitor.version != self._monitor_version
            or monotonic() - self._looked_at
            > _LOOK_INTERVAL * (1 + len(self.homes) / 50)
        ):
            self._monitor_version = self._monitor.version
            self.locate()
        self.jobs.forget_failures(self.homes)
        self._follow_cluster(self._monitor.responsive - self.jobs.given_up.keys())
        self._serve_in_place()
        self.dirty |= self._current.look_for_room()
        if self.dirty or self._coming or not self._current.settled:
            self.dirty = False
            self.jobs.cancel_stuck()
            for generation, table in self._all_tables():
                self._repair(generation, table)
            if self._coming and self._succession.is_ready(self._coming, self._current):
                self._switch(self._coming)
            self._report()

    def _repair(self, generation: Generation, table: Table) -> None:
        able = self.jobs.able()
        slow = self._to_avoid(table, able) if generation is self._current else set()
        is_aligned = table is not generation.tables[MATRIX]
        table.source.slow = slow
        self.jobs.cancel_slow(table, slow)
        planner = repairs.Planner(
            table,
            generation.homes,
            self.jobs.in_progress(table),
            able,
            self.jobs.free(table),
            slow,
            self._patience,
            self._serials.__next__,
            self._elastic,
            "rows" in table.wanted or self._coming is not None,
            is_aligned and table.has_stragglers(),
        )
        if is_aligned and any(table.absent_rows()):  # A pass is waiting for these.
            self._wake(_ALIGNED_INTERVAL)
        planner.plan()
        table.source.want(planner.needs)
        for worker, steps in planner.steps.items():
            self.jobs.start(table, worker, steps, slow)
        if not table.unsettled and generation is self._current:
            table.source.retry()

    def _to_avoid(self, table: Table, able: set[Peer]) -> set[Peer]:
        """Return the workers with slow links, while the table's rows can go elsewhere.

        Persisted rows cannot be had from anywhere else. See `_serve_in_place`.
        """
        if table.source.persisted or table.refusals:
            return set()
        if (waited := table.seconds_incomplete()) < _SLOW_LOAD:
            return set()
        slow = self._monitor.with_slow_links(max_age=waited)
        quick = able - slow
        if all(any(self.homes[at] in quick for at in s) for s in table.layout.sets):
            return slow
        return set()

    def _serve_in_place(self) -> None:
        """Let products use A's chunks where they lie, while moving rows takes long."""
        if not self._may_serve_in_place:
            return
        matrix, homes = self.tables[MATRIX], list(filter(None, self.homes))
        if (
            matrix.ever_loaded
            or not matrix.source.persisted
            or (self._in_place and self._in_place.has_failed(self.homes))
        ):
            self._stop_serving_in_place()
        elif (
            self._in_place is None
            and matrix.seconds_incomplete() > _SLOW_LOAD
            and len(homes) == len(self.homes)
            and in_place.waits_for_moves(matrix, homes)
        ):
            nbytes, threads = self._shaping.nbytes, self.keep.threads
            if layout := in_place.in_place_layout(matrix, homes, nbytes, threads):
                spec = self._current.spec
                self._in_place = Generation(self._monitor, spec, layout, homes)
                for number in self.tables:
                    self._inherit(self._in_place, number)

    def _stop_serving_in_place(self) -> None:
        if self._in_place:
            self._dismantle(self._in_place)
        self._in_place, self._may_serve_in_place = None, False

    def _follow_cluster(self, able: set[Peer]) -> None:
        succession, given_up = self._succession, self.jobs.given_up.keys()
        if self._coming is None:
            pending = succession.pending
            if coming := succession.next_after(self._current, able):
                self._coming = coming
                for number in self.tables:
                    self._inherit(coming, number)
            self.dirty |= pending != succession.pending
        if self._coming and (
            succession.has_failed(self._coming, given_up)
            or any(table.loss() for table in self.tables.values())
        ):
            self._abandon()

    def _abandon(self) -> None:
        if self._coming:
            self._dismantle(self._coming)
        self._coming = None

    def _dismantle(self, generation: Generation) -> None:
        for table in generation.tables.values():
            self.jobs.cancel(table)
            table.close()
        self.dirty = True

    def _switch(self, coming: Generation) -> None:
        for number, table in coming.tables.items():
            table.source, table.ever_loaded = self.tables[number].source, True
            table.source.want([])
        self._dismantle(self._current)
        self._current, self._coming = coming, None
        self._losses.clear()

    def _report(self) -> None:
        current, given_up = self._current, self.jobs.given_up
        shares = current.shares(given_up)
        for share in shares:
            failure = given_up.get(share.worker) if share.worker else None
            if failure and share.status == "lost" and failure not in self._losses:
                self._losses.append(failure)
        for table in self.tables.values():
            table.ever_loaded = table.ever_loaded or not any(table.absent_rows())
        tables = {
            number: current.report_on(number, self.jobs.uploads(table), self._elastic)
            for number, table in self.tables.items()
        }
        serving = current
        if self._in_place and not tables[MATRIX].loaded and self._in_place.loaded:
            serving = self._in_place
            tables = {
                number: report._replace(
                    held=dict(serving.tables[number].held),
                    sparse=serving.tables[number].sparse,
                    loaded=not any(serving.tables[number].absent_rows()),
                )
                for number, report in tables.items()
            }
        self._generations += serving is not self._reported
        self._reported = serving
        members, request = self._monitor.members.items(), self._shaping.request
        report = Report(
            self.report.version,
            shares,
            tables,
            tuple(self._losses),
            spec=current.present_spec(),
            insists=request.k is not None or request.stragglers is not None,
            elastic=self._elastic,
            generation=self._generations,
            moving=self._coming is not None or self._succession.pending,
            unfit=next(((p.address, m.fault) for p, m in members if m.fault), None),
            keep=self.keep,
            copies=current.layout.copies,
            scaled=current.layout.scaled,
            nbytes=self._shaping.nbytes,
        )
        if report != self.report:
            self._publish(report)

    def _publish(self, report: Report) -> None:
        self.report = report._replace(version=self.report.version + 1)
        self.pickled = pickle.dumps(self.report, 5)
        self.layouts = {at: self._reported.tables[at].layout for at in report.tables}
        self._tell_followers(self.token)

    def _staff(self) -> bool:
        """Give spares the positions of workers that are gone or overdue."""
        monitor, before = self._monitor, list(self.homes)
        overdue = set()
        for position, home in enumerate(self.homes):
            if home is None:
                continue
            member = monitor.members.get(home)
            if member is None or member.leaving:
                self._note_loss(position, "retired" if member else "is gone")
                self.homes[position] = None
            elif (
                home in self.jobs.given_up
                or monitor.unresponsive_for(home) > self._patience
            ):
                overdue.add(position)
        if overdue or None in self.homes:
            spares = [
                peer
                for peer in monitor.responsive - self.jobs.given_up.keys()
                if self._pool is None or self._pool & {*monitor.members[peer].aliases}
            ]
            spares.sort(key=lambda peer: (monitor.members[peer].state.nbytes, peer))
            hosts = {peer: one.state.host for peer, one in monitor.members.items()}
            sets = self._current.layout.sets
            moves = repairs.assign_spares(self.homes, overdue, spares, hosts, sets)
            for position, spare in moves.items():
                if position in overdue:
                    self._note_loss(position, "stopped responding")
                self.homes[position] = spare
                logger.info("Position %d moves to %s.", position, spare.address)
        return self.homes != before

    def _note_loss(self, position: int, what: str) -> None:
        home = self.homes[position]
        assert home is not None
        self._losses.append(f"{home.address} (position {position}) {what}")
        logger.info("%s.", self._losses[-1])
