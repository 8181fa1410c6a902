"""Decides which workers a product asks for which pieces, and when.

Every worker is first asked for its own rows. One that lags behind the others is *late*,
and the others are then asked for a *cover*: the parity or copies that stand in for its
rows. Each set of workers is decided on its own.

Nothing here reads a clock or sends a message. The client's product calls `decide`
whenever an answer comes or a timer fires, and so does the benchmarks' simulation.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from dask_cpcode._stripes.who_has import HeldPiece, Selection, WhoHas, Worker

#: A worker is late at this multiple of the usual time, plus its spread and the grace.
_LATE = 1.2
#: Seconds that are added where nothing is known of the usual time.
_MARGIN_WITHOUT_HISTORY = 0.05
#: The *grace* is the time by which a worker may always lag. When it is learnt, it stays
#: between these seconds.
LEAST_GRACE, MOST_GRACE = 0.001, 0.02
#: The grace is learnt from so many recent products, and only after the warm-up.
_WINDOW, _WARM_UP = 100, 16
#: With so many needless covers among those products, the grace is the longest.
_NEEDLESS_COVERS = 3
#: A worker counts as slow from the first number of strikes, and can collect no more
#: than the second.
_SLOW, _MOST_STRIKES = 4, 6
#: A slow worker that is given part of its rows is probed with all once in so many.
_PROBE_EVERY = 8
#: From so many bytes on the client's link, they cost more than an aggregator's hop.
_AGGREGATE_BYTES = 2**21


@dataclass(eq=False)
class Request:
    """Some pieces that one worker is asked for, and what has become of that.

    `decide` makes it, and the product updates it. It can outlive the product, as a late
    answer still tells how slow the worker is.
    """

    worker: Worker
    pieces: tuple[HeldPiece, ...]
    asked_at: float
    #: A request that is "lost" is worth sending again. "erred" means that the worker
    #: raised an exception.
    state: Literal["waiting", "answered", "lost", "erred"] = "waiting"
    ended_at: float = math.inf
    late: bool = False
    #: Whether it only measures a slow worker, and nobody waits for it.
    probe: bool = False


class Attempt(NamedTuple):
    """One way to a set's part of the result, complete once its requests are answered.

    A product makes one at its start, and another for each cover. Earlier ones stay in
    its `History`, and whichever completes first is used.
    """

    selection: Selection
    requests: tuple[Request, ...]
    started: float
    #: The busiest worker's pieces over its own rows, if that is above 1.
    load: float = 1.0
    #: Seconds that the workers get on top of the usual time, to rebuild rows.
    extra: float = 0.0


@dataclass
class History:
    """What one product has asked of one set so far. It lives as long as the product."""

    requests: list[Request] = field(default_factory=list)
    attempts: list[Attempt] = field(default_factory=list)


class Lateness(NamedTuple):
    """What earlier products have shown of one worker.

    Whoever runs the products keeps one for each worker that is behind or slow, and
    replaces it with what `learn` returns.
    """

    #: Its requests that are outstanding though nobody waits for them any more.
    behind: int = 0
    #: It gains these with late answers, and loses them with timely ones.
    strikes: int = 0
    #: The part of its rows that it can do in the others' time, if it is slow.
    speed: float = 1.0
    #: Its answers since it began to lag, which tell when to probe it again.
    replies: int = 0

    @property
    def slow(self) -> bool:
        return self.strikes >= _SLOW


class UsualTime(NamedTuple):
    """The seconds that recent products of one kind took, or zeros with too few.

    The spread is the distance from the median to the upper quartile.
    """

    median: float = 0.0
    spread: float = 0.0

    @classmethod
    def of(cls, durations: Sequence[float]) -> UsualTime:
        if len(durations) < 3:
            return cls()
        ordered = sorted(durations)
        median = ordered[len(ordered) // 2]
        return cls(median, ordered[len(ordered) * 3 // 4] - median)


class GraceEstimator:
    """Learns the grace from how far healthy products have overrun their time.

    The grace lets all but the worst of the last hundred products pass without a cover.
    A worker that overruns by more than the longest grace is a straggler, and says
    nothing about the noise. The client keeps one with its timings of an array's
    products.
    """

    def __init__(self) -> None:
        self.grace = MOST_GRACE
        self._products = 0
        #: For each recent overrun: the product's number, the seconds, and whether a
        #: cover was asked for.
        self._overruns: deque[tuple[int, float, bool]] = deque()

    def note(self, overrun: float, covered: bool) -> None:
        """Record one product's `overrun`, and whether it asked for a cover."""
        self._products += 1
        recent, changed = self._overruns, self._products == _WARM_UP
        if 0 < overrun <= MOST_GRACE:
            recent.append((self._products, overrun, covered))
            changed = True
        if recent and recent[0][0] <= self._products - _WINDOW:
            recent.popleft()
            changed = True
        if changed and self._products >= _WARM_UP:
            second = sorted([0.0, 0.0, *(seconds for _, seconds, _ in recent)])[-2]
            spent = sum(covered for _, _, covered in recent) >= _NEEDLESS_COVERS
            wanted = MOST_GRACE if spent else 1.25 * second
            self.grace = min(max(wanted, LEAST_GRACE), MOST_GRACE)


class Rules(NamedTuple):
    """The settings of one product that `decide` goes by."""

    #: Whether a worker sums over its pieces, so that no answer serves two attempts.
    adds_pieces: bool
    #: Whether everyone is asked for everything at once.
    ask_all: bool
    #: Seconds that a worker may always lag behind.
    grace: float
    #: Whether a cover rebuilds rows. A slow worker then keeps all its rows or none, so
    #: that the same rows are rebuilt each time.
    rebuilds: bool = False


class Decision(NamedTuple):
    """What `decide` wants done next. With no field set, the product just waits."""

    #: The attempt that is complete, if the set needs nothing more.
    done: Attempt | None = None
    #: A new attempt, and the requests to send for it.
    attempt: Attempt | None = None
    send: tuple[Request, ...] = ()
    #: The requests that have just become late.
    late: tuple[Request, ...] = ()
    #: When to decide again if nothing happens.
    wake_at: float | None = None


def decide(
    who_has: WhoHas,
    history: History,
    lateness: Mapping[Worker, Lateness],
    usual: UsualTime,
    rules: Rules,
    now: float,
) -> Decision:
    """Return what to do next for one set of workers. This changes nothing itself.

    ``lateness`` lists the workers that are behind or slow. If the decision has an
    attempt, the caller must `commit` it and send its requests.
    """
    pending: list[Request] = []
    for attempt in history.attempts:
        pending = [r for r in attempt.requests if r.state != "answered"]
        if not pending:
            return Decision(done=attempt)

    late: list[Request] = []
    if pending and all(request.state == "waiting" for request in pending):
        attempt = history.attempts[-1]
        latest = max(
            (r.ended_at for r in attempt.requests if r.state == "answered"),
            default=attempt.started,
        )
        limit = time_limit(latest - attempt.started, usual, rules.grace)
        due = attempt.started + limit * attempt.load + attempt.extra
        if now < due:
            return Decision(wake_at=due)
        late = pending

    # When too many lag to do without them, nobody is late, and nothing more is asked.
    selection = _select(who_has, history, lateness, rules, late)
    if selection is None:
        return Decision()
    needed, send = _requests(who_has, selection, history, lateness, rules, late, now)
    load = 1.0
    if (
        selection.pieces
        and not rules.ask_all
        and (late or lateness or selection.covered)
    ):
        rows = max(map(len, who_has.own_rows.values()), default=1)
        load = max(1.0, max(len(request.pieces) for request in needed) / rows)
    return Decision(None, Attempt(selection, needed, now, load), send, tuple(late), now)


def time_limit(others: float, usual: UsualTime, grace: float) -> float:
    """Return the seconds after which a worker is late.

    ``others`` is the time that the latest answer so far has taken, or 0 if none has
    come.
    """
    if not usual.median:
        return 2 * others + _MARGIN_WITHOUT_HISTORY + grace
    limit = _LATE * max(usual.median, others) + 3 * usual.spread
    # The others' time bounds a history that a long wait has spoilt.
    return (
        min(limit, 4 * others + _MARGIN_WITHOUT_HISTORY if others > 0 else limit)
        + grace
    )


def overrun(attempt: Attempt, usual: UsualTime) -> float | None:
    """Return the least grace that would have made nobody late.

    It is None until all the attempt's requests are answered.
    """
    if any(request.state != "answered" for request in attempt.requests):
        return None
    times = sorted([request.ended_at - attempt.started for request in attempt.requests])
    if not times or times[-1] <= min(_LATE * usual.median, _MARGIN_WITHOUT_HISTORY):
        return 0.0
    return max(
        took / attempt.load - time_limit(others, usual, 0.0)
        for others, took in zip([0.0, *times], times, strict=False)
    )


def may_rest(history: History, rules: Rules, wake_in: float) -> bool:
    """Return whether the product may skip `decide` after an answer.

    It may if the last decision, to wake in ``wake_in`` seconds, still stands. So a
    healthy product is decided at its start and its end, and not at every answer.
    """
    if len(history.attempts) != 1 or wake_in > _MARGIN_WITHOUT_HISTORY + rules.grace:
        return False
    states = {request.state for request in history.attempts[0].requests}
    return "waiting" in states and states <= {"waiting", "answered"}


def _select(
    who_has: WhoHas,
    history: History,
    lateness: Mapping[Worker, Lateness],
    rules: Rules,
    late: Sequence[Request],
) -> Selection | None:
    """Select pieces without the workers that are late, sparing slow ones if possible.

    Pieces that have been answered or asked for already are preferred. This returns None
    if too many workers are out.
    """
    out = {worker for worker, record in lateness.items() if record.behind}
    costs: dict[int, int] = {}
    for request in history.requests:
        waiting = request.state == "waiting"
        if request.state == "erred" or (waiting and _given_up(request, late)):
            out.add(request.worker)
        elif request.state != "lost" and not rules.adds_pieces:
            costs.update((piece.serial, int(waiting)) for piece in request.pieces)
    barred = dict.fromkeys(out & who_has.everything.keys(), 0)
    limited = {
        worker: _allowance(record, len(who_has.own_rows.get(worker, ())), rules)
        for worker, record in lateness.items()
        if record.slow and worker in who_has.everything
    }
    selection = who_has.select(limited | barred, costs) if limited else None
    return selection or who_has.select(barred, costs)


def _given_up(request: Request, late: Sequence[Request]) -> bool:
    """Return whether the product no longer counts on an answer to this request."""
    return request.late or request.probe or request in late


def _allowance(record: Lateness, rows: int, rules: Rules) -> int:
    """Return how many pieces a slow worker may be asked for, of its ``rows`` pieces."""
    if rules.ask_all or rules.rebuilds or record.replies % _PROBE_EVERY == 0:
        return 0
    return int(record.speed * rows)


def _requests(
    who_has: WhoHas,
    selection: Selection,
    history: History,
    lateness: Mapping[Worker, Lateness],
    rules: Rules,
    late: Sequence[Request],
    now: float,
) -> tuple[tuple[Request, ...], tuple[Request, ...]]:
    """Return the requests that a selection depends on, and those to send now.

    The first may include earlier requests. The second may include some that nobody
    waits for, such as probes of slow workers.
    """
    first = not history.requests
    asked = {
        piece.serial: request
        for request in history.requests
        if not rules.adds_pieces
        and (
            request.state == "answered"
            or (request.state == "waiting" and not _given_up(request, late))
        )
        for piece in request.pieces
    }
    needed: dict[Request, None] = {}
    send = []
    for worker, pieces in selection.by_worker.items():
        if asked:
            needed.update((asked[p.serial], None) for p in pieces if p.serial in asked)
            pieces = tuple(piece for piece in pieces if piece.serial not in asked)
        if pieces:
            pieces = who_has.everything[worker] if first and rules.ask_all else pieces
            send.append(Request(worker, pieces, now))
            needed[send[-1]] = None
    offers = who_has.everything if rules.ask_all else who_has.own_rows
    for worker in offers.keys() - selection.by_worker.keys() if first else ():
        record = lateness.get(worker, Lateness())
        if not record.behind and (record.slow or rules.ask_all):
            send.append(Request(worker, offers[worker], now, probe=record.slow))
    return tuple(needed), tuple(send)


def aggregates_by_set(workers: int, sets: int, nbytes: int) -> bool:
    """Return whether each set should get an aggregator, even for a near client.

    ``nbytes`` is the size of the vector that every worker receives or sends.
    """
    return sets > 1 and workers * nbytes >= _AGGREGATE_BYTES


def commit(history: History, decision: Decision) -> None:
    """Record a decision's attempt and requests in the history."""
    if decision.attempt:
        history.attempts.append(decision.attempt)
        history.requests.extend(decision.send)


def measure(history: History, stragglers: int) -> tuple[float, float]:
    """Return two times of a finished product, or zeros if they are not known.

    The first is what it would have taken with each worker doing only its own rows. The
    second is when all but the s slowest workers had answered, which `learn` takes as
    ``others``.
    """
    first = history.attempts[0]
    times = sorted(
        request.ended_at - first.started
        for request in first.requests
        if request.state == "answered"
    )
    if not times:
        return 0.0, 0.0
    quick = max(len(first.requests) - stragglers, (len(first.requests) + 1) // 2)
    return times[-1] / first.load, times[min(quick, len(times)) - 1]


def is_even(history: History, others: float) -> bool:
    """Return whether no worker lagged, so that `learn` would give nobody a strike."""
    started, requests = history.attempts[0].started, history.requests
    last = max([request.ended_at for request in requests], default=started)
    return len(history.attempts) == 1 and not _lags(last - started, others)


def _lags(took: float, others: float) -> bool:
    return took > 2 * others + 0.003


def learn(
    record: Lateness, request: Request, rows: int, others: float, grace: float
) -> Lateness:
    """Return a worker's record, updated with its answer to ``request``.

    ``rows`` is the number of its own pieces of rows, and ``others`` is the time that
    the other workers took.
    """
    took = request.ended_at - request.asked_at
    part = min(1.0, len(request.pieces) / max(rows, 1))
    # One late answer may be a passing freeze, so it takes two to count as slow.
    late = request.late or (request.probe and took > 1.5 * others + grace)
    if late or _lags(took, others):
        strikes = min(record.strikes + (2 if late else 1), _MOST_STRIKES)
    elif record.slow:
        strikes = record.strikes - 2 * (part == 1)
    else:
        return Lateness(record.behind)
    speed = min(1.0, part * others / took) if took > 0 else 1.0
    return Lateness(record.behind, strikes, speed, record.replies + 1)
