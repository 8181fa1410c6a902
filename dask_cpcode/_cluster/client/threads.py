"""Runs work in a thread, where it would otherwise hold up the event loop.

The loop also serves Dask's own client or worker, and times the workers' answers. So
large copies, decoding and graph optimisation go through `in_thread`. Each loop has one
pool of threads, which is dropped when the loop is collected.
"""

from __future__ import annotations

import asyncio
import contextvars
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_pools: weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, ThreadPoolExecutor]
_pools = weakref.WeakKeyDictionary()


async def in_thread(function: Callable[..., T], *args: object) -> T:
    """Call ``function`` as `asyncio.to_thread` does, but in a pool of our own.

    The loop's default executor could deadlock, as callers who wait for our products may
    fill it. And once it has been used, a client that closes may log a stray "Future
    exception was never retrieved".
    """
    loop = asyncio.get_running_loop()
    if loop not in _pools:
        _pools[loop] = ThreadPoolExecutor(thread_name_prefix="cpcode-client")
    context = contextvars.copy_context()
    return await loop.run_in_executor(_pools[loop], context.run, function, *args)
