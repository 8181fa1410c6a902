"""The client's end of the connections that carry orders and answers as raw frames.

`dask_cpcode._cluster.wire` has the format. A connection carries one order and its
answer at a time. It lives on the event loop and never blocks, because a frozen worker
takes no more bytes than its buffer holds.
"""

from __future__ import annotations

import asyncio
import contextvars
import socket
from collections.abc import Callable

import numpy as np

from dask_cpcode._cluster import wire
from dask_cpcode._stripes.orders import Answer, AnswerBuffer, Order

_IDLE_CONNECTIONS = 4


class _RawCall(asyncio.Future[Answer]):
    """The future for the answer to one order. Cancelling it closes its connection."""

    connection: RawConnection
    #: This is called as soon as the answer is read. See `when_done`.
    listener: Callable[[asyncio.Future[Answer]], None] | None = None

    def cancel(self, msg: object = None) -> bool:
        cancelled = super().cancel(msg)
        if cancelled:  # Its answer must never be read as another call's.
            self.connection.close()
            self.tell_soon()
        return cancelled

    def tell_soon(self) -> None:
        """Have the listener called in the loop's next turn, as any callback is."""
        if listener := self.listener:
            self.listener = None
            self.add_done_callback(listener)


def when_done(
    call: asyncio.Future[Answer], listener: Callable[[asyncio.Future[Answer]], None]
) -> None:
    """Call ``listener`` when the call ends. Each call may have only one listener.

    For a raw call this saves the turn of the loop that ``add_done_callback`` takes.
    """
    if type(call) is _RawCall and not call.done():
        call.listener = listener
    else:
        call.add_done_callback(listener)


class RawConnection:
    """One socket to one worker, which its `RawPool` owns.

    ``on_change`` is called when the connection becomes free, and when it closes.
    """

    def __init__(
        self, sock: socket.socket, on_change: Callable[[RawConnection], None]
    ) -> None:
        self._socket, self._on_change = sock, on_change
        self._loop = asyncio.get_running_loop()
        self._reader = wire.Reader(self._admit)
        self._asked: tuple[_RawCall, AnswerBuffer] | None = None
        self._heard: tuple[wire.Header, bytes] | None = None
        self._unsent: list[wire.Buffer] = []
        #: Whether the answer is going straight into a result.
        self._in_place = False
        self.closed = False
        sock.setblocking(False)
        contextvars.Context().run(self._loop.add_reader, sock.fileno(), self._read)

    def ask(self, order: Order, buffer: AnswerBuffer) -> asyncio.Future[Answer]:
        """Send an order. The future raises `OSError` if the connection breaks."""
        call = _RawCall(loop=self._loop)
        call.connection = self
        try:
            self._unsent = wire.order_frame(order)
        except Exception as error:  # A step that cannot be pickled.
            call.set_exception(error)
            self._on_change(self)
            return call
        self._asked = call, buffer
        self._reader.longest_note = wire.longest_note(order)
        self._send()
        if self._unsent:
            self._loop.add_writer(self._socket.fileno(), self._write)
        return call

    def _send(self) -> None:
        try:
            self._unsent = wire.send(self._socket, self._unsent)
        except BlockingIOError:
            pass
        except OSError as error:
            self.close(error)

    def _write(self) -> None:
        self._send()
        if not self._unsent and not self.closed:
            self._loop.remove_writer(self._socket.fileno())

    def _admit(self, header: wire.Header, note: bytes) -> np.ndarray:
        if self._asked is None or self._unsent:
            raise wire.FrameError("An answer came before its order.")
        buffer = self._asked[1]
        matrix = wire.admit_answer(header, buffer)
        self._heard, self._in_place = (header, note), matrix is buffer.into
        return matrix

    def _read(self) -> None:
        reader = self._reader
        try:
            if self._in_place and self._asked and self._asked[1].into is None:
                self._in_place = False
                reader.divert()
            values = reader.advance(wire.receive(self._socket, reader.space))
        except BlockingIOError:
            return
        except Exception as error:
            return self.close(error)
        if values is None:
            return
        assert self._asked is not None
        assert self._heard is not None
        (call, _), (header, note) = self._asked, self._heard
        self._asked, self._heard, self._in_place = None, None, False
        self._on_change(self)
        try:
            call.set_result(wire.read_answer(header, note, values))
        except Exception as error:
            call.set_exception(error)
        if listener := call.listener:
            call.listener = None
            listener(call)

    def close(self, error: Exception | None = None) -> None:
        if self.closed:
            return
        self.closed = True
        if not self._loop.is_closed():
            self._loop.remove_reader(self._socket.fileno())
            self._loop.remove_writer(self._socket.fileno())
        self._socket.close()
        asked, self._asked, self._unsent = self._asked, None, []
        del self._reader  # It may hold a result, and it refers to this connection.
        self._on_change(self)
        if asked and not asked[0].done():
            asked[0].set_exception(error or OSError("The connection was given up."))
            asked[0].tell_soon()


class RawPool:
    """Keeps the raw connections to one worker, and a few idle ones for the next orders.

    The worker's `ProductChannel` owns it. ``on_answer`` is called at each answer.
    """

    def __init__(self, on_answer: Callable[[], None]) -> None:
        self._on_answer = on_answer
        self._idle: list[RawConnection] = []
        self.busy: set[RawConnection] = set()

    def take(self) -> RawConnection | None:
        """Return an idle connection, or None. The caller must send an order on it."""
        if not self._idle:
            return None
        self.busy.add(connection := self._idle.pop())
        return connection

    def add(self, sock: socket.socket) -> RawConnection:
        """Return a connection for a new socket. The caller must send an order on it."""
        self.busy.add(connection := RawConnection(sock, self._on_change))
        return connection

    def _on_change(self, connection: RawConnection) -> None:
        self.busy.discard(connection)
        if not connection.closed:
            self._idle.append(connection)
            self._on_answer()
            if len(self._idle) > _IDLE_CONNECTIONS:
                self._idle[0].close()
        elif connection in self._idle:
            self._idle.remove(connection)

    def hang_up(self) -> None:
        for connection in [*self._idle, *self.busy]:
            connection.close()
