"""Workers die, retire and stay frozen; the shares come back with no call from us."""

import asyncio
import os
import signal
import threading
import time

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, Event, WorkerPlugin
from helpers import (
    SCHEMES,
    TRANSPORTS,
    Farm,
    allow_waste,
    assert_accurate,
    assert_accurate_transposed,
    banded,
    before_each_multiplication,
    decoded_product,
    eventually,
    leftovers,
    local_cluster,
    normal,
    on_scheduler,
    persisted,
    piece_keys,
    under_way,
)

from dask_cpcode import NotEnoughWorkersError, coded, testing
from dask_cpcode._cluster.scheduler.plugin import CodedArrayPlugin
from dask_cpcode._command.local import scatter_rows

A, x = normal(600, 40), normal(40)


def assert_one_share_each(client, C):
    """Each worker has one piece of every stripe, and no copy is left over."""

    def spread():
        held = {address: keys for address, keys in piece_keys(client).items() if keys}
        return set(held) == set(C.workers) and {*map(len, held.values())} == {C.n}

    assert len(set(C.workers)) == C.n
    eventually(spread, why=lambda: piece_keys(client))


def rounding_error(C):
    return C._origin.ref.peek().report.matrices[0].rounding_error


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_killed_while_idle_and_rebuilt_from_a(client, transport):
    with (
        coded(persisted(client, A), transport=transport, timeout=30) as C,
        coded(A, transport=transport, timeout=30) as fed,
    ):
        C.wait(), fed.wait(), C.T.wait()
        dead = C.workers[2:4]
        testing.kill(client, dead)
        for array in (C, fed):
            assert_accurate(array @ x, A, x)
        for array, matrix in ((C, A), (fed, A), (C.T, A.T)):
            array.wait(60)
            assert not set(dead) & set(array.workers)
            assert_accurate(
                decoded_product(client, array, matrix[0]), matrix, matrix[0]
            )
        assert C.T.workers == C.workers
        assert rounding_error(C) == rounding_error(fed) == 0


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_killed_in_the_middle_of_a_product(client, transport):
    def die(*_):
        os.kill(os.getpid(), signal.SIGKILL)

    with coded(A, transport=transport, timeout=60) as C:
        C.wait()
        victim = C.workers[4]
        client.run(before_each_multiplication, action=die, workers=[victim])
        # With two more frozen, this product needs the victim's replacement.
        with testing.freeze(client, C.workers[:2]):
            assert_accurate(C @ x, A, x)
        assert C.workers[4] not in (victim, None)


@allow_waste
def test_peeled_from_the_others_where_a_is_lost(client):
    workers = sorted(client.nthreads())
    matrices = [A, banded(600, 3), np.arange(24_000).reshape(600, 40) << 45]
    cases = [(matrix, "cp") for matrix in matrices] + [(A, s) for s in SCHEMES[1:]]
    arrays = [
        coded(scatter_rows(client, matrix, workers), scheme=scheme, workers=range(6))
        for matrix, scheme in cases
    ]
    for C in arrays:
        C.wait(60)
    testing.kill(client, [arrays[0].workers[at] for at in (1, 4)])
    for C, (matrix, _) in zip(arrays, cases, strict=True):
        with C:
            C.wait(60)
            vector = normal(C.shape[1])
            with testing.freeze(client, [C.workers[2], C.workers[3]]):
                assert_accurate(C @ vector, matrix, vector)
                assert_accurate_transposed(C.T @ normal(600), matrix, normal(600))
                if matrix.dtype.kind == "i":
                    np.testing.assert_array_equal(C @ matrix[7], matrix @ matrix[7])


def test_every_worker_is_replaced_in_turn(client):
    with coded(scatter_rows(client, A, sorted(client.nthreads()))) as C:
        C.wait()
        first = set(C.workers)
        for pair in ((0, 3), (1, 4), (2, 5)):
            testing.kill(client, [C.workers[position] for position in pair])
            assert_accurate(C @ x, A, x)
            C.wait(60)
        assert not first & set(C.workers)
        assert 0 < rounding_error(C) < 1e-13
        assert_accurate(decoded_product(client, C, x), A, x)
        assert_one_share_each(client, C)


def test_a_source_that_changes_is_not_mixed_with_the_old_shares(client, tmp_path, log):
    path = tmp_path / "A.npy"
    np.save(path, A)
    with coded(da.from_delayed(dask.delayed(np.load)(path), A.shape, float)) as C:
        C.wait()
        np.save(path, -A)
        testing.kill(client, C.workers[2])
        assert_accurate(decoded_product(client, C, x), A, x)
        assert_accurate(C.T @ A[:, 0], A.T, A[:, 0])
    assert "other values when it was read again" in log.text


@pytest.mark.parametrize("upset", ["rebalance", "delete"])
def test_pieces_that_go_missing_come_back(client, upset):
    with coded(A, timeout=30) as C:
        C.wait()
        holder, other = C.workers[2:4]
        keys = piece_keys(client)[holder]
        scheduler = client.cluster.scheduler
        if upset == "rebalance":  # As Client.rebalance moves a key.
            client.sync(
                scheduler.gather_on_worker, other, dict.fromkeys(keys, (holder,))
            )
        client.sync(scheduler.delete_worker_data, holder, keys, "test")
        with testing.freeze(client, C.workers[:2]):
            assert_accurate(C @ x, A, x)
        assert_one_share_each(client, C)


def test_a_spare_takes_over_from_a_worker_that_stays_frozen(client):
    workers = sorted(client.nthreads())
    with dask.config.set({"cpcode.patience": "0.5s"}):
        # Part of A is on the frozen worker, so its share must come from the others.
        C = coded(scatter_rows(client, A, workers), n=5, workers=workers, timeout=20)
    with C:
        C.wait()
        with testing.freeze(client, workers[3]):
            eventually(lambda: C.workers[3] == workers[5])
            assert_accurate(C @ x, A, x)
            C.wait(60)
            with testing.freeze(client, workers[:2]):
                assert_accurate(C @ x, A, x)
        assert_one_share_each(client, C)


def test_frozen_past_the_connection_timeouts_and_worker_ttl():
    limits = {
        "distributed.comm.timeouts.connect": "2s",
        "distributed.comm.timeouts.tcp": "11s",  # The least that Dask takes.
        "distributed.scheduler.worker-ttl": "12s",
    }
    with dask.config.set(limits), Farm() as farm:
        farm.add(3)
        arrays = [coded(A, n=3, transport=one, timeout=20) for one in TRANSPORTS]
        for C in arrays:
            C.wait()
        frozen = C.workers[1]
        with testing.freeze(farm.client, frozen):

            def multiply_until_removed():
                time.sleep(0.1)  # Leaves the cores to the tests beside this one.
                for C in arrays:
                    assert_accurate(C @ x, A, x)
                return all(frozen not in C.workers for C in arrays)

            eventually(multiply_until_removed)
            assert multiply_until_removed()
            (new,) = farm.add(1)
            for C in arrays:
                C.wait(60)
                assert new in C.workers
        for C in arrays:
            assert_accurate(decoded_product(farm.client, C, x), A, x)


def test_retiring_loses_nothing_and_two_shares_on_one_worker_do_not_count(farm):
    client = farm.client
    workers = farm.add(4)
    with dask.config.set({"cpcode.patience": "0.5s"}):
        C = coded(scatter_rows(client, A, workers), n=3, k=2, workers=None)
    C.wait()
    (spare,) = set(workers) - set(C.workers)
    testing.kill(client, spare)  # Takes part of A with it.
    client.retire_workers(C.workers[:1], close_workers=True)
    assert_accurate(C @ x, A, x)
    with pytest.raises(TimeoutError, match=r"workers\[0\] \(gone, and not replaced\)"):
        C.wait(0.5)

    client.retire_workers(C.workers[1:2], close_workers=True)
    with pytest.raises(NotEnoughWorkersError, match=r"retired.*Add workers"):
        C @ x
    farm.add(2)
    C.wait(60)
    assert rounding_error(C) == 0
    assert_accurate(decoded_product(client, C, x), A, x)
    assert_one_share_each(client, C)


def test_a_retirement_between_two_looks_is_called_one(farm, monkeypatch):
    client = farm.client
    farm.add(3)
    C = coded(A, n=3, k=2)
    C.wait()
    with monkeypatch.context() as patch:
        patch.setattr(CodedArrayPlugin, "_update", lambda plugin: None)
        client.retire_workers(C.workers[:1], close_workers=True)
    with (
        dask.config.set({"cpcode.worker-wait": "0s"}),
        pytest.raises(NotEnoughWorkersError, match=r"\(C\.workers\[0\]\) retired"),
    ):
        C.wait()


def test_scaling_down_and_up():
    with local_cluster(4) as cluster, Client(cluster) as client:
        C = coded(persisted(client, A), n=4)
        C.wait()
        cluster.scale(3)
        eventually(lambda: None in C.workers)
        assert_accurate(C @ x, A, x)
        cluster.scale(5)
        C.wait(60)
        assert_accurate(decoded_product(client, C, x), A, x)
        assert_one_share_each(client, C)


def test_an_adaptive_cluster_grows_for_an_array_and_shrinks_after_it():
    with local_cluster(0) as cluster, Client(cluster) as client:
        adaptive = cluster.adapt(minimum=0, maximum=4, interval="50ms", wait_count=2)
        with coded(da.from_array(A, chunks=100), n=3, timeout=30) as C:
            C.wait(60)
            workers = C.workers
            for _ in range(5):
                client.sync(adaptive.adapt)
                assert_accurate(C @ x, A, x)
            assert C.workers == workers
            assert client.sync(adaptive.target) >= 3
        eventually(lambda: not client.nthreads())


def test_too_few_shares_raise_and_leave_no_task_waiting(farm):
    client = farm.client
    workers = farm.add(4)
    lost = coded(scatter_rows(client, A, workers), workers=workers)
    with dask.config.set({"cpcode.patience": "0.5s", "cpcode.worker-wait": "0.5s"}):
        computable = coded(da.from_array(A, chunks=100), n=4)
        lost.wait(), computable.wait()
        testing.kill(client, workers[:2])
        with pytest.raises(NotEnoughWorkersError, match="coded\\(A\\)") as caught:
            lost @ x
        assert all(word in str(caught.value) for word in [*workers[:2], "scattered"])
        for use in (lost.wait, computable.wait, lambda: computable @ x):
            with pytest.raises(NotEnoughWorkersError, match="Only 2 of 4 workers"):
                use()
    eventually(lambda: not on_scheduler(client, lambda s: len(s.unrunnable)))
    farm.add(1)
    eventually(lambda: computable.workers.count(None) == 1)
    assert_accurate(computable @ x, A, x)
    lost.close(), computable.close()
    eventually(lambda: not leftovers(client))


def test_after_a_restart():
    with local_cluster(3) as cluster, Client(cluster) as client:
        workers = sorted(client.nthreads())
        sources = [A, da.from_array(A, chunks=100), scatter_rows(client, A, workers)]
        *computable, lost = [coded(source, timeout=60) for source in sources]
        for C in (*computable, lost):
            C.wait()
        client.restart()
        for C in computable:
            assert_accurate(C @ x, A, x)
            assert_accurate(decoded_product(client, C, x), A, x)
        with pytest.raises(NotEnoughWorkersError, match=r"client\.restart\(\)"):
            lost @ x


def test_killed_while_encoding(client, tmp_path):
    class DieAtTheFirstPiece(WorkerPlugin):
        def transition(self, key, start, finish, **kwargs):
            if finish == "memory" and "cpcode-piece" in str(key):
                try:
                    (tmp_path / "died").touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    client.register_plugin(DieAtTheFirstPiece(), name="die")
    try:
        with coded(da.from_array(A, chunks=100), timeout=60) as C:
            assert_accurate(decoded_product(client, C, x), A, x)
        assert (tmp_path / "died").exists()
    finally:
        client.unregister_worker_plugin("die")


def test_a_worker_whose_builds_keep_failing_holds_no_product_up(client):
    def sabotage(dask_worker):
        async def build(request):
            raise MemoryError("no room on this worker")

        dask_worker.extensions["cpcode"]._builder.build = build

    def mend(dask_worker):
        del dask_worker.extensions["cpcode"]._builder.build

    workers = sorted(client.nthreads())
    coded(A).close()
    client.run(sabotage, workers=workers[:1])
    with coded(scatter_rows(client, A, workers), timeout=60) as C:
        try:
            assert_accurate(C @ x, A, x)
            with pytest.raises(NotEnoughWorkersError, match="no room on this worker"):
                C.wait()
        finally:
            client.run(mend, workers=workers[:1])
        assert_accurate(decoded_product(client, C, x), A, x)


def test_a_death_with_no_spare_leaves_no_task_and_stops_no_product(farm):
    def answer_but_never_finish(dask_worker):
        extension = dask_worker.extensions["cpcode"]

        async def run_task(key, run=extension.run_task):
            await run(key)
            await asyncio.Event().wait()

        extension.run_task = run_task

    client, vector = farm.client, np.append(np.inf, x[1:])
    farm.add(3)
    with coded(A, timeout=60) as C:
        C.wait()
        client.run(answer_but_never_finish, workers=C.workers[:1])
        assert_accurate(C @ x, A, x)
        testing.kill(client, C.workers[0])
        np.testing.assert_array_equal(C @ vector, A @ vector)
        eventually(lambda: not on_scheduler(client, lambda s: len(s.unrunnable)))


def test_a_steered_task_is_not_stranded_when_its_workers_go(farm):
    client, go = farm.client, Event()
    slow, quick = farm.add(2)
    with coded(A, timeout=60) as C:
        C.wait()
        vector = da.from_delayed(dask.delayed(lambda: go.wait(60) * x)(), (40,), float)
        with testing.freeze(client, slow):
            future = client.compute(C @ vector)
            eventually(lambda: client.processing()[quick])
        testing.kill(client, quick)
        go.set()
        assert_accurate(future.result(60), A, x)


def test_a_waiting_product_fails_when_its_client_or_scheduler_goes(farm):
    farm.add(2)
    for how in ("client", "scheduler"):
        client = Client(farm.cluster.scheduler_address, set_as_default=False, timeout=1)
        C = coded(A, stragglers=0, client=client)
        errors = []

        def multiply(C=C, errors=errors):
            with pytest.raises(
                RuntimeError, match=r"closed: its (client|scheduler)"
            ) as e:
                C @ x
            errors.append(e.value)

        with testing.freeze(client, C.workers[0]):
            caller = threading.Thread(target=multiply)
            caller.start()
            eventually(lambda C=C: under_way(C))
            if how == "client":
                client.close()
            else:  # As a crash looks from the client.
                on_scheduler(farm.client, lambda s: s.stop())
                on_scheduler(farm.client, lambda s: s.client_comms[client.id].abort())  # noqa: B023
            caller.join(20)
        multiply()
        assert len(errors) == 2
        C.close()
        client.close()
