"""Reads and writes a worker's pieces.

Pieces are ordinary keys in the worker's data, so Dask counts and spills them, and moves
them when the worker retires. Builds write through this module and products read through
it. Only the scheduler decides when a piece is freed.
"""

from __future__ import annotations

import copy
import pickle
from collections.abc import Iterable, Iterator

from dask.typing import Key
from distributed import Worker

from dask_cpcode._cluster import internals
from dask_cpcode._cluster.messages import (
    NAME,
    PIECE,
    Made,
    MemoryPressure,
    MissingPieceError,
    Peer,
    Unreadable,
    piece_key,
)
from dask_cpcode._cluster.worker.memory import Memory
from dask_cpcode._cluster.worker.portable import PortablePiece, piece_in
from dask_cpcode._stripes.blocks import is_misaligned
from dask_cpcode._stripes.pieces import Parity, Piece
from dask_cpcode._stripes.views import Chunk, View

#: A value of up to this many bytes comes back from disk however full the worker is.
_TINY = 2**12


class PieceStore:
    """Gives access to the pieces and chunks on one worker.

    The worker's extension owns one for its whole life. Except for `peek`, its methods
    must be called on the event loop.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self.peer = Peer(worker.address, worker.id)
        self.memory = Memory(worker, self.announce)
        self._closed = False

    def chunk(self, key: Key) -> Chunk:
        """Return the value of any key. A spilled one stays on disk unless it fits.

        Dask would bring it back in place of the oldest value. In a loop over more than
        fits, that is the next one needed, so all would be read and written every time.
        """
        data, memory = self._worker.data, self.memory
        try:
            value = memory.spill.memory.get(key)
            if value is None and key not in data:
                raise KeyError(key)
            size = internals.size_of(self._worker, key)
            if value is None:
                if size > _TINY and not memory.has_free_memory_for(key, size):
                    memory.make_way(size)
                    return memory.spill.read(key)
                value = data[key]
        except KeyError:
            raise MissingPieceError(f"{key} is not on {self.peer.address}.") from None
        # An array from a message or a file may start at any byte of that buffer, and
        # BLAS needs it aligned.
        if is_misaligned(value) and memory.spill_redundancy(size):
            value = data[key] = copy.deepcopy(value)
        return value

    def pieces(self, token: str, serials: Iterable[int]) -> Iterator[Piece]:
        """Yield pieces one at a time, so that few need be read from disk at once.

        If one cannot be read, tell the scheduler and raise `MissingPieceError`.
        """
        last: dict[Key, Chunk] = {}

        def chunk(key: Key) -> Chunk:
            if key not in last:  # Neighbouring pieces share a chunk.
                last.clear()
                last[key] = self.chunk(key)
            return last[key]

        for serial in serials:
            try:
                held = piece_in(self.chunk(piece_key(token, serial)))
                piece = held.resolve(chunk) if isinstance(held, View) else held
            except (MissingPieceError, OSError) as error:  # Or its spill file has gone.
                self.announce(Unreadable(token, self.peer.id, serial))
                raise MissingPieceError(str(error)) from None
            yield piece

    def has(self, token: str, serial: int) -> bool:
        return piece_key(token, serial) in self._worker.data

    def get(self, token: str, serial: int) -> Piece:
        return next(self.pieces(token, [serial]))

    def peek(self, token: str, serial: int) -> Piece | None:
        """Return a piece if it is all in memory, or None. Any thread may call this."""
        memory = self.memory.spill.memory
        try:
            piece = piece_in(memory[piece_key(token, serial)])
            if not isinstance(piece, View):
                return piece
            chunks = {part.key: memory[part.key] for part in piece.parts}
        except KeyError:
            return None
        if any(map(is_misaligned, chunks.values())):
            return None
        return piece.resolve(chunks.__getitem__)

    def put(self, key: Key, value: object) -> int:
        """Store a piece or a chunk, and return the bytes that Dask counts for it."""
        if self._closed:
            raise OSError(f"{self.peer.address} takes no more pieces.")
        if isinstance(value, Parity | View):
            value = PortablePiece(value)
        return internals.store(self._worker, key, value)

    def announce(self, event: Made | Unreadable | MemoryPressure) -> None:
        # On the worker's own stream, so the scheduler hears even of a cancelled build.
        self._worker.log_event(NAME, pickle.dumps(event))

    def close(self) -> None:
        self._closed = True
        self.memory.close()

    def clear(self) -> None:
        """Free the pieces that were announced when no plugin was listening."""
        internals.free(self._worker, PIECE)
