"""The speculating rival starts a backup of any task that runs well past the median.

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

from benchmarks.harness.workloads import addresses, homes
from benchmarks.rivals.bare import Caller, multiply

#: Back up once this part of the tasks is done, those this far past their median.
QUANTILE, MULTIPLIER = 0.5, 1.5


def _same(chunk):
    return chunk


def copy_chunks(client, A):
    """Have Dask send each chunk to a second worker. For each, its futures by worker."""
    workers, copies = addresses(client), []
    for chunk, home in homes(client, A):
        backup = workers[(workers.index(home) + len(workers) // 2) % len(workers)]
        # It travels under a second key. Of two replicas of A's own key, the memory
        # manager would drop one, and perhaps the original.
        alias = client.submit(_same, chunk, workers=[home], pure=False)
        copy = client.submit(_same, alias, workers=[backup], pure=False)
        copies.append({home: chunk, backup: copy})
    wait([future for pair in copies for future in pair.values()])
    return copies


class Speculation:
    """It calls the workers as `Bare` does if ``direct``, or uses futures."""

    tolerance = 1e-13

    def __init__(self, client, workload, A, limit, *, direct):
        self._client, self._spans = client, workload.spans
        self._caller = Caller(client, limit)
        self._run = self._call if direct else self._submit
        self._copies = copy_chunks(client, A)
        self._running = {worker: set() for worker in addresses(client)}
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
        self._caller.close()
        del self._copies

    def _product(self, parts, transposed):
        return self._caller.run(self._race(parts, transposed))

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
        return await self._caller.call(worker, chunk.key, x, transposed)

    async def _submit(self, worker, chunk, x, transposed):
        key = f"speculate-{uuid.uuid4().hex}"
        future = self._client.submit(
            multiply, chunk, x, transposed, key=key, workers=[worker]
        )
        if error := await future.exception(asynchronous=True):
            raise error
        # On a connection of its own, so that a frozen worker blocks no other result.
        return (await get_data_from_worker(self._pool, [key], worker))["data"][key]
