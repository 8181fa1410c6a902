"""One product: it asks whom the policy says, until every set has its answers."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Protocol

from dask_cpcode._cluster.client.calls import REST, WorkerCalls
from dask_cpcode._cluster.client.extension import closed_error
from dask_cpcode._cluster.client.options import Options
from dask_cpcode._cluster.client.placement import Placement
from dask_cpcode._cluster.client.stats import ArrayStats, ProductStats, SetTimings
from dask_cpcode._cluster.client.transports import Ask, Tasks
from dask_cpcode._cluster.messages import (
    MAIN,
    FunctionError,
    LatePeerError,
    MissingPieceError,
    Peer,
)
from dask_cpcode._stripes import policy, rebuild_policy
from dask_cpcode._stripes.layout import PieceKind
from dask_cpcode._stripes.operations import Exponents, Operation, Outcome
from dask_cpcode._stripes.orders import Answer, AnswerBuffer
from dask_cpcode._stripes.pass_operation import PassOperation
from dask_cpcode._stripes.policy import Attempt, Decision, History, Lateness, Request
from dask_cpcode._stripes.used_columns import UsedColumns
from dask_cpcode._stripes.who_has import Selection, WhoHas

logger = logging.getLogger("dask_cpcode")

#: A product costs less than a round of tasks up to so many bytes multiplied on each
#: worker, and so many in each answer.
_SMALL_WORK, _SMALL_ANSWER = 2**21, 2**15
#: From so many bytes for all columns on, only those that a worker uses travel.
_WIDE = 2**14


class Host(Protocol):
    """What a product needs of its array."""

    placement: Placement
    stats: ArrayStats
    calls: WorkerCalls
    products: set[Product]

    def reconsider(self) -> None:
        """Have every product look again at whom to ask."""

    def want(self, kind: PieceKind) -> None:
        """Have parity of this form built; for "rows", every row within reach."""

    def queue_wait(self) -> float:
        """The seconds to wait for workers that the cluster has on order."""

    def shortage(self) -> BaseException: ...

    def loss(self, matrix: int) -> BaseException: ...


class LayoutChangedError(Exception):
    """The array has moved to other stripes. The product must start again."""


@dataclass(eq=False)
class _Set:
    """One set of workers' part of the product. Sets are decided apart."""

    index: int
    timings: SetTimings
    usual: policy.UsualTime
    rules: policy.Rules
    history: History = field(default_factory=History)
    answers: dict[Request, Answer] = field(default_factory=dict)
    exponents: dict[Attempt, Exponents] = field(default_factory=dict)
    #: The columns of the sums that do not have all.
    used: dict[Request, UsedColumns] = field(default_factory=dict)
    #: Those that may be written straight into the result.
    buffers: list[AnswerBuffer] = field(default_factory=list)
    who_has: WhoHas | None = None
    report_version: int = -1
    timer: asyncio.TimerHandle | None = None
    wake_at: float = 0.0
    outcome: Outcome | None = None
    #: The time of all but the slowest, once the set is settled.
    others: float = 0.0
    #: Whether its jitter has been learnt from.
    noted: bool = False
    #: Since when a pass has waited for late rows that it could have had rebuilt.
    waiting_since: float | None = None


class Product:
    """Sends an operation's orders, and collects answers until they suffice.

    All happens in `reconsider`, which runs at the start, at an answer (`_feed`), when
    a worker falls due (`_on_timer`), and when the array has news: a report from the
    scheduler, a worker that is free again, or exponents that a cover waited for.

    Attributes
    ----------
    blocked : asyncio.Future
        Done once a pass that may not rebuild rows needs a cover, with those stripes.
    """

    def __init__(
        self,
        array: Host,
        operation: Operation,
        options: Options,
        counters: ProductStats,
        since: float,
        aligned: Sequence[int] = (),
    ) -> None:
        """The timeout counts from ``since``. A pass reads the tables ``aligned``."""
        self._array, self._options, self._counters = array, options, counters
        self._operation: Operation | None = operation
        self._aligned, self._since = aligned, since
        function = operation.function if isinstance(operation, PassOperation) else None
        #: The name of a user's function, if this is a pass of one.
        self._users_function = getattr(function, "users_name", None)
        stats = array.stats
        self._lateness = (
            stats.function_lateness if self._users_function else stats.lateness
        )
        self._loop = asyncio.get_running_loop()
        self._done: asyncio.Future[list[Outcome]] = self._loop.create_future()
        self.blocked: asyncio.Future[set[int]] = self._loop.create_future()
        self._transport = array.calls.transport(options, self._feed)
        ask_all, columns = self._asks_all(operation), operation.columns.bit_length()
        stripes = None if operation.wanted is None else len(operation.wanted)
        way = (options.transport, options.ask, options.raw)
        name = self._users_function or (type(operation), type(function))
        category = (name, columns, stripes, way)
        rebuilds = function is not None and not operation.layout.copies
        self._sets = []
        for index in range(len(operation.layout.sets)):
            timings = array.stats.timings(array.placement.layout, (category, index))
            grace = (
                timings.grace_estimator.grace
                if options.grace is None
                else options.grace
            )
            rules = policy.Rules(operation.adds_pieces, ask_all, grace, rebuilds)
            self._sets.append(_Set(index, timings, timings.usual, rules))
        self._unsettled = len(self._sets)
        self._set_of: dict[Request, _Set] = {}
        #: The requests that rebuild rows, each with its parity's serials and the slots.
        self._rebuilding: dict[Request, list[tuple[int, int]]] = {}
        self._errors: list[BaseException] = []
        self._started = monotonic()
        self._short_since: float | None = None
        self._reports = 0

    def _asks_all(self, operation: Operation) -> bool:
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
        array, alarm = self._array, None
        assert self._operation is not None
        if self._operation.kind == "wide":
            array.want("wide")
        if self._options.timeout is not None:
            left = self._since + self._options.timeout - monotonic()
            alarm = self._loop.call_later(left, self._time_out)
        array.products.add(self)
        try:
            self.reconsider()
            return await self._done
        finally:
            array.products.discard(self)
            if alarm:
                alarm.cancel()
            if self._users_function and self._unsettled:
                self._transport.cancel(list(self._set_of))
            for part in self._sets:
                if part.outcome is None:
                    self._leave(part, blame=not self._users_function)
                part.outcome = None
            # A straggler's call may hold the product for long. So x goes, and so do
            # the answers or the error, with the future that has them.
            self._operation = None
            self._done.cancel()
            self._done = self._loop.create_future()
            self._done.cancel()

    # Asking

    def reconsider(self, only: _Set | None = None) -> None:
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

    def _who_has(self, part: _Set) -> WhoHas:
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

    def _advance(self, part: _Set, asks: list[Ask]) -> bool:
        """Take the policy's next decision. True if there may be another."""
        array, operation = self._array, self._operation
        assert operation is not None
        who_has, lateness = self._who_has(part), self._lateness.known
        decision = self._decide(part, lateness)
        if isinstance(operation, PassOperation) and decision.attempt:
            decision = self._decide_for_pass(part, operation, decision)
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

    def _decide(self, part: _Set, lateness: Mapping[Peer, Lateness]) -> Decision:
        who_has, now = self._who_has(part), monotonic()
        decision = policy.decide(
            who_has, part.history, lateness, part.usual, part.rules, now
        )
        for request in decision.late:
            request.late = True
            self._lateness.abandon(request, blame=True)
        return decision

    def _decide_for_pass(
        self, part: _Set, operation: PassOperation, decision: Decision
    ) -> Decision:
        """Hold an attempt back while its rows are missing or not worth a rebuild."""
        attempt, now = decision.attempt, monotonic()
        assert attempt is not None
        selection, costs = attempt.selection, self._array.stats.rebuilds
        if self.blocked.done() or (selection.covered and not operation.may_rebuild):
            if not self.blocked.done():
                self.blocked.set_result(set(selection.covered))
            return Decision()
        if self._aligned and operation.lacks_aligned(selection):
            return Decision()  # Their arrival is news.
        seconds = costs.seconds(operation.rebuilds(selection), now)
        if seconds is None:
            return decision
        part.waiting_since = part.waiting_since or now
        delay = costs.delay(seconds, now - part.waiting_since)
        if delay and self._may_yet_answer(part, selection):
            lateness = self._lateness.known
            if not part.history.attempts and any(p.slow for p in lateness.values()):
                # Until a rebuild pays, slow workers go over their own rows.
                behind = {
                    worker: Lateness(record.behind)
                    for worker, record in lateness.items()
                }
                patient = self._decide(part, behind)
                if patient.attempt and not patient.attempt.selection.covered:
                    part.waiting_since = None
                    return self._decide_for_pass(part, operation, patient)
            return Decision(wake_at=now + delay)
        costs.waited, part.waiting_since = 0.0, None
        extra = rebuild_policy.allowance(seconds)
        return decision._replace(attempt=attempt._replace(extra=extra))

    def _may_yet_answer(self, part: _Set, selection: Selection) -> bool:
        """Return whether all the rows to be rebuilt are on workers that respond."""
        who_has = self._who_has(part)
        shares = self._array.placement.report.shares
        silent = {share.worker for share in shares if not share.responsive}
        return all(
            piece and piece.worker not in silent
            for index in selection.covered
            for piece in who_has.stripes[index][who_has.parity :]
        )

    def _commit(
        self, part: _Set, decision: Decision, attempt: Attempt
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
            if order.row_pass and (rebuilds := order.row_pass.rebuilds):
                rows = [(order.serials[at], one.slot) for at, one in rebuilds.items()]
                self._rebuilding[request] = rows
            elif narrows and (used := array.calls.used_columns(request.pieces)):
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

    def _wake(self, part: _Set, when: float | None) -> None:
        if when is None or (part.timer and part.wake_at <= when):
            return
        if part.timer:
            part.timer.cancel()
        part.wake_at = when
        part.timer = self._loop.call_later(when - monotonic(), self._on_timer, part)

    def _on_timer(self, part: _Set) -> None:
        part.timer = None
        if monotonic() - part.wake_at > 0.005:
            # It is this process that has stalled. Answers may be waiting to be read.
            self._wake(part, monotonic() + max(part.rules.grace / 2, 0.002))
        else:  # Behind the answers that were read in this turn of the loop.
            self._loop.call_soon(self.reconsider, part)

    # Answers

    def _feed(self, request: Request, reply: Answer | BaseException) -> None:
        array, part = self._array, self._set_of.pop(request)
        request.ended_at, rebuilt = monotonic(), self._rebuilding.pop(request, None)
        freed = self._lateness.forget(request)
        if request.worker not in array.placement.workers:
            request.state = "lost"
        elif isinstance(reply, BaseException):
            self._on_error(request, reply)
        else:
            request.state = "answered"
            if rebuilt and reply.kept_for:
                array.stats.rebuilds.note_kept(rebuilt, reply.kept_for, monotonic())
            counters = self._counters.workers[request.worker]
            counters.recent.append(request.ended_at - request.asked_at)
            if part.outcome or self._done.done():
                counters.late += 1
                self._learn(part, request)
                self._note_jitter(part)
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
        if isinstance(error, LatePeerError):
            request.state = "lost"
            self._suspect(error.args[0])
            return
        if isinstance(error, FunctionError):
            request.state = "lost"
            return self._fail(error)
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

    def _suspect(self, worker: Peer) -> None:
        """Do without a worker that another has waited for, until it answers a ping."""
        if isinstance(self._operation, PassOperation):
            self._operation.fetch_limit *= 2  # The links may simply be that slow.
        if worker in self._array.placement.workers:
            request = Request(worker, (), monotonic())
            self._lateness.abandon(request, blame=True)
            ping = self._array.calls.ping(worker)
            ping.add_done_callback(lambda _: self._rested(request))

    def _rested(self, request: Request) -> None:
        self._lateness.forget(request)
        self._array.reconsider()

    def _learn(self, part: _Set, request: Request) -> None:
        first = request.asked_at == part.history.attempts[0].started
        if part.others and part.who_has and (first or request.late):
            lateness, worker = self._lateness, request.worker
            rows = len(part.who_has.own_rows.get(worker, ()))
            record, grace = lateness.of(worker), part.rules.grace
            lateness.set(
                worker, policy.learn(record, request, rows, part.others, grace)
            )

    def _note_jitter(self, part: _Set) -> None:
        if part.others and not part.noted:
            first = part.history.attempts[0]
            if (overrun := policy.overrun(first, part.usual)) is not None:
                part.noted = True
                part.timings.grace_estimator.note(
                    overrun, len(part.history.attempts) > 1
                )

    def _settle(self, part: _Set, attempt: Attempt) -> None:
        assert self._operation is not None
        answers = [
            (request.pieces, part.answers[request]) for request in attempt.requests
        ]
        part.outcome = Outcome(attempt.selection, answers, part.exponents[attempt])
        took = 0.0
        if not any(one.extra for one in part.history.attempts):
            stragglers = self._operation.layout.stragglers
            took, part.others = policy.measure(part.history, stragglers)
        if part.waiting_since is not None:
            self._array.stats.rebuilds.waited += monotonic() - part.waiting_since
        if took:
            part.timings.recent.append(took)
        if self._lateness.known or not policy.is_even(part.history, part.others):
            for request in part.answers:
                self._learn(part, request)
        self._note_jitter(part)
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

    def _leave(self, part: _Set, blame: bool) -> None:
        """Wait for this set no more. ``blame`` holds that against those who owe."""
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

    def watch(self) -> None:
        """Called now and then, to give up on or report a product that waits."""
        self._fail_if_hopeless()
        waited = monotonic() - self._started
        if waited > 1 and self._operation and self._operation.kind == "rows":
            self._array.want("rows")
        if not self._done.done() and is_slow(
            waited, self._counters.median, self._reports
        ):
            self._reports += 1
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
                return self._fail(closed_error("its targets were released"))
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


def is_slow(waited: float, usual: float | None, reports: int) -> bool:
    """Whether to log a product that still waits. The gaps double."""
    threshold = 10.0 if usual is None else max(2.0, 20 * usual)
    return bool(waited > threshold * 2**reports)
