"""Arrays under settings of Dask's that are not its defaults."""

import dask
import dask.array as da
import pytest
from distributed import Client
from distributed.scheduler import NoValidWorkerError
from helpers import (
    TRANSPORTS,
    assert_accurate,
    eventually,
    local_cluster,
    normal,
    on_scheduler,
)

from dask_cpcode import coded

A, x = normal(600, 40), normal(40)
lazy = da.from_array(A, chunks=(200, -1))


def test_uvloop():
    uvloop = pytest.importorskip("uvloop")
    with (
        dask.config.set({"distributed.admin.event-loop": "uvloop"}),
        local_cluster(3, processes=False) as cluster,
        Client(cluster) as client,
    ):
        assert isinstance(client.loop.asyncio_loop, uvloop.Loop)
        assert_accurate((lazy @ x).compute(), A, x)
        arrays = [coded(A, transport=way, timeout=30) for way in TRANSPORTS]
        for C in arrays:
            C.wait(30)
            assert_accurate(C @ x, A, x)
        # The plugin is asked about each array, and wakes itself twice in one turn.
        assert len(on_scheduler(client, lambda s: s.workers_to_close(n=1))) == 1


def test_the_target_duration_does_not_change_how_many_workers_are_asked_for():
    def target():
        return client.sync(adaptive.target)

    def waiting():
        return on_scheduler(client, lambda s: len(s.unrunnable))

    with local_cluster(0, processes=False) as cluster, Client(cluster) as client:
        adaptive = cluster.adapt(maximum=20, interval="50ms", target_duration="1s")
        with coded(A, n=3, transport="direct") as C:
            for seconds in 1, 60, 0.1:
                adaptive = cluster.adapt(target_duration=seconds, maximum=3)
                # Dask needs one thread for as many tasks as fit into that time.
                each = max(1, seconds / 0.5)
                eventually(lambda each=each: 2 * each < waiting() <= 3 * each, 10)
                assert target() == 3
                assert_accurate(C @ x, A, x)
                assert len(cluster.plan) == 3
        cluster.adapt(target_duration="60s", maximum=0)
        eventually(lambda: not client.nthreads())
        cluster.adapt(maximum=20)
        assert_accurate((lazy @ x).compute(), A, x)
        assert_accurate(coded(A, n=3) @ x, A, x)
        assert len(cluster.plan) == 3


def test_no_workers_timeout_fails_the_users_tasks_and_spares_ours():
    with (
        dask.config.set({"distributed.scheduler.no-workers-timeout": "1s"}),
        local_cluster(0, processes=False) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(maximum=4, interval="50ms")
        with coded(A, n=3, timeout=30) as C:
            eventually(lambda: cluster.scheduler.unrunnable)
            with pytest.raises(NoValidWorkerError):
                client.submit(int, resources={"absent": 1}).result(30)
            states = on_scheduler(client, lambda s: [t.state for t in s.tasks.values()])
            assert states.count("no-worker") == 25
            cluster.sync(cluster.scale_down, [min(cluster.workers)])
            C.wait(30)
            assert len({*C.workers} - {None}) == 3
            assert_accurate(C @ x, A, x)
