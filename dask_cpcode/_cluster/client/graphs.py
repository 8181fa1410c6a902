"""Submits a user's graph to the cluster, to compute the chunks of a lazy input.

A user who has no client may have a graph that cannot be pickled, as Dask's threaded
scheduler never pickles it. The embedded cluster runs in this process, so it is sent
references to such a graph's tasks in place of the tasks themselves.
"""

from __future__ import annotations

import uuid
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import cloudpickle
import dask.core
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from distributed import Client, Future

from dask_cpcode._cluster.client import embedded

Graph: TypeAlias = Mapping[Key, Any]

#: The prefix of a layer whose tasks each read one chunk that the cluster has computed
#: already (see `dask_cpcode._passes.evaluation`). A graph with such a layer must not be
#: optimised, as that would compute those chunks again.
EVALUATED = "cpcode-evaluated"
#: The annotations that say where a task may run.
PLACEMENT = frozenset({"workers", "resources", "allow_other_workers"})


def layered(graph: Graph) -> HighLevelGraph:
    """Return the graph as a `HighLevelGraph`.

    Dask would hash all of a plain dict to name it, which a random name avoids.
    """
    if isinstance(graph, HighLevelGraph):
        return graph
    return HighLevelGraph.from_collections(f"graph-{uuid.uuid4().hex}", dict(graph))


def submit(
    client: Client, graph: Graph, keys: Sequence[Key], workers: list[str] | None = None
) -> list[Future[object]]:
    """Submit the graph, and return a future for each of ``keys`` without waiting."""
    tasks: list[_LocalTask] = []
    # With no client, Dask's own threads would run this graph without pickling it.
    if client is embedded.running_client() and not _pickles(graph):
        flat = dict(graph)
        tasks = [_LocalTask(flat, key) for key in flat]
        graph = {t.key: Task(t.key, t, *map(TaskRef, t.needs)) for t in tasks}
    futures = list(client.get(layered(graph), list(keys), workers=workers, sync=False))
    # `_local_tasks` is weak, so the tasks must be kept alive until the scheduler has
    # unpickled them. The finalizer holds them for as long as the last future lives.
    if tasks:
        weakref.finalize(futures[-1], tasks.clear)
    return futures


def _pickles(graph: Graph) -> bool:
    try:
        cloudpickle.dumps(graph, protocol=5, buffer_callback=lambda buffer: None)
    except Exception:
        return False
    return True


class _LocalTask:
    """One task of a graph, wrapped so that it pickles as a reference to itself.

    It can be unpickled only in this process, and only while it is alive. `submit` keeps
    it alive at first, and the embedded scheduler's own task does so later.
    """

    def __init__(self, graph: dict[Key, Any], key: Key) -> None:
        self.key, self._task = key, graph[key]
        self.needs = list(dask.core.get_dependencies(graph, key))
        self._name = uuid.uuid4().hex
        _local_tasks[self._name] = self

    def __call__(self, *values: object) -> object:
        inputs = {k: DataNode(k, v) for k, v in zip(self.needs, values, strict=True)}
        return dask.core.get({**inputs, self.key: self._task}, [self.key])[0]

    def __reduce__(self) -> tuple[object, ...]:
        return _local_task, (self._name,)


_local_tasks: weakref.WeakValueDictionary[str, _LocalTask]
_local_tasks = weakref.WeakValueDictionary()


def _local_task(name: str) -> _LocalTask:
    return _local_tasks[name]
