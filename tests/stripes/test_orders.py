"""The arithmetic that answers a pass over the rows, and rebuilding rows in runs."""

import numpy as np
import pytest
import scipy.sparse
from helpers import banded, dense, normal
from offline import offline

from dask_cpcode._stripes import blocks, encoder, rebuild
from dask_cpcode._stripes.layout import cut_ranges
from dask_cpcode._stripes.orders import Order, PassOrder, carry_out
from dask_cpcode._stripes.pass_operation import no_vector
from dask_cpcode._stripes.pieces import Parity, Rows, Tile
from dask_cpcode._stripes.rebuild_policy import RebuildPolicy
from dask_cpcode._stripes.row_functions import (
    BlockFunction,
    ProductFunction,
    add_sums,
    as_sums,
)

#: The rows of A in each of two pieces.
NUMBERS = ((range(900, 1000), range(0, 400)), (range(400, 900),))


def answer(function, A, x):
    """A pass over A in two pieces, with each row's number as its aligned array."""
    run = []
    for index, ranges in enumerate(NUMBERS):
        numbers = np.concatenate(ranges)
        tiles = [Tile(0, 0, A[numbers[:50]]), Tile(50, 0, A[numbers[50:]])]
        rows = Rows((len(numbers), A.shape[1]), A.dtype, tiles)
        run.append((index, rows, [Rows.of(numbers[:, None])]))
    order = Order((1, 2), x, row_pass=PassOrder(function, NUMBERS, (), {}))
    return carry_out(order, run)


@pytest.mark.parametrize("conjugate", [False, True])
def test_a_step_is_told_the_numbers_of_its_rows(conjugate):
    def step(z, targets, numbers):
        assert list(np.concatenate(numbers)) == list(targets[:, 0])
        return z * targets, np.array([len(z)])

    A, x = normal(1000, 3, dtype=complex), normal(3, 200, dtype=complex)
    found = answer(ProductFunction(conjugate, step), A, x)
    expected = (A.conj() if conjugate else A).T @ (A @ x * np.arange(1000)[:, None])
    np.testing.assert_allclose(found.values, expected)
    assert list(found.sums) == [1000]


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("one_range", [False, True])
def test_a_block_function_sees_each_row_once_and_cannot_change_it(wrap, one_range):
    def function(rows, aligned, numbers):
        assert len(numbers) == 1 or not one_range
        np.testing.assert_array_equal(dense(rows), A[np.concatenate(numbers)])
        for array in blocks.values(rows), aligned[0]:
            with pytest.raises(ValueError, match="read-only"):
                array[:] = 0
        return rows.T @ rows, np.isin(np.arange(1000), aligned[0])

    A = normal(1000, 3)
    function = BlockFunction(function, 2**12, one_range)
    gram, seen = answer(function, wrap(A), no_vector(A.dtype)).sums
    np.testing.assert_allclose(dense(gram), A.T @ A)
    assert list(seen) == [1] * 1000


def test_results_are_widened_and_must_agree_in_shape():
    small = as_sums((True, np.int8(100), np.float32(1)))
    assert add_sums(small, small) == (2, 200, 2)
    for first, second in (np.ones(3), np.ones(1)), ((1, 2), (1,)), ((1, 2), [1, 2]):
        with pytest.raises(ValueError, match="same shapes"):
            add_sums(as_sums(first), as_sums(second))
    with pytest.raises(TypeError, match="returned NoneType"):
        as_sums(None)


def test_ranges_are_cut_by_place():
    ranges = (range(10, 20, 2), range(3), range(50, 54))
    numbers = list(np.concatenate(ranges))
    for start in range(12):
        for stop in range(start + 1, 14):
            assert (
                list(np.concatenate(cut_ranges(ranges, start, stop)))
                == numbers[start:stop]
            )


def with_odd_rows(A):
    A[5::97] *= 1e200
    A[7::101] = 0
    return A


@pytest.mark.parametrize("scheme", ["cp", "quaternion"])
@pytest.mark.parametrize(
    "A",
    [with_odd_rows(normal(3001, 5)), banded(3001, 2), np.arange(9003).reshape(-1, 3)],
    ids=["dense", "sparse", "integers"],
)
def test_rows_are_rebuilt_run_by_run(A, scheme):
    array = offline(A, scheme=scheme)
    stripe, kind = array.layout.stripes[-1], array.layout.kinds[-1]
    index, slot, lost = len(array.layout.stripes) - 1, 5, {3, 5}
    ids = array.layout.pieces(index, [kind])
    pieces = {p.slot: array.pieces[p] for p in ids if p.slot not in lost}
    whole = {
        at: piece.coded if isinstance(piece, Parity) else piece.joined()
        for at, piece in pieces.items()
    }
    parts = []
    for run in encoder.runs(stripe, kind, 2**40):
        needed = {at: rebuild.rows_for_run(stripe, kind, at, run) for at in whole}
        given = {at: whole[at][rows.start : rows.stop] for at, rows in needed.items()}
        arguments = (stripe, slot, kind, A.dtype, pieces[0], run, given)
        parts.append(dense(rebuild.rebuild_run(*arguments)))
    assert len(parts) > 1
    expected = dense(array.pieces[index, slot, "rows"].joined())
    errors = abs(np.concatenate(parts) - expected)
    assert (errors <= 1e-13 * abs(expected).max(axis=1, keepdims=True)).all()


def test_passes_wait_until_they_have_lost_half_of_what_a_rebuild_costs():
    policy = RebuildPolicy()
    assert policy.delay(seconds=2, waiting=0.25) == 0.75
    policy.waited = 0.75
    assert policy.delay(seconds=2, waiting=0.25) == 0
