"""`CodedArray.wait`: waiting for protection, with a progress bar."""

from __future__ import annotations

import asyncio
import math

from dask_cpcode import _config
from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._display.progress import ProgressBar
from dask_cpcode._operator.claim import Claim


def wait(claim: Claim, timeout: float | None) -> asyncio.Future[None] | None:
    session, bar = claim.session, ProgressBar("Encoding")
    worker_wait = _config.duration("worker-wait") if timeout is None else math.inf

    def known() -> RemoteArray | None:
        return claim.peek(session)

    def draw() -> None:
        if array := known():
            built, total = array.placement.matrix.built
            if bar.visible or built < total:
                bar.update(built, total)

    async def all_ready() -> None:
        await (await claim.array(session)).all_ready(worker_wait)

    async def in_time() -> None:
        task = asyncio.ensure_future(all_ready())
        try:
            await asyncio.wait([task], timeout=timeout)
            if task.done():
                return task.result()
        finally:
            task.cancel()
        if not ((array := known()) and array.placement.is_ready):
            absent = array.placement.describe() if array else "the scheduler"
            raise TimeoutError(
                f"After {timeout:g} s, still waiting for {absent}. Products work "
                "meanwhile; add workers if a position has none."
            )

    async def drawing() -> None:
        task = asyncio.ensure_future(in_time())
        with bar:
            try:
                while not task.done():
                    draw()
                    await asyncio.wait([task], timeout=0.1)
            finally:
                task.cancel()
            task.result()
            draw()
        claim.warnings.check_room(known())

    if session.on_loop:
        return asyncio.ensure_future(drawing())
    with bar:  # A notebook shows what its own thread prints.
        draw()
        session.block(in_time(), draw)
        draw()
    claim.warnings.check_room(known())
    return None
