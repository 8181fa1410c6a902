"""Who keeps an array alive.

The scheduler keeps an array while it has a claim on it, and this is the only place that
makes or ends one::

    CodedArray ─▶ Origin ─▶ Claim ◀─ Cache, on the dask array that it came from
                              │
                              ▼  pickled, as in a task graph or a published dataset
                            Marker, which the scheduler counts as a claim
                              │
                              ▼  unpickled
                            Handle, a claim of its own

A claim ends when Python collects it, or when the last of its origins is closed.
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
    Session,
    closed_error,
    current_client,
    current_worker,
)
from dask_cpcode._cluster.client.options import Options
from dask_cpcode._cluster.client.remote import RemoteArray, close_array
from dask_cpcode._cluster.comms import spawn
from dask_cpcode._cluster.messages import RELEASE, DropRef, Marker
from dask_cpcode._inputs.labels import Labels
from dask_cpcode._operator.accuracy import Warnings
from dask_cpcode._stripes.spec import Spec

#: Seconds that `close` waits for the scheduler to confirm.
_CLOSE_LIMIT = 5.0


@dataclass(eq=False)
class Origin:
    """What one `coded` call was given. Its array and their transposes share it."""

    claim: Claim
    options: Options
    source_name: str
    #: Those of the source's rows and columns. They pickle small, however many they are.
    labels: tuple[Labels | None, Labels | None]
    #: By axis, whether the source's chunk sizes are unknown to Dask.
    unsized: tuple[bool, ...] = (False, False)
    #: Whether the workers hold the source's transpose. The above are of the source.
    by_columns: bool = False

    def __post_init__(self) -> None:
        self.claim.origins.add(self)

    def __reduce__(self) -> tuple[object, ...]:
        given = self.options, self.source_name, self.labels
        return Origin, (self.open_claim(), *given, (False, False), self.by_columns)

    @property
    def closed(self) -> bool:
        return self not in self.claim.origins

    def open_claim(self) -> Claim:
        if self.closed:
            raise closed_error("close() was called on it")
        return self.claim


class Claim:
    """Keeps one array on the cluster, and finds its `RemoteArray`."""

    def __init__(self, token: str, session: Session | None) -> None:
        self.token, self.name, self._session = token, uuid.uuid4().hex, session
        #: Set while an asynchronous client is still choosing workers and a code.
        self.starting: asyncio.Task[None] | None = None
        self.warnings = Warnings()
        #: A dask source's true chunk sizes, by axis. A handle does not have them.
        self.chunks: tuple[tuple[int, ...], ...] = ((), ())
        #: Those that are open.
        self.origins: weakref.WeakSet[Origin] = weakref.WeakSet()
        #: Held to add an origin to a claim that others share, and to close one.
        self.lock = threading.Lock()
        #: Set when the last origin closes, which is before the scheduler hears of it.
        self._closing = False
        #: What keeps it for later `coded` calls, until `unpin`.
        self.cache: weakref.ref[Cache] | None = None
        self._scheduler = ""
        self._spec: Spec | None = None
        self._array: RemoteArray | None = None
        #: Set once a task graph may hold a handle.
        self._pickled = threading.Event()
        self._release: weakref.finalize[..., Claim] | None = None

    def opened(self, scheduler: str, spec: Spec) -> None:
        self._scheduler, self._spec = scheduler, spec
        self._release_when_collected(self.session, None)
        if array := RemoteArray.followed(self.session, self.token):
            self._attach(array)

    def _attach(self, array: RemoteArray) -> RemoteArray:
        if self._array is not array and not array.session.in_task:
            self._array = array
            array.keepers.add(self)
        return array

    def _release_when_collected(
        self, session: Session, claiming: Future[None] | None
    ) -> None:
        request = DropRef(self.token, self.name)
        self._release = weakref.finalize(
            self, session.soon, _release, session, request, self._pickled, claiming
        )
        self._release.atexit = False

    def __reduce__(self) -> tuple[object, ...]:
        self._pickled.set()
        return Handle, (Marker(self.token), self._scheduler, self.spec)

    @property
    def in_use(self) -> bool:
        return bool(self.origins)

    @property
    def spec(self) -> Spec:
        """As last reported: the array may have followed the cluster."""
        if spec := (self._array and self._array.report.spec) or self._spec:
            return spec
        raise RuntimeError(
            "This coded array is still starting on an asynchronous client. "
            "Await it first: C = await coded(A)."
        )

    @property
    def session(self) -> Session:
        assert self._session is not None
        return self._session

    @property
    def usable(self) -> bool:
        """Whether it can still serve a new `coded` call."""
        if self._closing:
            return False
        if self.starting:
            return not self.starting.done()
        array = self.peek()
        return array is not None and not array.placement.matrix.lost

    def peek(self, session: Session | None = None) -> RemoteArray | None:
        """What this process knows of the array, without asking the cluster."""
        if (session := session or self._session) is None:
            return None
        array = RemoteArray.followed(session, self.token)
        return array if array and array.use() and not session.fault() else None

    async def array(self, session: Session) -> RemoteArray:
        """The array, once the scheduler has reported on it."""
        if self.starting:
            await asyncio.shield(self.starting)
        if array := self.peek(session):
            return self._attach(array)
        session.connect(self._scheduler)
        array = RemoteArray.of(session, self.token)
        await array.until(lambda: array.report.version)
        return self._attach(array)

    def remote(self) -> RemoteArray:
        session = self.session
        if array := self.peek(session):
            return array
        if session.on_loop:
            session.check()
            raise RuntimeError(
                "The workers of this coded array are not known yet. Await it first."
            )
        return session.block(self.array(session))

    def marker(self) -> Marker:
        """For a lazy product's task. The scheduler first learns who is frozen now."""
        session = self._session
        array = self.peek()
        if session is None or array is None:
            return Marker(self.token)
        if not session.on_loop:
            session.block(array.survey())
        return Marker(
            self.token, tuple(sorted(w.address for w in array.ledger.paces.lagging()))
        )

    def close(self, origin: Origin) -> asyncio.Future[None] | None:
        with self.lock:
            last = set(self.origins) == {origin}
            self.origins.discard(origin)
            self._closing |= last
        self.unpin()
        if (session := self._session) is None:
            return None
        work = self._end(session) if last and not session.fault() else None
        if session.on_loop:
            return asyncio.ensure_future(work or asyncio.sleep(0))
        try:
            return session.block(work) if work else None
        except RuntimeError:
            if not session.fault():  # Else the shares went with the client.
                raise
            return None

    def _end(self, session: Session) -> Coroutine[object, None, None] | None:
        """Release the shares, whoever else uses them."""

        async def end() -> None:
            if self.starting:
                self.starting.cancel()
                await asyncio.wait([self.starting])
            if self._release:
                await close_array(session, self.token, _CLOSE_LIMIT)
                self._release.detach()

        return end()

    def unpin(self) -> None:
        """The user looks after this array, so its source need no longer keep it."""
        if cache := self.cache and self.cache():
            cache.pinned.discard(self)


class Handle(Claim):
    """An unpickled claim. It looks for a session when it is first used."""

    def __init__(self, marker: Marker, scheduler: str, spec: Spec) -> None:
        super().__init__(marker.token, None)
        self._scheduler, self._spec = scheduler, spec
        self.warnings.code_checked = True
        self._claiming: Future[None] | None = None

    @property
    def session(self) -> Session:
        if self._session and not self._session.fault():
            return self._session
        if worker := current_worker():  # The task's graph keeps the array.
            return Session.of(worker)
        session = Session.of(self._find_client())
        request = messages.AddRef(self.token, self.name, session.client.id)
        claiming = _claim(session, request)
        self._claiming = asyncio.run_coroutine_threadsafe(claiming, session.loop)
        self._release_when_collected(session, self._claiming)
        self._session = session
        return session

    def _find_client(self) -> Client:
        for client in [current_client(), embedded.running_client(), *Session.clients()]:
            if client and client.status == "running":
                info = client.scheduler_info(n_workers=0)
                if info.get("id") == self._scheduler:
                    return client
        raise RuntimeError(
            "This coded array is a handle to shares on a cluster, and this process has "
            "no client of that cluster. Connect a Client to it, or call coded(A) again."
        )

    async def array(self, session: Session) -> RemoteArray:
        if (claiming := self._claiming) and not session.in_task:
            if not claiming.done():
                await asyncio.shield(asyncio.wrap_future(claiming))
            claiming.result()
        return await super().array(session)

    def _end(self, session: Session) -> None:
        """Give up only this claim."""
        if self._release:
            self._release()


class Cache:
    """The encodings of one dask array, kept on the array so that they go with it."""

    def __init__(self) -> None:
        self.pinned: set[Claim] = set()
        self._lock = threading.Lock()
        self._name = ""
        self._known: weakref.WeakValueDictionary[Hashable, Claim]
        self._known = weakref.WeakValueDictionary()

    def origin(
        self,
        name: str,
        key: Hashable,
        start: Callable[[], Claim],
        origin_of: Callable[[Claim], Origin],
        refresh: bool,
    ) -> Origin:
        """A new origin of the encoding for the array ``name`` and ``key``.

        The encoding is started if there is none. The origin is made here, so that no
        other thread can close the encoding between our finding it and our using it.
        """
        with self._lock:
            if name != self._name:  # A dask array takes a new one when assigned to.
                self._name, self.pinned = name, set()
            self.pinned -= {claim for claim in list(self.pinned) if not claim.usable}
            if claim := self._known.get((name, key)):
                with claim.lock:
                    if claim.usable and not refresh:
                        return origin_of(claim)
                self.pinned.discard(claim)
            claim = self._known[name, key] = start()
            claim.cache = weakref.ref(self)
            self.pinned.add(claim)
            return origin_of(claim)


async def _claim(session: Session, request: messages.AddRef) -> None:
    await session.install()
    await session.call(request)


def _release(
    session: Session,
    request: DropRef,
    pickled: threading.Event,
    claiming: Future[None] | None,
) -> None:
    async def release() -> None:
        if claiming:
            await asyncio.wrap_future(claiming)
        if pickled.is_set():  # Graphs that use the array must arrive first.
            session.signal(RELEASE, request.claim)
        else:
            await session.call(request)

    if not session.fault():
        spawn(release())
