"""Passing a large x on to other workers, so that the client sends it to only a few."""

from __future__ import annotations

import asyncio

import numpy as np
from distributed import Worker

from dask_cpcode._cluster.asks import GetOperand, NoOperandError, Relayed
from dask_cpcode._cluster.worker.peers import Neighbours

#: Seconds that a connection to another worker outlives its last use.
_IDLE = 30.0


class Operands:
    def __init__(self, worker: Worker) -> None:
        self.neighbours = Neighbours(worker, _IDLE)
        self._offers: dict[str, asyncio.Future[np.ndarray]] = {}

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
        call = self.neighbours.call(relayed.worker, GetOperand(relayed))
        try:
            x: np.ndarray = await asyncio.wait_for(call, relayed.limit)
        except (OSError, asyncio.TimeoutError):
            raise NoOperandError from None
        return x
