"""Finds out whether a client's link is far slower than the links inside its cluster.

Such a client is called *far*. `aggregation` then sends x to a single worker, which runs
the product, so that x crosses the slow link only once.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
import os
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import Any

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.messages import Echo, TimeEcho

#: The size of an echo, which goes to the scheduler and back.
_ECHO_BYTES = 2**16
#: A client is far if each of so many echoes takes more than these seconds, and more
#: than this multiple of an echo between the scheduler and a worker.
_TRIES, _NEAR_SECONDS, _RATIO = 3, 0.01, 4
#: The seconds for which a measurement stays valid, and the longest wait for one.
_VALID, _LONGEST_WAIT = 60.0, 2.0


class Distance:
    """Times echoes to the scheduler, which ``call`` sends, and keeps the verdict.

    Each `ClientExtension` owns one for its whole life, so all its arrays share it.
    """

    def __init__(self, call: Callable[[object], Awaitable[Any]]) -> None:
        self._call = call
        #: Whether the client is far. It is None before the first measurement.
        self.is_far: bool | None = None
        self._measured_at = -math.inf
        self._measuring: asyncio.Task[None] | None = None

    async def measure(self) -> None:
        """Set `is_far`, unless it was measured lately.

        Call this while the link is idle, as our own uploads would make it seem slow.
        """
        if monotonic() - self._measured_at > _VALID:
            self._measured_at = monotonic()
            self._measuring = comms.spawn(self._measure())
        if self._measuring and not self._measuring.done():
            await asyncio.wait([self._measuring], timeout=_LONGEST_WAIT)
        if self.is_far is None:  # A link that has not answered by now is slow.
            self.is_far = True

    async def _measure(self) -> None:
        with contextlib.suppress(OSError):
            self.is_far = await self._is_link_slow()

    async def _is_link_slow(self) -> bool:
        quickest = math.inf
        for _ in range(_TRIES - 1):
            quickest = min(quickest, await self._time_echo())
            if quickest < _NEAR_SECONDS:
                return False
        # The echo between the scheduler and a worker comes before the client's last
        # one. So a spell of load that delays all of the client's delays that one too.
        inside_cluster = await self._call(TimeEcho(_ECHO_BYTES))
        quickest = min(quickest, await self._time_echo())
        return quickest >= _NEAR_SECONDS and quickest > _RATIO * inside_cluster

    async def _time_echo(self) -> float:
        """Return the seconds that an echo takes to the scheduler and back."""
        started = monotonic()
        await self._call(Echo(os.urandom(_ECHO_BYTES)))
        return monotonic() - started
