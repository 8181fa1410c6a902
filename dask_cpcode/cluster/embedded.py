"""The cluster inside this process that serves when the user has no client."""

from __future__ import annotations

import atexit
import logging
import threading
import warnings

from distributed import Client, LocalCluster

DEFAULT_WORKERS = 4

_lock = threading.Lock()
_running: tuple[LocalCluster, Client] | None = None


def client_with(workers: int) -> Client:
    """The embedded cluster's client, with at least ``workers`` workers."""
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
                memory_limit=0,
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.ERROR,
            )
            _running = cluster, Client(cluster, set_as_default=False)
            atexit.register(_stop, *_running)
        cluster, client = _running
        if len(cluster.workers) < workers:
            cluster.scale(workers)
            client.wait_for_workers(workers, timeout=60)
        return client


def running_client() -> Client | None:
    return _running[1] if _running else None


def _stop(cluster: LocalCluster, client: Client) -> None:
    client.close()
    cluster.close()
