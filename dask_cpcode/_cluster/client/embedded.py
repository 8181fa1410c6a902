"""Runs a cluster inside this process, for a user who has no `Client`.

`coded` then works with no set-up, through the same code as on any other cluster. There
is one such cluster in a process. It starts at the first use, grows on demand, and stops
when the process exits. Its client never becomes Dask's default, so the user's other
computations are not affected.
"""

from __future__ import annotations

import asyncio
import atexit
import functools
import logging
import os
import threading
import warnings
from concurrent.futures import Future

from distributed import Client, LocalCluster
from tornado.ioloop import IOLoop

from dask_cpcode._cluster import internals

#: The size of the cluster, where the arguments of `coded` leave that open.
DEFAULT_WORKERS = 4

_lock = threading.Lock()
_exiting = threading.Event()
_running: tuple[LocalCluster, Client] | None = None
#: The clusters of the processes that this one was forked from. They are kept, as
#: collecting a client closes it, and that would wait for an event loop that does not
#: run here.
_inherited: list[tuple[LocalCluster, Client]] = []


def client_with(workers: int) -> Client:
    """Return the embedded cluster's client, once it has ``workers`` workers or more."""
    global _running
    with _lock, warnings.catch_warnings():
        # Dask looks for this host's address, which workers in one process never use.
        warnings.filterwarnings("ignore", "Couldn't detect a suitable IP address")
        if _running is None or _running[1].status != "running":
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=False,
                asynchronous=False,
                loop=_quiet_loop(),
                memory_limit=0,
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=False,
            )
            _running = cluster, Client(cluster, set_as_default=False)
            atexit.register(_stop, *_running)
        cluster, client = _running
        if len(cluster.workers) < workers:
            cluster.scale(workers)
            client.wait_for_workers(workers, timeout=60)
        return client


@functools.cache
def _quiet_loop() -> IOLoop:
    """Return an event loop in a thread of its own, from which Dask logs only errors.

    We filter the log by thread, as ``silence_logs`` would silence the user's own
    clusters too.
    """
    name = "cpcode-embedded"
    for handler in logging.getLogger("distributed").handlers:
        handler.addFilter(lambda r: r.threadName != name or _worth_printing(r))
    started: Future[IOLoop] = Future()

    async def serve() -> None:
        started.set_result(IOLoop.current())
        while True:
            await asyncio.sleep(3600)

    threading.Thread(
        target=asyncio.run, args=(serve(),), name=name, daemon=True
    ).start()
    return started.result()


def _worth_printing(record: logging.LogRecord) -> bool:
    # A worker that closes in the middle of a heartbeat logs an error.
    return record.levelno >= logging.ERROR and not _exiting.is_set()


def running_client() -> Client | None:
    """Return the embedded cluster's client if there is one, without starting it."""
    return _running[1] if _running else None


def _stop(cluster: LocalCluster, client: Client) -> None:
    _exiting.set()
    client.close()
    cluster.close()


def _leave_to_parent() -> None:
    """After a fork, let the child start a cluster of its own when it needs one.

    It has a copy of its parent's cluster, but none of the threads that run it.
    """
    global _lock, _running
    _lock = threading.Lock()
    if _quiet_loop.cache_info().currsize:
        _quiet_loop.cache_clear()
        atexit.unregister(_stop)
        internals.revive_offload_thread()
    if _running:
        _running[0].shutdown_on_close = False  # Else Dask tries to close it at exit.
        _inherited.append(_running)
        _running = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_to_parent)
