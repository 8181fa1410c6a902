"""A layout on particular workers, and what it does when they run short of memory.

A `Layout` says only which position holds what. A `LayoutRun` adds the worker at each
position, and the matrices that are stored there.

Workers measure their own memory (see ``worker/memory.py``), and `Budget` does the sums.
The scheduler's decisions are all made here::

    a matrix is added             keep the levels of redundancy that should fit
    a worker refuses redundancy   give up one level, on all workers
    a worker refuses rows         give up every level, and host the rows elsewhere
    a worker reports pressure     give up levels until its excess is freed
    memory comes free again       bring refused rows back first, and then levels
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from dask_cpcode._cluster.messages import (
    MAIN,
    FreeMemory,
    Peer,
)
from dask_cpcode._cluster.scheduler import repairs
from dask_cpcode._cluster.scheduler.budget import Budget
from dask_cpcode._cluster.scheduler.cluster import Cluster
from dask_cpcode._cluster.scheduler.stored_matrix import StoredMatrix
from dask_cpcode._stripes.layout import Layout, PieceId
from dask_cpcode._stripes.spec import Spec

#: Seconds between checks for memory that has come free: at first, and at most.
_FIRST_WAIT, _LONGEST_WAIT = 1.0, 30.0


class LayoutRun:
    """The workers and the matrices of one layout.

    `ArrayLayouts` owns it. It lives until the array closes or changes size, and a
    worker that is replaced does not end it.
    """

    def __init__(
        self,
        cluster: Cluster,
        spec: Spec,
        layout: Layout,
        assigned: Sequence[Peer],
    ) -> None:
        self._monitor, self._clock = cluster.monitor, cluster.clock
        self.spec, self.layout = spec, layout
        self.assigned: list[Peer | None] = list(assigned)
        self.matrices: dict[int, StoredMatrix] = {}
        self._check_memory_at, self._memory_wait = 0.0, _FIRST_WAIT
        self._recovered_at = -_LONGEST_WAIT

    @property
    def settled(self) -> bool:
        """Whether no matrix has a stripe that may need work."""
        return not any(matrix.unsettled for matrix in self.matrices.values())

    @property
    def loaded(self) -> bool:
        """Whether every row of A is on some worker."""
        return not any(self.matrices[MAIN].absent_rows())

    def has_failed(self, assigned: Sequence[Peer | None]) -> bool:
        """Return whether a source has failed, or the workers are not ``assigned``."""
        faults = (matrix.source.fault for matrix in self.matrices.values())
        return any(faults) or self.assigned != list(assigned)

    # Memory

    def new_budget(
        self, layout: Layout, nbytes: float, fill: float, new_rows: bool
    ) -> Budget:
        """Return the budget of a new matrix, from what the workers last had free."""
        budget = Budget(layout, nbytes, fill)
        budget.fit(
            self._monitor.free_memory_of(self.assigned, -math.inf) or (), new_rows
        )
        return budget

    def on_refusal(
        self, matrix: StoredMatrix, worker: Peer, step: repairs.Step, lacking: int
    ) -> None:
        """Give up redundancy, as a worker lacked so many bytes for a step."""
        pieces = repairs.pieces_of(step)
        if matrix.budget.is_redundant(pieces[-1]):
            if matrix.budget.includes(pieces[-1]) and worker in self.assigned:
                self._give_up_level(matrix, self.assigned.index(worker), lacking)
            return
        # The rows will be hosted by a worker that has another piece of their stripe.
        # Both would be late together, so redundancy could promise nothing.
        matrix.refusals.setdefault(pieces[0], {})[worker] = lacking
        while (
            self._give_up_level(matrix, matrix.position(pieces[0]), lacking) is not None
        ):
            pass

    def evict_redundancy(self, worker: Peer, excess: float) -> float:
        """Give up levels to free memory on a worker, and return the excess left."""
        for matrix in self.matrices.values():
            while (
                excess > 0
                and worker in self.assigned
                and any(
                    held.worker == worker
                    and matrix.budget.is_redundant(piece)
                    and matrix.budget.includes(piece)
                    for piece, held in matrix.held.items()
                )
            ):
                excess -= (
                    self._give_up_level(matrix, self.assigned.index(worker), excess)
                    or 0
                )
        return excess

    def _give_up_level(
        self, matrix: StoredMatrix, position: int, lacking: float
    ) -> float | None:
        """Return the bytes that this frees at the position, or None if none is left."""
        now = self._clock()
        if now > self._check_memory_at:  # Wait longer each time that it flaps.
            soon = now - self._recovered_at < _LONGEST_WAIT
            self._memory_wait = (
                min(2 * self._memory_wait, _LONGEST_WAIT) if soon else _FIRST_WAIT
            )
        self._check_memory_at = now + self._memory_wait
        matrix.unsettle()
        return matrix.budget.lower(position, lacking)

    def look_for_free_memory(self) -> bool:
        """Take back what was given up, if it fits now.

        Return True if the workers' memory was checked, as the report may then have
        changed.
        """
        short = [
            matrix
            for matrix in self.matrices.values()
            if matrix.budget.lack or matrix.refusals
        ]
        if not short or self._clock() < self._check_memory_at:
            return False
        if not (self.settled or any(matrix.refusals for matrix in short)):
            self._check_memory_at = self._clock() + _FIRST_WAIT / 4
            return False
        free = self._monitor.free_memory_of(self.assigned, self._check_memory_at)
        if free is None:
            return False
        self._check_memory_at = self._clock() + self._memory_wait
        for matrix in short:
            before = len(matrix.refusals)
            for piece in list(matrix.refusals):
                if self._may_retry(matrix, piece, free[matrix.position(piece)]):
                    del matrix.refusals[piece]
            if len(matrix.refusals) < before or (
                not before and matrix.budget.recover(free)
            ):
                matrix.unsettle()
                self._recovered_at = self._clock()
                break  # The others must see what this one takes.
        return True

    def _may_retry(
        self, matrix: StoredMatrix, piece: PieceId, free: FreeMemory
    ) -> bool:
        """Return whether to offer refused rows to their assigned worker again."""
        everyone = self._monitor.responsive
        if piece not in matrix.held and everyone <= matrix.refusals[piece].keys():
            return (
                False  # The report has an error, which stands until a client retries.
            )
        contents = matrix.contents.get(piece)
        nbytes = contents.nbytes if contents else matrix.budget.bytes_of_rows(piece)
        return 3 * nbytes < free.rows
