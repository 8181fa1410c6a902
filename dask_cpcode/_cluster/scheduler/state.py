"""One coded array on the scheduler: its workers, its tables, and reports on them."""

from __future__ import annotations

import itertools
import logging
import math
import pickle
from collections import deque
from collections.abc import Callable

from dask.typing import Key

from dask_cpcode._cluster.messages import (
    MAIN,
    AddMatrix,
    Open,
    Peer,
    Refresh,
    Report,
    SourceFailed,
    WantedWorkers,
)
from dask_cpcode._cluster.scheduler import in_place, repairs
from dask_cpcode._cluster.scheduler.budget import Budget
from dask_cpcode._cluster.scheduler.cluster import Cluster
from dask_cpcode._cluster.scheduler.jobs import BuildJobs
from dask_cpcode._cluster.scheduler.layout_run import LayoutRun
from dask_cpcode._cluster.scheduler.previous_layout import PreviousLayoutSource
from dask_cpcode._cluster.scheduler.resize_policy import ResizePolicy
from dask_cpcode._cluster.scheduler.sources import ChunkSource, Source
from dask_cpcode._cluster.scheduler.stored_matrix import StoredMatrix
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
        self._clock = cluster.clock
        self._wake, self._tell_followers = wake, tell_followers
        self.token, self._layout_inputs = request.matrix.token, request.layout_inputs
        self._pool, self._patience = request.pool, request.patience
        self._elastic = not (request.layout_inputs.request.fixed_n or request.pool)
        #: The client behind each claim.
        self.refs = {request.ref: request.matrix.client}
        self.why_unused = "it was garbage collected"
        #: The outputs of the graphs that use it.
        self.users: set[Key] = set()
        #: The layout in use, and the next while it is built.
        self._current = LayoutRun(
            cluster, request.spec, request.layout, request.workers
        )
        self._upcoming: LayoutRun | None = None
        #: The layout that products use while the first one waits for rows to move.
        self._in_place: LayoutRun | None = None
        self._may_serve_in_place = True
        #: The generation that the last report was on.
        self._reported = self._current
        self._resize_policy = ResizePolicy(
            cluster, self._layout_inputs, self._elastic, self._patience, wake
        )
        self.jobs = BuildJobs(self.token, cluster, wake, self._on_refusal)
        self.report = Report(0)
        #: The report, pickled once for all followers, and its tables' layouts.
        self.pickled = b""
        self.layouts: dict[int, Layout] = {}
        #: Whether anything has happened since the last report.
        self.dirty = True
        idle = _BUSY if self._elastic else cluster.scheduler.idle_timeout or math.inf
        members = filter(None, map(self._monitor.members.get, request.workers))
        threads = min((member.state.nthreads for member in members), default=1)
        self.keep = WantedWorkers(request.layout.n, threads, idle)
        self._layout_runs = 0
        self._serials = itertools.count(1)
        self._losses: deque[str] = deque(maxlen=16)
        self._looked_at, self._monitor_version = 0.0, -1
        self.add_matrix(request.matrix)

    @property
    def matrices(self) -> dict[int, StoredMatrix]:
        return self._current.matrices

    @property
    def assigned(self) -> list[Peer | None]:
        return self._current.assigned

    def _alive(self) -> list[LayoutRun]:
        return [self._current, *self._derived()]

    def _derived(self) -> list[LayoutRun]:
        """Return the generations that take their rows from the current one."""
        return list(filter(None, [self._upcoming, self._in_place]))

    def _all_matrices(self) -> list[tuple[LayoutRun, StoredMatrix]]:
        return [
            (one, matrix) for one in self._alive() for matrix in one.matrices.values()
        ]

    # Tables

    def add_matrix(self, request: AddMatrix) -> None:
        source = Source(request.client)
        if request.chunks:
            source = ChunkSource(self._cluster, request)
        layout = self._current.layout
        if request.number != MAIN:
            layout = layout.beside(request.shape[1], request.dtype)
        interleaved = self._layout_inputs.sparse and not layout.copies
        self._add(
            self._current,
            request.number,
            layout,
            source,
            interleaved or not source.persisted,
        )
        for layout_run in self._derived():
            self._derive(layout_run, request.number)

    def _add(
        self,
        to: LayoutRun,
        number: int,
        layout: Layout,
        source: Source,
        new_rows: bool,
    ) -> StoredMatrix:
        nbytes = math.prod(layout.shape) * layout.dtype.itemsize
        budget = Budget(
            layout,
            self._layout_inputs.nbytes if number == MAIN else nbytes,
            self._layout_inputs.fill,
        )
        budget.fit(self._monitor.free_memory_of(to.assigned, -math.inf) or (), new_rows)
        matrix = to.matrices[number] = StoredMatrix(
            self._cluster, self.token, layout, source, budget
        )
        self.dirty = True
        return matrix

    def _derive(self, upcoming: LayoutRun, number: int) -> None:
        old, layout = self.matrices[number], upcoming.layout
        if number != MAIN:
            layout = layout.beside(old.layout.shape[1], old.layout.dtype)
        assigned = list(filter(None, upcoming.assigned))
        source = PreviousLayoutSource(old, layout, assigned, self._monitor)
        matrix = self._add(upcoming, number, layout, source, new_rows=False)
        for kind in old.wanted:
            matrix.want(kind)

    def drop_matrix(self, number: int) -> None:
        for layout_run in self._alive():
            if matrix := layout_run.matrices.pop(number, None):
                self.jobs.cancel(matrix)
                matrix.close()
                matrix.source.close()
                self.dirty = True

    # Events

    def refresh(self, request: Refresh) -> None:
        if request.kind:
            for layout_run in self._alive():
                layout_run.matrices[MAIN].want(request.kind)
        if request.retry:
            self.jobs.retry()
            for matrix in self.matrices.values():
                if matrix.source.fault:  # Its builds may yet fail for the old reason.
                    self.jobs.cancel(matrix)
                matrix.source.retry()
                matrix.refusals.clear()
        self._resize_policy.hurried |= request.grow
        self._looked_at = 0.0

    def on_source_failed(self, failure: SourceFailed) -> None:
        """The failure of a request that was withdrawn says nothing of the next."""
        if matrix := self.matrices.get(failure.number):
            asked = {upload.number for upload in self.jobs.uploads(matrix)}
            if failure.request in asked | {c.number for c in matrix.source.computes}:
                matrix.source.fail(failure.fault, failure.error)
                self.dirty = True

    def on_unreadable(self, worker: Peer, serial: int) -> None:
        self.locate()
        for _, matrix in self._all_matrices():
            matrix.on_unreadable(worker, serial)

    def on_lost(self, key: Key) -> None:
        """Called within a transition, so it changes nothing of Dask's."""
        for number, matrix in self.matrices.items():
            if matrix.source.on_lost(key):
                self._looked_at = 0.0
                self._wake()
                for layout_run in self._derived():
                    layout_run.matrices[number].source.fault = "a chunk may change"

    def _on_refusal(
        self, matrix: StoredMatrix, worker: Peer, step: repairs.Step, lacking: int
    ) -> None:
        for layout_run in self._alive():
            if matrix in layout_run.matrices.values():
                layout_run.on_refusal(matrix, worker, step, lacking)
                self.dirty = True

    def evict_redundancy(self, worker: Peer, excess: float) -> float:
        for layout_run in self._alive():
            excess = layout_run.evict_redundancy(worker, excess)
        return excess

    def on_retired(self, address: str) -> None:
        for position, worker in enumerate(self.assigned):
            if worker and worker.address == address:
                self._note_loss(position, "retired")
                self.assigned[position] = None

    def forget_client(self, client: str) -> None:
        if client in self.refs.values():
            self.why_unused = "its client has left, or has lost the scheduler"
        self.refs = {at: by for at, by in self.refs.items() if by != client}
        for number, matrix in list(self.matrices.items()):
            if matrix.source.client == client:
                matrix.source.client = None
                if number != MAIN:
                    self.drop_matrix(number)
        self.dirty = True

    def restart(self) -> None:
        self._abandon()
        self._stop_serving_in_place()
        self.jobs.cancel()
        self.jobs.retry()
        self.assigned[:] = [None] * len(self.assigned)
        self._losses.clear()
        self._losses.append("client.restart() wiped every worker")
        for matrix in self.matrices.values():
            matrix.source.restart()
        self.locate()

    def close(self, reason: str) -> None:
        self._resize_policy.close()
        for number in list(self.matrices):
            self.drop_matrix(number)
        self._publish(Report(0, closed=reason))

    def workers(self) -> set[Peer]:
        """Those that have a position or a piece."""
        held = (
            h for matrix in self.report.matrices.values() for h in matrix.held.values()
        )
        return {*filter(None, self.assigned), *(piece.worker for piece in held)}

    # Upkeep

    def locate(self) -> None:
        self._looked_at, self.dirty = self._clock(), True
        for layout_run, matrix in self._all_matrices():
            matrix.locate(layout_run.assigned)

    def update(self) -> None:
        """Take one step towards n whole shares on n workers."""
        moved = self._assign_spares()
        if (
            moved
            or self._monitor.version != self._monitor_version
            or self._clock() - self._looked_at
            > _LOOK_INTERVAL * (1 + len(self.assigned) / 50)
        ):
            self._monitor_version = self._monitor.version
            self.locate()
        self.jobs.forget_failures(self.assigned)
        self._follow_cluster(self._monitor.responsive - self.jobs.given_up.keys())
        self._serve_in_place()
        self.dirty |= self._current.look_for_free_memory()
        if self.dirty or self._upcoming or not self._current.settled:
            self.dirty = False
            self.jobs.cancel_stuck()
            for layout_run, matrix in self._all_matrices():
                self._repair(layout_run, matrix)
            if self._upcoming and self._resize_policy.is_ready(
                self._upcoming, self._current
            ):
                self._switch(self._upcoming)
            self._report()

    def _repair(self, layout_run: LayoutRun, matrix: StoredMatrix) -> None:
        able = self.jobs.able()
        slow = self._to_avoid(matrix, able) if layout_run is self._current else set()
        is_aligned = matrix is not layout_run.matrices[MAIN]
        matrix.source.slow = slow
        self.jobs.cancel_slow(matrix, slow)
        planner = repairs.Planner(
            matrix,
            layout_run.assigned,
            self.jobs.in_progress(matrix),
            able,
            self.jobs.free(matrix),
            slow,
            self._clock(),
            self._patience,
            self._serials.__next__,
            self._elastic,
            "rows" in matrix.wanted or self._upcoming is not None,
            is_aligned and matrix.has_stragglers(),
        )
        if is_aligned and any(matrix.absent_rows()):  # A pass is waiting for these.
            self._wake(_ALIGNED_INTERVAL)
        planner.plan()
        matrix.source.want(planner.needs)
        for worker, steps in planner.steps.items():
            self.jobs.start(matrix, worker, steps, slow)
        if not matrix.unsettled and layout_run is self._current:
            matrix.source.retry()

    def _to_avoid(self, matrix: StoredMatrix, able: set[Peer]) -> set[Peer]:
        """Return the workers with slow links, while the table's rows can go elsewhere.

        Persisted rows cannot be had from anywhere else. See `_serve_in_place`.
        """
        if matrix.source.persisted or matrix.refusals:
            return set()
        if (waited := matrix.seconds_incomplete()) < _SLOW_LOAD:
            return set()
        slow = self._monitor.with_slow_links(max_age=waited)
        quick = able - slow
        if all(any(self.assigned[at] in quick for at in s) for s in matrix.layout.sets):
            return slow
        return set()

    def _serve_in_place(self) -> None:
        """Let products use A's chunks where they lie, while moving rows takes long."""
        if not self._may_serve_in_place:
            return
        main, assigned = self.matrices[MAIN], list(filter(None, self.assigned))
        if (
            main.ever_loaded
            or not main.source.persisted
            or (self._in_place and self._in_place.has_failed(self.assigned))
        ):
            self._stop_serving_in_place()
        elif (
            self._in_place is None
            and main.seconds_incomplete() > _SLOW_LOAD
            and len(assigned) == len(self.assigned)
            and in_place.waits_for_moves(main, assigned)
        ):
            nbytes, threads = self._layout_inputs.nbytes, self.keep.threads
            if layout := in_place.in_place_layout(main, assigned, nbytes, threads):
                spec = self._current.spec
                self._in_place = LayoutRun(self._cluster, spec, layout, assigned)
                for number in self.matrices:
                    self._derive(self._in_place, number)

    def _stop_serving_in_place(self) -> None:
        if self._in_place:
            self._dismantle(self._in_place)
        self._in_place, self._may_serve_in_place = None, False

    def _follow_cluster(self, able: set[Peer]) -> None:
        resize_policy, given_up = self._resize_policy, self.jobs.given_up.keys()
        if self._upcoming is None:
            pending = resize_policy.pending
            if upcoming := resize_policy.next_after(self._current, able):
                self._upcoming = upcoming
                for number in self.matrices:
                    self._derive(upcoming, number)
            self.dirty |= pending != resize_policy.pending
        if self._upcoming and (
            resize_policy.has_failed(self._upcoming, given_up)
            or any(matrix.loss() for matrix in self.matrices.values())
        ):
            self._abandon()

    def _abandon(self) -> None:
        if self._upcoming:
            self._dismantle(self._upcoming)
        self._upcoming = None

    def _dismantle(self, layout_run: LayoutRun) -> None:
        for matrix in layout_run.matrices.values():
            self.jobs.cancel(matrix)
            matrix.close()
        self.dirty = True

    def _switch(self, upcoming: LayoutRun) -> None:
        for number, matrix in upcoming.matrices.items():
            matrix.source, matrix.ever_loaded = self.matrices[number].source, True
            matrix.source.want([])
        self._dismantle(self._current)
        self._current, self._upcoming = upcoming, None
        self._losses.clear()

    def _report(self) -> None:
        current, given_up = self._current, self.jobs.given_up
        shares = current.shares(given_up)
        for share in shares:
            failure = given_up.get(share.worker) if share.worker else None
            if failure and share.status == "lost" and failure not in self._losses:
                self._losses.append(failure)
        for matrix in self.matrices.values():
            matrix.ever_loaded = matrix.ever_loaded or not any(matrix.absent_rows())
        matrices = {
            number: current.report_on(number, self.jobs.uploads(matrix), self._elastic)
            for number, matrix in self.matrices.items()
        }
        serving = current
        if self._in_place and not matrices[MAIN].loaded and self._in_place.loaded:
            serving = self._in_place
            matrices = {
                number: report._replace(
                    held=dict(serving.matrices[number].held),
                    sparse=serving.matrices[number].sparse,
                    loaded=not any(serving.matrices[number].absent_rows()),
                )
                for number, report in matrices.items()
            }
        self._layout_runs += serving is not self._reported
        self._reported = serving
        members, request = self._monitor.members.items(), self._layout_inputs.request
        report = Report(
            self.report.version,
            shares,
            matrices,
            tuple(self._losses),
            spec=current.present_spec(),
            insists=request.k is not None or request.stragglers is not None,
            elastic=self._elastic,
            layout_run=self._layout_runs,
            moving=self._upcoming is not None or self._resize_policy.pending,
            unfit=next(((p.address, m.fault) for p, m in members if m.fault), None),
            keep=self.keep,
            copies=current.layout.copies,
            scaled=current.layout.scaled,
            nbytes=self._layout_inputs.nbytes,
        )
        if report != self.report:
            self._publish(report)

    def _publish(self, report: Report) -> None:
        self.report = report._replace(version=self.report.version + 1)
        self.pickled = pickle.dumps(self.report, 5)
        self.layouts = {
            at: self._reported.matrices[at].layout for at in report.matrices
        }
        self._tell_followers(self.token)

    def _assign_spares(self) -> bool:
        """Give spares the positions of workers that are gone or overdue."""
        monitor, before = self._monitor, list(self.assigned)
        overdue = set()
        for position, worker in enumerate(self.assigned):
            if worker is None:
                continue
            member = monitor.members.get(worker)
            if member is None or member.leaving:
                self._note_loss(position, "retired" if member else "is gone")
                self.assigned[position] = None
            elif (
                worker in self.jobs.given_up
                or monitor.unresponsive_for(worker) > self._patience
            ):
                overdue.add(position)
        if overdue or None in self.assigned:
            spares = [
                peer
                for peer in monitor.responsive - self.jobs.given_up.keys()
                if self._pool is None or self._pool & {*monitor.members[peer].aliases}
            ]
            spares.sort(key=lambda peer: (monitor.members[peer].state.nbytes, peer))
            hosts = {peer: one.state.host for peer, one in monitor.members.items()}
            sets = self._current.layout.sets
            moves = repairs.assign_spares(self.assigned, overdue, spares, hosts, sets)
            for position, spare in moves.items():
                if position in overdue:
                    self._note_loss(position, "stopped responding")
                self.assigned[position] = spare
                logger.info("Position %d moves to %s.", position, spare.address)
        return self.assigned != before

    def _note_loss(self, position: int, what: str) -> None:
        worker = self.assigned[position]
        assert worker is not None
        self._losses.append(f"{worker.address} (position {position}) {what}")
        logger.info("%s.", self._losses[-1])
