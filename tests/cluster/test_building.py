"""Rows first and parity behind them, with a fault in each phase."""

import asyncio
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, futures_of, wait
from helpers import (
    TRANSPORTS,
    assert_accurate,
    assert_accurate_transposed,
    before_each_multiplication,
    bytes_held,
    copied_rows,
    decoded_product,
    eventually,
    local_cluster,
    normal,
    on_scheduler,
    patient,
    paused,
    persisted,
    process_of,
    rebalance,
    under_way,
)

from dask_cpcode import coded, testing
from dask_cpcode._command.local import scatter_rows
from dask_cpcode.solvers import objective

A, x, b = normal(600, 40), normal(40), normal(600)


def added_bytes(client):
    return sum(bytes_held(client, "cpcode").values())


def hold_up_parity(dask_worker):
    """Parity builds wait until `let_parity_go`."""
    builder, gate = dask_worker.extensions["cpcode"]._builder, threading.Event()
    encode = builder._encode
    builder.gate, builder.reached = gate, False

    async def gated(*arguments):
        builder.reached = True
        await asyncio.to_thread(gate.wait, 60)
        return await encode(*arguments)

    builder._encode = gated


def let_parity_go(dask_worker):
    builder = getattr(dask_worker.extensions.get("cpcode"), "_builder", None)
    if hasattr(builder, "gate"):
        del builder._encode
        vars(builder).pop("gate").set()


@pytest.fixture
def no_parity_yet(client):
    patient(A).close()  # A build of its own that was still under way would be held up.
    client.run(hold_up_parity)
    yield
    client.run(let_parity_go)


def building(client):
    def reached(dask_worker):
        return dask_worker.extensions["cpcode"]._builder.reached

    return [address for address, yes in client.run(reached).items() if yes]


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_while_nobody_is_late_nothing_is_decoded_and_the_bits_repeat(client, transport):
    matrix, vector, weights = normal(2400, 900), normal(900), normal(2400)
    workers, runs = sorted(client.nthreads()), []
    for order in (workers, workers[::-1]):
        with patient(scatter_rows(client, matrix, order), transport=transport) as C:
            runs += [(C @ vector).tobytes() + (weights @ C).tobytes() for _ in range(3)]
            assert C.stats().decoded == C.T.stats().decoded == 0
    assert len(set(runs)) == 1


def test_only_parity_is_new_memory(client):
    matrix = normal(6000, 100)
    with patient(scatter_rows(client, matrix, sorted(client.nthreads()))) as C:
        C.T @ normal(6000)
        assert 0.5 < added_bytes(client) / matrix.nbytes < 0.58


def test_an_integer_matrix_is_not_held_twice(client):
    matrix = np.arange(600_000).reshape(6000, 100) << 30
    with patient(scatter_rows(client, matrix, sorted(client.nthreads()))):
        rows = copied_rows(client)
        assert not any(rows.values())


def test_only_what_must_move_is_moved(client):
    matrix, workers = normal(12_000, 200), sorted(client.nthreads())
    with patient(scatter_rows(client, matrix, [workers[0], *workers[:5]])) as C:
        moved = copied_rows(client)
        assert moved == dict.fromkeys(workers, 0) | {workers[5]: matrix.nbytes // 6}
        assert_accurate(C @ matrix[0], matrix, matrix[0])


def test_a_lazy_matrix_is_computed_once_and_straight_onto_its_workers(client, tmp_path):
    def load(start):
        from distributed import get_worker

        (tmp_path / str(start)).touch(exist_ok=False)
        (tmp_path / str(start)).write_text(get_worker().address)
        return A[start : start + 100]

    parts = [dask.delayed(load)(start) for start in range(0, 600, 100)]
    source = da.concatenate([da.from_delayed(part, (100, 40), float) for part in parts])
    before = on_scheduler(client, lambda s: set(s.tasks))
    with patient(source) as C:
        assert [
            (tmp_path / str(at)).read_text() for at in range(0, 600, 100)
        ] == C.workers
        assert_accurate(C @ x, A, x)
        eventually(
            lambda: on_scheduler(
                client,
                lambda s: all("cpcode" in str(key) for key in s.tasks.keys() - before),
            )
        )
        assert sum(copied_rows(client).values()) == A.nbytes


@pytest.mark.parametrize(("ask", "pieces"), [("rows", 4), ("all", 6)])
def test_a_large_product_asks_for_parity_only_if_told_to(client, ask, pieces):
    def count_products(dask_worker):
        dask_worker.counted = []
        before_each_multiplication(dask_worker, lambda w, _: w.counted.append(1))

    matrix = normal(3000, 1000)
    with dask.config.set({"cpcode.ask": ask}), patient(matrix) as C:
        client.run(count_products)
        assert_accurate(C @ matrix[0], matrix, matrix[0])
        client.run(before_each_multiplication, action=None)
        counted = client.run(lambda dask_worker: len(vars(dask_worker).pop("counted")))
        assert (set(counted.values()), C.stats().decoded) == ({pieces}, 0)


@pytest.mark.usefixtures("no_parity_yet")
def test_products_answer_before_there_is_any_parity(client):
    with coded(persisted(client, A), timeout=30) as C:
        assert_accurate(C @ x, A, x)
        assert_accurate(C.T @ b, A.T, b)
        assert "not yet protected" in repr(C)
        client.run(let_parity_go)
        C.wait(60)
        assert ", protected" in repr(C)


@pytest.mark.usefixtures("no_parity_yet")
@pytest.mark.parametrize("fault", ["freeze", "kill"])
@pytest.mark.parametrize(
    "source", [A, da.from_array(A, chunks=70)], ids=["numpy", "dask"]
)
def test_a_fault_during_the_parity_build(client, source, fault):
    with coded(source, timeout=60) as C:
        victim = eventually(lambda: building(client))[0]
        others = [address for address in C.workers if address != victim]
        frozen = getattr(testing, fault)(client, victim)
        try:
            client.run(let_parity_go, workers=others)
            assert_accurate(C @ x, A, x)
            assert_accurate_transposed(C.T @ b, A, b)
        finally:
            if frozen:
                frozen.stop()
                client.run(let_parity_go)
        assert_accurate(decoded_product(client, C, x), A, x)


@pytest.mark.usefixtures("no_parity_yet")
def test_rows_that_only_a_frozen_worker_has_hold_a_product_up(client):
    workers = sorted(client.nthreads())
    with coded(scatter_rows(client, A, workers), timeout=0.5) as C:
        eventually(lambda: C._origin.ref.peek().report.matrices[0].loaded)
        with (
            testing.freeze(client, workers[2]),
            pytest.raises(TimeoutError, match=workers[2]),
        ):
            C @ x


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("transposed", [False, True])
def test_frozen_during_a_cover(client, transport, transposed):
    def freeze_at_the_first_cover(dask_worker, piece):
        if hasattr(piece, "coded"):
            before_each_multiplication(dask_worker, None)
            os.kill(os.getpid(), signal.SIGSTOP)

    matrix = normal(3000, 1000)
    with coded(matrix, transport=transport, timeout=30) as C:
        C.wait()
        client.run(
            before_each_multiplication,
            action=freeze_at_the_first_cover,
            workers=[C.workers[4]],
        )
        with (
            process_of(client, C.workers[4]) as second,
            testing.freeze(client, C.workers[2]),
        ):
            if transposed:
                assert_accurate_transposed(C.T @ matrix[:, 0], matrix, matrix[:, 0])
            else:
                assert_accurate(C @ matrix[0], matrix, matrix[0])
            assert second.status() == "stopped"
        assert (C.T if transposed else C).stats().decoded == 1


def test_a_late_answer_and_its_cover_are_never_both_added(client):
    matrix = np.arange(24_000).reshape(600, 40)
    with coded(matrix, timeout=30) as C, ThreadPoolExecutor(1) as pool:
        C.wait()
        late = testing.freeze(client, C.workers[2])
        with late, paused(client, C.workers[3:5]):
            result = pool.submit(C.rmatvec, matrix[:, 0])
            eventually(lambda: under_way(C))
            late.stop()
            np.testing.assert_array_equal(result.result(30), matrix[:, 0] @ matrix)
        for _ in range(20):
            with testing.freeze(client, C.workers[2]):
                result = pool.submit(C.rmatvec, matrix[:, 0])
                eventually(
                    lambda r=result: (
                        C._origin.ref.peek().stats.lateness.known or r.done()
                    )
                )
            np.testing.assert_array_equal(result.result(30), matrix[:, 0] @ matrix)


@pytest.mark.parametrize("mover", ["rebalance", "retire_workers", "memory manager"])
def test_after_dask_has_moved_a_chunk(mover):
    matrix = normal(6000, 100)
    with local_cluster(4, processes=False) as cluster, Client(cluster) as client:
        workers = sorted(client.nthreads())
        source = scatter_rows(client, matrix, workers[:3] * 4)
        chunks = futures_of(source)
        with coded(source, n=3, workers=workers, timeout=30) as C:
            C.wait()
            before = client.who_has(chunks)
            if mover == "retire_workers":
                client.retire_workers(workers[:1], close_workers=True)
            elif mover == "rebalance":
                rebalance(client)
                assert client.who_has(chunks) != before
            else:
                wait(client.submit(len, chunks, workers=workers[3:]))
                cluster.scheduler.extensions["amm"].measure = "managed"
                eventually(
                    lambda: (
                        client.amm.run_once()
                        or max(map(len, client.who_has(chunks).values())) == 1
                    )
                )
                assert client.who_has(chunks) != before
            assert_accurate(C @ matrix[0], matrix, matrix[0])
            C.wait(60)
            with paused(client, C.workers[1:2]):
                assert_accurate(C @ matrix[0], matrix, matrix[0])
                assert_accurate_transposed(matrix[:, 0] @ C, matrix, matrix[:, 0])
            assert C.T.stats().decoded == 1


def test_one_array_is_one_matrix_and_refresh_reads_a_file_again(client, tmp_path):
    path = tmp_path / "A.npy"
    np.save(path, A)
    source = da.from_delayed(dask.delayed(np.load)(path), A.shape, float)
    with coded(source) as C:
        C.wait()
        np.save(path, -A)
        assert_accurate(C.T @ b, A.T, b)
        assert_accurate(coded(source) @ x, A, x)
        with coded(source, refresh=True) as new:
            assert_accurate(new @ x, -A, x)
            assert_accurate(coded(source) @ x, -A, x)
        assert_accurate(C @ x, A, x)


def test_cancelled_futures_are_named_as_the_cause(client):
    source = persisted(client, A)
    client.cancel(source)
    with pytest.raises(RuntimeError, match="futures that A is made of were cancelled"):
        coded(source)


def test_a_persisted_array_that_is_not_finished_stays_where_it_lands(client):
    source = client.persist(
        da.random.default_rng(0).random((6000, 100), chunks=(1000, -1))
    )
    with patient(source) as C:
        holders = {
            at for found in client.who_has(futures_of(source)).values() for at in found
        }
        moved = copied_rows(client)
        assert not any(moved[address] for address in holders)
        assert_accurate(C @ normal(100), source.compute(), normal(100))


@pytest.mark.parametrize("scheme", ["cp", "replicate"])
def test_the_gram_matrix_takes_one_round_trip_and_survives_stragglers(client, scheme):
    Z, z = normal(600, 40, dtype=complex), normal(40, dtype=complex)
    with patient(Z, scheme=scheme) as C:
        np.testing.assert_allclose((C.H @ C) @ z, Z.conj().T @ Z @ z, atol=1e-10)
        assert (C.stats().products, C.T.stats().products) == (1, 0)
    with coded(Z, scheme=scheme, timeout=30) as C:
        C.wait()
        with testing.freeze(client, C.workers[2:4]):
            for _ in range(2):
                np.testing.assert_allclose((C.T @ C) @ z, Z.T @ Z @ z, atol=1e-9)
        assert C.stats().rescued == 2


@pytest.mark.parametrize("scheme", ["cp", "replicate"])
def test_targets_live_beside_their_rows_and_survive_what_they_survive(client, scheme):
    workers, w = sorted(client.nthreads()), normal(40)
    targets = scatter_rows(client, b[:, None], workers[::-1])[:, 0]
    residual = A @ w - b

    def check(f):
        value, gradient = f(w)
        assert value == pytest.approx(residual @ residual / 1200, rel=1e-12)
        np.testing.assert_allclose(gradient, residual @ A / 600, atol=1e-11)

    with patient(scatter_rows(client, A, workers), scheme=scheme) as C:
        f = objective(C, targets)
        before = C.stats().products
        check(f)
        assert (C.stats().products, C.T.stats().products) == (before + 1, 0)
    with coded(scatter_rows(client, A, workers), scheme=scheme, timeout=30) as C:
        f = objective(C, targets)
        C.wait()
        testing.kill(client, C.workers[1:3])
        check(f)
        C.wait(60)
        before = C.stats().rescued
        with testing.freeze(client, C.workers[3:5]):
            check(f)
        assert C.stats().rescued == before + 1


def test_many_stragglers_in_several_sets_at_once():
    quiet = {"distributed.worker.profile.enabled": False}
    matrix = normal(4800, 30)
    with (
        dask.config.set(quiet),
        local_cluster(24, processes=False) as cluster,
        Client(cluster) as client,
    ):
        for options, count in (({}, 4), ({"n": 14, "k": 8}, 6)):
            with coded(matrix, transport="direct", timeout=60, **options) as C:
                C.wait(60)
                assert C.scheme == "quaternion"
                with paused(client, C.workers[4 : 4 + count]):
                    assert_accurate(C @ matrix[0], matrix, matrix[0])
                    assert_accurate_transposed(matrix[:, 0] @ C, matrix, matrix[:, 0])
                assert C.stats().decoded == C.T.stats().decoded == 1
