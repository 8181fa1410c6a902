"""A client's channel to one worker, which carries products as raw frames."""

from __future__ import annotations

import asyncio
from functools import cached_property

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.channel import WorkerChannel
from dask_cpcode._cluster.client.raw_connections import RawPool
from dask_cpcode._stripes.orders import Answer, AnswerBuffer, Order


class ProductChannel(WorkerChannel):
    """A `WorkerChannel` that also keeps raw connections to the worker, for products."""

    #: Whether the worker's connections can carry raw frames. Under TLS they cannot.
    _takes_frames = True

    @cached_property
    def _raw_pool(self) -> RawPool:
        return RawPool(self._on_answer)

    @property
    def in_use(self) -> bool:
        return bool(self._raw_pool.busy) or super().in_use

    def multiply(
        self, order: Order, buffer: AnswerBuffer, raw: bool
    ) -> asyncio.Future[Answer]:
        """Send an order, in raw frames if ``raw`` is set and the link allows it."""
        if not (raw and self._takes_frames) or self.detoured:
            return comms.spawn(self.call(order))
        self._on_call()
        if connection := self._raw_pool.take():
            return connection.ask(order, buffer)
        return comms.spawn(self._on_new_connection(order, buffer))

    async def _on_new_connection(self, order: Order, buffer: AnswerBuffer) -> Answer:
        if not self.detoured:
            if sock := await self._direct.take_over():
                return await self._raw_pool.add(sock).ask(order, buffer)
            self._takes_frames = False
        answer: Answer = await self.call(order)
        return answer

    def _hang_up(self) -> None:
        super()._hang_up()
        self._raw_pool.hang_up()
