"""Finds out which workers respond, can run our code, and have memory to spare.

Dask removes a frozen worker only after minutes, and a repair cannot wait so long. So a
worker whose heartbeat is overdue gets a *probe*, and counts as silent if it does not
answer within about a second. A new worker's first probe installs our extension on it.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Literal

import cloudpickle
from dask.typing import Key
from distributed import Scheduler, Status
from distributed.scheduler import TaskState, WorkerState

from dask_cpcode._cluster import bootstrap, internals
from dask_cpcode._cluster.comms import CommPool, spawn
from dask_cpcode._cluster.messages import (
    Cut,
    Echo,
    FreeMemory,
    GetFreeMemory,
    Peer,
    WorkerInfo,
)
from dask_cpcode._cluster.scheduler.slow_links import SlowLinks
from dask_cpcode._stripes.views import Part

#: Seconds that a healthy worker may take to answer a ping, and to import us.
_PING_LIMIT, _IMPORT_LIMIT = 1.0, 20.0
#: The least seconds that a quick survey waits, once half of the workers have answered.
_QUICK_LIMIT = 0.1


@dataclass
class Member:
    """What we know of one worker. The monitor owns it until Dask removes the worker."""

    state: WorkerState
    comms: CommPool
    #: Whether our extension runs on it, and why not if it cannot.
    installed: bool = False
    fault: str | None = None
    probe: asyncio.Task[None] | None = None
    #: When the probe that is out counts as unanswered; None if the last was answered.
    deadline: float | None = None
    retry_at: float = 0.0
    #: Its last heartbeat by Dask's clock, and when we last heard of it by ours.
    heartbeat: float = 0.0
    heard: float = 0.0
    unresponsive_since: float | None = None
    dismissed: bool = False
    has_resource: bool = False
    #: The number of builds that are fetching from this worker.
    readers: int = 0
    #: Its last report of free memory, when we asked for that, and any open request.
    free_memory: FreeMemory = field(default_factory=FreeMemory)
    free_memory_at: float = -math.inf
    measuring: asyncio.Task[None] | None = None

    @property
    def leaving(self) -> bool:
        """Whether the worker is retiring or closing, or is about to be restarted."""
        staying = (Status.init, Status.running, Status.paused)
        return self.dismissed or self.state.status not in staying

    @property
    def aliases(self) -> tuple[str, ...]:
        """The names by which a user may have chosen this worker."""
        state = self.state
        return (state.address, str(state.name), state.nanny or state.address)


class WorkerMonitor:
    """Keeps track of the scheduler's workers, and probes the quiet ones.

    The plugin owns one for its whole life, and all arrays share it. Its sets change
    only in `refresh`, so one update sees one state of the cluster.

    Attributes
    ----------
    reachable : set of Peer
        The workers that can hand a piece over. A paused or retiring one can.
    responsive : set of Peer
        The reachable workers that can also take on work.
    silent : set of Peer
        The workers that have left a probe unanswered.
    version : int
        Grows when any of these sets changes, or a worker joins or leaves.
    quiet : set of Peer
        The silent workers, and those whose heartbeat is overdue. Workers that freeze
        together fall silent one by one, but are all quiet by then.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        wake: Callable[[], None],
        clock: Callable[[], float],
        connect: Callable[..., CommPool],
    ) -> None:
        self._scheduler = scheduler
        self._wake, self._clock, self._connect = wake, clock, connect
        self._installer = cloudpickle.dumps(bootstrap.installer("worker.extension"))
        self.members: dict[Peer, Member] = {}
        self.by_id: dict[str, Peer] = {}
        self.reachable: set[Peer] = set()
        self.responsive: set[Peer] = set()
        self.silent: set[Peer] = set()
        self.version = 0
        self.quiet: set[Peer] = set()
        self._refreshed = -math.inf
        self._slow_links = SlowLinks(wake, clock)

    def refresh(self) -> None:
        """Catch up with the scheduler's workers, and start the probes that are due."""
        now = self._clock()
        # After a stall of the scheduler itself, replies may be waiting to be read.
        stalled, self._refreshed = now - self._refreshed > 1.0, now
        present = {peer_of(state): state for state in self._scheduler.workers.values()}
        changed = present.keys() != self.members.keys()
        for peer in self.members.keys() - present.keys():
            self._forget(peer)
        # A little over Dask's own interval between heartbeats.
        overdue = 1.0 + len(present) / 40
        reachable, responsive, silent = set(), set(), set()
        for peer, state in present.items():
            member = self.members.get(peer)
            if member is None:
                comms = self._connect(peer, self._scheduler, deserialize=False)
                member = self.members[peer] = Member(state, comms)
                self.by_id[peer.id] = peer
            if state.last_seen != member.heartbeat:
                member.heartbeat, member.heard = state.last_seen, now
            if now >= member.retry_at and (
                now - member.heard > overdue
                or member.deadline is not None
                or not (member.installed or member.fault)
            ):
                self._start_probe(member)
            if stalled and member.deadline and peer not in self.silent:
                member.deadline = max(member.deadline, now + 0.2)
            if member.deadline is not None and now > member.deadline:
                silent.add(peer)
            elif member.installed:
                reachable.add(peer)
            if (
                peer in reachable
                and state.status == Status.running
                and not member.leaving
            ):
                responsive.add(peer)
                member.unresponsive_since = None
            elif member.unresponsive_since is None:
                member.unresponsive_since = now
        self.quiet = silent | {
            peer for peer in present if now - self.members[peer].heard > overdue
        }
        found = (reachable, responsive, silent)
        if changed or found != (self.reachable, self.responsive, self.silent):
            self.reachable, self.responsive, self.silent = found
            self.version += 1

    def dismiss_all(self) -> None:
        """Count the present workers as leaving, before the scheduler does."""
        self.refresh()
        for member in self.members.values():
            member.dismissed = True

    def unresponsive_for(self, peer: Peer) -> float:
        """Return for how many seconds a worker has been unable to take on work."""
        member = self.members.get(peer)
        since = member.unresponsive_since if member else -math.inf
        return 0.0 if since is None else self._clock() - since

    def with_slow_links(self, max_age: float) -> set[Peer]:
        """Return the workers whose links are known to be slow.

        Links whose last measurement is older than ``max_age`` seconds are measured
        again, in the background.
        """
        pools = {peer: self.members[peer].comms for peer in self.responsive}
        self._slow_links.measure(pools, max_age)
        return self._slow_links.workers & self.responsive

    async def time_echo(self, nbytes: int) -> float:
        """Return the seconds of the quickest echo to a few workers, or 0 for none."""

        async def echo(member: Member) -> float:
            await member.comms.call(Echo(b""))  # The connection is open after this.
            started = self._clock()
            await member.comms.call(Echo(os.urandom(nbytes)))
            return self._clock() - started

        echoes = [spawn(echo(self.members[at])) for at in sorted(self.responsive)[:3]]
        try:
            for first in asyncio.as_completed(echoes, timeout=_PING_LIMIT):
                with contextlib.suppress(OSError, asyncio.TimeoutError):
                    return await first
            return 0.0
        finally:
            for task in echoes:
                task.cancel()

    def holders(self, key: Key) -> set[Peer]:
        """Return the workers that Dask believes to have a key."""
        task = self._scheduler.tasks.get(key)
        return set(map(peer_of, task.who_has or ())) if task else set()

    def offering(self, key: Key) -> set[Peer]:
        """Return the workers that have a key, and can hand it over."""
        return self.holders(key) & self.reachable

    def cut(self, part: Part, near: Peer, how: Literal["refer", "copy", "take"]) -> Cut:
        """Return where ``near`` gets part of a chunk, which some worker must offer."""
        usable = self.offering(part.key)
        nbytes = int(self._scheduler.tasks[part.key].get_nbytes() * part.fraction)
        return Cut(near if near in usable else min(usable), part, nbytes, how)

    def grant_resources(self, wanted: set[Peer]) -> bool:
        """Give each wanted worker the resource for product tasks, and no other worker.

        Return False if a task still uses a resource that should go, so that this must
        be called again.
        """
        done = True
        for peer, member in self.members.items():
            if not member.installed or member.has_resource == (peer in wanted):
                continue
            if peer in wanted:
                internals.give_resource(self._scheduler, peer.address, peer.resource)
            elif not internals.take_resource(
                self._scheduler, peer.address, peer.resource
            ):
                done = False
                continue
            member.has_resource = peer in wanted
        return done

    def close(self, uninstall: bool) -> None:
        for peer, member in list(self.members.items()):
            if uninstall and member.installed:
                internals.tell_worker(self._scheduler, peer.address, "leave")
            self._forget(peer)

    def _forget(self, peer: Peer) -> None:
        member = self.members.pop(peer)
        self.by_id.pop(peer.id, None)
        for call in filter(None, (member.probe, member.measuring)):
            call.cancel()
        self._slow_links.forget(peer)
        member.comms.close()

    async def survey(self, quick: bool) -> list[WorkerInfo]:
        """Ping every worker, and wait only for those that may still answer in time.

        If ``quick``, the last ones get only a little longer than the first half took.
        """
        self.refresh()
        members, trusted = list(self.members.values()), set(self.reachable)
        for member in members:
            self._start_probe(member)
        late = await self._late_to_answer(members) if quick else set()
        while waiting := {
            member.probe: member.deadline - self._clock()
            for member in members
            if member.probe and member.deadline and self._clock() <= member.deadline
            if member.probe not in late
        }:
            await asyncio.wait(waiting, timeout=min(0.5, *waiting.values()))
            self.refresh()
        await self._wait_for_removal(trusted)
        return [
            WorkerInfo(
                peer,
                str(member.state.name),
                member.state.host,
                member.aliases,
                member.state.nthreads,
                member.free_memory,
                peer in self.responsive and member.probe not in late,
                member.fault,
            )
            for peer, member in self.members.items()
            if not member.leaving
        ]

    async def _late_to_answer(self, members: list[Member]) -> set[asyncio.Task[None]]:
        """Wait for half of the pings and a little longer, and return the others."""
        probes = {one.probe for one in members if one.probe and one.installed}
        started, half = self._clock(), len(probes) // 2
        while len(probes) > half:
            done, probes = await asyncio.wait(
                probes, timeout=_PING_LIMIT, return_when="FIRST_COMPLETED"
            )
            if not done:
                return set()
        if probes:
            limit = _QUICK_LIMIT + 4 * (self._clock() - started)
            probes = (await asyncio.wait(probes, timeout=min(limit, _PING_LIMIT)))[1]
        return probes

    async def _wait_for_removal(self, peers: set[Peer]) -> None:
        """Wait a moment for Dask to remove the workers that just refused a probe.

        A dying worker may hang up on us a little before it does on Dask.
        """
        limit = self._clock() + _PING_LIMIT
        self.refresh()
        while self._clock() < limit and any(
            self.members[peer].retry_at > self._clock() for peer in peers & self.silent
        ):
            await asyncio.sleep(0.01)
            self.refresh()

    def free_memory_of(
        self, peers: Iterable[Peer | None], since: float
    ) -> list[FreeMemory] | None:
        """Return each worker's free memory, as measured at ``since`` or later.

        If a figure is older, ask for it in the background and return None. A worker
        that is out of reach counts as having no limit.
        """

        async def measure(member: Member) -> None:
            try:
                await self._measure(member)
                self._wake()
            except OSError:  # It is asked again, unless it has fallen silent by then.
                pass
            finally:
                member.measuring = None

        found, fresh = [], True
        for peer in peers:
            member = self.members[peer] if peer in self.reachable else None
            found.append(member.free_memory if member else FreeMemory())
            if member and member.free_memory_at < since:
                member.measuring = member.measuring or spawn(measure(member))
                fresh = False
        return found if fresh else None

    async def _measure(self, member: Member) -> None:
        asked = self._clock()
        member.free_memory = await member.comms.call(GetFreeMemory())
        member.free_memory_at = asked

    def _start_probe(self, member: Member) -> None:
        if member.probe is None:
            limit = _PING_LIMIT + len(self.members) / 100
            member.deadline = member.deadline or self._clock() + limit
            member.probe = spawn(self._probe(member))

    async def _probe(self, member: Member) -> None:
        try:
            if not member.installed:
                await member.comms.exchange({"op": "identity"})
                member.deadline = self._clock() + _IMPORT_LIMIT
                request = {"op": "run", "function": self._installer}
                reply = await member.comms.exchange(request)
                if reply["status"] == "OK":
                    member.fault = internals.opened(reply["result"])
                else:
                    member.fault = f"cannot run our code ({reply['exception_text']})"
                member.installed = member.fault is None
            if member.installed:
                await self._measure(member)
            member.deadline, member.heard = None, self._clock()
        except OSError:
            member.deadline, member.retry_at = self._clock(), self._clock() + 0.5
        finally:
            member.probe = None
            self._wake()


def peer_of(state: WorkerState) -> Peer:
    return Peer(state.address, state.server_id)


def places_of(task: TaskState) -> list[Peer]:
    """Return the workers that have a task's result, or the one computing it."""
    return list(map(peer_of, task.who_has or filter(None, [task.processing_on])))
