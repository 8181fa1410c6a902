"""Where a matrix's rows come from: a client's memory, or the chunks of a dask array.

The planner asks a source whether it can give some rows, and how a worker gets them. The
scheduler has neither A's values nor its graph, so whatever only the client can do is
asked for in the array's report: an `Upload` of rows, or a `Compute` of lazy chunks. A
third kind of source is in `previous_layout`.
"""

from __future__ import annotations

import itertools
import logging
import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Sequence, Set
from typing import Literal

from dask.typing import Key
from distributed.scheduler import TaskState

from dask_cpcode._cluster import bootstrap, comms, internals
from dask_cpcode._cluster.messages import (
    AddMatrix,
    ChunkId,
    Compute,
    Cut,
    Peer,
)
from dask_cpcode._cluster.scheduler.cluster import Cluster
from dask_cpcode._cluster.scheduler.workers import WorkerMonitor, peer_of, places_of
from dask_cpcode._stripes.layout import Ranges, overlaps
from dask_cpcode._stripes.views import Part

logger = logging.getLogger("dask_cpcode")

#: Whether rows can be loaded. They are "coming" if Dask is computing a chunk or can be
#: asked to, and "stuck" if a chunk is only on a worker that does not answer.
SourceState = Literal["ready", "coming", "stuck", "lost"]
_numbers = itertools.count(1)


class Source:
    """Rows in a client's memory. It is also the base class of the other sources.

    A `StoredMatrix` owns one, and hands it on to its successor in a resize. It is
    closed when the matrix is dropped.
    """

    computing = False
    #: Whether pieces can refer to its chunks, and so take no memory.
    persisted = False
    computes: Sequence[Compute] = ()

    def __init__(self, client: str) -> None:
        #: The client that has A, while it is connected.
        self.client: str | None = client
        #: Why it gives no rows for now, and the pickled error behind that.
        self.fault: str | None = None
        self.error: bytes | None = None
        #: Whether rows had other values when read again. No retry clears this fault.
        self.changed = False
        self._logged = ""
        self.why_lost = "the client that held A has gone"
        #: The workers with slow links. A lazy chunk on one is computed again elsewhere.
        self.slow: Set[Peer] = set()

    def fail(self, fault: str, error: bytes | None = None) -> None:
        """Stop giving rows until `retry`. Only the first fault is kept."""
        if self.fault is None:
            if fault != self._logged:
                logger.warning(
                    "A coded array cannot read its source matrix A: %s.", fault
                )
            self._logged = fault
            self.fault, self.error = fault, error

    def retry(self) -> None:
        if not self.changed:
            self.fault = self.error = None

    def state(self, rows: Ranges) -> SourceState:
        """Return whether these rows can be loaded now, later or never."""
        if not rows:
            return "ready"
        return "ready" if self.client and not self.fault else "lost"

    def cuts(self, rows: Ranges, near: Peer) -> list[Cut] | None:
        """Return where ``near`` gets the rows, or None if the client sends them."""
        return None if rows else []

    def rounding_error(self, rows: Ranges) -> float:
        """Return a bound on the error in these rows, relative to their norms."""
        return 0.0

    def is_original(self, rows: Ranges) -> bool:
        """Return whether these rows are in persisted chunks that were never lost."""
        return False

    def chunk_locations(self) -> tuple[list[list[int]], list[list[list[str]]]] | None:
        """Return the chunks' sizes and holders, if all chunks are original."""
        return None

    def on_lost(self, key: Key) -> bool:
        """Note that Dask has lost a key, and return whether rows may refer to it."""
        return False

    def take_lost(self) -> set[Key]:
        """Return the chunks that were lost since the last call.

        Dask may compute them again with other values, so pieces must stop referring to
        them.
        """
        return set()

    def want(self, needs: Sequence[tuple[Ranges, Peer]]) -> None:
        """Obtain the chunks for these rows, and release the others."""

    def on_graph(self, keys: Iterable[Key]) -> None:
        """Note a new graph's outputs, which may be chunks that we asked for."""

    def awaits(self, key: Key) -> bool:
        """Return whether a change in this key's state calls for an update."""
        return False

    def restart(self) -> None:
        """Note that ``client.restart()`` has wiped the cluster."""
        self.retry()

    def close(self) -> None:
        """Release the chunks that are held."""


class ChunkSource(Source):
    """Rows in the chunks of a dask array.

    A persisted array's chunks are held for as long as the source lives, for repairs. A
    lazy array's chunks are computed on request, and held only until their rows are
    loaded.
    """

    def __init__(self, cluster: Cluster, matrix: AddMatrix) -> None:
        super().__init__(matrix.client)
        assert matrix.chunks is not None
        scheduler, monitor, holds, _ = cluster
        self._scheduler, self._monitor = scheduler, monitor
        self._keys, self._edges, self._lazy, self._turned = matrix.chunks
        self._holds = holds
        self._columns = [
            (index, start, stop - start)
            for index, (start, stop) in enumerate(itertools.pairwise(self._edges[1]))
            if start < stop
        ]
        keys = set(itertools.chain(*self._keys))
        self._held = keys & scheduler.tasks.keys()
        holds.hold(self._held)
        #: The chunks that the client has been asked for, and has yet to submit.
        self._asked: set[Key] = set()
        self._restarted: set[Key] = set()
        self.persisted = not self._lazy
        self._lost: set[Key] = set()
        self._ever_lost: set[Key] = set()
        self._monitor_version = monitor.version
        self.computes = []
        if not self._lazy:
            self.why_lost = "its futures were cancelled, or depend on data that is lost"
            if any(scheduler.tasks[key].run_spec is None for key in self._held):
                self.why_lost = "its data was scattered, and is lost with its workers"

    def _chunks(self, rows: Ranges) -> list[ChunkId]:
        down = dict.fromkeys(index for index, _, _ in overlaps(self._edges[0], rows))
        return [(i, j) for i in down for j, _, _ in self._columns]

    def _task(self, key: Key) -> TaskState | None:
        return self._scheduler.tasks.get(key) if key in self._held else None

    def state(self, rows: Ranges) -> SourceState:
        states = {self._state(self._keys[i][j]) for i, j in self._chunks(rows)}
        worst: tuple[SourceState, ...] = ("lost", "stuck", "coming")
        return next((state for state in worst if state in states), "ready")

    def _state(self, key: Key) -> SourceState:
        task = self._task(key)
        if self.fault:
            return "lost"
        if task is None:
            return "coming" if self._lazy and self.client else "lost"
        if task.state == "erred":
            cause = task.exception_blame or task
            error, traceback = (
                _unpickled(p) for p in (cause.exception, cause.traceback)
            )
            if not isinstance(error, BaseException):
                error = RuntimeError(cause.exception_text)
            self.fail(
                f"computing it raised {error!r}", comms.dump_error(error, traceback)
            )
            return "lost"
        holders = [peer_of(state) for state in task.who_has or ()]
        if not holders:
            return "coming"
        if set(holders) <= self.slow and self._may_restart(key):
            return "stuck"
        if not self._monitor.reachable.isdisjoint(holders):
            return "ready"
        members = [self._monitor.members.get(peer) for peer in holders]
        if all(faults := [member and member.fault for member in members]):
            fault = f"has part of A, but {faults[0]}"
            error = bootstrap.install_error(holders[0].address, fault)
            self.fail(f"{holders[0].address} {fault}", comms.dump_error(error))
            return "lost"
        return "stuck"

    def _may_restart(self, key: Key) -> bool:
        return bool(self._lazy and self.client and key not in self._restarted)

    def cuts(self, rows: Ranges, near: Peer) -> list[Cut]:
        cuts = []
        for i, part, row in overlaps(self._edges[0], rows):
            height = self._edges[0][i + 1] - self._edges[0][i]
            for j, column, width in self._columns:
                at = range(row, row + len(part))
                key, shape = self._keys[i][j], (height, width)
                found = Part(key, shape, part, at, column, turned=self._turned)
                cuts.append(
                    self._monitor.cut(found, near, "take" if self._lazy else "refer")
                )
        return cuts

    def is_original(self, rows: Ranges) -> bool:
        keys = (self._keys[i][j] for i, j in self._chunks(rows))
        return (
            self.persisted
            and self._ever_lost.isdisjoint(keys)
            and self.state(rows) == "ready"
        )

    def chunk_locations(self) -> tuple[list[list[int]], list[list[list[str]]]] | None:
        if not self.is_original((range(self._edges[0][-1]),)):
            return None
        sizes = [[b - a for a, b in itertools.pairwise(edges)] for edges in self._edges]
        holders = self._monitor.holders
        return sizes, [
            [[p.address for p in holders(k)] for k in row] for row in self._keys
        ]

    def on_lost(self, key: Key) -> bool:
        if ours := self.persisted and key in self._held:
            self._lost.add(key)
            self._ever_lost.add(key)
        return ours

    def take_lost(self) -> set[Key]:
        lost, self._lost = self._lost, set()
        return lost

    def want(self, needs: Sequence[tuple[Ranges, Peer]]) -> None:
        assigned: dict[ChunkId, Counter[Peer]] = {}
        for rows, peer in needs:
            for i, part, _ in overlaps(self._edges[0], rows):
                for j, _, _ in self._columns:
                    assigned.setdefault((i, j), Counter())[peer] += len(part)
        wanted = {self._keys[i][j] for i, j in assigned}
        forgotten = {key for key in self._held if key not in self._scheduler.tasks}
        self._holds.release(forgotten)
        self._held -= forgotten
        states = {self._state(key) for key in wanted}
        if self.fault:  # A chunk that is kept could fail the next attempt too.
            wanted, states = set(), set()
        self.computing = "coming" in states
        if not self._lazy:
            return
        unwanted = self._held - wanted
        again = self._stalled(self._held & wanted)
        self._restarted |= again
        self._holds.release(unwanted | again)
        self._held -= unwanted | again
        if not wanted:
            self._asked.clear()
            self._restarted.clear()
        # The client keeps its futures for as long as their request is listed.
        self.computes = [
            compute
            for compute in self.computes
            if any(self._keys[i][j] in self._asked for i, j in compute.chunks)
        ]
        missing = {
            (i, j): counts.most_common(1)[0][0].address
            for (i, j), counts in assigned.items()
            if (key := self._keys[i][j]) not in self._held and key not in self._asked
        }
        if missing and self.client and not self.fault:
            self._asked.update(self._keys[i][j] for i, j in missing)
            workers = usable_workers(self._monitor, self.slow)
            self.computes = [*self.computes, Compute(next(_numbers), missing, workers)]

    def _stalled(self, keys: set[Key]) -> set[Key]:
        """Return the lazy chunks to start again, as their workers hold them up.

        Those workers are silent, have slow links, or have gone. A chunk starts again
        only once for a silent worker, since a task that holds the GIL would silence one
        worker after another. So that one restart also takes in the chunks on quiet
        workers, which are about to fall silent.
        """
        able = {peer.address for peer in self._monitor.responsive}

        def abandoned(task: TaskState) -> bool:
            allowed = task.worker_restrictions or able
            return task.state == "no-worker" and able.isdisjoint(allowed)

        def held_up_by(workers: Set[Peer]) -> set[Key]:
            def blocks(task: TaskState) -> bool:
                peers = set(places_of(task))
                return bool(peers) and peers <= workers

            return _leading_to(tasks, blocks) - self._restarted

        tasks = [self._scheduler.tasks[key] for key in keys]
        stalled: set[Key] = set()
        if able and self._monitor_version != self._monitor.version:
            self._monitor_version = self._monitor.version
            stalled = _leading_to(tasks, abandoned)
        silent = self._monitor.silent
        if able and silent and self.client and held_up_by(silent):
            stalled |= held_up_by(self._monitor.quiet)
        if self.slow and self.client:
            stalled |= held_up_by(self.slow)
        return stalled

    def on_graph(self, keys: Iterable[Key]) -> None:
        if came := self._asked.intersection(keys):
            self._holds.hold(came)
            self._asked -= came
            self._held |= came

    def awaits(self, key: Key) -> bool:
        return key in self._held

    def restart(self) -> None:
        super().restart()
        self._asked.clear()
        self._holds.release(self._held)
        self._held.clear()
        self.why_lost = "its data was wiped too"

    def close(self) -> None:
        self._holds.release(self._held)


def usable_workers(monitor: WorkerMonitor, slow: Set[Peer]) -> tuple[str, ...] | None:
    """Return the addresses to compute A on, or None if any worker will do."""
    if slow or monitor.silent or any(one.fault for one in monitor.members.values()):
        usable = monitor.responsive - monitor.quiet - slow or monitor.responsive
        return tuple(peer.address for peer in usable) or None
    return None


def _leading_to(
    tasks: Sequence[TaskState], blocks: Callable[[TaskState], bool]
) -> set[Key]:
    """Return the keys of the tasks that are, or wait for, one that ``blocks``."""
    seen, stack = set(tasks), list(tasks)
    while stack:
        if not (task := stack.pop()).who_has:
            stack += task.dependencies - seen
            seen |= task.dependencies
    blocked = set(filter(blocks, seen))
    stack = list(blocked)
    while stack:
        more = {t for t in stack.pop().dependents & seen if not t.who_has} - blocked
        blocked |= more
        stack += more
    return {task.key for task in tasks if task in blocked}


def _unpickled(value: object) -> object:
    """Return a task's exception or traceback, or None if it cannot be read."""
    try:
        found = internals.opened(value)
        return pickle.loads(found) if isinstance(found, bytes) else found
    except Exception:  # Its class may not be installed on the scheduler.
        return None
