"""This module starts a local cluster whose processes each run many workers.

That fits 64 workers on a small machine. The scheduler has a process of its own, so the
CPU time of the calling process is the client's alone.
"""

import asyncio
import contextlib
import logging
import multiprocessing

import dask
from distributed import Client, Scheduler, Worker

#: Each worker watches itself. In one process, 64 of them would fill a core with that.
_QUIET = {
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.tick.interval": "1h",
    "distributed.admin.tick.cycle": "1h",
    "distributed.admin.tick.limit": "1 day",
    "distributed.worker.profile.enabled": False,
}
_LOCAL = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


@contextlib.contextmanager
def cluster(groups):
    """``groups`` has, for each process, the numbers that name its workers."""
    context, processes = multiprocessing.get_context("spawn"), []

    def start(*arguments):
        processes.append(context.Process(target=_serve, args=arguments, daemon=True))
        processes[-1].start()

    try:
        found = context.Queue()
        start(_scheduler, found)
        address = found.get(timeout=120)
        for names in groups:
            start(_workers, address, list(names))
        with Client(address, timeout=60) as client:
            client.wait_for_workers(sum(map(len, groups)), timeout=240)
            yield client
    finally:
        for process in processes:
            process.kill()
            process.join()


def _serve(start, *arguments):
    async def until_orphaned():
        await start(*arguments)
        await asyncio.to_thread(multiprocessing.parent_process().join)

    logging.disable(logging.ERROR)
    with dask.config.set(_QUIET):
        asyncio.run(until_orphaned())


async def _scheduler(found):
    found.put((await Scheduler(port=0, **_LOCAL)).address)


async def _workers(address, names):
    for name in names:
        await Worker(address, name=name, nthreads=1, memory_limit=0, **_LOCAL)
