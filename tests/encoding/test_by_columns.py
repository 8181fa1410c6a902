"""A wide matrix in chunks of columns: the workers hold its transpose."""

import itertools
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import sparse
import xarray
from distributed import wait
from helpers import (
    allow_waste,
    assert_accurate,
    assert_accurate_transposed,
    copied_rows,
    decoded_product,
    dense,
    eventually,
    normal,
    patient,
    scattered,
)
from offline import chooser_for, offline

import dask_cpcode
from dask_cpcode import AccuracyWarning, coded, plan, testing
from dask_cpcode._stripes import resizing
from dask_cpcode._stripes.views import cut_chunk

A, x, b = normal(20, 1200), normal(1200), normal(20)


def by_columns(matrix, width=200):
    return da.from_array(matrix, chunks=(-1, width), asarray=False)


def dealt(client, matrix, workers=None):
    """A chunk on each worker, which cannot be computed again."""
    workers = workers or sorted(client.nthreads())
    parts = np.split(matrix, len(workers), axis=1)
    name = f"dealt-{dask.base.tokenize(matrix, workers)}"
    graph = {
        (name, 0, at): client.scatter(part.copy(), workers=[worker], hash=False)
        for at, (part, worker) in enumerate(zip(parts, workers, strict=True))
    }
    chunks = (len(matrix),), tuple(part.shape[1] for part in parts)
    return da.Array(graph, name, chunks, meta=matrix[:0, :0])


@pytest.mark.parametrize(
    ("shape", "chunks", "expected"),
    [
        ((20, 1200), (-1, 200), True),
        ((20, 40), (-1, 39), True),
        ((20, 39), (-1, 5), False),
        ((20, 1200), (10, 200), False),
        ((20, 1200), (-1, -1), False),
        ((0, 1200), (-1, 200), False),
    ],
)
def test_which_matrices_go_by_columns(shape, chunks, expected):
    found = plan(da.ones(shape, chunks=chunks), n=6)
    assert found.shape == shape
    assert found.by_columns == ("by columns" in str(found)) == expected
    if expected:
        assert found.schemes["cp"].traffic == 8 * (shape[1] + 6 * shape[0])


def uneven(dtype, down, across):
    """Its rows, and its columns, span so many powers of ten."""
    matrix = normal(12, 3000, dtype=dtype) * np.logspace(0, down, 12)[:, None]
    matrix *= np.random.default_rng(0).permutation(np.logspace(0, -across, 3000))
    matrix[3], matrix[:, 5] = 0, 0
    return matrix.astype(dtype)


@pytest.mark.parametrize(
    ("dtype", "limit"), [("f8", 1e-13), ("c16", 1e-13), ("f4", 2e-5)]
)
@pytest.mark.parametrize(("n", "k"), [(6, 4), (14, 8)])
def test_both_bounds_hold_whoever_is_missing(dtype, limit, n, k):
    rng = np.random.default_rng(0)
    patterns = list(itertools.combinations(range(n), n - k))
    along = rng.uniform(1, 2, (2, 100_000)).astype(dtype)
    for matrix in (*(uneven(dtype, *at) for at in [(15, 0), (0, 15), (8, 8)]), along):
        stored = matrix.T
        scheme = chooser_for(stored, n, k).choose()[0]
        array = offline(stored, n, k, scheme, scaled=False)
        assert not array.layout.copies
        # At random, along a row, and all on the smallest column that is not empty.
        least = np.argsort(abs(matrix).sum(axis=0))[1]
        lone = np.arange(len(stored)) == least
        X = np.c_[normal(len(stored)), matrix[0].conj(), lone].astype(dtype)
        B = np.c_[normal(len(matrix)), np.eye(len(matrix), 1)].astype(dtype)
        for at in rng.choice(len(patterns), 3 if matrix is along else 15, False):
            assert_accurate(array.transposed(X, patterns[at]), matrix, X, limit)
            y = array.forward(B, patterns[at])
            assert_accurate_transposed(y, matrix, B, limit)


def test_no_chunk_moves_and_every_kind_of_product_works(client):
    matrix = normal(20, 240_000)  # Smaller pieces are copied, to save calls.
    v, source = normal(240_000), dealt(client, matrix)
    with patient(source) as C:
        assert (C.shape, C.T.shape) == (matrix.shape, matrix.T.shape)
        assert "shape=(20, 240000)" in repr(C)
        assert "striped by columns" in repr(C)
        assert "(20, 240000)" in C._repr_html_()
        assert C.scheme == plan(source).recommended
        assert not any(copied_rows(client).values())
        np.testing.assert_allclose(C @ v, matrix @ v)
        np.testing.assert_allclose(b @ C, b @ matrix, atol=1e-12)
        assert (C.stats().products, C.T.stats().products) == (1, 1)
        np.testing.assert_allclose((C @ C.T) @ b, matrix @ (matrix.T @ b))
        assert (C.stats().products, C.T.stats().products) == (1, 2)  # In one pass.
        np.testing.assert_allclose((C.T @ C) @ v, v @ matrix.T @ matrix, atol=1e-9)
        with pytest.raises(ValueError, match="240000"):
            C @ b


def test_handles_lazy_products_and_labels(client):
    names = np.arange(1200)
    field = xarray.DataArray(by_columns(A), {"place": names}, ("time", "place"))
    with coded(field, timeout=30) as C:
        assert "by columns" in repr(C)
        backwards = xarray.DataArray(x[::-1], {"place": names[::-1]}, "place")
        assert_accurate(C @ backwards, A, x)
        handle, turned = pickle.loads(pickle.dumps((C, C.T)))
        assert_accurate(handle @ backwards[::-1], A, x)
        assert_accurate_transposed(turned @ b, A, b)
        assert_accurate(client.submit(type(C).dot, C, x).result(), A, x)
        with dask.config.set({"array.chunk-size": "4kiB"}):
            lazy = C @ da.from_array(x, 500), C.T @ da.from_array(b)
        assert lazy[1].npartitions > 1
        assert_accurate(lazy[0].compute(), A, x)
        assert_accurate_transposed(lazy[1].compute(), A, b)


@allow_waste
@pytest.mark.parametrize(
    ("container", "scheme"),
    [
        (scipy.sparse.csr_array, None),
        (scipy.sparse.csc_matrix, "replicate"),
        (scipy.sparse.coo_array, "cp"),
    ],
)
def test_sparse_chunks(client, container, scheme):
    matrix = scattered(20, 1200, 0.2)
    lazy = by_columns(matrix).map_blocks(container, meta=container(matrix[:0, :0]))
    wait(held := client.persist(lazy))
    for source in lazy, held:
        with coded(source, scheme=scheme, timeout=30) as C:
            assert C.scheme == (scheme or plan(source).recommended)
            assert_accurate(decoded_product(client, C, x), matrix, x)
            assert_accurate_transposed(decoded_product(client, C.T, b), matrix, b)


@pytest.mark.parametrize(
    ("container", "is_view"),
    [
        (np.asarray, True),
        (scipy.sparse.csc_array, True),
        (scipy.sparse.csr_matrix, False),
        (sparse.COO.from_numpy, False),
    ],
)
def test_columns_are_cut_from_any_container(container, is_view):
    block, plain = cut_chunk(container(A), A.T.shape, A.dtype, range(3, 9), turned=True)
    np.testing.assert_array_equal(dense(block), A.T[3:9])
    assert plain == is_view


def test_integers_and_nan_and_wider_operands_are_as_numpys(client):
    counts, spoilt, single = (9 * A).astype("i1"), A.copy(), A.astype("f4")
    spoilt[3, 700], spoilt[5, 20] = np.nan, np.inf
    cases = [(counts, (9 * x).astype("i1")), (spoilt, x), (single, x)]
    for matrix, v in cases:
        with coded(by_columns(matrix), timeout=30) as C:
            C @ v
            y = decoded_product(client, C, v)
            assert y.dtype == (matrix @ v).dtype
            np.testing.assert_allclose(y, matrix @ v, 0, 1e-10)


def test_a_chunk_of_the_wrong_shape_is_named_as_it_was_declared(client):
    source = by_columns(A).map_blocks(lambda chunk: chunk[:5], meta=A[:0, :0])
    with (
        pytest.raises(ValueError, match=r"\(5, 200\).*\(20, 200\)"),
        coded(source, timeout=30) as C,
    ):
        C @ x


def test_fits_keep_each_columns_digits_or_warn(client):
    sizes = np.where(np.arange(1200) % 3, 1, 1e5)
    X, w = (A * sizes).astype("f4"), (x / sizes).astype("f4")
    gradient = X.T.astype(float) @ (X.astype(float) @ w - b) / len(b)
    with coded(by_columns(X), stragglers=3, timeout=30) as C:
        C.wait(60)
        array, late = C._origin.ref.remote(), C.workers[4:]
        with testing.freeze(client, late), pytest.warns(AccuracyWarning, match="Late"):
            dask_cpcode.solvers.objective(C, b)(w)
        eventually(lambda: "rescaled" in array.placement.main.kinds)
        C.wait(60)
        decoded = C.stats().decoded
        with testing.freeze(client, late):
            found = dask_cpcode.solvers.objective(C, b)(w)[1]
        assert C.stats().decoded > decoded
    assert abs((found - gradient) / sizes).max() < 1e-5 * abs(gradient / sizes).max()


def test_estimators_and_decompositions(client):
    ridge = dask_cpcode.linear_model.Ridge
    with coded(by_columns(A), timeout=30) as C:
        model = ridge(tol=1e-10).fit(C, da.from_array(b, 7))
        residuals = b - model.predict(C)
        np.testing.assert_allclose(A.T @ residuals, model.coef_, atol=1e-7)
        values = dask_cpcode.solvers.svd(C, 3)[1]
        np.testing.assert_allclose(values, np.linalg.svd(A)[1][:3])
        assert "rescaled" not in C._origin.ref.remote().placement.main.kinds


def test_it_follows_the_cluster_and_heals(farm, monkeypatch):
    def check(count):
        for C in arrays:
            eventually(lambda C=C: C.n == count, why=lambda: arrays)
            C.wait(60)
            assert not C._origin.ref.remote().placement.layout.scaled
            assert_accurate(decoded_product(client, C, x), matrix, x, 1e-12)
            assert_accurate_transposed(C.T @ b, matrix, b, 1e-12)

    monkeypatch.setattr(resizing, "SETTLE", 0.3)
    matrix, client, first = (
        A * np.logspace(0, 12, 20)[:, None],
        farm.client,
        farm.add(3),
    )
    with dask.config.set({"cpcode.patience": "1s", "cpcode.timeout": "60s"}):
        arrays = [coded(dealt(client, matrix, first)), coded(by_columns(matrix))]
    check(3)
    farm.add(2)
    check(5)
    testing.kill(client, first[0])
    check(4)
