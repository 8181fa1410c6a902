"""Layouts, parity, products and repairs against NumPy, with no cluster."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from helpers import (
    SCHEMES,
    assert_accurate,
    assert_accurate_transposed,
    banded,
    dense,
    entries,
    normal,
    row_error,
    scattered,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from offline import Offline, chooser_for, offline

from dask_cpcode._codes.cross_parity import CrossParity
from dask_cpcode._stripes import blocks, parity
from dask_cpcode._stripes.layout import deal, height
from dask_cpcode._stripes.pass_operation import PassOperation
from dask_cpcode._stripes.row_functions import ProductFunction

DTYPES = list(
    map(
        np.dtype,
        [
            "?",
            "i1",
            "u1",
            "i2",
            "i4",
            "u4",
            "i8",
            "u8",
            "f2",
            "f4",
            "f8",
            "g",
            "c8",
            "c16",
        ],
    )
)


def values(shape, dtype, seed):
    rng = np.random.default_rng(seed)
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        array = rng.integers(limits.min, limits.max, shape, dtype, endpoint=True)
        array >>= rng.integers(limits.bits, size=(shape[0], 1), dtype=dtype)
    elif dtype.kind == "b":
        array = rng.random(shape) < 0.3
    else:
        spread = 1 if dtype == np.float16 else 7
        sizes = 10.0 ** rng.uniform(-spread, spread, (shape[0], 1))
        array = (normal(*shape, seed=seed, dtype=dtype) * sizes).astype(dtype)
    array[rng.random(shape) < 0.3] = 0
    return array


@st.composite
def edges(draw, length):
    return (0, *sorted(draw(st.lists(st.integers(0, length), max_size=3))), length)


@st.composite
def cases(draw):
    rows, columns = draw(st.integers(0, 300)), draw(st.integers(0, 9))
    n = draw(st.sampled_from([1, 2, 3, 4, 5, 6, 6, 7, 23]))
    k = draw(st.integers(max(1, n - 3), n))
    dtype = draw(st.sampled_from(DTYPES))
    A = values((rows, columns), dtype, draw(st.integers(0, 99)))
    sparse = dtype != np.float16 and draw(st.booleans())
    matrix = scipy.sparse.csr_array(A) if sparse else A
    down, across = draw(edges(rows)), draw(edges(columns))
    holders = st.one_of(st.none(), st.integers(0, n - 1))
    chunks = [(size, draw(holders)) for size in np.diff(down).tolist()]
    scheme = draw(st.sampled_from([*SCHEMES, "cp"]))
    layout = chooser_for(matrix, n, k, chunks, scheme=scheme).layout(scheme)
    missing = draw(st.permutations(range(n)))[: draw(st.integers(0, n - k))]
    return A, Offline(matrix, layout, (down, across)), missing


def check_product(A, array, x, missing, transposed, worn=False):
    with np.errstate(all="ignore"):
        expected = (A.T if transposed else A) @ x
    y = (array.transposed if transposed else array.forward)(x, missing)
    assert (y.shape, y.dtype) == (expected.shape, expected.dtype)
    if expected.dtype.kind in "biu":
        np.testing.assert_array_equal(y, expected)
    elif np.isfinite(expected).all():
        held = blocks.float_dtype(A.dtype)
        eps = np.finfo(held if worn else np.result_type(held, x.dtype)).eps
        exact_weights = all(code.exact for code in array.layout.codes)
        if A.dtype != np.longdouble or not exact_weights:
            eps = max(eps, np.finfo(float).eps)
        limit = 16 * array.layout.amplification * eps + 4 * np.finfo(y.dtype).eps
        (assert_accurate_transposed if transposed else assert_accurate)(y, A, x, limit)


@settings(max_examples=500)
@given(
    cases(), st.sampled_from(DTYPES), st.sampled_from([None, 0, 1, 3]), st.booleans()
)
def test_a_product_is_numpys_whoever_is_missing(case, dtype, width, transposed):
    A, array, missing = case
    x = values((A.shape[not transposed], 1 if width is None else width), dtype, seed=1)
    check_product(A, array, x[:, 0] if width is None else x, missing, transposed)


@settings(max_examples=150)
@given(cases(), st.booleans())
def test_rebuilt_rows_serve_like_the_lost_ones(case, transposed):
    A, array, missing = case
    array.repair(missing)
    x = values((A.shape[not transposed], 2), A.dtype, seed=1)
    others = [(at + 1) % array.layout.n for at in missing]
    check_product(A, array, x, others, transposed, worn=True)


@settings(max_examples=100)
@given(cases(), st.data())
def test_a_range_of_rows(case, data):
    A, array, missing = case
    x = values((A.shape[1], 2), A.dtype, seed=1)
    rows = slice(*sorted(data.draw(st.integers(0, len(A))) for _ in range(2)))
    y, whole = array.forward(x, missing, rows), array.forward(x)
    assert y.shape == whole[rows].shape
    if A.dtype.kind in "biu":
        np.testing.assert_array_equal(y, whole[rows])
    elif np.isfinite(whole).all():
        eps = max(np.finfo(A.dtype).eps, np.finfo(float).eps)
        assert_accurate(y, A[rows], x, 16 * array.layout.amplification * eps)


@settings(max_examples=150)
@given(st.data(), st.booleans(), st.booleans(), st.booleans())
def test_nan_and_infinity_act_as_in_numpy(data, sparse, in_x, transposed):
    A = values((60, 5), np.dtype(float), 0)
    x = values((60 if transposed else 5, 2), np.dtype(float), 1)
    odd = st.sampled_from([np.nan, np.inf, -np.inf])
    for target in [A] * data.draw(st.integers(0, 12)) + [x] * 2 * in_x:
        target.flat[data.draw(st.integers(0, target.size - 1))] = data.draw(odd)
    matrix = scipy.sparse.csr_array(A) if sparse else A
    array, missing = offline(matrix), () if in_x else (2, 4)
    if data.draw(st.booleans()):
        array.repair((0, 3))
    with np.errstate(invalid="ignore"):
        expected = (matrix.T if transposed else matrix) @ x
    y = (array.transposed if transposed else array.forward)(x, missing)
    tolerance = 1e-12 * abs(A[np.isfinite(A)]).sum() * abs(x[np.isfinite(x)]).max()
    np.testing.assert_allclose(y, expected, 1e-3, tolerance * transposed)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("low", "high", "size"),
    [
        (-70, 70, 1),
        (-300, 300, 1),
        (-70, 0, 1e300),
        (0, 300, 1e-305),
        (-320, -290, 1e300),
    ],
)
def test_the_transpose_of_rows_of_any_size(wrap, low, high, size):
    A = normal(301, 20) * 10.0 ** np.random.default_rng(0).uniform(low, high, (301, 1))
    b = normal(301) * size
    assert_accurate_transposed(offline(wrap(A)).transposed(b, (1, 2)), A, b)


@pytest.mark.parametrize("dtype", [float, complex, "i1"])
@pytest.mark.parametrize("conjugate", [False, True])
def test_one_pass_gives_the_gram_matrix(dtype, conjugate):
    A, x = (values(shape, np.dtype(dtype), 0) for shape in [(40_000, 30), (30, 2)])
    array = offline(A)
    y = array.run(PassOperation(array.layout, x, ProductFunction(conjugate)))
    expected = (A.conj() if conjugate else A).T @ (A @ x)
    np.testing.assert_allclose(y, expected, 0, 1e-13 * abs(expected).max(), strict=True)


@given(
    st.lists(
        st.tuples(st.integers(0, 99), st.sampled_from([None, 0, 1, 2])), max_size=9
    )
)
def test_dealing_moves_only_what_must_move(chunks):
    rows = sum(size for size, _ in chunks)
    quotas = [len(range(at, rows, 3)) for at in range(3)]
    shares = deal(chunks, quotas, 0)
    assert list(map(height, shares)) == quotas
    assert sorted(itertools.chain(*itertools.chain(*shares))) == list(range(rows))
    holder = [at for size, at in chunks for _ in range(size)]
    for at, share in enumerate(shares):
        kept = sum(holder[row] == at for row in itertools.chain(*share))
        assert kept == min(quotas[at], holder.count(at))


def test_slightly_uneven_chunks_stay_where_they_are():
    chunks = [(1334, at) for at in (3, 1, 0, 5, 4)] + [(1330, 2)]
    shares = deal(chunks, [1334, 1334, 1333, 1333, 1333, 1333], 0.02)
    assert (shares[3], shares[2]) == ((range(1334),), (range(6670, 8000),))


def test_roles_rotate_and_only_parity_is_new():
    A = normal(6000, 10)
    array = offline(A)
    assert [s.positions[:2] for s in array.layout.stripes][:3] == [
        (0, 1),
        (1, 2),
        (2, 3),
    ]
    added = array.by_position(lambda at, piece: entries(piece) * (at.kind != "rows"))
    # Two pieces of 250 rows, as 8 groups of 32 with overhangs of 3 and 4.
    assert added.tolist() == [568 * 10] * 6


@pytest.mark.parametrize("scheme", ["cp", "quaternion", "reed-solomon"])
@pytest.mark.parametrize(
    ("n", "k", "storage"), [(6, 4, 9 / 32), (7, 4, 0.3), (45, 43, 0.025)]
)
def test_storage_bounds_every_worker(scheme, n, k, storage):
    for rows in range(n**2 * 20, n**2 * 100, n**2 * 13 + 1):
        array = offline(np.ones((rows, 1)), n, k, scheme, storage=storage)
        held = array.by_position(lambda _, piece: entries(piece))
        assert held.max() <= storage * rows, rows


def test_sparse_parity_is_compact_csr_and_never_dense():
    A = banded(200_000, 2)
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    strips = [A[at::4] for at in range(4)]
    tracemalloc.start()
    try:
        exponents = parity.exponents_of(strips, A.dtype, scaled=True)
        (coded,) = parity.encode_sparse(
            strips,
            exponents,
            CrossParity(6, 4, 128),
            [1],
            A.dtype,
            groups=50_000 // 32 + 1,
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6 * blocks.nbytes(A)
    assert coded.format == "csr"
    assert coded.indices.dtype == coded.indptr.dtype == np.int32


@pytest.mark.parametrize("A", [banded(600, 3), scattered(600, 600, 0.01)])
def test_peeled_sparse_rows_have_no_fill_in(A):
    array = offline(A)
    before = array.pieces[0, 4, "rows"].joined()
    array.repair((4, 5))
    after = array.pieces[0, 4, "rows"].joined()
    assert after is not before
    assert after.nnz == before.nnz
    np.testing.assert_allclose(dense(after), dense(before), atol=1e-13)


@pytest.mark.parametrize(("scheme", "n", "k"), [("cp", 6, 4), ("quaternion", 14, 8)])
@pytest.mark.parametrize(
    ("dtype", "limit"), [(float, 1e-13), ("f4", 2e-5), ("c8", 2e-5)]
)
def test_repeated_repairs_keep_the_promise(scheme, n, k, dtype, limit):
    A, x = normal(1024, 20, dtype=dtype), normal(20, 3, dtype=dtype)
    array, rng = offline(A, n, k, scheme), np.random.default_rng(0)
    for _ in range(8):
        array.repair(rng.choice(n, n - k, replace=False).tolist())
        missing = rng.choice(n, n - k, replace=False).tolist()
        assert 0 < row_error(array.forward(x, missing), A, x) <= limit


def test_a_sparse_matrix_with_no_census_is_still_cut_into_small_pieces():
    chooser = chooser_for(banded(6000, 1), 6, 4)
    chooser.census, chooser.rough_nbytes = None, 2**32
    layout = chooser.layout(chooser.choose()[0])
    tallest = max(max(stripe.heights) for stripe in layout.stripes)
    assert tallest / 6000 * 2**32 <= 33 * 2**20
