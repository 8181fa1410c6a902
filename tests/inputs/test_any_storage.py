"""What multiplies is taken however it is stored, by `coded` and by the estimators."""

import sys
import threading

import cloudpickle
import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import xarray
from helpers import assert_accurate, normal
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_cpcode import coded
from dask_cpcode._inputs.matrices import check_matrix
from dask_cpcode._stripes import blocks
from dask_cpcode.decomposition import PCA
from dask_cpcode.linear_model import Ridge
from dask_cpcode.solvers import gradient_descent, objective

# Workers need not import this file's libraries.
cloudpickle.register_pickle_by_value(sys.modules[__name__])

PARTS = ("data", "indices", "indptr")
QUIRKS = ("repeated", "spare room", "strided", "read-only", "swapped", "misaligned")


def stored(kind, seed, dtypes, quirks):
    """A 6 x 6 matrix whose arrays were set by hand, as a reader of files may do."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(4, size=6)
    indices = [rng.choice(6, n, replace="repeated" in quirks) for n in counts]
    indices = np.concatenate([*indices, [0, 0] * ("spare room" in quirks)])
    parts = rng.integers(3, size=len(indices)), indices, np.cumsum([0, *counts])
    matrix = kind((6, 6))
    for name, part, dtype in zip(PARTS, parts, dtypes, strict=True):
        part = part.astype(dtype)
        if "swapped" in quirks and name == "data":
            part = part.astype(part.dtype.newbyteorder())
        if "misaligned" in quirks:
            part = np.frombuffer(
                bytearray(b"\0" + part.tobytes()), part.dtype, offset=1
            )
        part = part.repeat(2)[::2] if "strided" in quirks else part
        part.flags.writeable = "read-only" not in quirks
        setattr(matrix, name, part)
    return matrix


@settings(max_examples=100)
@given(
    st.sampled_from(["csr_array", "csc_array", "csr_matrix"]),
    st.integers(0, 1000),
    st.tuples(
        st.sampled_from(["f8", "f4", "i8", "c16"]),
        *[st.sampled_from(["i4", "i8", "u2"])] * 2,
    ),
    st.sets(st.sampled_from(QUIRKS)),
)
def test_a_sparse_chunk_multiplies_as_its_own_operator_does(kind, seed, dtypes, quirks):
    matrix, x = stored(getattr(scipy.sparse, kind), seed, dtypes, quirks), normal(6, 2)
    expected, before = matrix @ x, [getattr(matrix, name).copy() for name in PARTS]
    block = blocks.as_block(matrix)
    for rows in range(6), range(1, 4), range(0, 6, 2):
        part = blocks.cut_rows(block, rows)
        for held in part, blocks.stack([part]), blocks.private_copy(part, part.dtype):
            np.testing.assert_allclose(held @ x, expected[rows], atol=1e-12)
            found = blocks.transposed(held) @ x[rows]
            np.testing.assert_allclose(
                found, (matrix @ np.eye(6))[rows].T @ x[rows], atol=1e-12
            )
    for name, old in zip(PARTS, before, strict=True):
        np.testing.assert_array_equal(getattr(matrix, name), old, strict=True)


@pytest.mark.parametrize("entry", [np.True_, np.int8(100), np.uint8(200)], ids=repr)
def test_repeated_entries_count_in_full_though_their_sum_overflows(entry):
    A = scipy.sparse.coo_array((np.full(3, entry), ([0, 0, 2], [1, 1, 0])), (3, 2))
    x = normal(2)
    with coded(A) as C:
        np.testing.assert_allclose(C @ x, A @ x, atol=1e-12)
    np.testing.assert_allclose(Ridge(0).fit(A, A @ x).coef_, x)
    lazy = da.from_delayed(dask.delayed(A), A.shape, meta=A.tocsr()[:0, :0])
    with pytest.raises(ValueError, match=r"several times.*astype"), coded(lazy) as C:
        C @ x


def two_index_types(chunk):
    chunk = scipy.sparse.csr_array(chunk)
    chunk.indptr = chunk.indptr.astype(np.int64)
    return chunk


def test_chunks_with_two_index_types(client):
    A, x = normal(200, 30), normal(30)
    with coded(
        da.from_array(A, (50, 30)).map_blocks(two_index_types), scheme="cp"
    ) as C:
        C.wait()
        assert_accurate(C @ x, A, x)


CONTAINERS = [
    np.asfortranarray,
    np.ndarray.tolist,
    lambda A: A.view(np.matrix),
    lambda A: A.astype(A.dtype.newbyteorder()),
    lambda A: memoryview(A.astype(float)),
    pd.DataFrame,
    lambda A: pd.DataFrame(A, columns=["a", 1, ("b", 2)]),
    lambda A: pd.DataFrame(A, columns=["a", "a", "b"]),
    lambda A: pd.DataFrame(A).astype(object),
    lambda A: pd.DataFrame(A.astype(int)).astype("category"),
    lambda A: pd.DataFrame(A.astype(int)).astype("Int8"),
    lambda A: pd.DataFrame(A.astype(float)).astype(pd.SparseDtype(float, 0)),
    lambda A: dd.from_pandas(pd.DataFrame(A.astype(int), columns=["a", 1, 2.5]), 2),
    xarray.DataArray,
    lambda A: xarray.DataArray(sparse.COO.from_numpy(A.astype(float))),
    lambda A: A.astype(np.longdouble),
    lambda A: sparse.DOK.from_numpy(A.astype(float)),
    lambda A: two_index_types(A.astype(float)),
    lambda A: scipy.sparse.dok_array(A.astype(int)),
    lambda A: scipy.sparse.dia_matrix(A.astype(int)),
    lambda A: da.from_array(A, (5, 2)),
    lambda A: da.from_array(A.astype(int), 5).map_blocks(scipy.sparse.coo_matrix),
]


@pytest.mark.parametrize("seed", range(len(CONTAINERS)))
def test_whatever_coded_takes_the_estimators_take(client, seed):
    rng = np.random.default_rng(seed)
    dtype = rng.choice(["?", "u1", "i8", "f2", "f4", "f8"])
    A, y = rng.integers(2, size=(12, 3)), rng.standard_normal(12)
    X = CONTAINERS[seed](A.astype(dtype))
    check_matrix(X)
    centred = A - A.mean(axis=0)
    coef = np.linalg.solve(centred.T @ centred + np.eye(3), centred.T @ y)
    predicted = Ridge().fit(X, y).predict(X)
    np.testing.assert_allclose(predicted, centred @ coef + y.mean(), atol=1e-5)
    pca = PCA()
    back = pca.inverse_transform(pca.fit_transform(X))
    np.testing.assert_allclose(np.asarray(back), A, atol=1e-5)
    values = np.linalg.svdvals(centred)
    np.testing.assert_allclose(pca.singular_values_, values, atol=1e-5)


def test_an_h5py_dataset(client, tmp_path):
    A, x = normal(60, 3), normal(3)
    with h5py.File(tmp_path / "A.h5", "w") as file:
        file["A"] = A
    with h5py.File(tmp_path / "A.h5") as file:
        lazy = da.from_array(file["A"], 20)
        with coded(lazy) as C:
            assert_accurate(C @ x, A, x)
        np.testing.assert_allclose(Ridge(0).fit(lazy, lazy @ x).coef_, x)


def test_with_no_client_a_graph_need_not_pickle(tmp_path):
    def guarded(chunk):
        with lock:
            return chunk

    A, x, lock = normal(60, 3), normal(3), threading.Lock()
    with h5py.File(tmp_path / "A.h5", "w") as file:
        file["A"] = A
        lazy = da.from_array(file["A"], 20).map_blocks(guarded)
        with coded(lazy) as C:
            assert_accurate(C @ x, A, x)
        np.testing.assert_allclose(Ridge(0).fit(lazy, lazy @ x).coef_, x)


def test_a_column_of_targets():
    A, b = normal(50, 3), normal(50, 1)
    expected = gradient_descent(A, b[:, 0])
    for column in b, da.from_array(b, 20), dd.from_pandas(pd.DataFrame(b), 2):
        np.testing.assert_array_equal(gradient_descent(A, column).x, expected.x)
        assert objective(A, column)(expected.x)[0] == expected.fun


@pytest.mark.parametrize("solver", [gradient_descent, objective])
def test_a_solver_says_to_encode_a_dask_array(solver):
    with pytest.raises(TypeError, match=r"not Array.*coded\(A\)"):
        solver(da.ones((5, 2)), np.ones(5))


def test_masked_chunks_are_refused_by_name(client):
    def masked(values):
        lazy = da.from_array(values, 20)
        return lazy.map_blocks(np.ma.masked_less, 0, meta=values[:0])

    X, y = normal(40, 2), normal(40)
    with pytest.raises(TypeError, match=r"^X is a masked"):
        Ridge().fit(masked(X), y)
    with pytest.raises(TypeError, match=r"^y is a masked"):
        Ridge().fit(X, masked(y))
    pca = PCA(1).fit(X)
    for call in pca.transform, pca.score_samples, pca.fit_transform, pca.fit:
        with pytest.raises(TypeError, match=r"^X is a masked"):
            da.compute(call(masked(X)))
