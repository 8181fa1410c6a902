"""Calls from one process to another, over Dask's comms.

A call is one message from ``messages.py`` and one reply. We pickle both ourselves, so
that the scheduler can relay them unopened, and an error that the callee raises is
raised again in the caller. Clients, the scheduler and workers all use `CommPool` to
call, and `reply_to` to answer.
"""

from __future__ import annotations

import asyncio
import logging
import pickle
import socket
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from types import TracebackType
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import dask
import numpy as np
from dask.utils import parse_timedelta
from distributed import Client, Scheduler, Worker
from distributed.comm import Comm
from distributed.protocol import to_serialize

from dask_cpcode._cluster import internals, takeover
from dask_cpcode._cluster.messages import NAME, Peer

logger = logging.getLogger("dask_cpcode")

T = TypeVar("T")
#: A message as Dask's comms carry it. The scheduler relays one without opening it.
Packed = dict[str, Any]

#: Below this size, two copies cost less than a frame of its own.
_INLINE_BYTES = 2**17
_IDLE_CONNECTIONS = 4
#: The id of a peer that may be any scheduler. A worker is not told its scheduler's id.
ANY_SCHEDULER = "any scheduler"


class _Failure(NamedTuple):
    """A reply that stands for an exception, which `unpack` raises."""

    error: bytes


def pack(message: object) -> Packed:
    """Pickle a message. Large arrays become frames of their own, and are not copied."""
    buffers = []

    def inline(buffer: pickle.PickleBuffer) -> bool:
        raw = buffer.raw()
        if raw.nbytes >= _INLINE_BYTES:
            buffers.append(to_serialize(np.frombuffer(raw, np.uint8)))
        return raw.nbytes < _INLINE_BYTES

    body = pickle.dumps(message, 5, buffer_callback=inline)
    large = len(body) >= 16 * _INLINE_BYTES  # Dask then splits it, as some comms need.
    return {"body": to_serialize(body) if large else body, "buffers": buffers}


def unpack(packed: Packed) -> Any:
    """Return the message in a packed one, or raise the error that it carries."""
    body, *buffers = map(internals.opened, (packed["body"], *packed["buffers"]))
    message = pickle.loads(body, buffers=buffers)
    if isinstance(message, _Failure):
        raise load_error(message.error)
    return message


def dump_error(error: BaseException, traceback: object = None) -> bytes:
    """Pickle an error with its traceback, or its repr if it cannot be unpickled."""
    try:
        dumped: bytes = cloudpickle.dumps((error, traceback or error.__traceback__))
        pickle.loads(dumped)
    except Exception:
        return pickle.dumps((RuntimeError(repr(error)), None))
    return dumped


def load_error(dumped: bytes) -> BaseException:
    try:
        found: tuple[BaseException, TracebackType | None] = pickle.loads(dumped)
    except Exception as cause:
        return RuntimeError(f"An error on the cluster cannot be read here: {cause!r}")
    error, traceback = found
    return error.with_traceback(traceback)


def pack_error(error: BaseException) -> Packed:
    return pack(_Failure(dump_error(error)))


async def reply_to(
    packed: Packed, handle: Callable[[object], Awaitable[object]]
) -> Packed:
    """Handle a packed request, and return the packed reply or the packed error."""
    try:
        return pack(await handle(unpack(packed)))
    except Exception as error:
        return pack_error(error)


async def while_connected(comm: Comm, work: Awaitable[T]) -> T:
    """Wait for ``work``, and cancel it if the caller hangs up."""
    task = asyncio.ensure_future(work)
    try:
        while not (await asyncio.wait([task], timeout=0.25))[0]:
            if comm.closed():
                raise OSError("The caller has hung up.")
        if task.cancelled():
            raise OSError("The work was called off.")
        return task.result()
    finally:
        task.cancel()


def spawn(
    coroutine: Coroutine[object, None, T], on_error: Callable[[str], None] | None = None
) -> asyncio.Task[T]:
    """Start a task, and keep a reference to it until it ends, as asyncio does not.

    If it fails, ``on_error`` gets a description. With no ``on_error``, nothing is
    logged.
    """

    def report(task: asyncio.Task[T]) -> None:
        if on_error and not task.cancelled() and (error := task.exception()):
            logger.error("A background task failed.", exc_info=error)
            on_error(f"a background task raised {error!r}")

    task = asyncio.ensure_future(coroutine)
    _running.add(task)
    task.add_done_callback(_forget)
    if on_error:
        task.add_done_callback(report)
    return task


_running: set[asyncio.Task[object]] = set()


def _forget(task: asyncio.Task[object]) -> None:
    _running.discard(task)
    if not task.cancelled():
        task.exception()


class CommPool:
    """The connections to one scheduler or worker.

    Each call has a connection to itself, so a call that hangs blocks no other. A few
    idle connections are kept for later calls. A call raises `OSError` if the peer is
    out of reach, or another process has taken its address. Whoever creates a pool must
    `close` it, which it does when the peer leaves.
    """

    def __init__(
        self, peer: Peer, node: Client | Scheduler | Worker, deserialize: bool = True
    ) -> None:
        self.peer = peer
        self._node = node
        self._deserialize = deserialize
        self._idle: list[Comm] = []
        #: The calls under way, each with its connection or its attempt at one.
        self._busy: dict[object, Comm | asyncio.Task[Comm]] = {}
        self._closed = False

    @property
    def in_use(self) -> bool:
        return bool(self._busy)

    async def call(self, message: object) -> Any:
        """Send one of our messages, and return its reply or raise its error."""
        return unpack(await self.send(pack(message)))

    async def send(self, packed: Packed, fresh: bool = False) -> Packed:
        """Send a packed message, on a new connection if ``fresh``. Unpack nothing."""
        reply = await self.exchange({"op": NAME, **packed}, fresh)
        if not isinstance(reply, Mapping):
            raise OSError(f"{self.peer.address} says that our plugin was removed.")
        if "body" not in reply:
            cause = reply.get("exception_text", reply)
            raise RuntimeError(f"{self.peer.address} refused a request: {cause}")
        return dict(reply)

    async def exchange(self, message: Packed, fresh: bool = False) -> Any:
        """Send a request to any of the peer's handlers, and return its reply."""
        comm, reply = await self._request(message, fresh)
        self._keep(comm)
        return reply

    async def take_over(self) -> socket.socket | None:
        """Return a socket from which the worker now reads raw frames.

        Return None if the connection is not plain TCP, or the worker declines.
        """
        if not self.peer.address.startswith("tcp://"):
            return None
        comm, agreed = await self._request({"op": NAME, "raw": True}, fresh=False)
        if agreed is True and takeover.is_possible(comm) and not self._closed:
            return takeover.take(comm)
        broken = comm.closed() or self._closed
        comm.abort()
        if broken or agreed is None:  # None, if the worker has no handler yet.
            raise OSError(f"{self.peer.address} accepts no requests.")
        return None

    async def _request(self, message: Packed, fresh: bool) -> tuple[Comm, object]:
        call = object()
        try:
            while self._idle and self._idle[-1].closed():
                self._idle.pop()
            if self._idle and not fresh:
                comm = self._idle.pop()
            else:
                attempt = self._busy[call] = spawn(self._connect())
                # Dask's own limit does not cover the handshake.
                setting = dask.config.get("distributed.comm.timeouts.connect")
                limit = parse_timedelta(setting)
                try:
                    await asyncio.wait([attempt], timeout=limit)
                finally:
                    attempt.cancel()
                if not attempt.done() or attempt.cancelled():
                    address = self.peer.address
                    raise OSError(f"Could not connect to {address} in {limit:g} s.")
                comm = attempt.result()
            self._busy[call] = comm
            return comm, await _exchange(comm, message)
        finally:
            self._busy.pop(call, None)

    def _keep(self, comm: Comm) -> None:
        if self._closed or len(self._idle) >= _IDLE_CONNECTIONS:
            comm.abort()
        else:
            self._idle.append(comm)

    async def _connect(self) -> Comm:
        address, expected = self.peer
        comm = await internals.connect(self._node, address, self._deserialize)
        if expected == ANY_SCHEDULER:
            return comm
        brief = {"n_workers": 0} if expected.startswith("Scheduler") else {}
        identity = await _exchange(comm, {"op": "identity", **brief})
        if not isinstance(identity, Mapping) or identity.get("id") != expected:
            comm.abort()
            raise OSError(f"Another process has taken the address {address}.")
        return comm

    def hang_up(self) -> None:
        """Abort every connection and call. Later calls connect again."""
        for connection in [*self._idle, *self._busy.values()]:
            if isinstance(connection, asyncio.Task):
                connection.cancel()
            else:
                connection.abort()
        self._idle.clear()

    def close(self) -> None:
        self._closed = True
        self.hang_up()


async def _exchange(comm: Comm, message: Packed) -> object:
    try:
        await comm.write(message, on_error="raise")
        return await comm.read()
    except BaseException:
        comm.abort()  # Its reply must never be read as another call's.
        raise
