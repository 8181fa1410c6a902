"""What a product asks of a worker, beside the `Order` to multiply."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple


class GetUsedColumns(NamedTuple):
    """Asks which columns each of these pieces has entries in."""

    token: str
    serials: tuple[int, ...]


class GetExponents(NamedTuple):
    """Asks for the exponents by which the rows in these pieces of parity are scaled."""

    token: str
    serials: tuple[int, ...]
    #: If not, the reply has None for a piece that has been spilled.
    from_disk: bool


class RunAsClient(NamedTuple):
    """Asks a worker to await ``function(worker, *arguments)``, and send the result.

    This is how a worker becomes an aggregator, whose code is the client's own.
    """

    function: Callable[..., Awaitable[object]]
    arguments: tuple[Any, ...]
