"""One matrix on the cluster, both sides of it. Joins ``encoding`` to ``cluster``."""

from __future__ import annotations

import asyncio
import math
import weakref
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

import numpy as np
from distributed import Client, get_worker

from dask_cpcode import _accuracy, _config
from dask_cpcode._display.progress import ProgressBar
from dask_cpcode._inputs.operands import check_shapes
from dask_cpcode.old_cluster import embedded, internals
from dask_cpcode.old_cluster.race import Order, Race
from dask_cpcode.old_cluster.session import Session
from dask_cpcode.old_cluster.steering import Ticket
from dask_cpcode.encoding.layout import Layout
from dask_cpcode.encoding.product import Operand, RowFacts

_row_facts: weakref.WeakKeyDictionary[Race, RowFacts] = weakref.WeakKeyDictionary()


class Matrix:
    """The original holds the shares; an unpickled copy finds them by ``token``.

    Methods return an awaitable on the session's own loop, and block anywhere else.
    """

    def __init__(self, token: str, session: Session | None) -> None:
        self.token = token
        self.original = session is not None
        #: Set while an asynchronous client is still choosing workers and a code.
        self.starting: asyncio.Task[None] | None = None
        self.warned: set[Any] = set()
        #: The open `CodedArray` families that share this encoding.
        self.leases: weakref.WeakSet[Any] = weakref.WeakSet()
        self._session = session
        self._scheduler = ""
        #: By side; in place of the transpose's, why it cannot be encoded.
        self._layouts: Sequence[Layout | str] = ()
        self._patience = _config.duration("patience")
        self._release: Callable[[], Any] = lambda: None

    def opened(self, scheduler: str, layouts: Sequence[Layout | str]) -> None:
        self._scheduler, self._layouts = scheduler, layouts
        if self._session:
            self._release_when_collected(self._session)

    def __reduce__(self) -> tuple[Any, ...]:
        self.layout(0)
        return _restore, (Ticket(self.token), self._scheduler, self._layouts)

    def layout(self, side: int) -> Layout:
        if not self._layouts:
            raise RuntimeError(
                "This coded array is still starting on an asynchronous client. "
                "Await it first: C = await coded(A)."
            )
        layout = self._layouts[side]
        if isinstance(layout, str):
            raise ValueError(f"The transpose cannot be encoded. {layout}")
        return layout

    @property
    def session(self) -> Session:
        if self._session and (self.original or not self._session.endpoint.fault()):
            return self._session
        try:
            return Session.of(get_worker())
        except ValueError:
            pass
        session = self._session = Session.of(self._find_client())
        session.soon(_spawn, session.hold, self.token)
        self._release_when_collected(session)
        return session

    def _find_client(self) -> Client:
        for client in [current_client(), embedded.running_client(), *Session.clients()]:
            if client and internals.scheduler_id(client) == self._scheduler:
                return client
        raise RuntimeError(
            "This coded array is a handle to shares on a cluster, and this process has "
            "no client of that cluster. Connect a Client to it, or call coded(A) again."
        )

    def _release_when_collected(self, session: Session) -> None:
        release = weakref.finalize(self, session.soon, session.release, self.token)
        release.atexit = False  # type: ignore[misc]
        self._release = release

    @property
    def usable(self) -> bool:
        """Whether the original can still serve a new `coded` call."""
        if self.starting:
            return not self.starting.done()
        race = self.peek(0)
        return race is not None and all(s.status != "lost" for s in race.view.shares)

    def peek(self, side: int) -> Race | None:
        """The side's race if this process has one, without asking the cluster."""
        session = self._session
        if session is None or session.endpoint.fault():
            return None
        return session.races.get((self.token, side))

    def race(self, side: int) -> Race:
        """The side's race, once the keeper has reported on it."""
        session = self.session
        race = session.races.get((self.token, side))
        if race and race.view.shares and not session.endpoint.fault():
            return race
        if session.on_loop:
            session.check()
            raise RuntimeError(
                "The workers of this coded array are not known yet. Await it first."
            )
        return session.block(session.refresh(self.token, side))

    def begin(self, side: int) -> None:
        """Have the side encoded in the background."""
        if not self.starting:
            self.layout(side)
            session = self.session
            session.soon(_spawn, session.race, self.token, side)

    async def started(self, side: int) -> Race:
        if self.starting:
            await asyncio.shield(self.starting)
        self.layout(side)
        return await self.session.refresh(self.token, side)

    def multiply(
        self,
        side: int,
        x: np.ndarray,
        transport: str,
        timeout: float | None,
        then: Callable[[np.ndarray], Any],
    ) -> Any:
        session = self.session
        if self.starting and session.on_loop:
            copy = x.copy()

            async def once_started() -> Any:
                await self.started(0)
                return await self.multiply(side, copy, transport, timeout, then)

            return asyncio.ensure_future(once_started())

        layout = self.layout(side)
        check_shapes(layout.shape, x.shape)
        known = session.races.get((self.token, side))
        operand = Operand(layout, x, _row_facts.get(known) if known else None)
        self.check_accuracy(side, operand.dtype)
        order = Order(
            operand.sent,
            layout.pieces,
            operand.suffices,
            lambda present: not layout.code.suffices_plainly(present),
            transport,
            timeout,
            self._patience,
        )

        async def ask() -> tuple[Race, dict[int, np.ndarray]]:
            race = await session.race(self.token, side)
            return race, await race.run(order)

        def finish(race: Race, answers: dict[int, np.ndarray]) -> Any:
            if race not in _row_facts:
                _row_facts[race] = RowFacts(layout, race.facts or ())
            if operand.dtype.kind in "fc":  # Integers are rebuilt exactly.
                drift = max(race.view.shares[position].drift for position in answers)
                _accuracy.check_drift(layout, drift, self.warned)
            return then(operand.finish(answers, _row_facts[race]))

        async def ask_and_finish() -> Any:
            return finish(*await ask())

        if session.on_loop:
            return asyncio.ensure_future(ask_and_finish())
        return finish(*session.block(ask()))

    def check_accuracy(self, side: int, result: np.dtype) -> None:
        if (side, result) not in self.warned:
            layout = self.layout(side)
            _accuracy.check_widening(layout, result)
            if self.original and result.kind in "fc" and side not in self.warned:
                _accuracy.check_code(layout)
                self.warned.add(side)
            self.warned.add((side, result))

    def wait(self, side: int, timeout: float | None) -> Any:
        session = self.session
        bar = ProgressBar("Encoding")
        worker_wait = _config.duration("worker-wait") if timeout is None else math.inf

        def draw() -> None:
            race = session.races.get((self.token, side))
            if race and race.view.shares and self._layouts:
                shares = race.view.shares
                built = sum(share.pieces_built for share in shares)
                if bar.visible or any(share.status != "ready" for share in shares):
                    bar.update(built, len(shares) * self.layout(side).pieces)

        async def all_ready() -> None:
            # The survey finds a worker that died a moment ago.
            await session.survey()
            await (await self.started(side)).view.all_ready(worker_wait)

        async def in_time() -> None:
            task = asyncio.ensure_future(all_ready())
            try:
                await asyncio.wait([task], timeout=timeout)
                if task.done():
                    return task.result()
            finally:
                task.cancel()
            race = session.races.get((self.token, side))
            if not race or {share.status for share in race.view.shares} != {"ready"}:
                absent = race.view.describe_unready() if race else "the scheduler"
                raise TimeoutError(
                    f"After {timeout:g} s, still waiting for {absent}. Products work "
                    "once k shares are in place; add workers if a position has none."
                )

        return _with_progress(session, in_time(), bar, draw)

    def close(self) -> Any:
        """The original releases the shares, and a copy only its own hold."""
        session = self._session
        if session is None or session.endpoint.fault():
            return None
        if not self.original:
            self._release()
            return None

        async def close() -> None:
            if self.starting:
                self.starting.cancel()
                await asyncio.wait([self.starting])
            if self._layouts:
                await session.close(self.token)

        if session.on_loop:
            return asyncio.ensure_future(close())
        try:
            return session.block(close())
        except RuntimeError:
            if not session.endpoint.fault():  # Else the shares went with the client.
                raise

    def nothing_to_await(self) -> asyncio.Future[None] | None:
        """What a method with no work to do returns."""
        if self._session and self._session.on_loop:
            return asyncio.ensure_future(asyncio.sleep(0))
        return None


def _restore(ticket: Ticket, scheduler: str, layouts: Sequence[Layout | str]) -> Matrix:
    matrix = Matrix(ticket.token, None)
    matrix.opened(scheduler, layouts)
    return matrix


def _spawn(function: Callable[..., Coroutine[Any, Any, Any]], *args: Any) -> None:
    """Start a coroutine whose errors the next product will meet again."""
    task = asyncio.ensure_future(function(*args))
    task.add_done_callback(lambda _: task.cancelled() or task.exception())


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
