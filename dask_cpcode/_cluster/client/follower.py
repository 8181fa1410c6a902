"""Receives the scheduler's reports on all the arrays that this process uses.

This is a long poll. One `Follow` request stays open, and names the version that we have
of each array. The scheduler answers when it has a newer report, and we ask again. So
any number of arrays take one connection, and a scheduler that is lost is noticed at
once.
"""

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
    """What the `ClientExtension` and its follower need of a `RemoteArray`.

    It is a protocol because `remote` imports both of their modules.
    """

    @property
    def known(self) -> KnownReport:
        """Which report and layouts the array has, so that they are not sent again."""

    @property
    def workers(self) -> frozenset[Peer]:
        """The workers to which the array needs channels."""

    @property
    def computing(self) -> bool:
        """Whether the array waits for Dask's tasks to compute chunks."""

    def take(self, report: Report, layouts: Mapping[int, Layout]) -> None:
        """Accept a new report, and the layouts that the array did not have."""

    def watch(self) -> None:
        """Do the array's periodic checks. This is called ten times a second."""

    def end(self, reason: str) -> None:
        """Close the array in this process, and fail whatever waits for it."""


@dataclass
class ReportFollower:
    """Keeps the long poll open, and hands each report to its array.

    A `ClientExtension` owns one for its whole life. It polls only while there are
    arrays, and closes them all if the scheduler fails to answer twice in a row.
    """

    #: The extension's own dictionary of arrays, by token.
    arrays: Mapping[str, Followed]
    #: Sends a request to our plugin on the scheduler.
    call: Callable[[Follow], Awaitable[Any]]
    #: Returns why the client or the worker can no longer be used, if that is so.
    fault: Callable[[], str | None]
    #: The scheduler recognises by this name that a request replaces an earlier one.
    _name: str = field(default_factory=lambda: uuid.uuid4().hex)
    #: The number of the newest polling loop. Any older one stops at its next reply.
    _latest: int = 0

    def ask_again(self) -> None:
        """Replace the open request with one that includes the arrays added since.

        The scheduler then answers the old request, and that answer is ignored.
        """
        self._latest += 1
        contextvars.Context().run(comms.spawn, self._follow(self._latest), self.end_all)

    def end_all(self, reason: str) -> None:
        """Close every array in this process, for this reason."""
        for array in list(self.arrays.values()):
            array.end(reason)

    async def _follow(self, number: int) -> None:
        """Poll until no array is left, or a loop with a higher number has started."""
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
            # A reply to a request that has been replaced is dropped. The new request
            # named the versions from before this reply, so it gets the same news.
            for token, (report, layouts) in (
                news.items() if number == self._latest else ()
            ):
                arrays[token].take(pickle.loads(report), layouts)
