"""Whom to ask, and when. Pure functions of what is held, asked, answered and measured.

Every worker is asked for its rows. One that lags behind the others is *late*, and
others are asked to cover for it. Each set of workers is decided on its own.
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
#: The grace that is learnt stays between these seconds.
LEAST_GRACE, MOST_GRACE = 0.001, 0.02
#: It is learnt from the last so many products, once there have been so many.
_WINDOW, _WARM_UP = 100, 16
#: The needless covers among those, from which on the grace is the longest.
_NEEDLESS_COVERS = 3
#: A worker is slow from this many strikes on, and can collect no more than the second.
_SLOW, _MOST_STRIKES = 4, 6
#: A slow worker that is given part of its rows is probed with all once in so many.
_PROBE_EVERY = 8
#: From so many bytes on the client's link, they cost more than an aggregator's hop.
_AGGREGATE_BYTES = 2**21


@dataclass(eq=False)
class Request:
    worker: Worker
    pieces: tuple[HeldPiece, ...]
    asked_at: float
    #: ``lost``: worth asking again. ``erred``: the worker raised.
    state: Literal["waiting", "answered", "lost", "erred"] = "waiting"
    ended_at: float = math.inf
    late: bool = False
    #: Whether it only measures a slow worker, and nobody waits for it.
    probe: bool = False


class Attempt(NamedTuple):
    """One way to the result. It is complete when all its requests are answered."""

    selection: Selection
    requests: tuple[Request, ...]
    started: float
    #: The busiest worker's pieces over its own rows, if that is above 1.
    load: float = 1.0
    #: Seconds that the workers get on top of the usual time, to rebuild rows.
    extra: float = 0.0


@dataclass
class History:
    """What one product has asked of one set so far."""

    requests: list[Request] = field(default_factory=list)
    attempts: list[Attempt] = field(default_factory=list)


class Lateness(NamedTuple):
    """What is known of a worker from earlier products."""

    #: Its requests that are outstanding though nobody waits for them any more.
    behind: int = 0
    strikes: int = 0
    #: The part of its rows that it can do in the others' time, if it is slow.
    speed: float = 1.0
    replies: int = 0

    @property
    def slow(self) -> bool:
        return self.strikes >= _SLOW


class UsualTime(NamedTuple):
    """How long such products take. With no history, zeros."""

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
    """By how much healthy products overran their time, and the grace that follows.

    It lets all but the worst of the last hundred pass. A worker that overruns by more
    than the longest grace is a straggler, and says nothing about the noise.
    """

    def __init__(self) -> None:
        self.grace = MOST_GRACE
        self._products = 0
        #: The product's number, the seconds, and whether a cover was asked for.
        self._overruns: deque[tuple[int, float, bool]] = deque()

    def note(self, overrun: float, covered: bool) -> None:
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
    done: Attempt | None = None
    #: A new attempt, and the requests to send for it.
    attempt: Attempt | None = None
    send: tuple[Request, ...] = ()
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
    """Return the next move. ``lateness`` lists the workers that are behind or slow."""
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
    """Seconds after which a worker is late, if the last answer took ``others``."""
    if not usual.median:
        return 2 * others + _MARGIN_WITHOUT_HISTORY + grace
    limit = _LATE * max(usual.median, others) + 3 * usual.spread
    # The others' time bounds a history that a long wait has spoilt.
    return (
        min(limit, 4 * others + _MARGIN_WITHOUT_HISTORY if others > 0 else limit)
        + grace
    )


def overrun(attempt: Attempt, usual: UsualTime) -> float | None:
    """The least grace that would have made nobody late. None until all answer."""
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
    """Whether an answer leaves the last decision, to wake in so many seconds, standing.

    So a healthy product is decided at its start and its end, and not at every answer.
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
    return request.late or request.probe or request in late


def _allowance(record: Lateness, rows: int, rules: Rules) -> int:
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
    """The requests that a selection needs, and those that must be sent."""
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
    if decision.attempt:
        history.attempts.append(decision.attempt)
        history.requests.extend(decision.send)


def measure(history: History, stragglers: int) -> tuple[float, float]:
    """Of a finished product: its healthy time, and that of all but the s slowest."""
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
    """Whether `learn` would hold nothing of this product against any worker."""
    started, requests = history.attempts[0].started, history.requests
    last = max([request.ended_at for request in requests], default=started)
    return len(history.attempts) == 1 and not _lags(last - started, others)


def _lags(took: float, others: float) -> bool:
    return took > 2 * others + 0.003


def learn(
    record: Lateness, request: Request, rows: int, others: float, grace: float
) -> Lateness:
    """A worker's pace after an answer. It has ``rows`` pieces of rows of its own."""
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
