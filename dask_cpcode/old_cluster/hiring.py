"""Finding the workers for a new array, and waiting for those that are on their way."""

from __future__ import annotations

import asyncio
import logging
import re
from collections.abc import Sequence
from time import monotonic
from typing import Any

from dask_cpcode._errors import NotEnoughWorkersError
from dask_cpcode.old_cluster import internals
from dask_cpcode.old_cluster.protocols import WorkerInfo
from dask_cpcode.old_cluster.session import Session

logger = logging.getLogger("dask_cpcode")

#: Seconds with no new worker, after which a starting cluster counts as complete.
_SETTLE = 3.0


async def find_workers(
    session: Session,
    names: Sequence[Any] | None,
    least: int,
    take_all: bool,
    worker_wait: float,
) -> tuple[str, list[WorkerInfo]]:
    """The scheduler's id, and ``least`` or more workers, among ``names`` if given.

    Waits only where more workers are to be expected: the cluster has none yet, or
    its manager is still starting some.
    """
    started = arrived = monotonic()
    seen, cold, told = 0, False, False
    while True:
        scheduler, everyone = await session.survey(wanted=least)
        now = monotonic()
        if len(everyone) != seen:
            seen, arrived = len(everyone), now
        expected = internals.expected_workers(session.endpoint.node)
        cold = cold or not everyone
        more_to_come = expected > seen or (cold and not expected)
        workers, unknown = _select(everyone, names)

        if len(workers) >= least and not unknown:
            if not (take_all and more_to_come and not names) or now - arrived > _SETTLE:
                return scheduler, workers
        elif not more_to_come or (everyone and 0 < expected < least):
            raise ValueError(_too_few(everyone, workers, unknown, least))
        elif now - started > worker_wait:
            raise NotEnoughWorkersError(
                f"Waited {worker_wait:g} s for {least} worker(s), and {len(workers)} "
                f"came. Start more, call client.wait_for_workers({least}) first, or "
                "raise cpcode.worker-wait in dask.config."
            )
        elif not told:
            told = True
            logger.warning(
                "Waiting up to %g s for workers to start: %d of %d are there.",
                worker_wait,
                len(workers),
                least,
            )
        await asyncio.sleep(0.1)


def _select(
    everyone: list[WorkerInfo], names: Sequence[Any] | None
) -> tuple[list[WorkerInfo], list[Any]]:
    """The workers that ``names`` mean, in that order, and the names that mean none."""
    everyone = sorted(everyone, key=lambda worker: _natural(worker.name))
    if names is None:
        return everyone, []
    matches = {
        name: [w for w in everyone if _is_called(w, str(name))] for name in names
    }
    workers = dict.fromkeys(worker for found in matches.values() for worker in found)
    return list(workers), [name for name, found in matches.items() if not found]


def _is_called(worker: WorkerInfo, name: str) -> bool:
    location = worker.address.partition("://")[2]
    return name in (worker.address, worker.name, location, location.rpartition(":")[0])


def _natural(name: str) -> list[Any]:
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _too_few(
    everyone: list[WorkerInfo],
    workers: list[WorkerInfo],
    unknown: list[Any],
    least: int,
) -> str:
    if unknown:
        known = ", ".join(worker.address for worker in everyone[:10])
        return (
            f"workers= names {unknown}, which the cluster does not have. Use the "
            f"names or addresses of its {len(everyone)} workers: {known}."
        )
    where = "the cluster has" if len(workers) == len(everyone) else "workers= names"
    return (
        f"This code needs {least} workers, but {where} only {len(workers)}. Add "
        f"workers, or choose n, k and stragglers so that n is at most {len(workers)}."
    )


def check_installed(workers: Sequence[WorkerInfo]) -> None:
    if broken := [worker for worker in workers if worker.fault]:
        raise ImportError(
            f"{', '.join(worker.address for worker in broken)} cannot import "
            f"dask_cpcode ({broken[0].fault}). Install the dask-cpcode package on "
            "every worker, or leave these out with workers=."
        )
