"""The way to one worker's agent: direct if it works, or else through the scheduler."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Any

from distributed.comm import Comm

from dask_cpcode.old_cluster import agent
from dask_cpcode.old_cluster.internals import OP, Endpoint, Message

#: Seconds before a silent direct call is looked into, and for a direct ping.
_DOUBT, _PING_LIMIT = 0.5, 1.0
#: Seconds between tries to get back to the direct way.
_RETRY = 15.0


class Link:
    """Each call has a connection to itself, so a frozen worker blocks no other."""

    def __init__(
        self, endpoint: Endpoint, address: str, on_detour: Callable[[str], None]
    ) -> None:
        self._endpoint = endpoint
        self._address = address
        self._on_detour = on_detour
        self._idle: list[Comm] = []
        #: The direct calls under way, each with its connection or its attempt at one.
        self._busy: dict[object, Comm | asyncio.Task[Comm]] = {}
        self._relayed = False
        self._closed = False
        self._check_at: float | None = None
        self._checking: asyncio.Task[None] | None = None

    @property
    def in_use(self) -> bool:
        return bool(self._busy)

    async def call(self, **message: Any) -> Message:
        """Raises `OSError` if the worker is out of reach."""
        if not self._relayed:
            if self._check_at is None:
                self._check_at = monotonic() + _DOUBT
            try:
                reply = await self._direct(message)
            except OSError:
                if not self._relayed:
                    raise
            else:
                self._check_at = monotonic() + _DOUBT if self._busy else None
                return agent.check(reply)
        return await self._relay(message)

    def watch(self) -> None:
        """Called now and then, to look into a worker that does not answer."""
        due = self._check_at is not None and monotonic() > self._check_at
        if due and self._checking is None:
            self._checking = asyncio.create_task(self._check())

    def close(self) -> None:
        self._closed = True
        if self._checking:
            self._checking.cancel()
        self._hang_up()

    async def _direct(self, message: Message, fresh: bool = False) -> Message:
        call = object()
        try:
            if self._idle and not fresh:
                comm = self._idle.pop()
            else:
                comm = await self._connect(call)
            self._busy[call] = comm
            try:
                await comm.write({"op": OP, **message}, on_error="raise")
                reply: Message = await comm.read()
            except BaseException:
                comm.abort()  # Its answer must never be read as another call's.
                raise
        finally:
            self._busy.pop(call, None)
        if self._closed or len(self._idle) >= 4:
            comm.abort()
        else:
            self._idle.append(comm)
        return reply

    async def _connect(self, call: object) -> Comm:
        attempt = asyncio.create_task(self._endpoint.connect(self._address, 10))
        self._busy[call] = attempt
        try:
            await asyncio.wait([attempt])
        finally:
            attempt.cancel()
        if attempt.cancelled():
            raise OSError(f"Gave up connecting to {self._address}")
        return attempt.result()

    async def _relay(self, message: Message) -> Message:
        call = self._endpoint.call(
            action="relay", address=self._address, message=message
        )
        return agent.check(await call)

    async def _check(self) -> None:
        ping = {"action": "ping"}
        try:
            # A frozen worker holds this up, so checks do not pile up.
            await self._relay(ping)
            direct = await _in_time(self._direct(ping, fresh=True))
            if direct:
                self._relayed = False
            elif not self._relayed and await _in_time(self._relay(ping)):
                self._relayed = True
                self._on_detour(self._address)
                self._hang_up()
        except OSError:
            pass
        finally:
            self._checking = None
            self._check_at = monotonic() + _RETRY if self._relayed else None
            if self._busy and not self._relayed:
                self._check_at = monotonic() + 4 * _DOUBT

    def _hang_up(self) -> None:
        for line in [*self._idle, *self._busy.values()]:
            line.cancel() if isinstance(line, asyncio.Task) else line.abort()
        self._idle.clear()


async def _in_time(call: Any) -> bool:
    try:
        await asyncio.wait_for(call, _PING_LIMIT)
    except (OSError, asyncio.TimeoutError):
        return False
    return True
