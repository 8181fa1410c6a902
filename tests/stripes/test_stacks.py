"""Joining pieces, and renumbering their columns, save work and change no result."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from helpers import normal, scattered

from dask_cpcode._stripes import renumbering
from dask_cpcode._stripes.orders import Order, carry_out
from dask_cpcode._stripes.pieces import Parity, Rows
from dask_cpcode._stripes.scratch import Scratch
from dask_cpcode._stripes.stacks import Stacking
from dask_cpcode._stripes.used_columns import UsedColumns
from dask_cpcode._stripes.views import Part, View

FLOAT = np.dtype(float)
WORDS = scattered(300, 100_000, 0.0005)


def views_of(chunk, edges, key="chunk"):
    found = []
    for start, stop in itertools.pairwise(edges):
        rows, at = range(start, stop), range(stop - start)
        part = Part(key, chunk.shape, rows, at, 0, plain=True)
        pointers = {0: chunk[start:stop].indptr} if scipy.sparse.issparse(chunk) else {}
        found.append(View((len(at), chunk.shape[1]), chunk.dtype, (part,), pointers))
    return found


def resolved(chunk, stacking, edges=(10, 45, 46, 200)):
    stacks = stacking.stacks(views_of(chunk, edges))
    return [(stack, stack.piece.resolve(lambda key: chunk)) for stack in stacks]


def values(order, stacks):
    return carry_out(order, [(s.first, piece, ()) for s, piece in stacks]).values


def test_only_neighbours_in_one_chunk_are_joined_and_each_thread_gets_some():
    chunk = normal(100, 3)
    pieces = [
        *views_of(chunk, [0, 1, 3, 6, 10]),
        *views_of(chunk, [11, 16, 22]),
        *views_of(chunk, [22, 29], key="other"),
        Parity(normal(8, 3), normal(0, 3), None),
        *views_of(chunk, [29, 38], key="other"),
    ]
    found = [(s.first, s.heights) for s in Stacking(3, FLOAT).stacks(pieces)]
    expected = [(1, 2, 3), (4,), (5, 6), (7,), (8,), (9,)]
    assert found == list(zip([0, 3, 4, 6, 7, 8], expected, strict=True))
    assert [s.piece for s in Stacking().stacks(pieces)] == pieces


@pytest.mark.parametrize("dtype", [np.float32, float, complex, np.int64])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_row_has_the_same_bits_in_a_stack_as_alone(dtype, sparse):
    chunk = (100 * (scattered(300, 77, 0.3) if sparse else normal(300, 77))).astype(
        dtype
    )
    x, b = (9 * normal(77, 1)).astype(dtype), (9 * normal(190, 1)).astype(dtype)
    (joined,) = stacks = resolved(chunk, Stacking(3, x.dtype))
    assert len(joined[1].tiles) == (1 if sparse else 3)
    order = Order((0, 1, 2), x)
    alone = values(order, resolved(chunk, Stacking()))
    np.testing.assert_array_equal(values(order, stacks), alone)

    (joined,) = stacks = resolved(chunk, Stacking(3, x.dtype, transposed=True))
    assert len(joined[1].tiles) == (3 if dtype is np.float32 else 1)
    expected, tolerance = chunk[10:200].T @ b, 1e-5 if dtype is np.float32 else 1e-13
    found = values(Order((0, 1, 2), weights=[b]), stacks)
    assert abs(found - expected).max() <= tolerance * abs(expected).max()


@pytest.mark.parametrize("transposed", [False, True])
def test_renumbered_columns_give_the_same_bits_from_the_second_order_on(transposed):
    used, scratch = UsedColumns.of(Rows.of(WORDS)), Scratch(2**22)
    order = Order((0, 1, 2), normal(WORDS.shape[1], 1), used=used).narrowed()
    if transposed:
        order = order._replace(x=None, weights=[normal(190, 1)])
    assert renumbering.suits(order)
    # As if Dask had computed the chunk again, with as many entries in other columns.
    other = WORDS.copy()
    other.indices = np.roll(other.indices, 1)
    stacks = resolved(WORDS, Stacking(2, FLOAT, transposed))
    assert renumbering.renumbered(order, stacks, scratch) is None
    for chunk in WORDS, WORDS, other:
        stacks = resolved(chunk, Stacking(2, FLOAT, transposed))
        narrow = renumbering.renumbered(order, stacks, scratch)
        assert {piece.shape[1] for _, piece in narrow} == {used.count}
        found = values(order._replace(used=None), narrow)
        np.testing.assert_array_equal(found, values(order.widened(), stacks))
    assert scratch.nbytes == WORDS[10:200].indices.nbytes


def test_columns_keep_their_numbers_if_there_is_no_memory_for_new_ones():
    used, scratch = UsedColumns.of(Rows.of(WORDS)), Scratch(10_000)
    order = Order((0, 1, 2), normal(used.count, 1), used=used)
    for _ in range(3):
        assert not renumbering.renumbered(order, resolved(WORDS, Stacking()), scratch)
    assert scratch.nbytes == 0
