"""Runs one product: sends orders to the workers, and collects enough answers.

The decisions are made by `dask_cpcode._stripes.policy.decide`, for each set of workers
apart. This module carries them out on the event loop. It sends the orders through a
transport, wakes up when a worker becomes late, and records what the times say about the
workers. `local_run` starts a product, and turns its answers into the result.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from time import monotonic

from dask_cpcode._cluster.client.calls import REST
from dask_cpcode._cluster.client.extension import closed_error
from dask_cpcode._cluster.client.options import Options
from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._cluster.client.stats import (
    ProductStats,
    SetTimings,
    StragglerTracker,
    is_slow,
)
from dask_cpcode._cluster.client.transports import Ask, Tasks
from dask_cpcode._cluster.messages import (
    MAIN,
    MissingPieceError,
    Peer,
)
from dask_cpcode._stripes import policy
from dask_cpcode._stripes.operations import Exponents, Operation, Outcome
from dask_cpcode._stripes.orders import Answer, AnswerBuffer, Order
from dask_cpcode._stripes.policy import Attempt, Decision, History, Lateness, Request
from dask_cpcode._stripes.used_columns import UsedColumns
from dask_cpcode._stripes.who_has import WhoHas

logger = logging.getLogger("dask_cpcode")

#: A product costs less than a round of tasks up to so many bytes multiplied on each
#: worker, and so many in each answer.
_SMALL_WORK, _SMALL_ANSWER = 2**21, 2**15
#: From so many bytes for all columns on, only those that a worker uses travel.
_WIDE = 2**14

_RELEASED = (
    "The targets or aligned arrays were released: the original that placed them is "
    "closed. Keep it open while copies are in use, or make a new one."
)


class LayoutChangedError(Exception):
    """The array has moved to other stripes. The product must start again."""


@dataclass(eq=False)
class SetState:
    """What one product has asked of one set of workers, and what has come back."""

    index: int
    timings: SetTimings
    usual: policy.UsualTime
    rules: policy.Rules
    history: History = field(default_factory=History)
    answers: dict[Request, Answer] = field(default_factory=dict)
    exponents: dict[Attempt, Exponents] = field(default_factory=dict)
    #: For a request whose answer has only some of the columns, which those are.
    used: dict[Request, UsedColumns] = field(default_factory=dict)
    #: Where the answers are received. Some of these are parts of the result itself.
    buffers: list[AnswerBuffer] = field(default_factory=list)
    who_has: WhoHas | None = None
    report_version: int = -1
    timer: asyncio.TimerHandle | None = None
    wake_at: float = 0.0
    outcome: Outcome | None = None
    #: The time of all but the slowest, once the set is settled.
    others: float = 0.0
    #: Whether the grace has been told by how much this set overran its time.
    noted: bool = False


class Product:
    """Sends an operation's orders, and collects answers until they suffice.

    It lives for one call of `run`, and afterwards for as long as a late worker's answer
    is still to come. Every decision is taken in `reconsider`. That runs at the start,
    when an answer comes, when a worker becomes late, and when the array has news: a
    report from the scheduler, a worker that is free again, or exponents that have come.

    Parameters
    ----------
    counters : ProductStats
        Where the product is counted, for `CodedArray.stats`.
    since : float
        The time from which the timeout counts.
    """

    #: The numbers of the aligned arrays that the workers read beside A.
    _aligned: Sequence[int] = ()

    def __init__(
        self,
        array: RemoteArray,
        operation: Operation,
        options: Options,
        counters: ProductStats,
        since: float,
    ) -> None:
        self._array, self._options, self._counters = array, options, counters
        self._operation: Operation | None = operation
        self._since = since
        self._lateness = self._tracker()
        self._loop = asyncio.get_running_loop()
        self._done: asyncio.Future[list[Outcome]] = self._loop.create_future()
        self._transport = array.calls.transport(options, self._feed)
        # Only products that are alike in all of this are expected to take equally long.
        stripes = None if operation.wanted is None else len(operation.wanted)
        size = (operation.columns.bit_length(), stripes)
        category = (self._name(), size, options.transport, options.ask, options.raw)
        self._sets = []
        for index in range(len(operation.layout.sets)):
            timings = array.stats.timings(array.placement.layout, (category, index))
            grace = options.grace
            grace = timings.grace_estimator.grace if grace is None else grace
            rules = self._rules(operation, grace)
            self._sets.append(SetState(index, timings, timings.usual, rules))
        self._unsettled = len(self._sets)
        #: The set of each request that has not been answered yet.
        self._set_of: dict[Request, SetState] = {}
        self._errors: list[BaseException] = []
        self._started = monotonic()
        #: Since when too few workers have been left to answer.
        self._short_since: float | None = None
        self._waits_logged = 0

    def _name(self) -> object:
        """Return what tells this product's times apart from those of other kinds."""
        return type(self._operation)

    def _tracker(self) -> StragglerTracker:
        return self._array.stats.lateness

    def _rules(self, operation: Operation, grace: float) -> policy.Rules:
        return policy.Rules(operation.adds_pieces, self._asks_all(operation), grace)

    def _asks_all(self, operation: Operation) -> bool:
        """Return whether to ask for the parity too, before anyone is late."""
        if operation.adds_pieces or operation.wanted is not None:
            return False
        (rows, columns), n = operation.layout.shape, operation.layout.n
        share = self._array.placement.report.shares[0].nbytes
        if not self._array.placement.main.sparse:
            share = rows * columns * operation.x.itemsize // n
        return self._options.ask == "all" or (
            isinstance(self._transport, Tasks)
            and share * operation.columns <= _SMALL_WORK
            and rows * operation.x.itemsize * operation.columns <= _SMALL_ANSWER * n
        )

    async def run(self) -> list[Outcome]:
        """Return the answers of each set, once they suffice."""
        array, alarm = self._array, None
        assert self._operation is not None
        if self._operation.kind == "wide":
            array.want("wide")
        if self._options.timeout is not None:
            left = self._since + self._options.timeout - monotonic()
            alarm = self._loop.call_later(left, self._time_out)
        array.products.add(self._on_call)
        try:
            self.reconsider()
            return await self._done
        finally:
            array.products.discard(self._on_call)
            if alarm:
                alarm.cancel()
            if self._unsettled:
                self._give_up()
            for part in self._sets:
                part.outcome = None
            # A straggler's call may hold the product for long. So x goes, and so do
            # the answers or the error, with the future that has them.
            self._operation = None
            self._done.cancel()
            self._done = self._loop.create_future()
            self._done.cancel()

    def _give_up(self) -> None:
        """Stop waiting after an error. Workers that still owe answers count as late."""
        for part in self._sets:
            if part.outcome is None:
                self._leave(part, blame=True)

    def _on_call(self, has_news: bool) -> None:
        self.reconsider() if has_news else self._watch()

    # Asking

    def reconsider(self, only: SetState | None = None) -> None:
        """Decide for one set or for all, and send what has been decided."""
        if only is None:
            self._fail_if_hopeless()
        asks: list[Ask] = []
        try:
            for part in [only] if only else self._sets:
                while not (self._done.done() or part.outcome) and self._advance(
                    part, asks
                ):
                    pass
            if asks:
                self._transport.ask(asks)
        except Exception as error:  # In a callback it would be lost, and we would hang.
            for request, _, _ in asks:
                request.state = "lost"
                self._lateness.forget(request)
            self._fail(error)

    def _who_has(self, part: SetState) -> WhoHas:
        operation, array = self._operation, self._array
        assert operation is not None
        if (
            part.who_has is None
            or part.report_version != array.placement.report.version
        ):
            part.report_version = array.placement.report.version
            part.who_has = array.placement.who_has(
                part.index, operation.kind, operation.wanted
            )
        return part.who_has

    def _advance(self, part: SetState, asks: list[Ask]) -> bool:
        """Carry out the policy's next decision, and return whether more may follow."""
        array, operation = self._array, self._operation
        assert operation is not None
        who_has, lateness = self._who_has(part), self._lateness.known
        decision = self._decide(part, lateness)
        if decision.attempt:
            decision = self._review(part, decision)
        if decision.done:
            self._settle(part, decision.done)
            return False
        attempt = decision.attempt
        if attempt is None:
            self._wake(part, decision.wake_at)
            return False
        exponents: Exponents | None = {}
        if operation.decodes:
            exponents = array.calls.exponents(attempt.selection, who_has)
        if exponents is None:  # They are being fetched, and their arrival is news.
            return False
        part.exponents[attempt] = exponents
        asks.extend(self._commit(part, decision, attempt))
        return True

    def _decide(self, part: SetState, lateness: Mapping[Peer, Lateness]) -> Decision:
        who_has, now = self._who_has(part), monotonic()
        decision = policy.decide(
            who_has, part.history, lateness, part.usual, part.rules, now
        )
        for request in decision.late:
            request.late = True
            self._lateness.abandon(request, blame=True)
        return decision

    def _review(self, part: SetState, decision: Decision) -> Decision:
        """Return the decision to carry out, in place of one with a new attempt."""
        return decision

    def _on_order(self, request: Request, order: Order) -> None:
        """Take note of an order that is about to be sent."""

    def _commit(
        self, part: SetState, decision: Decision, attempt: Attempt
    ) -> Iterator[Ask]:
        """Record a new attempt, and give what must be sent for it."""
        array, operation = self._array, self._operation
        assert operation is not None
        pieces = [request.pieces for request in decision.send]
        orders = operation.orders(pieces, attempt.selection, part.exponents[attempt])
        narrows = (
            array.placement.main.sparse
            and len(operation.x) > 0
            and (operation.layout.shape[1] * operation.x[:1].nbytes >= _WIDE)
        )
        firsts = {} if part.history.attempts else attempt.selection.by_worker
        policy.commit(part.history, decision)
        for request, order in zip(decision.send, orders, strict=True):
            self._on_order(request, order)
            # Rows that are rebuilt may use other columns than their parity does.
            narrow = narrows and not (order.row_pass and order.row_pass.rebuilds)
            if narrow and (used := array.calls.used_columns(request.pieces)):
                order = order._replace(used=used)
                if operation.adds_pieces:
                    part.used[request] = used
            sole = request.pieces is firsts.get(request.worker)
            buffer = operation.buffer(request.pieces, order, sole)
            part.buffers.append(buffer)
            yield request, order, buffer
            self._set_of[request] = part
            if request.probe:
                self._lateness.abandon(request, blame=True)

    def _wake(self, part: SetState, when: float | None) -> None:
        if when is None or (part.timer and part.wake_at <= when):
            return
        if part.timer:
            part.timer.cancel()
        part.wake_at = when
        part.timer = self._loop.call_later(when - monotonic(), self._on_timer, part)

    def _on_timer(self, part: SetState) -> None:
        part.timer = None
        if monotonic() - part.wake_at > 0.005:
            # It is this process that has stalled. Answers may be waiting to be read.
            self._wake(part, monotonic() + max(part.rules.grace / 2, 0.002))
        else:  # Behind the answers that were read in this turn of the loop.
            self._loop.call_soon(self.reconsider, part)

    # Answers

    def _feed(self, request: Request, reply: Answer | BaseException) -> None:
        """Take a request's answer or error from the transport, and decide again."""
        array, part = self._array, self._set_of.pop(request)
        request.ended_at = monotonic()
        freed = self._lateness.forget(request)
        if request.worker not in array.placement.workers:
            request.state = "lost"
        elif isinstance(reply, BaseException):
            self._on_error(request, reply)
        else:
            request.state = "answered"
            counters = self._counters.workers[request.worker]
            counters.recent.append(request.ended_at - request.asked_at)
            if part.outcome or self._done.done():
                counters.late += 1
                self._learn(part, request)
                self._note_overrun(part)
            elif used := part.used.get(request):
                part.answers[request] = reply._replace(used=used)
            else:
                part.answers[request] = reply
        if freed or request.state == "erred":
            array.reconsider()
        elif not self._done.done() and not (
            part.timer
            and request.state == "answered"
            and policy.may_rest(
                part.history, part.rules, part.wake_at - request.ended_at
            )
        ):
            self.reconsider(part)

    def _on_error(self, request: Request, error: BaseException) -> None:
        array, counters = self._array, self._counters.workers[request.worker]
        if isinstance(error, OSError | MissingPieceError):
            # The scheduler is about to move or rebuild the piece, or else it will pass.
            request.state = "lost"
            kind = self._operation.kind if self._operation else "rows"
            if isinstance(error, OSError) or all(
                array.placement.has(piece, kind) for piece in request.pieces
            ):
                self._lateness.abandon(request, blame=True)
                self._loop.call_later(REST, self._rested, request)
        else:
            request.state = "erred"
            self._errors.append(error)
            if not counters.failed:
                logger.warning(
                    "A product failed on %s: %r", request.worker.address, error
                )
        counters.failed += 1

    def _rested(self, request: Request) -> None:
        """Let a worker that was left out for a while be asked again."""
        self._lateness.forget(request)
        self._array.reconsider()

    def _learn(self, part: SetState, request: Request) -> None:
        """Update a worker's record with the time of its answer."""
        first = request.asked_at == part.history.attempts[0].started
        if part.others and part.who_has and (first or request.late):
            lateness, worker = self._lateness, request.worker
            rows = len(part.who_has.own_rows.get(worker, ()))
            record, grace = lateness.of(worker), part.rules.grace
            lateness.set(
                worker, policy.learn(record, request, rows, part.others, grace)
            )

    def _note_overrun(self, part: SetState) -> None:
        if part.others and not part.noted:
            first = part.history.attempts[0]
            if (overrun := policy.overrun(first, part.usual)) is not None:
                part.noted = True
                part.timings.grace_estimator.note(
                    overrun, len(part.history.attempts) > 1
                )

    def _settle(self, part: SetState, attempt: Attempt) -> None:
        """Take an attempt whose answers have all come as the outcome of its set."""
        assert self._operation is not None
        answers = [
            (request.pieces, part.answers[request]) for request in attempt.requests
        ]
        part.outcome = Outcome(attempt.selection, answers, part.exponents[attempt])
        took = 0.0
        if not any(one.extra for one in part.history.attempts):
            stragglers = self._operation.layout.stragglers
            took, part.others = policy.measure(part.history, stragglers)
        if took:
            part.timings.recent.append(took)
        if self._lateness.known or not policy.is_even(part.history, part.others):
            for request in part.answers:
                self._learn(part, request)
        self._note_overrun(part)
        if self._operation.decodes and part.who_has and len(part.timings.recent) > 1:
            self._array.calls.prepare(part.who_has)
        for request in attempt.requests:
            self._counters.workers[request.worker].used += 1
        self._leave(part, blame=False)
        self._unsettled -= 1
        if not self._unsettled:
            outcomes = [part.outcome for part in self._sets if part.outcome]
            self._add_to_stats(outcomes)
            self._done.set_result(outcomes)

    def _leave(self, part: SetState, blame: bool) -> None:
        """Stop waiting for a set. With ``blame``, its missing workers count as late."""
        if part.timer:
            part.timer.cancel()
        # The rest of a late answer must not reach rows that a cover fills, or the user.
        for buffer in part.buffers:
            buffer.into = None
        part.answers, part.exponents, part.used, part.buffers = {}, {}, {}, []
        for request in part.history.requests:
            if request.state == "waiting":
                self._lateness.abandon(request, blame)

    def _add_to_stats(self, outcomes: list[Outcome]) -> None:
        counters, layout = self._counters, self._array.placement.layout
        decoded = any(outcome.selection.covered for outcome in outcomes)
        copied = layout.copies and any(
            p.slot for o in outcomes for p in o.selection.pieces
        )
        counters.products += 1
        counters.decoded += decoded
        counters.rescued += decoded or copied
        counters.recent.append(monotonic() - self._started)
        if decoded or copied:
            asked = {r.worker for part in self._sets for r in part.history.requests}
            who_has = filter(None, (part.who_has for part in self._sets))
            for worker in {w for one in who_has for w in one.everything} - asked:
                counters.workers[worker].skipped += 1

    # Failing

    def _watch(self) -> None:
        """Give up on a product that cannot finish, and log one that takes long."""
        self._fail_if_hopeless()
        waited = monotonic() - self._started
        if waited > 1 and self._operation and self._operation.kind == "rows":
            self._array.want("rows")
        if not self._done.done() and is_slow(
            waited, self._counters.median, self._waits_logged
        ):
            self._waits_logged += 1
            logger.warning(
                "A product has waited %.0f s for %s.", waited, self._absent()
            )

    def _fail_if_hopeless(self) -> None:
        array, report = self._array, self._array.placement.report
        if self._done.done():
            return
        if report.closed:
            return self._fail(closed_error(report.closed))
        for number in (MAIN, *self._aligned):
            if number not in report.matrices:
                return self._fail(RuntimeError(_RELEASED))
            if report.matrices[number].lost:
                return self._fail(array.loss(number))
        assert self._operation is not None
        if array.placement.layout is not self._operation.layout:
            return self._fail(LayoutChangedError())
        short = False
        for part in self._sets if self._errors or array.placement.is_short else ():
            erred = (r.worker for r in part.history.requests if r.state == "erred")
            barred = dict.fromkeys(erred, 0)
            if not part.outcome and self._who_has(part).select(barred) is None:
                if barred:
                    return self._fail(self._errors[0])
                short = True
        self._short_since = (self._short_since or monotonic()) if short else None
        patience = self._options.patience
        if report.elastic:  # It has no worker at all, as when a cluster starts.
            patience = max(patience, self._options.worker_wait)
            if short and self._options.waits_for_queue:
                patience = max(patience, array.queue_wait())
        if self._short_since and monotonic() - self._short_since > patience:
            self._fail(array.shortage())

    def _absent(self) -> str:
        """Return the workers that the product waits for, in words."""
        waited_for = {w for w, record in self._lateness.known.items() if record.behind}
        waited_for.update(request.worker for request in self._set_of)
        return self._array.placement.describe(waited_for or None)

    def _time_out(self) -> None:
        message = (
            f"The product got too few answers in {self._options.timeout:g} s. None "
            f"came from {self._absent()}. Try again, or raise timeout= or stragglers=."
        )
        self._fail(TimeoutError(message))

    def _fail(self, error: BaseException) -> None:
        if not self._done.done():
            self._done.set_exception(error)
