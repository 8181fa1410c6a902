"""Every use of Dask's private parts, but for the socket in `takeover`.

``docs/how-it-works.md`` gives the reasons. ``tests/cluster/test_internals.py`` names
each, so an upgrade that breaks one fails.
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
    if handler:
        server.handlers[NAME] = handler
    else:
        server.handlers.pop(NAME, None)


def extensions(worker: Worker) -> dict[str, Any]:
    """Where our state lives. The worker calls ``close`` on each when it closes."""
    return worker.extensions


async def connect(
    node: Client | Scheduler | Worker, address: str, deserialize: bool
) -> comm.Comm:
    """A new connection, with the security of a client, scheduler or worker."""
    made: comm.Comm = await comm.connect(
        address, deserialize=deserialize, **node.connection_args
    )
    made.allow_offload = False  # Arrays go uncopied; sizing them costs more.
    return made


def opened(value: Any) -> Any:
    """A value from a message, which the scheduler's comms leave serialised."""
    if isinstance(value, Serialized):
        frames = (
            decompress(value.header, value.frames) if _is_compressed(value) else None
        )
        return merge_and_deserialize(value.header, frames or value.frames)
    return value.data if isinstance(value, Serialize) else value


def _is_compressed(value: Serialized) -> bool:
    return any(value.header.get("compression") or ())


def takes_pickle(client: Client) -> bool:
    allowed = client.rpc.deserializers
    return allowed is None or "pickle" in allowed


# 2. Where tasks may run: a resource for a running worker, and lifted restrictions


def give_resource(scheduler: Scheduler, address: str, name: str) -> None:
    state = scheduler.workers[address]
    scheduler.resources[name] = {address: state.nthreads}
    state.resources[name], state.used_resources[name] = state.nthreads, 0
    tell_worker(scheduler, address, "give")


def take_resource(scheduler: Scheduler, address: str, name: str) -> bool:
    """False while a task still uses it."""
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
    """Dask keeps an empty entry for a gone worker's resource, and for a late task's."""
    for name, workers in list(scheduler.resources.items()):
        if not workers and name.startswith(f"{NAME}-"):
            del scheduler.resources[name]


def tell_worker(scheduler: Scheduler, address: str, what: str) -> None:
    # On the stream that carries the tasks: a task with no resource ends its worker.
    scheduler.worker_send(address, {"op": NAME, "what": what})


def listen(worker: Worker, handler: Callable[[str], None] | None) -> None:
    if handler:
        worker.stream_handlers[NAME] = handler
    else:
        worker.stream_handlers.pop(NAME, None)


def set_resource(worker: Worker, name: str, wanted: Callable[[], bool]) -> None:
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
    return int(worker.update_data({key: value})["nbytes"][key])


def free(worker: Worker, prefix: str) -> None:
    """Drop the values with this prefix, which the scheduler may not know of."""
    keys = [key for key in worker.data if has_prefix(key, prefix)]
    worker.stream_handlers["free-keys"](keys=keys, stimulus_id=f"{NAME}-free")


#: The client that holds our keys. Dask logs a client's events under its name, so this
#: must differ from `NAME`, which is the topic of our own events.
_OWNER = f"{NAME}-owner"


class Holds:
    """The keys that we keep on the scheduler, each for as often as it is held.

    One name owns them all, as Dask keeps a log for every owner that it has had.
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
        if not self._counts and _OWNER in self._scheduler.clients:
            self._scheduler.remove_client(_OWNER)


def release_for(scheduler: Scheduler, client: str, prefix: str) -> None:
    """Release a client's keys with this prefix."""
    if state := scheduler.clients.get(client):
        ours = [task.key for task in state.wants_what if has_prefix(task.key, prefix)]
        scheduler.client_releases_keys(ours, client, f"{NAME}-release")


# 4. The scheduler's extensions: published datasets, and spans


def published(scheduler: Scheduler) -> Iterator[object]:
    """Each dataset as it was sent: serialised, or in one process as it is."""
    extension = scheduler.extensions.get("publish")
    return (d["data"] for d in extension.datasets.values()) if extension else iter(())


def frames_of(dataset: object) -> Iterable[bytes | bytearray | memoryview] | None:
    if not isinstance(dataset, Serialized):
        return None
    header, frames = dataset.header, dataset.frames
    return decompress(header, frames) if _is_compressed(dataset) else frames


def drop_graph_note(scheduler: Scheduler, key: Key) -> None:
    """A span keeps a note of every graph for good. Take that of one of ours back."""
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
    """The most workers that an adaptive cluster may have; 0 for any other."""
    return float(adaptive.maximum) if (adaptive := _adaptive(client)) else 0


def target_duration(client: Client) -> float | None:
    """The seconds in which an adaptive cluster aims to finish the tasks that wait."""
    return float(adaptive.target_duration) if (adaptive := _adaptive(client)) else None


def restart_no_workers_timeout(scheduler: Scheduler, prefix: str) -> None:
    """Count the tasks with this prefix as having had no worker only from now on."""
    since = scheduler.unrunnable
    for task in [task for task in since if has_prefix(task.key, prefix)]:
        del since[task]  # Dask relies on the oldest coming first.
        since[task] = monotonic()


def as_if_processing(worker: WorkerState, task: TaskState) -> WorkerState:
    """A copy of a worker's state, which shows it as busy with ``task`` too."""
    busy = copy.copy(worker)
    busy.processing = worker.processing | {task}
    return busy


# 6. A worker's spill buffer


def memory_fractions(worker: Worker) -> tuple[float, float, float]:
    """Its target, spill and pause. One that is off is 0."""
    manager = worker.memory_manager
    return (
        float(manager.memory_target_fraction),
        float(manager.memory_spill_fraction),
        float(manager.memory_pause_fraction),
    )


class Spill:
    """Which of a worker's values are in memory. Dask's own route knows only the oldest.

    A mapping of the user's own counts as all in memory.
    """

    def __init__(self, worker: Worker) -> None:
        data = worker.data
        self._buffer = data if isinstance(data, SpillBuffer) else None
        self._most = worker.memory_manager.max_spill or math.inf
        self.possible = self._buffer is not None
        #: Safe in any thread.
        self.memory: Mapping[Key, object] = data
        if self._buffer is not None:
            self.memory = self._buffer.fast

    def below_target(self) -> float:
        """The bytes that can be added before the oldest values go to disk."""
        if self._buffer is None:
            return math.inf
        return float(self._buffer.n - self._buffer.fast.total_weight)

    def allowance(self) -> float:
        """The bytes that we may write, so that half of ``max-spill`` stays free."""
        if self._buffer is None:
            return 0.0
        return self._most / 2 - self._buffer.spilled_total.disk

    def read(self, key: Key) -> object:
        """A value that stays on disk, so that nothing else has to go there."""
        assert self._buffer is not None
        return self._buffer.disk[key]

    def evict(self, key: Key) -> bool:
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
