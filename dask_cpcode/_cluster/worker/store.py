"""A worker's pieces. They are keys of Dask's, so they spill and outlive retirement."""

from __future__ import annotations

import asyncio
import copy
import pickle
from collections.abc import Iterable, Iterator
from typing import Any

from dask.typing import Key
from distributed import Worker

from dask_cpcode._cluster import internals, link
from dask_cpcode._cluster.messages import (
    NAME,
    PIECE,
    Made,
    MissingPieceError,
    Peer,
    Unreadable,
    piece_key,
)
from dask_cpcode._stripes.blocks import is_misaligned
from dask_cpcode._stripes.pieces import Parity, Rows

#: Seconds between looks for chunks that have left.
_INTERVAL = 0.25


class PieceStore:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self.peer = Peer(worker.address, worker.id)
        #: The chunks that each piece is a view of.
        self._lenders: dict[Key, set[Any]] = {}
        self._watching: asyncio.Task[None] | None = None
        self._closed = False

    def chunk(self, key: Key) -> Any:
        try:
            return self._worker.data[key]
        except KeyError:
            raise MissingPieceError(f"{key} is not on {self.peer.address}.") from None

    async def align(self, key: Key) -> None:
        """Swap a chunk for an equal one that BLAS can read, so that views can serve.

        A chunk that came in a message lies at any byte of that message's buffer.
        """
        chunk, data = self.chunk(key), self._worker.data
        if is_misaligned(chunk):
            aligned = await asyncio.to_thread(copy.deepcopy, chunk)
            if data.get(key) is chunk:
                data[key] = aligned

    def get(self, token: str, serial: int) -> Any:
        try:
            return self.chunk(piece_key(token, serial))
        except (MissingPieceError, OSError) as error:  # Or its spill file has gone.
            self.announce(Unreadable(token, self.peer.id, serial))
            raise MissingPieceError(str(error)) from None

    def pieces(self, token: str, serials: Iterable[int]) -> Iterator[Any]:
        """On the event loop. Each is read, from disk if need be, as it is asked for."""
        return (self.get(token, serial) for serial in serials)

    def peek(self, token: str, serial: int) -> Any:
        """From any thread: the piece if it is all in memory, and else None."""
        data = self._worker.data
        return getattr(data, "fast", data).get(piece_key(token, serial))

    def put(self, token: str, serial: int, piece: Rows | Parity) -> int:
        if self._closed:
            raise OSError(f"{self.peer.address} takes no more pieces.")
        key = piece_key(token, serial)
        if lenders := set(getattr(piece, "lenders", ())) - {None}:
            self._lenders[key] = lenders
            self._watching = self._watching or link.spawn(self._watch())
        return internals.store(self._worker, key, piece)

    def announce(self, event: Made | Unreadable) -> None:
        # On the worker's own stream, so the scheduler hears even of a cancelled build.
        self._worker.log_event(NAME, pickle.dumps(event))

    async def _watch(self) -> None:
        """Copy a piece out of a chunk that has left, as Dask no longer counts that."""
        data = self._worker.data
        try:
            while self._lenders:
                await asyncio.sleep(_INTERVAL)
                for key, lenders in list(self._lenders.items()):
                    if key not in data or not all(map(data.__contains__, lenders)):
                        del self._lenders[key]
                        await self._own(key)
        finally:
            self._watching = None

    async def _own(self, key: Key) -> None:
        data = self._worker.data
        piece: Any = data.get(key)
        if piece and piece.lenders:
            owned = await asyncio.to_thread(piece.owned)
            if key in data:
                data[key] = owned

    def close(self) -> None:
        self._closed = True
        self._lenders.clear()

    def clear(self) -> None:
        """Free the pieces that were announced when no plugin was listening."""
        internals.free(self._worker, PIECE)
