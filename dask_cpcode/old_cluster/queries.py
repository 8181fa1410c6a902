"""Small computations on A before it is encoded, such as its chunk sizes."""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Sequence
from typing import Any

from dask.typing import Key

from dask_cpcode.old_cluster import internals
from dask_cpcode.old_cluster.agent import MissingPieceError
from dask_cpcode.old_cluster.protocols import Annotations
from dask_cpcode.old_cluster.session import Session

#: Seconds to wait for the rest of a sample once part of it has come.
_SAMPLE_GRACE = 1.0


async def compute(
    session: Session,
    tasks: dict[Key, Any],
    annotations: Annotations,
    needs: Collection[Key],
    keys: Sequence[Key],
    sample_limit: float | None = None,
) -> list[Any]:
    """The values of ``keys``, computed away from workers that do not respond.

    With ``sample_limit``, only those that come within about so many seconds.
    """
    graph = await asyncio.to_thread(internals.freeze, (tasks, annotations, needs))
    futures = [session.endpoint.future(key) for key in keys]
    session.endpoint.send(action="compute", graph=graph, keys=keys)
    fetches = [asyncio.create_task(_fetch(session, future)) for future in futures]
    try:
        if sample_limit is None:
            return list(await asyncio.gather(*fetches))
        pending = set(fetches)
        while pending:
            done, pending = await asyncio.wait(
                pending, timeout=sample_limit, return_when=asyncio.FIRST_COMPLETED
            )
            if not done:
                break
            sample_limit = _SAMPLE_GRACE
        return [fetch.result() for fetch in fetches if fetch.done()]
    finally:
        for fetch, future in zip(fetches, futures, strict=True):
            if not fetch.cancel() and not fetch.cancelled():
                fetch.exception()  # Only the first error is raised; the rest are seen.
            future.release()


async def _fetch(session: Session, future: Any) -> Any:
    while True:
        if error := await future.exception(asynchronous=True):
            raise error.with_traceback(await future.traceback(asynchronous=True))
        if future.cancelled():
            raise RuntimeError(
                "A cannot be computed: part of it was cancelled or lost, or the "
                "scheduler cannot unpickle it (see its log). Load A again."
            )
        for address in await session.endpoint.call(action="locate", key=future.key):
            try:
                reply = await session.link(address).call(action="get", key=future.key)
            except (OSError, MissingPieceError):
                continue
            return reply["value"]
        await asyncio.sleep(0.1)
