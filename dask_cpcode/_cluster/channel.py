"""Calls to one worker, which go through the scheduler while it is out of reach.

Clients use a channel for products and uploads, and workers use one to fetch rows from
each other. Every worker can reach the scheduler, so a link that is cut between two
other processes costs only speed.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Any

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.comms import CommPool, Packed

#: The seconds that a direct call may go unanswered before the channel checks the link,
#: and the seconds that the direct ping of that check may take.
_DOUBT, _PING_LIMIT = 0.5, 1.0
#: After that limit, the direct ping still has the time of so many pings through the
#: scheduler.
_DETOUR_PINGS = 10
#: Seconds between checks of whether a detour is still needed.
_DIRECT_RETRY = 15.0


class WorkerChannel:
    """Carries calls to one worker, directly or on a detour through the scheduler.

    When a direct call stays unanswered, the channel pings the worker both ways. If only
    the scheduler gets through, the calls under way fail, and later ones take the
    detour.

    A `ClientExtension`, or a worker's `PeerChannels`, owns one for each worker that it
    is using. The owner calls `watch` several times a second, and `close` at the end.

    Parameters
    ----------
    direct, scheduler : CommPool
        The connections to the worker and to the scheduler.
    on_detour : callable
        Is called with the worker's address when the channel changes to the detour.
    may_be_direct : bool
        If False, every call takes the detour.
    cut_off : bool
        Whether the worker was out of reach last time. The channel then starts on the
        detour, and checks whether that is still needed.
    """

    def __init__(
        self,
        direct: CommPool,
        scheduler: CommPool,
        on_detour: Callable[[str], None],
        may_be_direct: bool,
        cut_off: bool = False,
    ) -> None:
        self._direct, self._scheduler = direct, scheduler
        self._on_detour = on_detour
        self.detoured = cut_off or not may_be_direct
        #: When to check the direct link next, or None if there is no reason to.
        self._check_at = monotonic() if cut_off and may_be_direct else None
        self._checking: asyncio.Task[None] | None = None

    @property
    def in_use(self) -> bool:
        """Whether a direct call is under way."""
        return self._direct.in_use

    async def call(self, message: object) -> Any:
        """Return the worker's reply, or raise `OSError` if it is out of reach."""
        packed = comms.pack(message)
        if self.detoured:
            return comms.unpack(await self._through_scheduler(packed))
        self._on_call()
        # A call that a detour cuts short is not sent again: it may have arrived.
        reply = await self._direct.send(packed)
        self._on_answer()
        return comms.unpack(reply)

    def _on_call(self) -> None:
        """Schedule a check, in case the direct call that is starting gets no answer."""
        if self._check_at is None:
            self._check_at = monotonic() + _DOUBT

    def _on_answer(self) -> None:
        """Put the check off, as an answer has shown that the direct link works."""
        self._check_at = monotonic() + _DOUBT if self.in_use else None

    def watch(self) -> None:
        """Start a check of the direct link, if one is due."""
        due = self._check_at is not None and monotonic() > self._check_at
        if due and self._checking is None:
            self._checking = comms.spawn(self._check())

    def close(self) -> None:
        if self._checking:
            self._checking.cancel()
        self._direct.close()
        self._hang_up()

    def _hang_up(self) -> None:
        """End the direct connections, so that the calls on them fail."""
        self._direct.hang_up()

    async def _through_scheduler(self, packed: Packed) -> Packed:
        return await self._scheduler.send(
            {**packed, "onward": tuple(self._direct.peer)}
        )

    async def _check(self) -> None:
        """Ping the worker both ways, and choose the way for later calls."""
        ping = comms.pack(None)
        try:
            # A frozen worker holds this ping up. So it is not mistaken for a cut link,
            # and no further check starts meanwhile.
            comms.unpack(await self._through_scheduler(ping))
            direct = comms.spawn(self._direct.send(ping, fresh=True))
            try:
                await asyncio.wait([direct], timeout=_PING_LIMIT)
                # A slow worker is slow both ways, so the detour must win by far.
                for _ in range(_DETOUR_PINGS):
                    if not direct.done():
                        comms.unpack(await self._through_scheduler(ping))
                works = direct.done() and not direct.exception()
            finally:
                direct.cancel()
            if works:
                self.detoured = False
            elif not self.detoured:
                comms.unpack(await self._through_scheduler(ping))
                self.detoured = True
                self._on_detour(self._direct.peer.address)
                self._hang_up()
        except OSError:
            pass
        finally:
            self._checking = None
            self._check_at = monotonic() + _DIRECT_RETRY if self.detoured else None
            if self.in_use and not self.detoured:
                self._check_at = monotonic() + 4 * _DOUBT
