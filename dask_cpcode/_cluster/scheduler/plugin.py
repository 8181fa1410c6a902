"""The scheduler plugin that owns every coded array.

This is the only way into this folder. Dask calls the plugin's hooks, clients send it
the requests in ``messages.py``, and workers send it events. Each of those takes note of
what happened, and asks for an *update*, in which every `ArrayState` takes a step. A
timer asks for one too, since no hook tells of a frozen worker or a moved key.

The first client that needs the plugin calls `install`, through ``bootstrap.py``.
"""

from __future__ import annotations

import asyncio
import contextvars
import logging
import pickle
import weakref
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import Any

from dask.typing import Key
from distributed import Scheduler, SchedulerPlugin
from distributed.comm import Comm
from distributed.scheduler import TaskState, WorkerState

from dask_cpcode._cluster import comms, internals, messages
from dask_cpcode._cluster.messages import (
    NAME,
    PRODUCT,
    RELEASE,
    AddMatrix,
    AddRef,
    Close,
    DropMatrix,
    DropRef,
    Echo,
    Follow,
    GraphRef,
    ListWorkers,
    Locate,
    Made,
    MemoryPressure,
    Open,
    Peer,
    Refresh,
    Report,
    SourceFailed,
    TimeEcho,
    has_prefix,
    piece_key,
    wanted_key,
)
from dask_cpcode._cluster.scheduler import lost_data
from dask_cpcode._cluster.scheduler.cluster import Cluster
from dask_cpcode._cluster.scheduler.datasets import PublishedArrays
from dask_cpcode._cluster.scheduler.restrictions import TaskRestrictions
from dask_cpcode._cluster.scheduler.state import ArrayState
from dask_cpcode._cluster.scheduler.workers import WorkerMonitor, places_of
from dask_cpcode._cluster.settings import SchedulerSettings
from dask_cpcode._cluster.tasks import WANTED
from dask_cpcode._stripes.layout import Layout

logger = logging.getLogger("dask_cpcode")

#: Seconds between updates when no event asks for one.
_INTERVAL = 0.25
#: Seconds after which a follower hears from us, news or not.
_FOLLOW_LIMIT = 5.0
#: A pickled report, and the layouts that the follower lacks.
_News = tuple[bytes, dict[int, Layout]]
_UNKNOWN = "it was closed or garbage collected, or is from another cluster"
_REMOVED = "its plugin was removed from the scheduler"


class CodedArrayPlugin(SchedulerPlugin):
    """Builds and heals pieces, and tells the clients that follow an array of them.

    A scheduler has at most one. It stays until the scheduler closes or a user removes
    it, and its arrays close with it. ``clock`` and ``connect`` are there for tests to
    replace.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        clock: Callable[[], float] = monotonic,
        connect: Callable[..., comms.CommPool] = comms.CommPool,
    ) -> None:
        self._scheduler, self._clock = scheduler, clock
        self._monitor = WorkerMonitor(scheduler, self._wake, clock, connect)
        self._holds = internals.Holds(scheduler)
        self._cluster = Cluster(scheduler, self._monitor, self._holds, clock)
        self._restrictions = TaskRestrictions(scheduler)
        self._arrays: dict[str, ArrayState] = {}
        #: Why the latest arrays closed, for followers that were between two requests.
        self._close_reasons: deque[tuple[str, str]] = deque(maxlen=100)
        self._timer: asyncio.TimerHandle | None = None
        #: When the timer is due. Under uvloop, not every handle can tell that.
        self._due_at = 0.0
        #: The earliest time for the next update. Each is followed by a pause of twice
        #: its length, so that Dask's own work goes on however many events come.
        self._next_update_at = 0.0
        #: The versions of the monitor and the reports when resources last changed.
        self._granted_for: object = None
        self._published = PublishedArrays(scheduler)
        self._followers: dict[str, tuple[Follow, asyncio.Future[None]]] = {}
        self._placeholders_kept_at = 0.0
        self._closed = False
        internals.serve(scheduler, self._handle)
        self._wake(_INTERVAL)

    # Events from the scheduler

    async def before_close(self) -> None:
        self._close_all("its scheduler has shut down")
        self._monitor.close(uninstall=False)
        self._closed = True

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._wake()

    def remove_worker(
        self, scheduler: Scheduler, worker: str, **kwargs: object
    ) -> None:
        for array in self._arrays.values():  # Its tasks may have owned aligned arrays.
            array.forget_client(worker)
        # The next update would find a death by itself, but could not tell that this was
        # a retirement.
        if str(kwargs.get("stimulus_id")).startswith("retire"):
            for array in self._arrays.values():
                array.on_retired(worker)
        self._wake()

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        for array in list(self._arrays.values()):
            array.forget_client(client)
        self._wake()

    def restart(self, scheduler: Scheduler) -> None:
        self._monitor.dismiss_all()
        for array in self._arrays.values():
            array.restart()
        self._wake()

    def valid_workers_downscaling(
        self, scheduler: Scheduler, workers: list[WorkerState]
    ) -> list[WorkerState]:
        """Show Dask the workers of an array that is in use as busy ones.

        Direct products are not tasks, so those workers would look idle. Dask keeps a
        busy worker when it works out how many it needs. Once a size is set, by the user
        or by the user's maximum, it closes busy workers too, but last.
        """
        busy: dict[str, TaskState] = {}
        for token, array in self._arrays.items():
            # A client has these placeholder tasks for as long as it uses the array.
            if task := scheduler.tasks.get(wanted_key(token, 0)):
                busy |= {worker.address: task for worker in array.assigned if worker}
            if not array.keep.pressed:
                array.keep, array.dirty = array.keep._replace(pressed=True), True
                self._wake()
        return [
            internals.as_if_processing(worker, busy[worker.address])
            if worker.address in busy
            else worker
            for worker in workers
        ]

    def update_graph(
        self,
        scheduler: Scheduler,
        *,
        keys: set[Key],
        tasks: list[Key],
        **kwargs: object,
    ) -> None:
        key = next(iter(keys), None)
        if key and has_prefix(key, PRODUCT):
            internals.drop_graph_note(scheduler, key)
            return
        for array in self._arrays.values():
            if isinstance(key, tuple) and key[0] == RELEASE:
                array.refs.pop(str(key[1]), None)
                self._wake()
            for matrix in array.matrices.values():
                matrix.source.on_graph(keys)
        if graph_refs := messages.take_graph_refs():
            self._on_graph_with_arrays(graph_refs, keys, tasks)
        # A graph with an array may still be running when a worker without us joins.
        if graph_refs or self._restrictions.is_confining:
            self._restrictions.confine(tasks)

    def _on_graph_with_arrays(
        self, graph_refs: frozenset[GraphRef], keys: set[Key], tasks: list[Key]
    ) -> None:
        """Keep the arrays for a graph's outputs, and its tasks off stragglers."""
        for array in filter(None, (self._arrays.get(one.token) for one in graph_refs)):
            array.users = {k for k in array.users if k in self._scheduler.tasks}
            array.users.update(keys)
        avoid = {address for graph_ref in graph_refs for address in graph_ref.avoid}
        avoid |= {peer.address for peer in self._monitor.silent}
        allowed = {peer.address for peer in self._monitor.responsive} - avoid
        if allowed and not avoid.isdisjoint(self._scheduler.workers):
            self._restrictions.steer(tasks, allowed)

    def transition(
        self, key: Key, start: str, finish: str, *args: object, **kwargs: object
    ) -> None:
        if finish == "forgotten":
            self._restrictions.forget(key)
        if start == "memory":
            for array in self._arrays.values():
                array.on_lost(key)
        if finish in ("memory", "erred", "forgotten") and any(
            matrix.unsettled and matrix.source.awaits(key)
            for array in self._arrays.values()
            for matrix in array.matrices.values()
        ):
            self._wake()

    def log_event(self, topic: str, msg: object) -> None:
        if topic != NAME or not isinstance(msg, bytes):  # Anyone may use any topic.
            return
        event = pickle.loads(msg)
        worker = self._monitor.by_id.get(event.worker)
        if worker is None or worker.address not in self._scheduler.workers:
            return
        if isinstance(event, MemoryPressure):
            excess: float = event.excess
            for newest in reversed(self._arrays.values()):
                excess = newest.evict_redundancy(worker, excess)
        elif isinstance(event, Made):
            self._on_made(self._arrays.get(event.token), worker, event)
        elif array := self._arrays.get(event.token):
            array.on_unreadable(worker, event.serial)
        self._wake()

    def _on_made(self, array: ArrayState | None, worker: Peer, made: Made) -> None:
        """Register a step's new keys with Dask, and free those that nobody wants."""
        keys: dict[Key, int] = {}
        for piece in made.pieces:
            keys |= {piece_key(made.token, piece.serial): piece.nbytes, **piece.blocks}
        if any(key in self._scheduler.tasks for key in keys):
            return  # The client sent it again, as its reply was lost.
        for key, nbytes in keys.items():
            self._holds.adopt(key, worker.address, nbytes)
        if array:
            array.jobs.on_made(worker, made)
            array.dirty = True
        self._holds.release(list(keys))  # Their matrix has its own hold by now.
        if not self._arrays:
            self._holds.leave()

    # Requests

    async def _handle(
        self, comm: Comm, onward: tuple[str, str] | None = None, **packed: object
    ) -> comms.Packed:
        """Answer a request, or relay it unopened to the worker named by ``onward``."""
        if onward is None:
            return await comms.reply_to(packed, self._reply)
        try:
            member = self._monitor.members.get(Peer(*onward))
            if member is None:
                raise OSError(f"{onward[0]} is not in the cluster.")
            return await comms.while_connected(comm, member.comms.send(packed))
        except Exception as error:
            return comms.pack_error(error)

    async def _reply(self, message: Any) -> object:
        match message:
            case ListWorkers(quick):
                return await self._monitor.survey(quick)
            case Echo(data):
                return data
            case TimeEcho(nbytes):
                return await self._monitor.time_echo(nbytes)
            case Locate(keys):
                tasks = map(self._scheduler.tasks.get, keys)
                return [
                    task and [at.address for at in places_of(task)] for task in tasks
                ]
            case Follow():
                return await self._follow(message)
            case Open(matrix=matrix):
                self._monitor.refresh()
                state = ArrayState(
                    self._cluster, self._wake, self._tell_followers, message
                )
                self._arrays[matrix.token] = state
                messages.open_tokens.add(matrix.token)
        token = message.matrix.token if isinstance(message, Open) else message.token
        if (array := self._arrays.get(token)) is None:
            return None
        match message:
            case Close(products=products):
                if products:
                    internals.release_for(self._scheduler, *products)
                self._close(token, "it was closed")
            case AddRef(ref=ref, client=client):
                array.refs[ref] = client
            case DropRef(ref=ref):
                array.refs.pop(ref, None)
            case AddMatrix():
                array.add_matrix(message)
            case DropMatrix(number=number):
                array.drop_matrix(number)
            case Refresh():
                array.refresh(message)
            case SourceFailed():
                array.on_source_failed(message)
        self._update()
        return array.report.version

    async def _follow(self, request: Follow) -> dict[str, _News]:
        """Reply when one of the arrays has a new report, or after some seconds."""
        if earlier := self._followers.pop(request.follower, None):
            earlier[1].set_result(None)
        if not (news := self._news(request)):
            woken = asyncio.get_running_loop().create_future()
            self._followers[request.follower] = request, woken
            await asyncio.wait([woken], timeout=_FOLLOW_LIMIT)
            if not woken.done():
                del self._followers[request.follower]
        return news or self._news(request)

    def _tell_followers(self, token: str) -> None:
        for name, (request, woken) in list(self._followers.items()):
            if token in request.arrays:
                del self._followers[name]
                woken.set_result(None)

    def _news(self, request: Follow) -> dict[str, _News]:
        news: dict[str, _News] = {}
        for token, known in request.arrays.items():
            if (array := self._arrays.get(token)) is None:
                reason = dict(self._close_reasons).get(token, _UNKNOWN)
                news[token] = pickle.dumps(Report(0, closed=reason)), {}
            elif array.report.version > known.version:
                had = (
                    known.matrices
                    if known.layout_run == array.report.layout_run
                    else ()
                )
                new = {
                    at: one
                    for at, one in array.reporter.layouts.items()
                    if at not in had
                }
                news[token] = array.reporter.pickled, new
        return news

    # Updates

    def _wake(self, delay: float = 0.0) -> None:
        """Ask for an update in ``delay`` seconds, unless one is due sooner."""
        now = self._clock()
        due_at = max(now + delay, self._next_update_at)
        if self._timer is not None:
            if self._due_at <= due_at:
                return
            self._timer.cancel()
        if not self._closed:
            self._due_at = due_at
            self._timer = asyncio.get_running_loop().call_later(
                due_at - now, self._tick, context=contextvars.Context()
            )

    def _tick(self) -> None:
        self._timer = None
        if self._closed:
            return
        self._wake(_INTERVAL)
        internals.forget_resources(self._scheduler)
        self._keep_placeholders()
        if self._scheduler.plugins.get(NAME) is not self:  # No hook tells of this.
            self.uninstall()
        elif (
            self._arrays
            or self._restrictions.is_confining
            or any(one.has_resource for one in self._monitor.members.values())
        ):
            self._update()

    def _keep_placeholders(self) -> None:
        """Keep ``no-workers-timeout`` from failing the tasks that ask for workers."""
        timeout = self._scheduler.no_workers_timeout
        if timeout and self._clock() - self._placeholders_kept_at > timeout / 4:
            self._placeholders_kept_at = self._clock()
            internals.restart_no_workers_timeout(self._scheduler, WANTED)

    def _update(self) -> None:
        """Look at the workers, and take each array one step on."""
        started = self._clock()
        self._monitor.refresh()
        members = self._monitor.members
        self._restrictions.set_equipped(
            {peer.address for peer, member in members.items() if member.installed}
            if any(member.fault for member in members.values())
            else None
        )
        self._restrictions.lift({peer.address for peer in self._monitor.responsive})
        for token, array in list(self._arrays.items()):
            try:
                if self._in_use(array):
                    array.update()
                else:
                    self._close(token, array.why_unused)
            except Exception as error:
                logger.exception("Could not look after a coded array.")
                self._close(token, f"the scheduler failed to look after it: {error!r}")
        # Resources are granted now, before any follower can hear of a worker and bind a
        # task to it.
        reports = {token: array.report.version for token, array in self._arrays.items()}
        if (versions := (self._monitor.version, reports)) != self._granted_for:
            wanted = set().union(*(array.workers() for array in self._arrays.values()))
            done = self._monitor.grant_resources(wanted)
            self._granted_for = versions if done else None
        self._next_update_at = self._clock() + 2 * (self._clock() - started)

    def _in_use(self, array: ArrayState) -> bool:
        return (
            bool(array.refs)
            or any(key in self._scheduler.tasks for key in array.users)
            or array.token in self._published.among(self._arrays)
        )

    def _close(self, token: str, reason: str) -> None:
        messages.open_tokens.discard(token)
        if array := self._arrays.pop(token, None):
            array.close(reason)
            self._close_reasons.append((token, reason))
        if not self._arrays:
            self._published.clear()
            self._restrictions.lift(set())
            self._holds.leave()

    def _close_all(self, reason: str) -> None:
        for token in list(self._arrays):
            self._close(token, reason)

    def uninstall(self) -> None:
        """Close every array, and remove our handlers and resources from the cluster.

        While a task still uses a resource, the next tick calls this again.
        """
        self._close_all(_REMOVED)
        self._monitor.refresh()
        if self._monitor.grant_resources(set()):
            self._closed = True
            self._monitor.close(uninstall=True)
            internals.serve(self._scheduler, None)
            _installed.discard(self)
            if all(plugin._closed for plugin in _installed):
                lost_data.stop_filtering()


_installed: weakref.WeakSet[CodedArrayPlugin] = weakref.WeakSet()


def install(scheduler: Scheduler) -> tuple[str, SchedulerSettings]:
    """Add the plugin unless it is there, and return the scheduler's id and settings."""
    if NAME not in scheduler.plugins:
        # One that was removed a moment ago has not cleaned up yet. It resumes, but
        # without its arrays, whose events it may have missed.
        earlier = (plugin for plugin in _installed if plugin._scheduler is scheduler)
        plugin = next(earlier, None) or CodedArrayPlugin(scheduler)
        plugin._close_all(_REMOVED)
        _installed.add(plugin)
        lost_data.start_filtering()
        scheduler.add_plugin(plugin, name=NAME)
    return scheduler.id, SchedulerSettings.of(scheduler)
