"""Rows as references to chunks, with no cluster."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import sparse
from helpers import dense, normal, scattered
from hypothesis import given
from hypothesis import strategies as st

from dask_cpcode._stripes import blocks, views
from dask_cpcode._stripes.layout import places, shared_rows
from dask_cpcode._stripes.orders import Order, carry_out
from dask_cpcode._stripes.pieces import Rows, Tile
from dask_cpcode._stripes.views import Part, View

A = normal(900, 200) * (normal(900, 200, seed=1) > 0)
CHUNKS = {
    "C order": (np.asarray, True),
    "Fortran order": (np.asfortranarray, True),
    "csr_array": (scipy.sparse.csr_array, True),
    "csr_matrix": (scipy.sparse.csr_matrix, True),
    "csc": (scipy.sparse.csc_array, False),
    "coo": (scipy.sparse.coo_array, False),
    "pydata": (sparse.COO.from_numpy, False),
    "another dtype": (np.longdouble, False),
}


@pytest.mark.parametrize("kind", CHUNKS)
@pytest.mark.parametrize("rows", [range(100, 300), range(900)])
def test_a_view_holds_no_entries_and_shares_those_of_a_plain_chunk(kind, rows):
    wrap, plain = CHUNKS[kind]
    chunk, x = wrap(A), normal(200, 1)
    assert views.cut_chunk(chunk, A.shape, A.dtype, rows)[1] == plain
    part = Part("key", A.shape, rows, range(len(rows)), 0, plain)
    view = View((len(rows), 200), A.dtype, (part,))
    assert len(pickle.dumps(view)) < 1000
    piece = view.resolve({"key": chunk}.get)
    y = carry_out(Order((0,), x), [(0, piece, ())]).values
    np.testing.assert_allclose(y, A[rows] @ x)
    if plain:
        held = chunk if isinstance(chunk, np.ndarray) else chunk.data
        assert np.shares_memory(blocks.values(piece.joined()), held)


@pytest.mark.parametrize("matrix", [normal(3000, 200), scattered(3000, 200, 0.5)])
def test_the_checksum_sees_entries_and_not_tiles(matrix):
    def tiled(matrix, down, across):
        tiles = [
            Tile(row, column, matrix[row : row + down, column : column + across])
            for row in range(0, 3000, down)
            for column in range(0, 200, across)
        ]
        return views.checksum(Rows(matrix.shape, matrix.dtype, tiles))

    whole = tiled(matrix, 3000, 200)
    assert whole == tiled(matrix, 700, 200) == tiled(matrix, 1100, 70)
    assert whole != tiled(matrix[::-1], 3000, 200)
    changed = matrix.copy()
    blocks.values(changed).flat[-1] += 1e-9
    assert whole != tiled(changed, 700, 70)


runs = st.builds(range, st.integers(0, 40), st.integers(0, 90), st.integers(1, 7))


@given(runs, runs)
def test_the_rows_that_two_runs_share(first, second):
    both = shared_rows(first, second)
    assert list(both) == sorted(set(first) & set(second))
    if both:
        assert [first[at] for at in places(both, first)] == list(both)


def test_rows_that_take_turns_are_woven_together():
    matrix = scattered(90, 20, 0.3)
    found = [
        (Part("key", (90, 20), range(30), range(at, 90, 3), 0), matrix[at::3])
        for at in range(3)
    ]
    np.testing.assert_array_equal(dense(views.woven((90, 20), found)), dense(matrix))
