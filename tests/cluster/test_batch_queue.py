"""A cluster whose workers wait in a queue, and whose jobs may be cancelled."""

import asyncio
import contextlib
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, Scheduler, SpecCluster, Worker
from distributed.deploy import ProcessInterface
from helpers import assert_accurate, eventually, normal

from dask_cpcode import NotEnoughWorkersError, coded
from dask_cpcode._cluster.client import discovery
from dask_cpcode.linear_model import Ridge

A, x = normal(600, 40), normal(40)
lazy = da.from_array(A, chunks=(200, -1))
WAIT = 0.2


class Job(ProcessInterface):
    """As dask-jobqueue's: it counts as started once it is in the queue."""

    def __init__(self, scheduler, name, suffixes):
        super().__init__()
        self._scheduler, self._workers = scheduler, []
        self._names = [f"{name}{suffix}" for suffix in suffixes]

    async def run(self):
        options = {"host": "127.0.0.1", "nthreads": 1, "memory_limit": "2GiB"}
        self._workers = [
            Worker(self._scheduler, name=n, **options) for n in self._names
        ]
        await asyncio.gather(*self._workers)

    async def cancel(self):
        await asyncio.gather(*(worker.close() for worker in self._workers))

    async def close(self):
        await self.cancel()
        await super().close()


class Queue(SpecCluster):
    def __init__(self, processes):
        suffixes = [f"-{at}" for at in range(processes)] if processes > 1 else [""]
        job = {"cls": Job, "options": {"suffixes": suffixes}}
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        super().__init__(
            scheduler={"cls": Scheduler, "options": options | {"dashboard": False}},
            worker=job | ({"group": suffixes} if processes > 1 else {}),
        )

    def _new_worker_name(self, number):
        return f"job-{number}"

    def run(self, *numbers):
        for number in numbers:
            self.sync(self.workers[f"job-{number}"].run)


@pytest.fixture(autouse=True)
def short_default_wait(monkeypatch):
    """Shortens the default itself, as a limit that the user has set is kept."""
    ours = next(one["cpcode"] for one in dask.config.defaults if "cpcode" in one)
    monkeypatch.setitem(ours, "worker-wait", WAIT)
    monkeypatch.setattr(discovery, "_SETTLE", 0.1)
    with dask.config.set({"cpcode.worker-wait": WAIT, "cpcode.patience": WAIT}):
        yield


@contextlib.contextmanager
def queued(jobs, processes):
    # The client closes first, which ends any call that still waits.
    with ThreadPoolExecutor(4) as pool, Queue(processes) as cluster:
        cluster.scale(jobs)
        with Client(cluster) as client:
            eventually(lambda: len(cluster.requested) == jobs * processes)
            yield cluster, client, pool


def outlast_the_wait(*calls):
    time.sleep(3 * WAIT)
    assert not any(call.done() for call in calls), [c.exception(0) for c in calls]


def test_a_fit_waits_in_the_queue_and_starts_quietly_on_the_first_worker(log):
    with queued(3, 1) as (cluster, client, pool), warnings.catch_warnings():
        warnings.filterwarnings("error", "This coded array has no redundancy")
        plain = client.compute(lazy @ x)
        fit = pool.submit(Ridge(alpha=1e-12).fit, A, A @ x)
        array = pool.submit(coded, A)
        eventually(lambda: log.text.count("that the cluster has asked for") == 2)
        outlast_the_wait(plain, fit, array)
        cluster.run(0)
        assert_accurate(plain.result(30), A, x)
        np.testing.assert_allclose(fit.result(30).coef_, x, atol=1e-6)
        with array.result(30) as C:
            assert C.n == 1
            cluster.run(1, 2)
            C.wait(30)
            assert (C.n, C.k) == (3, 2)


def test_a_limit_that_the_user_has_set_ends_the_wait():
    with queued(1, 2) as (cluster, _, _):
        with (
            dask.config.set({"cpcode.worker-wait": "0.1s"}),
            pytest.raises(NotEnoughWorkersError, match=r"Waited 0\.1 s"),
        ):
            coded(A)
        cluster.scheduler.no_workers_timeout = 0.3
        with pytest.raises(NotEnoughWorkersError, match=r"Waited 0\.3 s"):
            coded(A)


def test_an_adaptive_cluster_keeps_the_jobs_that_an_array_started_without():
    with queued(0, 1) as (cluster, client, pool):
        adaptive = cluster.adapt(maximum=8, interval="20ms")
        array = pool.submit(coded, A)
        eventually(lambda: len(cluster.requested) == 4)
        cluster.run(0)
        with array.result(30) as C:
            assert C.n == 1
            eventually(lambda: len(cluster.scheduler.unrunnable) == 35)
            assert client.sync(adaptive.target) == len(cluster.plan) == 4


def test_cancelled_jobs_are_waited_for():
    with queued(2, 2) as (cluster, client, pool):
        cluster.run(0)
        C = coded(lazy)
        C.wait(30)
        cluster.sync(cluster.workers["job-0"].cancel)
        eventually(lambda: not any(C.workers))
        calls = client.compute(lazy @ x), pool.submit(C.dot, x), pool.submit(C.wait)
        outlast_the_wait(*calls)
        cluster.run(1)
        assert_accurate(calls[0].result(30), A, x)
        assert_accurate(calls[1].result(30), A, x)
        calls[2].result(30)
