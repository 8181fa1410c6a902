"""Checks, before any memory is spent, that the workers can load and hold a matrix.

`ArrayOpener` calls these checks while it chooses a code. They warn, refuse, or rechunk
the matrix.
"""

from __future__ import annotations

from collections.abc import Sequence

import dask.array
from dask.utils import format_bytes, parse_bytes

from dask_cpcode._cluster.messages import WorkerInfo
from dask_cpcode._errors import StorageWarning
from dask_cpcode._inputs import rechunking
from dask_cpcode._operator.accuracy import warn
from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.schemes import NEGLIGIBLE, SchemeChooser

#: A scheme is wasteful past this multiple of replication's load.
_WASTEFUL = 1.5
#: The part of a worker's memory limit that the chunks of one load may take.
_LOAD_PART = 1 / 8
#: The part of a worker's memory limit that a chunk of our own making takes.
_CHUNK_PART = 1 / 50


def warn_of_waste(chooser: SchemeChooser, scheme: str) -> None:
    chosen = chooser.request.scheme != "auto"
    if not (chosen and chooser.census and chooser.layouts(["replicate"])):
        return

    def amount(nbytes: float) -> str:
        part = nbytes / max(1.0, chooser.nbytes)
        return f"{format_bytes(int(nbytes))} ({part:.2f} of A)"

    held, copies = (chooser.load(name).nbytes.max() for name in (scheme, "replicate"))
    if held > max(_WASTEFUL * copies, NEGLIGIBLE):
        message = (
            f"scheme={scheme!r} would put {amount(held)} on the busiest worker, as "
            "neighbouring rows of A share few columns. Replication would put "
            f"{amount(copies)}. Pass scheme='replicate', or leave scheme out."
        )
        warn(StorageWarning(message))


def check_rows_fit(nbytes: float, workers: Sequence[WorkerInfo]) -> None:
    """Refuse a matrix that is not on the cluster yet, and is too large to go there.

    This must come first, as its chunks would arrive before any later check.
    """
    worker = min(workers, key=lambda worker: worker.free_memory.rows)
    if nbytes / len(workers) > max(worker.free_memory.rows, NEGLIGIBLE):
        raise MemoryError(
            f"A takes {format_bytes(int(nbytes / len(workers)))} on each of "
            f"{len(workers)} workers. {worker.peer.address} has room for "
            f"{format_bytes(max(0, int(worker.free_memory.rows)))} of its limit of "
            f"{format_bytes(worker.free_memory.limit)}, and cannot spill. Use more or "
            "larger workers, or let them spill, with distributed.worker.memory.target."
        )


def loadable(
    A: dask.array.Array, entry_bytes: float, workers: Sequence[WorkerInfo]
) -> dask.array.Array:
    """Return ``A``, rechunked if the chunks that one row passes through are too large.

    The workers hold all of those at once to load that row, and cannot spill them. For
    a sparse ``A``, ``entry_bytes`` is a mean that counts the zeros too.
    """
    limit = min(
        (one.free_memory.limit for one in workers if one.free_memory.limit), default=0
    )
    # Sparse chunks also meet on one worker, which estimates the size of their parity.
    holders = 1 if blocks.is_sparse(A._meta) else len(workers)
    needed = max(A.chunks[0]) * A.shape[1] * entry_bytes / holders
    if not limit or needed <= _LOAD_PART * limit:
        return A
    usual = parse_bytes(dask.config.get("array.chunk-size"))
    return rechunking.in_whole_rows(A, min(_CHUNK_PART * limit, usual) / entry_bytes)


def bytes_per_entry(chunk: object) -> float:
    """Return the bytes of a chunk, divided by its entries with the zeros included."""
    block = blocks.as_block(chunk)
    return blocks.nbytes(block) / max(block.shape[0] * block.shape[1], 1)
