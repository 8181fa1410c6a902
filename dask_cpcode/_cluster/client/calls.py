"""One array's calls to its workers. They end when the worker, or the array, goes."""

from __future__ import annotations

import asyncio
import weakref
from collections.abc import Callable, Coroutine

import numpy as np

from dask_cpcode._cluster import link
from dask_cpcode._cluster.asks import GetExponents, GetFootprints
from dask_cpcode._cluster.client import transports
from dask_cpcode._cluster.client.options import Options
from dask_cpcode._cluster.client.placement import Placement
from dask_cpcode._cluster.client.session import Session
from dask_cpcode._cluster.messages import Peer, Report
from dask_cpcode._stripes.footprint import Footprint
from dask_cpcode._stripes.holdings import Held, Holdings, Selection

#: Seconds before a worker that was out of reach is asked again.
REST = 0.2
#: The orders to one worker whose columns are kept: its own rows, and a few covers.
_UNIONS = 4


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
        self._graphs = (
            None if session.in_task else transports.Graphs(session.client, on_error)
        )
        self._open: transports.UnderWay = {}
        #: By the serial of a parity piece, as no other layout has the same one.
        self._exponents: dict[int, np.ndarray] = {}
        self._prepared: weakref.WeakSet[Holdings] = weakref.WeakSet()
        self._fetching: set[Peer] = set()
        #: Of each piece by its serial, and of each worker's last few orders.
        self._footprints: dict[int, Footprint] = {}
        self._unions: dict[Peer, dict[tuple[Held, ...], Footprint | None]] = {}
        self._surveying: set[Peer] = set()

    @property
    def task_owner(self) -> tuple[str, str] | None:
        """The client of the product tasks, and how their names begin."""
        return (self._graphs.client.id, self._graphs.prefix) if self._graphs else None

    def transport(self, options: Options, feed: transports.Feed) -> transports.Direct:
        # A task must not wait for other tasks: they may need the thread that it holds.
        shared = self._session, self._token, feed, options.raw, self._open
        if options.transport == "direct" or self._graphs is None:
            return transports.Direct(*shared)
        return transports.Tasks(*shared, self._graphs)

    def _start(self, work: Coroutine[object, None, None], worker: Peer) -> None:
        self._open[call := link.spawn(work)] = worker
        call.add_done_callback(self._open.pop)

    def update(self, placement: Placement) -> None:
        current = {piece.serial for piece in placement.pieces}
        self._exponents = {at: e for at, e in self._exponents.items() if at in current}
        self._footprints = {
            at: f for at, f in self._footprints.items() if at in current
        }
        self._unions = {w: u for w, u in self._unions.items() if w in placement.workers}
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

    def footprint(self, pieces: tuple[Held, ...]) -> Footprint | None:
        """The columns that one worker's pieces use. None if that is nearly all.

        It is None too until the worker has told, which it is asked once for each piece.
        """
        worker = pieces[0].worker
        unions = self._unions.setdefault(worker, {})
        if pieces in unions:
            unions[pieces] = unions.pop(pieces)
        elif unknown := [p.serial for p in pieces if p.serial not in self._footprints]:
            if worker not in self._surveying:
                self._surveying.add(worker)
                self._start(self._survey(worker, tuple(unknown)), worker)
        else:
            union = Footprint.union([self._footprints[p.serial] for p in pieces])
            unions[pieces] = union if union.pays else None
            if len(unions) > _UNIONS:
                del unions[next(iter(unions))]
        return unions.get(pieces)

    async def _survey(self, worker: Peer, serials: tuple[int, ...]) -> None:
        try:
            request = GetFootprints(self._token, serials)
            found = await self._session.route(worker).call(request)
            self._footprints.update(zip(serials, found, strict=True))
        except Exception:  # All columns travel until a later product asks again.
            await asyncio.sleep(REST)
        finally:
            self._surveying.discard(worker)

    def exponents(
        self, selection: Selection, holdings: Holdings
    ) -> dict[int, np.ndarray] | None:
        """What decoding needs, or None while those who have it are being asked."""
        needed = [
            pieces[0] for pieces in selection.covered.values() if pieces[0].digest
        ]
        missing = {
            p.stripe: p.digest for p in needed if p.serial not in self._exponents
        }
        if not missing:
            return {piece.stripe: self._exponents[piece.serial] for piece in needed}
        for worker, pieces in holdings.everything.items():
            offered = [p for p in pieces if missing.get(p.stripe) == p.digest]
            self._fetch_soon(worker, offered, holdings, from_disk=True)
        return None

    def prepare(self, holdings: Holdings) -> None:
        """Fetch what decoding needs ahead of the first cover, if it is in memory."""
        if holdings in self._prepared:
            return
        self._prepared.add(holdings)
        offers: dict[Peer, list[Held]] = {}
        for slots in holdings.stripes.values():
            scaled = (p for p in slots[: holdings.parity or 0] if p and p.digest)
            if piece := next(
                (p for p in scaled if p.serial not in self._exponents), None
            ):
                offers.setdefault(piece.worker, []).append(piece)
        for worker, pieces in offers.items():
            self._fetch_soon(worker, pieces, holdings, from_disk=False)

    def _fetch_soon(
        self, worker: Peer, pieces: list[Held], holdings: Holdings, from_disk: bool
    ) -> None:
        async def fetch() -> None:
            serials = tuple(piece.serial for piece in pieces)
            try:
                request = GetExponents(self._token, serials, from_disk)
                found = await self._session.route(worker).call(request)
                for piece, exponents in zip(pieces, found, strict=True):
                    for twin in holdings.stripes[piece.stripe]:
                        if (
                            twin
                            and twin.digest == piece.digest
                            and exponents is not None
                        ):
                            self._exponents[twin.serial] = exponents
            except Exception:  # Another worker has them, or the next report will tell.
                await asyncio.sleep(REST)
            finally:
                self._fetching.discard(worker)
            self._on_news()

        if pieces and worker not in self._fetching:
            self._fetching.add(worker)
            self._start(fetch(), worker)
