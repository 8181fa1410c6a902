"""The two ways to have workers multiply."""

from __future__ import annotations

import asyncio
import functools
import itertools
import uuid
from collections.abc import Callable, Sequence

from dask.typing import Key
from distributed import Future, KilledWorker, as_completed

from dask_cpcode.old_cluster.internals import Endpoint, Message
from dask_cpcode.old_cluster.link import Link
from dask_cpcode.old_cluster.protocols import Share

#: Gives an agent's answer, or None if it came too late to be worth fetching.
Pending = asyncio.Task[Message | None]
Wanted = Callable[[], bool]


class Direct:
    """x goes straight to each worker, and the answer comes straight back."""

    def __init__(self, link: Callable[[str], Link]) -> None:
        self._link = link

    def ask(
        self, shares: Sequence[Share], request: Message, wanted: Wanted
    ) -> list[Pending]:
        calls = (
            self._link(str(s.worker)).call(action="multiply", share=s.name, **request)
            for s in shares
        )
        return list(map(asyncio.create_task, calls))


class Tasks:
    """One future per worker, all in one message to the scheduler.

    Dask merges concurrent gathers, so a worker that froze after finishing would
    block the others' results. Each result is fetched on its own instead.
    """

    def __init__(self, endpoint: Endpoint, link: Callable[[str], Link]) -> None:
        self._endpoint = endpoint
        self._link = link
        self._name = f"cpcode-product-0{uuid.uuid4().hex[:15]}"
        self._numbers = itertools.count()
        self._done: list[Key] = []

    def ask(
        self, shares: Sequence[Share], request: Message, wanted: Wanted
    ) -> list[Pending]:
        orders = [((self._name, next(self._numbers)), s.worker, s.name) for s in shares]
        done, self._done = self._done, []
        sent = asyncio.ensure_future(
            self._endpoint.send_now(
                action="multiply", orders=orders, done=done, **request
            )
        )
        sent.add_done_callback(lambda task: task.cancelled() or task.exception())
        answers = []
        for key, worker, _ in orders:
            future = self._endpoint.future(key)
            answer = asyncio.create_task(
                self._answer(future, str(worker), sent, wanted)
            )
            answer.add_done_callback(functools.partial(self._finish, future))
            answers.append(answer)
        return answers

    def tidy(self) -> None:
        """Release finished tasks that no later product has taken along."""
        if self._done:
            self._endpoint.send(action="multiply", orders=(), done=self._done)
            self._done = []

    async def _answer(
        self, future: Future, worker: str, sent: asyncio.Future[None], wanted: Wanted
    ) -> Message | None:
        await asyncio.shield(sent)
        await anext(as_completed([future], loop=future.client.loop))
        await _raise_if_failed(future)
        if not wanted():
            return None
        return await self._link(worker).call(action="collect", key=future.key)

    def _finish(self, future: Future, answer: Pending) -> None:
        self._endpoint.forget(future)
        self._done.append(future.key)


async def _raise_if_failed(future: Future) -> None:
    if future.status == "error":
        error = await future.exception(asynchronous=True)
        if not isinstance(error, KilledWorker):
            raise error.with_traceback(await future.traceback(asynchronous=True))
    if future.status != "finished":
        raise OSError(f"The task {future.key} was lost.")
