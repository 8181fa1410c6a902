"""Orders and answers as raw frames.

A frame is a header, a short pickled *note*, and the bytes of one matrix. The header and
the note have checksums, so nothing garbled is unpickled or decides an allocation.
"""

from __future__ import annotations

import pickle
import socket
import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast
from zlib import crc32

import numpy as np

from dask_cpcode._cluster import comms
from dask_cpcode._stripes.orders import Answer, AnswerBuffer, Order

ORDER, ANSWER, FAILURE = b"cpO1", b"cpA1", b"cpF1"
#: A header has the frame's kind, the dtype, the rows, the columns, and the length and
#: checksum of the note. A checksum of these fields follows.
_FIELDS, _CHECKSUM = struct.Struct("<4s4sQQII"), struct.Struct("<I")
HEADER_BYTES = _FIELDS.size + _CHECKSUM.size
#: Only the function of a pass, or its sums, can make a note longer than the first.
_SHORT_NOTE, LONG_NOTE = 2**20, 2**30
#: A step may change the number of columns, but not to more than this.
_MOST_COLUMNS = 2**20
#: A frame up to this size takes one read.
_FIRST_READ = 2**14
#: One system call takes no more buffers than this, and no more bytes. Linux would cut
#: a longer call short, but macOS refuses it.
_MOST_BUFFERS, _MOST_BYTES = 512, 2**31 - 1
_CODES = {dtype: dtype.str.encode().ljust(4) for dtype in map(np.dtype, "qfdgFDG")}
_DTYPES = {code: dtype for dtype, code in _CODES.items()}
_NOTHING = np.empty((0, 0))

Buffer = bytes | memoryview | np.ndarray
Allocate = Callable[[tuple[int, int], np.dtype], np.ndarray]


class FrameError(OSError):
    """A frame is broken, so its connection must be closed."""


class Header(NamedTuple):
    """The fields of a frame that say what its matrix is."""

    kind: bytes
    dtype: np.dtype
    shape: tuple[int, int]


def frame(kind: bytes, note: bytes, parts: Sequence[np.ndarray]) -> list[Buffer]:
    """Return the buffers to send. The matrix is the contiguous ``parts``, stacked."""
    if len(note) > LONG_NOTE:
        raise ValueError(
            f"A function or its result takes {len(note):,} bytes, which is too many "
            "for a raw frame. Set cpcode.raw-frames to false."
        )
    first, rows = parts[0], sum(map(len, parts))
    fields = _FIELDS.pack(
        kind, _CODES[first.dtype], rows, first.shape[1], len(note), crc32(note)
    )
    return [fields + _CHECKSUM.pack(crc32(fields)) + note, *parts]


def unsent(buffers: list[Buffer], sent: int) -> list[Buffer]:
    """Return what is left of ``buffers`` after so many bytes have been sent."""
    for at, buffer in enumerate(buffers):
        size = _size(buffer)
        if sent < size:
            return [_bytes_of(buffer)[sent:], *buffers[at + 1 :]]
        sent -= size
    return []


def send(sock: socket.socket, buffers: list[Buffer]) -> list[Buffer]:
    """Send as much as one system call takes, and return what is left."""
    some, room = buffers[:_MOST_BUFFERS], _MOST_BYTES
    for at, buffer in enumerate(some):
        if (size := _size(buffer)) > room:
            some[at:] = [_bytes_of(buffer)[:room]]
            break
        room -= size
    # An array is a buffer too.
    return unsent(buffers, sock.sendmsg(cast("list[bytes]", some)))


def receive(sock: socket.socket, space: memoryview, flags: int = 0) -> int:
    """Receive into ``space`` with one system call, and return the number of bytes."""
    return sock.recv_into(space, min(len(space), _MOST_BYTES), flags)


def _size(buffer: Buffer) -> int:
    return len(buffer) if isinstance(buffer, bytes) else buffer.nbytes


def _bytes_of(buffer: Buffer) -> memoryview:
    if isinstance(buffer, np.ndarray):
        return buffer.reshape(-1).view(np.uint8).data
    return memoryview(buffer)


class Reader:
    """Takes frames apart, one at a time, however their bytes are cut.

    Receive into `space`, and then call `advance`. ``admit`` sees the header and the
    note, and gives the matrix to fill or raises `FrameError`.
    """

    def __init__(self, admit: Callable[[Header, bytes], np.ndarray]) -> None:
        self._admit = admit
        self._usual = memoryview(bytearray(_FIRST_READ))
        self.longest_note = LONG_NOTE
        self._reset()

    def _reset(self) -> None:
        self.space = self._head = self._usual
        self._filled = self._to_come = 0
        #: The matrix that is being filled.
        self.matrix: np.ndarray | None = None

    def advance(self, count: int) -> np.ndarray | None:
        """Take note of ``count`` new bytes, and return the matrix if it is complete."""
        if not count:
            raise FrameError("The other end has hung up.")
        self.space = self.space[count:]
        if self.matrix is None:
            self._filled += count
            self._open()
        if self.matrix is None or self.space:
            return None
        matrix = self.matrix
        self._reset()
        return matrix

    def divert(self) -> None:
        """Send the rest of this frame to a scrap matrix, as its own is in use now."""
        if self.matrix is not None:
            self.matrix = np.empty_like(self.matrix)
            self.space = _bytes_of(self.matrix)[-len(self.space) :]

    def skip(self, receive: Callable[[memoryview], int]) -> None:
        """Read past the frame for which ``admit`` has just raised. This blocks."""
        while self._to_come:
            if not (count := receive(self._usual[: self._to_come])):
                raise FrameError("The other end has hung up.")
            self._to_come -= count
        self._reset()

    def _open(self) -> None:
        head, filled = self._head, self._filled
        if filled < HEADER_BYTES:
            return
        kind, code, rows, columns, length, checksum = _FIELDS.unpack_from(head)
        (expected,) = _CHECKSUM.unpack_from(head, _FIELDS.size)
        if crc32(head[: _FIELDS.size]) != expected or code not in _DTYPES:
            raise FrameError("A frame's header is garbled.")
        if length > self.longest_note:
            raise FrameError("A frame's note is too long.")
        end = HEADER_BYTES + length
        if end > len(head):
            self._head = np.empty(end, np.uint8).data
            self._head[:filled] = head[:filled]
            self.space = self._head[filled:]
        if filled < end:
            return
        note = bytes(head[HEADER_BYTES:end])
        if crc32(note) != checksum:
            raise FrameError("A frame's note is garbled.")
        dtype, early = _DTYPES[code], filled - end
        self._to_come = rows * columns * dtype.itemsize - early
        if self._to_come < 0:
            raise FrameError("A frame is longer than its header says.")
        self.matrix = self._admit(Header(kind, dtype, (rows, columns)), note)
        space = _bytes_of(self.matrix)
        space[:early] = head[end:filled]
        self.space = space[early:]


# Orders


def order_frame(order: Order) -> list[Buffer]:
    """Return the buffers that carry an order."""
    serials, x, weights, *rest = order
    parts = weights if x is None else [x]
    shape = (sum(map(len, parts)), parts[0].shape[1])
    # A plain tuple, which pickles several times faster than a named one.
    fields = (shape, serials, x is None, *rest)
    return frame(ORDER, pickle.dumps(fields, 5), parts)


def read_order(
    header: Header, note: bytes, allocate: Allocate
) -> tuple[Order, np.ndarray]:
    """Return the order, and the matrix that is its x or its weights."""
    if header.kind != ORDER:
        raise FrameError("A frame is not an order.")
    shape, serials, has_weights, *rest = pickle.loads(note)
    if shape != header.shape:
        raise FrameError("A frame's size is not that of its order.")
    matrix = allocate(header.shape, header.dtype)
    x, weights = (None, [matrix]) if has_weights else (matrix, ())
    return Order(serials, x, weights, *rest), matrix


# Answers


def answer_frame(answer: Answer) -> list[Buffer]:
    note = pickle.dumps((answer.heights, answer.sums, answer.kept_for), 5)
    return frame(ANSWER, note, [np.ascontiguousarray(answer.values)])


def failure_frame(error: BaseException) -> list[Buffer]:
    note = comms.dump_error(error)
    # No future takes StopIteration, and SystemExit would end the client's loop.
    fit = isinstance(error, Exception) and not isinstance(error, StopIteration)
    if not fit or len(note) > _SHORT_NOTE:
        note = comms.dump_error(RuntimeError(repr(error)[:10_000]))
    return frame(FAILURE, note, [_NOTHING])


def longest_note(order: Order) -> int:
    """Return the most bytes that the note of an answer to ``order`` may have."""
    return LONG_NOTE if order.row_pass else _SHORT_NOTE + 16 * len(order.serials)


def admit_answer(header: Header, buffer: AnswerBuffer) -> np.ndarray:
    """Return the matrix to receive an answer into, if the answer fits its order."""
    kind, dtype, (rows, columns) = header
    if kind == FAILURE and not rows and not columns:
        return _NOTHING
    if not (
        kind == ANSWER
        and dtype == buffer.dtype
        and rows in buffer.heights
        and (columns == buffer.columns or (buffer.open and columns <= _MOST_COLUMNS))
    ):
        raise FrameError("An answer does not fit its order.")
    return np.empty((rows, columns), dtype) if buffer.into is None else buffer.into


def read_answer(header: Header, note: bytes, values: np.ndarray) -> Answer:
    """Return the answer in a frame, or raise the error that the worker sent."""
    if header.kind == FAILURE:
        raise comms.load_error(note)
    return Answer(values, *pickle.loads(note))
