"""The cluster grows and shrinks, and arrays follow with no call from us."""

import contextlib
import logging
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client
from helpers import (
    assert_accurate,
    assert_accurate_transposed,
    banded,
    bytes_held,
    copied_rows,
    decoded_product,
    eventually,
    leftovers,
    local_cluster,
    moving_keys,
    normal,
    persisted,
)

from dask_cpcode import NotEnoughWorkersError, coded, testing
from dask_cpcode._cluster.client import remote
from dask_cpcode._command.local import scatter_rows
from dask_cpcode._stripes import resizing
from dask_cpcode.solvers import objective

A, band = normal(600, 40), banded(600, 20)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    """The waits of seconds are tested as pure functions."""
    monkeypatch.setattr(resizing, "SETTLE", 0.3)
    with dask.config.set({"cpcode.patience": "1s", "cpcode.timeout": "60s"}):
        yield


def check(C, matrix):
    x, b = normal(matrix.shape[1]), normal(matrix.shape[0])
    assert_accurate(C @ x, matrix, x, 1e-12)
    assert_accurate_transposed(C.T @ b, matrix, b, 1e-12)
    np.testing.assert_allclose((C.T @ C) @ x, matrix.T @ (matrix @ x), atol=1e-9)


@contextlib.contextmanager
def meanwhile(work):
    """Over and over, from before the block until after it."""
    done = threading.Event()

    def repeat():
        while not done.wait(0.1):
            work()
        work()

    work()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(repeat)
        try:
            yield
        finally:
            done.set()
            running.result()


def on(count, *arrays):
    eventually(lambda: all(C.n == count for C in arrays), why=lambda: arrays)
    for C in arrays:
        C.wait(60)
        assert len({*C.workers} - {None}) == len(C.stats()) == count


def test_growing_while_every_kind_of_product_runs(farm, caplog):
    caplog.set_level(logging.INFO, logger="dask_cpcode")
    client, y = farm.client, normal(600)
    first = farm.add(3)
    source = persisted(client, A)
    cases = [
        (coded(source), A),
        (coded(scatter_rows(client, A, first), transport="direct"), A),
        (coded(da.from_array(A, chunks=(100, 15))), A),
        (coded(band, scheme="cp", stragglers=1), band),
        (coded(A, scheme="replicate"), A),
    ]
    arrays = [C for C, _ in cases]
    pinned = [coded(A, n=3), coded(A, workers=first)]
    C, x = arrays[0], A[0]
    with (
        objective(arrays[1], y) as f,
        Client(client.scheduler.address, set_as_default=False) as other,
    ):
        with other.as_current():
            handle = pickle.loads(pickle.dumps(C))
            check(handle, A)
        lazy, loss = C @ da.from_array(x), f(f.x0 + 1)[0]

        def work():
            for case in cases:
                check(*case)
            assert f(f.x0 + 1)[0] == pytest.approx(loss, rel=1e-12)
            assert_accurate(handle @ x, A, x)
            assert_accurate(client.compute(lazy).result(), A, x)

        with meanwhile(work):
            farm.add(3)
            on(6, *arrays)
        assert handle.n == 6
    assert [(C.n, C.k) for C in arrays[:4]] == [(6, 4), (6, 4), (6, 4), (6, 5)]
    assert "n=6, k=4, protected" in repr(C)
    assert "to 6 workers, and now tolerates 2" in caplog.text
    assert coded(source).n == 6
    assert [sorted(C.workers) for C in pinned] == [first, first]
    for C, matrix in cases:
        assert_accurate(
            decoded_product(client, C, matrix[[0]].sum(0)), matrix, matrix[[0]].sum(0)
        )
    for C in arrays + pinned:
        C.close()
    eventually(lambda: not leftovers(client), why=lambda: leftovers(client))


def test_retiring_from_seven_to_three_and_to_one(farm):
    client = farm.client
    workers = farm.add(7)
    integers = np.arange(24_000).reshape(600, 40) << 40
    cases = [
        (coded(scatter_rows(client, A, workers)), A),
        (coded(scatter_rows(client, band, workers), scheme="cp"), band),
    ]
    exact = coded(scatter_rows(client, integers, workers), stragglers=2)
    arrays = [exact, *(C for C, _ in cases)]
    on(7, *arrays)

    def work():
        for case in cases:
            check(*case)
        np.testing.assert_array_equal(exact @ integers[1], integers @ integers[1])

    with meanwhile(work):
        client.retire_workers(workers[1:5], close_workers=True)
        on(3, *arrays)
    assert [C.k for C in arrays] == [1, 2, 2]
    assert_accurate(decoded_product(client, arrays[1], A[0]), A, A[0])
    with meanwhile(work):
        client.retire_workers(workers[5:], close_workers=True)
        on(1, *arrays)
    assert "no redundancy" in repr(exact)
    for count in (2, 3):
        farm.add(1)
        for C in arrays:
            C.wait(60)
            assert C.n == count
    work()
    assert exact.k == 1


def test_four_of_seven_die_at_once(farm):
    client = farm.client
    workers = farm.add(7)
    source = persisted(client, A)
    arrays = [coded(source), coded(da.from_array(A, chunks=70)), coded(A)]
    lost = coded(scatter_rows(client, A, workers))
    on(7, lost, *arrays)
    testing.kill(client, workers[:4])
    for C in [*arrays, coded(source)]:
        check(C, A)
    with pytest.raises(NotEnoughWorkersError, match="scattered"):
        lost @ A[0]
    on(3, *arrays)
    for C in arrays:
        assert_accurate(decoded_product(client, C, A[0]), A, A[0])


def test_a_product_waits_out_a_cluster_with_no_workers(farm):
    workers = farm.add(2)
    with dask.config.set({"cpcode.patience": "0s"}):
        C = coded(da.from_array(A, chunks=100))
        with dask.config.set({"cpcode.worker-wait": "0.3s"}):
            hasty = coded(A)
    C.wait(60), hasty.wait(60)
    testing.kill(farm.client, workers)
    with ThreadPoolExecutor(1) as pool:
        y = pool.submit(C.dot, A[0])
        with pytest.raises(NotEnoughWorkersError, match="Add workers"):
            hasty @ A[0]
        farm.add(1)
        assert_accurate(y.result(60), A, A[0])


def test_rows_that_only_parity_has_are_kept_through_a_shrink(farm):
    client = farm.client
    workers = farm.add(6)
    C = coded(scatter_rows(client, A, workers))
    C.wait(60)
    with meanwhile(lambda: check(C, A)):
        testing.kill(client, workers[:2])
        on(4, C)
        testing.kill(client, workers[2])
        on(3, C)
    assert_accurate(decoded_product(client, C, A[0]), A, A[0], 1e-12)


def test_rebalancing_frees_the_old_workers(farm):
    client = farm.client
    old = farm.add(3)
    matrix = normal(6000, 200)
    source = scatter_rows(client, matrix, old * 8)
    C = coded(source)
    C.wait(60)
    before = bytes_held(client, "")
    (new,) = farm.add(1)
    on(4, C)
    with meanwhile(lambda: check(C, matrix)):
        held = client.has_what()
        for at in old:  # As Client.rebalance moves keys, which has nothing to do now.
            keys = [key for key in held[at] if "cpcode" not in str(key)][:2]
            scheduler = client.cluster.scheduler
            with moving_keys(client):
                client.sync(scheduler.gather_on_worker, new, dict.fromkeys(keys, (at,)))
                client.sync(scheduler.delete_worker_data, at, keys, "test")

        def held_once():
            return sum(copied_rows(client).values()) == 0

        eventually(held_once, why=lambda: copied_rows(client))
    C.wait(60)
    after = bytes_held(client, "")
    assert sum(after[at] for at in old) < 0.8 * sum(before.values())


def test_the_users_maximum_wins_and_a_cached_array_keeps_nobody(monkeypatch):
    with local_cluster(4) as cluster, Client(cluster) as client:
        source = scatter_rows(client, A, sorted(client.nthreads()))
        with coded(source) as C, meanwhile(lambda: check(C, A)):
            cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=2)
            on(2, C)
            assert len(client.nthreads()) == 2
        assert_accurate(coded(source) @ A[0], A, A[0])
        eventually(lambda: len(client.nthreads()) == 1)
        assert_accurate(coded(source) @ A[0], A, A[0])
        monkeypatch.setattr(remote, "_IDLE", 0.2)
        eventually(lambda: not leftovers(client), why=lambda: leftovers(client))
        np.testing.assert_array_equal(source.compute(), A)


def test_replacements_of_another_version_are_named(farm, tmp_path, log):
    (tmp_path / "sitecustomize.py").write_text(
        "import dask_cpcode; dask_cpcode.__version__ = '0.0.1'"
    )
    workers = farm.add(2)
    C = coded(A, n=2, k=2)
    C.wait(60)
    (new,) = farm.add(1, env={"PYTHONPATH": str(tmp_path)})
    eventually(lambda: f"{new} has dask_cpcode 0.0.1" in log.text, why=lambda: log.text)
    testing.kill(farm.client, workers[0])
    with pytest.raises(NotEnoughWorkersError, match=r"0\.0\.1") as caught:
        C @ A[0]
    assert "Add workers" not in str(caught.value)


def test_workers_with_a_lifetime_are_each_replaced_several_times():
    lifetimes = {"lifetime": "5s", "lifetime_stagger": "2s", "lifetime_restart": True}
    with local_cluster(4, **lifetimes) as cluster, Client(cluster) as client:
        arrays, seen = (
            [coded(persisted(client, A)), coded(A, transport="direct")],
            set(),
        )

        def replaced():
            time.sleep(0.1)  # Leaves the cores to the tests beside this one.
            for C in arrays:
                check(C, A)
            seen.update(arrays[0].workers)
            return len(seen - {None}) >= 3 * 4

        eventually(replaced, 90)
