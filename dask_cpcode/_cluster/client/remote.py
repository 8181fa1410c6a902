"""One coded array as a session sees it: the scheduler's reports, and what they mean."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import logging
import pickle
import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from time import monotonic
from typing import Any

import numpy as np

from dask_cpcode._cluster import internals, link
from dask_cpcode._cluster.client.demand import Demand
from dask_cpcode._cluster.client.session import Session, closed_error
from dask_cpcode._cluster.client.supply import MemorySource, Source
from dask_cpcode._cluster.client.tally import Paces, ProductTally, Timings
from dask_cpcode._cluster.client.transports import Graphs
from dask_cpcode._cluster.messages import (
    AddTable,
    Close,
    DropTable,
    Follow,
    GetExponents,
    Open,
    Peer,
    Refresh,
    Report,
    Share,
    Survey,
)
from dask_cpcode._errors import NotEnoughWorkersError
from dask_cpcode._stripes.holdings import Holdings, Selection
from dask_cpcode._stripes.layout import Form, Layout

logger = logging.getLogger("dask_cpcode")

#: Seconds before a worker that was out of reach is asked again.
REST = 0.2
#: Seconds after which a worker stops following an array, and drops its connections.
_IDLE = 30.0


class RemoteArray:
    def __init__(self, session: Session, token: str) -> None:
        self.session, self.token = session, token
        self.report = Report(0)
        self.layouts: dict[int, Layout] = {}
        self.sources: dict[int, Source] = {}
        #: Those that have a position or a piece.
        self.workers: set[Peer] = set()
        self.paces = Paces()
        #: For A, and for its transpose.
        self.tallies = (ProductTally(), ProductTally())
        self.timings: defaultdict[Any, Timings] = defaultdict(Timings)
        #: Products under way, and the calls that they have made.
        self.products: set[Any] = set()
        self.calls: dict[asyncio.Task[Any], Peer] = {}
        self.graphs = Graphs(session.client, self.end) if session.client else None
        self._demand = Demand(session.client) if session.client else None
        self._changed = asyncio.Event()
        self._derived: dict[Any, Any] = {}
        self._exponents: dict[tuple[int, int], np.ndarray] = {}
        self._fetching: set[Peer] = set()
        self._forms_asked: set[Form] = set()
        self._told_of_loss = False
        self._survey_after = 0.0
        self._used_at, self._using = monotonic(), threading.Lock()
        self._following = contextvars.Context().run(
            link.spawn, self._follow(), self.end
        )
        session.arrays[token] = self
        session.keep_watch()

    @classmethod
    def of(cls, session: Session, token: str) -> RemoteArray:
        return session.arrays.get(token) or cls(session, token)

    # Reports

    async def _follow(self) -> None:
        failures = 0
        while not self.report.closed:
            request = Follow(self.token, self.report.version, frozenset(self.layouts))
            try:
                news = await self.session.call(request)
            except Exception as error:
                failures += 1
                if failures > 1 or not isinstance(error, OSError):
                    self.end(self.session.fault() or f"its scheduler is lost ({error})")
                continue
            failures = 0
            report: Report | None = news and pickle.loads(news[0])
            if report and report.closed:
                self.end(report.closed)
            elif report:
                self._update(report, self.layouts | news[1])

    def _update(self, report: Report, known: Mapping[int, Layout]) -> None:
        self.layouts = {number: known[number] for number in report.tables}
        self.report, self._derived = report, {}
        held = [
            piece for table in report.tables.values() for piece in table.held.values()
        ]
        homes = {
            share.worker: share.resources for share in report.shares if share.worker
        }
        self.workers = {*homes, *(piece.worker for piece in held)}
        current = {(piece.stripe, piece.digest) for piece in held}
        self._exponents = {at: e for at, e in self._exponents.items() if at in current}
        for call, worker in list(self.calls.items()):
            if worker not in self.workers:
                call.cancel()
        records: Any
        for records in (self.paces.known, *(tally.workers for tally in self.tallies)):
            for worker in records.keys() - self.workers:
                del records[worker]
        if self.graphs:
            self.graphs.resources = dict.fromkeys(self.workers, ()) | homes
            self.graphs.tidy()
        for number, source in self.sources.items():
            if number in report.tables:
                source.follow(self.token, number, known[number], report.tables[number])
        self._announce()

    def end(self, reason: str) -> None:
        if self.report.closed:
            return
        self.report = self.report._replace(closed=reason)
        if self.session.arrays.get(self.token) is self:
            del self.session.arrays[self.token]
        if self._following is not asyncio.current_task():
            self._following.cancel()
        for call in list(self.calls):
            call.cancel()
        while self.sources:
            self.sources.popitem()[1].close()
        if self.graphs and self._demand:
            self.graphs.resources = {}
            self.graphs.tidy()
            self._demand.drop()
        self._announce()

    def _announce(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
        self.step()

    def step(self) -> None:
        for product in list(self.products):
            product.step()

    def watch(self) -> None:
        for product in list(self.products):
            product.watch()
        client = self.session.client
        with self._using:
            if self.products:
                self._used_at = monotonic()
            elif client is None and monotonic() - self._used_at > _IDLE:
                self.end("it was idle")
        if client and self.graphs and self._demand:
            self.graphs.tidy()
            vacant = any(share.status == "vacant" for share in self.report.shares)
            if vacant and internals.adaptive_maximum(client) >= len(self.report.shares):
                workers = client.scheduler_info().get("workers", {}).values()
                threads = max((worker["nthreads"] for worker in workers), default=1)
                self._demand.want(len(self.report.shares), threads)
            else:
                self._demand.drop()

    def use(self) -> bool:
        """From any thread: whether it is known and open. It then stays followed."""
        with self._using:
            self._used_at = monotonic()
            return bool(self.report.version and not self.report.closed)

    @property
    def computing(self) -> bool:
        return any(table.computing for table in self.report.tables.values())

    @property
    def is_dense(self) -> bool:
        return self.report.tables[0].loaded and not self.report.tables[0].sparse

    async def survey(self) -> None:
        """Have the scheduler ping its workers, unless it has only just done so."""
        started = monotonic()
        if started > self._survey_after:
            await self.session.call(Survey())
            self._survey_after = monotonic() + min(1.0, 10 * (monotonic() - started))

    def check(self) -> None:
        if self.report.closed:
            raise closed_error(self.report.closed)

    async def change(self, timeout: float) -> None:
        """Wait for the next report, or for ``timeout``."""
        with contextlib.suppress(asyncio.TimeoutError):
            await asyncio.wait_for(self._changed.wait(), timeout)

    async def until(self, condition: Callable[[], object]) -> None:
        self.check()
        while not condition():
            await self.change(1.0)
            self.check()

    async def send(self, message: Any) -> None:
        """Tell the scheduler something, and wait for the report that reflects it."""
        try:
            version = await self.session.call(message)
        except OSError as error:
            self.end(self.session.fault() or f"its scheduler is lost ({error})")
            version = None
        await self.until(lambda: version is not None and self.report.version >= version)

    async def retry_if_failed(self) -> None:
        """An error may pass, so one that the caller has seen is not the last word."""
        if self._told_of_loss:
            self._told_of_loss = False
            await self.send(Refresh(self.token, retry=True))

    def want(self, form: Form) -> None:
        if form not in self._forms_asked and not self.layouts[0].copies:
            self._forms_asked.add(form)
            link.spawn(self.session.call(Refresh(self.token, form=form)))

    # What the last report means

    def holdings(
        self, number: int, index: int, form: Form, wanted: Mapping[int, Any] | None
    ) -> Holdings:
        key = (number, index, form)
        if wanted is None and key in self._derived:
            return self._derived[key]  # type: ignore[no-any-return]
        held = self.report.tables[number].held
        found = Holdings.of(self.layouts[number], index, held, form, wanted)
        return self._derived.setdefault(key, found) if wanted is None else found

    def serials(self, number: int) -> dict[tuple[Peer, int], int]:
        """Of a table's pieces, by worker and stripe."""
        if number not in self._derived:
            held = self.report.tables[number].held.values()
            self._derived[number] = {(h.worker, h.stripe): h.serial for h in held}
        return self._derived[number]  # type: ignore[no-any-return]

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

    async def _fetch(self, worker: Peer, pieces: list[Any]) -> None:
        try:
            request = GetExponents(self.token, tuple(piece.serial for piece in pieces))
            found = await self.session.route(worker).call(request)
            for piece, exponents in zip(pieces, found, strict=True):
                self._exponents[piece.stripe, piece.digest] = exponents
        except Exception:  # Another worker has them too, or the next report will tell.
            await asyncio.sleep(REST)
        finally:
            self._fetching.discard(worker)
        self.step()

    def track(self, call: asyncio.Task[Any], worker: Peer) -> None:
        """Cancel a call if its worker, or the array, goes."""
        self.calls[call] = worker
        call.add_done_callback(self.calls.pop)

    def stragglers(self) -> set[Peer]:
        """The workers that do not respond, or are far behind the others."""
        silent = (s.worker for s in self.report.shares if s.worker and not s.responsive)
        return {*silent, *self.paces.lagging()}

    def is_short(self) -> bool:
        """Whether a set has lost more workers than it can do without."""
        shares, layout = self.report.shares, self.layouts[0]
        return any(
            sum(shares[at].status in ("vacant", "lost") for at in members)
            > layout.stragglers
            for members in layout.sets
        )

    async def all_ready(self, worker_wait: float) -> None:
        """Wait for every share, but for a new worker only ``worker_wait`` seconds."""
        started = staffed = monotonic()
        reports = 0
        while True:
            self.check()
            self.session.note_activity()
            shares = self.report.shares
            statuses = {share.status for share in shares}
            if statuses == {"ready"}:
                return
            if "lost" in statuses or self.report.tables[0].lost:
                raise self.loss_error(0)
            if "vacant" not in statuses:
                staffed = monotonic()
            elif monotonic() - staffed > worker_wait:
                raise NotEnoughWorkersError(self.shortage())
            stuck = not all(share.responsive for share in shares)
            if stuck and is_slow(monotonic() - started, None, reports):
                reports += 1
                logger.warning("Waiting for the shares of %s.", self.describe())
            await self.change(0.25)

    # In words

    def describe(self, workers: Collection[Peer] | None = None) -> str:
        """Some workers and the vacancies; by default, all that are not ready."""
        shares = self.report.shares

        def words(position: int, share: Share) -> str:
            if share.worker is None:
                return f"position {position} (it has no worker)"
            notes = [f"position {position}"]
            notes += [] if share.responsive else ["not responding"]
            notes += [] if share.status == "ready" else ["share not built"]
            return f"{share.worker.address} ({', '.join(notes)})"

        if workers is None:
            workers = {
                share.worker
                for share in shares
                if share.worker and (share.status != "ready" or not share.responsive)
            }
        named = [
            words(position, share)
            for position, share in enumerate(shares)
            if share.worker is None or share.worker in workers
        ]
        more = f", and {len(named) - 20} more" if len(named) > 20 else ""
        return ", ".join(named[:20]) + more or "the scheduler"

    def _losses(self) -> str:
        shares = self.report.shares
        ready = sum(share.status == "ready" for share in shares)
        losses = "; ".join(self.report.losses)
        return f"Only {ready} of {len(shares)} shares are in place" + (
            f": {losses}." if losses else "."
        )

    def shortage(self) -> str:
        self._told_of_loss = True
        vacant = sum(share.status in ("vacant", "lost") for share in self.report.shares)
        return (
            f"{self._losses()} No spare worker is free for {vacant} of the positions. "
            "Add workers, and this array will heal by itself; or close it and call "
            "coded(A) with a smaller n."
        )

    def loss_error(self, number: int) -> BaseException:
        self._told_of_loss = True
        table = self.report.tables[number]
        if table.error:
            return link.load_error(table.error)
        return NotEnoughWorkersError(
            f"{self._losses()} The rest cannot be rebuilt"
            + (f" from so few, nor from A, as {table.lost}." if table.lost else ".")
            + " Load A again and call coded(A)."
        )


async def open_table(
    session: Session, request: Open | AddTable, source: Source
) -> None:
    """Have the scheduler load a new array, or a new table of one, from ``source``."""
    token, number, layout, *_ = request.table if isinstance(request, Open) else request
    try:
        version = await session.call(request)
        array = RemoteArray.of(session, token)
        await array.until(lambda: version and array.report.version >= version)
        array.sources[number] = source
        source.opened()
        source.follow(token, number, layout, array.report.tables[number])
        # Once we return, the caller may change A, or leave the cluster.
        await array.until(
            lambda: not any((t := array.report.tables[number]).uploads or t.computes)
        )
        if isinstance(source, MemorySource) and not source.private:
            await asyncio.to_thread(
                source.save_unsent, layout, array.report.tables[number]
            )
    except BaseException:
        link.spawn(session.call(DropTable(token, number) if number else Close(token)))
        raise


async def close_array(session: Session, token: str, limit: float) -> None:
    """Release an array's pieces now, whoever else uses them."""
    request = Close(token)
    if array := session.arrays.get(token):
        array.end("it was closed")
        if array.graphs:
            request = Close(token, (array.graphs.client.id, array.graphs.prefix))
    with contextlib.suppress(OSError, asyncio.TimeoutError):
        await asyncio.wait_for(session.call(request), limit)


def is_slow(waited: float, usual: float | None, reports: int) -> bool:
    """Whether to log a product that still waits. The gaps double."""
    threshold = 10.0 if usual is None else max(2.0, 20 * usual)
    return bool(waited > threshold * 2**reports)
