"""Our state on one Dask client: its connections, and the arrays that it follows.

Everything that talks to the cluster runs on the client's event loop. This module also
has the way onto that loop for callers in other threads. A task or an aggregator has no
client, and uses its worker in the same way.
"""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import logging
import math
import os
import threading
import uuid
import weakref
from collections.abc import Callable, Collection, Coroutine, Iterator
from time import monotonic
from typing import Any, TypeVar, cast

from distributed import Client, Status, Worker, get_worker, rejoin, secede

from dask_cpcode._cluster import bootstrap, internals
from dask_cpcode._cluster.client.distance import Distance
from dask_cpcode._cluster.client.follower import Followed, ReportFollower
from dask_cpcode._cluster.client.product_channel import ProductChannel
from dask_cpcode._cluster.comms import CommPool, spawn
from dask_cpcode._cluster.messages import Peer
from dask_cpcode._cluster.settings import SchedulerSettings

logger = logging.getLogger("dask_cpcode")

T = TypeVar("T")

#: The connections and the waiting products are checked every so many seconds.
_INTERVAL = 0.1
#: The most seconds between the empty tasks that show the scheduler that we are busy.
_ACTIVITY = 60.0
#: For at most so many workers, we remember whether they were out of reach.
_REMEMBERED = 1000
_creating = threading.Lock()
_extensions: weakref.WeakSet[ClientExtension] = weakref.WeakSet()


class ClientExtension:
    """Connects one client, or one worker, to our scheduler plugin and to the workers.

    `of` creates it on first use and keeps it on the client, so it lives as long as that
    does. While any array is open, a background task looks after the arrays and the
    channels ten times a second. The methods under "On the loop" must run on the node's
    event loop. Other threads reach them through `run`, `block` and `soon`.
    """

    def __init__(self, node: Client | Worker) -> None:
        # Dask leaves the attributes that the two have in common untyped, or optional.
        self._node: Any = node
        self.loop: asyncio.AbstractEventLoop = cast(Any, node).loop.asyncio_loop
        #: Whether this belongs to a worker, and so has no `client`. That is the case in
        #: a task that was handed a coded array. A task that calls `coded` has a client.
        self.in_task = not isinstance(node, Client)
        self._process = os.getpid()
        #: Dask's defaults, until `install` has asked the scheduler.
        self.settings = SchedulerSettings()
        #: The arrays whose reports this process follows, by their token.
        self.arrays: dict[str, Followed] = {}
        self.follower = ReportFollower(self.arrays, self.call, self.fault)
        self.distance = Distance(self.call)
        self._scheduler: CommPool | None = None
        self._channels: dict[Peer, ProductChannel] = {}
        #: Whether the last channel to a worker went through the scheduler.
        self._was_cut_off: dict[Peer, bool] = {}
        self._told_of_detour = False
        self._watching: asyncio.Task[None] | None = None
        self._activity_interval, self._active_at = _ACTIVITY, monotonic()

    @classmethod
    def of(cls, node: Client | Worker) -> ClientExtension:
        """Return the extension of a client or a worker. The first call creates it."""
        with _creating:
            extension: ClientExtension | None = vars(node).get("_cpcode_extension")
            if extension is None:
                extension = vars(node)["_cpcode_extension"] = cls(node)
                _extensions.add(extension)
        return extension

    @staticmethod
    def clients() -> list[Client]:
        """Return the running clients in this process that have used a coded array."""
        with _creating:
            extensions = list(_extensions)
        return [one.client for one in extensions if not (one.in_task or one.fault())]

    # From any thread

    @property
    def client(self) -> Client:
        assert isinstance(self._node, Client)
        return self._node

    @property
    def owner(self) -> str:
        """What the scheduler knows this process by: a client's id, or an address."""
        return str(self._node.address if self.in_task else self.client.id)

    @property
    def scheduler_id(self) -> str:
        assert self._scheduler is not None
        return self._scheduler.peer.id

    @property
    def on_loop(self) -> bool:
        try:
            return asyncio.get_running_loop() is self.loop
        except RuntimeError:
            return False

    def fault(self) -> str | None:
        """Return why the client or worker can no longer be used, or None if it can."""
        if self._process != os.getpid():
            return "it belongs to the process that this one was forked from"
        if self.in_task:
            closed = self._node.status in (Status.closing, Status.closed, Status.failed)
            return "its worker has shut down" if closed else None
        if self.client.status in ("closing", "closed"):
            return "its client is closed, or has lost the scheduler"
        return None

    def workers_ordered(self) -> int:
        """Return how many workers the client's cluster manager has asked for.

        They include those that run, and those whose jobs still wait in a batch queue.
        With no cluster manager, the number is 0.
        """
        if self.in_task:
            return 0
        # A lost worker stays in the plan, but only an adaptive cluster replaces it.
        which = "plan" if internals.adaptive_maximum(self.client) else "requested"
        return len(getattr(self.client.cluster, which, ()))

    def queue_wait(self, present: int) -> float:
        """Return the seconds to wait for ordered workers, beyond those ``present``.

        That is as long as Dask's own tasks would wait, and 0 if none is on its way.
        """
        if self.workers_ordered() <= present:
            return 0.0
        return self.settings.no_workers_timeout or math.inf

    def check(self) -> None:
        """Raise an error if the client or worker can no longer be used."""
        if fault := self.fault():
            raise closed_error(fault)

    def run(
        self, coroutine: Coroutine[object, None, T], then: Callable[[T], object]
    ) -> Any:
        """Run a coroutine, and return ``then`` of its result.

        On the event loop this returns a future, and in any other thread it blocks.
        ``then`` runs in the caller's thread, so its warnings name the caller's line.
        """
        if not self.on_loop:
            return then(self.block(coroutine))

        async def later() -> object:
            return then(await coroutine)

        return asyncio.ensure_future(later())

    def block(self, coroutine: Coroutine[object, None, T]) -> T:
        """Run a coroutine on the event loop, and wait for its result.

        Ctrl-C cancels the coroutine. If the client closes meanwhile, this raises.
        """
        finished = threading.Lock()
        finished.acquire()
        tasks: list[asyncio.Task[T]] = []

        # `asyncio.run_coroutine_threadsafe` would cost a tenth of a small product.
        def start() -> None:
            tasks.append(self.loop.create_task(coroutine))
            tasks[0].add_done_callback(end)

        def end(task: asyncio.Task[T]) -> None:
            if not task.cancelled():
                task.exception()  # The caller may have left.
            finished.release()

        try:
            self.check()
            self.loop.call_soon_threadsafe(start)
        except BaseException:
            coroutine.close()
            raise
        try:
            if not finished.acquire(timeout=_INTERVAL):
                self._wait_long(finished)
        except BaseException:
            self.soon(lambda: tasks and tasks.pop().cancel())
            raise
        if tasks[0].cancelled():
            raise closed_error("its client is closed")
        # An error's traceback would hold the task, and it the error.
        return tasks.pop().result()

    def _wait_long(self, finished: threading.Lock) -> None:
        """Wait for the lock, and make way for any of Dask's tasks that we wait for."""

        def ends_soon() -> bool:
            self.check()
            if self.loop.is_closed() or not self.loop.is_running():
                raise closed_error("its client's event loop has stopped")
            return finished.acquire(timeout=_INTERVAL)

        # A task with a client may wait for tasks that it has submitted, so it leaves
        # the thread pool now. A task with no client leaves only while Dask computes an
        # array's chunks, because its worker would start more tasks in its place.
        while self.in_task and not any(a.computing for a in list(self.arrays.values())):
            if ends_soon():
                return
        with outside_thread_pool():
            while not ends_soon():
                pass

    def soon(self, function: Callable[..., object], *args: object) -> None:
        """Have the event loop call a function, unless the loop has stopped."""
        with contextlib.suppress(RuntimeError):  # The loop has stopped.
            self.loop.call_soon_threadsafe(function, *args)

    # On the loop

    async def install(self) -> Peer:
        """Start our plugin on a client's scheduler, if it is not there."""
        client = self.client
        if client.status in ("newly-created", "connecting"):
            await client
        self.check()
        if not internals.takes_pickle(client):
            raise ValueError(
                "This client's deserializers= leave out 'pickle', which coded arrays "
                "need for their replies. Add it, or use another Client for them."
            )
        found = await client.run_on_scheduler(bootstrap.installer("scheduler.plugin"))
        if isinstance(found, str):
            machine = f"The scheduler at {self._node.scheduler.address}"
            raise bootstrap.install_error(machine, found)
        identity, self.settings = found
        idle_timeout = self.settings.idle_timeout
        if idle_timeout and self._activity_interval > idle_timeout / 4:
            self._activity_interval, self._active_at = idle_timeout / 4, -math.inf
        return self.connect(identity)

    def connect(self, identity: str) -> Peer:
        """Talk to the scheduler with this id from now on."""
        self.check()
        peer = Peer(self._node.scheduler.address, identity)
        if self._scheduler is None or self._scheduler.peer != peer:
            self._scheduler = CommPool(peer, self._node)
        self.keep_watch()
        return peer

    async def call(self, message: object) -> Any:
        """Send a message to our plugin on the scheduler, and return its reply."""
        assert self._scheduler is not None
        self.keep_watch()
        return await self._scheduler.call(message)

    def channel(self, worker: Peer) -> ProductChannel:
        """Return the channel to a worker, and open one if there is none."""
        if worker not in self._channels:
            assert self._scheduler is not None
            direct = self.in_task or self.client.direct_to_workers is not False
            comms = CommPool(worker, self._node)
            self._channels[worker] = ProductChannel(
                comms,
                self._scheduler,
                self._on_detour,
                direct,
                self._is_cut_off(worker),
            )
        return self._channels[worker]

    def _is_cut_off(self, worker: Peer) -> bool:
        """Return whether calls to a worker last went through the scheduler.

        A worker that has never been called counts as out of reach if all the others
        are.
        """
        if not self._told_of_detour:
            return False
        known = self._was_cut_off | {at: r.detoured for at, r in self._channels.items()}
        return known.get(worker, all(known.values()))

    def is_behind_scheduler(self, workers: Collection[Peer]) -> bool:
        """Return whether calls to all of these workers go through the scheduler."""
        if self.client.direct_to_workers is False:
            return True
        return self._told_of_detour and all(map(self._is_cut_off, workers))

    def _drop_channel(self, worker: Peer) -> None:
        channel = self._channels.pop(worker)
        channel.close()
        self._was_cut_off.pop(worker, None)
        self._was_cut_off[worker] = channel.detoured
        if len(self._was_cut_off) > _REMEMBERED:
            del self._was_cut_off[next(iter(self._was_cut_off))]

    def signal(self, *name: str) -> None:
        """Submit a task that does nothing, and give it up at once.

        It reaches the scheduler after all that this client has submitted so far.
        """
        if not self.in_task and self.client.status == "running":
            key = (*name, uuid.uuid4().hex)
            contextvars.Context().run(self.client.submit, int, key=key).release()

    def note_activity(self) -> None:
        """Keep the scheduler from taking work that has no tasks for idleness."""
        if monotonic() - self._active_at > self._activity_interval:
            self._active_at = monotonic()
            self.signal("cpcode-active")

    def _on_detour(self, address: str) -> None:
        if not self._told_of_detour:
            self._told_of_detour = True
            logger.warning(
                "Cannot reach the worker %s directly. Products go through the "
                "scheduler for such workers, which is slower.",
                address,
            )

    def keep_watch(self) -> None:
        """Start the background task, which ends once nothing is open."""
        if self._watching is None:
            self._watching = contextvars.Context().run(spawn, self._watch())

    async def _watch(self) -> None:
        scheduler = self._scheduler
        try:
            while not self.fault():
                await asyncio.sleep(_INTERVAL)
                arrays = list(self.arrays.values())
                for array in arrays:
                    try:
                        array.watch()
                    except Exception as error:
                        logger.exception("Could not look after a coded array.")
                        array.end(f"looking after it raised {error!r}")
                for worker, channel in list(self._channels.items()):
                    if channel.in_use or any(worker in a.workers for a in arrays):
                        channel.watch()
                    else:
                        self._drop_channel(worker)
                scheduler = self._scheduler
                if not (
                    self.arrays or self._channels or (scheduler and scheduler.in_use)
                ):
                    break
        finally:
            self._watching = None
            self.follower.end_all(self.fault() or "its client is closed")
            for worker in list(self._channels):
                self._drop_channel(worker)
            if scheduler:
                scheduler.hang_up()


def current_client() -> Client | None:
    """Return the client that Dask would use here, or None."""
    try:
        client: Client = Client.current()
    except ValueError:
        return None
    return client


def current_worker() -> Worker | None:
    """Return the worker whose task this thread runs, or None."""
    try:
        return get_worker()
    except ValueError:
        return None


@contextlib.contextmanager
def outside_thread_pool() -> Iterator[bool]:
    """Let a task's worker run another task in its place, as Dask's ``compute`` does.

    The thread leaves the worker's pool for the length of the block, and then rejoins
    it. The value is False if the task runs on an executor that it cannot leave, so
    that it must not wait for other tasks. Outside a task, this does nothing.
    """
    seceded, may_wait = False, True
    # An actor's thread stays where it is, as its calls must run in order.
    if current_worker() and "Actor" not in threading.current_thread().name:
        try:
            secede()
            seceded = True
        except KeyError:  # It has left already, and whoever did that will rejoin.
            pass
        except AttributeError:
            may_wait = False
    try:
        yield may_wait
    finally:
        if seceded:
            with contextlib.suppress(RuntimeError):  # The pool has shut down.
                rejoin()


def closed_error(reason: str) -> RuntimeError:
    return RuntimeError(
        f"This coded array is closed: {reason}. Call coded(A) for a new one."
    )
