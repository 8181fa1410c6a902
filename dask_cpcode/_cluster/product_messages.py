"""The messages that a product sends to a worker, other than the `Order` to multiply.

`WorkerCalls` sends the two questions about pieces, and `aggregation` sends
`RunAsClient`. The `WorkerExtension` answers all three. In the questions, ``token``
names the array, and each of ``serials`` names one of its pieces on that worker.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple


class GetUsedColumns(NamedTuple):
    """Asks which columns these pieces have entries in.

    The reply has a `UsedColumns` for each. Products then send only that part of x.
    """

    token: str
    serials: tuple[int, ...]


class GetExponents(NamedTuple):
    """Asks for the powers of two by which the rows in these parity pieces are scaled.

    The reply has an array for each piece. Decoding needs it to undo the scaling.
    """

    token: str
    serials: tuple[int, ...]
    #: Whether to read a piece that has been spilled. If not, the reply has None for it.
    from_disk: bool


class RunAsClient(NamedTuple):
    """Asks a worker to await ``function(worker, *arguments)``, and send the result.

    This is how a worker becomes an aggregator, whose code is the client's own.
    """

    function: Callable[..., Awaitable[object]]
    arguments: tuple[Any, ...]
