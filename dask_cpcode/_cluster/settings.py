"""The scheduler's own settings, which its plugin hands to each client."""

from __future__ import annotations

from typing import NamedTuple

import dask
from dask.utils import parse_timedelta
from distributed import Scheduler


class SchedulerSettings(NamedTuple):
    """In seconds. A client's ``dask.config`` may well differ from its scheduler's."""

    #: Of idleness, after which the scheduler shuts down.
    idle_timeout: float | None = None
    #: After which a task fails that no worker can run.
    no_workers_timeout: float | None = None
    #: What it assumes of a kind of task that has never run.
    unknown_task_duration: float = 0.5
    #: In which adaptive scaling aims to finish the tasks, unless it is told otherwise.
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
