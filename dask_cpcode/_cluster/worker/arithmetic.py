"""Carries out the orders that need only this worker's own pieces.

It looks the pieces up, and spreads them over threads. It keeps none of them between
products, so Dask stays free to spill or move them. `row_passes` has the other orders.
"""

from __future__ import annotations

import asyncio
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import NamedTuple, TypeVar, cast

from dask_cpcode._cluster.messages import NAME
from dask_cpcode._cluster.worker.store import NotInMemoryError, PieceStore
from dask_cpcode._stripes import renumbering
from dask_cpcode._stripes.orders import Answer, Order, Run, carry_out, combine
from dask_cpcode._stripes.pieces import Piece
from dask_cpcode._stripes.row_functions import BlockFunction
from dask_cpcode._stripes.scratch import FRESH, Scratch
from dask_cpcode._stripes.stacks import Stack, Stacking
from dask_cpcode._stripes.used_columns import UsedColumns

#: Multiplying this much takes less time than handing the work to a thread.
_QUICK_BYTES = 2**21
#: Seconds that a build waits for a product, at each of its tiles.
_GIVE_WAY = 0.005
#: One of our own functions of the rows counts as a product with so many vectors.
_BLOCK_FUNCTION_COST = 64

T = TypeVar("T")
_ReadStacks = Callable[[str, tuple[int, ...], Stacking], Iterator[tuple[Stack, Piece]]]


class _PieceBatch(NamedTuple):
    """Some stacks of an order's pieces, which are in memory at the same time."""

    #: The order, with its weights beginning at these pieces.
    order: Order
    run: Run
    #: The rows of each piece in the stacks.
    heights: list[int]
    #: Whether the arithmetic takes less time than handing it to a thread.
    is_quick: bool


class Arithmetic:
    """Runs the arithmetic in threads of our own, no more at once than the worker has.

    So a task that waits for a product cannot starve it. The event loop does only what
    is quicker than a thread, and reads spilled pieces, as it does for Dask. The
    `WorkerExtension` owns one.
    """

    def __init__(self, store: PieceStore, threads: int, memory: float) -> None:
        self._store, self._threads, self._batch_bytes = store, threads, memory / 20
        self._pool = ThreadPoolExecutor(threads, NAME)
        self._cores = threading.Semaphore(threads)
        self._busy, self._ended = 0, threading.Condition()

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def give_way(self) -> bool:
        """Make a build's thread wait a moment for the products that are under way."""
        with self._ended:
            return self._ended.wait_for(lambda: not self._busy, _GIVE_WAY)

    def _count(self, change: int) -> None:
        with self._ended:
            self._busy += change
            if not self._busy:
                self._ended.notify_all()

    def at_once(self, order: Order, scratch: Scratch) -> Answer | None:
        """Answer in this thread, or return None if a piece is not in memory.

        This must not be the event loop's thread.
        """
        answers: list[Answer] = []
        heights: list[int] = []
        self._count(1)
        try:
            for batch in self._batches(*self._prepare(order, scratch)):
                heights += batch.heights
                if batch.is_quick:
                    answers.append(carry_out(batch.order, batch.run, scratch))
                    continue
                first, *rest = self._runs(batch)
                work = [self._pool.submit(self._work, *run) for run in rest]
                answers.append(self._work(*first, scratch))
                answers += [future.result() for future in work]
            return _by_piece(combine(answers, scratch), heights)
        except (NotInMemoryError, CancelledError):
            return None
        finally:
            self._count(-1)

    def _prepare(self, order: Order, scratch: Scratch) -> tuple[Order, _ReadStacks]:
        """Return an order and a reader of pieces that have the same columns.

        If the order has only the used columns, either it gets the others back, or the
        pieces lose them.
        """
        peek = self._store.peek_stacks
        if renumbering.suits(order):
            found = peek(order.token, order.serials, self._stacking(order))
            if narrow := renumbering.renumbered(order, found, scratch):
                return order._replace(used=None), lambda *_: iter(narrow)
        return order.widened(scratch), peek

    async def on_loop(self, order: Order) -> Answer:
        """Answer from the event loop, which reads pieces from disk if need be."""
        answers: list[Answer] = []
        heights: list[int] = []
        aside = asyncio.get_running_loop().run_in_executor
        self._count(1)
        try:
            if order.used or len(order.weights) > 1:
                order = await aside(self._pool, order.widened)
            for batch in self._batches(order, self._store.stacks):
                heights += batch.heights
                if batch.is_quick:
                    answers.append(carry_out(batch.order, batch.run))
                    continue
                work = [
                    aside(self._pool, self._work, *run) for run in self._runs(batch)
                ]
                answers += await asyncio.gather(*work) if work[1:] else [await work[0]]
            if len(answers) > 1:
                answers = [await aside(self._pool, combine, answers)]
            return _by_piece(answers[0], heights)
        finally:
            self._count(-1)

    async def in_thread(self, function: Callable[..., T], *arguments: object) -> T:
        """Call ``function`` on one of the worker's cores, in turn with the products."""

        def work() -> T:
            with self._cores:
                return function(*arguments)

        return await asyncio.get_running_loop().run_in_executor(self._pool, work)

    async def piece_columns(
        self, token: str, serials: Sequence[int]
    ) -> list[UsedColumns]:
        """Return the columns that each of these pieces has entries in."""
        aside = asyncio.get_running_loop().run_in_executor
        pieces = self._store.pieces(token, serials)
        return [await aside(self._pool, UsedColumns.of, piece) for piece in pieces]

    def _work(self, order: Order, run: Run, scratch: Scratch = FRESH) -> Answer:
        with self._cores:
            return carry_out(order, run, scratch)

    def _runs(self, batch: _PieceBatch) -> list[tuple[Order, Run]]:
        """Split a batch into one run of stacks for each thread, with its order."""
        order, run = batch.order, batch.run
        count = min(len(run), self._threads)
        ends = [len(run) * at // count for at in range(count + 1)]
        return [
            (order.after(run[:start]) if start else order, run[start:stop])
            for start, stop in itertools.pairwise(ends)
        ]

    def _stacking(self, order: Order) -> Stacking:
        if order.row_pass:  # Each piece has row numbers and aligned rows of its own.
            return Stacking()
        most = max(1, len(order.serials) // self._threads)
        return Stacking(most, order.operand.dtype, transposed=order.x is None)

    def _batches(self, order: Order, read: _ReadStacks) -> Iterator[_PieceBatch]:
        """Yield an order's pieces in batches.

        The batches are few, as each one wakes threads, but small, as each may have to
        be read from disk.
        """
        token, row_pass = order.token, order.row_pass
        run: Run = []
        heights: list[int] = []
        nbytes, cost = 0, order.operand.shape[1]
        if row_pass and isinstance(row_pass.function, BlockFunction):
            cost = _BLOCK_FUNCTION_COST
        for stack, piece in read(token, order.serials, self._stacking(order)):
            aligned = []
            if row_pass and (serials := row_pass.aligned[stack.first]):
                found = read(token, cast("tuple[int, ...]", serials), Stacking())
                aligned = [rows for _, rows in found]
            run.append((stack.first, piece, aligned))
            heights += stack.heights
            nbytes += piece.nbytes
            is_last = stack.first + len(stack.heights) == len(order.serials)
            if is_last or (nbytes >= self._batch_bytes and len(run) >= self._threads):
                yield _PieceBatch(order, run, heights, nbytes * cost <= _QUICK_BYTES)
                order = order if is_last else order.after(run)
                run.clear()  # What came from disk goes before more is read.
                nbytes, heights = 0, []


def _by_piece(answer: Answer, heights: list[int]) -> Answer:
    """Give an answer the heights of its pieces, in place of those of their stacks."""
    return Answer(answer.values, tuple(heights)) if answer.heights else answer
