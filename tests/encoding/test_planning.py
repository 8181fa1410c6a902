"""Sparse shares, the planner, and the warnings before memory is spent."""

import itertools
import re
import tempfile
import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from helpers import (
    MATRIX_NAMES,
    SCHEMES,
    allow_waste,
    assert_accurate,
    banded,
    decoded_product,
    entries,
    leftovers,
    normal,
    pieces_held,
    real_matrix,
    scattered,
)
from offline import chooser_for, offline

from dask_cpcode import StorageWarning, coded, plan
from dask_cpcode._codes import sizing
from dask_cpcode._codes.sizing import CodeRequest
from dask_cpcode._stripes import blocks


def arrow(rows):
    matrix = banded(rows, 10).tolil()
    matrix[rows // 3, :] = 1
    return matrix.tocsr()


GENERATED = {
    "dense": lambda: normal(1000, 300),
    "integers": lambda: (banded(5000, 5) * 10).astype(int),
    "band": lambda: banded(40_000, 10),
    "scattered": lambda: scattered(20_000, 20_000, 0.001),
    "arrow": lambda: arrow(30_000),
}


def grid(side, reach):
    """A stencil on a cube, in natural order."""
    line = banded(side, reach)
    if reach == 1:
        return scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line, "csr")
    return scipy.sparse.kron(scipy.sparse.kron(line, line), line, "csr")


def chunked(matrix, rows):
    return da.from_array(matrix, chunks=(rows, -1), asarray=False)


@pytest.mark.parametrize("name", [*MATRIX_NAMES, *GENERATED])
def test_estimates_are_within_a_tenth_of_the_encoding(name):
    matrix = GENERATED[name]() if name in GENERATED else real_matrix(name)
    matrix = blocks.compact(matrix)
    source = chunked(matrix, matrix.shape[0] // 3)
    plans = [plan(given, n=6, stragglers=2) for given in (matrix, source)]
    for scheme in SCHEMES:
        array = offline(matrix, scheme=scheme)
        nbytes = array.by_position(lambda _, piece: piece.nbytes)
        counts = array.by_position(
            lambda at, piece: entries(piece) * (at.kind != "exact")
        )
        for estimate in (found.schemes[scheme] for found in plans):
            assert estimate.nbytes == pytest.approx(max(nbytes), rel=0.1)
            assert estimate.nonzeros == pytest.approx(max(counts), rel=0.1)
            redundancy = sum(nbytes) / blocks.nbytes(blocks.compact(matrix))
            assert estimate.redundancy == pytest.approx(redundancy, rel=0.1)


@pytest.mark.parametrize(
    ("make", "slack"),
    [
        *((make, 0.2) for make in GENERATED.values()),
        (lambda: banded(50_000, 0), 0.2),
        # Every fourth row of this one skips columns, which the estimate does not see.
        (lambda: grid(40, 1), 0.4),
    ],
    ids=[*GENERATED, "diagonal", "grid"],
)
def test_the_planned_traffic_is_near_that_of_the_columns_that_are_used(make, slack):
    matrix = blocks.compact(make())
    source = chunked(matrix, matrix.shape[0] // 3)
    plans = [plan(given, n=6, stragglers=2) for given in (matrix, source)]
    for scheme in ("cp", "replicate"):
        layout = chooser_for(matrix, 6, 4, scheme=scheme).layout(scheme)
        shares = [[] for _ in range(6)]
        for stripe in layout.stripes:
            for slot in stripe.row_slots[: 1 if layout.copies else None]:
                shares[stripe.positions[slot]] += itertools.chain(*stripe.rows(slot))
        used = sum(np.count_nonzero(abs(matrix[rows]).sum(axis=0)) for rows in shares)
        for found in plans:
            expected = pytest.approx(8 * (matrix.shape[0] + used), rel=slack)
            assert found.schemes[scheme].traffic == expected


def test_auto_weighs_what_travels_beside_what_is_held():
    cube = blocks.compact(grid(32, 2))
    for given in cube, chunked(cube, 6000):
        found = plan(given, n=20)
        assert found.schemes["quaternion"].nbytes < found.schemes["replicate"].nbytes
        assert found.recommended == "replicate"
    assert "network traffic" in chooser_for(cube, 20, 18).choose()[1]


def test_planning_a_dense_dask_array_computes_nothing():
    def never(chunk):
        raise AssertionError("computed")

    source = da.ones((10**6, 10**4)).map_blocks(never, meta=np.empty((0, 0)))
    table = plan(source, n=6)
    assert table.recommended == "cp"
    assert all(word in str(table) for word in [*SCHEMES, "redundancy", "Recommended"])
    assert plan(source, n=20, stragglers=4).recommended == "quaternion"


def fullest(client, matrix):
    return max(
        pieces_held(client, lambda piece: piece.nbytes).values()
    ) / blocks.nbytes(matrix)


def test_the_band_of_the_paper_stays_sparse(client):
    matrix, x = banded(12_000, 304), normal(12_000)
    with coded(matrix) as C:
        assert C.scheme == "cp"
        np.testing.assert_allclose(
            decoded_product(client, C, x), matrix @ x, atol=1e-10
        )
        assert 0.25 < fullest(client, matrix) <= 0.36


@allow_waste
def test_a_million_rows(client):
    matrix, x = banded(1_000_000, 2), normal(1_000_000)
    with coded(matrix, scheme="cp") as C:
        np.testing.assert_allclose(
            decoded_product(client, C, x), matrix @ x, atol=1e-11
        )


@pytest.mark.parametrize("wrap", [lambda A: A, lambda A: chunked(A, 2000)])
def test_a_scattered_matrix_is_warned_of_and_auto_replicates_it(client, wrap):
    matrix, x = blocks.compact(scattered(12_000, 12_000, 0.002)), normal(12_000)
    with (
        warnings.catch_warnings(),
        pytest.raises(StorageWarning, match=r"1\.\d\d of A.*0\.5\d of A.*'replicate'"),
    ):
        coded(wrap(matrix), scheme="cp")  # The suite turns this warning into an error.
    assert not [name for name in leftovers(client) if "share" in str(name)]
    with coded(wrap(matrix)) as C:
        assert C.scheme == "replicate"
        np.testing.assert_array_equal(decoded_product(client, C, x), matrix @ x)
        assert fullest(client, matrix) <= 0.56


@pytest.mark.parametrize(
    ("matrix", "n", "k", "scheme"),
    [
        (normal(600, 40), 6, 4, "cp"),
        (normal(5, 5), 6, 4, "cp"),
        (normal(9000, 9), 8, 6, "cp"),
        (normal(9000, 9, dtype="f4"), 6, 4, "cp"),
        (normal(9000, 9), 16, 14, "quaternion"),
        (np.ones((9000, 9), "i1"), 6, 4, "cp"),
        (banded(9000, 30), 6, 4, "cp"),
        (normal(9000, 40), 14, 8, "quaternion"),
        (np.ones((9000, 40), int), 14, 8, "quaternion"),
        (banded(9000, 100), 14, 8, "quaternion"),
        (normal(96, 9000), 6, 4, "quaternion"),
        (normal(6, 90_000), 6, 4, "replicate"),
        (scattered(9000, 9000, 0.001), 6, 4, "replicate"),
    ],
    ids=range(13),
)
def test_auto_takes_cp_where_it_is_accurate_and_compact(matrix, n, k, scheme):
    assert chooser_for(matrix, n, k).choose()[0] == scheme
    assert plan(matrix, n, k).recommended == scheme


@pytest.mark.parametrize("name", [*MATRIX_NAMES, *GENERATED])
def test_auto_puts_little_more_than_half_of_a_on_a_worker(name):
    matrix = GENERATED[name]() if name in GENERATED else real_matrix(name)
    matrix = blocks.compact(matrix)
    array = offline(matrix, scheme=plan(matrix, n=6).recommended)
    held = array.by_position(lambda _, piece: piece.nbytes)
    assert held.max() <= 0.56 * blocks.nbytes(matrix)


@pytest.mark.parametrize(("dtype", "limit"), [("f8", 1e-13), ("f4", 2e-5)])
@pytest.mark.parametrize(
    ("n", "k"), [(6, 4), (8, 6), (10, 8), (20, 18), (14, 8), (21, 13)]
)
@pytest.mark.parametrize("rows", [900, 9000])
def test_auto_keeps_the_promise_on_rows_that_lie_along_x(dtype, limit, n, k, rows):
    rng = np.random.default_rng(0)
    matrix, x = rng.uniform(1, 2, (rows, 1)).astype(dtype), np.array([1.7], dtype)
    array = offline(matrix, n, k, chooser_for(matrix, n, k).choose()[0])
    for missing in (range(n - k), *(rng.choice(n, n - k, False) for _ in range(8))):
        assert_accurate(array.forward(x, list(missing)), matrix, x, limit)


@pytest.mark.parametrize("n", [6, 7])
def test_auto_keeps_the_float32_promise_on_many_such_rows_whoever_is_missing(n):
    matrix = np.random.default_rng(0).uniform(1, 2, (100_000, 1)).astype("f4")
    x = np.array([1.7], "f4")
    array = offline(matrix, n, n - 2, chooser_for(matrix, n, n - 2).choose()[0])
    for missing in itertools.combinations(range(n), 2):
        assert_accurate(array.forward(x, list(missing)), matrix, x, 2e-5)


def test_choosing_computes_a_lazy_matrix_once(client, tmp_path):
    def load(chunk):
        tempfile.mkstemp(dir=tmp_path)
        return chunk

    matrix, x = banded(3000, 20), normal(3000)
    source = chunked(matrix, 400).map_blocks(load, meta=matrix[:0, :0])
    with coded(source) as C:
        assert "scheme=cp (auto: accurate and compact)" in repr(C)
        assert_accurate(decoded_product(client, C, x), matrix, x)
    assert len(list(tmp_path.iterdir())) == 8


def test_planning_a_huge_empty_matrix_takes_little_memory():
    matrix = scipy.sparse.csr_array(([1.0], ([5], [5])), shape=(10**7, 10**7))
    tracemalloc.start()
    try:
        assert plan(matrix, n=6).shape == matrix.shape
        assert tracemalloc.get_traced_memory()[1] < matrix.indptr.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("arguments", "workers", "sizes"),
    [
        ({}, 1, (1, 1)),
        ({}, 4, (4, 3)),
        ({}, 5, (5, 3)),
        ({}, 1024, (1024, 1021)),
        ({"n": 6}, 9, (6, 4)),
        ({"k": 4}, 7, (7, 4)),
        ({"k": 4}, 100, (12, 4)),
        ({"stragglers": 0}, 6, (6, 6)),
        ({"k": 3, "stragglers": 2}, 9, (5, 3)),
        ({"n": np.int64(5), "stragglers": 1}, 9, (5, 4)),
    ],
)
def test_any_two_sizes_fix_the_third(arguments, workers, sizes):
    assert CodeRequest(**arguments).sizes(workers) == sizes


@pytest.mark.parametrize("n", [21, 64, 140, 1024, 2048])
def test_many_workers_make_disjoint_sets(n):
    stragglers, sets = CodeRequest().arrange(range(n), CodeRequest().sizes(n)[1])
    assert sorted(itertools.chain(*sets)) == list(range(n))
    assert all(3 * stragglers <= len(members) <= 20 for members in sets)


@pytest.mark.parametrize(
    ("hosts", "each", "arguments", "survives"),
    [
        (3, 2, {}, True),
        (3, 3, {}, True),
        (4, 4, {}, True),
        (32, 32, {}, True),
        (4, 4, {"stragglers": 2}, True),
        (3, 3, {"stragglers": 2}, False),
        (2, 4, {}, False),
    ],
)
def test_a_whole_host_may_be_lost_where_the_numbers_allow(
    hosts, each, arguments, survives
):
    names, request = np.repeat(range(hosts), each).tolist(), CodeRequest(**arguments)
    stragglers, sets = request.arrange(names, request.sizes(len(names))[1])
    assert (sizing.host_load(names, sets) <= stragglers) == survives
    assert stragglers == arguments.get("stragglers", stragglers)


def test_a_request_past_a_limit_names_it():
    with pytest.raises(ValueError, match="limit of 2,048"):
        plan(np.ones((9, 9)), n=2049)
    with pytest.raises(ValueError, match=r"limit is 128.*storage=0\.001") as caught:
        plan(np.ones((9, 9)), n=1000, k=998, storage=1 / 997)
    storage = float(re.search(r"Use storage=([\d.]+)", str(caught.value))[1])
    assert (
        max(map(len, CodeRequest(storage=storage).arrange(range(1000), 998)[1])) <= 128
    )


def test_replication_is_exact_at_any_range(client):
    matrix = scipy.sparse.csr_array(np.tile([1e300, 1e-300], (9, 1)))
    with coded(matrix, scheme="replicate") as C:
        assert (decoded_product(client, C, [0, 1.0]) == 1e-300).all()
        assert C.amplification == 1
        assert_accurate(C @ [1.0, 0], matrix, [1.0, 0], 0)
