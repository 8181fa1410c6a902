"""Speculative re-execution: a backup copy of a task that runs well past the median.

Every chunk is on two workers. As in a system with task slots, a worker that is still
busy with an earlier product gets no new task, so its chunk goes to the backup at once.
"""

import asyncio
import statistics
import uuid
from time import monotonic

import numpy as np
from distributed import KilledWorker, wait
from distributed.core import ConnectionPool
from distributed.worker import get_data_from_worker

from benchmarks.workloads import addresses
from dask_cpcode.cluster import wire

#: Back up once this part of the tasks is done, those this far past their median.
QUANTILE, MULTIPLIER = 0.5, 1.5


def _multiply(chunk, x, transposed):
    return (chunk.T if transposed else chunk) @ x


def _install(dask_worker):
    async def speculate(key, x, transposed):
        arguments = dask_worker.data[key], wire.unpack(x), transposed
        return wire.pack(await asyncio.to_thread(_multiply, *arguments))

    dask_worker.handlers["speculate"] = speculate


class Speculation:
    """It calls the workers as our transport does if ``direct``, or uses futures."""

    tolerance = 1e-13

    def __init__(self, client, workload, A, limit, transpose=False, *, direct):
        self._client, self._spans, self._limit = client, workload.spans, limit
        self._run = self._call if direct else self._submit
        workers = addresses(client)
        client.run(_install)
        #: For each chunk, its future by worker: first the original, then the copy.
        self._copies = []
        for index, key in enumerate(row[0] for row in A.__dask_keys__()):
            chunk, backup = A.dask[key], workers[(index + 3) % len(workers)]
            span = self._spans[index]
            copy = client.submit(
                workload.make_rows, *span, workers=[backup], pure=False
            )
            self._copies.append({client.who_has(chunk)[key][0]: chunk, backup: copy})
        wait([future for copies in self._copies for future in copies.values()])
        self._running = {worker: set() for worker in workers}
        self._dead = set()
        self._pool = client.sync(self._connect)

    async def _connect(self):
        return await ConnectionPool()

    def matvec(self, x):
        return np.concatenate(self._product([x] * len(self._spans), False))

    def rmatvec(self, b):
        return sum(self._product([b[slice(*span)] for span in self._spans], True))

    def close(self):
        async def stop():
            for task in set().union(*self._running.values()):
                task.cancel()
            await self._pool.close()

        self._client.sync(stop)
        del self._copies

    def _product(self, parts, transposed):
        race = asyncio.wait_for(self._race(parts, transposed), self._limit)
        loop = self._client.loop.asyncio_loop
        return asyncio.run_coroutine_threadsafe(race, loop).result()

    async def _race(self, parts, transposed):
        started, durations, answers, chunk_of = monotonic(), [], {}, {}
        busy = self._dead | {worker for worker, ts in self._running.items() if ts}
        untried = [sorted(copies, key=busy.__contains__) for copies in self._copies]

        def launch(index):
            worker = untried[index].pop(0)
            future = self._copies[index][worker]
            run = self._run(worker, future, parts[index], transposed)
            task = asyncio.ensure_future(self._attempt(worker, run))
            self._running[worker].add(task)
            task.add_done_callback(self._running[worker].discard)
            chunk_of[task] = index

        for index in range(len(parts)):
            launch(index)
        while len(answers) < len(parts):
            late = [i for i in range(len(parts)) if i not in answers and untried[i]]
            patience = None
            if late and len(durations) >= QUANTILE * len(parts):
                due = started + MULTIPLIER * statistics.median(durations)
                if (patience := due - monotonic()) <= 0:
                    for index in late:
                        launch(index)
                    continue
            done, _ = await asyncio.wait(
                chunk_of, timeout=patience, return_when=asyncio.FIRST_COMPLETED
            )
            for task in done:
                index = chunk_of.pop(task)
                if task.result() is not None:
                    answers[index] = task.result()
                    durations.append(monotonic() - started)
                elif untried[index]:
                    launch(index)
        return [answers[index] for index in range(len(parts))]

    async def _attempt(self, worker, run):
        try:
            return await run
        except (OSError, KilledWorker):
            self._dead.add(worker)

    async def _call(self, worker, chunk, x, transposed):
        call = self._pool(worker).speculate
        return wire.unpack(
            await call(key=chunk.key, x=wire.pack(x), transposed=transposed)
        )

    async def _submit(self, worker, chunk, x, transposed):
        key = f"speculate-{uuid.uuid4().hex}"
        future = self._client.submit(
            _multiply, chunk, x, transposed, key=key, workers=[worker]
        )
        if error := await future.exception(asynchronous=True):
            raise error
        # On a connection of its own, so that a frozen worker blocks no other result.
        return (await get_data_from_worker(self._pool, [key], worker))["data"][key]
