"""Makes pieces on a worker: from chunks, from copies, and from their stripe."""

from __future__ import annotations

import asyncio
import contextlib
import zlib
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import dask
import numpy as np
from distributed import Worker
from distributed.comm import Comm

from dask_cpcode._cluster.link import Link, while_connected
from dask_cpcode._cluster.messages import (
    BadChunkError,
    Build,
    Copy,
    Cut,
    CutChunk,
    Encode,
    GetPiece,
    Load,
    Made,
    Peel,
    Peer,
    Store,
    Stored,
)
from dask_cpcode._cluster.worker.store import PieceStore
from dask_cpcode._stripes import parity
from dask_cpcode._stripes.blocks import Block, is_sparse
from dask_cpcode._stripes.holdings import Held
from dask_cpcode._stripes.layout import PieceId
from dask_cpcode._stripes.pieces import Parity, Rows, Tile, cut_chunk
from dask_cpcode._stripes.rebuild import rebuild

T = TypeVar("T")
#: A piece that is ready to store, with its serial and its digest.
_Built = tuple[PieceId, int, Rows | Parity, int]


class Builder:
    """Works in one thread beside the worker's own, and so takes no task's turn."""

    def __init__(
        self, worker: Worker, store: PieceStore, give_way: Callable[[], object]
    ) -> None:
        self._worker = worker
        self._store = store
        self._give_way = give_way
        self._pool = ThreadPoolExecutor(1, "cpcode-build")
        limit = dask.config.get("distributed.worker.connections.outgoing")
        self._transfers = asyncio.Semaphore(limit)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    async def serve(self, comm: Comm, message: object) -> object:
        """Answer a request that is not part of a product."""
        match message:
            case Build():
                return await while_connected(comm, self.build(message))
            case GetPiece(token, serial):
                return self._store.get(token, serial)
            case CutChunk():
                return (await cut(self._store, message))[0]
        return None  # A ping.

    async def build(self, build: Build) -> None:
        links: dict[Peer, Link] = {}
        fetcher = _Fetcher(
            self._worker, self._store, build.token, links, self._transfers
        )
        try:
            for step in build.steps:
                stored = []
                for piece, serial, made, digest in await self._make(
                    build, step, fetcher
                ):
                    nbytes = self._store.put(build.token, serial, made)
                    sparse = isinstance(made, Rows) and made.sparse
                    stored.append(Stored(piece, serial, nbytes, digest, sparse))
                event = Made(build.token, self._worker.id, build.job, stored)
                self._store.announce(event)
        finally:
            for link in links.values():
                link.close()

    async def _make(self, build: Build, step: Any, fetcher: _Fetcher) -> list[_Built]:
        run = asyncio.get_running_loop().run_in_executor
        digest = 0
        match step:
            case Store(rows=rows):
                made, digest = await run(self._pool, _checked, rows)
            case Load(shape=shape, cuts=cuts):
                parts = await _all(map(fetcher.cut, cuts))
                pairs = list(zip(cuts, parts, strict=True))
                tiles = [Tile(cut.row, cut.column, block) for cut, (block, _) in pairs]
                lenders = [
                    cut.request.key if lent else None for cut, (_, lent) in pairs
                ]
                rows = Rows(shape, build.dtype, tiles, lenders)
                made, digest = await run(self._pool, _checked, rows)
            case Copy(original=original):
                made = await fetcher.piece(original)
                made, digest = await run(self._pool, made.ready), original.digest
            case Peel(piece=piece, stripe=stripe, form=form, inputs=inputs):
                found = await fetcher.pieces(inputs)
                arguments = (stripe, piece.slot, form, build.dtype, found)
                made = await run(self._pool, lambda: rebuild(*arguments).ready())
            case Encode(inputs=inputs):
                found = await fetcher.pieces(inputs)
                return await run(self._pool, self._encode, step, found, build.dtype)
        return [(step.piece, step.serial, made, digest)]

    def _encode(
        self, step: Encode, rows: Mapping[int, Rows], dtype: np.dtype
    ) -> list[_Built]:
        strips = [rows[slot].joined() for slot in step.stripe.row_slots]
        built: list[_Built] = []
        for form in dict.fromkeys(piece.form for piece in step.serials):
            exponents = parity.exponents_of(strips, form, dtype, step.stripe.scaled)
            digest = 0 if exponents is None else _digest(exponents, strips)
            wanted = [
                piece
                for piece in step.serials
                if piece.form == form and step.kept.get(piece) != digest
            ]
            if wanted:
                made = parity.encode(
                    strips,
                    exponents,
                    step.stripe.code_of(form),
                    [piece.slot for piece in wanted],
                    parity.dtype_of(form, dtype),
                    self._give_way,
                )
                pairs = zip(wanted, made, strict=True)
                built += [(at, step.serials[at], one, digest) for at, one in pairs]
        return built


def _checked(rows: Rows) -> tuple[Rows, int]:
    return rows.ready(), rows.checksum()


def _digest(exponents: np.ndarray, strips: Sequence[Block]) -> int:
    sparse = any(map(is_sparse, strips))
    return zlib.crc32(exponents.data) << 2 | sparse << 1 | 1


async def cut(store: PieceStore, request: CutChunk) -> tuple[Block, bool]:
    """Rows of a chunk on this worker, and whether they are a view of it."""
    chunk = store.chunk(request.key)
    try:
        return await asyncio.to_thread(cut_chunk, chunk, *request[1:])
    except (TypeError, ValueError) as error:
        raise BadChunkError(error) from None


class _Fetcher:
    """Gets one build's inputs, from this worker or from others."""

    def __init__(
        self,
        worker: Worker,
        store: PieceStore,
        token: str,
        links: dict[Peer, Link],
        transfers: asyncio.Semaphore,
    ) -> None:
        self._worker, self._store, self._token = worker, store, token
        self._links, self._transfers = links, transfers

    async def _call(self, peer: Peer, message: Any) -> Any:
        async with self._transfers:
            link = self._links.setdefault(peer, Link(peer, self._worker))
            return await link.call(message)

    async def cut(self, where: Cut) -> tuple[Block, bool]:
        if where.worker.id == self._worker.id:
            await self._store.align(where.request.key)
            return await cut(self._store, where.request)
        return await self._call(where.worker, where.request), False

    async def piece(self, held: Held) -> Any:
        if held.worker.id == self._worker.id:
            return self._store.get(self._token, held.serial)
        return await self._call(held.worker, GetPiece(self._token, held.serial))

    async def pieces(self, inputs: Sequence[Held]) -> dict[int, Any]:
        found = await _all(map(self.piece, inputs))
        return {held.slot: piece for held, piece in zip(inputs, found, strict=True)}


async def _all(work: Iterable[Awaitable[T]]) -> list[T]:
    tasks = list(map(asyncio.ensure_future, work))
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            if not task.cancel():
                with contextlib.suppress(asyncio.CancelledError):
                    task.exception()
