"""One open question to the scheduler, for the reports on all of a session's arrays."""

from __future__ import annotations

import contextvars
import pickle
import uuid
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.messages import Follow, KnownReport, Peer, Report
from dask_cpcode._stripes.layout import Layout


class Followed(Protocol):
    """What a session needs of each `RemoteArray`, whose module imports this one."""

    @property
    def known(self) -> KnownReport: ...

    @property
    def workers(self) -> frozenset[Peer]: ...

    @property
    def computing(self) -> bool: ...

    def take(self, report: Report, layouts: Mapping[int, Layout]) -> None: ...

    def watch(self) -> None: ...

    def end(self, reason: str) -> None: ...


@dataclass
class ReportFollower:
    """Hands each report from the scheduler to its array."""

    arrays: Mapping[str, Followed]
    call: Callable[[Follow], Awaitable[Any]]
    fault: Callable[[], str | None]
    _name: str = field(default_factory=lambda: uuid.uuid4().hex)
    _latest: int = 0

    def ask_again(self) -> None:
        """For a new array. The scheduler then answers the question that is open."""
        self._latest += 1
        contextvars.Context().run(comms.spawn, self._follow(self._latest), self.end_all)

    def end_all(self, reason: str) -> None:
        for array in list(self.arrays.values()):
            array.end(reason)

    async def _follow(self, number: int) -> None:
        failures = 0
        while number == self._latest and self.arrays:
            arrays = dict(self.arrays)
            request = Follow(self._name, {at: one.known for at, one in arrays.items()})
            try:
                news = await self.call(request)
            except Exception as error:
                failures += 1
                if number == self._latest and (
                    failures > 1 or not isinstance(error, OSError)
                ):
                    self.end_all(self.fault() or f"its scheduler is lost ({error})")
                continue
            failures = 0
            # The next question is about what the arrays knew when it was asked.
            for token, (report, layouts) in (
                news.items() if number == self._latest else ()
            ):
                arrays[token].take(pickle.loads(report), layouts)
