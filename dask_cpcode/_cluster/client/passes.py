"""The passes over an array, from x to the result: one product, or two in one."""

from __future__ import annotations

import asyncio
import functools
from collections.abc import Awaitable, Callable, Set
from dataclasses import dataclass
from time import monotonic
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dask_cpcode._cluster.client.options import Options
from dask_cpcode._cluster.client.product import LayoutChangedError, Product
from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._cluster.client.side_table import SideTable
from dask_cpcode._cluster.client.tally import ProductTally
from dask_cpcode._cluster.client.threads import in_thread
from dask_cpcode._cluster.link import spawn
from dask_cpcode._stripes.layout import Form, Layout, placed
from dask_cpcode._stripes.operations import Direction, Forward, Swept, Transposed
from dask_cpcode._stripes.orders import Step, Sums, Sweep, apply_step

T = TypeVar("T")

#: Arrays of fewer entries take less time to copy than to hand to a thread.
_QUICK = 2**17
#: Fewer entries take less time to go through the client than one more round does.
_FEW = 2**15


async def multiply(
    array: RemoteArray,
    direction: Direction,
    x: np.ndarray,
    options: Options,
    rows: slice | None = None,
) -> np.ndarray:
    """``A[rows] @ x`` or ``A.T @ x``."""
    return await _in_any_layout(
        array, options, lambda on: on.product(direction, x, rows)
    )


class Passed(NamedTuple):
    product: np.ndarray
    #: What the step gave, added up: a single 0 if there is no step.
    sums: np.ndarray
    #: Whether some rows came out of parity that suits any x. Their errors are
    #: then relative to whole rows, and may swamp a column that is far smaller.
    rough: bool


async def one_pass(
    array: RemoteArray,
    x: np.ndarray,
    options: Options,
    sweep: Sweep,
    table: SideTable | np.ndarray | None = None,
    first: Direction = Direction.FORWARD,
) -> Passed:
    """``A.T @ step(A @ x, table)``, or ``A.H`` if the sweep says so; and step's sums.

    A late worker's rows need decoding between the two products. Unless its answer
    comes first, these then run one after the other, on the stripes that it has rows of.
    They do so on all stripes if the table is here, or if the transpose comes ``first``.
    """
    if first is Direction.TRANSPOSED or isinstance(table, np.ndarray):
        return await _in_any_layout(
            array, options, lambda on: on.two_products(x, sweep, table, None, first)
        )
    return await _in_any_layout(array, options, lambda on: on.sweep(x, sweep, table))


async def _in_any_layout(
    array: RemoteArray, options: Options, work: Callable[[_Passes], Awaitable[T]]
) -> T:
    since = monotonic()
    await array.retry_if_failed(options.timeout)
    while True:
        try:
            return await work(_Passes(array, options, since, array.placement.layout))
        except LayoutChangedError:
            continue


@dataclass
class _Passes:
    """Products that share a timeout, and the layout whose stripes they name."""

    array: RemoteArray
    options: Options
    since: float
    layout: Layout
    #: Whether one of them has used parity.
    decoded: bool = False

    async def product(
        self,
        direction: Direction,
        x: np.ndarray,
        rows: slice | None = None,
        stripes: Set[int] | None = None,
        form: Form = "float",
    ) -> np.ndarray:
        array, layout, dense = self.array, self.layout, self.array.placement.is_dense
        if x.ndim == 2 and x.shape[1] > (most := array.placement.widest_operand):
            return await _by_columns(
                x,
                most,
                lambda part: self.product(direction, part, rows, stripes, form),
            )
        operation: Forward | Transposed
        if direction is Direction.FORWARD:
            operation = await _aside(x.size, lambda: Forward(layout, x, dense, rows))
        else:
            operation = await _aside(x.size, lambda: Transposed(layout, x, dense))
        if stripes is not None:
            operation.keep_to(stripes)
        if operation.form == "float":
            operation.form = form
        tally = array.ledger.tallies[direction]
        outcomes = await Product(
            array, operation, self.options, tally, self.since
        ).run()
        self.decoded |= any(outcome.selection.covered for outcome in outcomes)
        entries = direction.orient(layout.shape)[0] * operation.columns
        return await _aside(entries, lambda: operation.finish(outcomes))

    async def sweep(
        self,
        x: np.ndarray,
        sweep: Sweep,
        table: SideTable | None,
        stripes: Set[int] | None = None,
    ) -> Passed:
        beside = table.number if table else None
        tables = (lambda: self.array.placement.serials(beside)) if beside else None
        swept = await _aside(x.size, lambda: Swept(self.layout, x, sweep, tables))
        tally = self.array.ledger.tallies[Direction.FORWARD]
        if stripes is not None:  # The user's counts have the other part of this pass.
            swept.keep_to(stripes)
            tally = ProductTally()
        product = Product(
            self.array, swept, self.options, tally, self.since, beside=beside
        )
        alone, around = spawn(product.run()), None
        try:
            await _first_of(alone, product.blocked)
            if not alone.done():
                late = product.blocked.result()
                around = spawn(self._around(x, sweep, table, stripes, late))
                await _first_of(alone, around)
                if not alone.done():
                    return around.result()
        finally:
            for way in filter(None, (alone, around)):
                way.cancel()
        y = await _aside(x.size, lambda: swept.finish(alone.result()))
        return Passed(y, swept.sums(alone.result()), rough=False)

    async def _around(
        self,
        x: np.ndarray,
        sweep: Sweep,
        table: SideTable | None,
        stripes: Set[int] | None,
        late: Set[int],
    ) -> Passed:
        """The ``late`` ones of the ``stripes`` go through the client."""
        rest = (
            set(range(len(self.layout.stripes)) if stripes is None else stripes) - late
        )
        spared = sum(sum(self.layout.stripes[at].heights) for at in rest)
        columns = x.size // max(1, len(x))
        if spared * columns < _FEW or not _spans(self.layout, late):
            return await self.two_products(x, sweep, table, stripes)
        one = await self.two_products(x, sweep, table, late)
        other = await self.sweep(x, sweep, table, rest)
        with np.errstate(all="ignore"):
            product, sums = one.product + other.product, one.sums + other.sums
        return Passed(product, sums, one.rough or other.rough)

    async def two_products(
        self,
        x: np.ndarray,
        sweep: Sweep,
        table: SideTable | np.ndarray | None,
        stripes: Set[int] | None,
        first: Direction = Direction.FORWARD,
    ) -> Passed:
        form = form_for_passes(self.layout, first)
        lacking = form != "float" and not _serves(self.array, form)
        form = "float" if lacking else form
        z = await self.product(first, x, None, stripes, form)
        if isinstance(table, SideTable):
            table = await self._whole(table)
        beside = np.empty((len(z), 0)) if table is None else table
        spans = [slice(None)] if stripes is None else _spans(self.layout, stripes)
        z, found = await in_thread(_weigh, sweep.step, z, beside, spans)
        sums = np.asarray(found)
        # Such a product would wait for the straggler.
        if sweep.step and not np.isfinite(z).all():
            shape = (len(x), z.shape[1])
            return Passed(
                np.full(shape, np.nan, z.dtype), sums, lacking and self.decoded
            )
        z = z.conj() if sweep.conjugate else z
        y = await self.product(first.flipped, z, None, stripes, form)
        return Passed(
            y.conj() if sweep.conjugate else y, sums, lacking and self.decoded
        )

    async def _whole(self, table: SideTable) -> np.ndarray:
        if table.whole is None:
            layout = self.array.placement.layouts[table.number]
            operation = Forward(layout, np.eye(layout.shape[1]), dense=False)
            product = Product(
                self.array,
                operation,
                self.options,
                ProductTally(),
                self.since,
                table.number,
            )
            table.whole = operation.finish(await product.run())
        return table.whole


def _serves(array: RemoteArray, form: Form) -> bool:
    """Whether that parity can do without the late workers, or all that the other can.

    On a busy machine, more workers may have been late than any parity makes up for.
    """
    placement, held = array.placement, array.placement.matrix.held
    if form not in placement.matrix.forms:
        return False
    late = array.ledger.paces.known.keys() | array.stragglers()
    return placement.can_decode(form, late) or all(
        piece._replace(form=form) in held for piece in held if piece.form == "float"
    )


async def _by_columns(
    x: np.ndarray, most: int, product: Callable[[np.ndarray], Awaitable[np.ndarray]]
) -> np.ndarray:
    y = None
    for start in range(0, x.shape[1], most):
        columns = np.s_[:, start : start + most]
        part = await product(x[columns])
        if y is None:
            y = np.empty((len(part), x.shape[1]), part.dtype)
        await _aside(part.size, functools.partial(np.copyto, y[columns], part))
    assert y is not None
    return y


def form_for_passes(layout: Layout, first: Direction) -> Form:
    """The parity whose errors are relative to each column of the matrix passed over."""
    if layout.copies or layout.scaled == (first is Direction.TRANSPOSED):
        return "float"
    return "rescaled"


def _spans(layout: Layout, stripes: Set[int]) -> list[slice]:
    strips = (strip for at in sorted(stripes) for strip in layout.stripes[at].strips)
    return [
        there
        for strip in strips
        for there, here in placed(strip)
        if here.stop > here.start
    ]


def _weigh(
    step: Step | None, z: np.ndarray, table: np.ndarray, spans: list[slice]
) -> tuple[np.ndarray, Sums]:
    """The step's weights and sums for some rows of ``z``. Other rows weigh nothing."""
    if spans == [slice(None)]:
        return apply_step(step, z, table) if step else (z, 0.0)
    weights: np.ndarray | None = None
    sums: Sums = 0.0
    for rows in spans:
        part = np.ascontiguousarray(z[rows])
        part, more = apply_step(step, part, table[rows]) if step else (part, 0.0)
        if weights is None:
            weights = np.zeros((len(z), *part.shape[1:]), z.dtype)
        weights[rows], sums = part, sums + more
    assert weights is not None
    return weights, sums


async def _first_of(*futures: asyncio.Future[Any]) -> None:
    await asyncio.wait(futures, return_when="FIRST_COMPLETED")


async def _aside(entries: int, function: Callable[[], T]) -> T:
    """Keep long arithmetic off the event loop."""
    return function() if entries < _QUICK else await in_thread(function)
