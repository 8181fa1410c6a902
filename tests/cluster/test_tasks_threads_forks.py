"""Calls from tasks, from threads and from forked processes."""

import threading
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
from distributed import Client, get_client, get_worker, worker_client
from helpers import (
    assert_accurate,
    eventually,
    local_cluster,
    normal,
    persisted,
    run_python,
)

from dask_cpcode import coded
from dask_cpcode._operator.refs import ArrayRef
from dask_cpcode.linear_model import Ridge

A, x = normal(600, 40), normal(40)


def test_tasks_take_turns_on_a_worker_of_one_thread():
    def lazy(matrix, shift):
        return da.from_array(matrix, chunks=200) + shift

    def plain(shift):
        return (lazy(A, shift) @ x).compute()

    def product(shift):
        return coded(lazy(A, shift), stragglers=0) @ x

    def fit(shift):
        model = Ridge(alpha=1e-12).fit(lazy(A, shift), lazy((A + shift) @ x, 0))
        return (A + shift) @ model.coef_

    def inside_worker_client(work, shift):
        with worker_client():
            return work(shift)

    with local_cluster(1) as cluster, Client(cluster) as client:
        for index, work in enumerate([plain, product, fit]):
            turns = [(inside_worker_client, work), (work,), (work,)]
            for shift, call in enumerate(turns, 3 * index):
                y = client.submit(*call, shift).result(30)
                assert_accurate(y, A + shift, x, 1e-6 if work is fit else 1e-13)
        together = client.map(product, [10, 11, 12])
        for shift, future in enumerate(together, 10):
            assert_accurate(future.result(30), A + shift, x)


def test_a_task_that_is_back_in_the_pool_makes_way_for_a_task_behind_it():
    def product():
        # This leaves the pool and rejoins it, so Dask takes the one thread for free.
        with coded(da.from_array(A, chunks=200), stragglers=0, transport="tasks") as C:
            C.wait(30)
            behind = get_client().submit(int, 7)
            state = get_worker().state
            eventually(lambda: behind.key in {task.key for task in state.executing})
            return C @ x

    with local_cluster(1) as cluster, Client(cluster) as client:
        assert_accurate(client.submit(product).result(30), A, x)


def test_a_thread_is_not_handed_an_array_that_another_is_closing(client, monkeypatch):
    source, closing, go_on = persisted(client, A), threading.Event(), threading.Event()
    unpin = ArrayRef.unpin

    def pause(ref):  # It has chosen to close the array, and has told nobody yet.
        closing.set()
        go_on.wait(30)
        unpin(ref)

    first = coded(source)
    with ThreadPoolExecutor(1) as pool, monkeypatch.context() as patch:
        patch.setattr(ArrayRef, "unpin", pause)
        closed = pool.submit(first.close)
        assert closing.wait(30)
        second = coded(source)
        go_on.set()
        closed.result(30)
    with second:
        assert_accurate(client.compute(source @ x).result(), A, x)
        assert_accurate(second @ x, A, x)


def test_with_no_client_a_forked_child_fits_after_its_parent():
    script = """
import multiprocessing, dask.array as da, numpy as np, pytest
from dask_cpcode import coded
from dask_cpcode.linear_model import Ridge

X, w = np.random.default_rng(0).standard_normal((200, 3)), np.arange(3.0)
lazy = da.from_array(X, chunks=(50, 3))

def plain():
    return np.linalg.lstsq(X, (lazy @ w).compute(scheduler="sync"))[0]

def product():
    return np.linalg.lstsq(X, coded(lazy) @ w)[0]

def fit():
    return Ridge(alpha=1e-12).fit(X, X @ w).coef_

def lazy_fit():
    return Ridge(alpha=1e-12).fit(lazy, lazy @ w).coef_

def inherited():
    with pytest.raises(RuntimeError, match="forked from"):
        C @ w
    C.close()
    return w

C = coded(X)
works = [plain, product, fit, lazy_fit]
found = [work() for work in works]
with multiprocessing.get_context("fork").Pool(1) as pool:
    found += [pool.apply_async(work).get(30) for work in [*works, inherited]]
found += [fit(), np.linalg.lstsq(X, C @ w)[0]]
print(len(found), np.allclose(found, w, atol=1e-6))
"""
    result = run_python(script)
    assert result.stdout == "11 True\n", result.stderr
