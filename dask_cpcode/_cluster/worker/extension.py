"""Our part of a worker: it answers requests, and multiplies."""

from __future__ import annotations

import asyncio
import math
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dask.typing import Key
from distributed import Reschedule, Status, Worker
from distributed.comm import Comm

from dask_cpcode._cluster import internals, link
from dask_cpcode._cluster.asks import GetExponents, GetOperand, Multiply
from dask_cpcode._cluster.messages import NAME
from dask_cpcode._cluster.worker import builder
from dask_cpcode._cluster.worker.relay import Operands
from dask_cpcode._cluster.worker.store import PieceStore
from dask_cpcode._stripes.orders import Answer, carry_out, combine

#: Multiplying this much takes less time than handing the work to a thread.
_QUICK_BYTES = 2**21
#: Seconds that a task waits for its order before it gives its thread back.
_ORDER_WAIT = 0.1
#: Seconds that a build waits for a product, at each of its tiles.
_GIVE_WAY = 0.005

_Run = list[tuple[int, Any, Any]]


class WorkerExtension:
    """The arithmetic runs in a pool of its own, as wide as the worker's.

    So it never blocks the event loop, and a task that waits for a product cannot
    starve it.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        about = worker.identity()
        self._threads: int = about["nthreads"]
        self._batch_bytes = (about["memory_limit"] or math.inf) / 20
        self._pool = ThreadPoolExecutor(self._threads, NAME)
        self._store = PieceStore(worker)
        self._operands = Operands(worker)
        self._multiplying = 0
        self._idle = threading.Event()
        self._idle.set()
        self._builder = builder.Builder(
            worker, self._store, lambda: self._idle.wait(_GIVE_WAY)
        )
        #: Orders that wait for their tasks, and tasks that wait for their orders.
        self._orders: dict[Key, tuple[Multiply, asyncio.Future[Answer]]] = {}
        self._arrivals: dict[Key, asyncio.Future[None]] = {}
        self._has_resource = False
        internals.serve(worker, self._handle)
        internals.listen(worker, self._on_stream)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._builder.close()
        self._store.close()
        self._operands.close()
        for _, answer in self._orders.values():
            answer.cancel()

    def _on_stream(self, what: str) -> None:
        self._has_resource = what == "give"
        resource = self._store.peer.resource
        internals.set_resource(self._worker, resource, lambda: self._has_resource)
        if what == "leave":
            self.close()
            self._store.clear()
            internals.serve(self._worker, None)
            internals.listen(self._worker, None)
            internals.extensions(self._worker).pop(NAME, None)

    async def _handle(self, comm: Comm, **packed: Any) -> link.Packed:
        return await link.reply_to(packed, lambda message: self._reply(comm, message))

    async def _reply(self, comm: Comm, message: Any) -> Any:
        if isinstance(message, Multiply) and (relayed := message.relayed):
            if message.order.x is not None:
                self._operands.offer(relayed, message.order.x)
            else:
                order = message.order._replace(x=await self._operands.fetch(relayed))
                message = message._replace(order=order)
        match message:
            case Multiply(task=None):
                if self._worker.status == Status.paused:
                    await link.while_connected(comm, self._resumed())
                return await self._multiply(message)
            case Multiply(task=key) if key is not None:
                return await link.while_connected(comm, self._await_task(key, message))
            case GetOperand(relayed):
                return await self._operands.serve(relayed)
            case GetExponents(token, serials):
                return [self._store.get(token, at).exponents for at in serials]
        return await self._builder.serve(comm, message)

    async def _resumed(self) -> None:
        while self._worker.status == Status.paused:
            await asyncio.sleep(0.05)

    async def _await_task(self, key: Key, message: Multiply) -> Answer:
        answer = asyncio.get_running_loop().create_future()
        self._orders[key] = message, answer
        if (arrival := self._arrivals.get(key)) and not arrival.done():
            arrival.set_result(None)
        try:
            return await answer  # type: ignore[no-any-return]
        finally:
            self._orders.pop(key, None)

    async def run_task(self, key: Key) -> Answer:
        if key not in self._orders:
            arrival = self._arrivals[key] = asyncio.get_running_loop().create_future()
            await asyncio.wait([arrival], timeout=_ORDER_WAIT)
            self._arrivals.pop(key, None)
            if key not in self._orders:
                raise Reschedule
        message, answer = self._orders.pop(key)
        try:
            result = await self._multiply(message)
        except Exception as error:
            if not answer.done():
                answer.set_exception(error)
            return None  # type: ignore[return-value]  # The caller has the error.
        if not answer.done():
            answer.set_result(result)
        return result

    async def _multiply(self, message: Multiply) -> Answer:
        order, answers = message.order, []
        run = asyncio.get_running_loop().run_in_executor
        self._multiplying += 1
        self._idle.clear()
        try:
            for batch, nbytes in self._batches(message):
                if nbytes * order.columns <= _QUICK_BYTES:
                    answers.append(carry_out(order, batch))
                    continue
                count = min(len(batch), self._threads)
                ends = [len(batch) * at // count for at in range(count + 1)]
                runs = map(batch.__getitem__, map(slice, ends, ends[1:]))
                work = [run(self._pool, carry_out, order, part) for part in runs]
                answers += await asyncio.gather(*work) if count > 1 else [await work[0]]
            if len(answers) == 1:
                return answers[0]
            return await run(self._pool, combine, answers)
        finally:
            self._multiplying -= 1
            if not self._multiplying:
                self._idle.set()

    def _batches(self, message: Multiply) -> Iterator[tuple[_Run, int]]:
        """An order in parts: few, as each wakes threads, but small, as it may spill."""
        token, order, *_ = message
        tables = order.sweep.tables if order.sweep else ()
        batch: _Run = []
        nbytes = 0
        for index, piece in enumerate(self._store.pieces(token, order.serials)):
            batch.append(
                (index, piece, tables and self._store.get(token, tables[index]))
            )
            nbytes += piece.nbytes
            if index == len(order.serials) - 1 or (
                nbytes >= self._batch_bytes and len(batch) >= self._threads
            ):
                yield batch, nbytes
                batch, nbytes = [], 0


def install(worker: Worker) -> None:
    extensions = internals.extensions(worker)
    if NAME not in extensions:
        extensions[NAME] = WorkerExtension(worker)
