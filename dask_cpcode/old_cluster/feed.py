"""Sends the shares of a matrix in the client's memory, each straight to its worker.

No share depends on another worker, so a frozen one holds up only its own.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Mapping
from typing import Any

from dask_cpcode.old_cluster import internals
from dask_cpcode.old_cluster.link import Link
from dask_cpcode.old_cluster.protocols import Share
from dask_cpcode.old_cluster.view import View

#: Seconds that the other workers wait for one to take its piece.
_STEP_LIMIT = 1.0


class Feed:
    def __init__(
        self,
        view: View,
        make: Callable[[int, set[int]], Mapping[int, Any]],
        pieces: int,
        link: Callable[[str], Link],
        failed: Callable[[bytes], None],
    ) -> None:
        self._view = view
        self._make = make
        self._pieces = pieces
        self._link = link
        self._failed = failed
        #: By share name: how many pieces have arrived, and the one on its way.
        self._sent: dict[str | None, int] = {}
        self._sending: dict[str | None, asyncio.Task[None]] = {}
        self._runner: asyncio.Task[None] | None = None
        view.on_change(self._follow)

    def _follow(self) -> None:
        shares = [] if self._view.closed else self._view.shares
        self._sent = {s.name: self._sent.get(s.name, 0) for s in shares if s.wants_feed}
        for name in self._sending.keys() - self._sent.keys():
            self._sending.pop(name).cancel()
        if self._runner is None and self._due():
            self._runner = asyncio.create_task(self._run())

    def _due(self) -> dict[int, Share]:
        return {
            position: share
            for position, share in enumerate(self._view.shares)
            if share.responsive
            and self._sent.get(share.name, self._pieces) < self._pieces
            and share.name not in self._sending
        }

    async def _run(self) -> None:
        try:
            while due := self._due():
                # The workers that are furthest on go first: they are the healthy ones.
                index = max(self._sent[share.name] for share in due.values())
                due = {at: s for at, s in due.items() if self._sent[s.name] == index}
                made = await asyncio.to_thread(self._make, index, set(due))
                sends = {
                    share.name: asyncio.create_task(self._send(share, index, made[at]))
                    for at, share in due.items()
                    if share.name in self._sent
                }
                del made
                self._sending.update(sends)
                if sends:
                    await asyncio.wait(sends.values(), timeout=_STEP_LIMIT)
        except Exception as error:
            self._failed(internals.dump_error(error))
        finally:
            self._runner = None

    async def _send(self, share: Share, index: int, piece: Any) -> None:
        link = self._link(str(share.worker))
        while True:
            try:
                key = (share.name, index)
                await link.call(action="store", key=key, piece=internals.wrap(piece))
                break
            except OSError:
                await asyncio.sleep(0.2)
            except Exception as error:
                self._failed(internals.dump_error(error))
                return
        self._sent[share.name] += 1
        del self._sending[share.name]
        self._follow()
