"""Timeouts, interrupts, closing, and sharing a cluster."""

import asyncio
import gc
import os
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Client, Event, Security
from helpers import (
    TRANSPORTS,
    assert_accurate,
    before_each_multiplication,
    decoded_product,
    eventually,
    leftovers,
    local_cluster,
    normal,
    on_scheduler,
    paused,
    persisted,
    piece_keys,
    run_python,
    stderr_of,
)

from dask_cpcode import NotEnoughWorkersError, coded, testing
from dask_cpcode._cluster.client import transports
from dask_cpcode._command.local import scatter_rows
from dask_cpcode.linear_model import Ridge

A, x = normal(600, 40), normal(40)
each_transport = pytest.mark.parametrize("transport", TRANSPORTS)


@each_transport
def test_a_timeout_names_the_workers_and_the_next_product_works(client, transport):
    with coded(A, timeout=1, transport=transport) as C:
        C.wait()
        with (
            testing.freeze(client, C.workers[3:]),
            pytest.raises(TimeoutError) as caught,
        ):
            C @ normal(40, seed=1)
        named = [address for address in C.workers if address in str(caught.value)]
        assert named == C.workers[3:]
        assert_accurate(C @ x, A, x)


@each_transport
def test_a_slow_product_logs_whom_it_waits_for_and_survives_ctrl_c(
    client, log, transport
):
    def interrupt():
        try:
            eventually(lambda: "has waited" in log.text)
        finally:
            os.kill(os.getpid(), signal.SIGINT)

    with coded(A, transport=transport) as C:
        C.wait()
        C @ x
        with testing.freeze(client, C.workers[3:]):
            threading.Thread(target=interrupt).start()
            with pytest.raises(KeyboardInterrupt):
                C @ normal(40, seed=1)
        assert all(address in log.text for address in C.workers[3:])
        assert_accurate(decoded_product(client, C, x), A, x)


@each_transport
@pytest.mark.parametrize("frozen", [0, 2])
def test_the_same_x_500_times_and_nothing_grows(client, transport, frozen):
    def census():
        gc.collect()
        tasks = on_scheduler(client, lambda scheduler: len(scheduler.tasks))
        sockets = len(psutil.Process().net_connections())
        ours = sum(type(o).__name__ in ("Product", "Future") for o in gc.get_objects())
        return np.array([tasks, sockets, ours, len(client.futures)])

    with coded(A, transport=transport, timeout=20) as C:
        C.wait()
        with testing.freeze(client, C.workers[6 - frozen :]):
            for _ in range(20):
                C @ x
            before = census()
            for _ in range(500):
                np.testing.assert_allclose(C @ x, A @ x, atol=1e-12)
            # The slack is one product's tasks, and a connection to each worker.
            eventually(lambda: (census() - before <= [6, 12, 30, 6]).all(), why=census)


@each_transport
@pytest.mark.parametrize("columns", [16_000, 50_000], ids=["inline", "in frames"])
def test_neither_client_nor_scheduler_keeps_old_vectors(client, transport, columns):
    vector = normal(columns)
    with coded(normal(8, columns), transport=transport) as C:
        C @ vector
        tracemalloc.start()
        try:
            for _ in range(60):
                C @ vector
            gc.collect()
            kept = sum(
                t.size >= vector.nbytes for t in tracemalloc.take_snapshot().traces
            )
        finally:
            tracemalloc.stop()
    assert kept <= 20  # Each worker may be at work on another product.


@each_transport
def test_close_returns_although_workers_are_frozen(client, transport):
    C = coded(persisted(client, A), transport=transport)
    C.wait(), C.T.wait()
    with testing.freeze(client, C.workers[4:]):
        C @ x
        C.close()
        assert not on_scheduler(
            client, lambda s: [k for k in s.tasks if "cpcode" in k[0]]
        )
    C.close()
    for use in (lambda: C @ x, C.wait, C.stats, lambda: C.T, lambda: C.workers):
        with pytest.raises(RuntimeError, match=r"closed.*coded\(A\)"):
            use()
    assert "closed" in repr(C)


def test_close_does_not_depend_on_the_clients_batched_releases(client, monkeypatch):
    def hold_releases(message, send=client._send_to_scheduler):
        releases = message["op"] == "client-releases-keys"
        (held.append if releases else send)(message)

    def of_ours(scheduler):
        return [
            n for n in (*scheduler.tasks, *scheduler.resources) if "cpcode" in str(n)
        ]

    held = []
    with coded(persisted(client, A)) as C, coded(A) as other:
        C.wait(), other.wait()
        monkeypatch.setattr(client, "_send_to_scheduler", hold_releases)
        try:
            with testing.freeze(client, C.workers[4:]):
                C @ x, C @ x, other @ x
                # Once this has run, every graph before it has arrived.
                theirs = client.submit(sum, [1, 2], workers=C.workers[:1])
                assert theirs.result() == 3
                C.close()
                assert any("product" in str(n) for n in on_scheduler(client, of_ours))
                other.close()
                assert not on_scheduler(client, of_ours)
        finally:
            monkeypatch.undo()
            for message in held:
                client._send_to_scheduler(message)
    assert held
    assert on_scheduler(client, lambda s: s.tasks[theirs.key].state) == "memory"


def test_a_product_task_that_arrives_after_close_leaves_no_resource(client):
    def resources(scheduler):
        return [name for name in scheduler.resources if "cpcode" in name]

    with coded(A) as C:
        C @ x
        resource = on_scheduler(client, resources)[0]
    eventually(lambda: not leftovers(client))
    late = client.submit(int, key="late", resources={resource: 1})
    eventually(lambda: on_scheduler(client, lambda s: s.unrunnable))
    late.release()
    eventually(lambda: not leftovers(client), 10, lambda: leftovers(client))


@pytest.mark.parametrize("source", [A, da.from_array(A)], ids=["numpy", "dask"])
def test_dropping_the_last_reference_releases_everything(client, source):
    gc.disable()
    try:
        C = coded(source)
        C.wait()
        transposed = C.T
        assert transposed.T is C
        transposed @ (C @ x)
        del C
        assert_accurate(transposed.T @ x, A, x)
        del transposed
        eventually(lambda: not leftovers(client), why=lambda: leftovers(client))
    finally:
        gc.enable()


def test_the_users_resources_and_their_counts_are_untouched(client):
    async def grant(dask_worker):
        await dask_worker.set_resources(GPU=2)

    def counts(scheduler):
        return dict(scheduler.workers[busy].used_resources)

    busy = min(client.nthreads())
    client.run(grant, workers=[busy])
    started, finish = Event(client=client), Event(client=client)
    task = client.submit(lambda: (started.set(), finish.wait(60)), resources={"GPU": 1})
    try:
        assert started.wait(20)
        with coded(A) as C:
            assert_accurate(C @ x, A, x)
            assert on_scheduler(client, counts)["GPU"] == 1
        assert on_scheduler(client, counts) == {"GPU": 1}
    finally:
        finish.set()
    task.result()
    assert on_scheduler(client, counts) == {"GPU": 0}

    def load(chunk):
        from distributed import get_worker

        assert get_worker().address == busy
        return chunk

    with dask.annotate(resources={"GPU": 1}):
        source = da.from_array(A, chunks=100).map_blocks(load, meta=A[:0])
    with dask.config.set({"optimization.fuse.active": False}), coded(source) as C:
        assert_accurate(C @ x, A, x)


@pytest.mark.parametrize("source", [A, da.from_array(A)], ids=["numpy", "dask"])
def test_the_same_a_twice_and_one_is_closed(client, source):
    first, second = coded(source), coded(source)
    first @ x
    first.close()
    with second:
        assert_accurate(decoded_product(client, second, x), A, x)
    with coded(source) as third:
        assert_accurate(third @ x, A, x)


@each_transport
def test_several_arrays_threads_and_clients(client, transport):
    other_matrix = normal(600, 40, seed=1)
    with (
        Client(client.scheduler.address, set_as_default=False) as other,
        coded(A, transport=transport) as C,
        coded(other_matrix, n=5, client=other, transport=transport) as D,
        ThreadPoolExecutor(6) as pool,
    ):

        def work(seed):
            array, matrix = (C, A) if seed % 3 else (D, other_matrix)
            vector = normal(40, seed=seed)
            assert_accurate(array @ vector, matrix, vector)

        C.wait(), D.wait()
        with testing.freeze(client, C.workers[2:4]):
            list(pool.map(work, range(150)))
        assert (C.stats().decoded, D.stats().products) == (100, 50)


def test_a_client_that_leaves_takes_its_shares_along(client):
    other = Client(client.scheduler.address, set_as_default=False)
    C = coded(A, client=other)
    assert any(piece_keys(client).values())
    other.close()
    eventually(lambda: not leftovers(client))
    with pytest.raises(RuntimeError, match="client is closed"):
        C @ x
    with pytest.raises(RuntimeError, match="client is closed"):
        coded(A, client=other)


def test_a_closing_client_has_nothing_released_behind_its_goodbye(client, monkeypatch):
    """Dask prints a traceback if such a message finds the connection closed."""
    monkeypatch.setattr(transports, "_LINGER", 3600)
    other = Client(client.scheduler.address, set_as_default=False)
    C = coded(A, client=other, stragglers=0)
    C @ x
    extension, left = C._origin.ref.extension, []

    def product_tasks():
        return [key for key in other.futures if "cpcode-product" in str(key)]

    async def once_the_array_has_ended():
        while extension.arrays:
            await asyncio.sleep(0.01)
        await asyncio.sleep(0)  # A release takes a turn of the loop.
        left.extend(product_tasks())

    held = product_tasks()
    monkeypatch.setattr(other.preloads, "teardown", once_the_array_has_ended)
    other.close()
    assert left == held != []


@each_transport
def test_a_worker_uses_all_its_threads_for_one_product(transport):
    barrier, met = threading.Barrier(6, timeout=20), set()

    def meet(*_):
        if threading.get_ident() not in met:
            met.add(threading.get_ident())
            barrier.wait()

    matrix = normal(3200, 1000)
    with (
        local_cluster(2, threads=3, processes=False) as cluster,
        Client(cluster) as client,
    ):
        with coded(matrix, stragglers=0, transport=transport) as C:
            before_each_multiplication(None, meet)  # The workers are in this process.
            try:
                assert_accurate(C @ matrix[0], matrix, matrix[0])
            finally:
                before_each_multiplication(None, None)
        assert len(met) == 6
        eventually(lambda: not leftovers(client))


def test_waiting_for_workers_that_have_not_started(farm, log):
    with (
        dask.config.set({"cpcode.worker-wait": "0.3s"}),
        pytest.raises(NotEnoughWorkersError, match=r"Waited 0\.3 s.*worker-wait"),
    ):
        coded(A)
    log.clear()
    with ThreadPoolExecutor(1) as pool:
        array = pool.submit(coded, A, n=2, client=farm.client)
        eventually(lambda: "0 of 2 are there" in log.text)
        farm.add(2)
        assert_accurate(array.result(60) @ x, A, x)


def test_a_worker_that_lacks_the_package(farm, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys; sys.modules['dask_cpcode'] = None"
    )
    client, good = farm.client, farm.add(3)
    (bad,) = farm.add(1, env={"PYTHONPATH": str(tmp_path), "PYTHONWARNINGS": "ignore"})
    with pytest.raises(ImportError, match=f"{bad} cannot import dask_cpcode.*Install"):
        coded(A)
    source = da.from_array(A, chunks=50)
    arrays = [
        coded(given, workers=good, timeout=30)
        for given in (source, scatter_rows(client, A, good))
    ]
    # Dask runs a task where its input is.
    X = normal(40, 8)
    lazy_X = scatter_rows(client, X, [bad]).rechunk((-1, 1))
    for matrix in source, *arrays:
        assert_accurate(client.compute(matrix @ lazy_X).result(30), A, X)
    model = Ridge(alpha=1e-12).fit(arrays[0], A @ x)
    predicted = model.predict(scatter_rows(client, A, [bad]))
    assert_accurate(client.compute(predicted).result(30), A, x, 1e-6)
    for C in arrays:
        C.wait(30)

    # With the other two paused, all of a holder's keys must go to that worker.
    with paused(client, good[1:]):
        scheduler = farm.cluster.scheduler
        eventually(lambda: len(scheduler.running) == 2)
        retiring = client.sync(scheduler.retire_workers, good[:1], callback_timeout=30)
    assert list(retiring) == good[:1]
    for C in arrays:
        assert_accurate(C @ x, A, x)
    assert bad in client.nthreads()


def test_tls_and_no_port_of_ours():
    def listening():
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        return {
            connection.laddr
            for process in processes
            for connection in process.net_connections()
            if connection.status == psutil.CONN_LISTEN
        }

    with (
        local_cluster(3, protocol="tls", security=Security.temporary()) as cluster,
        Client(cluster) as client,
    ):
        ports = listening()
        for transport in TRANSPORTS:
            with coded(A, transport=transport) as C:
                assert all(address.startswith("tls://") for address in C.workers)
                assert_accurate(decoded_product(client, C, x), A, x)
                assert_accurate((C @ da.from_array(x)).compute(), A, x)
                links = C._origin.ref.extension._channels.values()
                assert not any(link.detoured for link in links)
                assert listening() == ports
        with dask.config.set({"cpcode.aggregate": True}), coded(A) as C:
            assert_accurate(decoded_product(client, C, x), A, x)
            assert C._remote.stats.aggregators
            assert listening() == ports


def test_with_no_cluster():
    result = run_python(
        """
import dask, dask.array as da, numpy as np, pickle
from distributed import Client
from dask_cpcode import coded

A, x = da.ones((500, 20), chunks=100), np.ones(20)
C = coded(A)
assert np.allclose(C @ x, 20) and np.allclose((C @ da.ones(20)).compute(), 20)
assert np.allclose(coded(A, n=7, k=5) @ x, 20) and (C.n, coded(np.eye(9)).n) == (4, 4)
assert np.allclose(pickle.loads(pickle.dumps(C)) @ x, 20)
assert dask.config.get("scheduler", None) is None
try:
    Client.current()
except ValueError:
    print("no default client")
"""
    )
    assert (result.returncode, result.stdout, stderr_of(result)) == (
        0,
        "no default client\n",
        "",
    )


def test_defaults_come_from_dask_config(client):
    settings = {"stragglers": 1, "scheme": "replicate", "timeout": "200ms"}
    with dask.config.set({f"cpcode.{name}": value for name, value in settings.items()}):
        C, explicit = coded(A), coded(A, n=6, k=4, scheme="cp")
    with C, explicit:
        assert (C.k, C.scheme, explicit.k, explicit.scheme) == (5, "replicate", 4, "cp")
        with (
            testing.freeze(client, C.workers),
            pytest.raises(TimeoutError, match=r"0\.2 s"),
        ):
            C @ x


def test_the_fault_tools_refuse_what_they_cannot_do(client):
    with pytest.raises(ValueError, match="not the address of a worker"):
        testing.kill(client, "tcp://127.0.0.1:1")
    with pytest.raises(ValueError, match="between 0 and 1"):
        testing.throttle(client, min(client.nthreads()), speed=2)
    with (
        local_cluster(1, processes=False) as cluster,
        Client(cluster, set_as_default=False) as inside,
        pytest.raises(ValueError, match="inside this process"),
    ):
        testing.freeze(inside, inside.nthreads())
