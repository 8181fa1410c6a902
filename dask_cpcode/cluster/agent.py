"""Our part of a worker: it multiplies, and hands pieces and answers over."""

from __future__ import annotations

import asyncio
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from dask.typing import Key
from distributed import Worker, get_worker

from dask_cpcode.cluster import internals, wire
from dask_cpcode.cluster.internals import Message
from dask_cpcode.cluster.protocols import Piece

T = TypeVar("T")


class MissingPieceError(LookupError):
    """A key is not on the worker that should have it."""


class Agent:
    """Serves one worker's shares.

    The arithmetic runs in a pool of its own, as wide as the worker's. So it never
    blocks the event loop, and a task that waits for a product cannot starve it.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._access = internals.WorkerAccess(worker)
        self._pool = ThreadPoolExecutor(self._access.threads, "cpcode")
        self._access.serve(self._handle, self._pool)

    @classmethod
    def of(cls, worker: Worker) -> Agent:
        if "cpcode" not in worker.extensions:
            worker.extensions["cpcode"] = cls(worker)
        agent: Agent = worker.extensions["cpcode"]
        return agent

    def in_thread(self, function: Callable[..., T], *args: Any) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._pool, function, *args)

    async def _handle(self, action: str, **arguments: Any) -> Message:
        try:
            reply: Message = await getattr(self, f"_on_{action}")(**arguments)
        except MissingPieceError:
            return {"missing": True}
        except Exception as error:
            return {"error": internals.dump_error(error)}
        return reply

    def _read(self, key: Key) -> Any:
        try:
            return self._worker.data[key]
        except KeyError:
            raise MissingPieceError(key) from None

    async def multiply(
        self, share: str, pieces: int, x: Any, with_facts: bool
    ) -> tuple[np.ndarray, list[Any] | None]:
        vector = wire.unpack(x)
        answers: list[Any] = [None] * pieces
        facts: list[Any] = [None] * pieces
        indices = iter(range(pieces))

        async def work() -> None:
            # One piece at a time, so that a share on disk never loads whole.
            for index in indices:
                piece: Piece = self._read((share, index))
                facts[index] = piece.facts
                answers[index] = await self.in_thread(piece.multiply, vector)

        threads = min(pieces, self._access.threads)
        await (
            work()
            if threads == 1
            else asyncio.gather(*(work() for _ in range(threads)))
        )
        if pieces > 1:
            answers = [await self.in_thread(np.concatenate, answers)]
        return answers[0], facts if with_facts else None

    async def _on_multiply(self, **request: Any) -> Message:
        return _answer(*await self.multiply(**request))

    async def _on_collect(self, key: Key) -> Message:
        return _answer(*self._read(key))

    async def _on_get(self, key: Key) -> Message:
        return {"value": internals.wrap(self._read(key))}

    async def _on_store(self, key: Key, piece: Piece) -> Message:
        nbytes = self._access.store(key, piece)
        internals.Endpoint(self._worker).send(action="stored", key=key, nbytes=nbytes)
        return {}

    async def _on_inspect(self, share: str, pieces: int) -> Message:
        fingerprint, drift = 0, 0.0
        for index in range(pieces):
            piece: Piece = self._read((share, index))
            fingerprint = zlib.crc32(b"%d" % piece.fingerprint, fingerprint)
            drift = max(drift, piece.drift)
            await asyncio.sleep(0)
        return {"fingerprint": fingerprint, "drift": drift}

    async def _on_ping(self) -> Message:
        return {}


def _answer(y: np.ndarray, facts: list[Any] | None) -> Message:
    return {"y": wire.pack(y), "facts": facts and internals.wrap(Parcel(facts))}


class Parcel:
    """A list that travels as one pickle."""

    def __init__(self, items: list[Any]) -> None:
        self.items = items


def install(dask_worker: Worker) -> None:
    Agent.of(dask_worker)


async def multiply_share(share: str, pieces: int, x: Any, with_facts: bool) -> Any:
    """The task of one product on one worker."""
    return await Agent.of(get_worker()).multiply(share, pieces, x, with_facts)


async def hold(piece: Piece) -> Piece:
    """The task that brings a piece to its position's worker."""
    return piece


def check(reply: Message) -> Message:
    """An agent's reply, or the error in it."""
    if "missing" in reply:
        raise MissingPieceError
    if "error" in reply:
        raise internals.load_error(reply["error"])
    return reply
