"""Threads for the work that would hold up a client's event loop."""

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
    """As `asyncio.to_thread`, but not in the loop's default executor.

    Callers who wait for our products may fill that one. And if it has been used, a
    client that closes may log a stray "Future exception was never retrieved".
    """
    loop = asyncio.get_running_loop()
    if loop not in _pools:
        _pools[loop] = ThreadPoolExecutor(thread_name_prefix="cpcode-client")
    context = contextvars.copy_context()
    return await loop.run_in_executor(_pools[loop], context.run, function, *args)
