"""A follower's copy of the keeper's report on one side."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Container
from time import monotonic

from dask_cpcode._errors import NotEnoughWorkersError
from dask_cpcode.old_cluster import decisions, internals
from dask_cpcode.old_cluster.internals import Message
from dask_cpcode.old_cluster.protocols import Share

logger = logging.getLogger("dask_cpcode")


class View:
    def __init__(self) -> None:
        #: Empty until the first report.
        self.shares: list[Share] = []
        #: Why the array can no longer be used, if it cannot.
        self.closed: str | None = None
        #: The last of our messages that the keeper has answered.
        self.receipt = 0
        self._report: Message = {}
        self._listeners: list[Callable[[], None]] = []
        self._changed = asyncio.Event()

    def on_change(self, listener: Callable[[], None]) -> None:
        self._listeners.append(listener)

    def update(self, report: Message, receipt: int) -> None:
        self._report = report
        self.shares = [Share(*share) for share in report["shares"]]
        self.receipt = max(self.receipt, receipt)
        self._announce()

    def close(self, reason: str) -> None:
        self.closed = reason
        self._announce()
        self._listeners.clear()

    def _announce(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
        for listener in self._listeners:
            listener()

    @property
    def building(self) -> bool:
        """Whether a share is on its way to a worker that responds."""
        return any(s.status == "building" and s.responsive for s in self.shares)

    def check(self) -> None:
        if self.closed:
            raise self.closed_error()

    async def change(self, timeout: float) -> None:
        """Wait for the next report, or for ``timeout``."""
        changed = asyncio.ensure_future(self._changed.wait())
        try:
            await asyncio.wait([changed], timeout=timeout)
        finally:
            changed.cancel()

    async def until(self, condition: Callable[[], object]) -> None:
        self.check()
        while not condition():
            await self.change(1.0)
            self.check()

    async def all_ready(self, worker_wait: float) -> None:
        """Wait for every share, but for a new worker only ``worker_wait`` seconds."""
        started = staffed = monotonic()
        reports = 0
        while True:
            self.check()
            statuses = {share.status for share in self.shares}
            if statuses == {"ready"}:
                return
            if "lost" in statuses:
                raise self.loss_error()
            if "vacant" not in statuses:
                staffed = monotonic()
            elif monotonic() - staffed > worker_wait:
                raise NotEnoughWorkersError(self.shortage())
            stuck = any(s.status != "ready" and not s.responsive for s in self.shares)
            if stuck and decisions.is_slow(monotonic() - started, None, reports):
                reports += 1
                logger.warning("Waiting for the shares of %s.", self.describe_unready())
            await self.change(0.5)

    def describe(self, without: Container[int]) -> str:
        """The positions other than ``without``, in words."""

        def words(position: int, share: Share) -> str:
            if share.worker is None:
                return f"position {position} (it has no worker)"
            notes = [f"position {position}"]
            notes += [] if share.responsive else ["not responding"]
            notes += [] if share.status == "ready" else ["share not built"]
            return f"{share.worker} ({', '.join(notes)})"

        named = [
            words(*pair) for pair in enumerate(self.shares) if pair[0] not in without
        ]
        return ", ".join(named) or "the scheduler"

    def describe_unready(self) -> str:
        shares = enumerate(self.shares)
        return self.describe({at for at, share in shares if share.status == "ready"})

    def closed_error(self) -> RuntimeError:
        return closed_error(str(self.closed))

    def _losses(self) -> str:
        ready = sum(share.status == "ready" for share in self.shares)
        losses = "; ".join(self._report["losses"])
        return f"Only {ready} of {len(self.shares)} shares are in place" + (
            f": {losses}." if losses else "."
        )

    def shortage(self) -> str:
        vacant = sum(share.status == "vacant" for share in self.shares)
        return (
            f"{self._losses()} No spare worker is free for {vacant} of the positions. "
            "Add workers, and this array will heal by itself; or close it and call "
            "coded(A) with a smaller n."
        )

    def loss_error(self) -> BaseException:
        if self._report["error"]:
            return internals.load_error(self._report["error"])
        fault = self._report["source_fault"]
        return NotEnoughWorkersError(
            f"{self._losses()} The rest cannot be rebuilt"
            + (f" from so few, nor from A, as {fault}." if fault else ".")
            + " Load A again and call coded(A)."
        )


def closed_error(reason: str) -> RuntimeError:
    return RuntimeError(
        f"This coded array is closed: {reason}. Call coded(A) for a new one."
    )
