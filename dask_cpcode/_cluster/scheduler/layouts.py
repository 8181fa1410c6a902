"""The layouts that one array has at a time, and how one takes over from another.

An array usually has one `LayoutRun`, the *current* one. Two more may exist for a while.
Both take their rows from the current run, and have the same matrices as it has::

    run        starts when                      ends when
    ─────────  ───────────────────────────────  ─────────────────────────────────────
    in place   the first load of a persisted    the current run has all its rows, a
               A is slow, as rows must move     worker changes, or a chunk is lost
    upcoming   `ResizePolicy` has designed it   it is ready and becomes the current
                                                run, or it fails and is dropped

Products use the in-place run once it has all its rows, and otherwise the current one.
They never use the upcoming run. An array serves in place at most once.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from dask_cpcode._cluster.messages import MAIN, AddMatrix, Open
from dask_cpcode._cluster.scheduler import in_place
from dask_cpcode._cluster.scheduler.cluster import Cluster
from dask_cpcode._cluster.scheduler.jobs import BuildJobs
from dask_cpcode._cluster.scheduler.layout_run import LayoutRun
from dask_cpcode._cluster.scheduler.previous_layout import PreviousLayoutSource
from dask_cpcode._cluster.scheduler.sources import ChunkSource, Source
from dask_cpcode._cluster.scheduler.stored_matrix import StoredMatrix
from dask_cpcode._stripes.layout import Layout

#: Seconds for which rows may be absent before a slow link is suspected.
SLOW_LOAD = 0.3


class ArrayLayouts:
    """Creates and frees an array's layout runs, and the matrices in each.

    An `ArrayState` owns one for its whole life. It calls ``on_change`` whenever a
    matrix or a run comes or goes. It builds no pieces.
    """

    def __init__(
        self,
        cluster: Cluster,
        request: Open,
        jobs: BuildJobs,
        on_change: Callable[[], None],
    ) -> None:
        self._cluster, self._jobs, self._on_change = cluster, jobs, on_change
        self._token, self._inputs = request.matrix.token, request.layout_inputs
        self.current = LayoutRun(cluster, request.spec, request.layout, request.workers)
        self.upcoming: LayoutRun | None = None
        self.in_place: LayoutRun | None = None
        self._may_serve_in_place = True

    def all(self) -> list[LayoutRun]:
        return [self.current, *self.derived()]

    def derived(self) -> list[LayoutRun]:
        """Return the runs that take their rows from the current one."""
        return list(filter(None, [self.upcoming, self.in_place]))

    def all_matrices(self) -> list[tuple[LayoutRun, StoredMatrix]]:
        return [(run, matrix) for run in self.all() for matrix in run.matrices.values()]

    # Matrices

    def add_matrix(self, request: AddMatrix) -> None:
        source = Source(request.client)
        if request.chunks:
            source = ChunkSource(self._cluster, request)
        layout = self.current.layout
        if request.number != MAIN:
            layout = layout.beside(request.shape[1], request.dtype)
        interleaved = self._inputs.sparse and not layout.copies
        new_rows = interleaved or not source.persisted
        self._add(self.current, request.number, layout, source, new_rows)
        for run in self.derived():
            self._derive(run, request.number)

    def _add(
        self,
        run: LayoutRun,
        number: int,
        layout: Layout,
        source: Source,
        new_rows: bool,
    ) -> StoredMatrix:
        nbytes = self._inputs.nbytes
        if number != MAIN:
            nbytes = math.prod(layout.shape) * layout.dtype.itemsize
        budget = run.new_budget(layout, nbytes, self._inputs.fill, new_rows)
        matrix = StoredMatrix(self._cluster, self._token, layout, source, budget)
        run.matrices[number] = matrix
        self._on_change()
        return matrix

    def _derive(self, run: LayoutRun, number: int) -> None:
        """Add a matrix to ``run`` that takes its rows from the current run's."""
        old, layout = self.current.matrices[number], run.layout
        if number != MAIN:
            layout = layout.beside(old.layout.shape[1], old.layout.dtype)
        assigned = list(filter(None, run.assigned))
        source = PreviousLayoutSource(old, layout, assigned, self._cluster.monitor)
        matrix = self._add(run, number, layout, source, new_rows=False)
        for kind in old.wanted:
            matrix.want(kind)

    def drop_matrix(self, number: int) -> None:
        for run in self.all():
            if matrix := run.matrices.pop(number, None):
                self._jobs.cancel(matrix)
                matrix.close()
                matrix.source.close()
                self._on_change()

    def _release(self, run: LayoutRun) -> None:
        """Free a run's pieces. The sources stay open, as the next run inherits them."""
        for matrix in run.matrices.values():
            self._jobs.cancel(matrix)
            matrix.close()
        self._on_change()

    # Serving in place

    def serve_in_place(self, threads: int) -> None:
        """Let products use A's chunks where they lie, while moving rows takes long."""
        if not self._may_serve_in_place:
            return
        current = self.current
        main, assigned = current.matrices[MAIN], list(filter(None, current.assigned))
        if (
            main.ever_loaded
            or not main.source.persisted
            or (self.in_place and self.in_place.has_failed(current.assigned))
        ):
            self.stop_serving_in_place()
        elif (
            self.in_place is None
            and main.seconds_incomplete() > SLOW_LOAD
            and len(assigned) == len(current.assigned)
            and in_place.waits_for_moves(main, assigned)
        ):
            nbytes = self._inputs.nbytes
            if layout := in_place.in_place_layout(main, assigned, nbytes, threads):
                self.in_place = LayoutRun(self._cluster, current.spec, layout, assigned)
                for number in current.matrices:
                    self._derive(self.in_place, number)

    def must_yield(self, matrix: StoredMatrix) -> bool:
        """Return whether a matrix must start no job, as a pass needs the slow link.

        Moving A's rows can fill that link until its worker counts as silent, which ends
        all jobs there. If the moves then started again beside the aligned rows that a
        pass waits for, those might never arrive. While some worker is silent, the pass
        has to wait anyway, and the moves between the others go on.
        """
        if self.in_place is None or matrix is not self.current.matrices[MAIN]:
            return False
        aligned = (one for at, one in self.in_place.matrices.items() if at != MAIN)
        all_respond = set(self.in_place.assigned) <= self._cluster.monitor.responsive
        return all_respond and any(any(one.absent_rows()) for one in aligned)

    def stop_serving_in_place(self) -> None:
        if self.in_place:
            self._release(self.in_place)
        self.in_place, self._may_serve_in_place = None, False

    # Resizing

    def start_resize(self, upcoming: LayoutRun) -> None:
        self.upcoming = upcoming
        for number in self.current.matrices:
            self._derive(upcoming, number)

    def cancel_resize(self) -> None:
        if self.upcoming:
            self._release(self.upcoming)
        self.upcoming = None

    def finish_resize(self) -> None:
        """Make the upcoming run the current one, and hand it the original sources."""
        assert self.upcoming is not None
        for number, matrix in self.upcoming.matrices.items():
            matrix.source = self.current.matrices[number].source
            matrix.ever_loaded = True
            matrix.source.want([])
        self._release(self.current)
        self.current, self.upcoming = self.upcoming, None
