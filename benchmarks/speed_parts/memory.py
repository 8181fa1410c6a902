"""This part measures peak memory while encoding, and products on full workers."""

import contextlib
import warnings
from collections import defaultdict
from time import perf_counter

import numpy as np

from benchmarks.harness import workloads
from benchmarks.harness.targets import Target, ratio, tabulate
from benchmarks.speed_parts.costs import PeakMemory
from dask_cpcode import StorageWarning, coded
from dask_cpcode._stripes import blocks

_LIMIT, _COLUMNS = 1e9, 1000


def _peaks(quick):
    matrices = {
        0.85: workloads.dense(8000, 10_000),
        2.2: workloads.banded(12_000, 0.95),
    }
    for target, workload in matrices.items():
        workload = workloads.dense(2400, 50) if quick else workload
        with workloads.cluster() as client:
            workloads.warm_up(client)
            A = workload.persist(client)
            with PeakMemory(workloads.processes(client)) as peak, coded(A) as C:
                C.wait(120)
        total = peak.growth.sum()
        yield Target(
            f"the workers' peaks while encoding, in copies of A, {workload.name}",
            total / blocks.nbytes(workload.local),
            target,
            f"{total / 1e6:.0f} MB",
        )


@contextlib.contextmanager
def _filled(part, quick):
    """A cluster with default settings, and an A that takes this part of its memory."""
    rows = 720 if quick else int(part * _LIMIT * workloads.WORKERS / 8 / _COLUMNS)
    options = {} if quick else {"memory_limit": _LIMIT}
    with workloads.cluster(**options) as client, warnings.catch_warnings():
        warnings.simplefilter("ignore", StorageWarning)
        workloads.warm_up(client)
        workload = workloads.dense(rows, _COLUMNS, chunks=12 * workloads.WORKERS)
        yield workload.persist(client)


def _in_turns(ways, rounds, each):
    """``ways`` are functions of x, whose answers must agree."""
    times, x = defaultdict(list), np.random.default_rng(0).standard_normal(_COLUMNS)
    expected = None
    for name in [*ways] * rounds:
        for number in range(each + 1):
            started = perf_counter()
            y = ways[name](x)
            times[name] += [perf_counter() - started] if number else []
            expected = y if expected is None else expected
            np.testing.assert_allclose(y, expected, rtol=0, atol=1e-10)
    return times.values()


def _half_full(quick):
    with _filled(0.45, quick) as A, coded(A) as C, coded(A, stragglers=0) as bare:
        C.wait(300), bare.wait(300)
        times = _in_turns({"ours": C.dot, "bare": bare.dot}, 1 if quick else 5, 4)
        state = repr(C).rpartition("k=")[2].partition(", ")[2].rstrip(">")
    yield ratio(f"A at 45% of memory ({state}), over stragglers=0", *times, 1.15)


def _overfull(quick):
    with _filled(1.2, quick) as A, coded(A) as C:
        C.wait(600)
        ways = {"ours": C.dot, "plain": lambda x: (A @ x).compute()}
        times = _in_turns(ways, 1, 2)
    yield ratio("A at 120% of memory, over plain Dask", *times, 1)


ROWS = {"peaks": _peaks, "half-full": _half_full, "overfull": _overfull}


def run(report, quick, names=None):
    tabulate(report, {name: list(ROWS[name](quick)) for name in names or ROWS})
