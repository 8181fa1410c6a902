"""The scheduler's own settings, which its plugin hands to each client.

A client needs them to keep the scheduler from idling out, and to ask an adaptive
cluster for workers. It cannot read them from its own ``dask.config``, which may differ
from the scheduler's.
"""

from __future__ import annotations

from typing import NamedTuple

import dask
from dask.utils import parse_timedelta
from distributed import Scheduler


class SchedulerSettings(NamedTuple):
    """Times in seconds. A client gets them once, when it installs the plugin."""

    #: How long the scheduler may be idle before it shuts down.
    idle_timeout: float | None = None
    #: How long a task that no worker can run may wait before it fails.
    no_workers_timeout: float | None = None
    #: The duration that the scheduler assumes for a kind of task that has never run.
    unknown_task_duration: float = 0.5
    #: The time in which adaptive scaling aims, by default, to finish all tasks.
    target_duration: float = 5.0

    @classmethod
    def of(cls, scheduler: Scheduler) -> SchedulerSettings:
        def seconds(name: str) -> float:
            return float(parse_timedelta(dask.config.get(f"distributed.{name}")))

        return cls(
            scheduler.idle_timeout,
            scheduler.no_workers_timeout,
            seconds("scheduler.unknown-task-duration"),
            seconds("adaptive.target-duration"),
        )
