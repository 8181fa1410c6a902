"""Keeps one coded array whole, as workers come and go.

The plugin passes events to an `ArrayState`, which only takes note of them. It then
calls `ArrayState.update`, which does the work, always in this order::

    1. replace workers    a spare takes each position whose worker is gone or overdue
    2. locate pieces      catch up with the keys that Dask has lost or moved
    3. start a resize     or drop one that has failed
    4. serve in place     while the first load of a persisted A is slow
    5. check memory       take back redundancy that fits again
    6. repair             plan steps for every matrix, and start them as jobs
    7. finish a resize    switch over, if the new layout is ready
    8. report             tell the clients, if anything has changed

When a worker is lost, the cheapest remedy comes first::

    a worker is lost
      │  products go on at once: parity or copies cover for it
      ├─ there is a spare ──────────▶ heal: build its share on the spare
      ├─ nothing can cover for it ──▶ host its rows on the other workers
      └─ no spare comes in time, ───▶ resize: build a smaller layout from the
         and the array is elastic     present one's rows, and switch to it

An array is *elastic* if the user fixed neither its size nor its workers. Such an array
also grows when workers join.
"""

from __future__ import annotations

import itertools
import math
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
from dask_cpcode._cluster.scheduler import repairs, spares
from dask_cpcode._cluster.scheduler.cluster import Cluster
from dask_cpcode._cluster.scheduler.jobs import BuildJobs
from dask_cpcode._cluster.scheduler.layout_run import LayoutRun
from dask_cpcode._cluster.scheduler.layouts import SLOW_LOAD, ArrayLayouts
from dask_cpcode._cluster.scheduler.reports import Reporter
from dask_cpcode._cluster.scheduler.resize_policy import ResizePolicy
from dask_cpcode._cluster.scheduler.stored_matrix import StoredMatrix

#: Seconds between checks for keys that Dask has moved. No hook tells of a move.
_LOOK_INTERVAL = 1.0
#: Seconds after a product for which an array that can shrink counts as busy.
_BUSY = 30.0
#: Seconds between updates while some rows of an aligned array are absent.
_ALIGNED_INTERVAL = 0.05
#: The most seconds for which a new array's redundancy waits for its first product. On a
#: slow link, a build would hold that product up for seconds.
_FIRST_PRODUCT = 2.0


class ArrayState:
    """Keeps a worker at each of an array's positions, and its pieces built.

    The scheduler plugin owns one for each open array. It lives while a client has a
    reference to the array, a task uses it, or it is published.
    """

    def __init__(
        self,
        cluster: Cluster,
        wake: Callable[..., None],
        tell_followers: Callable[[str], None],
        request: Open,
    ) -> None:
        self._monitor, self._clock = cluster.monitor, cluster.clock
        self._wake = wake
        self.token, inputs = request.matrix.token, request.layout_inputs
        self._pool, self._patience = request.pool, request.patience
        self._elastic = not (inputs.request.fixed_n or request.pool)
        #: The id of each reference to the array, and the client that has it.
        self.refs = {request.ref: request.matrix.client}
        self.why_unused = "it was garbage collected"
        #: The output keys of the graphs that use the array. They keep it open too.
        self.users: set[Key] = set()
        self._resize_policy = ResizePolicy(
            cluster, inputs, self._elastic, self._patience, wake
        )
        self.jobs = BuildJobs(self.token, cluster, wake, self._on_refusal)
        self._runs = ArrayLayouts(cluster, request, self.jobs, self._mark_dirty)
        self.reporter = Reporter(
            self._monitor,
            self._runs,
            self.jobs,
            inputs,
            self._elastic,
            lambda: tell_followers(self.token),
        )
        #: Whether anything has happened since the last report.
        self.dirty = True
        idle = _BUSY if self._elastic else cluster.scheduler.idle_timeout or math.inf
        members = filter(None, map(self._monitor.members.get, request.workers))
        threads = min((member.state.nthreads for member in members), default=1)
        #: What the array asks of an adaptive cluster.
        self.keep = WantedWorkers(request.layout.n, threads, idle)
        self._rows_only_until = self._clock() + _FIRST_PRODUCT
        self._serials = itertools.count(1)
        self._looked_at, self._monitor_version = 0.0, -1
        self.add_matrix(request.matrix)

    @property
    def matrices(self) -> dict[int, StoredMatrix]:
        """The matrices of the current layout, by number."""
        return self._runs.current.matrices

    @property
    def assigned(self) -> list[Peer | None]:
        """The worker at each position of the current layout, or None if vacant."""
        return self._runs.current.assigned

    @property
    def report(self) -> Report:
        return self.reporter.report

    def _mark_dirty(self) -> None:
        self.dirty = True

    # Events

    def add_matrix(self, request: AddMatrix) -> None:
        self._runs.add_matrix(request)

    def drop_matrix(self, number: int) -> None:
        self._runs.drop_matrix(number)

    def refresh(self, request: Refresh) -> None:
        """Note what a client asks for, and locate the pieces in the next update."""
        self._rows_only_until = 0.0
        if request.kind:
            for run in self._runs.all():
                run.matrices[MAIN].want(request.kind)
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
        """Note that a client could not supply rows.

        If the request has been withdrawn, its failure says nothing of the next one, and
        is ignored.
        """
        if matrix := self.matrices.get(failure.number):
            asked = {upload.number for upload in self.jobs.uploads(matrix)}
            if failure.request in asked | {c.number for c in matrix.source.computes}:
                matrix.source.fail(failure.fault, failure.error)
                self.dirty = True

    def on_unreadable(self, worker: Peer, serial: int) -> None:
        """Note that a worker could not read a piece that it should have."""
        self.locate()
        for _, matrix in self._runs.all_matrices():
            matrix.on_unreadable(worker, serial)

    def on_lost(self, key: Key) -> None:
        """Note that a key has left the cluster's memory.

        This is called inside one of Dask's transitions, so it must not hold or release
        keys.
        """
        for number, matrix in self.matrices.items():
            if matrix.source.on_lost(key):
                self._looked_at = 0.0
                self._wake()
                for run in self._runs.derived():
                    run.matrices[number].source.fault = "a chunk may change"

    def _on_refusal(
        self, matrix: StoredMatrix, worker: Peer, step: repairs.Step, lacking: int
    ) -> None:
        for run in self._runs.all():
            if matrix in run.matrices.values():
                run.on_refusal(matrix, worker, step, lacking)
                self.dirty = True

    def evict_redundancy(self, worker: Peer, excess: float) -> float:
        """Free redundancy on a worker, and return the excess that is left."""
        for run in self._runs.all():
            excess = run.evict_redundancy(worker, excess)
        return excess

    def on_retired(self, address: str) -> None:
        for position, worker in enumerate(self.assigned):
            if worker and worker.address == address:
                self.reporter.note_loss(worker, position, "retired")
                self.assigned[position] = None

    def forget_client(self, client: str) -> None:
        """Drop a departed client's references, and the aligned arrays that it added."""
        if client in self.refs.values():
            self.why_unused = "its client has left, or has lost the scheduler"
        self.refs = {at: by for at, by in self.refs.items() if by != client}
        for number, matrix in list(self.matrices.items()):
            if matrix.source.client == client:
                matrix.source.client = None
                if number == MAIN:  # Only parity can now bring lost rows back.
                    self._rows_only_until = 0.0
                else:
                    self.drop_matrix(number)
        self.dirty = True

    def restart(self) -> None:
        """Start again with no workers and no pieces, after ``client.restart()``."""
        self._runs.cancel_resize()
        self._runs.stop_serving_in_place()
        self.jobs.cancel()
        self.jobs.retry()
        self.assigned[:] = [None] * len(self.assigned)
        self.reporter.losses.clear()
        self.reporter.losses.append("client.restart() wiped every worker")
        for matrix in self.matrices.values():
            matrix.source.restart()
        self.locate()

    def close(self, reason: str) -> None:
        """Free every piece, and tell the followers why."""
        self._resize_policy.close()
        for number in list(self.matrices):
            self.drop_matrix(number)
        self.reporter.publish(Report(0, closed=reason))

    def workers(self) -> set[Peer]:
        """Return the workers that have a position or a piece."""
        held = (
            h for matrix in self.report.matrices.values() for h in matrix.held.values()
        )
        return {*filter(None, self.assigned), *(piece.worker for piece in held)}

    # The update

    def locate(self) -> None:
        """Catch up with where Dask has the keys of every matrix."""
        self._looked_at, self.dirty = self._clock(), True
        for run, matrix in self._runs.all_matrices():
            matrix.locate(run.assigned)

    def update(self) -> None:
        """Take one step towards n whole shares on n workers, in the order above."""
        moved = spares.replace_workers(
            self._runs.current,
            self._monitor,
            self.jobs.given_up.keys(),
            self._pool,
            self._patience,
            self.reporter.note_loss,
        )
        if (
            moved
            or self._monitor.version != self._monitor_version
            or self._clock() - self._looked_at
            > _LOOK_INTERVAL * (1 + len(self.assigned) / 50)
        ):
            self._monitor_version = self._monitor.version
            self.locate()
        ready = {
            share.worker for share in self.report.shares if share.status == "ready"
        }
        self.jobs.forget_failures(self.assigned, ready)
        self._start_or_cancel_resize()
        self._runs.serve_in_place(self.keep.threads)
        self.dirty |= self._runs.current.look_for_free_memory()
        if self.dirty or self._runs.upcoming or not self._runs.current.settled:
            self.dirty = False
            self.jobs.cancel_stuck()
            for run, matrix in self._runs.all_matrices():
                self._repair(run, matrix)
            self._finish_resize_if_ready()
            self._report()

    def _repair(self, run: LayoutRun, matrix: StoredMatrix) -> None:
        """Plan the next steps for one matrix, and start them."""
        able = self.jobs.able()
        slow = self._to_avoid(matrix, able) if run is self._runs.current else set()
        is_aligned = matrix is not run.matrices[MAIN]
        matrix.source.slow = slow
        self.jobs.cancel_slow(matrix, slow)
        planner = repairs.Planner(
            matrix,
            run.assigned,
            self.jobs.in_progress(matrix),
            able,
            set() if self._runs.must_yield(matrix) else self.jobs.free(matrix),
            slow,
            self._clock(),
            self._patience,
            self._serials.__next__,
            self._elastic,
            "rows" in matrix.wanted or self._runs.upcoming is not None,
            is_aligned and matrix.has_stragglers(),
            not is_aligned and self._clock() < self._rows_only_until,
        )
        if is_aligned and any(matrix.absent_rows()):  # A pass is waiting for these.
            self._wake(_ALIGNED_INTERVAL)
        planner.plan()
        matrix.source.want(planner.needs)
        for worker, steps in planner.steps.items():
            self.jobs.start(matrix, worker, steps, slow)
        if not matrix.unsettled and run is self._runs.current:
            matrix.source.retry()

    def _to_avoid(self, matrix: StoredMatrix, able: set[Peer]) -> set[Peer]:
        """Return the workers with slow links, if the matrix's rows can go elsewhere.

        Persisted rows would have to cross the slow link in any case, so `in_place`
        serves them instead.
        """
        if matrix.source.persisted or matrix.refusals:
            return set()
        if (waited := matrix.seconds_incomplete()) < SLOW_LOAD:
            return set()
        slow = self._monitor.with_slow_links(max_age=waited)
        quick = able - slow
        if all(any(self.assigned[at] in quick for at in s) for s in matrix.layout.sets):
            return slow
        return set()

    def _start_or_cancel_resize(self) -> None:
        runs, policy = self._runs, self._resize_policy
        given_up = self.jobs.given_up.keys()
        if runs.upcoming is None:
            pending, able = policy.pending, self._monitor.responsive - given_up
            if upcoming := policy.next_after(runs.current, able):
                runs.start_resize(upcoming)
            self.dirty |= pending != policy.pending
        if runs.upcoming and (
            policy.has_failed(runs.upcoming, given_up)
            or any(matrix.loss() for matrix in self.matrices.values())
        ):
            runs.cancel_resize()

    def _finish_resize_if_ready(self) -> None:
        runs = self._runs
        if runs.upcoming and self._resize_policy.is_ready(runs.upcoming, runs.current):
            runs.finish_resize()
            self.reporter.losses.clear()

    def _report(self) -> None:
        for matrix in self.matrices.values():
            matrix.ever_loaded = matrix.ever_loaded or not any(matrix.absent_rows())
        moving = self._runs.upcoming is not None or self._resize_policy.pending
        self.reporter.update(moving, self.keep)
