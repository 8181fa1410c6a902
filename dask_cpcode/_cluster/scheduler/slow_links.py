"""Finds the workers whose network link is far slower than the others'.

Such a worker answers pings, so it does not count as silent. But rows take a long time
to reach it or leave it, so an array that is still loading goes around it.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
import os
from collections.abc import Callable, Mapping

from dask_cpcode._cluster.comms import CommPool, spawn
from dask_cpcode._cluster.messages import Echo, Peer

#: The bytes that go to a worker and back.
_ECHO_BYTES = 2**17
#: A link is slow if the echo takes this many seconds more than two pings, and this
#: many times as long as the quickest worker's, in each of this many tries.
_LEAST_SECONDS, _RATIO, _TRIES = 0.2, 10, 2
#: Seconds for which a measurement stands, on up to ten workers. More wait longer.
_VALID = 10.0
#: The echoes that may share the scheduler's own link.
_AT_ONCE = 8


class SlowLinks:
    """Times echoes to workers on request. The `WorkerMonitor` owns one for life."""

    def __init__(self, wake: Callable[[], None], clock: Callable[[], float]) -> None:
        self._wake, self._clock = wake, clock
        #: The seconds of each worker's last echo; infinite if it was too slow.
        self._seconds: dict[Peer, float] = {}
        self._started_at: dict[Peer, float] = {}
        self._measuring: dict[Peer, asyncio.Task[None]] = {}
        self._turns = asyncio.Semaphore(_AT_ONCE)

    @property
    def workers(self) -> set[Peer]:
        """The workers with slow links. If all links are alike, none counts as slow."""
        slow = {peer for peer, took in self._seconds.items() if took == math.inf}
        return slow if 2 * len(slow) <= len(self._seconds) else set()

    def measure(self, pools: Mapping[Peer, CommPool], max_age: float) -> None:
        """Start to measure the links that were not measured in the last seconds."""
        stale = self._clock() - min(max_age, _VALID * max(1, len(pools) / 10))
        for peer in pools.keys() - self._measuring.keys():
            if self._started_at.get(peer, -math.inf) < stale:
                self._started_at[peer] = self._clock()
                self._measuring[peer] = spawn(self._measure(peer, pools[peer]))

    def forget(self, peer: Peer) -> None:
        """Drop what is known of a worker that has left."""
        if task := self._measuring.pop(peer, None):
            task.cancel()
        self._seconds.pop(peer, None)
        self._started_at.pop(peer, None)

    async def _measure(self, peer: Peer, comms: CommPool) -> None:
        try:
            async with self._turns:
                for _ in range(_TRIES):
                    if (took := await self._time_echo(comms)) < math.inf:
                        break
            self._seconds[peer] = took
            self._wake()
        except OSError:  # The monitor's pings deal with a worker that is out of reach.
            pass
        finally:
            self._measuring.pop(peer, None)

    async def _time_echo(self, comms: CommPool) -> float:
        # A busy worker is slow to answer both, and a slow link delays only the echo.
        started = self._clock()
        await comms.call(Echo(b""))
        ping, started = self._clock() - started, self._clock()
        quickest = min(filter(math.isfinite, self._seconds.values()), default=0.0)
        limit = max(_LEAST_SECONDS, _RATIO * quickest) + 2 * ping
        with contextlib.suppress(asyncio.TimeoutError):
            await asyncio.wait_for(comms.call(Echo(os.urandom(_ECHO_BYTES))), limit)
            return self._clock() - started
        return math.inf
