"""Restricts where some tasks run.

Tasks that need this package are kept off workers that lack it, as a worker exits on a
task that it cannot unpickle. Lazy products, and the small tasks next to them, are also
kept off known stragglers.
"""

from __future__ import annotations

import contextlib
import io
from collections.abc import Collection, Iterable
from types import FunctionType

import cloudpickle
import numpy as np
from dask.typing import Key
from distributed import Scheduler
from distributed.scheduler import TaskState

from dask_cpcode._cluster import internals
from dask_cpcode._cluster.messages import MATMUL

#: To Dask an empty restriction is none at all, so this stands for "no worker".
_NOWHERE = frozenset({"a worker that has dask-cpcode"})


class TaskRestrictions:
    """Sets and lifts worker restrictions. The scheduler plugin owns one for life.

    No task ever starts twice, and a restriction of the user's own is left as it is. A
    task that Dask would queue is never restricted to avoid a straggler, as a
    restriction would let it skip the queue.
    """

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        #: The keys that are restricted to each set of addresses.
        self._restricted: dict[frozenset[str], set[Key]] = {}
        #: The tasks that need this package, and the workers that have it. The latter
        #: is None while no worker is known to lack it.
        self._needing: set[Key] = set()
        self._equipped: frozenset[str] | None = None

    @property
    def is_confining(self) -> bool:
        """Whether some worker is known to lack this package."""
        return self._equipped is not None

    def confine(self, keys: Collection[Key]) -> None:
        """Keep the new tasks that need this package on the workers that have it."""
        groups: dict[str, list[TaskState]] = {}
        for task in map(self._scheduler.tasks.__getitem__, keys):
            if task.run_spec is not None:
                groups.setdefault(task.group.name, []).append(task)
        # The tasks of one group run the same code, so one of them speaks for all.
        ours = [
            task.key
            for tasks in groups.values()
            if _needs_package(tasks[0].run_spec)
            for task in tasks
        ]
        self._needing.update(ours)
        self._restrict_to_equipped(ours, None)

    def set_equipped(self, addresses: set[str] | None) -> None:
        """Tell which workers have this package, or None if none is known to lack it."""
        before = self._equipped
        self._equipped = None if addresses is None else frozenset(addresses) or _NOWHERE
        if self._equipped != before:
            self._restrict_to_equipped(self._needing, before)

    def _restrict_to_equipped(
        self, keys: Iterable[Key], before: frozenset[str] | None
    ) -> None:
        tasks = self._scheduler.tasks
        ours = [
            key
            for key in keys
            if key in tasks
            and tasks[key].worker_restrictions in (None, set(), before)
            and not tasks[key].host_restrictions
        ]
        self._scheduler.set_restrictions(dict.fromkeys(ours, self._equipped))
        if self._equipped != _NOWHERE:
            internals.place(self._scheduler, ours)

    def forget(self, key: Key) -> None:
        self._needing.discard(key)

    def steer(self, keys: Collection[Key], allowed: set[str]) -> None:
        """Restrict the tasks of a new graph that feed or use a product."""
        scheduler = self._scheduler
        graph = {scheduler.tasks[key] for key in keys}
        products = [task for task in graph if MATMUL in str(task.key)]
        users = _closure(products, "dependents", graph)
        few = 2 * scheduler.total_nthreads
        chosen = [
            task.key
            for task in _closure(users, "dependencies", graph)
            if task.state == "released"
            and len(task.group) <= few
            and not (
                task.worker_restrictions
                or task.host_restrictions
                or task.resource_restrictions
            )
        ]
        scheduler.set_restrictions(dict.fromkeys(chosen, allowed))
        earlier = self._restricted.get(frozenset(allowed), ())
        still = {key for key in earlier if key in scheduler.tasks}
        self._restricted[frozenset(allowed)] = still.union(chosen)

    def lift(self, able: set[str]) -> None:
        """Free the tasks none of whose workers is ``able`` to run them any more."""
        tasks = self._scheduler.tasks
        for allowed, keys in list(self._restricted.items()):
            if able.isdisjoint(allowed):
                ours = [
                    k
                    for k in keys
                    if k in tasks and tasks[k].worker_restrictions == set(allowed)
                ]
                self._scheduler.set_restrictions(dict.fromkeys(ours))
                self._restrict_to_equipped(self._needing.intersection(ours), None)
                internals.place(self._scheduler, ours)
                del self._restricted[allowed]
            elif not any(key in tasks for key in keys):
                del self._restricted[allowed]


class _PackageFinder(cloudpickle.Pickler):  # type: ignore[misc]
    """Goes through an object as pickling does, and notes any part of this package."""

    found = False

    def persistent_id(self, part: object) -> object:
        named = part if isinstance(part, type | FunctionType) else type(part)
        self.found |= str(named.__module__).partition(".")[0] == "dask_cpcode"
        # Anything but None keeps the pickler from looking further into the part.
        return "seen" if self.found or isinstance(part, bytes | np.ndarray) else None


def _needs_package(run_spec: object) -> bool:
    finder = _PackageFinder(io.BytesIO())
    with contextlib.suppress(Exception):  # Dask reports a task that cannot be pickled.
        finder.dump(run_spec)
    return finder.found


def _closure(
    tasks: Iterable[TaskState], direction: str, within: set[TaskState]
) -> set[TaskState]:
    """Return the tasks, and all ``within`` that they lead to in one direction."""
    found = set(tasks)
    stack = list(found)
    while stack:
        more = (getattr(stack.pop(), direction) & within) - found
        found |= more
        stack += more
    return found
