"""Keeps lazy products, and the small tasks next to them, off known stragglers."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from dask.typing import Key
from distributed import Scheduler
from distributed.scheduler import TaskState


class Steering:
    """No task ever starts twice, and none that Dask would queue is restricted."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._restricted: set[Key] = set()

    def steer(self, keys: Collection[Key], allowed: set[str]) -> None:
        """Restrict the tasks of a new graph that feed or use a product."""
        scheduler = self._scheduler
        graph = {scheduler.tasks[key] for key in keys}
        products = [task for task in graph if "cpcode-matmul" in str(task.key)]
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
        self._restricted = {*self._known(), *chosen}

    def lift(self) -> None:
        """Before so many workers leave that a task has none."""
        self._scheduler.set_restrictions(dict.fromkeys(self._known()))
        self._restricted.clear()

    def _known(self) -> set[Key]:
        return {key for key in self._restricted if key in self._scheduler.tasks}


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
