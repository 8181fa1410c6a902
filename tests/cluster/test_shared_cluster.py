"""We share the cluster with other work, under settings that we did not choose."""

import asyncio
import ctypes
import gc
import os
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import Client, Event, Scheduler, Worker, span
from helpers import (
    ROOT,
    TRANSPORTS,
    Farm,
    assert_accurate,
    decoded_product,
    eventually,
    leftovers,
    local_cluster,
    normal,
    on_scheduler,
    paused,
    recording,
)

import dask_cpcode
from dask_cpcode import coded, testing
from dask_cpcode._cluster.comms import CommPool
from dask_cpcode._cluster.messages import Peer
from dask_cpcode._cluster.scheduler.plugin import install
from dask_cpcode._cluster.worker.store import PieceStore
from dask_cpcode._command.local import scatter_rows

A, x = normal(600, 40), normal(40)


def test_an_x_of_80_megabytes(client):
    matrix, X = normal(60, 4000), normal(4000, 2500)
    with coded(matrix, timeout=60) as C:
        np.testing.assert_allclose(C @ X, matrix @ X, atol=1e-10)


def test_the_default_executor_of_the_clients_loop_is_left_alone(client):
    X, default = normal(40, 4000), ThreadPoolExecutor(2)
    default.submit = mock.Mock(wraps=default.submit)
    with Client(client.scheduler.address, set_as_default=False) as own:
        own.loop.asyncio_loop.set_default_executor(default)
        for source in A, da.from_array(scipy.sparse.csr_array(A), 100):
            with coded(source, client=own, timeout=30) as C:
                np.testing.assert_allclose(C @ X, A @ X, atol=1e-10)
    assert default.submit.call_args_list == []


def test_operators_that_fill_the_default_executor_still_finish(client):
    X = normal(40, 4000)

    async def multiply():
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
        async with Client(client.scheduler.address, asynchronous=True) as own:
            C = await coded(A, client=own)
            return await asyncio.wait_for((2 * C) @ X, 30)

    np.testing.assert_allclose(asyncio.run(multiply()), 2 * A @ X, atol=1e-10)


@pytest.mark.parametrize("direct", [True, False])
def test_compressed_comms(direct):
    matrix, X = np.ones((600, 4000)), np.ones((4000, 20))
    with (
        dask.config.set({"distributed.comm.compression": "lz4"}),
        local_cluster(3, host="127.0.0.2", processes=False) as cluster,
        Client(cluster, direct_to_workers=direct) as client,
    ):
        for transport in TRANSPORTS:
            with coded(matrix, transport=transport, timeout=30) as C:
                np.testing.assert_allclose(C @ X, 4000)
        C = coded(matrix)
        client.publish_dataset(m=[np.zeros(10**5), "a" * 10**5, C])
        del C
        gc.collect()
        coded(A).close()
        np.testing.assert_allclose(client.get_dataset("m")[2] @ X, 4000)


def test_websockets_beside_another_threads_tasks():
    with (
        local_cluster(3, protocol="ws://", processes=False) as cluster,
        Client(cluster) as client,
        coded(normal(3000, 2000), timeout=30) as C,
        ThreadPoolExecutor(1) as pool,
    ):
        tasks = pool.submit(
            lambda: [client.submit(abs, -i).result() for i in range(40)]
        )
        X = normal(2000, 20)
        expected = normal(3000, 2000) @ X
        for _ in range(10):
            np.testing.assert_allclose(C @ X, expected, atol=1e-10)
        assert tasks.result(60) == list(range(40))


def test_products_count_as_activity_and_an_open_array_does_not():
    options = {"scheduler_kwargs": {"dashboard": False, "idle_timeout": "3s"}}
    with Farm(processes=False, **options) as farm:
        scheduler = farm.cluster.scheduler
        scheduler.idle_timeout, limit = None, scheduler.idle_timeout
        farm.cluster.scale(2)
        farm.client.wait_for_workers(2)
        scheduler.idle_timeout, scheduler.idle_since = limit, None
        C = coded(A, transport="direct")
        end = time.monotonic() + 1.7 * limit
        while time.monotonic() < end:
            assert_accurate(C @ x, A, x)
        eventually(lambda: scheduler.status.name == "closed")


def test_an_adaptive_cluster_with_no_worker_yet_is_asked_for_some():
    with local_cluster(0, processes=False) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=4, interval="50ms")
        with coded(A, timeout=30) as C:
            C.wait(60)
            assert (C.n, C.k) == (4, 3)
            cluster.sync(cluster.scale_down, [min(cluster.workers)])
            C.wait(60)
            assert_accurate(C @ x, A, x)


def test_no_redundancy_that_was_not_asked_for_is_said(client):
    one = sorted(client.nthreads())[:1]
    with pytest.warns(UserWarning, match="no redundancy.*stragglers=0") as caught:
        C = coded(A, workers=one)
    assert caught[0].filename == __file__
    with C:
        assert "no redundancy" in repr(C)
        assert_accurate(C @ x, A, x)


class Model:
    def __init__(self, C):
        self.parts = {"matrix": C}


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda C: [1, C], lambda m: m[1]),
        (lambda C: {"a": (np.ones(9), [C.T])}, lambda m: m["a"][1][0].T),
        (Model, lambda m: m.parts["matrix"]),
    ],
    ids=["list", "nested", "object"],
)
def test_an_array_lives_while_any_dataset_holds_it(client, wrap, unwrap):
    client.publish_dataset(m=wrap(coded(A)))
    gc.collect()
    plugin = client.cluster.scheduler.plugins["cpcode"]
    eventually(lambda: not any(array.refs for array in plugin._arrays.values()))
    coded(A[:1]).close()  # The scheduler has looked at its arrays since.
    assert_accurate(unwrap(client.get_dataset("m")) @ x, A, x)
    client.unpublish_dataset("m")


def test_a_long_wait_in_a_task_is_no_idleness(client):
    def wait_long(C):
        from dask_cpcode._cluster.client import remote

        with mock.patch.object(remote, "_IDLE", 0.6):
            try:
                C.wait(2)
            except TimeoutError:
                return "still waiting"

    workers = sorted(client.nthreads())
    with testing.freeze(client, workers[0]), coded(A, n=6) as C:
        waited = client.submit(wait_long, C, workers=workers[1])
        assert waited.result(30) == "still waiting"


def test_a_task_that_holds_the_gil_runs_once_and_is_untouched(client, tmp_path):
    def hog():
        tempfile.mkstemp(dir=tmp_path)
        # Until the scheduler has taken this worker for silent.
        while not (tmp_path.parent / f"{tmp_path.name}.seen").exists():
            ctypes.PyDLL(None).sleep(4)
        return 7

    plugin = client.cluster.scheduler.plugins
    with coded(A, timeout=60) as C:
        C.wait()
        other = dask.delayed(hog)()
        futures = client.compute([C @ da.from_array(x), other])
        eventually(lambda: plugin["cpcode"]._monitor.silent)
        assert (
            on_scheduler(client, lambda s: s.tasks[other.key].worker_restrictions)
            is None
        )
        (tmp_path.parent / f"{tmp_path.name}.seen").touch()
        y, seven = client.gather(futures)
    assert_accurate(y, A, x)
    assert (seven, len(list(tmp_path.iterdir()))) == (7, 1)


@pytest.mark.parametrize("fault", ["paused", "frozen"])
def test_root_tasks_stay_queued(client, fault):
    go = Event(client=client)
    roots = da.zeros(60, chunks=1).map_blocks(lambda z: z + go.wait(60), meta=x[:0])
    with coded(A) as C:
        C.wait()
        with (paused if fault == "paused" else testing.freeze)(client, C.workers[:1]):
            y = C @ da.from_array(x)
            futures = client.compute([y, roots.sum(), (roots * 2 + y[0]).sum()])
            try:
                eventually(lambda: len(client.cluster.scheduler.queued) > 40)
            finally:
                go.set()
        assert client.gather(futures)[1] == 60


def test_a_stranger_that_takes_a_dead_workers_port_is_left_alone(farm):
    workers = farm.add(2)
    C = coded(A, timeout=30)
    C.wait()
    peer = C._origin.ref.peek().report.shares[0].worker
    testing.kill(farm.client, peer.address)
    port = int(peer.address.rpartition(":")[2])
    socket.create_server(("127.0.0.1", port)).close()  # It is free at once.

    async def beside_a_stranger():
        async with (
            Scheduler(
                host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0"
            ) as s,
            Worker(s.address, host="127.0.0.1", port=port) as stranger,
        ):
            with pytest.raises(OSError, match="Another process has taken"):
                await CommPool(peer, farm.client).call(None)
            assert_accurate(await asyncio.to_thread(C.matvec, x), A, x)
            await asyncio.to_thread(C.close)
            assert (stranger.status.name, "cpcode" in stranger.handlers) == (
                "running",
                False,
            )

    assert peer.address in workers
    asyncio.run(beside_a_stranger())


def test_a_new_worker_at_a_dead_ones_address_is_a_new_worker(farm):
    farm.add(2)
    C = coded(A, timeout=30)
    C.wait()
    address = C.workers[0]
    testing.kill(farm.client, address)
    eventually(lambda: address not in farm.client.nthreads())
    farm.add(1, "--worker-port", address.rpartition(":")[2])
    assert_accurate(decoded_product(farm.client, C, x), A, x)
    C.close()
    eventually(lambda: not leftovers(farm.client))
    assert address in farm.client.nthreads()


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_direct_to_workers_false_is_obeyed(cluster, client, monkeypatch, transport):
    reached, connect = set(), CommPool._connect

    def note(self):
        if self._node is other:
            reached.add(self.peer.address)
        return connect(self)

    with Client(cluster, direct_to_workers=False, set_as_default=False) as other:
        monkeypatch.setattr(CommPool, "_connect", note)
        with coded(A, client=other, transport=transport, timeout=30) as C:
            assert_accurate(decoded_product(client, C, x), A, x)
    assert reached == {cluster.scheduler_address}


def test_deserializers_without_pickle_are_refused(cluster):
    with (
        Client(
            cluster, deserializers=["dask", "msgpack"], set_as_default=False
        ) as other,
        pytest.raises(ValueError, match="deserializers= leave out 'pickle'"),
    ):
        coded(A, client=other)


def test_in_a_task_on_a_concurrent_futures_executor(client):
    def add_executor(dask_worker):
        dask_worker.executors["plain"] = ThreadPoolExecutor(1)

    def work():
        with coded(A) as C, coded(da.from_array(A, chunks=50) + 0, timeout=30) as D:
            return C @ x, D @ x

    client.run(add_executor)
    with dask.annotate(executor="plain"):
        future = client.submit(work)
    for y in future.result(60):
        assert_accurate(y, A, x)


def test_annotations_and_spans_are_kept(client):
    def note(task):
        return task.annotations, task.group.span_id

    with (
        coded(A, timeout=30) as C,
        recording(client, "cpcode-product", note) as seen,
    ):
        C.wait()
        C @ x
        del seen[:]
        with (
            testing.freeze(client, C.workers[2]),
            span("fit") as span_id,
            dask.annotate(team="blue", priority=5, retries=2, workers=["elsewhere"]),
        ):
            C.T @ A[:, 0]
        assert len(seen) > 6  # The covers too.
        for notes, found in seen:
            assert (notes["team"], notes["priority"], notes["retries"]) == (
                "blue",
                5,
                2,
            )
            assert found == span_id


def test_keys_come_round_again_with_new_answers(client):
    def several_have_come_round():
        vector = normal(40, seed=len(seen))
        assert_accurate(C @ vector, A, vector)
        return len(seen) - len(set(seen)) > 60

    with (
        coded(A, timeout=30) as C,
        recording(client, "cpcode-product", lambda task: task.key) as seen,
    ):
        C.wait()
        C @ x
        with testing.freeze(client, C.workers[2]):  # It hears late of its releases.
            eventually(several_have_come_round)
        del seen[:]
        eventually(several_have_come_round)
        assert C.stats().decoded
        assert not any(row["failed"] for row in C.stats().values())


def test_products_leave_no_record_that_grows_on_the_scheduler(client):
    def records(scheduler):
        spans = scheduler.extensions["spans"].spans.values()
        return sum(
            1 + len(s.groups) + len(s.metadata["collections"])
            for s in spans
            if s.metadata
        )

    with coded(A) as C:
        C @ x
        before = on_scheduler(client, records)
        for _ in range(30):
            C @ x
        assert on_scheduler(client, records) - before < 10


def test_unregistering_the_plugin_leaves_nothing_of_ours():
    def state():
        servers = [cluster.scheduler, *cluster.workers.values()]
        found = [{**s.handlers, **s.stream_handlers, **s.extensions} for s in servers]
        return [*found, dict(cluster.scheduler.plugins)]

    with local_cluster(3, processes=False) as cluster, Client(cluster) as client:
        before = state()
        C = coded(A)
        C @ x
        assert all(
            now.items() > then.items()
            for now, then in zip(state(), before, strict=True)
        )
        client.unregister_scheduler_plugin("cpcode")
        eventually(lambda: state() == before)
        eventually(lambda: not leftovers(client), why=lambda: leftovers(client))
        with pytest.raises(RuntimeError, match="plugin was removed"):
            C @ x
        assert_accurate(coded(A) @ x, A, x)


def test_unregistering_the_plugin_frees_pieces_that_it_never_heard_of(monkeypatch):
    unheard = []
    monkeypatch.setattr(PieceStore, "announce", lambda _, event: unheard.append(event))
    with local_cluster(3, processes=False) as cluster, Client(cluster) as client:
        source = scatter_rows(client, A, sorted(client.nthreads()))
        with coded(source):
            eventually(lambda: unheard)
            client.unregister_scheduler_plugin("cpcode")
            eventually(lambda: not leftovers(client), 10, lambda: leftovers(client))
        np.testing.assert_array_equal(source.compute(), A)


def test_arrays_close_although_the_plugin_is_back_at_once(client):
    def remove_and_install(scheduler):
        scheduler.remove_plugin("cpcode")
        install(scheduler)

    with coded(A) as C:
        on_scheduler(client, remove_and_install)
        eventually(lambda: "closed" in repr(C), 10)
        with pytest.raises(RuntimeError, match="plugin was removed"):
            C @ x


def test_parity_takes_no_turn_from_the_users_tasks(client):
    source = scatter_rows(client, A, sorted(client.nthreads()))
    with recording(client, "", lambda task: task.key) as seen, coded(source) as C:
        C.wait()
        assert seen == []


def test_builds_keep_to_the_workers_limit_on_transfers():
    limit = {
        f"distributed.worker.connections.{way}": 1 for way in ("incoming", "outgoing")
    }
    with (
        dask.config.set(limit),
        local_cluster(5, processes=False) as cluster,
        Client(cluster) as client,
    ):
        coded(A).close()
        open_now, most = {}, []

        def watch(worker):
            extension = worker.extensions["cpcode"]

            async def reply(comm, message, reply=extension._reply):
                if type(message).__name__ not in ("GetPiece", "CutChunk"):
                    return await reply(comm, message)
                open_now[worker] = open_now.get(worker, 0) + 1
                most.append(open_now[worker])
                for _ in range(20):
                    await asyncio.sleep(0)
                open_now[worker] -= 1
                return await reply(comm, message)

            extension._reply = reply

        for worker in cluster.workers.values():
            watch(worker)
        with coded(scatter_rows(client, A, sorted(client.nthreads())[:1])) as C:
            C.wait(60)
        assert set(most) == {1}


def test_the_connect_timeout_is_dasks(client):
    with socket.create_server(("127.0.0.1", 0)) as hole:
        link = CommPool(
            Peer(f"tcp://127.0.0.1:{hole.getsockname()[1]}", "Worker-0"), client
        )
        with (
            dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}),
            pytest.raises(OSError, match=r"0\.2 s"),
        ):
            client.sync(link.call, None)


def test_a_process_exits_with_open_arrays_and_waiting_products(client):
    script = """
import sys, threading, time, numpy as np
from distributed import Client
from dask_cpcode import coded
client = Client(sys.argv[1])
C = coded(np.ones((600, 40)), stragglers=0)
print(C.workers[0], flush=True)
sys.stdin.readline()
def multiply():
    try:
        C.matvec(np.ones(40))
    except RuntimeError as error:  # Dask closes the client as the process exits.
        if "its client is closed" not in str(error):
            raise
threading.Thread(target=multiply, daemon=True).start()
while not C._origin.ref.peek().products:
    time.sleep(0.01)
"""
    command = [sys.executable, "-c", script, client.scheduler.address]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            with testing.freeze(client, process.stdout.readline().strip()):
                process.communicate("\n", timeout=30)
        finally:
            process.kill()
    assert process.returncode == 0


def test_another_version_on_a_worker_or_the_scheduler_is_named(
    farm, tmp_path, monkeypatch
):
    (tmp_path / "sitecustomize.py").write_text(
        "import dask_cpcode; dask_cpcode.__version__ = '0.0.1'"
    )
    (old,) = farm.add(1, env={"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"})
    fix = f"Install dask-cpcode {dask_cpcode.__version__}"
    with pytest.raises(ImportError, match=f"{old} has dask_cpcode 0.0.1.*{fix}"):
        coded(A)
    monkeypatch.setattr(dask_cpcode, "__version__", "0.0.2")
    scheduler = f"The scheduler at {farm.cluster.scheduler_address}"
    with pytest.raises(ImportError, match=f"{scheduler} has dask_cpcode 0.0.2.*{fix}"):
        coded(A)
    monkeypatch.setitem(sys.modules, "dask_cpcode._cluster.scheduler.plugin", None)
    monkeypatch.setattr(dask_cpcode, "__version__", fix.split()[-1])
    with pytest.raises(ImportError, match=f"{scheduler} cannot import.*{fix}"):
        coded(A)
