"""Passing a large x on to other workers, so that the client sends it to only a few."""

from __future__ import annotations

import asyncio

import numpy as np
from distributed import Worker

from dask_cpcode._cluster.asks import GetOperand, NoOperandError, Relayed
from dask_cpcode._cluster.link import Link
from dask_cpcode._cluster.messages import Peer

#: Seconds that a connection to another worker outlives its last use.
_IDLE = 30.0


class Operands:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._offers: dict[str, asyncio.Future[np.ndarray]] = {}
        self._links: dict[Peer, tuple[Link, asyncio.TimerHandle]] = {}

    def _offer(self, relayed: Relayed) -> asyncio.Future[np.ndarray]:
        if relayed.name not in self._offers:
            loop = asyncio.get_running_loop()
            self._offers[relayed.name] = loop.create_future()
            loop.call_later(relayed.limit, self._offers.pop, relayed.name)
        return self._offers[relayed.name]

    def offer(self, relayed: Relayed, x: np.ndarray) -> None:
        if not (offer := self._offer(relayed)).done():
            offer.set_result(x)

    async def serve(self, relayed: Relayed) -> np.ndarray:
        offer = self._offer(relayed)
        if not (await asyncio.wait([offer], timeout=relayed.limit))[0]:
            raise NoOperandError
        return offer.result()

    async def fetch(self, relayed: Relayed) -> np.ndarray:
        """Raises `NoOperandError` if x is late. The client then sends it."""
        peer, loop = relayed.worker, asyncio.get_running_loop()
        link, timer = self._links.get(peer) or (Link(peer, self._worker), None)
        if timer:
            timer.cancel()
        self._links[peer] = link, loop.call_later(_IDLE, self._drop, peer)
        try:
            x: np.ndarray = await asyncio.wait_for(
                link.call(GetOperand(relayed)), relayed.limit
            )
        except (OSError, asyncio.TimeoutError):
            raise NoOperandError from None
        return x

    def _drop(self, peer: Peer) -> None:
        link, timer = self._links.pop(peer)
        timer.cancel()
        link.close()

    def close(self) -> None:
        for peer in list(self._links):
            self._drop(peer)
