"""Products that make one pass over A: its Gram matrix, and the gradients of losses."""

from __future__ import annotations

import asyncio
import random
import weakref
from collections.abc import Callable
from typing import Any

import dask.array
import numpy as np

from dask_cpcode._cluster.client.product import Options, Product, multiply
from dask_cpcode._cluster.client.remote import RemoteArray, open_table
from dask_cpcode._cluster.client.session import Session
from dask_cpcode._cluster.client.supply import DaskSource, MemorySource, Source
from dask_cpcode._cluster.link import spawn
from dask_cpcode._cluster.messages import AddTable, DropTable
from dask_cpcode._operator.claim import Matrix
from dask_cpcode._stripes.operations import Forward, Operation, Swept, Transposed
from dask_cpcode._stripes.orders import Step, Sweep, apply_step


class Targets:
    """A table whose rows lie beside A's, in copies that survive what A survives."""

    def __init__(self, matrix: Matrix, table: Any) -> None:
        session, array = matrix.session, matrix.remote()
        assert session.client is not None
        self.number = random.SystemRandom().randrange(1, 2**62)
        #: The whole table. That of a dask array comes here only when a worker is late.
        self._whole: np.ndarray | None = None
        shape: tuple[Any, ...] = table.shape
        if isinstance(table, dask.array.Array):
            lazy = DaskSource(session, table)
            if np.isnan(shape).any():
                session.block(lazy.measure(None))
            if not lazy.lazy:  # The scheduler must know its futures.
                session.block(lazy.locate())
            shape, source = tuple(map(sum, lazy.sizes)), lazy
        else:
            self._whole = np.array(table)
            source: Source = MemorySource(session, self._whole)  # type: ignore[no-redef]
        check_length(matrix.spec.shape[0], shape[0])
        layout = array.layouts[0].beside(int(shape[1]), table.dtype)
        request = AddTable(
            matrix.token, self.number, layout, source.chunks(), session.client.id
        )
        self.close = weakref.finalize(
            self, session.soon, _drop, session, matrix.token, self.number
        )
        self.close.atexit = False  # type: ignore[misc]
        session.block(open_table(session, request, source))

    async def whole(self, array: RemoteArray, options: Options) -> np.ndarray:
        if self._whole is None:
            layout = array.layouts[self.number]
            operation = Forward(layout, np.eye(layout.shape[1]), dense=False)
            outcomes = await multiply(array, operation, options, None, self.number)
            self._whole = operation.finish(outcomes)
        return self._whole


def check_length(rows: int, targets: int) -> None:
    if targets != rows:
        raise ValueError(
            f"The matrix has {rows} rows, but there are {targets} targets. "
            "Pass one for each row."
        )


def _drop(session: Session, token: str, number: int) -> None:
    if array := session.arrays.get(token):
        if source := array.sources.pop(number, None):
            source.close()
        spawn(session.call(DropTable(token, number)))


def one_pass(
    matrix: Matrix,
    x: np.ndarray,
    options: Options,
    then: Callable[[np.ndarray, Any], Any],
    conjugate: bool,
    step: Step | None = None,
    targets: Targets | None = None,
) -> Any:
    """``A.T @ step(A @ x, targets)``, or with ``conjugate`` ``A.H``; and step's sums.

    A late worker's rows need decoding between the two products. Unless its answer
    comes first, they then run one after the other.
    """

    def prepare(array: RemoteArray, x: np.ndarray) -> Any:
        matrix.check_operand(0, x)
        return race(array, Swept(array.layouts[0], x, Sweep(conjugate, step)), x.copy())

    async def race(
        array: RemoteArray, swept: Swept, x: np.ndarray
    ) -> Callable[[], Any]:
        await array.retry_if_failed()
        beside = targets.number if targets else None
        product = Product(array, swept, options, array.tallies[0], beside=beside)
        ways: list[asyncio.Task[Any]] = [spawn(product.run())]
        try:
            await asyncio.wait([*ways, product.blocked], return_when="FIRST_COMPLETED")
            if not ways[0].done():
                ways.append(spawn(two_products(array, x)))
                await asyncio.wait(ways, return_when="FIRST_COMPLETED")
        finally:
            for way in ways:
                way.cancel()
        if not ways[0].done():
            y, sums = ways[1].result()
            return lambda: then(matrix.checked(array, y), sums)
        outcomes = ways[0].result()
        return lambda: then(matrix.checked(array, swept.finish(outcomes)), swept.totals)

    async def two_products(array: RemoteArray, x: np.ndarray) -> tuple[np.ndarray, Any]:
        async def run(operation: Operation, side: int) -> np.ndarray:
            outcomes = await multiply(array, operation, options, side)
            if operation.layout.shape[0] * operation.columns < 2**16:
                return operation.finish(outcomes)
            return await asyncio.to_thread(operation.finish, outcomes)

        layout, sums = array.layouts[0], 0.0
        z = await run(Forward(layout, x, array.is_dense), 0)
        if step and targets:
            table = await targets.whole(array, options)
            z, sums = await asyncio.to_thread(apply_step, step, z, table)
            if not np.isfinite(z).all():  # Such a product would wait for the straggler.
                return np.full((layout.shape[1], z.shape[1]), np.nan, z.dtype), sums
        y = await run(
            Transposed(layout, z.conj() if conjugate else z, array.is_dense), 1
        )
        return y.conj() if conjugate else y, sums

    return matrix.run(x, prepare)
