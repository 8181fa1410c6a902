"""Makes pieces on a worker: from chunks, from copies, and from their stripe.

The scheduler's planner, or a client that has rows to upload, sends a `Build` with a
list of steps. For each step the builder reserves memory, fetches the inputs, makes the
pieces, stores them, and tells the scheduler in a `Made` event. It decides nothing about
which pieces should exist.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import dask
import numpy as np
from dask.typing import Key
from distributed import Worker

from dask_cpcode._cluster.messages import (
    Build,
    Copy,
    CutChunk,
    Encode,
    Load,
    Made,
    Peel,
    Peer,
    Store,
    Stored,
    WorkerFullError,
    block_key,
    piece_key,
)
from dask_cpcode._cluster.worker.fetcher import Fetcher, gather
from dask_cpcode._cluster.worker.peer_channels import PeerChannels
from dask_cpcode._cluster.worker.store import PieceStore
from dask_cpcode._stripes import blocks, encoder, views
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.pieces import Parity, Rows, Tile
from dask_cpcode._stripes.rebuild import rebuild
from dask_cpcode._stripes.views import Part, View

T = TypeVar("T")

#: Tiles that are smaller than this on average cost more in calls than in one copy.
_SMALL_TILE = 2**18
#: Copying and summing fewer bytes takes less time than handing them to a thread.
_QUICK_BYTES = 2**16


class _Built(NamedTuple):
    """A piece that is ready to store."""

    stored: Stored
    value: View | Parity
    #: The chunks of our own that it brings.
    chunks: Mapping[Key, Block] = {}


class Builder:
    """Carries out builds. The worker's extension owns one for its whole life.

    Heavy work runs in a thread of its own, so it takes no slot from Dask's tasks. The
    encoder calls ``give_way`` as it goes, so that products come first.
    """

    def __init__(
        self,
        worker: Worker,
        store: PieceStore,
        peers: PeerChannels,
        give_way: Callable[[], object],
    ) -> None:
        self._worker = worker
        self._store = store
        self._give_way = give_way
        self._pool = ThreadPoolExecutor(1, "cpcode-build")
        self._peers = peers
        limit = dask.config.get("distributed.worker.connections.outgoing")
        self._transfers = asyncio.Semaphore(limit)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    async def _call(self, peer: Peer, message: object) -> object:
        async with self._transfers:
            return await self._peers.call(peer, message)

    async def build(self, build: Build) -> None:
        """Take the steps in order. A `WorkerFullError` names the refused one."""
        fetcher = Fetcher(self._call, self._store, build.token)
        index = 0
        try:
            for step in build.steps:
                redundant = isinstance(step, Copy | Encode) or (
                    isinstance(step, Load) and step.redundant
                )
                async with self._store.memory.reserve(_peak(step, fetcher), redundant):
                    built = await self._make(build, step, fetcher)
                stored = []
                while built:  # Nothing here may hold a piece that goes to disk.
                    stored.append(self._keep(build.token, built.pop(0), redundant))
                self._store.announce(
                    Made(build.token, self._worker.id, build.job, stored)
                )
                index += 1
        except WorkerFullError as refusal:
            raise WorkerFullError(refusal.address, refusal.lacking, index) from None

    def _keep(self, token: str, built: _Built, redundant: bool) -> Stored:
        """Store a piece and its new chunks, and return what to tell the scheduler."""
        store, key = self._store, piece_key(token, built.stored.serial)
        if (nbytes := sum(map(blocks.nbytes, built.chunks.values()))) > _QUICK_BYTES:
            store.memory.spill_redundancy(nbytes)
        added = {at: store.put(at, chunk) for at, chunk in built.chunks.items()}
        stored = built.stored._replace(nbytes=store.put(key, built.value), blocks=added)
        if redundant:
            store.memory.mark_redundant(
                added if isinstance(built.value, View) else [key]
            )
        return stored

    async def _run(self, nbytes: int, function: Callable[..., T], *args: object) -> T:
        """Call a function that works on ``nbytes``, in the thread if they are many."""
        if nbytes < _QUICK_BYTES:
            return function(*args)
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._pool, function, *args)

    async def _make(
        self, build: Build, step: Load | Copy | Peel | Encode | Store, fetcher: Fetcher
    ) -> list[_Built]:
        match step:
            case Load():
                return [await self._load(build, step, fetcher)]
            case Encode():
                return await self._encode(step, build.dtype, fetcher)
            case Copy(original=original):
                piece = await fetcher.piece(original)
                assert isinstance(piece, Parity)
                stored = Stored(step.piece, step.serial, 0, original.digest)
                return [_Built(stored, await self._run(piece.nbytes, piece.ready))]
            case Peel(stripe=stripe, kind=kind, inputs=inputs):
                found = await gather(map(fetcher.piece, inputs))
                by_slot = {h.slot: one for h, one in zip(inputs, found, strict=True)}
                arguments = (stripe, step.piece.slot, kind, build.dtype, by_slot)
                rows = await self._run(_QUICK_BYTES, rebuild, *arguments)
            case Store(rows=rows):
                pass
        return [await self._run(rows.nbytes, _as_one_block, build, step, rows)]

    async def _load(self, build: Build, step: Load, fetcher: Fetcher) -> _Built:
        """Make a piece of rows from parts of chunks.

        The piece refers to a chunk that is on this worker and multiplies as it is.
        Other rows are kept under a key of our own.
        """
        if taken := [c for c in step.cuts if c.how == "take" and c.part.rows]:
            # Keep memory for a chunk, the rows cut from it, and Dask's next chunk.
            largest = max(c.nbytes / c.part.fraction for c in taken)
            self._store.memory.keep_free(3 * int(largest))
        requests = ((c.worker, CutChunk(c.part, build.dtype)) for c in step.cuts)
        found = await gather(fetcher.cut(*request) for request in requests)
        pairs = [
            (c.part, block) for c, (block, _) in zip(step.cuts, found, strict=True)
        ]
        if any(part.at.step > 1 and len(part.at) > 1 for part, _ in pairs):
            nbytes = sum(blocks.nbytes(block) for _, block in pairs)
            woven = Rows.of(await self._run(nbytes, views.woven, step.shape, pairs))
            return await self._run(woven.nbytes, _as_one_block, build, step, woven)
        tiles = [Tile(part.at.start, part.column, block) for part, block in pairs]
        rows = Rows(step.shape, build.dtype, tiles)
        copy_fits = self._store.memory.fits(rows.nbytes)
        if copy_fits and len(tiles) > 1 and rows.nbytes < _SMALL_TILE * len(tiles):
            return await self._run(rows.nbytes, _as_one_block, build, step, rows)

        def choose_parts() -> _Built:
            parts: list[Part | Tile] = []
            for where, tile, (_, plain) in zip(step.cuts, tiles, found, strict=True):
                local, whole = fetcher.is_local(where.worker), where.part.fraction == 1
                quick = plain and where.how == "refer"
                if local and where.how != "take" and (quick or not copy_fits):
                    parts.append(where.part._replace(plain=plain))
                elif local and plain and (whole or not copy_fits):
                    parts.append(tile)
                elif plain or (local and isinstance(tile.block, np.ndarray)):
                    copy = blocks.private_copy(tile.block, tile.block.dtype)
                    parts.append(tile._replace(block=copy))
                else:
                    parts.append(tile._replace(block=blocks.compact(tile.block)))
            return _view(build, step, rows, parts)

        return await self._run(rows.nbytes, choose_parts)

    async def _encode(
        self, step: Encode, dtype: np.dtype, fetcher: Fetcher
    ) -> list[_Built]:
        """Build a stripe's parity, fetching its rows a few megabytes at a time."""
        built = []
        for kind in dict.fromkeys(piece.kind for piece in step.serials):
            pieces = [piece for piece in step.serials if piece.kind == kind]
            if step.kept.keys() >= set(pieces):
                continue
            slots = [piece.slot for piece in pieces]
            coder = encoder.Encoder(step.stripe, kind, slots, dtype, self._give_way)
            for run in encoder.runs(step.stripe, kind, step.piece_bytes):
                strips = await gather(fetcher.rows(held, run) for held in step.inputs)
                await self._run(_QUICK_BYTES, coder.add, strips)
            made, digest = await self._run(step.piece_bytes, coder.finish)
            built += [
                _Built(Stored(piece, step.serials[piece], 0, digest), one)
                for piece, one in zip(pieces, made, strict=True)
                if step.kept.get(piece) != digest
            ]
        return built


def _peak(step: Load | Copy | Peel | Encode | Store, fetcher: Fetcher) -> int:
    """Return about the most memory that a step takes."""
    if isinstance(step, Store):
        return step.rows.nbytes
    if isinstance(step, Load):  # What comes in a message is copied, to align it.
        return 2 * sum(c.nbytes for c in step.cuts if not fetcher.is_local(c.worker))
    return step.peak


def _as_one_block(build: Build, step: Load | Peel | Store, rows: Rows) -> _Built:
    """Make a piece whose rows all lie in one new chunk of our own."""
    whole = Rows.of(blocks.compact(rows.joined()))
    return _view(build, step, whole, whole.tiles if all(rows.shape) else ())


def _view(
    build: Build, step: Load | Peel | Store, rows: Rows, given: Sequence[Part | Tile]
) -> _Built:
    """Make a piece of ``rows``. Each tile that is given becomes a chunk of ours."""
    parts, chunks, pointers = [], {}, {}
    for index, part in enumerate(given):
        if isinstance(part, Tile):
            key, (row, column, block) = block_key(build.token, step.serial, index), part
            chunks[key], (height, width) = block, block.shape
            at = range(row, row + height)
            part = Part(key, (height, width), range(height), at, column, plain=True)
        elif part.plain and part.fraction < 1:
            block = rows.tiles[index].block
            if not isinstance(block, np.ndarray):
                pointers[index] = block.indptr
        parts.append(part)
    view = View(rows.shape, build.dtype, tuple(parts), pointers)
    stored = Stored(
        step.piece,
        step.serial,
        0,
        views.checksum(rows),
        rows.sparse,
        rows.nbytes,
        view.parts,
    )
    return _Built(stored, view, chunks)
