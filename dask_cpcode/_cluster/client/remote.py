"""One coded array, as a client or a worker that uses it sees it.

The scheduler owns the array's pieces, and publishes a report whenever they change. A
`RemoteArray` holds the latest report, wakes whatever waits for one, and keeps the state
that the array's products share. It does not keep the array alive: the references in
`dask_cpcode._operator.refs` do that.
"""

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
from dask_cpcode._stripes.scratch import Scratches
from dask_cpcode._stripes.who_has import HeldPiece

if TYPE_CHECKING:
    from dask_cpcode._cluster.client.suppliers import Supplier

logger = logging.getLogger("dask_cpcode")

#: After so many seconds with no product, a worker stops following an array, and a
#: client's cache lets go of an array that the user no longer holds.
_IDLE = 30.0
#: Seconds within which a new array's first product must start, for parity to wait.
_FIRST_PRODUCT_WAIT = 0.05
#: A client keeps up to so many bytes for the workers' partial sums, until no product
#: has used them for so many seconds.
_SCRATCH_BYTES, _SCRATCH_IDLE = 2**26, 1.0


class ArrayHolder(Protocol):
    """What a `RemoteArray` needs of an `ArrayRef`, which this package cannot import."""

    @property
    def in_use(self) -> bool:
        """Whether the user holds the array, and not only a cache."""

    def unpin(self) -> None:
        """Stop the cache of `coded` from keeping the array alive."""


class RemoteArray:
    """Follows the reports on one array, and keeps what its products share.

    A `ClientExtension` has at most one for each token, which `of` returns. It lives
    until `end` is called: because the array is closed or the scheduler is lost, or on a
    worker because it has been idle. It is never opened again, but `of` then creates a
    new one.

    Its methods run on the extension's event loop, unless they say otherwise.
    """

    def __init__(self, extension: ClientExtension, token: str) -> None:
        self.extension, self.token = extension, token
        #: The latest report. Its version is 0 until the first one arrives.
        self.placement = Placement(Report(0), {})
        #: The suppliers of the matrices that this process has loaded, by number.
        self.sources: dict[int, Supplier] = {}
        self.stats = ArrayStats()
        self.calls = WorkerCalls(extension, token, self.reconsider, self.end)
        #: A worker keeps none, as Dask would not count them.
        self.scratches = Scratches(0 if extension.in_task else _SCRATCH_BYTES)
        #: A callback for each product under way. It is called with True when there is
        #: news, and with False ten times a second.
        self.products: set[Callable[[bool], None]] = set()
        self._demand = (
            None if extension.in_task else WorkerDemand(extension.client, token)
        )
        #: Is set at each report, and replaced with a new event.
        self._changed = asyncio.Event()
        self._told_to_protect = False
        self._kinds_asked: set[PieceKind] = set()
        #: Whether the caller has seen an error since the scheduler last tried again.
        self._retry_due = False
        self._survey_after = 0.0
        self._used_at, self._use_lock = monotonic(), threading.Lock()
        #: This process's references to the array.
        self.refs: weakref.WeakSet[ArrayHolder] = weakref.WeakSet()
        extension.arrays[token] = self
        extension.follower.ask_again()
        extension.keep_watch()

    @staticmethod
    def followed(extension: ClientExtension, token: str) -> RemoteArray | None:
        """Return the extension's array with this token, or None if it has none."""
        return cast("RemoteArray | None", extension.arrays.get(token))

    @classmethod
    def of(cls, extension: ClientExtension, token: str) -> RemoteArray:
        """Return the extension's array with this token, and create it if need be."""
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
        """Which report and layouts we have, so that they are not sent again."""
        report = self.report
        return KnownReport(
            report.version, report.layout_run, frozenset(report.matrices)
        )

    def take(self, report: Report, layouts: Mapping[int, Layout]) -> None:
        """Accept a new report, and pass it on to all that depend on it.

        ``layouts`` has only the layouts that we did not have yet.
        """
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
        """Close the array in this process, and fail whatever waits for it.

        ``reason`` completes the sentence "This coded array is closed: ...". The
        scheduler is not told; `close_array` does that.
        """
        if self.report.closed:
            return
        self.placement = Placement(
            self.report._replace(closed=reason), self.placement.layouts
        )
        if self.extension.arrays.get(self.token) is self:
            del self.extension.arrays[self.token]
        self.calls.close()
        self.scratches.tidy(idle=0)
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
        """Have every product under way decide again, as something has changed."""
        for product in list(self.products):
            product(True)

    def watch(self) -> None:
        """Do the periodic checks. The extension calls this ten times a second."""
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
        self.scratches.tidy(_SCRATCH_IDLE)
        self._let_redundancy_start()
        self._ask_for_workers()

    def _let_redundancy_start(self) -> None:
        """Tell the scheduler once the first product is done, or if none has started."""
        if self._told_to_protect or MAIN not in self.sources:
            return
        counters = self.stats.counters_by_direction.values()
        idle = not self.products and monotonic() - self._used_at > _FIRST_PRODUCT_WAIT
        if idle or any(one.products for one in counters):
            self._told_to_protect = True
            tell(self.extension, Refresh(self.token))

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
            # The array may have started on a few workers, while the jobs of the others
            # were still queued. We go on asking for those.
            least = (
                WorkerDemand.DEFAULT_WORKERS if adaptive and self.report.elastic else 0
            )
            self._demand.want(max(keep.workers, least), keep.threads)
        else:
            self._demand.drop()

    def queue_wait(self) -> float:
        """Return the seconds to wait for workers that the cluster has on order.

        That is 0 unless the array follows the cluster's size and has no worker left.
        """
        has_no_worker = self.report.elastic and self.placement.is_short
        return (
            self.extension.queue_wait(0)
            if has_no_worker and not self.report.unfit
            else 0.0
        )

    def use(self) -> bool:
        """Restart the idle time, and return whether the array is known and open.

        Any thread may call this. After it returns True, a worker goes on following the
        array for at least `_IDLE` seconds.
        """
        with self._use_lock:
            self._used_at = monotonic()
            return bool(self.report.version and not self.report.closed)

    def note_use(self) -> None:
        """Keep the array and the scheduler from seeming idle during aggregated work."""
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
        """Whether Dask's tasks are computing chunks that some piece waits for."""
        return any(matrix.computing for matrix in self.report.matrices.values())

    async def survey(self) -> None:
        """Have the scheduler ping its workers, unless it has only just done so."""
        started = monotonic()
        if started > self._survey_after:
            await self.extension.call(ListWorkers())
            self._survey_after = monotonic() + min(1.0, 10 * (monotonic() - started))

    def check(self) -> None:
        """Raise `RuntimeError` if the array is closed."""
        if self.report.closed:
            raise closed_error(self.report.closed)

    async def change(self, timeout: float) -> None:
        """Wait for the next report, or for ``timeout``."""
        with contextlib.suppress(asyncio.TimeoutError):
            await asyncio.wait_for(self._changed.wait(), timeout)

    async def until(self, condition: Callable[[], object]) -> None:
        """Wait for reports until ``condition()`` holds. Raise if the array closes."""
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
        """Have the scheduler try again what failed, if the caller has seen an error.

        The cause may have passed, or the user may have fixed it. So the next call must
        not simply raise the same error from the old report.
        """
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
        """Tell the scheduler, once, that products need this kind of piece.

        That is a kind of parity to build, or "rows" if no parity can serve a product.
        """
        if kind not in self._kinds_asked:
            self._kinds_asked.add(kind)
            tell(self.extension, Refresh(self.token, kind=kind))

    def stragglers(self) -> set[Peer]:
        """Return the workers that do not respond, or are far behind the others."""
        silent = (s.worker for s in self.report.shares if s.worker and not s.responsive)
        return {*silent, *self.stats.lateness.lagging(), *self.stats.lagging_elsewhere}

    async def all_ready(self, worker_wait: float, waits_for_queue: bool) -> None:
        """Wait until every share is built, as `CodedArray.wait` does.

        A build may take any time. A position with no worker is an error after
        ``worker_wait`` seconds, or with ``waits_for_queue`` after `queue_wait` if that
        is longer.
        """
        # This has the scheduler ping its workers, and so find one that has just died.
        await self.extension.call(ListWorkers())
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
                    "The array is not protected yet. Waiting for %s.",
                    self.placement.describe(),
                )
            await self.change(0.25)

    # Errors that the caller will see

    def note_error(self) -> None:
        """Have the scheduler try again whatever failed, before the next product."""
        self._retry_due = True

    def shortage(self) -> BaseException:
        """Return the error for too few workers, and retry before the next product."""
        self._retry_due = True
        return self.placement.shortage()

    def loss(self, matrix: int) -> BaseException:
        """Return the error for lost rows, and retry before the next product."""
        self._retry_due = True
        return self.placement.loss(matrix)


async def close_array(extension: ClientExtension, token: str, limit: float) -> None:
    """Have the scheduler release an array's pieces now, whoever else uses them.

    This waits at most ``limit`` seconds for the reply. The message is sent regardless.
    """
    request = Close(token)
    if array := RemoteArray.followed(extension, token):
        array.end("it was closed")
        request = Close(token, array.calls.task_owner)
    await asyncio.wait([tell(extension, request)], timeout=limit)
