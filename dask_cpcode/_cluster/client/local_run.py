"""Runs one product or pass from this process, which talks to every worker itself.

This converts the operand, runs a `Product` and puts the result together. It starts
again if the array changes its layout meanwhile. `aggregation` decides in which process
that happens: on the client, or on a worker.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
from collections.abc import Awaitable, Callable, Mapping, Set
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from dask_cpcode._cluster.client.options import Options
from dask_cpcode._cluster.client.pass_product import PassProduct
from dask_cpcode._cluster.client.product import Product
from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._cluster.client.stats import ProductStats
from dask_cpcode._cluster.client.threads import in_thread
from dask_cpcode._cluster.client.work import Work, WorkResult
from dask_cpcode._cluster.comms import spawn
from dask_cpcode._stripes.forward import Forward
from dask_cpcode._stripes.layout import Layout, PieceKind
from dask_cpcode._stripes.operations import (
    Direction,
    Operation,
    Outcome,
    UncheckedOperandError,
)
from dask_cpcode._stripes.pass_operation import PassOperation
from dask_cpcode._stripes.row_functions import ProductFunction
from dask_cpcode._stripes.transposed import Transposed

T = TypeVar("T")

#: Arrays of fewer entries take less time to copy than to hand to a thread.
_QUICK = 2**17
#: Fewer entries take less time to send than one more round of orders does.
_FEW = 2**15


@dataclass
class LocalRun:
    """One try at some `Work`, on the layout that the array has at its start.

    It raises `LayoutChangedError` if the array moves to another layout meanwhile.

    Attributes
    ----------
    since : float
        When the work was first tried. Its timeout counts from then.
    tallies : mapping
        The counters that its products are added to, for each direction.
    """

    array: RemoteArray
    work: Work
    options: Options
    since: float
    counters_by_direction: Mapping[Direction, ProductStats]

    def __post_init__(self) -> None:
        self._layout: Layout = self.array.placement.layout
        self._used_other_parity = False

    async def run(self) -> WorkResult:
        work, layout = self.work, self._layout
        stripes = None
        if work.only_set is not None:
            stripes = set(layout.stripes_by_set[work.only_set])
        sums = None
        if work.function is None:
            y = await self._product(work.direction, work.x, work.rows, stripes)
        elif work.rebuilds:
            operation = await self._pass_operation(work.x, stripes)
            outcomes = await self._outcomes(
                operation, self.counters_by_direction[work.direction]
            )
            y = await aside(work.x.size, lambda: operation.finish(outcomes))
            sums = operation.sums(outcomes)
        else:
            y = await self._gram(
                work.x, stripes, self.counters_by_direction[work.direction]
            )
        return WorkResult(y, sums, self._used_other_parity)

    async def _outcomes(
        self, operation: Operation, counters: ProductStats
    ) -> list[Outcome]:
        """Choose the operation's parity, and collect the workers' answers."""
        preferred = self.work.preferred_kind
        choice = operation.kind == "float" and preferred != "float"
        if choice and _can_decode(self.array, preferred):
            operation.kind = preferred
        product: Product
        if isinstance(operation, PassOperation):
            product = self._start_pass(operation, counters)
        else:
            product = Product(self.array, operation, self.options, counters, self.since)
        outcomes = await product.run()
        if choice and operation.kind == "float":
            self._used_other_parity |= any(one.selection.covered for one in outcomes)
        return outcomes

    def _start_pass(
        self, operation: PassOperation, counters: ProductStats
    ) -> PassProduct:
        arguments = (self.array, operation, self.options, counters, self.since)
        return PassProduct(*arguments, self.work.aligned)

    async def _product(
        self,
        direction: Direction,
        x: np.ndarray,
        rows: slice | None,
        stripes: Set[int] | None,
    ) -> np.ndarray:
        placement, layout = self.array.placement, self._layout
        if x.ndim == 2 and x.shape[1] > (most := placement.widest_operand):
            return await by_columns(
                x, most, lambda part: self._product(direction, part, rows, stripes)
            )
        make: Callable[..., Operation] = Transposed
        if direction is Direction.FORWARD:
            make = functools.partial(Forward, rows=rows)
        make = functools.partial(make, layout, x, placement.is_dense)
        if x.size >= _QUICK and _is_sent_as_it_is(x, layout):
            # Then the workers can start at once, with no pass over x and no thread.
            with contextlib.suppress(UncheckedOperandError):
                return await self._complete(make(check=False), direction, stripes)
        return await self._complete(await aside(x.size, make), direction, stripes)

    async def _complete(
        self, operation: Operation, direction: Direction, stripes: Set[int] | None
    ) -> np.ndarray:
        """Run the product of an operation, and return its result."""
        if stripes is not None:
            operation.keep_to(stripes)
        if operation.adds_pieces:
            operation.scratch = self.array.scratches.borrow()
        outcomes = await self._outcomes(
            operation, self.counters_by_direction[direction]
        )
        entries = operation.entries_to_finish(outcomes)
        y = await aside(entries, lambda: operation.finish(outcomes))
        # After an error it is dropped instead, as a thread may still be reading it.
        if operation.adds_pieces:
            self.array.scratches.give_back(operation.scratch)
        return y

    async def _pass_operation(
        self, x: np.ndarray, stripes: Set[int] | None
    ) -> PassOperation:
        array, work, function = self.array, self.work, self.work.function
        assert function is not None
        find = functools.partial(array.find_aligned, work.aligned)
        arguments = (x, function, find, array.report.nbytes, work.rebuilds)
        operation = await aside(x.size, lambda: PassOperation(self._layout, *arguments))
        if stripes is not None:
            operation.keep_to(stripes)
        return operation

    async def _gram(
        self, x: np.ndarray, stripes: Set[int] | None, counters: ProductStats
    ) -> np.ndarray:
        """Return ``A.T @ (A @ x)`` in one pass, or in two products if need be.

        The pass goes on beside the products, and wins if the late worker answers first.
        """
        if x.ndim == 2 and x.shape[1] > (most := self.array.placement.widest_operand):
            return await by_columns(
                x, most, lambda part: self._gram(part, stripes, counters)
            )
        operation = await self._pass_operation(x, stripes)
        product = self._start_pass(operation, counters)
        one_pass, two_products = spawn(product.run()), None
        try:
            await _first_of(one_pass, product.blocked)
            if not one_pass.done():
                late = product.blocked.result()
                two_products = spawn(self._gram_without(x, stripes, late))
                await _first_of(one_pass, two_products)
                if not one_pass.done():
                    return two_products.result()
        finally:
            for way in filter(None, (one_pass, two_products)):
                way.cancel()
        return await aside(
            operation.x.size, lambda: operation.finish(one_pass.result())
        )

    async def _gram_without(
        self, x: np.ndarray, stripes: Set[int] | None, late: Set[int]
    ) -> np.ndarray:
        """Take two products on the ``late`` stripes, and one pass on any others."""
        every = self._layout.stripes
        rest = set(range(len(every)) if stripes is None else stripes) - late
        spared = sum(sum(every[at].heights) for at in rest) * (x.size // max(1, len(x)))
        if spared < _FEW or not self._layout.rows_of(late):
            return await self._two_products(x, stripes)
        first = await self._two_products(x, late)
        # The user's counts have the other part of this product.
        second = await self._gram(x, rest, ProductStats())
        with np.errstate(all="ignore"):
            return np.asarray(first + second)

    async def _two_products(
        self, x: np.ndarray, stripes: Set[int] | None
    ) -> np.ndarray:
        assert isinstance(self.work.function, ProductFunction)
        z = await self._product(Direction.FORWARD, x, None, stripes)
        if stripes is not None:  # The other rows hold anything, even NaN.
            z = await aside(z.size, functools.partial(_only, z, self._layout, stripes))
        conjugate = self.work.function.conjugate
        z = z.conj() if conjugate else z
        y = await self._product(Direction.TRANSPOSED, z, None, stripes)
        return y.conj() if conjugate else y


def _is_sent_as_it_is(x: np.ndarray, layout: Layout) -> bool:
    """Return whether x is one vector that needs no conversion for the workers."""
    is_same_float = x.dtype == layout.dtype and x.dtype.char in "fdFD"
    return is_same_float and x.size == len(x) and x.flags.c_contiguous


def _can_decode(array: RemoteArray, kind: PieceKind) -> bool:
    """Return whether this kind of parity can stand in for the usual kind.

    That is so if it can be decoded without the current stragglers, or if it is built
    wherever the usual kind is. On a busy machine, more workers may have been late than
    any parity makes up for.
    """
    placement, held = array.placement, array.placement.main.held
    if kind not in placement.main.kinds:
        return False
    late = array.stats.lateness.known.keys() | array.stragglers()
    return placement.can_decode(kind, late) or all(
        piece._replace(kind=kind) in held for piece in held if piece.kind == "float"
    )


def _only(z: np.ndarray, layout: Layout, stripes: Set[int]) -> np.ndarray:
    """Return a copy with the rows of these stripes, and zeros in the others."""
    kept = np.zeros(z.shape, z.dtype)
    for rows in layout.rows_of(stripes):
        kept[rows] = z[rows]
    return kept


async def by_columns(
    x: np.ndarray, most: int, product: Callable[[np.ndarray], Awaitable[np.ndarray]]
) -> np.ndarray:
    """Return ``product(x)``, computed for ``most`` columns of x at a time."""
    y = None
    for start in range(0, x.shape[1], most):
        columns = np.s_[:, start : start + most]
        part = await product(x[columns])
        if y is None:
            y = np.empty((len(part), x.shape[1]), part.dtype)
        await aside(part.size, functools.partial(np.copyto, y[columns], part))
    assert y is not None
    return y


async def _first_of(*futures: asyncio.Future[Any]) -> None:
    await asyncio.wait(futures, return_when="FIRST_COMPLETED")


async def aside(entries: int, function: Callable[[], T]) -> T:
    """Call ``function``, in a thread if its entries could hold the loop up."""
    return function() if entries < _QUICK else await in_thread(function)
