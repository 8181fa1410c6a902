"""One matrix on the cluster. Joins ``stripes`` to ``cluster``, in any thread."""

from __future__ import annotations

import asyncio
import math
import threading
import uuid
import weakref
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

import numpy as np
from distributed import Client

from dask_cpcode import _config
from dask_cpcode._cluster.client import embedded
from dask_cpcode._cluster.client.product import Options, multiply
from dask_cpcode._cluster.client.remote import RemoteArray, close_array
from dask_cpcode._cluster.client.session import Session, current_worker
from dask_cpcode._cluster.link import spawn
from dask_cpcode._cluster.messages import (
    RELEASE,
    Claim,
    Marker,
    Refresh,
    Release,
    Survey,
)
from dask_cpcode._display.progress import ProgressBar
from dask_cpcode._inputs.operands import check_shapes
from dask_cpcode._operator import accuracy
from dask_cpcode._stripes.operations import Forward, Operation, Transposed
from dask_cpcode._stripes.spec import Spec

T = TypeVar("T")

#: Seconds that `close` waits for the scheduler to confirm.
_CLOSE_LIMIT = 5.0


class Matrix:
    """The original claims the shares; an unpickled copy finds them by ``token``.

    Methods return an awaitable on the session's own loop, and block anywhere else.
    """

    def __init__(self, token: str, session: Session | None) -> None:
        self.token = token
        self.claim = uuid.uuid4().hex
        self.original = session is not None
        #: Set while an asynchronous client is still choosing workers and a code.
        self.starting: asyncio.Task[None] | None = None
        self.warned: set[Any] = set()
        #: A dask source's true chunk sizes, by axis. Only the original has them.
        self.chunks: tuple[tuple[int, ...], ...] = ((), ())
        #: The open `CodedArray` families that share this matrix.
        self.leases: weakref.WeakSet[Any] = weakref.WeakSet()
        self._session = session
        self._scheduler = ""
        self._spec: Spec | None = None
        #: Set once a task graph may hold a copy.
        self._pickled = threading.Event()
        #: A copy's request for its claim, once it has made one.
        self._claiming: list[asyncio.Task[None]] = []
        self._release: Callable[[], Any] = lambda: None

    def opened(self, scheduler: str, spec: Spec) -> None:
        self._scheduler, self._spec = scheduler, spec
        if self._session:
            self._release_when_collected(self._session)

    def __reduce__(self) -> tuple[Any, ...]:
        self._pickled.set()
        return _restore, (Marker(self.token), self._scheduler, self.spec)

    @property
    def spec(self) -> Spec:
        if self._spec is None:
            raise RuntimeError(
                "This coded array is still starting on an asynchronous client. "
                "Await it first: C = await coded(A)."
            )
        return self._spec

    def shape(self, side: int) -> tuple[int, int]:
        rows, columns = self.spec.shape
        return (columns, rows) if side else (rows, columns)

    @property
    def session(self) -> Session:
        if self._session and (self.original or not self._session.fault()):
            return self._session
        if worker := current_worker():
            return Session.of(worker)
        session = self._session = Session.of(self._find_client())
        self._claiming = []
        session.soon(self._claim_soon, session)
        self._release_when_collected(session)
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

    def _claim_soon(self, session: Session) -> None:
        async def claim(token: str, name: str) -> None:
            await session.install()
            await session.call(Claim(token, name, session.client.id))  # type: ignore[union-attr]

        if not self._claiming:
            self._claiming.append(spawn(claim(self.token, self.claim)))

    def _release_when_collected(self, session: Session) -> None:
        release = weakref.finalize(
            self,
            session.soon,
            _release,
            session,
            self.token,
            self.claim,
            self._pickled,
            self._claiming,
        )
        release.atexit = False  # type: ignore[misc]
        self._release = release

    @property
    def usable(self) -> bool:
        """Whether the original can still serve a new `coded` call."""
        if self.starting:
            return not self.starting.done()
        array = self.peek()
        return array is not None and not array.report.tables[0].lost

    def peek(self) -> RemoteArray | None:
        """What this process knows of the array, without asking the cluster."""
        return self._known(self._session) if self._session else None

    def _known(self, session: Session) -> RemoteArray | None:
        array: RemoteArray | None = session.arrays.get(self.token)
        return array if array and array.use() and not session.fault() else None

    async def started(self, session: Session) -> RemoteArray:
        """The array, once the scheduler has reported on it."""
        if self.starting:
            await asyncio.shield(self.starting)
        if session.client and not self.original:
            self._claim_soon(session)
            await asyncio.shield(self._claiming[0])
        if array := self._known(session):
            return array
        session.connect(self._scheduler)
        array = RemoteArray.of(session, self.token)
        await array.until(lambda: array.report.version)
        return array

    def remote(self) -> RemoteArray:
        session = self.session
        if array := self._known(session):
            return array
        if session.on_loop:
            session.check()
            raise RuntimeError(
                "The workers of this coded array are not known yet. Await it first."
            )
        return session.block(self.started(session))

    def run(
        self,
        x: np.ndarray,
        prepare: Callable[
            [RemoteArray, np.ndarray], Coroutine[Any, Any, Callable[[], T]]
        ],
    ) -> Any:
        """``prepare`` copies x, its coroutine asks, and what that returns decodes."""
        session = self.session
        if not session.on_loop:
            return session.block(prepare(self.remote(), x))()
        copy = x.copy()

        async def later() -> T:
            return (await prepare(await self.started(session), copy))()

        return asyncio.ensure_future(later())

    def multiply(
        self,
        side: int,
        x: np.ndarray,
        options: Options,
        then: Callable[[np.ndarray], Any],
        rows: slice | None = None,
    ) -> Any:
        """``A[rows] @ x``, or on side 1 ``A.T @ x``."""
        if self._spec:
            self.check_operand(side, x)

        def prepare(array: RemoteArray, x: np.ndarray) -> Any:
            self.check_operand(side, x)
            known = (array.layouts[0], x, array.is_dense)
            return ask(array, Transposed(*known) if side else Forward(*known, rows))

        async def ask(array: RemoteArray, operation: Operation) -> Callable[[], Any]:
            outcomes = await multiply(array, operation, options, side)
            return lambda: then(self.checked(array, operation.finish(outcomes)))

        return self.run(x, prepare)

    def check_operand(self, side: int, x: np.ndarray) -> None:
        check_shapes(self.shape(side), x.shape)
        self.check_accuracy(np.result_type(self.spec.dtype, x.dtype))

    def check_accuracy(self, result: np.dtype) -> None:
        if result not in self.warned:
            accuracy.check_widening(self.spec, result)
            if self.original and result.kind in "fc" and "code" not in self.warned:
                accuracy.check_code(self.spec)
                self.warned.add("code")
            self.warned.add(result)

    def checked(self, array: RemoteArray, y: np.ndarray) -> np.ndarray:
        drift = array.report.tables[0].drift
        accuracy.check_drift(self.spec, y.dtype, drift, self.warned)
        return y

    def marker(self) -> Marker:
        """For a lazy product's task. The scheduler first learns who is frozen now."""
        session = self._session
        array = self.peek()
        if session is None or array is None:
            return Marker(self.token)
        if not session.on_loop:
            session.block(array.survey())
        return Marker(
            self.token, tuple(sorted(w.address for w in array.paces.lagging()))
        )

    def wait(self, timeout: float | None) -> Any:
        session = self.session
        bar = ProgressBar("Encoding")
        worker_wait = _config.duration("worker-wait") if timeout is None else math.inf

        def draw() -> None:
            if array := self._known(session):
                built, total = array.report.tables[0].built
                if bar.visible or built < total:
                    bar.update(built, total)

        async def all_ready() -> None:
            array = await self.started(session)
            # The survey finds a worker that died a moment ago.
            await session.call(Survey())
            await array.retry_if_failed()
            await array.send(Refresh(self.token))
            await array.all_ready(worker_wait)

        async def in_time() -> None:
            task = asyncio.ensure_future(all_ready())
            try:
                await asyncio.wait([task], timeout=timeout)
                if task.done():
                    return task.result()
            finally:
                task.cancel()
            array = self._known(session)
            if not array or {share.status for share in array.report.shares} != {
                "ready"
            }:
                absent = array.describe() if array else "the scheduler"
                raise TimeoutError(
                    f"After {timeout:g} s, still waiting for {absent}. Products work "
                    "meanwhile; add workers if a position has none."
                )

        return _with_progress(session, in_time(), bar, draw)

    def close(self) -> Any:
        """The original releases the shares, and a copy only its own claim."""
        session = self._session
        if session is None or session.fault():
            return None
        if not self.original:
            self._release()
            return None

        async def close() -> None:
            if self.starting:
                self.starting.cancel()
                await asyncio.wait([self.starting])
            if self._spec:
                await close_array(session, self.token, _CLOSE_LIMIT)
                self._release.detach()  # type: ignore[attr-defined]

        if session.on_loop:
            return asyncio.ensure_future(close())
        try:
            return session.block(close())
        except RuntimeError:
            if not session.fault():  # Else the shares went with the client.
                raise

    def nothing_to_await(self) -> asyncio.Future[None] | None:
        """What a method with no work to do returns."""
        if self._session and self._session.on_loop:
            return asyncio.ensure_future(asyncio.sleep(0))
        return None


def _release(
    session: Session,
    token: str,
    claim: str,
    pickled: threading.Event,
    claiming: list[asyncio.Task[None]],
) -> None:
    async def release() -> None:
        await asyncio.gather(*claiming)
        if pickled.is_set():  # Graphs that use the array must arrive first.
            session.signal(RELEASE, claim)
        else:
            await session.call(Release(token, claim))

    if not session.fault():
        spawn(release())


def _restore(marker: Marker, scheduler: str, spec: Spec) -> Matrix:
    matrix = Matrix(marker.token, None)
    matrix.opened(scheduler, spec)
    return matrix


def _with_progress(
    session: Session,
    coroutine: Coroutine[Any, Any, None],
    bar: ProgressBar,
    draw: Callable[[], None],
) -> Any:
    async def awaiting() -> None:
        task = asyncio.ensure_future(coroutine)
        with bar:
            try:
                while not task.done():
                    draw()
                    await asyncio.wait([task], timeout=0.1)
            finally:
                task.cancel()
            task.result()
            draw()

    if session.on_loop:
        return asyncio.ensure_future(awaiting())
    with bar:
        draw()
        session.block(coroutine, draw)
        draw()
    return None


def current_client() -> Client | None:
    try:
        return Client.current()
    except ValueError:
        return None
