"""`CodedArray.wait`: waiting for protection, with a progress bar."""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections.abc import Iterator

from dask_cpcode import _config
from dask_cpcode._cluster.client.extension import Session
from dask_cpcode._cluster.client.options import waits_for_queue
from dask_cpcode._display.progress import Progress, following
from dask_cpcode._operator.refs import Claim


def wait(claim: Claim, timeout: float | None) -> asyncio.Future[None] | None:
    session = claim.session
    worker_wait = _config.duration("worker-wait") if timeout is None else math.inf
    limits = timeout, worker_wait, waits_for_queue()

    def built() -> Progress | None:
        array = claim.peek(session)
        return (*array.placement.matrix.built, "") if array else None

    @contextlib.contextmanager
    def shown() -> Iterator[None]:
        # In the caller's thread: a notebook shows what its cell's threads print.
        with following("Encoding", built):
            yield
        claim.warnings.check_room(claim.peek(session))

    async def later() -> None:
        with shown():
            await _protected(claim, session, *limits)

    if session.on_loop:
        return asyncio.ensure_future(later())
    with shown():
        return session.block(_protected(claim, session, *limits))


async def _protected(
    claim: Claim,
    session: Session,
    timeout: float | None,
    worker_wait: float,
    for_queue: bool,
) -> None:
    async def all_ready() -> None:
        await (await claim.array(session)).all_ready(worker_wait, for_queue)

    task = asyncio.ensure_future(all_ready())
    try:
        if (await asyncio.wait([task], timeout=timeout))[0]:
            return task.result()
    finally:
        task.cancel()
    if not ((array := claim.peek(session)) and array.placement.is_ready):
        absent = array.placement.describe() if array else "the scheduler"
        raise TimeoutError(
            f"After {timeout:g} s, still waiting for {absent}. Products work "
            "meanwhile; add workers if a position has none."
        )
