"""The worker's end of a connection that carries orders and answers as raw frames.

A thread answers the orders of each connection. That keeps the event loop, which costs
more than the network does, out of a direct product.
"""

from __future__ import annotations

import contextlib
import logging
import socket
import threading
from collections.abc import Callable

import numpy as np

from dask_cpcode._cluster import wire
from dask_cpcode._stripes.orders import Answer, Order
from dask_cpcode._stripes.scratch import Scratch, Scratches

logger = logging.getLogger("dask_cpcode")

#: Takes an order, memory for its answer, and a test for whether its caller has gone.
Serve = Callable[[Order, Scratch, Callable[[], bool]], Answer]


class _UnreadableOrderError(Exception):
    """A frame is sound, but its order cannot be loaded. ``args[0]`` is the cause."""


class ConnectionHandler:
    """Reads orders from one socket, has ``serve`` answer them, and sends the answers.

    The `WorkerExtension` starts its thread, which ends when either side hangs up.
    """

    def __init__(self, sock: socket.socket, serve: Serve, scratches: Scratches) -> None:
        self._socket, self._serve, self._scratches = sock, serve, scratches
        self._reader = wire.Reader(self._admit)
        self._order: Order | None = None
        self._scratch: Scratch | None = None
        self._closing = threading.Lock()
        sock.setblocking(True)
        self.thread = threading.Thread(
            target=self._run, name="cpcode-line", daemon=True
        )

    def close(self) -> None:
        """Hang up, which ends the thread. Any thread may call this."""
        with self._closing, contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _run(self) -> None:
        try:
            while True:
                self._send(self._reply())
                self._give_back()
        except OSError as error:
            logger.debug("A connection for products has ended: %r", error)
        finally:
            self._give_back()
            with self._closing:
                self._socket.close()

    def _give_back(self) -> None:
        scratch, self._scratch, self._order = self._scratch, None, None
        if scratch:
            self._scratches.give_back(scratch)

    def _admit(self, header: wire.Header, note: bytes) -> np.ndarray:
        self._scratch = self._scratches.borrow()
        try:
            self._order, matrix = wire.read_order(header, note, self._scratch.empty)
        except wire.FrameError:
            raise
        except Exception as error:  # No memory for x, or no module for the step.
            raise _UnreadableOrderError(error) from None
        return matrix

    def _reply(self) -> list[wire.Buffer]:
        reader, sock = self._reader, self._socket
        try:
            flags = 0
            while reader.advance(wire.receive(sock, reader.space, flags)) is None:
                flags = 0 if reader.matrix is None else socket.MSG_WAITALL
        except _UnreadableOrderError as unreadable:
            reader.skip(sock.recv_into)
            return wire.failure_frame(unreadable.args[0])
        assert self._order is not None
        assert self._scratch is not None
        try:
            answer = self._serve(self._order, self._scratch, self._has_hung_up)
            return wire.answer_frame(answer)
        except BaseException as error:
            return wire.failure_frame(error)

    def _send(self, buffers: list[wire.Buffer]) -> None:
        while buffers:
            buffers = wire.send(self._socket, buffers)

    def _has_hung_up(self) -> bool:
        try:
            return not self._socket.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
