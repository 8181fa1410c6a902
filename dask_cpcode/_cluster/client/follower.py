"""One open question to the scheduler, for the reports on all of a session's arrays."""

from __future__ import annotations

import contextvars
import pickle
import uuid
from collections.abc import Mapping
from typing import Protocol

from dask_cpcode._cluster import link
from dask_cpcode._cluster.client.session import Session
from dask_cpcode._cluster.messages import Follow, Known, Report
from dask_cpcode._stripes.layout import Layout


class Followed(Protocol):
    @property
    def known(self) -> Known: ...

    def take(self, report: Report, layouts: Mapping[int, Layout]) -> None: ...

    def end(self, reason: str) -> None: ...


class Follower:
    def __init__(self, session: Session) -> None:
        self._session, self._name = session, uuid.uuid4().hex
        self._turn = 0

    @classmethod
    def of(cls, session: Session) -> Follower:
        follower: Follower = vars(session).setdefault("_follower", cls(session))
        return follower

    def ask_again(self) -> None:
        """For a new array. The scheduler then answers the question that is open."""
        self._turn += 1
        contextvars.Context().run(link.spawn, self._follow(self._turn), self._end_all)

    def _end_all(self, reason: str) -> None:
        for array in list(self._session.arrays.values()):
            array.end(reason)

    async def _follow(self, turn: int) -> None:
        session, failures = self._session, 0
        while turn == self._turn and session.arrays:
            arrays: dict[str, Followed] = dict(session.arrays)
            request = Follow(self._name, {at: one.known for at, one in arrays.items()})
            try:
                news = await session.call(request)
            except Exception as error:
                failures += 1
                if turn == self._turn and (
                    failures > 1 or not isinstance(error, OSError)
                ):
                    self._end_all(session.fault() or f"its scheduler is lost ({error})")
                continue
            failures = 0
            # The next question is about what the arrays knew when it was asked.
            for token, (report, layouts) in news.items() if turn == self._turn else ():
                arrays[token].take(pickle.loads(report), layouts)
