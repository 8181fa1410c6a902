"""Arrays under settings of Dask's that are not its defaults."""

import dask
import dask.array as da
import pytest
from distributed import Client
from helpers import (
    TRANSPORTS,
    assert_accurate,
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
