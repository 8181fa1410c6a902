"""What a product sends to a worker."""

from __future__ import annotations

from typing import NamedTuple

from dask.typing import Key

from dask_cpcode._cluster.messages import Peer
from dask_cpcode._stripes.orders import Order


class NoOperandError(Exception):
    """A relayed x did not come in time."""


class Relayed(NamedTuple):
    """An x that the client sends to one worker, and that others fetch from there."""

    worker: Peer
    name: str
    #: Seconds after which the others give up.
    limit: float


class GetOperand(NamedTuple):
    relayed: Relayed


class Multiply(NamedTuple):
    token: str
    order: Order
    #: The key of the task that carries the order out; None to do it at once.
    task: Key | None = None
    #: Where to offer the order's x or, if it has none, to fetch it.
    relayed: Relayed | None = None


class GetFootprints(NamedTuple):
    token: str
    serials: tuple[int, ...]


class GetExponents(NamedTuple):
    token: str
    serials: tuple[int, ...]
    #: If not, the reply has None for a piece that has been spilled.
    from_disk: bool
