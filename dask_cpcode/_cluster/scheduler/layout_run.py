"""One layout of an array: the worker at each position, and the tables on them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence, Set
from time import monotonic

from distributed import Status

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.messages import (
    MATRIX,
    NAME,
    NoRoomError,
    Peer,
    Share,
    Shortfall,
    TableReport,
    Upload,
)
from dask_cpcode._cluster.scheduler import repairs
from dask_cpcode._cluster.scheduler.stored_matrix import Table
from dask_cpcode._cluster.scheduler.workers import WorkerMonitor
from dask_cpcode._stripes.layout import Layout, PieceId
from dask_cpcode._stripes.spec import Spec

#: Seconds between looks for room that has come back: at first, and at most.
_LOOK, _LONGEST_LOOK = 1.0, 30.0


class Generation:
    """Reports on its tables, and fits their redundancy to its workers' memory."""

    def __init__(
        self, monitor: WorkerMonitor, spec: Spec, layout: Layout, homes: Sequence[Peer]
    ) -> None:
        self._monitor, self.spec, self.layout = monitor, spec, layout
        self.homes: list[Peer | None] = list(homes)
        self.tables: dict[int, Table] = {}
        self._look_at, self._look = 0.0, _LOOK
        self._recovered_at = -_LONGEST_LOOK

    @property
    def settled(self) -> bool:
        return not any(table.unsettled for table in self.tables.values())

    @property
    def loaded(self) -> bool:
        """Whether every row of the matrix is on some worker."""
        return not any(self.tables[MATRIX].absent_rows())

    def has_failed(self, homes: Sequence[Peer | None]) -> bool:
        """Return whether its rows may have changed, or its workers are not these."""
        faults = (table.source.fault for table in self.tables.values())
        return any(faults) or self.homes != list(homes)

    # Memory

    def on_refusal(
        self, table: Table, worker: Peer, step: repairs.Step, lacking: int
    ) -> None:
        pieces = repairs.pieces_of(step)
        if table.budget.is_redundant(pieces[-1]):
            if table.budget.includes(pieces[-1]) and worker in self.homes:
                self._lower(table, self.homes.index(worker), lacking)
            return
        # Its guest shares a worker with another piece, so parity could promise nothing.
        table.refusals.setdefault(pieces[0], {})[worker] = lacking
        while self._lower(table, table.position(pieces[0]), lacking) is not None:
            pass

    def shed(self, worker: Peer, excess: float) -> float:
        """Give up redundancy on a crowded worker. Returns the excess that is left."""
        for table in self.tables.values():
            while (
                excess > 0
                and worker in self.homes
                and any(
                    held.worker == worker
                    and table.budget.is_redundant(piece)
                    and table.budget.includes(piece)
                    for piece, held in table.held.items()
                )
            ):
                excess -= self._lower(table, self.homes.index(worker), excess) or 0
        return excess

    def _lower(self, table: Table, position: int, lacking: float) -> float | None:
        now = monotonic()
        if now > self._look_at:  # Room that comes and goes is trusted less each time.
            soon = now - self._recovered_at < _LONGEST_LOOK
            self._look = min(2 * self._look, _LONGEST_LOOK) if soon else _LOOK
        self._look_at = now + self._look
        table.unsettle()
        return table.budget.lower(position, lacking)

    def look_for_room(self) -> bool:
        """Take back what was given up, if it fits now. True if anything changed."""
        short = [t for t in self.tables.values() if t.budget.lack or t.refusals]
        if not short or monotonic() < self._look_at:
            return False
        if not (self.settled or any(table.refusals for table in short)):
            self._look_at = monotonic() + _LOOK / 4
            return False
        if (rooms := self._monitor.rooms(self.homes, self._look_at)) is None:
            return False
        self._look_at = monotonic() + self._look
        for table in short:
            before = len(table.refusals)
            for piece in list(table.refusals):
                size = table.contents[piece].nbytes if piece in table.contents else 0
                if 3 * size < rooms[table.position(piece)].rows and piece in table.held:
                    del table.refusals[piece]
            if len(table.refusals) < before or (
                not before and table.budget.recover(rooms)
            ):
                table.unsettle()
                self._recovered_at = monotonic()
                break  # The others must see what this one takes.
        return True

    def _shortfall(self, table: Table) -> Shortfall | None:
        budget = table.budget
        if budget.lack is None:
            return None
        position, lacking = budget.lack
        home = self.homes[position]
        member = self._monitor.members.get(home) if home else None
        where = (member.state.address, member.room.limit) if member else ("a worker", 0)
        return Shortfall(
            budget.stragglers, budget.given_up, where[0], lacking, where[1]
        )

    # Reports

    def _astray(self, table: Table) -> list[PieceId]:
        """The pieces that are not yet as they should be."""
        return [
            piece
            for index in table.unsettled
            for piece in table.pieces(index)
            if not repairs.is_settled(table, piece, self.homes[table.position(piece)])
            or (index in table.stale and piece.kind != "rows")
        ]

    def shares(self, given_up: Mapping[Peer, str]) -> list[Share]:
        tables = self.tables.values()
        building = {t.position(piece) for t in tables for piece in self._astray(t)}
        nbytes: Counter[int] = Counter()
        for table in tables:
            for piece in table.held:
                nbytes[table.position(piece)] += table.added(piece)
        shares = []
        for position, home in enumerate(self.homes):
            if home is None:
                shares.append(Share("vacant"))
                continue
            state = self._monitor.members[home].state
            share = Share(
                "ready",
                home,
                str(state.name),
                state.host,
                home in self._monitor.responsive,
                state.status == Status.paused,
                nbytes[position],
                tuple(name for name in state.resources if not name.startswith(NAME)),
                state.memory_limit or 0,
            )
            if position in building:
                share = share._replace(
                    status="lost" if home in given_up else "building"
                )
            shares.append(share)
        return shares

    def report_on(
        self, number: int, uploads: Sequence[Upload], elastic: bool
    ) -> TableReport:
        table = self.tables[number]
        layout, source = table.layout, table.source
        # Pieces that retired workers left behind keep A, but do not stand for the
        # workers that the user has asked for.
        short = {
            index
            for index, members in enumerate(() if elastic else layout.sets)
            if sum(self.homes[at] is None for at in members) > layout.stragglers
        }
        held = {
            piece: where
            for piece, where in table.held.items()
            if self.homes[table.position(piece)]
            or layout.set_of[table.position(piece)] not in short
        }
        total = sum(len(table.pieces(index)) for index in range(len(layout.stripes)))
        absent = list(table.absent_rows())
        # An error is the whole story only if A has never been loaded.
        lost, error = table.loss(), None if table.ever_loaded else source.error
        if refusal := self._refused_by_all(table, absent, self._monitor.responsive):
            lost, error = str(refusal), comms.dump_error(refusal)
        return TableReport(
            held,
            table.kinds,
            (total - len(self._astray(table)), total),
            not absent,
            table.sparse,
            max((contents.drift for contents in table.contents.values()), default=0.0),
            lost,
            error,
            uploads,
            source.computes,
            source.computing,
            self._shortfall(table),
        )

    def _refused_by_all(
        self, table: Table, absent: Sequence[PieceId], workers: Set[Peer]
    ) -> NoRoomError | None:
        for refused in filter(None, map(table.refusals.get, absent)):
            if workers <= refused.keys():
                worker = min(refused, key=refused.__getitem__)
                return NoRoomError(worker.address, refused[worker])
        return None

    def present_spec(self) -> Spec:
        """With the answers that suffice now, for what memory has room for."""
        return self.spec._replace(k=self.spec.n - self.tables[MATRIX].budget.stragglers)
