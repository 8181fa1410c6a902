"""Products in which only the used columns travel give the bits of those that do not."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from helpers import banded, normal, scattered

from dask_cpcode._stripes import kernels
from dask_cpcode._stripes.orders import Order, PassOrder, carry_out
from dask_cpcode._stripes.pieces import Parity, Rows, Tile
from dask_cpcode._stripes.row_functions import ProductFunction
from dask_cpcode._stripes.scratch import Scratch
from dask_cpcode._stripes.used_columns import UsedColumns

WIDTH = 20_000
BAND = banded(WIDTH, 2)
BLOCKS = {
    "one run": BAND[5000:5300],
    "two runs": scipy.sparse.vstack([BAND[:150], BAND[-150:]], format="csr"),
    "bits": scattered(300, WIDTH, 0.001),
    "list": scattered(300, WIDTH, 0.00002),
    "none": scipy.sparse.csr_array((300, WIDTH)),
}


def dirty_scratch():
    scratch = Scratch(2**24)
    for _ in range(2):
        scratch.empty((2**20, 1), np.dtype(float))[:] = np.nan
        scratch.reset()
    return scratch


@pytest.mark.parametrize("name", BLOCKS)
@pytest.mark.parametrize(("columns", "dtype"), [(1, float), (3, float), (2, complex)])
def test_every_kind_of_order(name, columns, dtype):
    block = BLOCKS[name]
    halves = [Tile(0, 0, block[100:, :5100]), Tile(0, 5100, block[100:, 5100:])]
    pieces = [Rows.of(block[:100]), Rows((200, WIDTH), block.dtype, halves)]
    run = [(at, piece, ()) for at, piece in enumerate(pieces)]
    used = UsedColumns.union([UsedColumns.of(piece) for piece in pieces])
    assert (used.count, used.pays) == (len(np.unique(block.indices)), True)
    assert len(used.scattered) <= min(8 * used.count, WIDTH / 8)
    x, b = normal(WIDTH, columns, dtype=dtype), normal(300, columns, dtype=dtype)
    gram = PassOrder(ProductFunction(True), ((), ()), ((), ()), {})
    for order, expected in [
        (Order((0, 1), x), block @ x),
        (Order((0, 1), weights=[b[:100], b[100:]]), block.T @ b),
        (Order((0, 1), x, row_pass=gram), block.T @ (block @ x)),
    ]:
        whole = carry_out(order.widened(), run).values
        np.testing.assert_allclose(whole, expected, atol=1e-12)
        sent = pickle.loads(pickle.dumps(order._replace(used=used).narrowed()))
        assert sent.x is None or len(sent.x) == used.count
        scratch = dirty_scratch()
        values = carry_out(sent.widened(scratch), run, scratch).values
        if len(whole) == WIDTH:
            picked, values = values, np.zeros_like(whole)
            used.add(picked, values)
        np.testing.assert_array_equal(values, whole)


def test_a_dense_tile_uses_all_its_columns_and_odd_rows_count():
    sparse = BLOCKS["one run"]
    mixed = [Tile(0, 0, sparse[:, :-500]), Tile(0, WIDTH - 500, np.zeros((300, 500)))]
    runs = UsedColumns.of(Rows(sparse.shape, sparse.dtype, mixed)).runs
    assert runs == ((4998, 5302), (WIDTH - 500, WIDTH))
    assert UsedColumns.of(Parity(sparse, BAND[:1], None)).runs == ((0, 3), (4998, 5302))
    assert not UsedColumns.of(Rows.of(np.zeros((1, WIDTH)))).pays


def test_scipy_has_its_loops_and_products_do_without_them(monkeypatch):
    assert all(kernels.LOOPS.values())
    monkeypatch.setattr(kernels, "LOOPS", dict.fromkeys(kernels.LOOPS))
    test_every_kind_of_order("bits", 1, float)
