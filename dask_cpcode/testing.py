"""Make real stragglers out of the worker processes of a cluster on this machine.

Examples
--------
>>> from dask_cpcode import testing
>>> with testing.freeze(client, C.workers[:2]):  # doctest: +SKIP
...     y = C @ x
"""

from __future__ import annotations

import atexit
import contextlib
import os
import socket
import threading
import time
import weakref
from collections.abc import Iterable, Sequence

import psutil
from distributed import Client

__all__ = ["Fault", "freeze", "kill", "throttle"]

#: Seconds for a worker to tell its process id, and for a signal to take effect.
_LIMIT = 10.0
#: Seconds in one cycle of stopping and running.
_THROTTLE_PERIOD = 0.02

_active: set[Fault] = set()
# A frozen worker cannot be asked for its process id, so remember them.
_known: weakref.WeakKeyDictionary[Client, dict[str, psutil.Process]] = (
    weakref.WeakKeyDictionary()
)


class Fault:
    """A freeze or a throttle. It lasts until `stop`, or the end of a ``with`` block.

    Any that is left is stopped when the interpreter exits.
    """

    def __init__(self, processes: Sequence[psutil.Process], speed: float) -> None:
        self._processes = processes
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        _active.add(self)
        self._signal("suspend")
        if speed:
            self._thread = threading.Thread(
                target=self._cycle, args=(speed,), daemon=True
            )
            self._thread.start()
        else:
            for process in processes:
                _wait_for_status(process, psutil.STATUS_STOPPED)

    def stop(self) -> None:
        """Let the workers run at full speed again."""
        self._stopping.set()
        if self._thread:
            self._thread.join()
        if self in _active:
            self._signal("resume")
            _active.discard(self)

    def __enter__(self) -> Fault:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def _signal(self, method: str) -> None:
        for process in self._processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                getattr(process, method)()

    def _cycle(self, speed: float) -> None:
        while not self._stopping.wait(_THROTTLE_PERIOD * (1 - speed)):
            self._signal("resume")
            self._stopping.wait(_THROTTLE_PERIOD * speed)
            self._signal("suspend")


def freeze(client: Client, workers: str | Iterable[str]) -> Fault:
    """Stop worker processes where they are, as a stalled machine would.

    Parameters
    ----------
    client : distributed.Client
        A synchronous client of a cluster of processes on this machine.
    workers : str or list of str
        Their addresses.

    Returns
    -------
    Fault
        In effect already. Use it in a ``with`` block, or call its ``stop()``.
    """
    return Fault(_processes(client, workers), 0)


def throttle(client: Client, workers: str | Iterable[str], speed: float = 0.1) -> Fault:
    """Let worker processes run only part of the time, as a crowded machine would.

    Parameters
    ----------
    client : distributed.Client
        A synchronous client of a cluster of processes on this machine.
    workers : str or list of str
        Their addresses.
    speed : float
        The part of every 20 ms in which they run, between 0 and 1.

    Returns
    -------
    Fault
        In effect already. Use it in a ``with`` block, or call its ``stop()``.
    """
    if not 0 < speed < 1:
        raise ValueError(f"speed must be between 0 and 1, such as 0.1, not {speed!r}.")
    return Fault(_processes(client, workers), speed)


def kill(client: Client, workers: str | Iterable[str]) -> None:
    """End worker processes with no warning, as preemption would.

    A worker's nanny, if it has one, then starts a new worker.

    Parameters
    ----------
    client : distributed.Client
        A synchronous client of a cluster of processes on this machine.
    workers : str or list of str
        Their addresses.

    Notes
    -----
    A ``LocalCluster`` gives a nanny up if it has no worker 15 s after a kill, even if
    that is due to a later kill. To kill the same worker again and again, raise
    ``distributed.deploy.lost-worker-timeout`` in `dask.config`.
    """
    processes = _processes(client, workers)
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    for process in processes:
        _wait_for_status(process, psutil.STATUS_ZOMBIE)


def _processes(client: Client, workers: str | Iterable[str]) -> list[psutil.Process]:
    addresses = [workers] if isinstance(workers, str) else list(workers)
    known = _known.setdefault(client, {})
    for address in addresses:
        if address not in known or not known[address].is_running():
            known[address] = _find_process(client, address)
    return [known[address] for address in addresses]


def _find_process(client: Client, address: str) -> psutil.Process:
    if address not in client.nthreads():
        raise ValueError(f"{address!r} is not the address of a worker of this client.")
    try:
        found = client.run(_identify, workers=[address], callback_timeout=_LIMIT)
    except TimeoutError:
        raise TimeoutError(
            f"{address} does not answer. Is it frozen already?"
        ) from None
    host, pid, created = found[address]
    with contextlib.suppress(psutil.NoSuchProcess):
        # A process id means something else on another machine, or in a container.
        process = psutil.Process(pid)
        if host == socket.gethostname() and abs(process.create_time() - created) < 2:
            if pid == os.getpid():
                raise ValueError(
                    f"{address} runs inside this process. Start a cluster of "
                    "processes: LocalCluster(processes=True)."
                )
            return process
    raise ValueError(
        f"{address} runs on {host}, and only local workers can be reached."
    )


def _identify() -> tuple[str, int, float]:
    return socket.gethostname(), os.getpid(), psutil.Process().create_time()


def _has_reached(process: psutil.Process, status: str) -> bool:
    if (found := process.status()) != psutil.STATUS_ZOMBIE:
        return found == status
    # Linux tells of the main thread. The sockets stay open until the last has ended.
    return not psutil.LINUX or process.num_threads() <= 1


def _wait_for_status(process: psutil.Process, status: str) -> None:
    deadline = time.monotonic() + _LIMIT
    with contextlib.suppress(psutil.NoSuchProcess):
        while not _has_reached(process, status):
            if time.monotonic() > deadline:
                raise TimeoutError(f"Process {process.pid} did not become {status}.")
            time.sleep(0.001)


@atexit.register
def _stop_all() -> None:
    for fault in list(_active):
        fault.stop()
