"""What one array's products have measured: their times, counts and stragglers.

The policy reads the times and the stragglers' records to decide who is late.
`CodedArray.stats` shows the counts.
"""

from __future__ import annotations

import statistics
from collections import defaultdict, deque
from collections.abc import Sequence, Set
from dataclasses import dataclass, field
from time import monotonic

from dask_cpcode._cluster.messages import Peer
from dask_cpcode._stripes.layout import Layout
from dask_cpcode._stripes.operations import Direction
from dask_cpcode._stripes.policy import GraceEstimator, Lateness, Request, UsualTime
from dask_cpcode._stripes.rebuild_policy import RebuildPolicy

#: The kinds of product whose times are remembered. The one unused for longest goes.
_KINDS = 64


@dataclass
class Timings:
    """Holds the seconds that the last few products or answers took."""

    recent: deque[float] = field(default_factory=lambda: deque(maxlen=32))

    @property
    def median(self) -> float | None:
        return statistics.median(self.recent) if self.recent else None

    @property
    def usual(self) -> UsualTime:
        return UsualTime.of(self.recent)


@dataclass
class SetTimings(Timings):
    """Holds the times of one category of product on one set of workers."""

    grace_estimator: GraceEstimator = field(default_factory=GraceEstimator)


@dataclass
class WorkerStats(Timings):
    """Counts what became of one worker's answers. `CodedArray.stats` explains each."""

    used: int = 0
    late: int = 0
    skipped: int = 0
    failed: int = 0


@dataclass
class ProductStats(Timings):
    """Counts the products of A, or those of its transpose."""

    products: int = 0
    decoded: int = 0
    #: Products that did without a worker that was down or far behind.
    rescued: int = 0
    workers: defaultdict[Peer, WorkerStats] = field(
        default_factory=lambda: defaultdict(WorkerStats)
    )

    def add_parts(self, parts: Sequence[ProductStats | None]) -> None:
        """Add the counts of the aggregators that have each run a part of some work."""
        found = list(filter(None, parts))
        self.products += max((part.products for part in found), default=0)
        self.decoded += max((part.decoded for part in found), default=0)
        self.rescued += max((part.rescued for part in found), default=0)
        self.recent.extend(max((part.recent for part in found), key=sum, default=()))
        for worker, more in (pair for part in found for pair in part.workers.items()):
            counts = self.workers[worker]
            counts.used += more.used
            counts.late += more.late
            counts.skipped += more.skipped
            counts.failed += more.failed
            counts.recent.extend(more.recent)


class StragglerTracker:
    """Knows which workers still owe an answer, and which have proved slow.

    ``known`` has the record of each such worker. A healthy worker has no entry, so a
    healthy product has nothing to look up.
    """

    def __init__(self) -> None:
        self.known: dict[Peer, Lateness] = {}
        #: Requests that nobody waits for, and whether their worker is to blame.
        self._abandoned: dict[Peer, dict[Request, bool]] = {}

    def of(self, worker: Peer) -> Lateness:
        return self.known.get(worker) or Lateness()

    def set(self, worker: Peer, record: Lateness) -> None:
        if record.behind or record.strikes:
            self.known[worker] = record
        else:
            self.known.pop(worker, None)

    def abandon(self, request: Request, blame: bool) -> None:
        """Note that no product waits for this request any more.

        With ``blame``, its worker is left out of products until it has answered.
        """
        requests = self._abandoned.setdefault(request.worker, {})
        requests[request] = blame or requests.get(request, False)
        self._count(request.worker)

    def forget(self, request: Request) -> bool:
        """Forget a request that has ended, and return whether it was abandoned."""
        if request not in self._abandoned.get(request.worker, ()):
            return False
        del self._abandoned[request.worker][request]
        self._count(request.worker)
        return True

    def _count(self, worker: Peer) -> None:
        requests = self._abandoned[worker]
        # One cover that turned out needless is nothing against a worker.
        behind = len(requests) if len(requests) > 1 else sum(requests.values())
        self.set(worker, self.of(worker)._replace(behind=behind))
        if not requests:
            del self._abandoned[worker]

    def lagging(self) -> list[Peer]:
        """Return the workers that are slow, or have owed an answer for a while."""
        now = monotonic()
        return [
            worker
            for worker, record in list(self.known.items())
            if record.slow
            or any(
                now - r.asked_at > 0.05 for r in list(self._abandoned.get(worker, ()))
            )
        ]


class ArrayStats:
    """Holds all that one array's products have measured in this process.

    The `RemoteArray` owns it.
    """

    def __init__(self) -> None:
        self.lateness = StragglerTracker()
        #: The same for users' functions, whose times say nothing about products.
        self.function_lateness = StragglerTracker()
        self.rebuilds = RebuildPolicy()
        #: The last aggregator of each set, or under None of the whole array.
        self.aggregators: dict[int | None, Peer] = {}
        #: The workers that the aggregators have last found to be slow.
        self.lagging_elsewhere: Set[Peer] = set()
        self.counters_by_direction = {
            direction: ProductStats() for direction in Direction
        }
        self._layout: Layout | None = None
        self._timings: dict[object, SetTimings] = {}

    def timings(self, layout: Layout, category: object) -> SetTimings:
        """Return the times of one category of product. A new layout clears them all."""
        if layout is not self._layout:
            self._layout = layout
            self._timings.clear()
        found = (
            self._timings.pop(category) if category in self._timings else SetTimings()
        )
        self._timings[category] = found
        if len(self._timings) > _KINDS * len(layout.sets):
            del self._timings[next(iter(self._timings))]
        return found

    def keep(self, workers: Set[Peer]) -> None:
        """Forget every worker that is not among these."""
        for lateness in self.lateness, self.function_lateness:
            for worker in lateness.known.keys() - workers:
                del lateness.known[worker]
        for counters in self.counters_by_direction.values():
            for worker in counters.workers.keys() - workers:
                del counters.workers[worker]


def is_slow(waited: float, usual: float | None, reports: int) -> bool:
    """Return whether to log a wait that has been logged ``reports`` times already."""
    threshold = 10.0 if usual is None else max(2.0, 20 * usual)
    return bool(waited > threshold * 2**reports)
