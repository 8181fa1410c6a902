"""Products on one side of an array: ask every free worker, and take the first k."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from dask_cpcode._errors import NotEnoughWorkersError
from dask_cpcode.old_cluster import decisions, wire
from dask_cpcode.old_cluster.agent import MissingPieceError
from dask_cpcode.old_cluster.protocols import Share, Suffices
from dask_cpcode.old_cluster.tally import ProductTally, WorkerTally
from dask_cpcode.old_cluster.transports import Direct, Tasks
from dask_cpcode.old_cluster.view import View

logger = logging.getLogger("dask_cpcode")

#: Seconds before a worker that was out of reach is asked again.
_REST = 0.2

_Job = asyncio.Task[Any]


class Order(NamedTuple):
    """What a caller wants of one product."""

    x: np.ndarray
    pieces: int
    suffices: Suffices
    needs_decoding: Suffices
    transport: str
    timeout: float | None
    #: Seconds to wait for new workers when too few are left.
    patience: float


@dataclass(eq=False)
class _Product:
    order: Order
    packed: Any
    done: asyncio.Future[dict[int, np.ndarray]]
    started: float = field(default_factory=monotonic)
    took: float = 0.0
    asked: set[int] = field(default_factory=set)
    answers: dict[int, np.ndarray] = field(default_factory=dict)
    errors: dict[int, Exception] = field(default_factory=dict)
    short_since: float | None = None
    reports: int = 0
    rescued: bool = False

    def wanted(self) -> bool:
        return not self.done.done()


@dataclass
class Lane:
    """One position's worker, which has at most one product outstanding."""

    share: Share
    tally: WorkerTally = field(default_factory=WorkerTally)
    #: The product that is outstanding, or the rest after one that got no reply.
    job: _Job | None = None
    busy_since: float = 0.0


class Race:
    def __init__(
        self,
        view: View,
        transports: Mapping[str, Direct | Tasks],
        suspect: Callable[[str | None], None],
    ) -> None:
        self.view = view
        self._transports = transports
        self._suspect = suspect
        self._open: list[_Product] = []
        self.lanes: list[Lane] = []
        self.tally = ProductTally()
        #: What the pieces tell of themselves; it comes with the first answer.
        self.facts: list[Any] | None = None
        view.on_change(self._follow)

    async def run(self, order: Order) -> dict[int, np.ndarray]:
        """Answers that suffice, by position."""
        self.view.check()
        loop = asyncio.get_running_loop()
        product = _Product(order, wire.pack(order.x), loop.create_future())
        alarm = None
        if order.timeout is not None:
            alarm = loop.call_later(order.timeout, self._time_out, product)
        self._open.append(product)
        try:
            self._judge(product)
            self._dispatch()
            return await product.done
        finally:
            self._retire(product)
            if alarm:
                alarm.cancel()

    def watch(self) -> None:
        """Called now and then, to give up on or report products that wait."""
        for product in list(self._open):
            self._judge(product)
            waited = monotonic() - product.started
            usual = self.tally.median
            if product.wanted() and decisions.is_slow(waited, usual, product.reports):
                product.reports += 1
                absent = self.view.describe(without=product.answers)
                logger.warning("A product has waited %.0f s for %s.", waited, absent)

    def stragglers(self) -> list[str]:
        """The workers that do not respond, or are far behind the others."""
        usual = self.tally.median or 0.0

        def lags(lane: Lane) -> bool:
            waiting = monotonic() - lane.busy_since if lane.job else 0.0
            return max(waiting, lane.tally.median or 0.0) > 0.05 + 5 * usual

        return [
            lane.share.worker
            for lane in self.lanes
            if lane.share.worker
            and (not lane.share.responsive or (usual and lags(lane)))
        ]

    def _follow(self) -> None:
        shares = self.view.shares
        self.lanes = self.lanes or [Lane(share) for share in shares]
        for position, lane in enumerate(self.lanes):
            share = shares[position]
            if self.view.closed or share.name != lane.share.name:
                if lane.job:
                    lane.job.cancel()
                    lane.job = None
                for product in self._open:
                    product.errors.pop(position, None)
                    if position not in product.answers:
                        product.asked.discard(position)
            if share.worker != lane.share.worker:
                lane.tally = WorkerTally()
            lane.share = share
        for product in list(self._open):
            self._judge(product)
        self._dispatch()

    def _dispatch(self) -> None:
        free = [
            position
            for position, lane in enumerate(self.lanes)
            if lane.job is None and lane.share.status == "ready"
        ]
        asked = [(product, product.asked) for product in self._open if product.wanted()]
        for product, positions in decisions.whom_to_ask(free, asked):
            lanes = [self.lanes[position] for position in positions]
            request = {
                "x": product.packed,
                "pieces": product.order.pieces,
                "with_facts": self.facts is None,
            }
            transport = self._transports[product.order.transport]
            asks = transport.ask(
                [lane.share for lane in lanes], request, product.wanted
            )
            product.asked.update(positions)
            for position, lane, ask in zip(positions, lanes, asks, strict=True):
                lane.busy_since = monotonic()
                self._occupy(position, product, ask, self._on_reply)

    def _occupy(
        self, position: int, product: _Product, job: _Job, then: Callable[..., None]
    ) -> None:
        lane = self.lanes[position]

        def finish(_: _Job) -> None:
            if job.cancelled():
                return
            error = job.exception()
            if lane.job is job:  # Else the position has a new share by now.
                lane.job = None
                then(position, product, error or job.result())
                if self._open:
                    self._dispatch()

        lane.job = job
        job.add_done_callback(finish)

    def _on_rested(self, position: int, product: _Product, _: None) -> None:
        product.asked.discard(position)

    def _on_reply(self, position: int, product: _Product, reply: Any) -> None:
        lane = self.lanes[position]
        if isinstance(reply, OSError | MissingPieceError):
            # The keeper is about to move or rebuild this share, or else it will pass.
            lane.tally.failed += 1
            if isinstance(reply, MissingPieceError):
                self._suspect(lane.share.name)
            rest = asyncio.create_task(asyncio.sleep(_REST))
            self._occupy(position, product, rest, self._on_rested)
        elif isinstance(reply, Exception):
            if not lane.tally.failed:
                logger.warning("A product failed on %s: %r", lane.share.worker, reply)
            lane.tally.failed += 1
            self._suspect(lane.share.name)
            product.errors[position] = reply
            self._judge(product)
        else:
            self._accept(position, lane, product, reply)

    def _accept(self, position: int, lane: Lane, product: _Product, reply: Any) -> None:
        now = monotonic()
        lane.tally.recent.append(now - lane.busy_since)
        if not product.wanted():
            lane.tally.late += 1
            if product.took and now - product.started > 2 * product.took:
                self._count_rescue(product)
            return
        if reply["facts"] is not None and self.facts is None:
            self.facts = reply["facts"].items
        product.answers[position] = wire.unpack(reply["y"])
        if product.order.suffices(product.answers.keys()):
            product.took = now - product.started
            self._count(product)
            product.done.set_result(product.answers)
            self._retire(product)

    def _count(self, product: _Product) -> None:
        self.tally.products += 1
        self.tally.decoded += product.order.needs_decoding(product.answers.keys())
        self.tally.recent.append(product.took)
        for position, lane in enumerate(self.lanes):
            lane.tally.used += position in product.answers
            lane.tally.skipped += position not in product.asked
            if position not in product.asked or position in product.errors:
                self._count_rescue(product)

    def _count_rescue(self, product: _Product) -> None:
        self.tally.rescued += not product.rescued
        product.rescued = True

    def _judge(self, product: _Product) -> None:
        """Fail a product that cannot finish."""
        view, order = self.view, product.order
        if view.closed:
            self._fail(product, view.closed_error())
        if not view.shares or not product.wanted():
            return
        outlook = decisions.outlook(
            view.shares, product.answers.keys(), product.errors.keys(), order.suffices
        )
        if outlook == "failed":
            self._fail(product, next(iter(product.errors.values())))
        elif outlook == "lost":
            self._fail(product, view.loss_error())
        elif outlook == "fine":
            product.short_since = None
        else:
            product.short_since = product.short_since or monotonic()
            if monotonic() - product.short_since > order.patience:
                self._fail(product, NotEnoughWorkersError(view.shortage()))

    def _time_out(self, product: _Product) -> None:
        message = (
            f"The product got {len(product.answers)} answers in "
            f"{product.order.timeout:g} s, which is too few. No answer came from "
            f"{self.view.describe(without=product.answers)}. Try again, or raise "
            "timeout= or stragglers=."
        )
        self._fail(product, TimeoutError(message))

    def _fail(self, product: _Product, error: BaseException) -> None:
        if product.wanted():
            product.done.set_exception(error)

    def _retire(self, product: _Product) -> None:
        if product in self._open:
            self._open.remove(product)
            product.done.cancel()
            product.answers = {}  # A straggler's job may hold the product for long.
