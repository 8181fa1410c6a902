"""The socket under one of Dask's plain TCP comms, which is private to Dask.

Where it cannot be had, products stay on Dask's comms.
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
    return _socket_of(comm) is not None


def take(comm: Comm) -> socket.socket:
    """The connection of a comm that has nothing to read or write. The comm ends."""
    try:
        if (found := _socket_of(comm)) is None:
            raise OSError("The connection has closed.")
        return found.dup()
    finally:
        comm.abort()
