"""Sparse shares, the planner, and the warnings before memory is spent."""

import sys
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
    encode_here,
    leftovers,
    normal,
    pieces_held,
    real_matrix,
    scattered,
)

from dask_cpcode import StorageWarning, coded, plan
from dask_cpcode.codes import planner
from dask_cpcode.encoding.layout import lay_out
from dask_cpcode.stripes import blocks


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


def chunked(matrix, rows):
    return da.from_array(matrix, chunks=(rows, -1), asarray=False)


@pytest.mark.parametrize("name", [*MATRIX_NAMES, *GENERATED])
def test_estimates_are_within_a_tenth_of_the_encoding(name):
    matrix = GENERATED[name]() if name in GENERATED else real_matrix(name)
    source = chunked(matrix, matrix.shape[0] // 3)
    plans = [plan(given, n=6, stragglers=2) for given in (matrix, source)]
    for scheme in SCHEMES:
        code = planner.SCHEMES[scheme].design(6, 4, None, matrix.shape[0])
        layout = lay_out(source.chunks, matrix.dtype, code, 1, blocks.nbytes(matrix))
        shares = encode_here(source, layout).values()
        nbytes = [sum(map(sys.getsizeof, share)) for share in shares]
        entries = [sum(blocks.values(p.floats).size for p in share) for share in shares]
        for estimate in (found.schemes[scheme] for found in plans):
            assert estimate.nbytes == pytest.approx(max(nbytes), rel=0.1)
            assert estimate.nonzeros == pytest.approx(max(entries), rel=0.1)
            redundancy = sum(nbytes) / blocks.nbytes(blocks.compact(matrix))
            assert estimate.redundancy == pytest.approx(redundancy, rel=0.1)


def test_planning_a_dense_dask_array_computes_nothing():
    def never(chunk):
        raise AssertionError("computed")

    source = da.ones((10**6, 10**4)).map_blocks(never, meta=np.empty((0, 0)))
    table = plan(source, n=6)
    assert table.recommended == "cp"
    assert all(word in str(table) for word in [*SCHEMES, "redundancy", "Recommended"])
    assert plan(source, n=20, stragglers=4).recommended == "replicate"


def fullest(client, matrix):
    return max(pieces_held(client, sys.getsizeof).values()) / blocks.nbytes(matrix)


def test_the_band_of_the_paper_stays_sparse(client):
    matrix, x = banded(12_000, 304), normal(12_000)
    with coded(matrix, scheme="auto") as C:
        assert C.scheme == "cp"
        np.testing.assert_allclose(
            decoded_product(client, C, x), matrix @ x, atol=1e-10
        )
        assert 0.25 < fullest(client, matrix) <= 0.36


@allow_waste
def test_a_million_rows(client):
    matrix, x = banded(1_000_000, 2), normal(1_000_000)
    with coded(matrix) as C:
        np.testing.assert_allclose(
            decoded_product(client, C, x), matrix @ x, atol=1e-11
        )


@pytest.mark.parametrize("wrap", [lambda A: A, lambda A: chunked(A, 2000)])
def test_a_scattered_matrix_is_warned_of_and_auto_replicates_it(client, wrap):
    matrix, x = blocks.compact(scattered(12_000, 12_000, 0.002)), normal(12_000)
    with (
        warnings.catch_warnings(),
        pytest.raises(StorageWarning, match=r"3\.\d\d of A.*0\.5\d of A.*'replicate'"),
    ):
        coded(wrap(matrix))  # The suite turns this warning into an error.
    assert not [name for name in leftovers(client) if "share" in str(name)]
    with coded(wrap(matrix), scheme="auto") as C:
        assert C.scheme == "replicate"
        np.testing.assert_array_equal(decoded_product(client, C, x), matrix @ x)
        assert fullest(client, matrix) <= 0.56


def test_replication_is_exact_at_any_range(client):
    matrix = scipy.sparse.csr_array(np.tile([1e300, 1e-300], (9, 1)))
    with coded(matrix, scheme="replicate") as C:
        assert (decoded_product(client, C, [0, 1.0]) == 1e-300).all()
        assert C.amplification == 1
        assert_accurate(C @ [1.0, 0], matrix, [1.0, 0], 0)
