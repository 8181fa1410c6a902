"""The scheduler's view of which workers respond, and can run our code."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from dask_cpcode.old_cluster import agent
from dask_cpcode.old_cluster.internals import SchedulerAccess, WorkerStatus
from dask_cpcode.old_cluster.protocols import WorkerInfo

#: Seconds that a healthy worker may take to answer a ping, and to import us.
_PING_LIMIT, _IMPORT_LIMIT = 1.0, 10.0


@dataclass
class _Member:
    enlisted: bool = False
    fault: str | None = None
    probe: asyncio.Task[None] | None = None
    #: When the probe that is out, or else the last one, counts as unanswered.
    deadline: float = -math.inf
    unresponsive_since: float | None = None
    dismissed: bool = False


class Roster:
    def __init__(self, access: SchedulerAccess, changed: Callable[[], None]) -> None:
        self._access = access
        self._changed = changed
        self._members: dict[str, _Member] = {}
        self.workers: dict[str, WorkerStatus] = {}
        self.responsive: set[str] = set()

    def refresh(self) -> None:
        now = monotonic()
        self.workers = self._access.workers()
        for address in self._members.keys() - self.workers.keys():
            self.forget(address)
        self.responsive = set()
        for address, status in self.workers.items():
            member = self._members.setdefault(address, _Member())
            if member.dismissed:
                status = status._replace(running=False, leaving=True)
                self.workers[address] = status
            if not (member.enlisted or member.fault) and now > member.deadline:
                self._start_probe(address, member)
            overdue = member.probe is not None and now > member.deadline
            if member.enlisted and status.running and not (status.silent or overdue):
                self.responsive.add(address)
                member.unresponsive_since = None
            elif member.unresponsive_since is None:
                member.unresponsive_since = now

    def dismiss_all(self) -> None:
        """Count the present workers as leaving, before the scheduler does."""
        self.refresh()
        for member in self._members.values():
            member.dismissed = True

    def forget(self, address: str) -> None:
        member = self._members.pop(address, None)
        if member and member.probe:
            member.probe.cancel()

    def close(self) -> None:
        for address in list(self._members):
            self.forget(address)

    def unresponsive_for(self, address: str) -> float:
        since = self._members[address].unresponsive_since
        return 0.0 if since is None else monotonic() - since

    def aliases(self, address: str) -> tuple[str, ...]:
        status = self.workers[address]
        return (address, status.name, status.nanny or address)

    async def survey(self) -> list[WorkerInfo]:
        """Ping every worker, and wait only for those that may still answer in time."""
        self.refresh()
        for address, member in self._members.items():
            self._start_probe(address, member)
        while waiting := {
            member.probe: member.deadline - monotonic()
            for member in self._members.values()
            if member.probe and monotonic() <= member.deadline
        }:
            await asyncio.wait(waiting, timeout=min(waiting.values()))
        self.refresh()
        return [
            WorkerInfo(
                address,
                status.name,
                self.aliases(address),
                status.threads,
                status.memory_limit,
                address in self.responsive,
                self._members[address].fault,
            )
            for address, status in self.workers.items()
            if not status.leaving
        ]

    def _start_probe(self, address: str, member: _Member) -> None:
        if member.probe is None:
            member.deadline = monotonic() + _PING_LIMIT
            member.probe = asyncio.create_task(self._probe(address, member))

    async def _probe(self, address: str, member: _Member) -> None:
        try:
            await self._access.ping(address)
            if not member.enlisted:
                member.deadline = monotonic() + _IMPORT_LIMIT
                await self._access.run(address, agent.install)
                member.enlisted, member.fault = True, None
        except OSError:
            member.deadline = monotonic() + _PING_LIMIT
        except Exception as error:
            member.fault = str(error)
        finally:
            member.probe = None
            self._changed()
