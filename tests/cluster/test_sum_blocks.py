"""A user's own function over the rows, with aligned arrays, and as a loss."""

import asyncio
import os
import pickle
import signal
import sys
import threading
import traceback

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from distributed import Client
from helpers import SCHEMES, allow_waste, banded, eventually, normal, patient
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator

from dask_cpcode import coded, testing
from dask_cpcode.solvers import gradient_descent, objective

A, w, y = normal(600, 5), normal(5), normal(600)
GRADIENT = A.T @ np.tanh(A @ w - y)


def functions():
    """Local functions pickle by value, so the workers need not import this file."""

    def gradient(rows, y, w):
        return rows.T @ np.tanh(rows @ w - y)

    def census(rows, block_info=None):
        info = block_info[0]
        numbers = np.array(info["row-numbers"])
        assert not getattr(
            rows, "data" if scipy.sparse.issparse(rows) else "T"
        ).flags.writeable
        if "array-location" in info:
            assert list(range(*info["array-location"][0])) == list(numbers)
        seen = np.bincount(numbers, minlength=info["shape"][0])
        return seen, rows.T @ numbers, rows.shape[0]

    def huber(z, b):
        slopes = np.clip(z - b, -1, 1)
        return slopes * (z - b - slopes / 2), slopes

    return gradient, census, huber


gradient, census, huber = functions()


@pytest.fixture
def C(client):
    with coded(A, timeout=30) as C:
        yield C


def check_census(C, matrix):
    seen, product, count = C.sum_blocks(census)
    assert (seen == 1).all()
    assert count == matrix.shape[0]
    assert isinstance(count, np.integer)
    expected = matrix.T @ np.arange(count)
    np.testing.assert_allclose(product, expected, 0, 1e-11 * abs(expected).max())


@allow_waste
@pytest.mark.parametrize(
    ("matrix", "scheme"),
    [*((A, scheme) for scheme in SCHEMES), (banded(600, 3), "cp")],
    ids=[*SCHEMES, "sparse"],
)
def test_every_row_counts_once_with_workers_frozen(client, matrix, scheme):
    x = normal(matrix.shape[1])
    with coded(matrix, scheme=scheme, timeout=30) as C, C.align(y) as targets:
        C.wait(60)
        check_census(C, matrix)
        before = C.stats()
        with testing.freeze(client, C.workers[2:4]):
            check_census(C, matrix)
            found = C.sum_blocks(gradient, targets, w=x)
            assert C.stats().rescued == before.rescued + 2
            assert scheme == "replicate" or C.stats().decoded == before.decoded + 2
    np.testing.assert_allclose(found, matrix.T @ np.tanh(matrix @ x - y), atol=1e-10)


def test_aligned_arrays_arrive_as_they_were_given(C):
    names = np.array(["ant", "bé", ""])[np.arange(600) % 3]
    days = np.datetime64("2020-01-01", "s") + np.arange(600)
    pairs = [
        (y > 0, y > 0),
        (list(range(600)), np.arange(600)),
        (y.astype(">f4")[:, None], y.astype("f4")[:, None]),
        (da.from_array(A * 1j, chunks=(250, 2)), A * 1j),
        (
            da.arange(1200, chunks=500)[da.arange(1200, chunks=500) < 600],
            np.arange(600),
        ),
        (names, names),
        (pd.Series(names, dtype="category"), names.astype(object)),
        (dd.from_pandas(pd.Series(names), 2), names.astype(object)),
        (da.from_array(days, 400), days),
        (pd.Series(days).dt.tz_localize("UTC").dt.tz_convert("Etc/GMT-2"), days),
        (dd.from_pandas(pd.Series(days), 2), days),
    ]
    given, expected = zip(*pairs, strict=True)

    def same(rows, *arrays, block_info):
        start, stop = block_info[0]["array-location"][0]
        return tuple(
            len(rows)
            * (
                found.dtype.kind == whole.dtype.kind
                and not found.flags.writeable
                and np.array_equal(found, whole[start:stop])
            )
            for found, whole in zip(arrays, expected, strict=True)
        )

    with C.align(*given[1:3]) as two:
        assert C.sum_blocks(same, given[0], two, *given[3:]) == (600,) * len(pairs)


def test_labels_are_matched(client):
    with coded(pd.DataFrame(A), timeout=30) as C:
        found = C.sum_blocks(gradient, pd.Series(y)[::-1], w=w)
    np.testing.assert_allclose(found, GRADIENT)


@pytest.mark.parametrize("shape", [(0, 3), (4, 0), (1, 3)])
def test_tiny_matrices(client, shape):
    with coded(np.ones(shape, "i1"), timeout=30) as C:
        sums, total = C.sum_blocks(
            lambda rows, y: (rows.sum(axis=0), y.sum()), np.ones(shape[0])
        )
    assert (list(sums), total) == ([shape[0]] * shape[1], shape[0])


def test_bad_calls_say_what_to_do(C):
    lock = threading.Lock()
    with C.align(y) as closed:
        copy = pickle.loads(pickle.dumps(closed))
    with coded(A[:, :2]) as other, other.align(y) as foreign:
        for words, call in [
            ("transpose", lambda: C.T.sum_blocks(len)),
            ("operator", lambda: (2 * C).sum_blocks(len)),
            ("function first", lambda: C.sum_blocks(y)),
            ("by keyword", lambda: C.sum_blocks(gradient, y, w)),
            ("by keyword", lambda: C.sum_blocks(gradient, 1.0)),
            ("by position", lambda: C.sum_blocks(gradient, y=da.ones(600))),
            ("all text", lambda: C.align(["a", None] * 300)),
            ("does not pickle", lambda: C.sum_blocks(lambda rows: lock.locked())),
            ("block_id", lambda: C.sum_blocks(lambda rows, block_id=None: 0)),
            ("closed", lambda: C.sum_blocks(gradient, closed, w=w)),
            ("released", lambda: C.sum_blocks(gradient, copy, w=w)),
            ("another coded", lambda: C.sum_blocks(gradient, foreign, w=w)),
            ("cannot be added", lambda: C.sum_blocks(lambda rows: None)),
            ("labels", lambda: C.sum_blocks(lambda rows: np.ma.array(rows[0]))),
            ("read-only", lambda: C.sum_blocks(lambda rows: rows.fill(0))),
            (
                "minlength",
                lambda: C.sum_blocks(lambda r, n: np.zeros(n[0]), range(600)),
            ),
        ]:
            with pytest.raises((TypeError, ValueError, RuntimeError), match=words):
                call()


@pytest.mark.parametrize("aggregate", [False, True])
def test_the_functions_errors_come_back_with_their_traceback(client, aggregate):
    def reads_a_file(*arguments):
        raise OSError("no such file")

    class FailsToLoad:
        def __reduce__(self):
            return __import__, ("a_module_that_workers_lack",)

    with dask.config.set({"cpcode.aggregate": aggregate}), coded(A, timeout=30) as C:
        for call in (
            lambda: C.sum_blocks(reads_a_file),
            lambda: gradient_descent(C, y, loss=reads_a_file),
        ):
            with pytest.raises(OSError, match="no such file") as caught:
                call()
            assert traceback.extract_tb(caught.tb)[-1].name == "reads_a_file"
        with pytest.raises(ModuleNotFoundError):
            C.sum_blocks(lambda rows, model: 0, model=FailsToLoad())
        with pytest.raises(RuntimeError, match="SystemExit"):
            C.sum_blocks(lambda rows: sys.exit(3))
        with pytest.raises(RuntimeError, match="StopIteration"):
            C.sum_blocks(lambda rows: next(iter([])))
        np.testing.assert_allclose(C.sum_blocks(gradient, y, w=w), GRADIENT)
        assert not any(worker["failed"] for worker in C.stats().values())


@pytest.mark.parametrize("as_loss", [False, True])
def test_a_function_that_hangs_holds_up_nothing_else(client, tmp_path, as_loss):
    started, released = tmp_path / "started", tmp_path / "released"

    def hangs(*arguments):
        started.touch()
        while not released.exists():
            threading.Event().wait(0.05)

    def interrupt():
        try:
            eventually(started.exists)
            products.append(C @ w)
        finally:
            os.kill(os.getpid(), signal.SIGINT)

    products, thread = [], threading.Thread(target=interrupt)
    try:
        with patient(A) as C:
            thread.start()
            with pytest.raises(KeyboardInterrupt):
                gradient_descent(C, y, loss=hangs) if as_loss else C.sum_blocks(hangs)
        np.testing.assert_allclose(products[0], A @ w)
        if not as_loss:
            with coded(A, timeout=0.5) as C:
                C.wait(60)
                with pytest.raises(TimeoutError):
                    C.sum_blocks(hangs)
                assert not any(one["straggling"] for one in C.stats().values())
    finally:
        released.touch()
        thread.join()


def test_inside_a_task(client, C):
    function, x = gradient, w

    def task(C, *given):
        return [C.sum_blocks(function, one, w=x) for one in given]

    with C.align(y) as targets:
        found = client.submit(task, C, targets, y).result(30)
    np.testing.assert_allclose(found, [GRADIENT] * 2)


def test_an_asynchronous_client(client):
    async def main():
        address = client.scheduler.address
        async with Client(address, asynchronous=True, set_as_default=False) as own:
            C, changed = coded(A, client=own, timeout=30), y.copy()
            first = C.sum_blocks(gradient, changed, w=w)
            changed[:] = 0
            with await C.align(da.from_array(y, 250)) as targets:
                found = [await first, await C.sum_blocks(gradient, targets, w=w)]
            with pytest.raises(ZeroDivisionError):
                await C.sum_blocks(lambda rows: 1 / 0)
            await C.close()
        return found

    np.testing.assert_allclose(asyncio.run(main()), [GRADIENT] * 2)


@allow_waste
def test_aligned_arrays_outlast_healing_and_resizing(farm):
    farm.add(3)
    client = farm.client
    with coded(A, client=client, timeout=60) as C, C.align(y) as targets:
        C.wait(60)
        testing.kill(client, C.workers[1])
        farm.add(2)
        eventually(lambda: C.wait(60) or C.n == 4)
        np.testing.assert_allclose(C.sum_blocks(gradient, targets, w=w), GRADIENT)
        check_census(C, A)


@allow_waste
def test_a_callable_loss_with_a_worker_frozen(client, C):
    weights, x = np.arange(600.0), np.append(w, 0.5)
    values, slopes = huber(A @ w + 0.5, y)
    with objective(C, y, loss=huber, weights=weights, intercept=True) as f:
        C.wait(60)
        before = C.stats().decoded
        with testing.freeze(client, C.workers[-1]):
            value, jac = f(x)
        assert C.stats().decoded == before + 1
    means = weights * slopes / weights.sum()
    assert value == pytest.approx(np.average(values, weights=weights))
    np.testing.assert_allclose(jac, [*A.T @ means, means.sum()])


def test_descent_finds_a_step_for_a_steep_loss():
    def steep(z, b):
        return tuple(
            50 * part - shift for part, shift in zip(huber(z, b), (99, 0), strict=True)
        )

    C = aslinearoperator(A)
    with objective(C, y, loss=huber) as f:
        expected = minimize(f, f.x0, jac=True, tol=1e-10).x
    result = gradient_descent(C, y, w, loss=steep)
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-5)
    with pytest.raises(ValueError, match="Do not add up"):
        gradient_descent(C, y, loss=lambda z, b: ((z - b).sum(), z - b))
