"""All that an array's state on the scheduler knows of the world outside it.

The plugin hands down the clock, and the monitor has all connections to workers. So the
tests in ``tests/scheduler`` can run this folder on made-up workers, in simulated time.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from distributed import Scheduler

from dask_cpcode._cluster import internals
from dask_cpcode._cluster.scheduler.workers import WorkerMonitor


class Cluster(NamedTuple):
    """The scheduler plugin makes one, and all its arrays share it."""

    #: Dask's scheduler, from which we read the state of tasks.
    scheduler: Scheduler
    monitor: WorkerMonitor
    holds: internals.Holds
    #: Returns the time in seconds, and never goes back.
    clock: Callable[[], float]
