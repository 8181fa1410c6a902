"""``coded(A)`` in place of A: in pipelines, in tasks, and on other clients."""

import asyncio
import gc
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, Event, wait
from helpers import (
    TRANSPORTS,
    assert_accurate,
    assert_accurate_transposed,
    decoded_product,
    eventually,
    leftovers,
    local_cluster,
    normal,
    on_scheduler,
    piece_keys,
    run_python,
)

from dask_cpcode import CodedArray, coded, testing
from dask_cpcode._command.local import scatter_rows

A, x, b = normal(600, 40), normal(40), normal(600)

LINES = {
    "product": lambda A, x, b: A @ x,
    "persisted": lambda A, x, b: (A @ x).persist(),
    "mean square": lambda A, x, b: ((A @ x - b) ** 2).mean(),
    "gradient": lambda A, x, b: A.T @ (A @ x - b),
    "from the left": lambda A, x, b: b @ A,
    "rows from the left": lambda A, x, b: np.stack([b, 2 * b]) @ A,
    "columns": lambda A, x, b: A @ np.stack([x, 2 * x], axis=1),
    "dot": lambda A, x, b: A.dot(x),
    "np.matmul": lambda A, x, b: np.matmul(A, x),
    "np.dot": lambda A, x, b: np.dot(A, x),
    "np.dot from the left": lambda A, x, b: np.dot(b, A),
    "norm": lambda A, x, b: np.linalg.norm(A @ x - b),
    "inner": lambda A, x, b: (A @ x).dot(b),
    "slice": lambda A, x, b: np.exp(A @ x / 100)[5:50].sum(),
    "element": lambda A, x, b: (A @ x)[3:4].max(),
}


@pytest.fixture
def C(client):
    with coded(da.from_array(A, chunks=100), timeout=30) as C:
        C.wait()
        yield C


def share_names(client):
    return {key[0] for keys in piece_keys(client).values() for key in keys}


@pytest.mark.parametrize("line", LINES)
def test_a_line_gives_what_it_gives_for_the_dask_array(C, line):
    lazy_x, lazy_b = da.from_array(x, chunks=15), da.from_array(b, chunks=250)
    expected = LINES[line](da.from_array(A, chunks=100), x, b).compute()
    for vectors in ((x, b), (lazy_x, b), (x, lazy_b), (lazy_x, lazy_b)):
        result = LINES[line](C, *vectors).compute()
        assert type(result) is type(expected)
        scale = abs(expected).max()
        np.testing.assert_allclose(result, expected, 0, 1e-12 * scale, strict=True)


def test_the_result_behaves_as_numpys(C):
    y = C @ x
    assert isinstance(y, np.ndarray)
    assert repr(y) == repr(y.compute())
    assert type(pickle.loads(pickle.dumps(y))) is np.ndarray
    assert round(y.sum(), 3) == round((A @ x).sum(), 3)
    assert f"{y.max():.3f}" == f"{(A @ x).max():.3f}"
    assert y.argmax() in {(A @ x).argmax()}


def test_transpose_and_adjoint_of_a_complex_matrix(client):
    Z, z = normal(300, 200, dtype=complex), normal(300, 2, dtype=complex)
    with coded(Z) as C:
        assert C.T is C.T
        assert C.H.H is C
        assert_accurate(decoded_product(client, C.T, z), Z.T, z)
        assert_accurate(decoded_product(client, C.H, z), Z.conj().T, z)
        assert_accurate(C.H.T @ z[:200], Z.conj(), z[:200])
        assert_accurate((C.H @ da.from_array(z)).compute(), Z.conj().T, z)
        assert sum(map(len, piece_keys(client).values())) == 36
        for method, operand in [("matvec", Z[0]), ("matmat", Z.T), ("rmatmat", z)]:
            assert type(getattr(C, method)(operand)) is np.ndarray


def test_the_transpose_takes_no_memory_and_no_source(client):
    with coded(scatter_rows(client, A, sorted(client.nthreads()))) as C:
        C.wait()
        before = piece_keys(client)
        assert_accurate_transposed(decoded_product(client, C.T, b), A, b)
        assert piece_keys(client) == before
        testing.kill(client, C.workers[1:3])
        assert_accurate_transposed(C.T @ b, A, b)
        assert_accurate_transposed(decoded_product(client, C.T, b), A, b)


def test_a_lazy_product_runs_nothing_until_it_is_computed(client, C):
    def never():
        raise AssertionError("computed")

    y = C @ da.from_delayed(dask.delayed(never)(), (40,), float)
    assert isinstance(y, da.Array)
    assert (y.shape, y.dtype) == ((600,), float)
    with pytest.raises(AssertionError, match="computed"):
        y.compute()
    unknown = da.from_array(np.repeat(x, 2), chunks=30)[
        da.arange(80, chunks=30) % 2 == 0
    ]
    assert_accurate((C @ unknown).compute(), A, x)


def test_many_lazy_products_do_not_deadlock_single_threads(C):
    vectors = normal(40, 40)
    products = [C.T @ (C @ da.from_array(vector)) for vector in vectors]
    np.testing.assert_allclose(
        da.stack(products).compute(), vectors @ A.T @ A, atol=1e-9
    )


@pytest.mark.parametrize("known", [True, False])
def test_a_lazy_product_keeps_off_frozen_workers(client, C, known):
    with testing.freeze(client, C.workers[2:4]):
        if known:
            eventually(lambda: sum(r["straggling"] for r in C.stats().values()) == 2)
        for seed in range(6):
            vector = normal(40, seed=seed)
            y = C @ da.from_array(vector, chunks=10) - da.from_array(b, chunks=100)
            np.testing.assert_allclose(client.compute(y).result(20), A @ vector - b)


def test_a_lazy_product_outlives_its_array(client):
    go = Event(client=client)
    vector = da.from_delayed(dask.delayed(lambda: go.wait(60) * x)(), (40,), float)
    future = client.compute(coded(A) @ vector)
    gc.collect()
    with coded(A[:1]):  # A round trip, after the first array's release.
        pass
    go.set()
    assert_accurate(future.result(20), A, x)

    y = coded(A) @ da.from_array(x)
    gc.collect()
    assert_accurate(y.compute(), A, x)


def test_a_coded_array_of_a_lazy_product(client):
    X = normal(40, 30)
    with coded(coded(A) @ da.from_array(X)) as C:
        np.testing.assert_allclose(C.T @ b, (A @ X).T @ b)


def test_coded_in_a_loop_encodes_once_while_a_is_unchanged(client):
    source = da.from_array(A, chunks=100)
    for _ in range(5):
        assert_accurate(coded(source) @ x, A, x)
        gc.collect()
    assert coded(source).stats().products == 5
    (first,) = share_names(client)
    source[0, :] = 0
    assert (coded(source) @ x)[0] == 0
    eventually(lambda: first not in share_names(client))
    del source
    gc.collect()
    eventually(lambda: not leftovers(client))


@pytest.mark.parametrize(
    "operation",
    [
        np.asarray,
        np.sum,
        np.exp,
        list,
        lambda C: C + 1,
        lambda C: C * A,
        lambda C: C[0],
        lambda C: C.sum(),
        lambda C: C.compute(),
        lambda C: np.add.reduce(C),
        lambda C: np.matmul(C, x, out=np.empty(600)),
    ],
)
def test_other_operations_point_to_the_source(C, operation):
    with pytest.raises(
        (TypeError, AttributeError), match=r"source array.*dask array 'array-"
    ):
        operation(C)


def test_a_handle_works_in_tasks(client, C):
    assert len(pickle.dumps(C)) < 2000
    vectors = list(normal(20, 40))
    futures = client.map(lambda vector, C: C.T @ (C @ vector), vectors, C=C)
    np.testing.assert_allclose(client.gather(futures), vectors @ A.T @ A, atol=1e-9)

    def use_and_close(C):
        with C:
            return C @ x, C.workers, C.stats().decoded

    with testing.freeze(client, C.workers[4:]):
        y, workers, decoded = client.submit(
            use_and_close, C, workers=C.workers[:1]
        ).result(20)
    assert_accurate(y, A, x)
    assert decoded
    assert workers == C.workers
    assert_accurate(C @ x, A, x)


def test_tasks_that_fill_every_thread_can_each_make_a_coded_array(client):
    def work(seed, events):
        events[seed].set()
        assert all(event.wait(30) for event in events)
        with coded(da.from_array(seed * A, chunks=300), timeout=30) as C:
            return C @ x

    events = [Event(client=client) for _ in range(6)]
    futures = [
        client.submit(work, seed, events, workers=[address])
        for seed, address in enumerate(client.nthreads())
    ]
    for seed, future in enumerate(futures):
        assert_accurate(future.result(60), seed * A, x)


def test_a_task_keeps_a_temporary_array_alive(client):
    future = client.submit(lambda C: b @ C, coded(A))
    gc.collect()
    assert_accurate(future.result(20), A.T, b)


def test_a_handle_of_a_closed_array_says_so(client):
    with coded(A) as C:
        pickled = pickle.dumps(C)
    with pytest.raises(RuntimeError, match="is closed"):
        pickle.loads(pickled) @ x
    with pytest.raises(RuntimeError, match="is closed"):
        client.submit(lambda: pickle.loads(pickled) @ x).result(20)


def test_a_published_array_outlives_its_publisher_and_heals(client):
    script = """
import sys, numpy as np
from distributed import Client
from dask_cpcode import coded
with Client(sys.argv[1]) as client:
    client.publish_dataset(C=coded(np.arange(6000.0).reshape(600, 10)))
"""
    assert run_python(script, client.scheduler.address).returncode == 0
    C = client.get_dataset("C")
    matrix = np.arange(6000.0).reshape(600, 10)
    try:
        C.wait(60)  # The publisher may have left before the parity was built.
        testing.kill(client, C.workers[3])
        assert_accurate(decoded_product(client, C, x[:10]), matrix, x[:10])
    finally:
        client.unpublish_dataset("C")
    assert_accurate(C @ x[:10], matrix, x[:10])


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_an_asynchronous_client(cluster, client, transport):
    async def main():
        async with Client(cluster.scheduler_address, asynchronous=True) as other:
            early = coded(A, client=other, transport=transport)
            vector = x.copy()
            pending = early @ vector
            vector[:] = 0
            assert_accurate(await pending, A, x)
            await early.close()

            async with coded(da.from_array(A), client=other, transport=transport) as C:
                assert isinstance(await C, CodedArray)
                await C.wait(60)
                with await asyncio.to_thread(testing.freeze, client, C.workers[4:]):
                    y, z = await asyncio.gather(C @ x, b @ C)
                assert_accurate(y, A, x), assert_accurate(z, A.T, b)
                assert C.stats().decoded == 1
                assert_accurate(await other.compute(C @ da.from_array(x)), A, x)
                assert_accurate(await asyncio.to_thread(C.matvec, x), A, x)
            with pytest.raises(ValueError, match="needs 7 workers"):
                await coded(A, n=7, client=other)

    asyncio.run(main())


def test_a_whole_cluster_on_the_callers_loop():
    async def main():
        async with (
            local_cluster(3, processes=False, asynchronous=True) as cluster,
            Client(cluster, asynchronous=True),
        ):
            C = await coded(A)
            assert_accurate(await (C @ x), A, x)

    asyncio.run(main())


def test_blocking_calls_inside_a_running_loop_as_in_jupyter(C):
    async def cell():
        return C @ x, coded(A) @ x

    for y in asyncio.run(cell()):
        assert_accurate(y, A, x)


def test_tasks_have_readable_names(client, C):
    C @ x
    wait(client.persist(C @ da.from_array(x)))
    prefixes = on_scheduler(client, lambda scheduler: set(scheduler.task_prefixes))
    steps = ("piece", "product")
    assert {f"cpcode-{step}" for step in steps} <= prefixes
    assert any("cpcode-matmul" in prefix for prefix in prefixes)
