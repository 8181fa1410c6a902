"""Gets the inputs of a build, from this worker or from others.

The builder asks a `Fetcher`, and need not know where an input lies. `cut` and `rows_of`
read local data, both for this worker's builds and in answer to other workers.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeVar, cast

import numpy as np

from dask_cpcode._cluster.messages import (
    BadChunkError,
    CutChunk,
    GetPiece,
    GetRows,
    Peer,
)
from dask_cpcode._cluster.worker.store import PieceStore
from dask_cpcode._stripes import blocks, views
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.pieces import Parity, Piece, Rows
from dask_cpcode._stripes.who_has import HeldPiece

T = TypeVar("T")
Call = Callable[[Peer, object], Awaitable[Any]]


async def cut(store: PieceStore, request: CutChunk) -> tuple[Block, bool]:
    """Return rows of a local chunk, and whether it multiplies as it is stored."""
    part, dtype = request
    arguments = (store.chunk(part.key), part.shape, dtype, part.rows, part.turned)
    try:
        if type(arguments[0]) is np.ndarray and arguments[0].dtype == dtype:
            return views.cut_chunk(*arguments)  # A view takes no time.
        return await asyncio.to_thread(views.cut_chunk, *arguments)
    except (TypeError, ValueError) as error:
        raise BadChunkError(error) from None


def rows_of(store: PieceStore, request: GetRows) -> Block:
    """Return a run of rows of a local piece, and all later rows if it is on disk."""
    token, serial, run = request
    piece = store.peek(token, serial)
    if piece is None:  # Reading it from disk again for each run would cost more.
        piece = store.get(token, serial)
        run = range(run.start, piece.shape[0])
    if isinstance(piece, Parity):
        piece = Rows.of(piece.coded)
    return views.slab(piece, range(piece.shape[0])[run.start : run.stop])


class Fetcher:
    """Fetches chunks and pieces. The builder makes one for each build."""

    def __init__(self, call: Call, store: PieceStore, token: str) -> None:
        self._call, self._store, self._token = call, store, token
        #: A piece on disk comes with more rows than were asked for. This keeps them for
        #: the next run: by serial, the index of the first row, and the block.
        self._ahead: dict[int, tuple[int, Block]] = {}

    def is_local(self, peer: Peer) -> bool:
        return peer.id == self._store.peer.id

    async def cut(self, peer: Peer, request: CutChunk) -> tuple[Block, bool]:
        if self.is_local(peer):
            return await cut(self._store, request)
        return await self._call(peer, request), False

    async def piece(self, held: HeldPiece) -> Piece:
        if self.is_local(held.worker):
            return self._store.get(self._token, held.serial)
        request = GetPiece(self._token, held.serial)
        return cast(Piece, await self._call(held.worker, request))

    async def rows(self, held: HeldPiece, run: range) -> Block:
        """Return a run of rows of a piece. Runs must be asked for in order."""
        start, block = self._ahead.pop(held.serial, (run.start, None))
        if block is None:
            request = GetRows(self._token, held.serial, run)
            if self.is_local(held.worker):
                block = rows_of(self._store, request)
            else:
                block = await self._call(held.worker, request)
        height = block.shape[0]
        if start + height > run.stop:
            self._ahead[held.serial] = start, block
        return blocks.cut_rows(
            block, range(height)[run.start - start : run.stop - start]
        )


async def gather(work: Iterable[Awaitable[T]]) -> list[T]:
    """Act as `asyncio.gather` does, but cancel the rest if one fails."""
    tasks = list(map(asyncio.ensure_future, work))
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            if not task.cancel():
                with contextlib.suppress(asyncio.CancelledError):
                    task.exception()
