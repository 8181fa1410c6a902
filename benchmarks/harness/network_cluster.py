"""This module starts Dask on the hosts of a `benchmarks.harness.network.Network`.

The scheduler and each worker have a process and a host of their own. They keep Dask's
own timeouts, and read ``DASK_*`` variables from the environment as usual.
"""

import asyncio
import logging
import threading

import dask
from distributed import Scheduler, Worker

from benchmarks.harness.network import NEAR


def start_cluster(network, workers=6, client_link=NEAR, memory_limit="2GiB"):
    """Return the scheduler's address once all the workers have joined it.

    The hosts are called "scheduler", "client", "worker0", "worker1" and so on, and a
    worker has the name of its host. Nothing runs on "client" yet.
    """
    network.add_host("client", client_link)
    folder = network.temporary_folder()

    def start(name, kind, /, **options):
        options |= {"host": network.add_host(name), "dashboard_address": "127.0.0.1:0"}
        return network.create(name, _Server, kind, options, folder)

    scheduler = start("scheduler", Scheduler, port=8786, dashboard=False)
    address = scheduler.call("address")
    options = {"scheduler_ip": address, "nthreads": 1, "memory_limit": memory_limit}
    names = [f"worker{number}" for number in range(workers)]
    for worker in [start(name, Worker, **options, name=name) for name in names]:
        worker.call("address")
    return address


class _Server:
    """This runs a scheduler or a worker on a thread, until its process is killed."""

    def __init__(self, kind, options, folder):
        async def start():
            return await kind(**options)

        logging.disable(logging.WARNING)
        # A killed worker cannot remove its own files.
        dask.config.set({"temporary-directory": folder})
        loop = asyncio.new_event_loop()
        threading.Thread(target=loop.run_forever, daemon=True).start()
        self._server = asyncio.run_coroutine_threadsafe(start(), loop).result()

    def address(self):
        return self._server.address
