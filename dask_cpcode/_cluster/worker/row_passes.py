"""Carries out the passes that may take long: with rebuilt rows, or a user's function.

`Arithmetic` answers every other order from the worker's own pieces in one go. These
orders go a piece at a time from the event loop, so they can wait for other workers, and
they stop between two pieces when their caller gives up.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.messages import FunctionError, LatePeerError, Peer
from dask_cpcode._cluster.worker.arithmetic import Arithmetic
from dask_cpcode._cluster.worker.fetcher import Fetcher, gather
from dask_cpcode._cluster.worker.late_rows import LateRows
from dask_cpcode._cluster.worker.peer_channels import PeerChannels
from dask_cpcode._cluster.worker.store import PieceStore
from dask_cpcode._stripes.layout import cut_ranges
from dask_cpcode._stripes.orders import Answer, Order, PassOrder, carry_out, combine
from dask_cpcode._stripes.pieces import Piece, Rows
from dask_cpcode._stripes.who_has import HeldPiece

T = TypeVar("T")

#: The most threads for users' functions. A function that never returns keeps its
#: thread after its caller has timed out, and must not keep the next one from running.
_FUNCTION_THREADS = 256


class RowPasses:
    """Runs such orders on one worker. The `WorkerExtension` owns one."""

    def __init__(
        self,
        store: PieceStore,
        arithmetic: Arithmetic,
        peers: PeerChannels,
        threads: int,
    ) -> None:
        self._store, self._arithmetic = store, arithmetic
        self._peers, self._threads = peers, threads
        self.late_rows = LateRows(store, arithmetic)
        self._pool = ThreadPoolExecutor(_FUNCTION_THREADS, "cpcode-function")

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self.late_rows.close()

    async def answer(self, order: Order) -> Answer:
        """Return the answer. This raises `LatePeerError` and `FunctionError`."""
        row_pass, count = order.row_pass, min(self._threads, len(order.serials))
        assert row_pass is not None
        if order.used:
            order = await self._arithmetic.in_thread(order.widened)
        indices = range(len(order.serials))
        answers = await gather(
            self._add_up(order, row_pass, indices[first::count])
            for first in range(count)
        )
        answer = await self._run(row_pass, combine, answers)
        kept_for = (
            self.late_rows.kept_for(order.token, order.serials[index], plan.slot)
            for index, plan in row_pass.rebuilds.items()
        )
        return answer._replace(kept_for=min(kept_for, default=0.0))

    async def _add_up(
        self, order: Order, row_pass: PassOrder, indices: Sequence[int]
    ) -> Answer:
        """Return the answer for some of the order's pieces."""
        assert order.x is not None
        fetcher = Fetcher(self._caller(row_pass.fetch_limit), self._store, order.token)

        def add(
            earlier: Answer, index: int, run: range, rows: Piece, aligned: list[Rows]
        ) -> Answer:
            numbers = cut_ranges(row_pass.numbers[index], run.start, run.stop)
            part = order._replace(row_pass=row_pass._replace(numbers=(numbers,)))
            beside = [piece.cut(run) for piece in aligned]
            return combine([earlier, carry_out(part, [(0, rows, beside)])])

        total = carry_out(order, [])
        for index in indices:
            found = row_pass.aligned[index]
            aligned = [await self._aligned(order.token, at, fetcher) for at in found]
            runs = self._runs(order, row_pass, index, fetcher)
            async with contextlib.aclosing(runs):
                async for run, rows in runs:
                    arguments = (total, index, run, rows, aligned)
                    total = await self._run(row_pass, add, *arguments)
        return total

    async def _runs(
        self, order: Order, row_pass: PassOrder, index: int, fetcher: Fetcher
    ) -> AsyncGenerator[tuple[range, Piece]]:
        token, serial = order.token, order.serials[index]
        if plan := row_pass.rebuilds.get(index):
            async for found in self.late_rows.runs(token, serial, plan, fetcher):
                yield found
        else:
            piece = self._store.get(token, serial)
            yield range(piece.shape[0]), piece

    async def _aligned(
        self, token: str, where: int | HeldPiece, fetcher: Fetcher
    ) -> Rows:
        if isinstance(where, HeldPiece):
            piece = await fetcher.piece(where)
        else:
            piece = self._store.get(token, where)
        assert isinstance(piece, Rows)
        return piece

    def _caller(self, limit: float) -> Callable[[Peer, object], Any]:
        """Return a function that calls another worker, and waits ``limit`` seconds."""

        async def call(peer: Peer, message: object) -> object:
            try:
                return await asyncio.wait_for(self._peers.call(peer, message), limit)
            except (OSError, asyncio.TimeoutError):
                raise LatePeerError(peer) from None

        return call

    async def _run(
        self, row_pass: PassOrder, work: Callable[..., T], *arguments: object
    ) -> T:
        """Run ``work`` in a thread, which is a separate one for a user's function."""
        if not row_pass.function.users_name:
            return await self._arithmetic.in_thread(work, *arguments)

        def guarded() -> T:
            try:
                return work(*arguments)
            except Exception as error:
                raise FunctionError(comms.dump_error(error)) from None
            except BaseException as error:  # It would stop the caller's event loop.
                stand_in = RuntimeError(f"The function raised {error!r}.")
                dumped = comms.dump_error(stand_in, error.__traceback__)
                raise FunctionError(dumped) from None

        return await asyncio.get_running_loop().run_in_executor(self._pool, guarded)
