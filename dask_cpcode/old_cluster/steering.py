"""Keeps the graphs that involve a coded array off known stragglers."""

from __future__ import annotations

import contextvars
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from dask.typing import Key

from dask_cpcode.old_cluster.internals import SchedulerAccess
from dask_cpcode.old_cluster.roster import Roster


@dataclass(frozen=True)
class Ticket:
    """Travels in a pickled array, and shows the keeper which graphs use the array.

    The scheduler unpickles a graph and calls its plugins in one coroutine, so the
    tickets that `collect` finds are those of that graph, however it was optimised.
    """

    token: str
    #: Whether a task that is stuck on a silent worker may start again elsewhere.
    movable: bool = False
    #: Workers that the sender knows to be slow.
    avoid: tuple[str, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (self.token, self.movable, self.avoid)


#: The tokens of the arrays that this process's schedulers keep.
kept_tokens: set[str] = set()
_arrived: contextvars.ContextVar[frozenset[Ticket]] = contextvars.ContextVar(
    "cpcode_tickets", default=frozenset()
)


def _arrive(*fields: Any) -> Ticket:
    ticket = Ticket(*fields)
    if ticket.token in kept_tokens:
        _arrived.set(
            frozenset(t for t in {ticket, *_arrived.get()} if t.token in kept_tokens)
        )
    return ticket


def collect() -> frozenset[Ticket]:
    tickets = _arrived.get()
    if tickets:
        _arrived.set(frozenset())
    return tickets


@dataclass(eq=False)
class _Graph:
    keys: Collection[Key]
    outputs: list[Key]
    movable: bool
    avoid: set[str]
    #: Shared with the tasks as their restriction. Empty means any worker.
    allowed: set[str] = field(default_factory=set)
    confined: bool = False
    moved: set[Key] = field(default_factory=set)


class Steering:
    """Restrictions turn off Dask's queuing, so they are set only once a worker lags."""

    def __init__(self, access: SchedulerAccess, roster: Roster) -> None:
        self._access = access
        self._roster = roster
        self._graphs: list[_Graph] = []

    def __bool__(self) -> bool:
        return bool(self._graphs)

    def watch(
        self,
        keys: Collection[Key],
        outputs: Collection[Key],
        tickets: Collection[Ticket],
    ) -> None:
        """Follow a graph whose tasks exist, but have not been placed yet."""
        avoid = {address for ticket in tickets for address in ticket.avoid}
        graph = _Graph(keys, list(outputs), any(t.movable for t in tickets), avoid)
        self._confine(graph)
        if graph.movable or graph.confined:
            self._graphs.append(graph)

    def update(self) -> None:
        for graph in self._graphs:
            while graph.outputs and not self._access.unfinished(graph.outputs[-1]):
                graph.outputs.pop()
            if self._confine(graph):
                self._access.retry_confined(graph.allowed)
            if graph.movable and graph.allowed:
                self._rescue(graph)
        self._graphs = [graph for graph in self._graphs if graph.outputs]

    def _confine(self, graph: _Graph) -> bool:
        """Bring the graph's restriction up to date, and tell if it changed."""
        good = self._roster.responsive
        allowed = good - graph.avoid or good
        if not graph.outputs or len(allowed) == len(self._roster.workers):
            allowed = set()
        if allowed == graph.allowed:
            return False
        graph.allowed.clear()
        graph.allowed.update(allowed)
        if not graph.confined:
            graph.confined = True
            self._access.confine(graph.keys, graph.allowed)
        return True

    def _rescue(self, graph: _Graph) -> None:
        # Once each: a task that holds the GIL would silence one worker after another.
        for address in self._roster.workers.keys() - self._roster.responsive:
            for key in self._access.confined_on(address, graph.allowed):
                if key not in graph.moved:
                    graph.moved.add(key)
                    self._access.reschedule(key)
