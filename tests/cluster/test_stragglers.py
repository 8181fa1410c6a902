"""Products return before the stragglers do. Each straggler is a real process."""

import asyncio
import contextlib
import os
import random
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Event, SchedulerPlugin, WorkerPlugin
from helpers import (
    MATRIX_NAMES,
    SCHEMES,
    TRANSPORTS,
    allow_waste,
    assert_accurate,
    assert_accurate_transposed,
    decoded_product,
    entries,
    eventually,
    normal,
    on_scheduler,
    patient,
    paused,
    persisted,
    pieces_held,
    process_of,
    real_matrix,
    recording,
    scattered,
    under_way,
)

from dask_cpcode import coded, testing
from dask_cpcode._cluster import channel, internals
from dask_cpcode._cluster.client.extension import ClientExtension

A, x, b = normal(600, 40), normal(40), normal(600)


@pytest.fixture(params=["tasks", "direct", "direct-comms"])
def C(request, client):
    transport, _, comms = request.param.partition("-")
    with dask.config.set({"cpcode.raw-frames": not comms}):
        C = coded(A, transport=transport, timeout=20)
    with C:
        C.wait(60)
        yield C


def product_tasks(client):
    return on_scheduler(client, lambda s: [k for k in s.tasks if "product" in str(k)])


@allow_waste
@pytest.mark.parametrize("name", [*MATRIX_NAMES, "generated"])
def test_real_matrices_with_two_workers_frozen(client, name):
    if name == "generated":
        matrix = scattered(900, 700, 0.003) * np.logspace(-6, 6, 900)[:, None]
        matrix = matrix.tocsr()
    else:
        matrix = real_matrix(name)
    x = normal(matrix.shape[1])
    with coded(
        da.from_array(matrix, chunks=(150, -1), asarray=False), scheme="cp"
    ) as C:
        assert (C.n, C.k) == (6, 4)
        assert_accurate(decoded_product(client, C, x), matrix, x)
        b = normal(matrix.shape[0])
        assert_accurate_transposed(decoded_product(client, C.T, b), matrix, b)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("transport", TRANSPORTS)
def test_every_scheme_and_transport_does_without_two_workers(client, scheme, transport):
    with coded(persisted(client, A), scheme=scheme, transport=transport) as C:
        limit = max(1e-13, 1e-15 * C.amplification)
        assert_accurate(decoded_product(client, C, x), A, x, limit)
        assert_accurate_transposed(decoded_product(client, C.T, b), A, b, limit)


def test_replication_returns_once_every_row_is_covered(client):
    with coded(A, scheme="replicate", timeout=20) as C:
        C.wait()
        with testing.freeze(client, C.workers[2:]):
            assert_accurate(C @ x, A, x, 1e-15)


def test_frozen_during_its_task(client):
    class FreezeWhenExecuting(WorkerPlugin):
        def __init__(self, address):
            self.address = address

        def setup(self, worker):
            self.armed = worker.address == self.address

        def transition(self, key, start, finish, **kwargs):
            if self.armed and finish == "executing" and "product" in str(key):
                self.armed = False
                os.kill(os.getpid(), signal.SIGSTOP)

    with coded(A, timeout=20) as C:
        C.wait()
        client.register_plugin(FreezeWhenExecuting(C.workers[3]), name="freeze")
        with process_of(client, C.workers[3]) as victim:

            def multiply_until_frozen():
                assert_accurate(C @ x, A, x)
                return victim.status() == psutil.STATUS_STOPPED

            eventually(multiply_until_frozen)
            assert_accurate(C @ x, A, x)
            assert C.stats().decoded
        client.unregister_worker_plugin("freeze")


def test_frozen_between_finishing_and_delivering(client):
    def hold_back_one_answer(dask_worker):
        extension = dask_worker.extensions["cpcode"]

        async def await_task(key, message):
            del extension._await_task
            await extension._await_task(key, message)
            await asyncio.Event().wait()

        extension._await_task = await_task

    class FreezeWhenFinished(SchedulerPlugin):
        def transition(self, key, start, finish, *args, worker=None, **kwargs):
            if finish == "memory" and worker == address and "product" in str(key):
                victim.suspend()
                frozen.set()

    frozen = threading.Event()
    with coded(A, timeout=20) as C, ThreadPoolExecutor(1) as pool:
        C.wait()
        address = C.workers[3]
        client.run(hold_back_one_answer, workers=[address])
        on_scheduler(
            client, lambda s: s.add_plugin(FreezeWhenFinished(), name="freeze")
        )
        try:
            with (
                process_of(client, address) as victim,
                testing.freeze(client, C.workers[0]),
            ):
                # Until the thaw only three can deliver, and the victim has finished.
                with testing.freeze(client, C.workers[1]):
                    result = pool.submit(C.dot, x)
                    assert frozen.wait(20)
                assert_accurate(result.result(20), A, x)
                assert C.stats()[address]["used"] == 0
                assert C.stats().decoded == 1
        finally:
            on_scheduler(client, lambda s: s.remove_plugin("freeze"))


@pytest.mark.parametrize(
    "source", [A, da.from_array(A, chunks=50)], ids=["numpy", "dask"]
)
def test_frozen_before_encoding(client, source):
    workers = sorted(client.nthreads())
    with testing.freeze(client, workers[2:4]):
        C = coded(source, workers=workers, timeout=30)
        assert_accurate(C @ x, A, x)
        assert_accurate(C.T @ A[:, 0], A.T, A[:, 0])
        assert "not yet protected" in repr(C)
        with pytest.raises(TimeoutError, match=workers[2]):
            C.wait(0.2)
    with C:
        C.wait(60)
        assert_accurate(decoded_product(client, C, x), A, x)


@pytest.fixture
def freeze_once(client, tmp_path):
    """A task that freezes its worker, the first time that it runs under a name."""

    def freeze_once(chunk, name):
        with contextlib.suppress(FileExistsError):
            (tmp_path / name).touch(exist_ok=False)
            os.kill(os.getpid(), signal.SIGSTOP)
        return chunk

    with contextlib.ExitStack() as stack:
        for address in client.nthreads():
            stack.enter_context(process_of(client, address))
        yield freeze_once


def test_a_chunk_that_is_stuck_on_a_frozen_worker_is_computed_elsewhere(freeze_once):
    source = da.from_array(A).map_blocks(freeze_once, "A", meta=A[:0])
    with coded(source, timeout=30) as C:
        assert_accurate(C @ x, A, x)
        assert any(row["straggling"] for row in C.stats().values())


def test_a_chunk_that_waits_for_two_workers_which_fall_silent_in_turn(
    client, freeze_once
):
    def put_one_off(scheduler):
        monitor = scheduler.plugins["cpcode"]._monitor
        busy = [m for m in monitor.members.values() if m.state.processing]
        if len(busy) == 2 and all(member.deadline for member in busy):
            max(busy, key=lambda member: member.deadline).deadline += 1
            return True

    one, other = (
        da.from_delayed(dask.delayed(freeze_once)(A, name), A.shape, A.dtype)
        for name in ("one", "other")
    )
    with coded(da.concatenate([one, one + other, other]), timeout=30) as C:
        eventually(lambda: on_scheduler(client, put_one_off))
        assert_accurate(C @ x, np.concatenate([A, 2 * A, A]), x)


def test_a_straggler_builds_no_backlog(client, C):
    frozen = C.workers[4:]
    with testing.freeze(client, frozen):
        for _ in range(50):
            assert_accurate(C @ x, A, x)
        eventually(lambda: len(product_tasks(client)) <= 3)
        stats = C.stats()
        assert [stats[address]["skipped"] for address in frozen] == [49, 49]
        assert (stats.products, stats.decoded, stats.rescued) == (50, 50, 50)
    eventually(lambda: all(C.stats()[address]["late"] == 1 for address in frozen))


def test_a_late_answer_is_never_used_and_its_worker_joins_the_next_product(client, C):
    other, results = normal(40, seed=1), []
    first = testing.freeze(client, C.workers[4:])
    with first:
        assert_accurate(C @ x, A, x)
        with testing.freeze(client, C.workers[:2]):
            caller = threading.Thread(target=lambda: results.append(C @ other))
            caller.start()
            eventually(lambda: under_way(C))
            first.stop()
            caller.join(20)
    assert_accurate(results[0], A, other)
    assert [C.stats()[address]["late"] for address in C.workers[4:]] == [1, 1]


@pytest.mark.parametrize("raw", [True, False])
def test_a_frozen_worker_that_cannot_take_x_blocks_nobody_and_spoils_no_result(
    client, raw
):
    wide, X = normal(12, 2**17), normal(2**17, 12)  # More than a socket's buffers hold.
    with dask.config.set({"cpcode.raw-frames": raw, "cpcode.grace": "0.5s"}):
        C = coded(wide, scheme="replicate", transport="direct", timeout=60)
    with C:
        C.wait(60)
        expected, frozen = C @ X, C.workers[3]
        eventually(lambda: not C._origin.ref.remote().calls._open)
        with testing.freeze(client, frozen):
            y = C @ X
            np.testing.assert_allclose(y, expected, atol=1e-9)
            X[:], y[:], late = 0, 7, C.stats()[frozen]["late"]
        eventually(lambda: C.stats()[frozen]["late"] > late)
        assert (y == 7).all()


def test_a_loop_never_stalls_while_pairs_freeze_at_random(client, C):
    workers, done, freezes = C.workers, threading.Event(), []
    testing.freeze(client, workers).stop()

    def disturb():
        # Each freeze lasts until products have got through it, so a stall is fatal.
        rng = random.Random(0)
        while len(freezes) < 30:
            done.wait(rng.uniform(0, 0.02))
            with testing.freeze(client, rng.sample(workers, 2)):
                goal = C.stats().products + 3
                eventually(
                    lambda goal=goal: C.stats().products >= goal or done.is_set()
                )
            freezes.append(goal)

    thread = threading.Thread(target=disturb)
    thread.start()
    try:
        while thread.is_alive():
            vector = normal(40, seed=C.stats().products)
            assert_accurate(C @ vector, A, vector)
    finally:
        done.set()
        thread.join()
    assert len(freezes) == 30
    assert C.stats().decoded >= 30


def test_throttled(client, C, monkeypatch):
    # On a busy machine, every worker misses turns as short as the usual ones.
    monkeypatch.setattr(testing, "_THROTTLE_PERIOD", 0.25)
    slow = C.workers[2:4]
    with testing.throttle(client, slow, speed=0.02):
        for _ in range(40):
            assert_accurate(C @ x, A, x)
    stats = C.stats()
    used = {worker: stats[worker]["used"] for worker in C.workers}
    assert max(used.pop(worker) for worker in slow) < min(used.values())
    assert stats.decoded


def test_busy_with_a_users_long_task(client, C):
    def block(started, finish):
        started.set()
        finish.wait(60)

    finish, starts = Event(client=client), [Event(client=client) for _ in range(2)]
    tasks = [
        client.submit(block, started, finish, workers=[address])
        for started, address in zip(starts, C.workers[4:], strict=True)
    ]
    try:
        assert all(started.wait(20) for started in starts)
        for _ in range(5):
            assert_accurate(C @ x, A, x)
        assert not any(task.done() for task in tasks)
    finally:
        finish.set()


def test_paused_for_memory(client, C):
    resting = C.workers[4:]
    with paused(client, resting):
        for _ in range(5):
            assert_accurate(C @ x, A, x)
        assert C.stats().decoded == 5
        assert not any(C.stats()[w]["used"] for w in resting)
        eventually(lambda: all(C.stats()[w]["straggling"] for w in resting))


def test_an_error_in_our_task(client, C):
    def sabotage(dask_worker):
        def batches(message, read):
            if message.token == token:
                raise MemoryError("no room on this worker")
            return type(arithmetic)._batches(arithmetic, message, read)

        arithmetic = dask_worker.extensions["cpcode"]._arithmetic
        arithmetic._batches = batches

    token = C._origin.ref.token
    client.run(sabotage, workers=C.workers[4:])
    assert_accurate(C @ x, A, x)
    assert C.stats().decoded == 1
    client.run(sabotage, workers=C.workers[:1])
    with pytest.raises(MemoryError, match="no room on this worker"):
        C @ x


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("count", [2, 6])
def test_cut_off_from_the_client_alone(cluster, monkeypatch, log, transport, count):
    connect = internals.connect
    with socket.create_server(("127.0.0.1", 0)) as hole, cluster.get_client() as client:
        cut_off = sorted(client.nthreads())[-count:]

        def into_the_hole(node, address, deserialize):
            if node is client and address in cut_off:
                address = f"tcp://127.0.0.1:{hole.getsockname()[1]}"
            return connect(node, address, deserialize)

        monkeypatch.setattr(internals, "connect", into_the_hole)
        big = normal(40, 2000)  # Too large to go inline.
        with coded(A, client=client, transport=transport, timeout=30) as C:
            C.wait(30)
            with testing.freeze(client, sorted(C.workers)[:2]):
                assert_accurate(C @ x, A, x)
                assert_accurate(C @ big, A, big)
        if count == 6:
            extension = ClientExtension.of(client)
            eventually(lambda: not extension._channels)
            # It starts on the detour: finding it again would take for ever now.
            monkeypatch.setattr(channel, "_DOUBT", 3600)
            with coded(A, client=client, transport=transport, timeout=30) as C:
                assert_accurate(C @ x, A, x)
    assert log.text.count("Products go through the scheduler") == 1


def test_product_tasks_are_bound_to_their_workers_by_resources(client):
    def note(task):
        (resource,) = task.resource_restrictions
        owners = list(client.cluster.scheduler.resources[resource])
        return task.processing_on.address, owners, task.worker_restrictions or None

    with patient(A) as C, recording(client, "cpcode-product", note) as ran:
        C @ x
        assert sorted(ran) == [(w, [w], None) for w in sorted(C.workers)]


@pytest.mark.parametrize("chunks", [7, 129, (1000, 3), -1])
def test_no_worker_holds_more_than_storage_allows(client, chunks):
    source = da.from_array(normal(1201, 6), chunks=chunks)
    with coded(source, storage=0.3) as C:
        C.wait(60)
        held = pieces_held(client, entries)
        assert 1201 * 6 / 4 < max(held.values()) <= 0.3 * 1201 * 6
