"""The bare rival has no redundancy and no set-up: each worker multiplies its chunk.

It is the least that a product can cost over Dask's comms: one message each way on an
open connection, plain bytes in it, and the arithmetic on the worker's own thread.
"""

import asyncio
from collections import defaultdict

import numpy as np
from distributed.comm import connect

from benchmarks.harness import workloads


def multiply(chunk, x, transposed):
    return (chunk.T if transposed else chunk) @ x


def _install(dask_worker):
    async def bare(key, x, transposed):
        arguments = dask_worker.data[key], np.frombuffer(x), transposed
        loop = asyncio.get_running_loop()
        y = await loop.run_in_executor(dask_worker.executor, multiply, *arguments)
        return y.tobytes()

    dask_worker.handlers["bare"] = bare


class Caller:
    """Asks workers for a chunk times a vector of float64."""

    def __init__(self, client, limit):
        client.run(_install)
        self._loop, self._limit = client.loop.asyncio_loop, limit
        self._idle = defaultdict(list)

    async def call(self, worker, key, x, transposed):
        idle = self._idle[worker]
        comm = idle.pop() if idle else await connect(worker)
        message = {"op": "bare", "key": key, "x": x.tobytes(), "transposed": transposed}
        try:
            await comm.write(message)
            reply = await comm.read()
        except BaseException:
            comm.abort()
            raise
        idle.append(comm)
        if not isinstance(reply, bytes):
            raise RuntimeError(f"{worker} failed: {reply['exception_text']}")
        return np.frombuffer(reply)

    def run(self, coroutine):
        limited = asyncio.wait_for(coroutine, self._limit)
        return asyncio.run_coroutine_threadsafe(limited, self._loop).result()

    def close(self):
        for comms in self._idle.values():
            while comms:
                self._loop.call_soon_threadsafe(comms.pop().abort)


class Bare:
    tolerance = 1e-13

    def __init__(self, client, workload, A, limit):
        self._caller, self._spans = Caller(client, limit), workload.spans
        self._homes = workloads.homes(client, A)
        self.close = self._caller.close

    def matvec(self, x):
        parts = [x] * len(self._spans)
        return np.concatenate(self._caller.run(self._ask(parts, False)))

    def rmatvec(self, b):
        parts = [b[start:stop] for start, stop in self._spans]
        return sum(self._caller.run(self._ask(parts, True)))

    async def _ask(self, parts, transposed):
        calls = (
            self._caller.call(worker, chunk.key, part, transposed)
            for (chunk, worker), part in zip(self._homes, parts, strict=True)
        )
        return await asyncio.gather(*calls)
