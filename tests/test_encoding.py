"""Encoding, products and repairs against NumPy, on the real graphs with no cluster."""

import itertools
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from helpers import (
    assert_accurate,
    banded,
    dense,
    encode_here,
    multiply_here,
    normal,
    row_error,
    scattered,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_cpcode.codes.cross_parity import CrossParity
from dask_cpcode.codes.planner import SCHEMES
from dask_cpcode.encoding import pieces, tiles
from dask_cpcode.encoding.layout import Layout, lay_out
from dask_cpcode.encoding.rebuild import rebuild
from dask_cpcode.stripes import blocks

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
def edges(draw, length, unit=1, repeats=False):
    inner = draw(st.lists(st.integers(0, length // unit), max_size=3))
    cuts = sorted(unit * cut for cut in inner)
    return (0, *(cuts if repeats else sorted(set(cuts) - {0, length})), length)


@st.composite
def cases(draw, dtypes=DTYPES):
    rows, columns = draw(st.integers(0, 150)), draw(st.integers(0, 9))
    n = draw(st.integers(1, 7))
    k = draw(st.integers(max(1, n - 3), n))
    code = SCHEMES[draw(st.sampled_from([*SCHEMES, "cp"]))].design(n, k, None, rows)
    dtype = draw(st.sampled_from(dtypes))
    A = values((rows, columns), dtype, draw(st.integers(0, 99)))
    chunks = [np.diff(draw(edges(size, repeats=True))).tolist() for size in A.shape]
    array = da.from_array(A, chunks=tuple(map(tuple, chunks)))
    if dtype != np.float16 and draw(st.booleans()):
        array = array.map_blocks(scipy.sparse.csr_array, meta=array._meta)
    tiling = draw(edges(rows, code.group_rows)), draw(edges(columns))
    layout = Layout(A.shape, dtype, code, *tiling)
    missing = draw(st.permutations(range(n)))[: n - k]
    return A, layout, encode_here(array, layout), missing


def check_product(A, layout, shares, x, slack=1):
    with np.errstate(all="ignore"):
        expected = A @ x
    if expected.dtype.kind in "biu" and not layout.code.exact:
        with pytest.raises(ValueError, match="cannot be exact for integers"):
            multiply_here(layout, shares, x)
        return
    y = multiply_here(layout, shares, x)
    assert (y.shape, y.dtype) == (expected.shape, expected.dtype)
    if expected.dtype.kind in "biu":
        np.testing.assert_array_equal(y, expected)
    elif np.isfinite(expected).all():
        eps = np.finfo(blocks.float_dtype(A.dtype)).eps
        if layout.code.scheme == "reed-solomon":  # Its points are float64.
            eps = max(eps, np.finfo(float).eps)
        limit = 8 * slack * layout.code.amplification * eps + 4 * np.finfo(y.dtype).eps
        assert_accurate(y, A, x, limit)


@settings(max_examples=500)
@given(cases(), st.sampled_from(DTYPES), st.sampled_from([None, 0, 1, 3]))
def test_a_product_is_numpys_whoever_is_missing(case, dtype, width):
    A, layout, shares, missing = case
    x = values((A.shape[1], 1 if width is None else width), dtype, seed=1)
    present = {at: share for at, share in shares.items() if at not in missing}
    check_product(A, layout, present, x[:, 0] if width is None else x)


@settings(max_examples=200)
@given(cases())
def test_a_rebuilt_share_serves_like_the_lost_one(case):
    A, layout, shares, missing = case
    present = {at: share for at, share in shares.items() if at not in missing}
    code = layout.code
    rebuilt = {
        lost: [
            rebuild(
                code, A.dtype, lost, {at: share[i] for at, share in present.items()}
            )
            for i in range(layout.pieces)
        ]
        for lost in missing
    }
    used = dict(itertools.islice((rebuilt | present).items(), code.k))
    x = values((A.shape[1], 2), A.dtype, seed=1)
    check_product(A, layout, used, x, slack=4 * code.amplification)


@settings(max_examples=150)
@given(st.data(), st.booleans(), st.booleans())
def test_nan_and_infinity_change_the_rows_that_they_change_in_numpy(data, sparse, in_x):
    A, x = values((60, 5), np.dtype(float), 0), values((5, 2), np.dtype(float), 1)
    odd = st.sampled_from([np.nan, np.inf, -np.inf])
    for target in [A] * data.draw(st.integers(0, 12)) + [x] * 2 * in_x:
        target.flat[data.draw(st.integers(0, target.size - 1))] = data.draw(odd)
    matrix = scipy.sparse.csr_array(A) if sparse else A
    layout = Layout(A.shape, A.dtype, CrossParity(6, 4, 20), (0, 40, 60), (0, 2, 5))
    shares = encode_here(da.from_array(matrix, chunks=25, asarray=False), layout)
    present = {at: shares[at] for at in ((2, 3, 4, 5) if in_x else (0, 1, 3, 5))}
    with np.errstate(invalid="ignore"):
        expected = matrix @ x
    y = multiply_here(layout, present, x)
    np.testing.assert_allclose(y, expected, rtol=1e-3, equal_nan=True)


def test_tiles_follow_the_chunks_and_pad_once():
    code = CrossParity(6, 4, 128)
    layout = lay_out(((1334,) * 5 + (1330,), (10_000,)), np.dtype(float), code)
    assert layout.column_edges == (0, 10_000)
    assert all(edge % 128 == 0 for edge in layout.row_edges[:-1])
    assert {1280, 2688, 3968} <= set(layout.row_edges)
    assert max(np.diff(layout.row_edges)) * 10_000 * 8 <= 2**25


def test_a_small_share_is_one_piece_however_it_was_chunked():
    layout = lay_out(
        ((10,) * 120, (100,) * 5), np.dtype(float), CrossParity(6, 4, 128), 8
    )
    assert layout.pieces == 1


def test_a_wide_matrix_is_cut_into_bands():
    layout = lay_out(((50,), (10**5,) * 10), np.dtype(float), CrossParity(6, 4, 52))
    assert layout.row_edges == (0, 50)
    assert max(np.diff(layout.column_edges)) * 50 * 8 <= 2**25


def test_sparse_pieces_are_compact_csr_and_never_dense():
    A = banded(200_000, 2)
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    code = CrossParity(6, 4, 128)
    tracemalloc.start()
    try:
        tile = tiles.prepare(A, A.dtype, code, 0)
        piece = pieces.encode(tile, code, 1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6 * blocks.nbytes(A)
    assert piece.floats.format == "csr"
    assert piece.floats.indices.dtype == piece.floats.indptr.dtype == np.int32


@pytest.mark.parametrize("A", [banded(600, 3), scattered(600, 600, 0.01)])
def test_a_peeled_sparse_piece_has_no_fill_in(A):
    code = CrossParity(6, 4, 128)
    tile = tiles.prepare(A, A.dtype, code, 0)
    held = {at: pieces.encode(tile, code, at) for at in range(6)}
    piece = rebuild(code, A.dtype, 4, {at: held[at] for at in range(4)})
    assert piece.floats.nnz == held[4].floats.nnz
    np.testing.assert_allclose(dense(piece.floats), dense(held[4].floats), atol=1e-14)


def test_drift_measures_the_wear_of_repeated_repairs():
    A, x = normal(1024, 40), normal(40, 10)
    code = CrossParity(6, 4, 128)
    layout = lay_out(((1024,), (40,)), A.dtype, code)
    held = {at: share[0] for at, share in encode_here(da.from_array(A), layout).items()}
    rng, worn = np.random.default_rng(0), False
    for _ in range(60):
        lost = rng.choice(6, 2, replace=False).tolist()
        kept = {at: piece for at, piece in held.items() if at not in lost}
        held = kept | {at: rebuild(code, A.dtype, at, kept) for at in lost}
        drift = max(piece.drift for piece in held.values())
        for some in itertools.combinations(held, 4):
            y = multiply_here(layout, {at: [held[at]] for at in some}, x)
            assert row_error(y, A, x) <= max(1e-14, drift * code.amplification)
        worn = worn or drift > 1e-14
    assert worn


def test_an_unpickled_piece_is_aligned():
    code = CrossParity(3, 2, 2)
    piece = pieces.encode(
        tiles.prepare(normal(8, 8), np.dtype(float), code, 0), code, 0
    )
    buffers = []
    data = pickle.dumps(piece, 5, buffer_callback=buffers.append)
    shifted = [memoryview(b"x" + bytes(buffer))[1:] for buffer in buffers]
    assert pickle.loads(data, buffers=shifted).floats.flags.aligned
