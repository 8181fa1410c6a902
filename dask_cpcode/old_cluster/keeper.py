"""The scheduler plugin that owns every array's shares."""

from __future__ import annotations

import asyncio
import contextvars
import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

from dask.task_spec import Task
from dask.typing import Key
from distributed import Scheduler, SchedulerPlugin

from dask_cpcode.old_cluster import agent, internals, steering
from dask_cpcode.old_cluster.internals import Message
from dask_cpcode.old_cluster.placement import Context, Placement
from dask_cpcode.old_cluster.protocols import Annotations, Recipe
from dask_cpcode.old_cluster.roster import Roster
from dask_cpcode.old_cluster.steering import Steering, Ticket

logger = logging.getLogger("dask_cpcode")

#: Seconds between looks at the cluster when no event asks for one.
_INTERVAL = 0.25
#: Builds go before the tasks that may be waiting for them, and products before all.
_BUILD_PRIORITY, _PRODUCT_PRIORITY = 100, 1_000_000


@dataclass
class _Side:
    placement: Placement
    followers: set[str] = field(default_factory=set)
    reported: Message | None = None


@dataclass
class _Array:
    """It lives while a client holds it, a task uses it, or it is published."""

    context: Context
    recipes: Sequence[Recipe]
    sides: dict[int, _Side]
    holders: set[str]
    users: set[Key] = field(default_factory=set)


class Keeper(SchedulerPlugin):
    """Builds and heals shares, and tells those who follow an array where they are.

    A message with ``action="x"`` goes to ``_on_x``, and a call to ``_call_x``.
    """

    async def start(self, scheduler: Scheduler) -> None:
        self._access = internals.SchedulerAccess(scheduler)
        self._roster = Roster(self._access, self._wake)
        self._steering = Steering(self._access, self._roster)
        self._arrays: dict[str, _Array] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._demand = (0, 0.0)
        self._steered: list[Ticket] = []
        self._operands: dict[Key, agent.Parcel] = {}
        self._closed = False
        self._access.serve(self._on_message, self._on_call, self._workers_wanted)

    # Events from the scheduler

    async def before_close(self) -> None:
        self._closed = True
        for token in list(self._arrays):
            self._close(token, "its scheduler has shut down")
        self._roster.close()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._wake()

    def remove_worker(self, scheduler: Scheduler, worker: str, **kwargs: Any) -> None:
        self._roster.forget(worker)
        self._unfollow(worker)
        self._update()

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        self._unfollow(client)

    def restart(self, scheduler: Scheduler) -> None:
        self._roster.dismiss_all()
        for array in self._arrays.values():
            for side in array.sides.values():
                side.placement.restart()
        self._wake()

    def update_graph(  # type: ignore[override]
        self, scheduler: Scheduler, *, keys: set[Key], tasks: list[Key], **kwargs: Any
    ) -> None:
        tickets = [*steering.collect(), *self._steered]
        for ticket in tickets:
            if array := self._arrays.get(ticket.token):
                array.users.update(keys)
        if tickets:
            self._roster.refresh()
            self._steering.watch(tasks, keys, tickets)

    def transition(  # type: ignore[override]
        self, key: Key, start: str, finish: str, *args: Any, **kwargs: Any
    ) -> None:
        if finish == "forgotten":
            if parcel := self._operands.pop(key, None):
                # Dask logs its last 1,000 messages to each worker, tasks and all.
                parcel.items.clear()
            for array in self._arrays.values():
                array.users.discard(key)
        elif type(key) is tuple and str(key[0]).startswith("cpcode-share-"):
            self._wake(0.01)

    # Messages from clients and workers

    def _on_message(
        self, action: str, client: str = "", worker: str = "", **arguments: Any
    ) -> None:
        try:
            getattr(self, f"_on_{action}")(client or worker, **arguments)
        except Exception:  # Dask would drop the sender's connection.
            logger.exception("Could not handle %r.", action)

    def _on_open(
        self,
        sender: str,
        token: str,
        recipes: Any,
        workers: Sequence[str],
        pool: Sequence[str] | None,
        patience: float,
    ) -> None:
        try:
            recipes = internals.thaw(recipes)
        except Exception as error:
            reason = f"the scheduler could not unpickle A's task graph: {error!r}"
            self._access.send(sender, token=token, closed=reason)
            return
        context = Context(
            self._access,
            self._roster,
            self._wake,
            self._submit,
            owner=f"cpcode-{token}",
            pool=None if pool is None else frozenset(pool),
            patience=patience,
            feeder=sender if recipes[0].needs is None else None,
        )
        self._access.hold(context.owner, recipes[0].needs or ())
        first = _Side(Placement(context, recipes[0], workers))
        array = self._arrays[token] = _Array(context, recipes, {0: first}, {sender})
        # A may itself be computed from a coded array, which must outlive this one.
        for ticket in steering.collect():
            if used := self._arrays.get(ticket.token):
                used.holders.add(array.context.owner)
        steering.kept_tokens.add(token)

    def _on_follow(self, sender: str, token: str, side: int, receipt: int) -> None:
        array = self._arrays.get(token)
        if array is None:
            reason = "it was closed or garbage collected, or is from another cluster"
            self._access.send(sender, token=token, closed=reason)
            return
        if side not in array.sides:
            holders = array.sides[0].placement.holders
            array.sides[side] = _Side(
                Placement(array.context, array.recipes[side], holders)
            )
            array.sides[side].followers.update(filter(None, [array.context.feeder]))
        followed = array.sides[side]
        followed.followers.add(sender)
        self._update()
        report = followed.reported
        self._access.send(
            sender, token=token, side=side, report=report, receipt=receipt
        )
        self._access.flush(sender)

    def _on_hold(self, sender: str, token: str) -> None:
        if array := self._arrays.get(token):
            array.holders.add(sender)

    def _on_release(self, sender: str, token: str) -> None:
        if array := self._arrays.get(token):
            array.holders.discard(sender)
            self._wake()

    def _on_close(self, sender: str, token: str) -> None:
        self._close(token, "it was closed")
        self._access.send(sender, token=token, closed="it was closed")

    def _on_suspect(self, sender: str, token: str, side: int, share: str) -> None:
        if array := self._arrays.get(token):
            array.sides[side].placement.suspect(share)

    def _on_feed_failed(self, sender: str, token: str, side: int, error: bytes) -> None:
        if array := self._arrays.get(token):
            fault = f"encoding it raised {internals.load_error(error)!r}"
            array.sides[side].placement.source_failed(fault, error)
            self._wake()

    def _on_stored(self, sender: str, key: tuple[str, int], nbytes: int) -> None:
        for array in self._arrays.values():
            if any(side.placement.build_named(key[0]) for side in array.sides.values()):
                self._access.adopt(array.context.owner, key, sender, nbytes)
                self._wake()
                return
        self._access.discard(key, sender)

    def _on_multiply(
        self,
        sender: str,
        orders: Sequence[tuple[Key, str, str]],
        done: Sequence[Key],
        pieces: int = 0,
        x: Any = None,
        with_facts: bool = False,
    ) -> None:
        """Forget the ``done`` tasks, and make one for each key, worker and share."""
        if orders:
            x = x if isinstance(x, tuple) else internals.thaw(x)
            tasks = {}
            for key, _, share in orders:
                parcel = self._operands[key] = agent.Parcel([x])
                arguments = (share, pieces, parcel, with_facts)
                tasks[key] = Task(key, agent.multiply_share, *arguments)
            notes: Annotations = {"workers": {key: [at] for key, at, _ in orders}}
            self._access.submit(sender, tasks, tasks, notes, _PRODUCT_PRIORITY)
        self._access.release(sender, done)
        for _, worker, _ in orders:
            self._access.flush(worker)

    def _on_compute(self, sender: str, graph: Any, keys: Sequence[Key]) -> None:
        try:
            tasks, notes, needs = internals.thaw(graph)
            if not all(map(self._access.knows, needs)):
                raise LookupError("Part of A is no longer on the cluster.")
            self._roster.refresh()
            self._submit(sender, tasks, keys, notes)
        except Exception:
            self._access.cancel(sender, keys)
            raise
        self._wake()

    # Calls

    async def _on_call(self, action: str, **arguments: Any) -> Any:
        return await getattr(self, f"_call_{action}")(**arguments)

    async def _call_survey(self, wanted: int) -> Message:
        if wanted:
            self._demand = (wanted, monotonic() + 10)
        workers = await self._roster.survey()
        return {"id": self._access.id, "workers": [tuple(info) for info in workers]}

    async def _call_relay(self, address: str, message: Message) -> Any:
        try:
            return await self._access.call(address, **message)
        except OSError as error:
            return {"error": internals.dump_error(OSError(str(error)))}

    async def _call_locate(self, key: Key) -> list[str]:
        return self._access.holders(key)

    # Upkeep

    def _workers_wanted(self) -> int:
        count, until = self._demand
        held = [
            len(array.sides[0].placement.holders) for array in self._arrays.values()
        ]
        return max([count if monotonic() < until else 0, *held])

    def _submit(
        self,
        owner: str,
        tasks: dict[Key, Any],
        keys: Collection[Key],
        notes: Annotations,
    ) -> None:
        self._steered = [Ticket("", movable=True)]
        try:
            self._access.submit(owner, tasks, keys, notes, _BUILD_PRIORITY)
        finally:
            self._steered = []

    def _unfollow(self, follower: str) -> None:
        for array in self._arrays.values():
            array.holders.discard(follower)
            if array.context.feeder == follower:
                array.context.feeder = None
            for side in array.sides.values():
                side.followers.discard(follower)
        self._wake()

    def _wake(self, delay: float = 0.0) -> None:
        loop = asyncio.get_running_loop()
        if self._timer is not None:
            if self._timer.when() <= loop.time() + delay:
                return
            self._timer.cancel()
        self._timer = loop.call_later(delay, self._tick, context=contextvars.Context())

    def _tick(self) -> None:
        self._timer = None
        self._update()

    def _update(self) -> None:
        if self._closed or not (self._arrays or self._steering):
            return
        self._wake(_INTERVAL)
        self._roster.refresh()
        for token, array in list(self._arrays.items()):
            try:
                self._update_array(token, array)
            except Exception as error:
                logger.exception("Could not look after a coded array.")
                self._close(token, f"the scheduler failed to look after it: {error!r}")
        self._steering.update()

    def _update_array(self, token: str, array: _Array) -> None:
        if not self._in_use(token, array):
            self._close(token, "it was garbage collected")
            return
        for index, side in array.sides.items():
            other = array.sides.get(1 - index, side)
            side.placement.update(preferred=other.placement.holders)
            report = side.placement.report()
            if report != side.reported:
                side.reported = report
                for follower in side.followers:
                    self._access.send(follower, token=token, side=index, report=report)

    def _in_use(self, token: str, array: _Array) -> bool:
        return (
            bool(array.holders)
            or any(map(self._access.knows, array.users))
            or any(token.encode() in data for data in self._access.published())
        )

    def _close(self, token: str, reason: str) -> None:
        array = self._arrays.pop(token, None)
        if array is None:
            return
        steering.kept_tokens.discard(token)
        for side in array.sides.values():
            side.placement.release()
        self._access.remove_owner(array.context.owner)
        followers = array.holders.union(*(s.followers for s in array.sides.values()))
        for follower in followers:
            self._access.send(follower, token=token, closed=reason)
        self._unfollow(array.context.owner)
