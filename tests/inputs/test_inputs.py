"""NumPy's answer for every ordinary input, with two data workers frozen."""

import pickle
import traceback
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
from helpers import (
    allow_waste,
    assert_accurate,
    assert_accurate_transposed,
    blocks_of,
    decoded_product,
    dense,
    eventually,
    normal,
    on_scheduler,
    pieces_held,
    row_error,
    scattered,
)

from dask_cpcode import AccuracyWarning, coded, testing
from dask_cpcode._command.local import scatter_rows

pytestmark = allow_waste

A, x = normal(301, 20), normal(20)
S = scattered(301, 20, 0.2)
FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}


@pytest.fixture
def product(client):
    def product(matrix, x, **options):
        with coded(matrix, timeout=20, **{"scheme": "cp"} | options) as C:
            return decoded_product(client, C, x)

    return product


@pytest.mark.parametrize("kind", FORMS)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("low", "high", "x_size"),
    [
        (-8, 7, 1),
        (290, 307, 1e-3),
        (-320, -290, 1e300),
        (-300, 0, 1e306),
        (0, 300, 1e-305),
    ],
)
def test_rows_of_any_size(product, kind, dtype, low, high, x_size):
    sizes = 10.0 ** np.random.default_rng(0).uniform(low, high, (301, 1))
    matrix = normal(301, 20, dtype=dtype) * sizes
    matrix[::9] = 0
    y = product(FORMS[kind](matrix), x * x_size)
    assert_accurate(y, matrix, x * x_size)
    assert not np.signbit(y[::9].real).any()


def test_float32_stays_float32(client):
    with coded(A.astype("f4")) as C:
        y = decoded_product(client, C, x.astype("f4"))
        assert y.dtype == C.dtype == np.float32
        assert_accurate(y, A.astype("f4"), x.astype("f4"), 1e-5)
        assert not any(
            pieces_held(client, lambda p: blocks_of(p)[0].itemsize - 4).values()
        )


@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize("wrap", [np.asarray, da.from_array, scipy.sparse.csr_array])
def test_float32_times_float64_is_as_accurate_as_numpy(client, dtype, wrap):
    matrix = normal(301, 20, dtype=dtype)
    with coded(wrap(matrix), scheme="cp", timeout=30) as C:
        # Workers are frozen already when the first wide x comes.
        C.wait()
        with testing.freeze(client, C.workers[2:4]):
            assert_accurate(C @ x, matrix, x)
        assert_accurate(decoded_product(client, C, x), matrix, x)
        b = A[:, 0]
        assert_accurate_transposed(decoded_product(client, C.T, b), matrix, b)


def test_float32_rows_that_only_a_frozen_worker_has_give_a_warning_and_heal(client):
    matrix = A.astype("f4")
    with dask.config.set({"cpcode.patience": "0.3s"}):
        C = coded(scatter_rows(client, matrix, sorted(client.nthreads())), timeout=30)
    with C:
        C.wait()
        with (
            testing.freeze(client, C.workers[2]),
            pytest.warns(AccuracyWarning, match="rebuilt from sums of rows"),
        ):
            assert_accurate(C @ x, matrix, x, 2e-5)
        eventually(lambda: row_error(C @ x, matrix, x) < 1e-13)


def test_float16_has_wider_arithmetic_inside(product):
    matrix, vector = (A * 3000).astype("f2"), (x / 100).astype("f2")
    y = product(matrix, vector)
    assert y.dtype == np.float16
    assert_accurate(y, matrix, vector, np.finfo("f2").eps)


@pytest.mark.parametrize("kind", FORMS)
@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "u4", "i8", "u8"])
def test_integers_are_exact_and_take_a_float_x_too(client, kind, dtype):
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2**64, (302, 20), "u8")
    values = bits % 7 == 0 if dtype == "?" else bits.astype(dtype)
    matrix, vector = values[1:], values[0]
    matrix[::2] = bits[1::2] % 2
    with coded(FORMS[kind](matrix), scheme="cp") as C:
        for exact in (vector, vector.astype("i2")):
            if np.result_type(matrix, exact).kind != "f":
                y = decoded_product(client, C, exact)
                np.testing.assert_array_equal(y.compute(), matrix @ exact, strict=True)
        assert_accurate(decoded_product(client, C, x), matrix, x)


@pytest.mark.parametrize("scheme", ["quaternion", "reed-solomon"])
def test_integers_are_exact_in_a_scheme_that_rounds(client, scheme):
    matrix = np.arange(6000).reshape(300, 20) << 40
    with coded(matrix, scheme=scheme) as C:
        for side, plain in ((C, matrix), (C.T, matrix.T)):
            y = decoded_product(client, side, plain[1] + 1)
            np.testing.assert_array_equal(y, plain @ (plain[1] + 1))


@pytest.mark.parametrize("kind", FORMS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_nan_and_infinity_in_a_stay_in_their_rows(product, kind, dtype):
    matrix = A.astype(dtype)
    matrix[5, 3], matrix[6, :2], matrix[200, 7] = np.nan, [np.inf, -np.inf], np.inf
    y = product(FORMS[kind](matrix), abs(x))
    clean = np.isfinite(matrix).all(axis=1)
    np.testing.assert_array_equal(np.isfinite(y), clean)
    assert_accurate(y[clean], matrix[clean], abs(x))
    assert np.isnan(y[[5, 6]]).all()
    assert y[200] == np.inf or dtype is complex  # BLAS makes that one NaN.


@pytest.mark.parametrize("odd", [np.nan, np.inf])
@pytest.mark.parametrize("matrix", [dense(S), S], ids=FORMS)
def test_nan_and_infinity_in_x(client, matrix, odd):
    vectors = normal(20, 2)
    vectors[4, 0] = odd
    with coded(matrix) as C, np.errstate(invalid="ignore"):
        np.testing.assert_allclose(C @ vectors, matrix @ vectors, atol=1e-12)


def test_nan_in_x_does_not_wait_where_a_is_dense(client):
    with coded(A, timeout=20) as C:
        C @ x
        assert np.isnan(decoded_product(client, C, x * np.nan)).all()


def test_the_accuracy_warning_names_a_choice_that_is_safe():
    matrix = normal(9600, 20, dtype="f4")
    with pytest.warns(AccuracyWarning, match="scheme='auto'") as caught:
        risky = coded(matrix, n=12, k=8, scheme="cp")
    assert caught[0].filename == __file__
    with risky, coded(matrix, n=12, k=8) as safe:
        assert safe.amplification < np.finfo("f4").eps ** -0.5 < risky.amplification


@pytest.mark.parametrize("shape", [(0, 5), (1, 5), (3, 5), (131, 1), (7, 0), (0, 0)])
@pytest.mark.parametrize("wrap", [np.asarray, da.from_array, scipy.sparse.csr_array])
def test_any_shape(client, shape, wrap):
    matrix = normal(*shape)
    with coded(wrap(matrix)) as C:
        assert (C.shape, C.T.shape, C.ndim) == (shape, shape[::-1], 2)
        for side, plain in ((C, matrix), (C.T, matrix.T)):
            vector = normal(plain.shape[1])
            C.wait()
            with testing.freeze(client, C.workers[:2]):
                assert_accurate(side @ vector, plain, vector)
            assert side.stats().rescued or not matrix.size


def test_uneven_and_empty_chunks_on_both_axes(product):
    source = da.from_array(A, chunks=((0, 100, 0, 1, 200, 0), (3, 0, 17)))
    assert_accurate(product(source, x), A, x)


def test_unknown_chunk_sizes(product):
    source = da.from_array(A, chunks=(50, 8))
    assert_accurate(product(source[source[:, 0] > 0], x), A[A[:, 0] > 0], x)
    keep = A[0] > 0
    assert_accurate(product(source[:, source[0] > 0], x[keep]), A[:, keep], x[keep])
    frame = dd.from_pandas(pd.DataFrame(A), npartitions=4)
    assert_accurate(product(frame[frame[0] > 0].to_dask_array(), x), A[A[:, 0] > 0], x)


@pytest.mark.parametrize(
    "convert",
    [scipy.sparse.csr_matrix, scipy.sparse.coo_array, sparse.COO.from_numpy],
    ids=["csr_matrix", "coo_array", "sparse"],
)
def test_sparse_chunks_stay_sparse(client, convert):
    source = da.from_array(dense(S), chunks=(70, 12)).map_blocks(convert)
    with coded(source, scheme="cp") as C:
        assert_accurate(decoded_product(client, C, x), S, x)
        assert_accurate(decoded_product(client, C.T, A[:, 0]), S.T, A[:, 0])
        assert not any(
            pieces_held(client, lambda p: blocks_of(p)[0].format != "csr").values()
        )


def test_from_zarr(product, tmp_path):
    da.from_array(A, chunks=(64, 8)).to_zarr(tmp_path / "A.zarr")
    assert_accurate(product(da.from_zarr(tmp_path / "A.zarr"), x), A, x)


def test_after_a_p2p_rechunk(product):
    source = da.from_array(A, chunks=(-1, 2)).rechunk((30, -1), method="p2p")
    assert_accurate(product(source, x), A, x)


def test_numpy_arrays_of_every_kind(product, tmp_path):
    np.save(tmp_path / "A.npy", A)
    frozen = A.copy()
    frozen.flags.writeable = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        matrix = np.matrix(A)
    for variant in (
        np.asfortranarray(A),
        np.repeat(A, 2, axis=1)[:, ::2],
        A[::-1].copy()[::-1],
        frozen,
        np.load(tmp_path / "A.npy", mmap_mode="r"),
        A.astype(">f8"),
        da.from_array(A.astype(">f8"), chunks=100),
        matrix,
        A.tolist(),
        pd.DataFrame(A),
    ):
        y = product(variant, x.astype(">f8"))
        assert y.dtype == np.dtype("f8")
        assert_accurate(y, A, x)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("format", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
def test_scipy_formats(product, format, kind):
    assert_accurate(product(getattr(scipy.sparse, f"{format}_{kind}")(S), x), S, x)


def test_untidy_csr_is_read_right_and_left_alone(product):
    data, indices = np.array([1.0, 2, 0, 3, 4]), np.array([5, 2, 7, 5, 0], np.int64)
    indptr = np.array([0, 4, 4, 5], np.int64)
    matrix = scipy.sparse.csr_array(
        (data.copy(), indices.copy(), indptr), shape=(3, 20)
    )
    assert_accurate(product(matrix, x), matrix.copy(), x)
    np.testing.assert_equal((matrix.data, matrix.indices), (data, indices))


@pytest.mark.parametrize("kind", [sparse.COO, sparse.GCXS, sparse.DOK])
def test_pydata_sparse(product, kind):
    assert_accurate(product(kind.from_numpy(dense(S)), x), S, x)


def test_a_large_matrix_does_not_travel_in_the_graph(client):
    def bytes_in_tasks(scheduler):
        return sum(len(pickle.dumps(ts.run_spec)) for ts in scheduler.tasks.values())

    matrix = normal(5000, 1000)
    with coded(matrix) as C:
        assert on_scheduler(client, bytes_in_tasks) < 10_000
        assert_accurate(decoded_product(client, C, matrix[0]), matrix, matrix[0])
        matrix *= -1
        assert_accurate(C @ matrix[0], -matrix, matrix[0])
        assert_accurate(C.T @ matrix[:, 0], -matrix.T, matrix[:, 0])
        testing.kill(client, C.workers[2])
        assert_accurate(decoded_product(client, C, matrix[0]), -matrix, matrix[0])


@pytest.mark.parametrize(
    "operand",
    [
        x[:, None],
        normal(20, 5),
        np.empty((20, 0)),
        normal(20, 3, dtype=complex).T.copy().T,
        x.tolist(),
        pd.Series(x, index=range(100, 120)),
        scipy.sparse.csc_array(normal(20, 2)),
        scipy.sparse.coo_array(x),
        sparse.COO.from_numpy(x),
    ],
    ids=lambda operand: f"{type(operand).__name__}{np.shape(operand)}",
)
def test_x_in_any_container(product, operand):
    assert_accurate(product(A, operand), A, operand)


@pytest.mark.parametrize("transport", ["tasks", "direct"])
def test_nothing_is_shared_with_the_caller(transport):
    matrix, vector = A.copy(), x.copy()
    with coded(matrix, stragglers=0, transport=transport) as C:  # In this process.
        y = C @ vector
        np.testing.assert_equal((matrix, vector), (A, x))
        matrix[:], vector[:], y[:] = 0, 0, 0
        assert_accurate(C @ x, A, x)
        assert_accurate(C.T @ A[:, 0], A.T, A[:, 0])


@pytest.mark.parametrize(
    ("matrix", "error", "words"),
    [
        (x, ValueError, r"1-D with shape \(20,\).*A\[None, :\]"),
        (da.ones((2, 3, 4)), ValueError, "3-D"),
        (A.astype(object), TypeError, "dtype object.*astype"),
        (np.array([["a"]]), TypeError, "dtype <U1"),
        (np.zeros((2, 2), "M8[s]"), TypeError, "datetime64"),
        (np.zeros((2, 2), "m8[s]"), TypeError, "timedelta64"),
        (np.ma.masked_less(A, 0), TypeError, "masked.*filled"),
        (da.ma.masked_less(da.from_array(A), 0), TypeError, "masked"),
        (sparse.full((3, 3), 2.0), ValueError, "fill value 2.0"),
        (dask.delayed(A), TypeError, "from_delayed"),
        ("A.mtx", TypeError, "not a str"),
    ],
)
def test_unfit_matrices_are_refused(matrix, error, words):
    with pytest.raises(error, match=words):
        coded(matrix)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"n": 4, "k": 5}, ValueError, "k=5 .* n=4"),
        ({"n": 7}, ValueError, "needs 7 workers.*only 6"),
        ({"k": 7}, ValueError, "needs 7 workers.*only 6"),
        ({"n": 4, "stragglers": 4}, ValueError, "stragglers=3 or fewer"),
        ({"n": 6, "k": 4, "stragglers": 1}, ValueError, "disagree"),
        ({"n": 10**6}, ValueError, "limit of 2,048"),
        ({"n": 100, "k": 50}, ValueError, "limit of 8"),
        ({"n": 0}, ValueError, "at least 1"),
        ({"stragglers": -1}, ValueError, "at least 0"),
        ({"n": 4.0}, TypeError, "integer"),
        ({"storage": 0.25}, ValueError, "above 1/k = 0.25.*storage=0.281"),
        ({"k": 3, "storage": 1 / 3}, ValueError, "above 1/k"),
        ({"storage": float("nan")}, ValueError, "finite"),
        ({"storage": "half"}, TypeError, "fraction"),
        ({"storage": 0.3, "scheme": "replicate"}, ValueError, "1/2 of the rows"),
        ({"scheme": "rs"}, ValueError, "'reed-solomon'"),
        ({"transport": "udp"}, ValueError, "'direct'"),
        ({"ask": "some"}, ValueError, "'all'"),
        ({"timeout": -1}, ValueError, "negative"),
        ({"timeout": "soon"}, TypeError, "seconds"),
        ({"workers": ["nobody"]}, ValueError, "nobody"),
        ({"workers": [0, 1], "n": 3}, ValueError, "workers= names only 2"),
        ({"client": "tcp://127.0.0.1:1"}, TypeError, "Client"),
    ],
)
def test_bad_arguments_are_refused(client, arguments, error, words):
    with pytest.raises(error, match=words):
        coded(A, **arguments)


def test_storage_a_hair_above_the_least(product):
    assert_accurate(product(A, x, storage=0.25 + 1e-12), A, x)
    with pytest.raises(ValueError, match=r"too close to 1/k.*storage=0\.2501"):
        coded(da.ones((10**6, 10)), scheme="cp", storage=0.25 + 1e-12)


def test_an_unfit_x_is_refused_and_the_array_works_on(client):
    with coded(A) as C:
        for operand, error, words in [
            (normal(301), ValueError, r"\(301, 20\).*\(301,\).*\.T"),
            (da.ones(19), ValueError, "needs 20 rows, not 19"),
            (2.0, ValueError, "vector or a matrix"),
            (normal(20, 2, 2), ValueError, "needs 20 rows, not 2"),
            (["a"] * 20, TypeError, "dtype"),
            (np.ma.masked_less(x, 0), TypeError, "masked"),
        ]:
            with pytest.raises(error, match=words):
                C @ operand
        with pytest.raises(ValueError, match=r"b of shape \(20,\)"):
            x @ C
        with testing.freeze(client, C.workers[5]):
            assert_accurate(C @ x, A, x)


def test_an_error_in_a_chunk_reaches_the_caller_with_its_traceback(client):
    def load_my_rows(chunk):
        raise KeyError("no such table")

    with coded(da.from_array(A, chunks=100).map_blocks(load_my_rows, meta=A[:0])) as C:
        for use in (lambda: C @ x, C.wait):
            with pytest.raises(KeyError, match="no such table") as caught:
                use()
            assert "load_my_rows" in "".join(traceback.format_tb(caught.tb))


@pytest.mark.parametrize(
    ("chunk", "error", "words"),
    [
        (A[:5], ValueError, r"shape \(5, 20\)"),
        (A * 1j, TypeError, "dtype complex128"),
        (np.ma.masked_less(A, 0), TypeError, "masked"),
    ],
    ids=["shape", "dtype", "mask"],
)
def test_a_chunk_that_is_not_as_declared_is_refused(client, chunk, error, words):
    source = da.from_delayed(dask.delayed(lambda: chunk)(), A.shape, float)
    with coded(source) as C, pytest.raises(error, match=words):
        C @ x
