"""Behind a real Dask Gateway, where a client reaches only the scheduler."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import dask
import pytest
from helpers import (
    assert_accurate,
    decoded_product,
    eventually,
    normal,
)

from dask_cpcode import coded
from dask_cpcode._command.local import scatter_rows

dask_gateway = pytest.importorskip("dask_gateway")
pytest.importorskip("dask_gateway_server")

A, x = normal(600, 40), normal(40)
BIN = Path(sys.executable).parent
CONFIG = """
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.DaskGateway.address = "127.0.0.1:0"
c.Proxy.address = "127.0.0.1:{port}"
c.DaskGateway.log_level = "ERROR"
c.Proxy.log_level = "error"
c.UnsafeLocalBackend.clusters_directory = {folder!r}
c.UnsafeLocalBackend.inherited_environment = ["PATH", "PYTHONPATH", "CPCODE_TRACEBACKS"]
c.ClusterConfig.scheduler_cmd = [{dask!r}, "scheduler"]
c.ClusterConfig.worker_cmd = [{dask!r}, "worker", "--no-nanny", "--host", "127.0.0.1"]
"""

# It closes a second time, and raises, in whichever later test collects it. Python 3.11
# fails if that traceback is formatted in the middle of `ast.parse`.
dask_gateway.Gateway.__del__ = lambda self: None


@pytest.fixture
def gateway(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    config = tmp_path / "gateway.py"
    config.write_text(
        CONFIG.format(port=port, folder=str(tmp_path), dask=str(BIN / "dask"))
    )
    command = [BIN / "dask-gateway-server", "--config", config]
    with subprocess.Popen(command, cwd=tmp_path, start_new_session=True) as server:
        try:
            address = f"http://127.0.0.1:{port}"
            with dask_gateway.Gateway(address, auth="basic") as gateway:
                eventually(lambda: answers(gateway), 60)
                yield gateway
        finally:
            os.kill(server.pid, signal.SIGTERM)


def answers(gateway):
    try:
        return gateway.list_clusters() == []
    except Exception:
        return False


def test_the_users_size_wins_and_nothing_is_lost(gateway):
    with (
        gateway.new_cluster() as cluster,
        cluster.get_client(set_as_default=False) as client,
        dask.config.set({"cpcode.patience": "1s"}),
    ):
        client.direct_to_workers = False  # These workers are local, so in reach.
        cluster.scale(4)
        client.wait_for_workers(4, timeout=90)
        source = scatter_rows(client, A, sorted(client.nthreads()))
        with coded(source, client=client, timeout=60) as C:
            assert_accurate(decoded_product(client, C, x), A, x)
            assert C._remote.stats.aggregators
            cluster.scale(2)

            def has_shrunk():
                assert_accurate(C @ x, A, x)
                return C.n == len(client.nthreads()) == 2

            eventually(has_shrunk, 60, why=lambda: (C, client.nthreads()))
