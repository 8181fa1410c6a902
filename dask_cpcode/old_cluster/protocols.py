"""What this layer asks of the encodings that it carries, and what it tells of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from dask.typing import Key

Suffices = Callable[[Set[int]], bool]
Annotations = dict[str, dict[Key, Any]]


class Piece(Protocol):
    #: Equal in all pieces that were made from the same values.
    fingerprint: int
    #: How far repairs have moved the piece from its source.
    drift: float
    #: What a client needs, once, besides the answers.
    facts: Any

    def multiply(self, x: np.ndarray) -> np.ndarray: ...


class Recipe(Protocol):
    """How the scheduler builds the shares of one side."""

    @property
    def pieces(self) -> int: ...

    @property
    def needs(self) -> Set[Key] | None:
        """The keys that `graph` takes as given; None if a client feeds the pieces."""

    @property
    def suffices(self) -> Suffices: ...

    def graph(
        self, token: str, positions: Iterable[int]
    ) -> tuple[dict[Key, Any], Annotations, dict[int, list[Key]]]: ...

    def rebuilder(self, position: int) -> Callable[[Mapping[int, Any]], Any]: ...


#: ``(side, piece index, positions)`` to the pieces by position.
PieceMaker = Callable[[int, int, Set[int]], Mapping[int, Any]]


class WorkerInfo(NamedTuple):
    address: str
    name: str
    #: The address, and what stays the same when the worker restarts.
    aliases: tuple[str, ...]
    threads: int
    memory_limit: int
    responsive: bool
    #: Why the worker cannot run our code, if it cannot.
    fault: str | None


class Share(NamedTuple):
    """The state of one position, as the keeper reports it."""

    #: ``vacant``: it has no worker. ``lost``: there is no way to build it.
    status: Literal["ready", "building", "vacant", "lost"]
    worker: str | None = None
    worker_name: str | None = None
    responsive: bool = False
    #: Piece ``i`` has the key ``(name, i)``. Every build has a new name.
    name: str | None = None
    wants_feed: bool = False
    pieces_built: int = 0
    nbytes: int = 0
    drift: float = 0.0
