"""Reads and writes a worker's pieces.

Pieces are ordinary keys in the worker's data, so Dask counts and spills them, and moves
them when the worker retires. Builds write through this module and products read through
it. Only the scheduler decides when a piece is freed.
"""

from __future__ import annotations

import contextlib
import copy
import pickle
from collections.abc import Iterator, Sequence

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
from dask_cpcode._stripes.stacks import Stack, Stacking
from dask_cpcode._stripes.views import Chunk, View

#: A value of up to this many bytes comes back from disk however full the worker is.
_TINY = 2**12
#: The stacks of so many different orders are kept.
_CACHED_STACKS = 16


class NotInMemoryError(Exception):
    """A piece is on disk or missing, so the event loop must deal with its order."""


class PieceStore:
    """Gives access to the pieces and chunks on one worker.

    The worker's extension owns one for its whole life. Except for `peek` and
    `peek_stacks`, its methods must be called on the event loop.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self.peer = Peer(worker.address, worker.id)
        self.memory = Memory(worker, self.announce)
        self._closed = False
        #: Products ask for the same pieces again and again. A serial is never used for
        #: another piece, so an entry cannot go out of date.
        self._stacks: dict[tuple[str, tuple[int, ...], Stacking], list[Stack]] = {}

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

    def stacks(
        self, token: str, serials: Sequence[int], stacking: Stacking
    ) -> Iterator[tuple[Stack, Piece]]:
        """Yield stacks of pieces with their entries, reading few from disk at once.

        If a piece cannot be read, tell the scheduler and raise `MissingPieceError`.
        """
        last: dict[Key, Chunk] = {}

        def chunk(key: Key) -> Chunk:
            if key not in last:  # Neighbouring pieces share a chunk.
                last.clear()
                last[key] = self.chunk(key)
            return last[key]

        def held(serial: int) -> View | Parity:
            with self._reading(token, serial):
                return piece_in(self.chunk(piece_key(token, serial)))

        for stack in stacking.stacks(map(held, serials)):
            piece = stack.piece
            with self._reading(token, serials[stack.first]):
                found = piece.resolve(chunk) if isinstance(piece, View) else piece
            yield stack, found

    @contextlib.contextmanager
    def _reading(self, token: str, serial: int) -> Iterator[None]:
        try:
            yield
        except (MissingPieceError, OSError) as error:  # Or its spill file has gone.
            self.announce(Unreadable(token, self.peer.id, serial))
            raise MissingPieceError(str(error)) from None

    def pieces(self, token: str, serials: Sequence[int]) -> Iterator[Piece]:
        """Yield pieces one at a time, as `stacks` does."""
        return (piece for _, piece in self.stacks(token, serials, Stacking()))

    def has(self, token: str, serial: int) -> bool:
        return piece_key(token, serial) in self._worker.data

    def get(self, token: str, serial: int) -> Piece:
        return next(self.pieces(token, [serial]))

    def peek_stacks(
        self, token: str, serials: tuple[int, ...], stacking: Stacking
    ) -> Iterator[tuple[Stack, Piece]]:
        """Do as `stacks` does, but from any thread, and only with what is in memory.

        This raises `NotInMemoryError` when it comes to anything else.
        """
        memory, request = self.memory.spill.memory, (token, serials, stacking)
        try:
            held = [memory[piece_key(token, serial)] for serial in serials]
        except KeyError:
            raise NotInMemoryError from None
        if (stacks := self._stacks.get(request)) is None:
            stacks = list(stacking.stacks(map(piece_in, held)))
            # Parity holds entries, which only the worker's data may keep alive.
            if len(stacks) < len(held) and all(type(s.piece) is View for s in stacks):
                if len(self._stacks) >= _CACHED_STACKS:
                    self._stacks.clear()
                self._stacks[request] = stacks
        for stack in stacks:
            piece = stack.piece
            yield stack, piece.resolve(self._peek) if isinstance(piece, View) else piece

    def forget_stacks(self) -> None:
        """Drop the cached stacks, as their array may have been closed."""
        self._stacks.clear()

    def _peek(self, key: Key) -> Chunk:
        chunk = self.memory.spill.memory.get(key)
        if chunk is None or is_misaligned(chunk):
            raise NotInMemoryError
        return chunk

    def peek(self, token: str, serial: int) -> Piece | None:
        """Return a piece if it is all in memory, or None. Any thread may call this."""
        try:
            return next(self.peek_stacks(token, (serial,), Stacking()))[1]
        except NotInMemoryError:
            return None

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
