"""The builds that are under way for one array, at most one on each worker."""

from __future__ import annotations

import asyncio
import itertools
import logging
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

import dask

from dask_cpcode._cluster import link
from dask_cpcode._cluster.messages import (
    BadChunkError,
    Build,
    Made,
    NoRoomError,
    Peer,
    Upload,
)
from dask_cpcode._cluster.scheduler import repairs
from dask_cpcode._cluster.scheduler.table import Table
from dask_cpcode._cluster.scheduler.workers import WorkerMonitor
from dask_cpcode._stripes.layout import PieceId

logger = logging.getLogger("dask_cpcode")

#: Failed builds in a row on one worker, before its position counts as lost.
_MAX_FAILURES = 5
_numbers = itertools.count(1)


@dataclass(eq=False)
class _Job:
    number: int
    table: Table
    steps: deque[repairs.Step]
    sources: set[Peer]
    upload: Upload | None = None
    call: asyncio.Task[None] | None = None


class Jobs:
    """Sends steps to workers' builders. What they make comes back as events."""

    def __init__(
        self,
        token: str,
        monitor: WorkerMonitor,
        wake: Callable[[], None],
        refused: Callable[[Table, Peer, repairs.Step, int], None],
    ) -> None:
        self._token, self._monitor, self._wake = token, monitor, wake
        self._refused = refused
        self._jobs: dict[Peer, _Job] = {}
        self._failures: Counter[Peer] = Counter()
        self._retry_at: dict[Peer, float] = {}
        #: The workers that keep failing, each with its last error.
        self.given_up: dict[Peer, str] = {}
        self._most_readers = dask.config.get("distributed.worker.connections.incoming")

    def free(self) -> set[Peer]:
        resting = {peer for peer, at in self._retry_at.items() if monotonic() < at}
        return self._monitor.responsive - {*self._jobs, *self.given_up, *resting}

    def in_progress(self, table: Table) -> set[PieceId]:
        steps = (
            s for job in self._jobs.values() if job.table is table for s in job.steps
        )
        return {piece for step in steps for piece in repairs.pieces_of(step)}

    def uploads(self, table: Table) -> list[Upload]:
        return [j.upload for j in self._jobs.values() if j.upload and j.table is table]

    def start(self, table: Table, worker: Peer, steps: list[repairs.Step]) -> None:
        sends = [step for step in steps if isinstance(step, repairs.Send)]
        members = self._monitor.members
        sources = set().union(*map(repairs.sources_of, sends or steps)) - {worker}
        if any(members[peer].readers >= self._most_readers for peer in sources):
            return
        for peer in sources:
            members[peer].readers += 1
        job = _Job(next(_numbers), table, deque(sends or steps), sources)
        self._jobs[worker] = job
        if sends:
            job.upload = Upload(job.number, worker, sends)
        else:
            job.call = link.spawn(self._run(worker, job))

    async def _run(self, worker: Peer, job: _Job) -> None:
        steps = [step for step in job.steps if not isinstance(step, repairs.Send)]
        build = Build(self._token, job.number, job.table.layout.dtype, steps)
        try:
            await self._monitor.members[worker].link.call(build)
        except BadChunkError as bad:
            fault = f"a chunk of it is unfit: {bad.args[0]}"
            job.table.source.fail(fault, link.dump_error(bad.args[0]))
        except NoRoomError as refusal:
            # Its events, which tell of the steps before this one, come another way.
            self._refused(job.table, worker, steps[refusal.step], refusal.lacking)
            if len(steps) - len(job.steps) < refusal.step:
                for _ in steps[refusal.step :]:
                    job.steps.pop()
                return
        except Exception as error:
            self._note_failure(worker, error)
        else:
            return  # It ends when the worker's last event has come.
        self._end(worker)
        self._wake()

    def _note_failure(self, worker: Peer, error: Exception) -> None:
        passing = isinstance(error, OSError | LookupError)
        level = logging.INFO if passing else logging.WARNING
        logger.log(level, "Could not build pieces on %s: %r", worker.address, error)
        self._failures[worker] += 1
        self._retry_at[worker] = monotonic() + 0.1 * 2 ** self._failures[worker]
        if self._failures[worker] >= _MAX_FAILURES:
            self.given_up[worker] = (
                f"building pieces on {worker.address} raised {error!r}"
            )

    def on_made(self, worker: Peer, made: Made) -> None:
        """Hand a step's pieces to their table, if it still wants them."""
        job = self._jobs.get(worker)
        if job is None or job.number != made.job:
            return
        job.table.accept(worker, job.steps.popleft(), list(made.pieces))
        self._failures.pop(worker, None)
        self._retry_at.pop(worker, None)
        if not job.steps:
            job.call = None  # Its reply is on the way, and frees the connection.
            self._end(worker)

    def cancel_stuck(self) -> None:
        monitor = self._monitor
        for worker, job in list(self._jobs.items()):
            source = job.table.source
            if (
                worker not in monitor.responsive
                or not job.sources <= monitor.reachable
                or (job.upload and (source.fault or not source.client))
            ):
                self._end(worker)

    def cancel(self, table: Table | None = None) -> None:
        for worker, job in list(self._jobs.items()):
            if table in (None, job.table):
                self._end(worker)

    def retry(self) -> None:
        self._failures.clear()
        self._retry_at.clear()
        self.given_up.clear()

    def _end(self, worker: Peer) -> None:
        job = self._jobs.pop(worker)
        if job.call and job.call is not asyncio.current_task():
            job.call.cancel()
        for member in filter(None, map(self._monitor.members.get, job.sources)):
            member.readers -= 1
