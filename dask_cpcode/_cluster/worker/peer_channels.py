"""A worker's calls to other workers, to fetch the inputs of a build or a pass."""

from __future__ import annotations

import asyncio
import logging
from collections import Counter
from time import monotonic
from typing import Any

from distributed import Worker

from dask_cpcode._cluster.channel import WorkerChannel
from dask_cpcode._cluster.comms import ANY_SCHEDULER, CommPool, spawn
from dask_cpcode._cluster.messages import Peer

logger = logging.getLogger("dask_cpcode")

#: Seconds between looks at the channels.
_INTERVAL = 0.1
#: Seconds for which an unused channel is kept, and one on the detour, which took a
#: while to find.
_IDLE, _DETOUR_IDLE = 2.0, 60.0


class PeerChannels:
    """Keeps a channel to each worker that was called in the last few seconds."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._scheduler = CommPool(
            Peer(worker.scheduler.address, ANY_SCHEDULER), worker
        )
        self._channels: dict[Peer, WorkerChannel] = {}
        self._under_way: Counter[Peer] = Counter()
        self._used_at: dict[Peer, float] = {}
        self._watching: asyncio.Task[None] | None = None

    async def call(self, peer: Peer, message: object) -> Any:
        """Return the peer's reply. The message must be safe to send twice."""
        if peer not in self._channels:
            direct = CommPool(peer, self._worker)
            self._channels[peer] = WorkerChannel(
                direct, self._scheduler, self._on_detour, may_be_direct=True
            )
            self._watching = self._watching or spawn(self._watch())
        channel = self._channels[peer]
        was_direct = not channel.detoured
        self._under_way[peer] += 1
        try:
            return await channel.call(message)
        except OSError:
            if was_direct and channel.detoured:
                return await channel.call(message)
            raise
        finally:
            self._under_way -= Counter([peer])
            self._used_at[peer] = monotonic()

    def _on_detour(self, address: str) -> None:
        logger.warning(
            "%s cannot reach the worker %s. Rows go through the scheduler between the "
            "two, which is slower.",
            self._worker.address,
            address,
        )

    async def _watch(self) -> None:
        try:
            while self._channels:
                await asyncio.sleep(_INTERVAL)
                for peer, channel in list(self._channels.items()):
                    idle = _DETOUR_IDLE if channel.detoured else _IDLE
                    if self._under_way[peer]:
                        channel.watch()
                    elif monotonic() - self._used_at[peer] > idle:
                        del self._used_at[peer]
                        self._channels.pop(peer).close()
        finally:
            self._watching = None
            self._scheduler.hang_up()

    def close(self) -> None:
        self._scheduler.close()
        while self._channels:
            self._channels.popitem()[1].close()
