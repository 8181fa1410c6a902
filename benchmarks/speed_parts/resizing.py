"""This part measures how an array follows a cluster that changes its size."""

import contextlib
import random
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from time import perf_counter, sleep

import dask
import numpy as np
import psutil

from benchmarks.harness import workloads
from benchmarks.harness.conditions import CONDITIONS, CORE_EACH
from benchmarks.harness.report import ms
from benchmarks.harness.targets import Target, ratio, tabulate
from benchmarks.harness.timing import time_products
from benchmarks.speed_parts import fits
from dask_cpcode import coded, testing

#: Seconds between preemptions, and their number. A rival might else never end.
_PREEMPTIONS, _MOST = 4, 8


class _Rival:
    tolerance = 1e-13

    def __init__(self, C):
        self.matvec = self.rmatvec = C.matvec


def _until_on(C, n, questions):
    """The times of the products until the array is protected on n workers."""
    times, started = [], perf_counter()
    while not (C.n == n and ", protected" in repr(C)):
        times += time_products(_Rival(C), questions, 2)
        if perf_counter() - started > 120:
            raise TimeoutError(f"{C} has not moved to {n} workers.")
    return times


def _grow_and_shrink(quick):
    workload = workloads.dense(*((600, 50) if quick else (5000, 5000)), chunks=24)
    questions = workloads.Questions(workload)
    with workloads.cluster(3) as client:
        workloads.warm_up(client)
        C = coded(workload.persist(client))
        C.wait(60)
        client.cluster.scale(6)
        client.wait_for_workers(6)
        started = perf_counter()
        during = _until_on(C, 6, questions)
        took = perf_counter() - started
        with coded(workload.persist(client)) as fresh:
            fresh.wait(60)
            times = {C: [], fresh: []}
            for array in [*times] * (1 if quick else 6):
                time_products(_Rival(array), questions, 3)
                with CONDITIONS[CORE_EACH](client, 0):
                    times[array] += time_products(_Rival(array), questions, 15)
        with ThreadPoolExecutor(1) as pool:
            leaving = workloads.addresses(client)[:3]
            retiring = pool.submit(client.retire_workers, leaving, close_workers=True)
            during += _until_on(C, 3, questions)
            retiring.result()
        C.close()
    measure = f"3 grow to 6, a core each, over an array made on 6, {workload.name}"
    yield ratio(measure, *times.values(), 1.1)
    yield Target("seconds from the sixth worker until protected on six", took, 30, "")
    yield Target(
        "slowest product while 3 grow to 6 and retire to 3, seconds",
        max(during),
        1,
        f"median {ms(np.median(during))} ms, of {len(during)}",
    )


def _sent():
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def _trickle(quick):
    workload = workloads.dense(*((600, 50) if quick else (5000, 5000)), chunks=16)
    most, gap = (3, 0) if quick else (16, 2)
    with workloads.cluster(2) as client:
        A = workload.persist(client)
        with coded(A) as C:
            C.wait(60)
            before, sizes = _sent(), {C.n}
            for size in range(3, most + 1):
                client.cluster.scale(size)
                sleep(gap)
                sizes.add(C.n)
            client.wait_for_workers(most)
            C.wait(120)
            moved = _sent() - before
            questions = workloads.Questions(workload)
            time_products(_Rival(C), questions, 1)
        before = _sent()
        with coded(A, n=most) as C:
            C.wait(120)
            once = _sent() - before
    yield Target(
        f"2 grow to {most}, one every {gap} s: bytes moved, over one encoding there",
        moved / once,
        4,
        f"{moved / 1e6:.0f} / {once / 1e6:.0f} MB; n was {sorted({*sizes, most})}",
    )


@contextlib.contextmanager
def _preempted(client, seed):
    """A nanny replaces each worker that is killed."""
    rng, done = random.Random(seed), threading.Event()

    def preempt():
        for turn in range(_MOST):
            if done.wait(_PREEMPTIONS if turn else 0.5):
                return
            testing.kill(client, rng.choice(workloads.addresses(client)))

    with ThreadPoolExecutor(1) as pool:
        killer = pool.submit(preempt)
        try:
            yield
        finally:
            done.set()
            killer.result()


def _fit_until_done(name, X, y):
    """Returns the restarts. dask-ml fails if its scattered coefficients are lost."""
    for restarts in range(_MOST):
        with contextlib.suppress(*[CancelledError] * (name != "ours")):
            fits.fit(name, X, y)
            return restarts
    fits.fit(name, X, y)
    return _MOST


def _preempted_fit(quick):
    workload = workloads.dense(*((600, 10) if quick else (100_000, 500)), chunks=12)
    times, restarts = {name: [] for name in fits.MODELS}, 0
    # Else Dask gives up a task that was on three workers as they died.
    patient = dask.config.set({"distributed.scheduler.allowed-failures": 1000})
    with patient, workloads.cluster() as client:
        for seed, name in ((s, n) for s in range(1 if quick else 2) for n in times):
            client.wait_for_workers(workloads.WORKERS)
            workloads.warm_up(client)
            X = workload.persist(client)
            y = fits.persist_labels(client, X)
            with contextlib.nullcontext() if quick else _preempted(client, seed):
                started = perf_counter()
                restarts += _fit_until_done(name, X, y)
                times[name].append(perf_counter() - started)
    measure = f"a fit with a preemption every {_PREEMPTIONS} s, over dask-ml's"
    row = ratio(f"{measure}, {workload.name}", times["ours"], times["dask-ml"], 0.25)
    yield row._replace(basis=f"{row.basis}; dask-ml started again {restarts} times")


ROWS = {"resize": _grow_and_shrink, "trickle": _trickle, "preempted": _preempted_fit}


def run(report, quick, names=None):
    tabulate(report, {name: list(ROWS[name](quick)) for name in names or ROWS})
