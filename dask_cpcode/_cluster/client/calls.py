"""One array's calls to its workers. They end when the worker, or the array, goes."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Any

import numpy as np

from dask_cpcode._cluster import link
from dask_cpcode._cluster.asks import GetExponents
from dask_cpcode._cluster.client import transports
from dask_cpcode._cluster.client.options import Options
from dask_cpcode._cluster.client.placement import Placement
from dask_cpcode._cluster.client.session import Session
from dask_cpcode._cluster.messages import Peer, Report
from dask_cpcode._stripes.holdings import Held, Holdings, Selection

#: Seconds before a worker that was out of reach is asked again.
REST = 0.2


class Calls:
    """``on_news`` is called when products that waited may be able to go on."""

    def __init__(
        self,
        session: Session,
        token: str,
        on_news: Callable[[], None],
        on_error: Callable[[str], None],
    ) -> None:
        self._session, self._token, self._on_news = session, token, on_news
        client = session.client
        self._graphs = transports.Graphs(client, on_error) if client else None
        self._open: dict[asyncio.Future[Any], Peer] = {}
        self._exponents: dict[tuple[int, int], np.ndarray] = {}
        self._fetching: set[Peer] = set()

    @property
    def task_owner(self) -> tuple[str, str] | None:
        """The client of the product tasks, and how their names begin."""
        return (self._graphs.client.id, self._graphs.prefix) if self._graphs else None

    def transport(self, options: Options, feed: transports.Feed) -> transports.Direct:
        # A task must not wait for other tasks: they may need the thread that it holds.
        if options.transport == "direct" or self._graphs is None:
            return transports.Direct(self._session, self._token, feed, options.raw)
        return transports.Tasks(
            self._session, self._token, feed, options.raw, self._graphs
        )

    def track(self, call: asyncio.Future[Any], worker: Peer) -> None:
        self._open[call] = worker
        call.add_done_callback(self._open.pop)

    def update(self, placement: Placement) -> None:
        current = {(piece.stripe, piece.digest) for piece in placement.pieces}
        self._exponents = {at: e for at, e in self._exponents.items() if at in current}
        for call, worker in list(self._open.items()):
            if worker not in placement.workers:
                call.cancel()
        if self._graphs:
            shares = placement.report.shares
            homes = {share.worker: share.resources for share in shares if share.worker}
            self._graphs.resources = dict.fromkeys(placement.workers, ()) | homes
        self.tidy()

    def tidy(self) -> None:
        if self._graphs:
            self._graphs.tidy()

    def close(self) -> None:
        self.update(Placement(Report(0), {}))

    def exponents(
        self, selection: Selection, holdings: Holdings
    ) -> dict[int, np.ndarray] | None:
        """What decoding needs, or None while those who have it are being asked."""
        needed = {
            (index, pieces[0].digest)
            for index, pieces in selection.covered.items()
            if pieces[0].digest
        }
        if needed <= self._exponents.keys():
            return {at[0]: self._exponents[at] for at in needed}
        missing = needed - self._exponents.keys()
        for worker, pieces in holdings.everything.items():
            offered = [
                piece for piece in pieces if (piece.stripe, piece.digest) in missing
            ]
            if offered and worker not in self._fetching:
                self._fetching.add(worker)
                self.track(link.spawn(self._fetch(worker, offered)), worker)
        return None

    async def _fetch(self, worker: Peer, pieces: list[Held]) -> None:
        try:
            request = GetExponents(self._token, tuple(piece.serial for piece in pieces))
            found = await self._session.route(worker).call(request)
            for piece, exponents in zip(pieces, found, strict=True):
                self._exponents[piece.stripe, piece.digest] = exponents
        except Exception:  # Another worker has them too, or the next report will tell.
            await asyncio.sleep(REST)
        finally:
            self._fetching.discard(worker)
        self._on_news()
