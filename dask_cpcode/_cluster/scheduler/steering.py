"""Keeps lazy products, and the small tasks next to them, off known stragglers."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from dask.typing import Key
from distributed import Scheduler
from distributed.scheduler import TaskState

from dask_cpcode._cluster import internals
from dask_cpcode._cluster.messages import MATMUL


class Steering:
    """No task ever starts twice, and none that Dask would queue is restricted."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        #: The keys that are restricted to each set of addresses.
        self._restricted: dict[frozenset[str], set[Key]] = {}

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
                internals.place(self._scheduler, ours)
                del self._restricted[allowed]
            elif not any(key in tasks for key in keys):
                del self._restricted[allowed]


def _closure(
    tasks: Iterable[TaskState], direction: str, within: set[TaskState]
) -> set[TaskState]:
    found = set(tasks)
    stack = list(found)
    while stack:
        more = (getattr(stack.pop(), direction) & within) - found
        found |= more
        stack += more
    return found
