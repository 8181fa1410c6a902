"""Our part of a worker: it multiplies, and hands pieces and answers over."""

from __future__ import annotations

import asyncio
import functools
import math
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from dask.typing import Key
from distributed import Worker, get_worker

from dask_cpcode.old_cluster import internals, wire
from dask_cpcode.old_cluster.internals import Message
from dask_cpcode.old_cluster.protocols import Piece

T = TypeVar("T")

#: Copying this much takes less time than handing the work to a thread.
_QUICK_COPY_BYTES = 2**18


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
        self._batch_bytes = (self._access.memory_limit or math.inf) / 20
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

        def work(batch: deque[tuple[int, Piece]]) -> None:
            while True:
                try:
                    index, piece = batch.popleft()
                except IndexError:
                    return
                facts[index], answers[index] = piece.facts, piece.multiply(vector)

        for batch in self._batches(share, pieces):
            threads = min(len(batch), self._access.threads)
            await asyncio.gather(*(self.in_thread(work, batch) for _ in range(threads)))
        if pieces > 1:
            large = sum(answer.nbytes for answer in answers) > _QUICK_COPY_BYTES
            join = functools.partial(np.concatenate, answers)
            answers = [await self.in_thread(join) if large else join()]
        return answers[0], facts if with_facts else None

    def _batches(self, share: str, pieces: int) -> Iterator[deque[tuple[int, Piece]]]:
        """A share in parts: few, as each wakes threads, but small, as it may spill."""
        batch: deque[tuple[int, Piece]] = deque()
        room = self._batch_bytes
        for index in range(pieces):
            piece = self._read((share, index))
            batch.append((index, piece))
            room -= piece.__sizeof__()
            if index == pieces - 1 or (
                room <= 0 and len(batch) >= self._access.threads
            ):
                yield batch
                batch, room = deque(), self._batch_bytes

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


async def multiply_share(share: str, pieces: int, x: Parcel, with_facts: bool) -> Any:
    """The task of one product on one worker."""
    return await Agent.of(get_worker()).multiply(share, pieces, x.items[0], with_facts)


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
