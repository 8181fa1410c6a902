"""Keeps a coded array alive on the cluster for as long as something refers to it.

The scheduler keeps an array while it knows of a reference to it. This is the only
module that makes or ends one::

    CodedArray ─▶ Origin ─▶ ArrayRef ◀─ RefCache, on the source dask array
                               │
                               ▼  pickled, as in a task graph or a published dataset
                            GraphRef, which the scheduler counts as a reference
                               │
                               ▼  unpickled
                            UnpickledRef, a reference of its own

Two `coded` calls on one dask array share an `ArrayRef`, so that it is encoded once.
Each has its own `Origin`, so that it has its own options and can be closed alone.

A reference ends in one of two ways:

- It is *dropped* when Python collects it, or when an `UnpickledRef` is closed. The
  array stays if a graph, a dataset or another client still refers to it.
- The last open origin of the original `ArrayRef` is *closed*. That frees the memory at
  once, whoever else refers to the array.

`ArrayRef.unpin` ends nothing. It only stops the source from keeping the reference.
"""

from __future__ import annotations

import asyncio
import threading
import uuid
import weakref
from collections.abc import Callable, Coroutine, Hashable
from concurrent.futures import Future
from dataclasses import dataclass

from distributed import Client

from dask_cpcode._cluster import messages
from dask_cpcode._cluster.client import embedded
from dask_cpcode._cluster.client.extension import (
    ClientExtension,
    closed_error,
    current_client,
    current_worker,
)
from dask_cpcode._cluster.client.options import Options
from dask_cpcode._cluster.client.remote import RemoteArray, close_array
from dask_cpcode._cluster.comms import spawn
from dask_cpcode._cluster.messages import RELEASE, DropRef, GraphRef
from dask_cpcode._inputs.labels import Labels
from dask_cpcode._operator.accuracy import Warnings
from dask_cpcode._stripes.operations import Direction
from dask_cpcode._stripes.spec import Spec

#: Seconds that `close` waits for the scheduler to confirm.
_CLOSE_LIMIT = 5.0


@dataclass(eq=False)
class Origin:
    """The options and labels of one `coded` call, with the reference to its array.

    The `CodedArray` of that call and its transposes share one, and keep it alive.
    Closing any of them closes the origin, and so all of them.
    """

    ref: ArrayRef
    options: Options
    source_name: str
    #: The labels of the source's rows and columns. Many labels pickle as a digest.
    labels: tuple[Labels | None, Labels | None]
    #: By axis, whether the source's chunk sizes are unknown to Dask.
    unsized: tuple[bool, ...] = (False, False)
    #: Whether the workers hold the source's transpose. Other fields ignore this.
    by_columns: bool = False

    def __post_init__(self) -> None:
        self.ref.origins.add(self)

    def __reduce__(self) -> tuple[object, ...]:
        given = self.options, self.source_name, self.labels
        return Origin, (self.open_ref(), *given, (False, False), self.by_columns)

    @property
    def direction(self) -> Direction:
        """The product of the stored matrix that is the product of the source."""
        return Direction.TRANSPOSED if self.by_columns else Direction.FORWARD

    @property
    def closed(self) -> bool:
        return self not in self.ref.origins

    def open_ref(self) -> ArrayRef:
        if self.closed:
            raise closed_error("close() was called on it")
        return self.ref


class ArrayRef:
    """A reference that keeps one array on the cluster, and finds its `RemoteArray`.

    `ArrayOpener` makes it. Origins, a `RefCache` and the graphs of lazy results hold
    it, and the scheduler is told when the last of them lets go.
    """

    def __init__(self, token: str, extension: ClientExtension | None) -> None:
        self.token, self.name, self._extension = token, uuid.uuid4().hex, extension
        #: Set while an asynchronous client is still choosing workers and a code.
        self.starting: asyncio.Task[None] | None = None
        self.warnings = Warnings()
        #: A dask source's true chunk sizes, by axis. They are not pickled.
        self.chunks: tuple[tuple[int, ...], ...] = ((), ())
        #: The origins that use this reference and have not been closed.
        self.origins: weakref.WeakSet[Origin] = weakref.WeakSet()
        #: Held to add an origin to a reference that others share, and to close one.
        self.lock = threading.Lock()
        #: Set when the last origin closes, which is before the scheduler hears of it.
        self._closing = False
        #: The cache that keeps this reference for later `coded` calls, until `unpin`.
        self.cache: weakref.ref[RefCache] | None = None
        self._scheduler = ""
        self._spec: Spec | None = None
        self._array: RemoteArray | None = None
        #: Set once a task graph may hold a pickled copy.
        self._pickled = threading.Event()
        self._release: weakref.finalize[..., ArrayRef] | None = None

    def opened(self, scheduler: str, spec: Spec) -> None:
        self._scheduler, self._spec = scheduler, spec
        self._release_when_collected(self.extension, None)
        if array := RemoteArray.followed(self.extension, self.token):
            self._attach(array)

    def _attach(self, array: RemoteArray) -> RemoteArray:
        if self._array is not array and not array.extension.in_task:
            self._array = array
            array.refs.add(self)
        return array

    def _release_when_collected(
        self, extension: ClientExtension, adding_ref: Future[None] | None
    ) -> None:
        request = DropRef(self.token, self.name)
        self._release = weakref.finalize(
            self,
            extension.soon,
            _release,
            extension,
            request,
            self._pickled,
            adding_ref,
        )
        self._release.atexit = False

    def __reduce__(self) -> tuple[object, ...]:
        self._pickled.set()
        return UnpickledRef, (GraphRef(self.token), self._scheduler, self.spec)

    @property
    def in_use(self) -> bool:
        return bool(self.origins)

    @property
    def spec(self) -> Spec:
        """The array's shape and code as last reported. Resizing changes the code."""
        if spec := (self._array and self._array.report.spec) or self._spec:
            return spec
        raise RuntimeError(
            "This coded array is still starting on an asynchronous client. "
            "Await it first: C = await coded(A)."
        )

    @property
    def extension(self) -> ClientExtension:
        assert self._extension is not None
        return self._extension

    @property
    def usable(self) -> bool:
        """Whether a new `coded` call may share this reference."""
        if self._closing:
            return False
        if self.starting:
            return not self.starting.done()
        array = self.peek()
        return array is not None and not array.placement.main.lost

    def peek(self, extension: ClientExtension | None = None) -> RemoteArray | None:
        """Return what this process knows of the array, without asking the cluster."""
        if (extension := extension or self._extension) is None:
            return None
        array = RemoteArray.followed(extension, self.token)
        return array if array and array.use() and not extension.fault() else None

    async def array(self, extension: ClientExtension) -> RemoteArray:
        """Return the array, once the scheduler has reported on it."""
        if self.starting:
            await asyncio.shield(self.starting)
        if array := self.peek(extension):
            return self._attach(array)
        extension.connect(self._scheduler)
        array = RemoteArray.of(extension, self.token)
        await array.until(lambda: array.report.version)
        return self._attach(array)

    def remote(self) -> RemoteArray:
        extension = self.extension
        if array := self.peek(extension):
            return array
        if extension.on_loop:
            extension.check()
            raise RuntimeError(
                "The workers of this coded array are not known yet. Await it first."
            )
        return extension.block(self.array(extension))

    def graph_ref(self) -> GraphRef:
        """Return a reference for a lazy product's tasks, with the late workers.

        The scheduler first checks who is frozen, so that it puts no task there.
        """
        extension = self._extension
        array = self.peek()
        if extension is None or array is None:
            return GraphRef(self.token)
        if not extension.on_loop:
            extension.block(array.survey())
        return GraphRef(
            self.token, tuple(sorted(w.address for w in array.stats.lateness.lagging()))
        )

    def close(self, origin: Origin) -> asyncio.Future[None] | None:
        with self.lock:
            last = set(self.origins) == {origin}
            self.origins.discard(origin)
            self._closing |= last
        self.unpin()
        if (extension := self._extension) is None:
            return None
        work = self._end(extension) if last and not extension.fault() else None
        if extension.on_loop:
            return asyncio.ensure_future(work or asyncio.sleep(0))
        try:
            return extension.block(work) if work else None
        except RuntimeError:
            if not extension.fault():  # Else the shares went with the client.
                raise
            return None

    def _end(self, extension: ClientExtension) -> Coroutine[object, None, None] | None:
        """Release the shares, whoever else uses them."""

        async def end() -> None:
            if self.starting:
                self.starting.cancel()
                await asyncio.wait([self.starting])
            if self._release:
                await close_array(extension, self.token, _CLOSE_LIMIT)
                self._release.detach()

        return end()

    def unpin(self) -> None:
        """Stop the source from keeping this array, as the user now looks after it."""
        if cache := self.cache and self.cache():
            cache.pinned.discard(self)


class UnpickledRef(ArrayRef):
    """A reference that came out of a pickle, in a task or in another client.

    It looks for a client or a worker when it is first used. On a client, it then
    registers with the scheduler until it is closed or collected. In a task it need not,
    as the task's graph keeps the array.
    """

    def __init__(self, graph_ref: GraphRef, scheduler: str, spec: Spec) -> None:
        super().__init__(graph_ref.token, None)
        self._scheduler, self._spec = scheduler, spec
        self.warnings.code_checked = True
        self._adding_ref: Future[None] | None = None

    @property
    def extension(self) -> ClientExtension:
        if self._extension and not self._extension.fault():
            return self._extension
        if worker := current_worker():  # The task's graph keeps the array.
            return ClientExtension.of(worker)
        extension = ClientExtension.of(self._find_client())
        request = messages.AddRef(self.token, self.name, extension.client.id)
        adding_ref = _ref(extension, request)
        self._adding_ref = asyncio.run_coroutine_threadsafe(adding_ref, extension.loop)
        self._release_when_collected(extension, self._adding_ref)
        self._extension = extension
        return extension

    def _find_client(self) -> Client:
        for client in [
            current_client(),
            embedded.running_client(),
            *ClientExtension.clients(),
        ]:
            if client and client.status == "running":
                info = client.scheduler_info(n_workers=0)
                if info.get("id") == self._scheduler:
                    return client
        raise RuntimeError(
            "This coded array was unpickled, and this process has no client of the "
            "cluster that holds its data. Connect a Client to it, or call coded(A) "
            "again."
        )

    async def array(self, extension: ClientExtension) -> RemoteArray:
        if (adding_ref := self._adding_ref) and not extension.in_task:
            if not adding_ref.done():
                await asyncio.shield(asyncio.wrap_future(adding_ref))
            adding_ref.result()
        return await super().array(extension)

    def _end(self, extension: ClientExtension) -> None:
        """Drop only this reference, and leave the array to any others."""
        if self._release:
            self._release()


class RefCache:
    """The encodings of one dask array, which later `coded` calls on it reuse.

    It is an attribute of that dask array, and so goes with it. It keeps the *pinned*
    references alive, and only knows of the others.
    """

    def __init__(self) -> None:
        self.pinned: set[ArrayRef] = set()
        self._lock = threading.Lock()
        self._name = ""
        self._known: weakref.WeakValueDictionary[Hashable, ArrayRef]
        self._known = weakref.WeakValueDictionary()

    def origin(
        self,
        name: str,
        key: Hashable,
        start: Callable[[], ArrayRef],
        origin_of: Callable[[ArrayRef], Origin],
        refresh: bool,
    ) -> Origin:
        """Return a new origin of the encoding for the array ``name`` and ``key``.

        The encoding is started if there is none. The origin is made here, so that no
        other thread can close the encoding between our finding it and our using it.
        """
        with self._lock:
            if name != self._name:  # A dask array takes a new one when assigned to.
                self._name, self.pinned = name, set()
            self.pinned -= {ref for ref in list(self.pinned) if not ref.usable}
            if ref := self._known.get((name, key)):
                with ref.lock:
                    if ref.usable and not refresh:
                        return origin_of(ref)
                self.pinned.discard(ref)
            ref = self._known[name, key] = start()
            ref.cache = weakref.ref(self)
            self.pinned.add(ref)
            return origin_of(ref)


async def _ref(extension: ClientExtension, request: messages.AddRef) -> None:
    await extension.install()
    await extension.call(request)


def _release(
    extension: ClientExtension,
    request: DropRef,
    pickled: threading.Event,
    adding_ref: Future[None] | None,
) -> None:
    async def release() -> None:
        if adding_ref:
            await asyncio.wrap_future(adding_ref)
        if pickled.is_set():  # Graphs that use the array must arrive first.
            extension.signal(RELEASE, request.ref)
        else:
            await extension.call(request)

    if not extension.fault():
        spawn(release())
