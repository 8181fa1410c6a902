"""This module simulates forward products on one set of workers, event by event.

`benchmarks.speed_parts.simulation` fits its costs and runs it.

Whom to ask and when is decided by the product's own policy, on a real layout. The
model supplies the rest. The client sends to one worker after another, and reads no
answer while it is busy. A worker multiplies its requests in order, at a fixed rate, and
shares the cores with the others that are at work. There is no noise, and decoding and
the answers' bytes cost nothing.

Where the policy gives each set an aggregator, the client sends x to one aggregator
after another. Each of those then asks its own set as a client would, over a link of its
own that is as fast as the client's. The aggregator is the set's first worker. When that
straggles, its messages take longer too, and the client does not replace it. Its
messages take no time from its own multiplying.
"""

from collections import deque
from dataclasses import dataclass, field
from functools import cache
from math import inf

import numpy as np

from dask_cpcode._cluster.client.stats import StragglerTracker, Timings
from dask_cpcode._codes.sizing import CodeRequest
from dask_cpcode._stripes import policy
from dask_cpcode._stripes.schemes import SchemeChooser
from dask_cpcode._stripes.who_has import HeldPiece, WhoHas

_SOON = 1e-12


@dataclass(frozen=True)
class Machine:
    #: Bytes of a piece that one core multiplies in a second.
    rate: float
    #: The sender's own seconds for each request to a worker.
    message: float
    #: Bytes a second out of the client, and out of each aggregator.
    bandwidth: float
    #: The rest of a round trip, in seconds.
    latency: float
    #: The client's own seconds for each request to an aggregator.
    handover: float
    #: The rest of the round trip between the client and an aggregator, in seconds.
    hop: float
    cores: float = inf
    #: With no noise, the grace falls to its floor.
    grace: float = policy.LEAST_GRACE

    def sending(self, columns, speed=1.0):
        """Return the seconds that a sender of this speed takes for one request."""
        return self.message / speed + 8 * columns / self.bandwidth

    def handing_over(self, columns):
        """Return the seconds that the client takes to send x to one aggregator."""
        return self.handover + 8 * columns / self.bandwidth

    def client_time(self, columns, n):
        """Return the seconds that the client takes to start a product on n workers."""
        if aggregators := aggregator_count(columns, n):
            return aggregators * self.handing_over(columns)
        return n * self.sending(columns)


@cache
def aggregator_count(columns, n):
    """Return how many aggregators a near client uses for n workers, by default."""
    request = CodeRequest()
    sets = len(request.arrange([0] * n, request.sizes(n)[1])[1])
    return sets if policy.aggregates_by_set(n, sets, 8 * columns) else 0


def default_layout(shape, n):
    request = CodeRequest()
    arranged = request.arrange(range(n), request.sizes(n)[1])
    chooser = SchemeChooser(request, shape, np.dtype(float), False, *arranged)
    return chooser.layout(chooser.choose()[0])


class Shares:
    """What one set holds. A piece's worker is its position."""

    def __init__(self, layout, index, columns):
        self.layout, self.columns, self.workers = layout, columns, layout.sets[index]
        aggregated = policy.aggregates_by_set(layout.n, len(layout.sets), 8 * columns)
        #: The worker that asks this set, or None if the client does.
        self.aggregator = self.workers[0] if aggregated else None
        #: The aggregators, or else the workers, that get x from the client earlier.
        self.ahead = index if aggregated else sum(map(len, layout.sets[:index]))
        self.nbytes, held = [], {}
        for at in layout.stripes_by_set[index]:
            stripe = layout.stripes[at]
            for piece in layout.pieces(at, layout.kinds):
                slot = piece.slot
                held[piece] = HeldPiece(stripe.positions[slot], len(held), at, slot)
                if piece.kind == "rows":
                    rows = stripe.heights[stripe.strip_of(slot)]
                else:
                    rows = stripe.coded_height("float", slot)
                self.nbytes.append(8 * rows * columns)
        self.who_has = WhoHas.of(layout, index, held, "float")


@dataclass
class _Product:
    usual: policy.UsualTime
    history: policy.History = field(default_factory=policy.History)
    ended: float | None = None
    others: float = 0.0


@dataclass
class _Job:
    product: _Product
    request: policy.Request
    arrives: float
    #: Seconds of one core.
    left: float


class Run:
    """Products in a row, with the bookkeeping of `_cluster.client.product.Product`."""

    def __init__(self, machine, shares, earlier=()):
        self._machine, self._shares = machine, shares
        self._rules = policy.Rules(False, False, machine.grace)
        self._lateness, self._timings = StragglerTracker(), Timings()
        self._timings.recent.extend(earlier)
        self._queues = {worker: deque() for worker in shares.workers}
        self._now = self._link_free = 0.0
        #: The seconds that each request of the present product takes to send.
        self._sending = 0.0

    def product(self, speeds, at_least=0.0):
        """Return one product's seconds, at these speeds by worker.

        The next product starts ``at_least`` seconds after this one did.
        """
        machine, shares, started = self._machine, self._shares, self._now
        if shares.aggregator is None:
            speed, asked, ahead = 1.0, shares.layout.n, shares.ahead
        else:
            speed = speeds.get(shares.aggregator, 1.0)
            asked, ahead = len(shares.workers), 0
            # The set's product, and so its clock, starts once its aggregator has x.
            has_x = started + (shares.ahead + 1) * machine.handing_over(shares.columns)
            has_x += machine.hop
            while self._now < has_x:
                for job in self._work(speeds, has_x):
                    self._answer(job)
        product, begun = _Product(self._timings.usual), self._now
        self._sending = machine.sending(shares.columns, speed)
        self._link_free = begun + ahead * self._sending
        wake_at = self._decide(product)
        # Covers wait for the sender's first requests to all other workers.
        self._link_free = max(self._link_free, begun + asked * self._sending)
        finished = []
        while self._now < (listens := begun + asked * machine.message / speed):
            finished += self._work(speeds, listens)
        while True:
            for job in finished:
                self._answer(job)
            if product.ended is None:
                wake_at = self._decide(product)
            if product.ended is not None:
                wake_at = started + at_least
                if self._now >= wake_at:
                    return product.ended - started
            finished = self._work(speeds, wake_at)

    def _work(self, speeds, until):
        """Go on to the next event, and return the jobs that end with it."""
        heads = [queue[0] for queue in self._queues.values() if queue]
        running = {}
        for job in heads:
            if job.arrives > self._now:
                until = min(until, job.arrives)
            elif speed := speeds.get(job.request.worker, 1.0):
                running[job.request.worker] = job, speed
        crowding = max(1, sum(s for _, s in running.values()) / self._machine.cores)
        ends = [self._now + job.left * crowding / s for job, s in running.values()]
        until = min([until, *ends])
        if until == inf:
            raise RuntimeError("The simulated product would wait for ever.")
        for job, speed in running.values():
            job.left -= (until - self._now) * speed / crowding
        self._now = until
        pairs = zip(running, ends, strict=True)
        return [self._queues[w].popleft() for w, end in pairs if end <= until + _SOON]

    def _decide(self, product):
        """Follow the policy until it waits. Returns when it wants to be woken."""
        while True:
            decision = policy.decide(
                self._shares.who_has,
                product.history,
                self._lateness.known,
                product.usual,
                self._rules,
                self._now,
            )
            for request in decision.late:
                request.late = True
                self._lateness.abandon(request, blame=True)
            if decision.done:
                self._settle(product)
            if decision.attempt is None:
                return inf if decision.wake_at is None else decision.wake_at
            policy.commit(product.history, decision)
            for request in decision.send:
                self._send(product, request)

    def _send(self, product, request):
        if request.probe:
            self._lateness.abandon(request, blame=True)
        self._link_free = max(self._link_free, self._now) + self._sending
        arrives = self._link_free + self._machine.latency
        nbytes = sum(self._shares.nbytes[piece.serial] for piece in request.pieces)
        job = _Job(product, request, arrives, nbytes / self._machine.rate)
        self._queues[request.worker].append(job)

    def _answer(self, job):
        job.request.state, job.request.ended_at = "answered", self._now
        self._lateness.forget(job.request)
        if job.product.ended is not None:
            self._learn(job.product, job.request)

    def _settle(self, product):
        product.ended, stragglers = self._now, self._shares.layout.stragglers
        took, product.others = policy.measure(product.history, stragglers)
        if took:
            self._timings.recent.append(took)
        for request in product.history.requests:
            if request.state == "answered":
                self._learn(product, request)
            else:
                self._lateness.abandon(request, blame=False)

    def _learn(self, product, request):
        first = request.asked_at == product.history.attempts[0].started
        if product.others and (first or request.late):
            worker, grace = request.worker, self._machine.grace
            rows = len(self._shares.who_has.own_rows.get(worker, ()))
            record = self._lateness.of(worker)
            self._lateness.set(
                worker, policy.learn(record, request, rows, product.others, grace)
            )
