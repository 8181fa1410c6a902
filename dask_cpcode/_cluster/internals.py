"""Every use of Dask's private parts, except for the socket in `takeover`.

The rest of the package calls these wrappers, so a change in Dask is mended in one file.
``docs/how-it-works.md`` says, for each numbered section, why no public route serves.
``tests/cluster/test_internals.py`` names each part, so an upgrade that breaks one
fails.
"""

from __future__ import annotations

import asyncio
import contextlib
import copy
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

from dask.typing import Key
from distributed import Adaptive, Client, Scheduler, Worker, comm, utils
from distributed.metrics import monotonic
from distributed.protocol import Serialize, Serialized, decompress
from distributed.protocol.serialize import merge_and_deserialize
from distributed.scheduler import TaskState, WorkerState
from distributed.spill import SpillBuffer

from dask_cpcode._cluster.messages import NAME, has_prefix

# 1. A handler of our own on the scheduler and the workers, and connections to it


def serve(server: Scheduler | Worker, handler: Callable[..., object] | None) -> None:
    """Route our requests to ``handler``, or with None stop serving them."""
    if handler:
        server.handlers[NAME] = handler
    else:
        server.handlers.pop(NAME, None)


def extensions(worker: Worker) -> dict[str, Any]:
    """Return the dict that keeps our extension. The worker closes each as it closes."""
    return worker.extensions


async def connect(
    node: Client | Scheduler | Worker, address: str, deserialize: bool
) -> comm.Comm:
    """Open a connection, with the security settings of ``node``."""
    made: comm.Comm = await comm.connect(
        address, deserialize=deserialize, **node.connection_args
    )
    made.allow_offload = False  # Arrays go uncopied; sizing them costs more.
    return made


def opened(value: Any) -> Any:
    """Deserialise a value from a message, if the comm has left it serialised."""
    if isinstance(value, Serialized):
        frames = (
            decompress(value.header, value.frames) if _is_compressed(value) else None
        )
        return merge_and_deserialize(value.header, frames or value.frames)
    return value.data if isinstance(value, Serialize) else value


def _is_compressed(value: Serialized) -> bool:
    return any(value.header.get("compression") or ())


def takes_pickle(client: Client) -> bool:
    """Return whether the client is allowed to unpickle what it receives."""
    allowed = client.rpc.deserializers
    return allowed is None or "pickle" in allowed


# 2. Where tasks may run: a resource for a running worker, and lifted restrictions


def give_resource(scheduler: Scheduler, address: str, name: str) -> None:
    """Give a running worker a resource, with one unit for each thread."""
    state = scheduler.workers[address]
    scheduler.resources[name] = {address: state.nthreads}
    state.resources[name], state.used_resources[name] = state.nthreads, 0
    tell_worker(scheduler, address, "give")


def take_resource(scheduler: Scheduler, address: str, name: str) -> bool:
    """Take a resource back from a worker. Return False if a task still uses it."""
    state = scheduler.workers[address]
    if state.used_resources.get(name) or any(
        name in (task.resource_restrictions or ()) for task in state.processing
    ):
        return False
    for resources in (scheduler.resources, state.resources, state.used_resources):
        resources.pop(name, None)
    tell_worker(scheduler, address, "take")
    return True


def forget_resources(scheduler: Scheduler) -> None:
    """Delete the empty entries that Dask keeps for our resources.

    One stays behind for each worker that has gone, and for each task that came too
    late.
    """
    for name, workers in list(scheduler.resources.items()):
        if not workers and name.startswith(f"{NAME}-"):
            del scheduler.resources[name]


def tell_worker(scheduler: Scheduler, address: str, what: str) -> None:
    # This goes on the stream that carries the tasks, so that it arrives before them. A
    # worker exits on a task whose resource it lacks.
    scheduler.worker_send(address, {"op": NAME, "what": what})


def listen(worker: Worker, handler: Callable[[str], None] | None) -> None:
    """Route what `tell_worker` sends to ``handler``, or with None stop listening."""
    if handler:
        worker.stream_handlers[NAME] = handler
    else:
        worker.stream_handlers.pop(NAME, None)


def set_resource(worker: Worker, name: str, wanted: Callable[[], bool]) -> None:
    """Add a resource on the worker's side, or remove it once no task needs it."""
    state = worker.state
    if wanted():
        state.total_resources.setdefault(name, state.nthreads)
        state.available_resources.setdefault(name, state.nthreads)
    elif any(
        name in (task.resource_restrictions or ())
        for task in (*state.all_running_tasks, *state.constrained)
    ):
        asyncio.get_running_loop().call_later(0.05, set_resource, worker, name, wanted)
    else:
        state.total_resources.pop(name, None)
        state.available_resources.pop(name, None)


def place(scheduler: Scheduler, keys: Iterable[Key]) -> None:
    """Find workers for the tasks that had none before their restrictions went."""
    waiting = [key for key in keys if scheduler.tasks[key].state == "no-worker"]
    if waiting and scheduler.running:
        scheduler.transitions(dict.fromkeys(waiting, "processing"), f"{NAME}-lift")


# 3. Keys that belong to no client: the two halves of `Client.scatter`, and holding


def store(worker: Worker, key: Key, value: object) -> int:
    """Put a value in a worker's data, and return the bytes that Dask counts for it."""
    return int(worker.update_data({key: value})["nbytes"][key])


def free(worker: Worker, prefix: str) -> None:
    """Drop the values with this prefix, which the scheduler may not know of."""
    keys = [key for key in worker.data if has_prefix(key, prefix)]
    worker.stream_handlers["free-keys"](keys=keys, stimulus_id=f"{NAME}-free")


#: The client that holds our keys. Dask logs a client's events under its name, so this
#: must differ from `NAME`, which is the topic of our own events.
_OWNER = f"{NAME}-owner"


class Holds:
    """Keeps keys on the scheduler until each is released as often as it was held.

    The scheduler plugin has one for its whole life. To Dask, a single made-up client
    wants all these keys, since Dask keeps a log for every client that it has ever had.
    """

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._counts: Counter[Key] = Counter()

    def adopt(self, key: Key, address: str, nbytes: int) -> None:
        """Record and hold a value that a worker has stored."""
        self._scheduler.update_data(who_has={key: [address]}, nbytes={key: nbytes})
        self.hold([key])

    def hold(self, keys: Collection[Key]) -> None:
        self._counts.update(keys)
        self._scheduler.client_desires_keys(keys, _OWNER)

    def release(self, keys: Collection[Key]) -> None:
        self._counts.subtract(keys)
        free = [key for key in keys if self._counts[key] <= 0]
        for key in free:
            del self._counts[key]
        if free and _OWNER in self._scheduler.clients:
            self._scheduler.client_releases_keys(free, _OWNER, f"{NAME}-release")

    def leave(self) -> None:
        """Remove our made-up client from the scheduler, if it holds nothing."""
        if not self._counts and _OWNER in self._scheduler.clients:
            self._scheduler.remove_client(_OWNER)


def release_for(scheduler: Scheduler, client: str, prefix: str) -> None:
    """Release a client's keys with this prefix."""
    if state := scheduler.clients.get(client):
        ours = [task.key for task in state.wants_what if has_prefix(task.key, prefix)]
        scheduler.client_releases_keys(ours, client, f"{NAME}-release")


# 4. The scheduler's extensions: published datasets, and spans


def published(scheduler: Scheduler) -> Iterator[object]:
    """Return each published dataset as it was sent, which is usually serialised."""
    extension = scheduler.extensions.get("publish")
    return (d["data"] for d in extension.datasets.values()) if extension else iter(())


def frames_of(dataset: object) -> Iterable[bytes | bytearray | memoryview] | None:
    """Return the bytes of a dataset, or None if it was not serialised."""
    if not isinstance(dataset, Serialized):
        return None
    header, frames = dataset.header, dataset.frames
    return decompress(header, frames) if _is_compressed(dataset) else frames


def drop_graph_note(scheduler: Scheduler, key: Key) -> None:
    """Remove the note that Dask's span has just made of one of our graphs.

    A span keeps a note of every graph for good, so it would grow with each product.
    """
    spans = getattr(scheduler.extensions.get("spans"), "spans", {})
    span = spans.get(scheduler.tasks[key].group.span_id)
    notes = (getattr(span, "metadata", None) or {}).get("collections", ())
    if len(notes) > 1 and notes[-1] == {"type": "low-level-graph"}:
        notes.pop()


# 5. Adaptive scaling


def _adaptive(client: Client) -> Adaptive | None:
    adaptive: Adaptive | None = getattr(client.cluster, "_adaptive", None)
    return adaptive if adaptive and adaptive.periodic_callback else None


def adaptive_maximum(client: Client) -> float:
    """Return the most workers that an adaptive cluster may have, or 0 for any other."""
    return float(adaptive.maximum) if (adaptive := _adaptive(client)) else 0


def target_duration(client: Client) -> float | None:
    """Return the seconds in which an adaptive cluster aims to finish its tasks."""
    return float(adaptive.target_duration) if (adaptive := _adaptive(client)) else None


def restart_no_workers_timeout(scheduler: Scheduler, prefix: str) -> None:
    """Count the tasks with this prefix as having had no worker only from now on."""
    since = scheduler.unrunnable
    for task in [task for task in since if has_prefix(task.key, prefix)]:
        del since[task]  # Dask relies on the oldest coming first.
        since[task] = monotonic()


def as_if_processing(worker: WorkerState, task: TaskState) -> WorkerState:
    """Return a copy of a worker's state that shows it as busy with ``task`` too."""
    busy = copy.copy(worker)
    busy.processing = worker.processing | {task}
    return busy


# 6. A worker's spill buffer


def memory_fractions(worker: Worker) -> tuple[float, float, float]:
    """Return a worker's target, spill and pause thresholds. One that is off is 0."""
    manager = worker.memory_manager
    return (
        float(manager.memory_target_fraction),
        float(manager.memory_spill_fraction),
        float(manager.memory_pause_fraction),
    )


class Spill:
    """Tells which of a worker's values are in memory, and spills chosen ones.

    Dask by itself spills only the oldest value. A worker's `Memory` owns one of these
    for its whole life. If the user has given the worker another mapping for its data,
    all values count as in memory, and none can be spilled.
    """

    def __init__(self, worker: Worker) -> None:
        data = worker.data
        self._buffer = data if isinstance(data, SpillBuffer) else None
        self._most = worker.memory_manager.max_spill or math.inf
        self.possible = self._buffer is not None
        #: The values that are in memory. Any thread may read this.
        self.memory: Mapping[Key, object] = data
        if self._buffer is not None:
            self.memory = self._buffer.fast

    def below_target(self) -> float:
        """Return the bytes that can be added before Dask starts to spill."""
        if self._buffer is None:
            return math.inf
        return float(self._buffer.n - self._buffer.fast.total_weight)

    def allowance(self) -> float:
        """Return the bytes that we may spill, so half of ``max-spill`` stays free."""
        if self._buffer is None:
            return 0.0
        return self._most / 2 - self._buffer.spilled_total.disk

    def read(self, key: Key) -> object:
        """Read a spilled value but leave it on disk, so that no other is spilled."""
        assert self._buffer is not None
        return self._buffer.disk[key]

    def evict(self, key: Key) -> bool:
        """Try to spill one value, and return whether it is out of memory now."""
        if self._buffer is not None:
            with contextlib.suppress(Exception):  # Dask keeps it, as on a full disk.
                self._buffer.fast.evict(key)
        return key not in self.memory

    def evict_oldest(self) -> bool:
        return bool(
            self._buffer is not None and self.memory and self._buffer.evict() >= 0
        )


def size_of(worker: Worker, key: Key) -> int:
    task = worker.state.tasks.get(key)
    return (task.nbytes or 0) if task else 0


# 7. The thread that schedulers and comms hand their heavy work to


def revive_offload_thread() -> None:
    """In a forked child, make Dask's executor forget the thread that it had before.

    That thread did not survive the fork, so a scheduler would wait for it for ever.
    """
    executor = utils._offload_executor
    type(executor).__init__(executor, 1, "Dask-Offload")
