"""All that one client, or one worker, has to do with coded arrays."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import itertools
import logging
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, TypeVar

from distributed import Client, Worker

from dask_cpcode.old_cluster import internals
from dask_cpcode.old_cluster.feed import Feed
from dask_cpcode.old_cluster.internals import Endpoint, Message
from dask_cpcode.old_cluster.keeper import Keeper
from dask_cpcode.old_cluster.link import Link
from dask_cpcode.old_cluster.protocols import PieceMaker, Recipe, WorkerInfo
from dask_cpcode.old_cluster.race import Race
from dask_cpcode.old_cluster.transports import Direct, Tasks
from dask_cpcode.old_cluster.view import View, closed_error

logger = logging.getLogger("dask_cpcode")

T = TypeVar("T")

#: Seconds between looks at the connections and at the products that wait.
_INTERVAL = 0.1
#: Seconds that `close` waits for the scheduler to confirm.
_CLOSE_LIMIT = 5.0
_creating = threading.Lock()
_sessions: weakref.WeakSet[Session] = weakref.WeakSet()


class Session:
    """Lives on its endpoint's event loop. Other threads come in through `block`."""

    def __init__(self, node: Client | Worker) -> None:
        self.endpoint = Endpoint(node)
        self.races: dict[tuple[str, int], Race] = {}
        self._links: dict[str, Link] = {}
        self._holds: Counter[str] = Counter()
        self._makers: dict[str, tuple[PieceMaker, Sequence[int]]] = {}
        self._receipts = itertools.count(1)
        self._started = self._told_of_detour = False
        self._monitor: asyncio.Task[None] | None = None
        self._tasks = Tasks(self.endpoint, self.link)
        direct = Direct(self.link)
        # A task must not wait for other tasks: they may need the thread that it holds.
        self._transports: dict[str, Direct | Tasks] = {
            "direct": direct,
            "tasks": self._tasks if self.endpoint.is_client else direct,
        }

    @classmethod
    def of(cls, node: Client | Worker) -> Session:
        with _creating:
            session: Session | None = vars(node).get("_cpcode_session")
            if session is None or (
                session.endpoint.fault() and not Endpoint(node).fault()
            ):
                session = vars(node)["_cpcode_session"] = cls(node)
                _sessions.add(session)
        return session

    @staticmethod
    def clients() -> list[Client]:
        """The running clients in this process that have used a coded array."""
        with _creating:
            endpoints = [session.endpoint for session in _sessions]
        return [end.node for end in endpoints if end.is_client and not end.fault()]

    # From any thread

    @property
    def on_loop(self) -> bool:
        try:
            return asyncio.get_running_loop() is self.endpoint.loop
        except RuntimeError:
            return False

    def check(self) -> None:
        if fault := self.endpoint.fault():
            raise closed_error(fault)

    def block(
        self, coroutine: Coroutine[Any, Any, T], tick: Callable[[], None] | None = None
    ) -> T:
        """Run on the loop and wait. Ctrl-C cancels; a closed client is an error.

        ``tick`` is called in this thread, now and then, while it waits.
        """
        try:
            self.check()
            future = asyncio.run_coroutine_threadsafe(coroutine, self.endpoint.loop)
        except BaseException:
            coroutine.close()
            raise
        finished = threading.Lock()
        finished.acquire()
        future.add_done_callback(lambda _: finished.release())
        try:
            while not finished.acquire(timeout=0.1):
                self.check()
                if self._waits_for_tasks():
                    # They may need this very thread. Taking it back could block too.
                    internals.give_up_thread()
                if tick:
                    tick()
            if future.cancelled():
                raise closed_error("its client is closed")
            return future.result()
        finally:
            future.cancel()
            del future  # An error's traceback would hold it, and it the error.

    def _waits_for_tasks(self) -> bool:
        races = list(self.races.values())
        return self.endpoint.is_client or any(race.view.building for race in races)

    def soon(self, function: Callable[..., None], *args: Any) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has stopped.
            self.endpoint.loop.call_soon_threadsafe(function, *args)

    # On the loop

    async def start(self) -> None:
        if not self._started:
            await self.endpoint.connected()
            self.check()
            self.endpoint.listen(self._on_message)
            try:
                await self.endpoint.register(Keeper())
            except ImportError as error:
                raise ImportError(
                    f"The scheduler cannot import dask_cpcode ({error}). Install the "
                    "dask-cpcode package on the scheduler and on every worker."
                ) from None
            self._started = True
        self.check()

    async def survey(self, wanted: int = 0) -> tuple[str, list[WorkerInfo]]:
        """The scheduler's id and workers. Adaptive clusters grow to ``wanted``."""
        await self.start()
        reply = await self.endpoint.call(action="survey", wanted=wanted)
        return reply["id"], [WorkerInfo(*fields) for fields in reply["workers"]]

    async def open(
        self,
        token: str,
        recipes: Sequence[Recipe],
        maker: PieceMaker | None,
        **terms: Any,
    ) -> Race:
        """Have the keeper build a new array, which this session then holds once."""
        frozen = await asyncio.to_thread(internals.freeze, recipes)
        self.endpoint.send(action="open", token=token, recipes=frozen, **terms)
        self._holds[token] += 1
        if maker:
            self._makers[token] = maker, [recipe.pieces for recipe in recipes]
        try:
            race = await self.refresh(token, 0)
            if maker:  # The caller may change A once we return.
                await race.view.until(lambda: not race.view.building)
        except BaseException:
            self.endpoint.send(action="close", token=token)
            raise
        return race

    async def race(self, token: str, side: int) -> Race:
        """The race for one side, which the keeper builds if nobody has asked before."""
        race = self.races.get((token, side))
        if race is None:
            await self.start()
            race = self._race(token, side)
            self.endpoint.send(action="follow", token=token, side=side, receipt=0)
        return race

    async def refresh(self, token: str, side: int) -> Race:
        """`race`, with a report that is newer than this call."""
        await self.start()
        race, receipt = self._race(token, side), next(self._receipts)
        self.endpoint.send(action="follow", token=token, side=side, receipt=receipt)
        await race.view.until(lambda: race.view.receipt >= receipt)
        return race

    async def hold(self, token: str) -> None:
        self._holds[token] += 1
        await self.start()
        self.endpoint.send(action="hold", token=token)

    def release(self, token: str) -> None:
        self._holds[token] -= 1
        if self._holds[token] <= 0:
            del self._holds[token]
            if self._started:
                self.endpoint.send(action="release", token=token)

    async def close(self, token: str) -> None:
        """Release an array's shares now, whoever else uses them."""
        races = filter(None, (self.races.get((token, side)) for side in (0, 1)))
        jobs = [lane.job for race in races for lane in race.lanes if lane.job]
        self._forget(token, "it was closed")
        if jobs:  # Cancelled now, they hand in their tasks as they end.
            await asyncio.wait(jobs)
        self._tasks.tidy()
        confirmation = self._race(token, 0).view
        self.endpoint.send(action="close", token=token)
        with contextlib.suppress(RuntimeError, asyncio.TimeoutError):
            await asyncio.wait_for(confirmation.until(lambda: False), _CLOSE_LIMIT)

    def link(self, address: str) -> Link:
        if address not in self._links:
            self._links[address] = Link(self.endpoint, address, self._on_detour)
            self._keep_watch()
        return self._links[address]

    def _race(self, token: str, side: int) -> Race:
        if (token, side) not in self.races:
            view = View()
            send = functools.partial(self.endpoint.send, token=token, side=side)
            self.races[token, side] = Race(
                view,
                self._transports,
                lambda share: send(action="suspect", share=share),
            )
            if token in self._makers:
                maker, pieces = self._makers[token]
                Feed(
                    view,
                    functools.partial(maker, side),
                    pieces[side],
                    self.link,
                    lambda error: send(action="feed_failed", error=error),
                )
            self._keep_watch()
        return self.races[token, side]

    def _on_message(
        self,
        token: str,
        closed: str | None = None,
        side: int = 0,
        report: Message | None = None,
        receipt: int = 0,
    ) -> None:
        if closed:
            self._forget(token, closed)
        elif report and ((token, side) in self.races or token in self._makers):
            self._race(token, side).view.update(report, receipt)

    def _forget(self, token: str, reason: str) -> None:
        self._makers.pop(token, None)
        for side in (0, 1):
            if race := self.races.pop((token, side), None):
                race.view.close(reason)

    def _on_detour(self, address: str) -> None:
        if not self._told_of_detour:
            self._told_of_detour = True
            logger.warning(
                "Cannot reach the worker %s directly. Products go through the "
                "scheduler for such workers, which is slower.",
                address,
            )

    def _keep_watch(self) -> None:
        if self._monitor is None:
            self._monitor = asyncio.create_task(self._watch())

    async def _watch(self) -> None:
        try:
            while (self.races or self._links) and not self.endpoint.fault():
                await asyncio.sleep(_INTERVAL)
                self._tasks.tidy()
                needed: set[str | None] = set()
                for race in self.races.values():
                    race.watch()
                    needed.update(share.worker for share in race.view.shares)
                for address, link in list(self._links.items()):
                    if address in needed or link.in_use:
                        link.watch()
                    else:
                        self._links.pop(address).close()
        finally:
            self._monitor = None
            for token, _ in list(self.races):
                self._forget(token, self.endpoint.fault() or "its client is closed")
            while self._links:
                self._links.popitem()[1].close()
