"""Our part of a worker: it takes requests, on Dask's comms and as raw frames.

An order comes straight from the client, on a connection that its answer goes back on.
With ``transport="tasks"`` it waits here for its task, which the scheduler sends::

    direct  order ─▶ ConnectionHandler ─▶ _serve_order ─▶ Arithmetic.at_once
    tasks   order ─▶ ConnectionHandler ─▶ _serve_order ─▶ _await_task ─┐
            task  ─▶ tasks.multiply ─────────────────────▶ run_task ◀──┘
                                                              └─▶ Arithmetic.on_loop

With no raw frames, orders come through `_reply` instead of a `ConnectionHandler`.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import math
from collections.abc import Callable

from dask.typing import Key
from distributed import Reschedule, Status, Worker
from distributed.comm import Comm

from dask_cpcode._cluster import comms, internals, takeover
from dask_cpcode._cluster.messages import (
    NAME,
    Build,
    CutChunk,
    Echo,
    GetFreeMemory,
    GetPiece,
    GetRows,
)
from dask_cpcode._cluster.product_messages import (
    GetExponents,
    GetUsedColumns,
    RunAsClient,
)
from dask_cpcode._cluster.worker import builder, fetcher
from dask_cpcode._cluster.worker.arithmetic import Arithmetic
from dask_cpcode._cluster.worker.connection_handler import ConnectionHandler
from dask_cpcode._cluster.worker.peer_channels import PeerChannels
from dask_cpcode._cluster.worker.row_passes import RowPasses
from dask_cpcode._cluster.worker.store import PieceStore
from dask_cpcode._stripes.orders import Answer, Order
from dask_cpcode._stripes.scratch import Scratch, Scratches

#: Seconds that a task waits for its order before it gives its thread back.
_ORDER_WAIT = 0.1
#: Dask does not count scratch memory. So it is at most this part of the memory limit,
#: and so many bytes, and is given up after so many idle seconds.
_SCRATCH_PART, _SCRATCH_BYTES, _SCRATCH_IDLE = 1 / 50, 2**27, 1.0


class WorkerExtension:
    """Hands each request to the part of this worker that serves it.

    The scheduler's plugin installs it. It lives until the worker closes, or until the
    plugin is removed.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker, self._loop = worker, asyncio.get_running_loop()
        about = worker.identity()
        memory = about["memory_limit"] or math.inf
        self._store = PieceStore(worker)
        self._peers = PeerChannels(worker)
        self._arithmetic = Arithmetic(self._store, about["nthreads"], memory)
        self._builder = builder.Builder(
            worker, self._store, self._peers, self._arithmetic.give_way
        )
        self._passes = RowPasses(
            self._store, self._arithmetic, self._peers, about["nthreads"]
        )
        self._handlers: list[ConnectionHandler] = []
        self._scratches = Scratches(
            min(_SCRATCH_PART * memory, _SCRATCH_BYTES), self._tidy_soon
        )
        #: Orders that wait for their tasks, and tasks that wait for their orders.
        self._orders: dict[Key, tuple[Order, asyncio.Future[Answer]]] = {}
        self._arrivals: dict[Key, asyncio.Future[None]] = {}
        self._has_resource = False
        internals.serve(worker, self._handle)
        internals.listen(worker, self._on_stream)

    def close(self) -> None:
        while self._handlers:
            self._handlers.pop().close()
        self._arithmetic.close()
        self._builder.close()
        self._store.close()
        self._passes.close()
        self._peers.close()
        for _, answer in self._orders.values():
            answer.cancel()

    def _on_stream(self, what: str) -> None:
        """Give or take the worker's resource, or leave, as the scheduler says."""
        self._has_resource = what == "give"
        resource = self._store.peer.resource
        internals.set_resource(self._worker, resource, lambda: self._has_resource)
        if what == "leave":
            self.close()
            self._store.clear()
            internals.serve(self._worker, None)
            internals.listen(self._worker, None)
            internals.extensions(self._worker).pop(NAME, None)

    async def _handle(self, comm: Comm, raw: bool = False, **packed: object) -> object:
        if raw:
            return await self._take_over(comm)
        return await comms.reply_to(packed, lambda message: self._reply(comm, message))

    async def _reply(self, comm: Comm, message: object) -> object:
        match message:
            case Order() if not self._must_wait(message):
                return await self._answer(message)
            case Order():
                return await comms.while_connected(comm, self._answer(message))
            case RunAsClient(function, arguments):
                work = function(self._worker, *arguments)
                return await comms.while_connected(comm, work)
            case GetUsedColumns(token, serials):
                return await self._arithmetic.piece_columns(token, serials)
            case GetExponents(token, serials, from_disk):
                read = self._store.get if from_disk else self._store.peek
                return [getattr(read(token, at), "exponents", None) for at in serials]
            case Build():
                await comms.while_connected(comm, self._builder.build(message))
            case GetPiece(token, serial):
                return self._store.get(token, serial)
            case GetRows():
                return fetcher.rows_of(self._store, message)
            case CutChunk():
                return (await fetcher.cut(self._store, message))[0]
            case Echo(data):
                return data
            case GetFreeMemory():
                return self._store.memory.free_memory()
        return None  # A ping.

    def _must_wait(self, order: Order) -> bool:
        """Return whether an order may wait for long, and so must notice a hang-up."""
        paused = self._worker.status == Status.paused
        return order.task is not None or paused or not _is_simple(order)

    # Raw frames

    async def _take_over(self, comm: Comm) -> object:
        """Turn a comm into a raw connection, if it is plain TCP."""
        if not takeover.is_possible(comm):
            return False
        # The caller's first frame follows our reply, and the comm must not read it. So
        # nothing is awaited between the write and the taking.
        await comm.write(True)
        handler = ConnectionHandler(
            takeover.take(comm), self._serve_order, self._scratches
        )
        handler.thread.start()
        alive = (one for one in self._handlers if one.thread.is_alive())
        self._handlers = [*alive, handler]
        return Status.dont_reply

    def _serve_order(
        self, order: Order, scratch: Scratch, hung_up: Callable[[], bool]
    ) -> Answer:
        """Answer in a handler's thread. An order that must wait goes to the loop."""
        waits = self._must_wait(order)
        if not waits and (answer := self._arithmetic.at_once(order, scratch)):
            return answer
        try:
            future = asyncio.run_coroutine_threadsafe(self._answer(order), self._loop)
        except RuntimeError:
            raise OSError("The worker has shut down.") from None
        while not concurrent.futures.wait([future], 0.25).done:
            if future.cancelled() or hung_up():
                future.cancel()
                raise OSError("The work was called off.")
        if future.cancelled():
            raise OSError("The work was called off.")
        return future.result()

    def _tidy_soon(self) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has stopped.
            self._loop.call_soon_threadsafe(self._tidy)

    def _tidy(self) -> None:
        """Free the scratch memory once no product has used it for a while."""
        if self._scratches.tidy(_SCRATCH_IDLE):
            self._store.forget_stacks()
        else:
            self._loop.call_later(_SCRATCH_IDLE / 2, self._tidy)

    # On the event loop

    async def _answer(self, order: Order) -> Answer:
        if order.task is not None:
            return await self._await_task(order.task, order)
        while self._worker.status == Status.paused:
            await asyncio.sleep(0.05)
        return await self._carry_out(order)

    async def _carry_out(self, order: Order) -> Answer:
        if _is_simple(order):
            return await self._arithmetic.on_loop(order)
        return await self._passes.answer(order)

    async def _await_task(self, key: Key, order: Order) -> Answer:
        """Wait until the task with this key has carried the order out."""
        answer: asyncio.Future[Answer] = self._loop.create_future()
        self._orders[key] = order, answer
        if (arrival := self._arrivals.get(key)) and not arrival.done():
            arrival.set_result(None)
        try:
            return await answer
        finally:
            self._orders.pop(key, None)

    async def run_task(self, key: Key) -> Answer | None:
        """Carry out the order for this task. The client never gathers the result."""
        if key not in self._orders:
            arrival = self._arrivals[key] = asyncio.get_running_loop().create_future()
            await asyncio.wait([arrival], timeout=_ORDER_WAIT)
            self._arrivals.pop(key, None)
            if key not in self._orders:
                raise Reschedule
        order, answer = self._orders.pop(key)
        try:
            result = await self._carry_out(order)
        except Exception as error:
            if not answer.done():
                answer.set_exception(error)
            return None  # The caller has the error.
        if not answer.done():
            answer.set_result(result)
        return result


def _is_simple(order: Order) -> bool:
    return order.row_pass is None or order.row_pass.is_simple


def install(worker: Worker) -> None:
    """Add our extension to a worker, unless it has one."""
    extensions = internals.extensions(worker)
    if NAME not in extensions:
        extensions[NAME] = WorkerExtension(worker)
