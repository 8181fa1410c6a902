"""The two ways to get a product's orders carried out: directly, or as Dask tasks.

A `Product` makes one transport, and hands it the orders of each attempt. The transport
passes every answer or error back to the product as it comes.
"""

from __future__ import annotations

import asyncio
import collections
import contextvars
import functools
import itertools
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Any

import dask
from dask.task_spec import Task
from dask.typing import Key
from distributed import Client, Future, KilledWorker, as_completed

from dask_cpcode._cluster import tasks
from dask_cpcode._cluster.client.extension import ClientExtension
from dask_cpcode._cluster.client.graphs import PLACEMENT
from dask_cpcode._cluster.client.raw_connections import when_done
from dask_cpcode._cluster.comms import spawn
from dask_cpcode._cluster.messages import PRODUCT, Peer
from dask_cpcode._stripes.orders import Answer, AnswerBuffer, Order
from dask_cpcode._stripes.policy import Request

#: Takes each request's answer, or its error, to the decoder.
Feed = Callable[[Request, Answer | BaseException], None]
#: The policy's request, the order that is sent for it, and where its answer may go.
Ask = tuple[Request, Order, AnswerBuffer]
Call = asyncio.Future[Answer]
#: The calls that must end if their worker goes.
UnderWay = dict[asyncio.Future[Any], Peer]
#: Products go before other tasks, as a caller waits for them.
_PRIORITY = 1_000_000
#: Seconds for which finished tasks are kept, in case another product follows.
_LINGER = 2.0
#: Seconds between the release of a finished task and the next use of its key.
_KEY_REST = 1.0


@dataclass(eq=False)
class Direct:
    """Sends each order straight to its worker, and gets the answer straight back."""

    _extension: ClientExtension
    _token: str
    _feed: Feed
    _raw: bool
    _under_way: UnderWay

    def __post_init__(self) -> None:
        self._calls: dict[Request, Call] = {}

    def ask(self, asks: Sequence[Ask]) -> None:
        """Send these orders. Their answers go to ``_feed`` as they come."""
        self._extension.note_activity()
        for ask in asks:
            when_done(self._call(ask, None), functools.partial(self._deliver, ask[0]))

    def _call(self, ask: Ask, task: Key | None) -> Call:
        request, order, buffer = ask
        order = order.narrowed()._replace(token=self._token, task=task)
        call = self._extension.channel(request.worker).multiply(
            order, buffer, self._raw
        )
        self._under_way[call], self._calls[request] = request.worker, call
        return call

    def cancel(self, requests: Collection[Request]) -> None:
        """Hang up on these requests, so that their workers stop."""
        for request in requests:
            if call := self._calls.get(request):
                call.cancel()

    def _deliver(self, request: Request, call: Call) -> None:
        del self._under_way[call], self._calls[request]
        if call.cancelled():
            self._feed(request, OSError(f"{request.worker.address} is gone."))
        else:
            self._feed(request, call.exception() or call.result())


@dataclass(eq=False)
class Tasks(Direct):
    """Runs each order as a task, and follows them all with one `as_completed`.

    The order and its answer still travel on a connection of their own. Dask merges
    concurrent gathers, so a worker that froze after finishing would block the others'
    results. Dask also keeps its last thousand graphs, so an x in one would stay in
    memory.
    """

    _tasks: ProductTasks

    def __post_init__(self) -> None:
        super().__post_init__()
        self._annotations = dask.get_annotations()
        self._completed = as_completed(loop=self._tasks.client.loop)
        self._asked: dict[Key, Request] = {}
        self._following = False

    def ask(self, asks: Sequence[Ask]) -> None:
        """Bind a task to each worker by its resource. Covers join as they are asked."""
        workers = [request.worker for request, _, _ in asks]
        futures = self._tasks.submit(workers, self._annotations)
        for future, ask in zip(futures, asks, strict=True):
            call = self._call(ask, future.key)
            call.add_done_callback(functools.partial(_release_if_failed, future))
            self._asked[future.key] = ask[0]
            self._completed.add(future)
        if not self._following:
            self._following = True
            spawn(self._follow(), self._tasks.close_array)

    async def _follow(self) -> None:
        """Feed the peeling decoder with the answers, as their tasks finish."""
        async for future in self._completed:
            request = self._asked.pop(future.key)
            call = self._calls[request]
            if future.status == "finished" or call.done():
                call.add_done_callback(functools.partial(self._deliver, request))
            else:
                call.cancel()
                del self._under_way[call], self._calls[request]
                self._feed(request, await _failure(future))
            self._tasks.retire(future)
        self._following = False


def _release_if_failed(future: Future[object], call: Call) -> None:
    if call.cancelled() or call.exception():
        future.release()


async def _failure(future: Future[object]) -> BaseException:
    """Return the error of a task that failed, or an `OSError` if it was lost."""
    if future.status == "error":
        error: BaseException = await future.exception(asynchronous=True)
        if not isinstance(error, KilledWorker):
            return error
    return OSError(f"The task {future.key} was lost.")


class ProductTasks:
    """Submits and releases the product tasks of one array on one client.

    The array's `WorkerCalls` owns it, and it lives as long as the array is followed.
    """

    def __init__(self, client: Client, close_array: Callable[[str], None]) -> None:
        self.client, self.close_array = client, close_array
        #: The user's own resources on each worker.
        self.resources: Mapping[Peer, Sequence[str]] = {}
        #: How the names of the tasks begin.
        self.prefix = f"{PRODUCT}-0{uuid.uuid4().hex[:12]}"
        self._numbers = itertools.count()
        #: Keys are used again, as every process of Dask's caches 100,000 of them.
        self._free: collections.deque[int] = collections.deque()
        #: The worker of every task that is held, and which of those have finished.
        self._held: dict[Future[object], Peer] = {}
        self._finished: list[Future[object]] = []
        self._finished_at = 0.0

    def submit(
        self, workers: Sequence[Peer], notes: Mapping[str, Any]
    ) -> list[Future[object]]:
        """Submit one graph of a task for each worker, with the caller's annotations."""
        # Dask gives all tasks of one name the same span.
        span = notes.get("span", {}).get("ids", [""])[-1].replace("-", "")[:8]
        name = self.prefix + span
        keys = [
            (name, self._free.popleft() if self._free else next(self._numbers))
            for _ in workers
        ]
        theirs = notes.get("resources")
        theirs = theirs if isinstance(theirs, dict) else {}
        resources = {
            key: {
                at: theirs[at] for at in self.resources.get(worker, ()) if at in theirs
            }
            | {worker.resource: 1}
            for key, worker in zip(keys, workers, strict=True)
        }
        # A product runs where its pieces are.
        kept = {kind: value for kind, value in notes.items() if kind not in PLACEMENT}

        def submit() -> list[Future[object]]:
            graph = {key: Task(key, tasks.multiply, *key) for key in keys}
            with dask.annotate(
                **{"priority": _PRIORITY, **kept}, resources=resources.get
            ):
                return list(self.client.get(graph, keys, sync=False))

        futures = contextvars.Context().run(submit)
        self._held.update(zip(futures, workers, strict=True))
        self._release_finished()
        return futures

    def retire(self, future: Future[object]) -> None:
        """Keep a finished task until the next graph has been submitted.

        Its release would hold that graph up for one of Dask's batching intervals. And
        for a group of tasks that starts anew, Dask starts a span that it never forgets.
        """
        self._finished.append(future)
        self._finished_at = monotonic()
        if future.status != "finished":
            future.release()

    def _release_finished(self) -> None:
        # A task that did not finish may yet run on a worker that thaws.
        keys: list[Any] = [f.key for f in self._finished if f.status == "finished"]
        while self._finished:
            future = self._finished.pop()
            future.release()
            del self._held[future]
        if spent := [number for _, number in keys]:
            asyncio.get_running_loop().call_later(_KEY_REST, self._free.extend, spent)

    def tidy(self) -> None:
        """Release the tasks that could never run again, or need no longer stay."""
        if self.client.status != "running":  # A release would race with its goodbye.
            return
        for future, worker in self._held.items():
            if worker not in self.resources:
                future.release()
        if monotonic() > self._finished_at + _LINGER:
            self._release_finished()
