"""Every use of Dask's private or undocumented parts.

``tests/test_internals.py`` names each one, so an upgrade that breaks one fails there.
"""

from __future__ import annotations

import asyncio
import contextlib
import pickle
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import dask.order
from dask._task_spec import convert_legacy_graph
from dask.base import collections_to_expr
from dask.typing import Key
from distributed import Client, Future, Scheduler, Worker, secede, stealing
from distributed.comm import Comm, connect
from distributed.core import Status, clean_exception, error_message
from distributed.protocol import Serialized, deserialize, serialize, to_serialize
from distributed.protocol.pickle import dumps
from distributed.scheduler import heartbeat_interval
from distributed.utils import thread_state

from dask_cpcode.old_cluster.protocols import Annotations

#: The name of our operation, on every stream and server.
OP = "cpcode"

Message = dict[str, Any]


def materialize(collection: Any) -> tuple[dict[Key, Any], Annotations]:
    """A collection's optimised tasks and their annotations, as Dask would run them."""
    expr = collections_to_expr([collection]).optimize()
    tasks = convert_legacy_graph(expr.__dask_graph__())
    return tasks, expr.__dask_annotations__()


def wrap(value: Any) -> Any:
    """Mark a value inside a message, to be serialised without a copy."""
    return to_serialize(value)


def freeze(value: Any) -> Serialized:
    """Pickle a value for the scheduler now, so that errors reach the sender."""
    return Serialized(*serialize(value, serializers=["pickle"], on_error="raise"))


def thaw(value: Any) -> Any:
    """On the scheduler, whose comms deserialise nothing: undo `wrap` or `freeze`."""
    if isinstance(value, Serialized):
        return deserialize(value.header, value.frames)
    return value.data


def dump_error(error: BaseException) -> bytes:
    message = error_message(error)
    return _dump_error(message["exception"], message["traceback"])


def _dump_error(exception: Any, traceback: Any) -> bytes:
    exception, traceback = (
        part if part is None or isinstance(part, bytes) else thaw(part)
        for part in (exception, traceback)
    )
    return dumps((exception, traceback))


def load_error(dumped: bytes) -> BaseException:
    _, error, traceback = clean_exception(*pickle.loads(dumped))
    assert error is not None
    return error.with_traceback(traceback)


def expected_workers(client: Client) -> float:
    """How many workers the client's cluster manager means to have; 0 if unknown."""
    cluster = client.cluster
    adaptive = getattr(cluster, "_adaptive", None)
    if adaptive is not None and adaptive.periodic_callback is not None:
        return float(adaptive.maximum)
    return len(getattr(cluster, "plan", ()))


def scheduler_id(client: Client) -> str | None:
    return client._scheduler_identity.get("id")


def give_up_thread() -> None:
    """If this thread runs a task, let its worker start another in its place."""
    if hasattr(thread_state, "start_time") and not getattr(
        thread_state, "actor", False
    ):
        with contextlib.suppress(KeyError):  # It has done so before.
            secede()


class Endpoint:
    """A client or a worker, as something that talks to the scheduler and workers."""

    def __init__(self, node: Client | Worker) -> None:
        self.node: Any = node
        self.is_client = isinstance(node, Client)
        self.loop: asyncio.AbstractEventLoop = node.loop.asyncio_loop  # type: ignore[union-attr]
        self._stream: Any = None

    def listen(self, handler: Callable[..., None]) -> None:
        """Take our messages from the scheduler's stream."""
        node = self.node
        (node._stream_handlers if self.is_client else node.stream_handlers)[OP] = (
            handler
        )

    async def connected(self) -> None:
        if self.is_client and self.node.status in ("newly-created", "connecting"):
            await self.node
        self._stream = self.node.scheduler_comm if self.is_client else None

    def fault(self) -> str | None:
        """Why this endpoint can no longer serve, if it cannot."""
        node = self.node
        if not self.is_client:
            closed = node.status in (Status.closing, Status.closed, Status.failed)
            return "its worker has shut down" if closed else None
        if node.status in ("closing", "closed"):
            return "its client is closed, or has lost the scheduler"
        if self._stream is not None and node.scheduler_comm is not self._stream:
            return "its client has lost the connection to the scheduler"
        return None

    def send(self, **message: Any) -> None:
        """Send to the keeper, after all that this endpoint has sent so far."""
        if not self.is_client:
            self.node.batched_send({"op": OP, **message})
        elif not self.fault() and not self._stream.comm.closed():
            # Through the loop, as the client's own messages go, to keep their order.
            self.node._send_to_scheduler({"op": OP, **message})
            self.loop.call_soon(_flush, self._stream)

    async def send_now(self, **message: Any) -> None:
        """Send from a client past its 10 ms batching, and past its log of messages."""
        await self._stream.comm.write([{"op": OP, **message}], on_error="raise")

    async def call(self, **message: Any) -> Any:
        return await getattr(self.node.scheduler, OP)(**message)

    async def register(self, plugin: Any) -> None:
        await self.node.scheduler.register_scheduler_plugin(
            plugin=dumps(plugin), name=OP, idempotent=True
        )

    async def connect(self, address: str, timeout: float) -> Comm:
        """A new connection, with the cluster's own security."""
        comm = await connect(address, timeout=timeout, **self.node.connection_args)
        comm.allow_offload = False  # Arrays go uncopied; sizing them costs more.
        return comm

    def future(self, key: Key) -> Future:
        """The client's future for a task that the keeper is about to create."""
        return Future(key, self.node)

    def forget(self, future: Future) -> None:
        """Drop a future without a message; the keeper is told in bulk."""
        future._cleared = True
        with self.node._refcount_lock:
            self.node.refcount.pop(future.key, None)
            state = self.node.futures.pop(future.key, None)
        if state is not None and not state.done():
            state.cancel()


def _flush(stream: Any) -> None:
    """Send a batched stream's messages now, not at the end of its interval."""
    if stream is not None and stream.buffer:
        stream.next_deadline = None
        stream.waker.set()


class WorkerAccess:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self.threads = worker.state.nthreads
        self.memory_limit = worker.memory_manager.memory_limit

    def serve(self, handler: Callable[..., Any], executor: Executor) -> None:
        self._worker.handlers[OP] = handler
        self._worker.stream_handlers[f"{OP}-resource"] = self._set_resource
        self._worker.executors[OP] = executor  # The worker shuts it down.

    def store(self, key: Key, value: Any) -> int:
        return int(self._worker.update_data({key: value})["nbytes"][key])

    def _set_resource(self, name: str, amount: float) -> None:
        # Worker.set_resources cannot remove one, and makes the scheduler forget how
        # much of the user's own resources is in use.
        state = self._worker.state
        if amount:
            state.total_resources[name] = state.available_resources[name] = amount
        elif any(
            name in (t.resource_restrictions or ()) for t in state.all_running_tasks
        ):
            asyncio.get_running_loop().call_later(0.05, self._set_resource, name, 0)
        else:
            state.total_resources.pop(name, None)
            state.available_resources.pop(name, None)


class WorkerStatus(NamedTuple):
    name: str
    nanny: str | None
    threads: int
    memory_limit: int
    nbytes: int
    running: bool
    leaving: bool
    #: Heartbeats missed, next to the worker that was heard last.
    silent: bool


class SchedulerAccess:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self.id = str(scheduler.id)

    def serve(
        self,
        on_message: Callable[..., None],
        on_call: Callable[..., Any],
        workers_wanted: Callable[[], int],
    ) -> None:
        scheduler = self._scheduler
        scheduler.stream_handlers[OP] = on_message
        scheduler.handlers[OP] = on_call
        # An adaptive cluster sees no tasks between products, and would shrink to none.
        target = scheduler.handlers["adaptive_target"]
        scheduler.handlers["adaptive_target"] = lambda **options: max(
            target(**options), workers_wanted()
        )
        # Stealing one of these would move its large input for little work.
        stealing.fast_tasks.update({"cpcode-encode", "cpcode-product"})

    def workers(self) -> dict[str, WorkerStatus]:
        workers = self._scheduler.workers
        latest = max((ws.last_seen for ws in workers.values()), default=0)
        limit = 0.5 + 3 * heartbeat_interval(len(workers))
        return {
            address: WorkerStatus(
                str(ws.name),
                ws.nanny,
                ws.nthreads,
                ws.memory_limit or 0,
                ws.nbytes,
                running=ws.status == Status.running,
                leaving=ws.status not in (Status.init, Status.running, Status.paused),
                silent=latest - ws.last_seen > limit,
            )
            for address, ws in workers.items()
        }

    def send(self, recipient: str, **message: Any) -> None:
        """Send to a client by its id, or to a worker by its address."""
        if recipient in self._scheduler.stream_comms:
            self._scheduler.worker_send(recipient, {"op": OP, **message})
        else:
            stream = self._scheduler.client_comms.get(recipient)
            if stream is not None and not (stream.comm and stream.comm.closed()):
                stream.send({"op": OP, **message})

    def flush(self, recipient: str) -> None:
        scheduler = self._scheduler
        _flush(
            scheduler.stream_comms.get(recipient)
            or scheduler.client_comms.get(recipient)
        )

    async def call(self, address: str, **message: Any) -> Any:
        """Call a worker's agent."""
        if address not in self._scheduler.workers:
            raise OSError(f"{address} is not in the cluster")
        return await getattr(self._scheduler.rpc(address), OP)(**message)

    async def ping(self, address: str) -> None:
        await self._scheduler.rpc(address).echo()

    async def run(self, address: str, function: Callable[..., None]) -> None:
        """`Client.run`, on one worker."""
        reply = await self._scheduler.rpc(address).run(function=dumps(function))
        if reply["status"] != "OK":
            raise RuntimeError(reply["exception_text"])

    def set_resource(self, address: str, name: str, amount: float) -> None:
        """Give a worker a resource, or with 0 take it back once no task needs it."""
        scheduler = self._scheduler
        scheduler.resources.pop(name, None)
        ws = scheduler.workers.get(address)
        if ws is None:
            return
        if amount:
            scheduler.resources[name] = {address: amount}
            ws.resources[name], ws.used_resources[name] = amount, 0
        else:
            ws.resources.pop(name, None)
            ws.used_resources.pop(name, None)
        # On the stream that carries the tasks, so that the two cannot cross.
        message = {"op": f"{OP}-resource", "name": name, "amount": amount}
        scheduler.worker_send(address, message)

    def submit(
        self,
        owner: str,
        tasks: dict[Key, Any],
        keys: Collection[Key],
        annotations: Annotations,
        priority: int,
    ) -> None:
        """Add tasks at once. All that they depend on must be there or among them."""
        independent = not any(task.dependencies for task in tasks.values())
        self._scheduler._create_taskstate_from_graph(
            start=time.time(),
            dsk=tasks,
            keys=set(keys),
            ordered=dict.fromkeys(tasks, 0) if independent else dask.order.order(tasks),
            client=owner,
            annotations_by_type=annotations,
            global_annotations=None,
            stimulus_id=_stimulus(),
            submitting_task=None,
            user_priority=priority,
            span_metadata=None,  # type: ignore[arg-type]
        )

    def cancel(self, client: str, keys: Collection[Key]) -> None:
        """Tell a client that its futures will not be computed."""
        message = {"op": "cancelled-keys", "keys": list(keys), "reason": "lost data"}
        self._scheduler.client_send(client, message)

    def hold(self, owner: str, keys: Iterable[Key]) -> None:
        self._scheduler.client_desires_keys(list(filter(self.knows, keys)), owner)

    def release(self, owner: str, keys: Iterable[Key]) -> None:
        if owner in self._scheduler.clients:
            self._scheduler.client_releases_keys(list(keys), owner, _stimulus())

    def remove_owner(self, owner: str) -> None:
        if owner in self._scheduler.clients:
            self._scheduler.remove_client(owner)

    def adopt(self, owner: str, key: Key, address: str, nbytes: int) -> None:
        """Record a value that a worker was handed directly."""
        self._scheduler.update_data(
            who_has={key: [address]}, nbytes={key: nbytes}, client=owner
        )

    def discard(self, key: Key, address: str) -> None:
        """Make a worker drop a value that the scheduler does not know of."""
        message = {"op": "free-keys", "keys": [key], "stimulus_id": _stimulus()}
        self._scheduler.worker_send(address, message)

    def knows(self, key: Key) -> bool:
        return key in self._scheduler.tasks

    def holders(self, key: Key) -> list[str]:
        ts = self._scheduler.tasks.get(key)
        return [ws.address for ws in ts.who_has or ()] if ts else []

    def nbytes(self, key: Key) -> int:
        return self._scheduler.tasks[key].get_nbytes()

    def error(self, key: Key) -> bytes | None:
        ts = self._scheduler.tasks.get(key)
        if ts is None or ts.state != "erred":
            return None
        cause = ts.exception_blame or ts
        return _dump_error(cause.exception, cause.traceback)

    def unfinished(self, key: Key) -> bool:
        ts = self._scheduler.tasks.get(key)
        return ts is not None and ts.state not in ("memory", "erred", "released")

    def confine(self, keys: Iterable[Key], addresses: set[str]) -> None:
        """Restrict tasks that have no restrictions to a set that may yet change."""
        for ts in filter(None, map(self._scheduler.tasks.get, keys)):
            if ts.state != "memory" and not (
                ts.worker_restrictions
                or ts.host_restrictions
                or ts.resource_restrictions
            ):
                ts.worker_restrictions = addresses

    def confined_on(self, address: str, addresses: set[str]) -> list[Key]:
        """The tasks on a worker that `confine` gave ``addresses``."""
        processing = self._scheduler.workers[address].processing
        return [ts.key for ts in processing if ts.worker_restrictions is addresses]

    def reschedule(self, key: Key) -> None:
        if self.knows(key):
            self._scheduler._reschedule(key, stimulus_id=_stimulus())

    def retry_confined(self, addresses: set[str]) -> None:
        """Place the tasks that had no worker before ``addresses`` changed."""
        waiting = self._scheduler.unrunnable
        keys = [ts.key for ts in waiting if ts.worker_restrictions is addresses]
        self._scheduler.transitions(dict.fromkeys(keys, "processing"), _stimulus())

    def published(self) -> Iterator[bytes]:
        """The published datasets, as they are serialised."""
        extension = self._scheduler.extensions.get("publish")
        for dataset in extension.datasets.values() if extension else ():
            data = dataset["data"]
            frames = (
                data if isinstance(data, Serialized) else freeze(data.data)
            ).frames
            yield from (bytes(frame) for frame in frames[:1])


def _stimulus() -> str:
    return f"cpcode-{uuid.uuid4().hex[:8]}"
