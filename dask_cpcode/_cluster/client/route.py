"""The way to one worker: direct if that works, or else through the scheduler."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Any

from dask_cpcode._cluster import link
from dask_cpcode._cluster.asks import Multiply
from dask_cpcode._cluster.client.lines import Lines
from dask_cpcode._cluster.link import Link, Packed
from dask_cpcode._stripes.orders import Answer, Landing

#: Seconds before a silent direct call is looked into, and for a direct ping.
_DOUBT, _PING_LIMIT = 0.5, 1.0
#: The round trips through the scheduler that a direct ping may take on top.
_DETOUR_PINGS = 10
#: Seconds between tries to get back to the direct way.
_RETRY = 15.0


class Route:
    """Carries calls to one worker, and takes the detour while it is cut off."""

    def __init__(
        self,
        direct: Link,
        scheduler: Link,
        on_detour: Callable[[str], None],
        may_be_direct: bool,
        cut_off: bool = False,
    ) -> None:
        """One that is thought ``cut_off`` starts on the detour, and checks that."""
        self._direct, self._scheduler = direct, scheduler
        self._on_detour = on_detour
        self.detoured = cut_off or not may_be_direct
        self._check_at = monotonic() if cut_off and may_be_direct else None
        self._checking: asyncio.Task[None] | None = None
        self._lines = Lines(self._on_answer)
        self._takes_frames = True

    @property
    def in_use(self) -> bool:
        return bool(self._lines.busy) or self._direct.in_use

    def multiply(
        self, message: Multiply, landing: Landing, raw: bool
    ) -> asyncio.Future[Answer]:
        """As `call`, but in raw frames if ``raw`` and the connection allows it."""
        if not (raw and self._takes_frames) or self.detoured:
            return link.spawn(self.call(message))
        self._on_call()
        if line := self._lines.take():
            return line.ask(message, landing)
        return link.spawn(self._on_new_line(message, landing))

    async def _on_new_line(self, message: Multiply, landing: Landing) -> Answer:
        if not self.detoured:
            if sock := await self._direct.take_over():
                return await self._lines.add(sock).ask(message, landing)
            self._takes_frames = False
        answer: Answer = await self.call(message)
        return answer

    async def call(self, message: object) -> Any:
        """Raises `OSError` if the worker is out of reach."""
        packed = link.pack(message)
        if self.detoured:
            return link.unpack(await self._through_scheduler(packed))
        self._on_call()
        # A call that a detour cuts short is not sent again: it may have arrived.
        reply = await self._direct.send(packed)
        self._on_answer()
        return link.unpack(reply)

    def _on_call(self) -> None:
        if self._check_at is None:
            self._check_at = monotonic() + _DOUBT

    def _on_answer(self) -> None:
        self._check_at = monotonic() + _DOUBT if self.in_use else None

    def watch(self) -> None:
        """Called now and then, to look into a worker that does not answer."""
        due = self._check_at is not None and monotonic() > self._check_at
        if due and self._checking is None:
            self._checking = link.spawn(self._check())

    def close(self) -> None:
        if self._checking:
            self._checking.cancel()
        self._direct.close()
        self._lines.hang_up()

    async def _through_scheduler(self, packed: Packed) -> Packed:
        return await self._scheduler.send(
            {**packed, "onward": tuple(self._direct.peer)}
        )

    async def _check(self) -> None:
        ping = link.pack(None)
        try:
            # A frozen worker holds this up, so checks do not pile up.
            link.unpack(await self._through_scheduler(ping))
            direct = link.spawn(self._direct.send(ping, fresh=True))
            try:
                await asyncio.wait([direct], timeout=_PING_LIMIT)
                # A slow worker is slow both ways, so the other way must win by far.
                for _ in range(_DETOUR_PINGS):
                    if not direct.done():
                        link.unpack(await self._through_scheduler(ping))
                works = direct.done() and not direct.exception()
            finally:
                direct.cancel()
            if works:
                self.detoured = False
            elif not self.detoured:
                link.unpack(await self._through_scheduler(ping))
                self.detoured = True
                self._on_detour(self._direct.peer.address)
                self._direct.hang_up()
                self._lines.hang_up()
        except OSError:
            pass
        finally:
            self._checking = None
            self._check_at = monotonic() + _RETRY if self.detoured else None
            if self.in_use and not self.detoured:
                self._check_at = monotonic() + 4 * _DOUBT
