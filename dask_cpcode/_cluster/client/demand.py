"""Asking an adaptive cluster for workers."""

from __future__ import annotations

import contextvars
import math

import dask
from dask.task_spec import Task
from dask.utils import parse_timedelta
from distributed import Client, Future

from dask_cpcode._cluster.messages import wanted_key


class Demand:
    """Tasks that no worker can run. An adaptive cluster grows to fit their number."""

    def __init__(self, client: Client, token: str) -> None:
        self._client, self._token = client, token
        self._futures: list[Future[int]] = []

    def want(self, workers: int, threads: int = 1) -> None:
        seconds = (
            parse_timedelta(dask.config.get(f"distributed.{name}"))
            for name in ("adaptive.target-duration", "scheduler.unknown-task-duration")
        )
        each = max(1, next(seconds) / next(seconds))
        # Dask rounds up, and counts our products too.
        count = math.floor(workers * threads * each) - int(each / 2)
        if count > len(self._futures) and self._client.status == "running":
            numbers = range(len(self._futures), count)
            keys = [wanted_key(self._token, number) for number in numbers]
            self._futures += contextvars.Context().run(
                self._client.get,
                {key: Task(key, int) for key in keys},
                keys,
                resources={"cpcode-wanted": 1},
                sync=False,
            )

    def drop(self) -> None:
        # A client that is closing releases them itself.
        while self._futures and self._client.status == "running":
            self._futures.pop().release()
