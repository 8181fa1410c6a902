"""One coded array as a session sees it: the scheduler's reports, and what they mean."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from time import monotonic
from typing import TYPE_CHECKING, Protocol, cast

from dask_cpcode._cluster import internals
from dask_cpcode._cluster.client.calls import WorkerCalls
from dask_cpcode._cluster.client.demand import WorkerDemand
from dask_cpcode._cluster.client.extension import ClientExtension, closed_error
from dask_cpcode._cluster.client.notices import tell
from dask_cpcode._cluster.client.placement import Placement
from dask_cpcode._cluster.client.stats import ArrayStats, is_slow
from dask_cpcode._cluster.messages import (
    MAIN,
    Close,
    KnownReport,
    ListWorkers,
    Peer,
    Refresh,
    Report,
)
from dask_cpcode._stripes.layout import Layout, PieceKind
from dask_cpcode._stripes.who_has import HeldPiece

if TYPE_CHECKING:
    from dask_cpcode._cluster.client.suppliers import Supplier

logger = logging.getLogger("dask_cpcode")

#: Seconds of idleness after which a worker stops following an array, and a cache lets
#: go of one that nothing else holds.
_IDLE = 30.0


class ArrayHolder(Protocol):
    @property
    def in_use(self) -> bool:
        """Whether the user holds the array, and not only a cache."""

    def unpin(self) -> None: ...


class RemoteArray:
    """Follows one array's reports, and keeps what its products share."""

    def __init__(self, extension: ClientExtension, token: str) -> None:
        self.extension, self.token = extension, token
        self.placement = Placement(Report(0), {})
        self.sources: dict[int, Supplier] = {}
        self.stats = ArrayStats()
        self.calls = WorkerCalls(extension, token, self.reconsider, self.end)
        #: A callback for each product under way. It is called with True when there is
        #: news, and with False ten times a second.
        self.products: set[Callable[[bool], None]] = set()
        self._demand = (
            None if extension.in_task else WorkerDemand(extension.client, token)
        )
        self._changed = asyncio.Event()
        self._kinds_asked: set[PieceKind] = set()
        self._retry_due = False
        self._survey_after = 0.0
        self._used_at, self._use_lock = monotonic(), threading.Lock()
        #: This process's claims on the array.
        self.refs: weakref.WeakSet[ArrayHolder] = weakref.WeakSet()
        extension.arrays[token] = self
        extension.follower.ask_again()
        extension.keep_watch()

    @staticmethod
    def followed(extension: ClientExtension, token: str) -> RemoteArray | None:
        return cast("RemoteArray | None", extension.arrays.get(token))

    @classmethod
    def of(cls, extension: ClientExtension, token: str) -> RemoteArray:
        return cls.followed(extension, token) or cls(extension, token)

    @property
    def report(self) -> Report:
        return self.placement.report

    @property
    def workers(self) -> frozenset[Peer]:
        return self.placement.workers

    # Reports

    @property
    def known(self) -> KnownReport:
        report = self.report
        return KnownReport(
            report.version, report.layout_run, frozenset(report.matrices)
        )

    def take(self, report: Report, layouts: Mapping[int, Layout]) -> None:
        """A new report, with the layouts that were not known."""
        if report.closed or self.report.closed:
            return self.end(report.closed or "")
        before, known = self.report, {**self.placement.layouts, **layouts}
        self.placement = Placement(report, {at: known[at] for at in report.matrices})
        if before.version and not self.extension.in_task:
            self.placement.log_changes(before)
        self._ask_for_workers()
        self.calls.update(self.placement)
        self.stats.keep(self.workers)
        for number, source in self.sources.items():
            if number in report.matrices:
                source.follow(
                    self.token, number, known[number], report.matrices[number]
                )
        self._notify_waiters()

    def end(self, reason: str) -> None:
        if self.report.closed:
            return
        self.placement = Placement(
            self.report._replace(closed=reason), self.placement.layouts
        )
        if self.extension.arrays.get(self.token) is self:
            del self.extension.arrays[self.token]
        self.calls.close()
        while self.sources:
            self.sources.popitem()[1].close()
        if self._demand:
            self._demand.drop()
        self._notify_waiters()

    def _notify_waiters(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
        self.reconsider()

    def reconsider(self) -> None:
        for product in list(self.products):
            product(True)

    def watch(self) -> None:
        for product in list(self.products):
            product(False)
        if self.products:
            self.extension.note_activity()
        with self._use_lock:
            if self.products:
                self._used_at = monotonic()
            idle = monotonic() - self._used_at > _IDLE
            if idle and self.extension.in_task:
                self.end("it was idle")
        for ref in list(self.refs) if idle else ():
            if not ref.in_use:
                ref.unpin()
        self.calls.tidy()
        self._ask_for_workers()

    def _ask_for_workers(self) -> None:
        """Keep an adaptive cluster from scaling down under an array that is in use."""
        if self._demand is None or self.report.closed:
            return
        client, keep = self.extension.client, self.report.keep
        idle = monotonic() - self._used_at
        # The first second is for the caller to get hold of a new array.
        held = idle < 1 or any(ref.in_use for ref in list(self.refs))
        adaptive = internals.adaptive_maximum(client)
        if held and idle < keep.seconds and (keep.pressed or adaptive):
            # It may have started on the first few, while the others' jobs were queued.
            least = (
                WorkerDemand.DEFAULT_WORKERS if adaptive and self.report.elastic else 0
            )
            self._demand.want(max(keep.workers, least), keep.threads)
        else:
            self._demand.drop()

    def queue_wait(self) -> float:
        """The seconds to wait for ordered workers, if it follows them and has none."""
        has_no_worker = self.report.elastic and self.placement.is_short
        return (
            self.extension.queue_wait(0)
            if has_no_worker and not self.report.unfit
            else 0.0
        )

    def use(self) -> bool:
        """From any thread: whether it is known and open. It then stays followed."""
        with self._use_lock:
            self._used_at = monotonic()
            return bool(self.report.version and not self.report.closed)

    def note_use(self) -> None:
        """Count as busy, while an aggregator runs a product for this process."""
        self.use()
        self.extension.note_activity()

    async def is_far(self) -> bool:
        """Return whether this client is behind the scheduler, or on a slow link."""
        if self.extension.is_behind_scheduler(self.workers):
            return True
        if self.extension.distance.is_far is None:
            await self.extension.distance.measure()
        return bool(self.extension.distance.is_far)

    def find_aligned(
        self, matrices: Sequence[int], worker: Peer, stripe: int
    ) -> tuple[int | HeldPiece, ...] | None:
        """Return where a worker gets a stripe of these aligned arrays, or None.

        That is the serial of its own copy, or else a copy on a worker that is not late.
        """
        found: list[int | HeldPiece] = []
        for matrix in matrices:
            copies = self.placement.copies_of(matrix, stripe)
            if own := [copy.serial for copy in copies if copy.worker == worker]:
                found.append(own[0])
            elif copies:
                late = self.stragglers() | self.stats.function_lateness.known.keys()
                found.append(min(copies, key=lambda copy: copy.worker in late))
            else:
                return None
        return tuple(found)

    @property
    def computing(self) -> bool:
        return any(matrix.computing for matrix in self.report.matrices.values())

    async def survey(self) -> None:
        """Have the scheduler ping its workers, unless it has only just done so."""
        started = monotonic()
        if started > self._survey_after:
            await self.extension.call(ListWorkers())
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

    async def send(self, message: object) -> None:
        """Tell the scheduler something, and wait for the report that reflects it."""
        try:
            version = await self.extension.call(message)
        except OSError as error:
            self.end(self.extension.fault() or f"its scheduler is lost ({error})")
            version = None
        await self.until(lambda: version is not None and self.report.version >= version)

    async def retry_if_failed(self, timeout: float | None = None) -> None:
        """An error may pass, so one that the caller has seen is not the last word."""
        if self._retry_due:
            self._retry_due = False
            retry = self.send(Refresh(self.token, retry=True))
            try:
                await asyncio.wait_for(retry, timeout)
            except asyncio.TimeoutError:
                self._retry_due = True
                raise TimeoutError(
                    f"The scheduler did not answer in {timeout:g} s. Try again, or "
                    "raise timeout=."
                ) from None

    def want(self, kind: PieceKind) -> None:
        if kind not in self._kinds_asked:
            self._kinds_asked.add(kind)
            tell(self.extension, Refresh(self.token, kind=kind))

    def stragglers(self) -> set[Peer]:
        """The workers that do not respond, or are far behind the others."""
        silent = (s.worker for s in self.report.shares if s.worker and not s.responsive)
        return {*silent, *self.stats.lateness.lagging(), *self.stats.lagging_elsewhere}

    async def all_ready(self, worker_wait: float, waits_for_queue: bool) -> None:
        """Wait for every share, but for a new worker only ``worker_wait`` seconds."""
        await self.extension.call(
            ListWorkers()
        )  # It finds a worker that died a moment ago.
        await self.retry_if_failed()
        await self.send(Refresh(self.token, grow=True))
        started = filled = monotonic()
        reports = 0
        while True:
            self.check()
            self.use()
            self.extension.note_activity()
            shares = self.report.shares
            statuses = {share.status for share in shares}
            if self.placement.is_ready:
                return self.placement.check_memory()
            if "lost" in statuses or self.placement.main.lost:
                raise self.loss(MAIN)
            if "vacant" not in statuses or self.report.moving:
                filled = monotonic()
            elif monotonic() - filled > max(
                worker_wait, self.queue_wait() if waits_for_queue else 0
            ):
                raise self.shortage()
            stuck = not all(share.responsive for share in shares)
            if stuck and is_slow(monotonic() - started, None, reports):
                reports += 1
                logger.warning(
                    "Waiting for the shares of %s.", self.placement.describe()
                )
            await self.change(0.25)

    # Errors that the caller will see

    def note_error(self) -> None:
        """Have the scheduler try again whatever failed, before the next product."""
        self._retry_due = True

    def shortage(self) -> BaseException:
        self._retry_due = True
        return self.placement.shortage()

    def loss(self, matrix: int) -> BaseException:
        self._retry_due = True
        return self.placement.loss(matrix)


async def close_array(extension: ClientExtension, token: str, limit: float) -> None:
    """Release an array's pieces now, whoever else uses them."""
    request = Close(token)
    if array := RemoteArray.followed(extension, token):
        array.end("it was closed")
        request = Close(token, array.calls.task_owner)
    await asyncio.wait([tell(extension, request)], timeout=limit)
