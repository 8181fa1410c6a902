"""One build of one share: its keys on the scheduler, and the tasks that make them."""

from __future__ import annotations

import asyncio
import uuid
from collections.abc import Callable, Mapping
from time import monotonic
from typing import Any

from dask.task_spec import Task, TaskRef
from dask.typing import Key
from distributed import get_worker

from dask_cpcode.old_cluster import agent
from dask_cpcode.old_cluster.decisions import Method
from dask_cpcode.old_cluster.internals import SchedulerAccess
from dask_cpcode.old_cluster.protocols import Annotations, Recipe, Suffices

#: Dask's priority for tasks that move a finished piece, and free the sender's memory.
_URGENT = 1000
#: Seconds to wait for pieces that suffice, and then for the rest.
_FETCH_LIMIT, _FETCH_GRACE = 30.0, 0.5

#: Where to fetch one piece of each position from: an address and a key.
Sources = Mapping[int, tuple[str, Key]]


class Build:
    """A share on one worker, from its first task until it is released.

    Its tasks are bound to the worker by a resource that has the share's name.
    """

    def __init__(
        self,
        access: SchedulerAccess,
        owner: str,
        worker: str,
        position: int,
        pieces: int,
        method: Method,
    ) -> None:
        self._access = access
        self._owner = owner
        self.worker = worker
        self.method = method
        self.name = f"cpcode-share-{position}-{uuid.uuid4().hex[:16]}"
        self.keys: list[Key] = [(self.name, index) for index in range(pieces)]
        self.started = monotonic()
        self.submitted = False
        #: Whether the worker has shown every piece, with the right fingerprint.
        self.ready = False
        self.inspection: asyncio.Task[None] | None = None
        self.pieces_built = self.nbytes = 0
        self.drift = 0.0

    def count_pieces(self) -> None:
        here = [key for key in self.keys if self.worker in self._access.holders(key)]
        self.pieces_built = len(here)
        self.nbytes = sum(map(self._access.nbytes, here))

    def error(self) -> bytes | None:
        return next(filter(None, map(self._access.error, self.keys)), None)

    def forgotten(self) -> bool:
        """Whether Dask dropped the tasks, as it does when their input is lost."""
        return self.submitted and not all(map(self._access.knows, self.keys))

    def intact(self) -> bool:
        """Whether every piece is in memory, on whichever workers."""
        return all(map(self._access.holders, self.keys))

    def bind(
        self, tasks: list[Task], graph: dict[Key, Any], notes: Annotations
    ) -> None:
        """Add the tasks of the pieces to a graph, bound to this build's worker."""
        self._access.set_resource(self.worker, self.name, len(self.keys))
        self.submitted = True
        for task in tasks:
            graph[task.key] = task
            notes.setdefault("resources", {})[task.key] = {self.name: 1}
            notes.setdefault("priority", {})[task.key] = _URGENT

    def holding(self, encoded: list[Key]) -> list[Task]:
        pairs = zip(self.keys, encoded, strict=True)
        return [Task(key, agent.hold, TaskRef(piece)) for key, piece in pairs]

    def peeling(
        self, recipe: Recipe, position: int, sources: list[Sources]
    ) -> list[Task]:
        # The tasks fetch for themselves. As dependencies, the other shares would be
        # copied around by Dask, and one frozen holder would block them.
        rebuild = recipe.rebuilder(position)
        return [
            Task(key, rebuild_piece, position, found, recipe.suffices, rebuild)
            for key, found in zip(self.keys, sources, strict=True)
        ]

    def release(self) -> None:
        if self.inspection:
            self.inspection.cancel()
        self._access.release(self._owner, self.keys)
        if self.submitted:
            self._access.set_resource(self.worker, self.name, 0)


async def rebuild_piece(
    position: int,
    sources: Sources,
    suffices: Suffices,
    rebuild: Callable[[Mapping[int, Any]], Any],
) -> Any:
    """The task that makes a piece from others. More of them mean less error."""
    from dask_cpcode.old_cluster.session import Session  # It imports the keeper.

    worker = get_worker()
    session = Session.of(worker)
    fetches = {
        asyncio.create_task(session.link(address).call(action="get", key=key)): at
        for at, (address, key) in sources.items()
    }
    pieces: dict[int, Any] = {}
    pending = set(fetches)
    try:
        while pending:
            done, pending = await asyncio.wait(
                pending,
                timeout=_FETCH_GRACE if suffices(pieces.keys()) else _FETCH_LIMIT,
                return_when=asyncio.FIRST_COMPLETED,
            )
            if not done:
                break
            pieces |= {
                fetches[f]: f.result()["value"] for f in done if not f.exception()
            }
    finally:
        for fetch in pending:
            fetch.cancel()
    if position not in pieces and not suffices(pieces.keys()):
        absent = [address for at, (address, _) in sources.items() if at not in pieces]
        raise OSError(f"Could not fetch pieces from {', '.join(absent)}.")
    return await agent.Agent.of(worker).in_thread(rebuild, pieces)
