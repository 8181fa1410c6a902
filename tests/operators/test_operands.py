"""x of any number of dimensions and any size, in memory or lazy."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import sparse
from distributed import span, wait
from helpers import normal, on_scheduler

from dask_cpcode import coded, testing

A = normal(60, 8)


@pytest.fixture
def C(client):
    with coded(A, timeout=30, transport="direct") as C:
        yield C


def assert_same(result, expected):
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(result.compute(), expected, 0, 1e-11, strict=True)


def largest_chunk(array):
    return np.prod(array.chunksize) * array.itemsize


def test_three_or_more_dimensions_follow_numpy():
    C = coded(A, transport="direct")
    for batch in [(8,), (2, 1, 3), (0,)]:
        x, b = normal(*batch, 8, 5), normal(*batch, 2, 60)
        for wrap in (
            np.asarray,
            lambda a: da.from_array(a, chunks=(*a.shape[:-2], 5, 40) if a.size else -1),
        ):
            assert_same(C @ wrap(x), A @ x)
            assert_same(C.dot(wrap(x)), A.dot(x))
            assert_same(np.dot(C, wrap(x)), np.dot(A, x))
            assert_same(wrap(b) @ C, b @ A)
            assert_same(np.dot(wrap(b), C), np.dot(b, A))
    x, before = normal(3, 8, 5), C.stats().products
    assert_same(C @ sparse.COO.from_numpy(x), A @ x)
    assert C.stats().products == before + 1
    with pytest.raises(ValueError, match=r"shape \(8, 3, 5\): x needs 8 rows, not 3"):
        C @ da.ones((8, 3, 5))
    np.testing.assert_allclose(C.matvec(x[0]), A @ x[0], 0, 1e-11, strict=True)


def test_a_large_lazy_product_comes_in_chunks(client, C):
    x, b, batch = normal(8, 150), normal(70, 60), normal(5, 8, 40)
    with dask.config.set({"array.chunk-size": "8 KiB"}):
        wide = C @ da.from_array(x, chunks=(3, -1))
        left = da.from_array(b, chunks=-1) @ C
        batched = C @ da.from_array(batch, chunks=-1)
    with dask.config.set({"array.chunk-size": 200}):
        tall = C @ da.from_array(x[:, 0])
    assert wide.chunks == ((20, 20, 20), (50, 50, 50))
    assert left.chunks == ((14,) * 5, (8,))
    assert largest_chunk(batched) <= 8192
    assert tall.chunks == ((20, 20, 20),)
    C.wait()
    with testing.freeze(client, C.workers[4:]):
        # The coordinating tasks run here, so that only the products meet the fault.
        np.testing.assert_allclose(wide.compute(scheduler="sync"), A @ x, 0, 1e-11)
    assert C.stats().decoded
    assert_same(left, b @ A)
    assert_same(batched, A @ batch)
    assert_same(tall, A @ x[:, 0])


def test_a_result_far_too_large_for_a_worker_is_planned_in_chunks(C):
    y = C @ da.ones((8, 10**8), chunks=-1)
    assert largest_chunk(y) <= 2**27
    assert y.npartitions == 358


def test_the_chunks_of_x_are_kept_if_they_fit(C):
    x = normal(8, 30)
    lazy = da.from_array(x, chunks=(3, 7))
    assert (C @ lazy).chunks == ((60,), lazy.chunks[1])
    assert (C @ lazy).name == (C @ lazy).name
    assert_same(C @ lazy.map_blocks(scipy.sparse.csr_array), A @ x)
    some = (C @ lazy[:, lazy[0] > 0]).compute()
    np.testing.assert_allclose(some, A @ x[:, x[0] > 0])


def test_a_product_task_is_never_fused_with_the_users(client, C):
    with dask.annotate(retries=3):
        y = C @ (da.ones(8) + 1)
    z = y.map_blocks(np.negative).map_blocks(np.abs) + 1
    (optimized,) = dask.optimize(z)
    assert [key for key in optimized.dask if "cpcode" in str(key)] == [(y.name, 0)]

    def annotations(scheduler):
        task = scheduler.tasks[y.name, 0]
        return task.retries, task.annotations["span"]["name"]

    # Dask drops the annotations of every layer of an array unless this is off.
    with span("fitting"), dask.config.set({"optimization.fuse.active": False}):
        z = client.persist(z)
        wait(z)  # The scheduler, in this process, is the one to optimise.
    assert on_scheduler(client, annotations) == (3, ("fitting",))
    assert_same(z, abs(A @ np.full(8, 2.0)) + 1)


UNSIZED = {
    "residual": lambda X, w, y: X @ w - y,
    "reflected": lambda X, w, y: y - X @ w,
    "derived": lambda X, w, y: np.multiply(y, scipy.special.expit(2 * (X @ w) + 1)),
    "compared": lambda X, w, y: (y > 0) == (X @ w > 0),
    "inner": lambda X, w, y: y @ (X @ w),
    "gradient": lambda X, w, y: X.T @ (X @ w - y),
    "from the left": lambda X, w, y: np.stack([w, w]) @ X.T - y,
    "columns": lambda X, w, y: (-X) @ np.stack([w, w], 1) - y[:, None],
}


@pytest.mark.parametrize("chunks", [14, -1])
def test_a_product_meets_unknown_chunk_sizes_as_dasks_does(chunks):
    w, b = normal(8), normal(60)
    keep = (b > -0.5) & (np.arange(60) // 14 != 2)  # One chunk is left empty.
    mask = da.from_array(keep, chunks)
    X, y = da.from_array(A, (chunks, 5))[mask], da.from_array(b, chunks)[mask]
    with coded(X, transport="direct") as C:
        for line in UNSIZED.values():
            for vector in (w, da.from_array(w)):
                found = line(C, vector, y).compute()
                np.testing.assert_allclose(found, line(A[keep], w, b[keep]), atol=1e-11)

        # In memory, it is still an array of known size to everything else.
        z, expected = C @ w, A[keep] @ w
        assert type(z.compute()) is np.ndarray
        assert_same(z - da.from_array(b[keep], 5), expected - b[keep])
        assert_same(da.from_array(b[keep], 5) - z, b[keep] - expected)
        assert isinstance(z.sum(), float)
        alias = z
        z -= z.mean()
        assert z is alias
        assert_same(z, expected - expected.mean())
        assert coded(X.compute_chunk_sizes()).dot(da.ones(8)).shape == (keep.sum(),)


def test_a_mask_may_leave_no_rows():
    X = da.from_array(A, (20, -1))
    X = X[X[:, 0] > 99]
    assert (coded(X) @ np.ones(8) - X[:, 0]).compute().shape == (0,)


def test_a_dask_frames_product_meets_its_columns(client):
    frame = dd.from_pandas(pd.DataFrame(A).add_prefix("c"), npartitions=3)
    frame, w = frame[frame.c0 > 0], normal(8)
    with coded(frame) as C:
        for vector in (w, da.from_array(w)):
            residual = (C @ vector - frame.c1.values).compute()
            np.testing.assert_allclose(residual, (A @ w - A[:, 1])[A[:, 0] > 0])
