"""Asks an adaptive cluster for workers, by submitting placeholder tasks.

Dask sizes an adaptive cluster by the tasks that wait on its scheduler. A coded array
needs workers even while it has no tasks, so we submit some that require a resource
which no worker has. They never run, but Dask counts them as work to be done.
"""

from __future__ import annotations

import contextvars
import math

from dask.task_spec import Task
from distributed import Client, Future

from dask_cpcode._cluster import internals
from dask_cpcode._cluster.client.extension import ClientExtension
from dask_cpcode._cluster.messages import wanted_key
from dask_cpcode._cluster.tasks import WANTED


class WorkerDemand:
    """The placeholder tasks that one client holds for one array.

    `coded` has one while it waits for the first workers. After that the client's
    `RemoteArray` has one, which holds tasks only while the array is in use.
    """

    #: The workers to ask for, where the arguments of `coded` leave that open.
    DEFAULT_WORKERS = 4

    def __init__(self, client: Client, token: str) -> None:
        self._client, self._token = client, token
        self._futures: list[Future[int]] = []

    def want(self, workers: int, threads: int = 1) -> None:
        """Hold enough tasks to make Dask aim for ``workers`` of ``threads`` each."""
        settings = ClientExtension.of(self._client).settings
        target = internals.target_duration(self._client) or settings.target_duration
        per_thread = max(1, target / settings.unknown_task_duration)
        # Dask rounds its target up, and counts our product tasks too. So we stay half a
        # thread's worth of tasks below it.
        count = math.floor(workers * threads * per_thread) - int(per_thread / 2)
        self._keep(count)
        if count > len(self._futures) and self._client.status == "running":
            numbers = range(len(self._futures), count)
            keys = [wanted_key(self._token, number) for number in numbers]
            self._futures += contextvars.Context().run(
                self._client.get,
                {key: Task(key, int) for key in keys},
                keys,
                resources={WANTED: 1},
                sync=False,
            )

    def drop(self) -> None:
        """Release all the tasks, so that the cluster may scale down."""
        self._keep(0)

    def _keep(self, count: int) -> None:
        """Release all but the first ``count`` tasks."""
        # A client that is closing releases them itself.
        while len(self._futures) > count and self._client.status == "running":
            self._futures.pop().release()
