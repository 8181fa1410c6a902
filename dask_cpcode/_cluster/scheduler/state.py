"""One coded array on the scheduler: its workers, its tables, and reports on them."""

from __future__ import annotations

import asyncio
import itertools
import logging
import pickle
from collections import Counter, deque
from collections.abc import Callable
from time import monotonic

from dask.typing import Key
from distributed import Scheduler

from dask_cpcode._cluster import internals
from dask_cpcode._cluster.messages import (
    MATRIX,
    NAME,
    AddTable,
    Open,
    Peer,
    Report,
    Share,
    SourceFailed,
    TableReport,
)
from dask_cpcode._cluster.scheduler import repairs
from dask_cpcode._cluster.scheduler.jobs import Builds
from dask_cpcode._cluster.scheduler.sources import ChunkSource, Source
from dask_cpcode._cluster.scheduler.table import Table
from dask_cpcode._cluster.scheduler.workers import WorkerMonitor
from dask_cpcode._stripes.layout import Form, Layout

logger = logging.getLogger("dask_cpcode")

#: Seconds between looks for keys that Dask has moved, of which no hook tells.
_LOOK_INTERVAL = 1.0


class ArrayState:
    """It lives while a client claims it, a task uses it, or it is published."""

    def __init__(
        self,
        scheduler: Scheduler,
        monitor: WorkerMonitor,
        holds: internals.Holds,
        changed: Callable[[], None],
        request: Open,
    ) -> None:
        self._scheduler, self._monitor = scheduler, monitor
        self._holds = holds
        self.token = request.table.token
        self.homes: list[Peer | None] = list(request.workers)
        self._pool, self._patience = request.pool, request.patience
        #: The client behind each claim.
        self.claims = {request.claim: request.table.client}
        self.why_unused = "it was garbage collected"
        #: The outputs of the graphs that use it.
        self.users: set[Key] = set()
        self.tables: dict[int, Table] = {}
        self.builds = Builds(self.token, monitor, changed)
        self.report = Report(0)
        self.reported = asyncio.Event()
        #: The report, pickled once for all followers, and its tables' layouts.
        self.pickled = b""
        self.layouts: dict[int, Layout] = {}
        #: Whether anything has happened since the last report.
        self.dirty = True
        self._serials = itertools.count(1)
        self._losses: deque[str] = deque(maxlen=16)
        self._looked_at, self._monitor_version = 0.0, -1
        self._layout = request.layout
        self.add_table(request.table)

    def add_table(self, request: AddTable) -> None:
        scheduler, monitor = self._scheduler, self._monitor
        source = Source(request.client)
        if request.chunks:
            source = ChunkSource(scheduler, monitor, self._holds, request)
        layout = self._layout
        if request.number != MATRIX:
            layout = layout.beside(request.shape[1], request.dtype)
        table = Table(scheduler, monitor, self._holds, self.token, layout, source)
        self.tables[request.number] = table
        self.dirty = True

    def drop_table(self, number: int) -> None:
        if table := self.tables.pop(number, None):
            self.builds.cancel(table)
            table.close()
            self.dirty = True

    def refresh(self, retry: bool = False, form: Form | None = None) -> None:
        matrix = self.tables[MATRIX]
        if form == "rows":
            matrix.needs_rows = True
        elif form and form not in matrix.forms:
            matrix.forms += (form,)
        if retry:
            self.builds.retry()
            for table in self.tables.values():
                if table.source.fault:  # Its builds may yet fail for the old reason.
                    self.builds.cancel(table)
                table.source.retry()
        self._looked_at = 0.0

    def on_source_failed(self, failure: SourceFailed) -> None:
        """The failure of a request that was withdrawn says nothing of the next."""
        if table := self.tables.get(failure.number):
            requests = (*self.builds.uploads(table), *table.source.computes)
            if any(request[0] == failure.request for request in requests):
                table.source.fail(failure.fault, failure.error)
                self.dirty = True

    def on_unreadable(self, worker: Peer, serial: int) -> None:
        self.locate()
        for table in self.tables.values():
            for piece, record in list(table.records.items()):
                if record.held[:2] == (worker, serial):
                    table.drop(piece)

    def on_retired(self, address: str) -> None:
        for position, home in enumerate(self.homes):
            if home and home.address == address:
                self._note_loss(position, "retired")
                self.homes[position] = None

    def forget_client(self, client: str) -> None:
        if client in self.claims.values():
            self.why_unused = "its client has left, or has lost the scheduler"
        self.claims = {at: by for at, by in self.claims.items() if by != client}
        for number, table in list(self.tables.items()):
            if table.source.client == client:
                table.source.client = None
                if number != MATRIX:
                    self.drop_table(number)
        self.dirty = True

    def restart(self) -> None:
        self.builds.cancel()
        self.builds.retry()
        self.homes = [None] * len(self.homes)
        self._losses.clear()
        self._losses.append("client.restart() wiped every worker")
        for table in self.tables.values():
            table.source.restart()
        self.locate()

    def close(self, reason: str) -> None:
        for number in list(self.tables):
            self.drop_table(number)
        self._publish(Report(0, closed=reason))

    def workers(self) -> set[Peer]:
        """Those that have a position or a piece."""
        held = (h for table in self.report.tables.values() for h in table.held.values())
        return {*filter(None, self.homes), *(piece.worker for piece in held)}

    def locate(self) -> None:
        self._looked_at, self.dirty = monotonic(), True
        for table in self.tables.values():
            table.locate(self.homes)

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
        if not (self.dirty or any(table.unsettled for table in self.tables.values())):
            return
        self.dirty = False
        self.builds.cancel_stuck()
        for table in self.tables.values():
            planner = repairs.Planner(
                table,
                self.homes,
                self.builds.claimed(table),
                self._monitor.responsive - self.builds.given_up.keys(),
                self.builds.free(),
                self._patience,
                self._serials.__next__,
            )
            planner.plan()
            table.source.want(planner.needs)
            for worker, steps in planner.steps.items():
                self.builds.start(table, worker, steps)
            if not table.unsettled:
                table.source.retry()
        tables = {at: self._report_on(table) for at, table in self.tables.items()}
        report = Report(
            self.report.version, self._shares(), tables, tuple(self._losses)
        )
        if report != self.report:
            self._publish(report)

    def _publish(self, report: Report) -> None:
        self.report = report._replace(version=self.report.version + 1)
        self.pickled = pickle.dumps(self.report, 5)
        self.layouts = {at: self.tables[at].layout for at in report.tables}
        self.reported.set()
        self.reported = asyncio.Event()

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
                home in self.builds.given_up
                or monitor.unresponsive_for(home) > self._patience
            ):
                overdue.add(position)
        if overdue or None in self.homes:
            spares = [
                peer
                for peer in monitor.responsive - self.builds.given_up.keys()
                if self._pool is None or self._pool & {*monitor.members[peer].aliases}
            ]
            spares.sort(key=lambda peer: (monitor.members[peer].state.nbytes, peer))
            for position, spare in repairs.assign_spares(
                self.homes, overdue, spares
            ).items():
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

    def _astray(self, table: Table) -> list[int]:
        """The position of each piece that is not yet as it should be."""
        return [
            table.position(piece)
            for index in table.unsettled
            for piece in table.pieces(index)
            if (record := table.records.get(piece)) is None
            or record.held.worker != self.homes[table.position(piece)]
            or (index in table.stale and piece.form != "rows")
        ]

    def _shares(self) -> list[Share]:
        building = {at for table in self.tables.values() for at in self._astray(table)}
        nbytes: Counter[int] = Counter()
        for table in self.tables.values():
            for piece, record in table.records.items():
                nbytes[table.position(piece)] += record.nbytes
        shares = []
        for position, home in enumerate(self.homes):
            if home is None:
                shares.append(Share("vacant"))
                continue
            state = self._monitor.members[home].state
            failed = position in building and home in self.builds.given_up
            if failed and self.builds.given_up[home] not in self._losses:
                self._losses.append(self.builds.given_up[home])
            shares.append(
                Share(
                    "lost"
                    if failed
                    else "building"
                    if position in building
                    else "ready",
                    home,
                    str(state.name),
                    state.host,
                    home in self._monitor.responsive,
                    nbytes[position],
                    tuple(
                        name for name in state.resources if not name.startswith(NAME)
                    ),
                )
            )
        return shares

    def _report_on(self, table: Table) -> TableReport:
        layout, source = table.layout, table.source
        # Pieces that retired workers left behind keep A, but do not stand for workers.
        short = {
            index
            for index, members in enumerate(layout.sets)
            if sum(self.homes[at] is None for at in members) > layout.stragglers
        }
        held = {
            piece: record.held
            for piece, record in table.records.items()
            if self.homes[table.position(piece)]
            or layout.set_of[table.position(piece)] not in short
        }
        total = sum(
            len(stripe.row_slots) + len(stripe.parity_slots) * len(table.forms)
            for stripe in layout.stripes
        )
        loaded = next(table.absent_rows(), None) is None
        table.ever_loaded |= loaded
        return TableReport(
            held,
            table.forms,
            (total - len(self._astray(table)), total),
            loaded,
            table.sparse,
            max((record.drift for record in table.records.values()), default=0.0),
            table.loss(),
            # An error is the whole story only if A has never been loaded.
            None if table.ever_loaded else source.error,
            self.builds.uploads(table),
            source.computes,
            source.computing,
        )
