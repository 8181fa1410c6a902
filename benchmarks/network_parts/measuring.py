"""This module runs the cases of the network benchmark, and measures each of them.

A case is one job, in our way or in plain Dask, under one fault. Healthy cases share a
cluster. After a fault or a failure the next case gets a new one, so that every loss
is new to the cluster, and no case pays for the one before it.
"""

import contextlib
import sys
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.harness.network import FAR, NEAR, Link, Network, RemoteError
from benchmarks.harness.network_cluster import start_cluster
from benchmarks.network_parts.jobs import Job, JobRunner

#: Loading a job's inputs, or checking its answer, may take this many seconds.
_SET_UP_LIMIT = 240


class ClientKind(NamedTuple):
    """This says how the client reaches the cluster."""

    link: Link
    direct_to_workers: bool | None

    @property
    def is_far(self):
        return self.link == FAR


CLIENTS = {
    "near": ClientKind(NEAR, None),
    "far": ClientKind(FAR, None),
    "indirect": ClientKind(NEAR, False),
    "far-indirect": ClientKind(FAR, False),
}


class Fault(NamedTuple):
    """A fault has a name for the tables, and a function that harms a `Network`."""

    name: str
    apply: Callable


HEALTHY = Fault("healthy", lambda network: None)


class Case(NamedTuple):
    """A case is one job under one fault, either on a coded array or in plain Dask."""

    job: Job
    ours: bool
    fault: Fault = HEALTHY
    #: The job runs this many times after `warm_ups` runs that are not measured.
    repeats: int = 1
    warm_ups: int = 0
    #: One run may take this many seconds.
    limit: float = 60.0


class Result(NamedTuple):
    """This holds each run of a case: its seconds, and the MB on two kinds of link.

    A run that passed its limit or failed has infinite seconds, and the MB until then.
    """

    seconds: list[float]
    client_mb: list[float]
    busiest_worker_mb: list[float]
    #: This has the traceback of an error or of a wrong answer.
    failure: str | None = None

    @property
    def finished(self):
        return bool(np.isfinite(self.seconds).all())


def measure(cases, workers, client):
    """Yield the result of each case, on clusters of so many workers."""
    waiting = deque(cases)
    while waiting:
        with Network() as network:
            scheduler = start_cluster(network, workers, client.link)
            runner = network.create(
                "client", JobRunner, scheduler, client.direct_to_workers
            )
            while waiting:
                case = waiting.popleft()
                result = _measure_case(network, runner, case)
                yield result
                if case.fault is not HEALTHY or not result.finished:
                    break


def _measure_case(network, runner, case):
    runs, failure = [], None
    try:
        runner.call("prepare", case.job, case.ours, limit=_SET_UP_LIMIT)
        for _ in range(case.warm_ups):
            runner.call("run", case.ours, limit=_SET_UP_LIMIT)
        case.fault.apply(network)
        for _ in range(case.repeats):
            runs.append(_measure_run(network, runner, case))
            if np.isinf(runs[-1][0]):
                break
            runner.call("check", limit=_SET_UP_LIMIT)
    except (RemoteError, TimeoutError) as error:
        failure = str(error)
        print(failure, file=sys.stderr)
        runs.append((np.inf, np.nan, np.nan))
    return Result(*map(list, zip(*runs, strict=True)), failure)


def _measure_run(network, runner, case):
    before, seconds = network.traffic(), np.inf
    with contextlib.suppress(TimeoutError):
        seconds = runner.call("run", case.ours, limit=case.limit)
    mb = {host: (now - before[host]) / 1e6 for host, now in network.traffic().items()}
    return seconds, mb["client"], max(mb[host] for host in mb if "worker" in host)
