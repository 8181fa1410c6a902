"""Implements `CodedArray.wait`, which waits until an array tolerates stragglers.

It follows the scheduler's reports, and shows a progress bar meanwhile.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections.abc import Iterator

from dask_cpcode import _config
from dask_cpcode._cluster.client.extension import ClientExtension
from dask_cpcode._cluster.client.options import waits_for_queue
from dask_cpcode._display.progress import Progress, following
from dask_cpcode._operator.refs import ArrayRef


def wait(ref: ArrayRef, timeout: float | None) -> asyncio.Future[None] | None:
    extension = ref.extension
    worker_wait = _config.duration("worker-wait") if timeout is None else math.inf
    limits = timeout, worker_wait, waits_for_queue()

    def built() -> Progress | None:
        array = ref.peek(extension)
        return (*array.placement.main.built, "") if array else None

    @contextlib.contextmanager
    def shown() -> Iterator[None]:
        # In the caller's thread: a notebook shows what its cell's threads print.
        with following("Encoding", built):
            yield
        ref.warnings.check_memory(ref.peek(extension))

    async def later() -> None:
        with shown():
            await _protected(ref, extension, *limits)

    if extension.on_loop:
        return asyncio.ensure_future(later())
    with shown():
        return extension.block(_protected(ref, extension, *limits))


async def _protected(
    ref: ArrayRef,
    extension: ClientExtension,
    timeout: float | None,
    worker_wait: float,
    for_queue: bool,
) -> None:
    async def all_ready() -> None:
        await (await ref.array(extension)).all_ready(worker_wait, for_queue)

    task = asyncio.ensure_future(all_ready())
    try:
        if (await asyncio.wait([task], timeout=timeout))[0]:
            return task.result()
    finally:
        task.cancel()
    if not ((array := ref.peek(extension)) and array.placement.is_ready):
        absent = array.placement.describe() if array else "the scheduler"
        raise TimeoutError(
            f"After {timeout:g} s, still waiting for {absent}. Products work "
            "meanwhile; add workers if any are gone."
        )
