"""Asking an adaptive cluster for workers."""

from __future__ import annotations

import contextvars
import math
import uuid

import dask
from dask.task_spec import Task
from dask.utils import parse_timedelta
from distributed import Client, Future


class Demand:
    """Tasks that no worker can run. An adaptive cluster grows to fit their number."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._futures: list[Future] = []

    def want(self, workers: int, threads: int = 1) -> None:
        seconds = (
            parse_timedelta(dask.config.get(f"distributed.{name}"))
            for name in ("adaptive.target-duration", "scheduler.unknown-task-duration")
        )
        count = math.floor(workers * threads * max(1, next(seconds) / next(seconds)))
        if count > len(self._futures) and self._client.status == "running":
            name = f"cpcode-wanted-0{uuid.uuid4().hex[:12]}"
            keys = [(name, index) for index in range(count - len(self._futures))]
            self._futures += contextvars.Context().run(
                self._client.get,
                {key: Task(key, int) for key in keys},
                keys,
                resources={"cpcode-wanted": 1},
                sync=False,
            )

    def drop(self) -> None:
        while self._futures:
            self._futures.pop().release()
