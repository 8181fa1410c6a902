"""The client's end of the lean link: connections to one worker that carry raw frames.

A *line* carries one order and its answer at a time. It lives on the event loop and
never blocks, as a frozen worker takes no more than its buffer holds.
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
    connection: RawConnection
    #: Hears of the end at once, where a callback would wait for the loop's next turn.
    listener: Callable[[asyncio.Future[Answer]], None] | None = None

    def cancel(self, msg: object = None) -> bool:
        cancelled = super().cancel(msg)
        if cancelled:  # Its answer must never be read as another call's.
            self.connection.close()
            self.tell_soon()
        return cancelled

    def tell_soon(self) -> None:
        if listener := self.listener:
            self.listener = None
            self.add_done_callback(listener)


def when_done(
    call: asyncio.Future[Answer], listener: Callable[[asyncio.Future[Answer]], None]
) -> None:
    """As ``add_done_callback``, once for a call, but quicker for one on a line."""
    if type(call) is _RawCall and not call.done():
        call.listener = listener
    else:
        call.add_done_callback(listener)


class RawConnection:
    """``on_change`` hears when it becomes free, and when it closes."""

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
        """The future raises `OSError` if the line breaks."""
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
        del self._reader  # It may hold a result, and it holds this line.
        self._on_change(self)
        if asked and not asked[0].done():
            asked[0].set_exception(error or OSError("The connection was given up."))
            asked[0].tell_soon()


class RawPool:
    """Those to one worker. ``on_answer`` hears of every call that comes to its end."""

    def __init__(self, on_answer: Callable[[], None]) -> None:
        self._on_answer = on_answer
        self._idle: list[RawConnection] = []
        self.busy: set[RawConnection] = set()

    def take(self) -> RawConnection | None:
        """An idle line, which must then be asked."""
        if not self._idle:
            return None
        self.busy.add(connection := self._idle.pop())
        return connection

    def add(self, sock: socket.socket) -> RawConnection:
        """A new line, which must then be asked."""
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
