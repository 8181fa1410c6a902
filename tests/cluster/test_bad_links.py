"""Links are cut or slow, and what plain Dask gets through, a coded array does too."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from helpers import assert_accurate, decoded_product, eventually, normal, on_scheduler
from network import Network

from dask_cpcode import coded
from dask_cpcode._cluster.client import remote
from dask_cpcode._cluster.client.extension import ClientExtension
from dask_cpcode._cluster.client.suppliers import MemorySupplier
from dask_cpcode._cluster.messages import MAIN, Refresh
from dask_cpcode._cluster.scheduler import jobs, state
from dask_cpcode._command.local import scatter_rows
from dask_cpcode.linear_model import Ridge

A, x = normal(3000, 1000), normal(1000)
#: A single piece of A would take 40 s on such a link, which is past the timeouts.
TRICKLE = 50_000


@pytest.fixture(scope="module")
def shared_network():
    with Network() as network:
        network.workers = network.add(4)
        yield network


@pytest.fixture
def network(shared_network):
    with shared_network.client.as_current():
        yield shared_network


def state_of(scheduler, C):
    return scheduler.plugins["cpcode"]._arrays[C._remote.token]


def plain_product(client, source, vector):
    """Plain Dask's way: a task for each persisted chunk, on the worker that has it."""
    chunks = [source.dask[key] for (key,) in source.__dask_keys__()]
    holders = client.who_has(chunks)
    parts = [client.submit(np.dot, c, vector, workers=holders[c.key]) for c in chunks]
    return np.concatenate(client.gather(parts))


def test_a_fit_gets_past_two_workers_that_cannot_reach_each_other(network):
    X, w = A[:, :20], x[:20]
    with network.cut(*network.workers[:2]), dask.config.set({"cpcode.timeout": 20}):
        source = scatter_rows(network.client, X, network.workers)
        assert_accurate(plain_product(network.client, source, w), X, w)
        model = Ridge(alpha=1e-9).fit(X, X @ w)
    np.testing.assert_allclose(model.coef_, w, atol=1e-8)


def test_rows_and_parity_get_past_a_cut_link(network):
    client, (first, second, *_) = network.client, network.workers
    source = scatter_rows(client, A[:600], [first])
    with network.cut(first, second):
        assert_accurate(plain_product(client, source, x), A[:600], x)
        with coded(source, timeout=20) as C:
            assert_accurate(C @ x, A[:600], x)
            C.wait(20)
            assert_accurate(decoded_product(client, C, x), A[:600], x)


@pytest.mark.parametrize("excess", [True, False], ids=["too many rows", "too few"])
def test_persisted_rows_serve_where_they_lie_behind_a_slow_link(network, excess):
    slow, *others = network.workers
    source = scatter_rows(
        network.client, A, [slow] * 2 + others if excess else [slow, *others * 2]
    )
    with network.slow(slow, TRICKLE):
        assert_accurate(plain_product(network.client, source, x), A, x)
        C = coded(source, timeout=15)
        assert_accurate(C @ x, A, x)
        assert "not yet protected" in repr(C)
        # A gradient would be a long answer, and take seconds on this link.
        total = C.sum_blocks(lambda rows, y: rows[:, 1] @ y, A[:, 0])
        assert total == pytest.approx(A[:, 1] @ A[:, 0])
    with C:
        assert_accurate(decoded_product(network.client, C, x), A, x)


def test_moves_leave_a_slow_link_to_the_aligned_rows_of_a_pass(network, monkeypatch):
    client, (slow, *others) = network.client, network.workers
    source = scatter_rows(client, A, [slow] * 2 + others)
    uploading, may_upload = threading.Event(), threading.Event()
    upload = MemorySupplier._serve

    async def held_upload(*arguments):
        uploading.set()
        await asyncio.to_thread(may_upload.wait, 60)
        await upload(*arguments)

    def restarted_moves(scheduler):
        """End A's jobs, as a silent worker does, and return those that start again."""
        array = state_of(scheduler, C)
        matrix = array._runs.current.matrices[MAIN]
        array.jobs.cancel(matrix)
        scheduler.plugins["cpcode"]._update()
        return [job for job in array.jobs._of(matrix) if job.sources]

    monkeypatch.setattr(MemorySupplier, "_serve", held_upload)
    with network.slow(slow, TRICKLE), coded(source, timeout=30) as C:
        assert_accurate(C @ x, A, x)
        with ThreadPoolExecutor() as pool:
            total = pool.submit(C.sum_blocks, lambda rows, y: rows[:, 1] @ y, A[:, 0])
            try:
                assert uploading.wait(30)
                eventually(lambda: not on_scheduler(client, restarted_moves))
            finally:
                may_upload.set()
            assert total.result() == pytest.approx(A[:, 1] @ A[:, 0])
        eventually(lambda: on_scheduler(client, restarted_moves))


def test_parity_leaves_the_links_to_the_first_product(client, monkeypatch):
    monkeypatch.setattr(state, "_FIRST_PRODUCT", 3600)
    monkeypatch.setattr(remote, "_FIRST_PRODUCT_WAIT", 3600)
    with coded(A[:600], timeout=20) as C:
        eventually(lambda: C._remote.placement.main.loaded)
        on_scheduler(client, lambda scheduler: scheduler.plugins["cpcode"]._update())
        assert not on_scheduler(client, lambda s: state_of(s, C).jobs._jobs)
        assert {piece.kind for piece in C._remote.placement.main.held} == {"rows"}
        assert_accurate(C @ x, A[:600], x)
        eventually(lambda: C._remote.placement.is_ready)


@pytest.mark.parametrize("lazy", [True, False], ids=["lazy", "in memory"])
def test_rows_that_are_not_on_the_cluster_go_around_a_slow_link(network, lazy):
    source = da.random.default_rng(0).random(A.shape, chunks=(370, -1)) if lazy else A
    expected = source.compute() if lazy else A
    with network.slow(network.workers[1], TRICKLE):
        C = coded(source, timeout=20)
        assert_accurate(C @ x, expected, x)
    with C:
        assert_accurate(decoded_product(network.client, C, x), expected, x)


def fail_builds(dask_worker, failing):
    async def build(request):
        raise ValueError("this worker cannot build")

    builder = dask_worker.extensions["cpcode"]._builder
    builder.build = build
    if not failing:
        del builder.build


def test_a_worker_that_was_given_up_holds_up_no_fit_and_is_tried_again(
    client, monkeypatch
):
    def given_up(scheduler):
        return state_of(scheduler, C).jobs.given_up

    monkeypatch.setattr(jobs, "_FIRST_REST", 0.01)
    X, w = A[:600, :20], x[:20]
    with coded(X, n=6, timeout=20) as C:
        C.wait()
        client.run(fail_builds, failing=True, workers=C.workers[:1])
        try:
            model = Ridge(alpha=1e-9).fit(C, da.from_array(X @ w, 100).persist())
            np.testing.assert_allclose(model.coef_, w, atol=1e-8)
            C._remote.extension.soon(C._remote.want, "rescaled")
            eventually(lambda: on_scheduler(client, given_up))
        finally:
            client.run(fail_builds, failing=False, workers=C.workers[:1])
        eventually(lambda: C._remote.placement.is_ready)


def test_a_request_for_more_parity_is_sent_again_after_a_broken_connection(
    client, monkeypatch
):
    async def call(self, message, call=ClientExtension.call):
        if isinstance(message, Refresh) and message.kind and not broken:
            broken.append(message)
            raise OSError("The connection broke.")
        return await call(self, message)

    broken, single = [], A[:600].astype(np.float32)
    monkeypatch.setattr(ClientExtension, "call", call)
    with coded(single, timeout=20) as C:
        C @ x
        eventually(lambda: "wide" in C._remote.placement.main.kinds)
        assert_accurate(decoded_product(client, C, x), single, x)
    assert broken
