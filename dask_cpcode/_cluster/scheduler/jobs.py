"""Runs the builds that are under way for one array.

The planner in `repairs` chooses the steps. A *job* is a list of steps that one worker
takes for one matrix. Each matrix has at most one job on a worker, so that the targets
of a fit never wait for a long build of A.

The worker reports each finished step as a `Made` event, and a failure as its reply. The
two travel on different connections, so either may arrive first.
"""

from __future__ import annotations

import asyncio
import itertools
import logging
from collections import deque
from collections.abc import Callable, Collection, Set
from dataclasses import dataclass

import dask

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.messages import (
    BadChunkError,
    Build,
    Made,
    Peer,
    Upload,
    WorkerFullError,
)
from dask_cpcode._cluster.scheduler import repairs
from dask_cpcode._cluster.scheduler.cluster import Cluster
from dask_cpcode._cluster.scheduler.stored_matrix import StoredMatrix
from dask_cpcode._stripes.layout import PieceId

logger = logging.getLogger("dask_cpcode")

#: Failed builds in a row on one worker, before its position counts as lost.
_MAX_FAILURES = 5
#: Seconds before a worker is tried again. They double with each failure, up to a limit.
_FIRST_REST, _LONGEST_REST = 0.2, 60.0
_numbers = itertools.count(1)


@dataclass(eq=False)
class _Job:
    """One worker's steps for one matrix. It lives until all are done or it is ended."""

    number: int
    worker: Peer
    matrix: StoredMatrix
    steps: deque[repairs.Step]
    #: The other workers that it fetches from.
    sources: set[Peer]
    #: The workers whose links were known to be slow when it was planned.
    known_slow: Set[Peer]
    upload: Upload | None = None
    call: asyncio.Task[None] | None = None


@dataclass
class _Failures:
    """The builds that have failed in a row on one worker."""

    count: int = 0
    retry_at: float = 0.0
    last_error: str = ""


class BuildJobs:
    """Sends steps to the workers, and hands the pieces that they make to the matrices.

    Each `ArrayState` owns one for its whole life. A worker whose builds fail rests
    before it is tried again. After several failures it is *given up*: other workers
    take its rows, and the array's report tells of the error, until one of its builds
    works. A refusal for lack of memory is not a failure, and is passed to ``refused``.
    """

    def __init__(
        self,
        token: str,
        cluster: Cluster,
        wake: Callable[[], None],
        refused: Callable[[StoredMatrix, Peer, repairs.Step, int], None],
    ) -> None:
        self._monitor, self._clock = cluster.monitor, cluster.clock
        self._token, self._wake, self._refused = token, wake, refused
        self._jobs: dict[int, _Job] = {}
        self._failures: dict[Peer, _Failures] = {}
        self._most_readers = dask.config.get("distributed.worker.connections.incoming")

    @property
    def given_up(self) -> dict[Peer, str]:
        """The workers whose builds keep failing, each with its last error."""
        return {
            peer: failures.last_error
            for peer, failures in self._failures.items()
            if failures.count >= _MAX_FAILURES
        }

    def _resting(self) -> set[Peer]:
        now = self._clock()
        return {peer for peer, found in self._failures.items() if now < found.retry_at}

    def able(self) -> set[Peer]:
        """Return the workers that pieces may be planned for."""
        return self._monitor.responsive - (self._resting() & self.given_up.keys())

    def free(self, matrix: StoredMatrix) -> set[Peer]:
        """Return the workers that can start a job for this matrix now."""
        busy = {job.worker for job in self._of(matrix)}
        return self._monitor.responsive - busy - self._resting()

    def _of(self, matrix: StoredMatrix) -> list[_Job]:
        return [job for job in self._jobs.values() if job.matrix is matrix]

    def in_progress(self, matrix: StoredMatrix) -> set[PieceId]:
        """Return the pieces that the matrix's jobs have yet to make."""
        steps = (step for job in self._of(matrix) for step in job.steps)
        return {piece for step in steps for piece in repairs.pieces_of(step)}

    def uploads(self, matrix: StoredMatrix) -> list[Upload]:
        """Return the rows that jobs are waiting for a client to send."""
        return [job.upload for job in self._of(matrix) if job.upload]

    def start(
        self,
        matrix: StoredMatrix,
        worker: Peer,
        steps: list[repairs.Step],
        slow: Set[Peer],
    ) -> None:
        """Start a job, unless one of its sources serves too many others already."""
        sends = [step for step in steps if isinstance(step, repairs.Send)]
        members = self._monitor.members
        sources = set().union(*map(repairs.sources_of, sends or steps)) - {worker}
        if any(members[peer].readers >= self._most_readers for peer in sources):
            return
        for peer in sources:
            members[peer].readers += 1
        job = _Job(next(_numbers), worker, matrix, deque(sends or steps), sources, slow)
        self._jobs[job.number] = job
        if sends:
            stripes = matrix.layout.stripes
            pieces = [(p, at, stripes[p.stripe].rows(p.slot)) for p, at in sends]
            job.upload = Upload(job.number, worker, pieces)
        else:
            job.call = comms.spawn(self._run(job))

    async def _run(self, job: _Job) -> None:
        steps = [step for step in job.steps if not isinstance(step, repairs.Send)]
        build = Build(self._token, job.number, job.matrix.layout.dtype, steps)
        try:
            await self._monitor.members[job.worker].comms.call(build)
        except BadChunkError as bad:
            fault = f"a chunk of it is unfit: {bad.args[0]}"
            job.matrix.source.fail(fault, comms.dump_error(bad.args[0]))
        except WorkerFullError as refusal:
            # The events for earlier steps may still be on their way. If so, the job
            # stays, with only those steps, so that their pieces are accepted.
            self._refused(job.matrix, job.worker, steps[refusal.step], refusal.lacking)
            if len(steps) - len(job.steps) < refusal.step:
                for _ in steps[refusal.step :]:
                    job.steps.pop()
                return
        except Exception as error:
            self._note_failure(job.worker, error)
        else:
            return  # It ends when the worker's last event has come.
        self._end(job)
        self._wake()

    def _note_failure(self, worker: Peer, error: Exception) -> None:
        transient = isinstance(error, OSError | LookupError)
        level = logging.INFO if transient else logging.WARNING
        logger.log(
            level,
            "%s could not build its part of a coded array: %r",
            worker.address,
            error,
        )
        failures = self._failures.setdefault(worker, _Failures())
        rest = min(_FIRST_REST * 2 ** min(failures.count, 16), _LONGEST_REST)
        failures.count += 1
        failures.retry_at = self._clock() + rest
        failures.last_error = f"{worker.address} could not build its part: {error!r}"

    def on_made(self, worker: Peer, made: Made) -> None:
        """Hand a step's pieces to their matrix, unless the job has been ended."""
        job = self._jobs.get(made.job)
        if job is None or job.worker != worker:
            return
        job.matrix.accept(worker, job.steps.popleft(), list(made.pieces))
        self._failures.pop(worker, None)
        if not job.steps:
            job.call = None  # Its reply is on the way, and frees the connection.
            self._end(job)

    def cancel_stuck(self) -> None:
        """End the jobs whose worker, sources or client no longer answer."""
        monitor = self._monitor
        for job in list(self._jobs.values()):
            source = job.matrix.source
            if (
                job.worker not in monitor.responsive
                or not job.sources <= monitor.reachable
                or (job.upload and (source.fault or not source.client))
            ):
                self._end(job)

    def cancel_slow(self, matrix: StoredMatrix, slow: Set[Peer]) -> None:
        """End the jobs that use a link which has since proved slow.

        A job that was planned in spite of a slow link had no other way, and goes on.
        """
        for job in self._of(matrix):
            if (job.sources | {job.worker}) & (slow - job.known_slow):
                self._end(job)

    def cancel(self, matrix: StoredMatrix | None = None) -> None:
        """End the jobs of one matrix, or of all."""
        for job in self._of(matrix) if matrix else list(self._jobs.values()):
            self._end(job)

    def retry(self) -> None:
        """Try every worker again at once."""
        self._failures.clear()

    def forget_failures(
        self, assigned: Collection[Peer | None], ready: Set[Peer | None]
    ) -> None:
        """Forget the failures of workers that have left, or have rested and are idle.

        Only a build that works clears a worker's failures. But none is planned for a
        worker with no position, nor for one that was given up and whose share is
        ``ready``.
        """
        idle = (self._failures.keys() - set(assigned)) | (self.given_up.keys() & ready)
        over = idle - self._resting()
        for peer in over | (self._failures.keys() - self._monitor.members.keys()):
            del self._failures[peer]

    def _end(self, job: _Job) -> None:
        del self._jobs[job.number]
        if job.call and job.call is not asyncio.current_task():
            job.call.cancel()
        for member in filter(None, map(self._monitor.members.get, job.sources)):
            member.readers -= 1
