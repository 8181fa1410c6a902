"""The passes over an array, from x to the result: one product, or two in one."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dask_cpcode._cluster.client.options import Options
from dask_cpcode._cluster.client.product import LayoutChangedError, Product
from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._cluster.client.side_table import SideTable
from dask_cpcode._cluster.client.tally import ProductTally
from dask_cpcode._cluster.link import spawn
from dask_cpcode._stripes.operations import Direction, Forward, Swept, Transposed
from dask_cpcode._stripes.orders import Sweep, apply_step

T = TypeVar("T")

#: Arrays of fewer entries take less time to copy than to hand to a thread.
_QUICK = 2**16


async def multiply(
    array: RemoteArray,
    direction: Direction,
    x: np.ndarray,
    options: Options,
    rows: slice | None = None,
    unscaled: bool = False,
) -> np.ndarray:
    """``A[rows] @ x`` or ``A.T @ x``, covered from ``unscaled`` parity or not."""
    since = monotonic()

    async def attempt() -> np.ndarray:
        layout, dense = array.placement.layout, array.placement.is_dense
        operation: Forward | Transposed
        if direction is Direction.FORWARD:
            operation = await _aside(x.size, Forward, layout, x, dense, rows)
        else:
            operation = await _aside(x.size, Transposed, layout, x, dense)
        if unscaled and operation.form == "float":
            operation.form = "unscaled"
        tally = array.ledger.tallies[direction]
        outcomes = await Product(array, operation, options, tally, since).run()
        entries = direction.orient(layout.shape)[0] * operation.columns
        return await _aside(entries, operation.finish, outcomes)

    return await _in_any_layout(array, attempt)


class Passed(NamedTuple):
    product: np.ndarray
    sums: Any
    #: Whether some rows came out of parity that is scaled by rows. Their errors are
    #: then relative to whole rows, and may swamp a column that is far smaller.
    rough: bool


async def one_pass(
    array: RemoteArray,
    x: np.ndarray,
    options: Options,
    sweep: Sweep,
    table: SideTable | None = None,
) -> Passed:
    """``A.T @ step(A @ x, table)``, or ``A.H`` if the sweep says so; and step's sums.

    A late worker's rows need decoding between the two products. Unless its answer
    comes first, they then run one after the other.
    """
    since = monotonic()

    async def attempt() -> Passed:
        swept = await _aside(x.size, Swept, array.placement.layout, x, sweep)
        tally = array.ledger.tallies[Direction.FORWARD]
        beside = table.number if table else None
        product = Product(array, swept, options, tally, since, beside=beside)
        alone = spawn(product.run())
        ways: list[asyncio.Task[Any]] = [alone]
        try:
            await asyncio.wait([*ways, product.blocked], return_when="FIRST_COMPLETED")
            if not alone.done():
                ways.append(spawn(_two_products(array, x, options, sweep, table)))
                await asyncio.wait(ways, return_when="FIRST_COMPLETED")
        finally:
            for way in ways:
                way.cancel()
        if not alone.done():
            passed: Passed = ways[1].result()
            return passed
        y = await _aside(x.size, swept.finish, alone.result())
        return Passed(y, swept.totals, rough=False)

    return await _in_any_layout(array, attempt)


async def _two_products(
    array: RemoteArray,
    x: np.ndarray,
    options: Options,
    sweep: Sweep,
    table: SideTable | None,
) -> Passed:
    placement, sums = array.placement, 0.0
    unscaled = "unscaled" in placement.matrix.forms and placement.can_decode(
        "unscaled", without=array.ledger.paces.known.keys() | array.stragglers()
    )
    rough = placement.layout.scaled and not unscaled
    z = await multiply(array, Direction.FORWARD, x, options, unscaled=unscaled)
    if sweep.step:
        beside = await _whole(array, table, options) if table else np.empty((len(z), 0))
        z, sums = await asyncio.to_thread(apply_step, sweep.step, z, beside)
        if not np.isfinite(z).all():  # Such a product would wait for the straggler.
            return Passed(np.full((len(x), z.shape[1]), np.nan, z.dtype), sums, rough)
    z = z.conj() if sweep.conjugate else z
    y = await multiply(array, Direction.TRANSPOSED, z, options, unscaled=unscaled)
    return Passed(y.conj() if sweep.conjugate else y, sums, rough)


async def _whole(array: RemoteArray, table: SideTable, options: Options) -> np.ndarray:
    if table.whole is None:
        layout = array.placement.layouts[table.number]
        operation = Forward(layout, np.eye(layout.shape[1]), dense=False)
        product = Product(
            array, operation, options, ProductTally(), monotonic(), table.number
        )
        table.whole = operation.finish(await product.run())
    return table.whole


async def _in_any_layout(array: RemoteArray, attempt: Callable[[], Awaitable[T]]) -> T:
    await array.retry_if_failed()
    while True:
        try:
            return await attempt()
        except LayoutChangedError:
            continue


async def _aside(entries: int, function: Callable[..., T], *args: object) -> T:
    """Keep long arithmetic off the event loop."""
    if entries < _QUICK:
        return function(*args)
    return await asyncio.to_thread(function, *args)
