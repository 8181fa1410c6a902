"""Takes the socket from under one of Dask's plain TCP comms.

Small products are quicker as raw frames (see `wire`) than through a comm. Taking over a
comm's connection gives us a socket without opening a port. That socket is private to
Dask, so wherever it cannot be had, as with TLS, products stay on Dask's comms.
"""

from __future__ import annotations

import socket

from distributed.comm import Comm


def _socket_of(comm: Comm) -> socket.socket | None:
    found = getattr(getattr(comm, "stream", None), "socket", None)
    # Exactly this type: an SSLSocket is a socket too, and its copy has no encryption.
    plain = type(found) is socket.socket and comm.peer_address.startswith("tcp://")
    return found if plain and hasattr(found, "sendmsg") else None


def is_possible(comm: Comm) -> bool:
    """Return whether `take` can get this comm's socket."""
    return _socket_of(comm) is not None


def take(comm: Comm) -> socket.socket:
    """Close a comm, and return its connection as a socket.

    The comm must have nothing left to read or write.
    """
    try:
        if (found := _socket_of(comm)) is None:
            raise OSError("The connection has closed.")
        return found.dup()
    finally:
        comm.abort()
