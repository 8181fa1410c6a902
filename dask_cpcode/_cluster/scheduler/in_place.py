"""A layout that leaves the rows of a persisted array on the workers that have them.

An array's own layout may move rows, to even the workers out or to regroup sparse rows.
Over a slow link that takes long, where plain Dask would answer at once. Products use
this layout meanwhile. It has no redundancy, and takes no memory.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from dask_cpcode._cluster.messages import Peer
from dask_cpcode._cluster.scheduler.stored_matrix import StoredMatrix
from dask_cpcode._stripes.layout import Cutting, Layout, lay_out
from dask_cpcode._stripes.schemes import positions_of


def waits_for_moves(matrix: StoredMatrix, assigned: Sequence[Peer]) -> bool:
    """Return whether some missing rows lie in chunks on another worker than theirs."""
    for piece in matrix.absent_rows():
        worker = assigned[matrix.position(piece)]
        rows = matrix.layout.stripes[piece.stripe].rows(piece.slot)
        if matrix.source.is_original(rows) and any(
            cut.worker != worker for cut in matrix.source.cuts(rows, worker) or ()
        ):
            return True
    return False


def in_place_layout(
    matrix: StoredMatrix, assigned: Sequence[Peer], nbytes: float, threads: int
) -> Layout | None:
    """Return the layout, or None unless every chunk is on a worker that responds."""
    if (locations := matrix.source.chunk_locations()) is None:
        return None
    return lay_out(
        matrix.layout.shape,
        matrix.layout.dtype,
        matrix.layout.sets,
        stragglers=0,
        designer=None,
        cutting=Cutting(nbytes, threads, unevenness=math.inf),
        chunks=positions_of(*locations, [worker.address for worker in assigned]),
    )
