"""Describes an array to the clients that follow it.

A client knows of an array only what its last `Report` says: where the pieces are, which
workers respond, and which rows the client must supply. Each report is complete, so a
client that misses one loses nothing. The plugin delivers them, as replies to `Follow`.
"""

from __future__ import annotations

import logging
import pickle
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence, Set

from distributed import Status

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.messages import (
    MAIN,
    NAME,
    MatrixReport,
    Peer,
    Report,
    Share,
    Shortfall,
    WantedWorkers,
    WorkerFullError,
)
from dask_cpcode._cluster.scheduler import repairs
from dask_cpcode._cluster.scheduler.jobs import BuildJobs
from dask_cpcode._cluster.scheduler.layout_run import LayoutRun
from dask_cpcode._cluster.scheduler.layouts import ArrayLayouts
from dask_cpcode._cluster.scheduler.stored_matrix import StoredMatrix
from dask_cpcode._cluster.scheduler.workers import WorkerMonitor
from dask_cpcode._stripes.layout import Layout, PieceId
from dask_cpcode._stripes.schemes import LayoutInputs

logger = logging.getLogger("dask_cpcode")


class Reporter:
    """Writes an array's reports, and keeps the latest.

    An `ArrayState` owns one for its whole life. It calls ``on_publish`` for each new
    report, and changes nothing about the pieces.
    """

    def __init__(
        self,
        monitor: WorkerMonitor,
        runs: ArrayLayouts,
        jobs: BuildJobs,
        layout_inputs: LayoutInputs,
        elastic: bool,
        on_publish: Callable[[], None],
    ) -> None:
        self._monitor, self._runs, self._jobs = monitor, runs, jobs
        self._layout_inputs, self._elastic = layout_inputs, elastic
        self._on_publish = on_publish
        self.report = Report(0)
        #: The report, pickled once for all followers, and the layouts of its matrices.
        self.pickled = b""
        self.layouts: dict[int, Layout] = {}
        #: What became of the last workers that were lost, for error messages.
        self.losses: deque[str] = deque(maxlen=16)
        #: The run whose pieces the last report listed, and how often that has changed.
        self._reported = runs.current
        self._switches = 0

    @property
    def _current(self) -> LayoutRun:
        return self._runs.current

    def note_loss(self, worker: Peer, position: int, what: str) -> None:
        self.losses.append(f"{worker.address} (C.workers[{position}]) {what}")
        logger.info("%s.", self.losses[-1])

    def update(self, moving: bool, keep: WantedWorkers) -> None:
        """Publish a new report, if it would differ from the last."""
        current, in_place = self._current, self._runs.in_place
        given_up = self._jobs.given_up
        shares = self._shares(given_up)
        for share in shares:
            failure = given_up.get(share.worker) if share.worker else None
            if failure and share.status == "lost" and failure not in self.losses:
                self.losses.append(failure)
        matrices = {
            number: self._matrix_report(matrix)
            for number, matrix in current.matrices.items()
        }
        serving = current
        if in_place and not matrices[MAIN].loaded and in_place.loaded:
            serving = in_place
            matrices = {
                number: report._replace(
                    held=dict(serving.matrices[number].held),
                    sparse=serving.matrices[number].sparse,
                    loaded=not any(serving.matrices[number].absent_rows()),
                )
                for number, report in matrices.items()
            }
        self._switches += serving is not self._reported
        self._reported = serving
        members, request = self._monitor.members.items(), self._layout_inputs.request
        # More answers are needed while redundancy is given up for lack of memory.
        k = current.spec.n - current.matrices[MAIN].budget.stragglers
        report = Report(
            self.report.version,
            shares,
            matrices,
            tuple(self.losses),
            spec=current.spec._replace(k=k),
            insists=request.k is not None or request.stragglers is not None,
            elastic=self._elastic,
            layout_run=self._switches,
            moving=moving,
            unfit=next(((p.address, m.fault) for p, m in members if m.fault), None),
            keep=keep,
            copies=current.layout.copies,
            scaled=current.layout.scaled,
            nbytes=self._layout_inputs.nbytes,
        )
        if report != self.report:
            self.publish(report)

    def publish(self, report: Report) -> None:
        self.report = report._replace(version=self.report.version + 1)
        self.pickled = pickle.dumps(self.report, 5)
        self.layouts = {
            at: self._reported.matrices[at].layout for at in report.matrices
        }
        self._on_publish()

    def _shortfall(self, matrix: StoredMatrix) -> Shortfall | None:
        """Return what the matrix does without for lack of memory, if anything."""
        budget = matrix.budget
        if budget.lack is None:
            return None
        position, lacking = budget.lack
        worker = self._current.assigned[position]
        member = self._monitor.members.get(worker) if worker else None
        where = (
            (member.state.address, member.free_memory.limit)
            if member
            else ("a worker", 0)
        )
        return Shortfall(
            budget.stragglers, budget.given_up, where[0], lacking, where[1]
        )

    def _misplaced(self, matrix: StoredMatrix) -> list[PieceId]:
        """Return the pieces that are missing, on the wrong worker, or out of date."""
        return [
            piece
            for index in matrix.unsettled
            for piece in matrix.pieces(index)
            if not repairs.is_settled(
                matrix, piece, self._current.assigned[matrix.position(piece)]
            )
            or (index in matrix.stale and piece.kind != "rows")
        ]

    def _shares(self, given_up: Mapping[Peer, str]) -> list[Share]:
        matrices = self._current.matrices.values()
        building = {
            matrix.position(piece)
            for matrix in matrices
            for piece in self._misplaced(matrix)
        }
        nbytes: Counter[int] = Counter()
        for matrix in matrices:
            for piece in matrix.held:
                nbytes[matrix.position(piece)] += matrix.added(piece)
        shares = []
        for position, worker in enumerate(self._current.assigned):
            if worker is None:
                shares.append(Share("vacant"))
                continue
            state = self._monitor.members[worker].state
            share = Share(
                "ready",
                worker,
                str(state.name),
                state.host,
                worker in self._monitor.responsive,
                state.status == Status.paused,
                nbytes[position],
                tuple(name for name in state.resources if not name.startswith(NAME)),
                state.memory_limit or 0,
            )
            if position in building:
                share = share._replace(
                    status="lost" if worker in given_up else "building"
                )
            shares.append(share)
        return shares

    def _matrix_report(self, matrix: StoredMatrix) -> MatrixReport:
        layout, source = matrix.layout, matrix.source
        # Retired workers leave their pieces on others. Those preserve A, but must not
        # serve products if a set has fewer workers than the user's fixed size allows.
        short = {
            index
            for index, members in enumerate(() if self._elastic else layout.sets)
            if sum(self._current.assigned[at] is None for at in members)
            > layout.stragglers
        }
        held = {
            piece: where
            for piece, where in matrix.held.items()
            if self._current.assigned[matrix.position(piece)]
            or layout.set_of[matrix.position(piece)] not in short
        }
        total = sum(len(matrix.pieces(index)) for index in range(len(layout.stripes)))
        absent = list(matrix.absent_rows())
        # The source's own error explains a loss only if A has never been loaded.
        lost, error = matrix.loss(), None if matrix.ever_loaded else source.error
        if refusal := self._refused_by_all(matrix, absent, self._monitor.responsive):
            lost, error = str(refusal), comms.dump_error(refusal)
        return MatrixReport(
            held,
            matrix.kinds,
            (total - len(self._misplaced(matrix)), total),
            not absent,
            matrix.sparse,
            max(
                (contents.rounding_error for contents in matrix.contents.values()),
                default=0.0,
            ),
            lost,
            error,
            self._jobs.uploads(matrix),
            source.computes,
            source.computing,
            self._shortfall(matrix),
        )

    def _refused_by_all(
        self, matrix: StoredMatrix, absent: Sequence[PieceId], workers: Set[Peer]
    ) -> WorkerFullError | None:
        """Return the error to report if no worker has the memory for some rows."""
        for refused in filter(None, map(matrix.refusals.get, absent)):
            if workers <= refused.keys():
                worker = min(refused, key=refused.__getitem__)
                return WorkerFullError(worker.address, refused[worker])
        return None
