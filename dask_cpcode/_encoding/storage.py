"""What is said, before any memory is spent, of shares that are too large."""

from __future__ import annotations

from collections.abc import Sequence

from dask.utils import format_bytes

from dask_cpcode._cluster.messages import WorkerInfo
from dask_cpcode._errors import StorageWarning
from dask_cpcode._operator.accuracy import warn
from dask_cpcode._stripes.schemes import NEGLIGIBLE, Chooser

#: A scheme is wasteful past this multiple of replication's load.
_WASTEFUL = 1.5


def warn_of_waste(chooser: Chooser, scheme: str) -> None:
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
    """For an A that is not on the cluster yet. Its chunks come before we can refuse."""
    worker = min(workers, key=lambda worker: worker.room.rows)
    if nbytes / len(workers) > max(worker.room.rows, NEGLIGIBLE):
        raise MemoryError(
            f"A takes {format_bytes(int(nbytes / len(workers)))} on each of "
            f"{len(workers)} workers. {worker.peer.address} has room for "
            f"{format_bytes(max(0, int(worker.room.rows)))} of its limit of "
            f"{format_bytes(worker.room.limit)}, and cannot spill. Use more or larger "
            "workers, or let them spill, with distributed.worker.memory.target."
        )
