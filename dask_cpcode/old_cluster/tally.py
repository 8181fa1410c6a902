"""Counts of how each worker has served an array."""

from __future__ import annotations

import statistics
from collections import deque
from dataclasses import dataclass, field


@dataclass
class Timings:
    recent: deque[float] = field(default_factory=lambda: deque(maxlen=128))

    @property
    def median(self) -> float | None:
        return statistics.median(self.recent) if self.recent else None


@dataclass
class WorkerTally(Timings):
    used: int = 0
    late: int = 0
    skipped: int = 0
    failed: int = 0


@dataclass
class ProductTally(Timings):
    products: int = 0
    decoded: int = 0
    #: Products that did without a worker that was down or far behind.
    rescued: int = 0
