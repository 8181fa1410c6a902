"""Finds the workers for a new array, and waits for those that are on their way.

`coded` uses this before it chooses a layout. Once the array is open, it is the
scheduler that picks spares and follows the size of the cluster.
"""

from __future__ import annotations

import asyncio
import logging
import math
import re
from collections.abc import Sequence
from time import monotonic

from dask_cpcode._cluster import bootstrap, internals
from dask_cpcode._cluster.client.demand import WorkerDemand
from dask_cpcode._cluster.client.extension import ClientExtension
from dask_cpcode._cluster.messages import ListWorkers, WorkerInfo
from dask_cpcode._errors import NotEnoughWorkersError

logger = logging.getLogger("dask_cpcode")

#: Seconds with no new worker, after which a starting cluster counts as complete.
_SETTLE = 3.0


async def find_workers(
    extension: ClientExtension,
    demand: WorkerDemand,
    names: Sequence[object] | None,
    least: int,
    take_all: bool,
    worker_wait: float,
    waits_for_queue: bool,
) -> tuple[list[WorkerInfo], list[WorkerInfo]]:
    """Return all the cluster's workers, and those of them that the array may use.

    This waits only where more workers are to be expected: the cluster has none yet, is
    adaptive, or its manager is still starting some.

    Parameters
    ----------
    demand : WorkerDemand
        Is used to ask an adaptive cluster for the missing workers.
    names : sequence or None
        The user's ``workers=``. None allows every worker.
    least : int
        The fewest workers that will do.
    take_all : bool
        Whether the array uses as many workers as there are. A cluster that is starting
        is then given time to settle, even once it has ``least``.
    worker_wait : float
        The seconds to wait for ``least`` workers.
    waits_for_queue : bool
        Whether to wait longer, while the cluster's manager has workers on order.

    Raises
    ------
    ValueError
        If there are too few workers or a name is unknown, and no more are expected.
    NotEnoughWorkersError
        If the expected workers do not come in time.
    """
    client = extension.client
    started = arrived = monotonic()
    seen, started_empty = 0, False
    # The wait is logged again only when its limit changes.
    logged_limit: float | None = None
    while True:
        everyone: list[WorkerInfo] = await extension.call(ListWorkers())
        now = monotonic()
        if len(everyone) != seen:
            seen, arrived = len(everyone), now
        started_empty = started_empty or not everyone
        most = internals.adaptive_maximum(client)
        wanted = (
            max(least, WorkerDemand.DEFAULT_WORKERS)
            if take_all and not names
            else least
        )
        planned = len(getattr(client.cluster, "plan", ()))
        expected = max(planned, min(most, wanted))
        more_to_come = expected > seen or (started_empty and not expected)
        if seen < wanted and (most > seen or (started_empty and not planned)):
            demand.want(wanted, max((w.threads for w in everyone), default=1))
        workers, unknown = _select(everyone, names)

        overdue = now - started > worker_wait
        limit = max(worker_wait, extension.queue_wait(seen) if waits_for_queue else 0)
        if len(workers) >= least and not unknown:
            # A single worker protects nothing, so a second one is worth a long wait.
            settled = now - arrived > _SETTLE and (seen > 1 or expected <= 1 or overdue)
            if settled or not (take_all and more_to_come and not names):
                return everyone, workers
        elif not more_to_come or (everyone and 0 < max(most, planned) < least):
            raise ValueError(_too_few_message(everyone, workers, unknown, least))
        elif now - started > limit:
            raise NotEnoughWorkersError(
                f"Waited {limit:g} s for {least} worker(s), and {len(workers)} "
                f"came. Start more, call client.wait_for_workers({least}) first, or "
                "raise cpcode.worker-wait in dask.config."
            )
        elif limit != logged_limit:
            logged_limit = limit
            logger.warning(
                "Waiting %s: %d of %d are there.",
                "for the workers that the cluster has asked for"
                if limit == math.inf
                else f"up to {limit:g} s for workers to start",
                len(workers),
                least,
            )
        await asyncio.sleep(0.1)


def choose_workers(workers: Sequence[WorkerInfo], n: int) -> list[WorkerInfo]:
    """Return ``n`` of the workers, in their given order.

    The first to be left out cannot run our code, and the next do not respond.
    """
    ranked = sorted(workers, key=lambda w: (w.fault is not None, not w.responsive))
    chosen = set(ranked[:n])
    return [worker for worker in workers if worker in chosen]


def _select(
    everyone: list[WorkerInfo], names: Sequence[object] | None
) -> tuple[list[WorkerInfo], list[object]]:
    """Return the workers that match ``names``, in order, and the unmatched names."""
    everyone = sorted(everyone, key=lambda worker: _natural_sort_key(worker.name))
    if names is None:
        return everyone, []
    matches = {name: [w for w in everyone if _has_name(w, str(name))] for name in names}
    workers = dict.fromkeys(worker for found in matches.values() for worker in found)
    return list(workers), [name for name, found in matches.items() if not found]


def _has_name(worker: WorkerInfo, name: str) -> bool:
    """Return whether this is the worker's name, address, ``host:port`` or host."""
    location = worker.peer.address.partition("://")[2]
    return name in (
        worker.peer.address,
        worker.name,
        location,
        location.rpartition(":")[0],
    )


def _natural_sort_key(name: str) -> list[int | str]:
    """Return a key that sorts "worker-2" before "worker-10"."""
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _too_few_message(
    everyone: list[WorkerInfo],
    workers: list[WorkerInfo],
    unknown: list[object],
    least: int,
) -> str:
    if unknown:
        known = ", ".join(worker.peer.address for worker in everyone[:10])
        return (
            f"workers= names {unknown}, which the cluster does not have. Use the "
            f"names or addresses of its {len(everyone)} workers: {known}."
        )
    where = "the cluster has" if len(workers) == len(everyone) else "workers= names"
    return (
        f"This array needs {least} workers, but {where} only {len(workers)}. Add "
        f"workers, or choose n, k and stragglers so that n is at most {len(workers)}."
    )


def check_installed(workers: Sequence[WorkerInfo]) -> None:
    """Raise an error that names the fix, if some of the workers cannot run our code."""
    if broken := [worker for worker in workers if worker.fault]:
        alike = [
            worker.peer.address for worker in broken if worker.fault == broken[0].fault
        ]
        raise bootstrap.install_error(
            ", ".join(alike), str(broken[0].fault), ", or leave these out with workers="
        )
