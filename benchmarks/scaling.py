"""Growth with the rows, with the workers, and with a worker's threads."""

from time import perf_counter

import dask
import numpy as np

from benchmarks import workloads
from benchmarks.costs import share_bytes
from benchmarks.products import time_products
from benchmarks.report import ms
from benchmarks.rivals import Coded

_HEADER = ["encoding, s", "tasks, ms", "direct, ms", "largest share, MB"]
#: Each worker watches itself. In one process, 64 of them would fill a core with that.
_QUIET = {
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.tick.interval": "1h",
    "distributed.admin.tick.cycle": "1h",
    "distributed.admin.tick.limit": "1 day",
    "distributed.worker.profile.enabled": False,
}


def run(report, quick):
    rounds, columns = (1, 20) if quick else (3, 2000)
    with workloads.cluster() as client:
        rows = [
            [f"{count:,}", *_measure(client, workloads.dense(count, columns), rounds)]
            for count in (8000, 80_000)
        ]
    report.table(f"Rows, with {columns:,} columns", ["rows", *_HEADER], rows)

    workload, rows = workloads.dense(16_000, 50), []
    for n in (6, 16) if quick else (6, 16, 64):
        with dask.config.set(_QUIET), workloads.cluster(n, processes=False) as client:
            rows.append([n, *_measure(client, workload, rounds)])
    title = f"Workers, all inside the client's process, {workload.name}"
    report.table(title, ["n", *_HEADER], rows)

    workload, rows = workloads.dense(8000, columns * 2), []
    for threads in (1, 2):
        with workloads.cluster(1, threads) as client:
            rows.append([threads, *_measure(client, workload, rounds)])
    report.table(f"Threads of one worker, {workload.name}", ["threads", *_HEADER], rows)


def _measure(client, workload, rounds):
    A, questions = workload.persist(client), workloads.Questions(workload)
    Coded(client, workload, A, 60.0).close()
    encodings, tasks, direct = [], [], []
    for _ in range(rounds):
        started = perf_counter()
        first = Coded(client, workload, A, 60.0)
        encodings.append(perf_counter() - started)
        second = Coded(client, workload, A, 60.0, transport="direct")
        tasks += time_products(first, questions, 7 * rounds, np.inf)
        direct += time_products(second, questions, 7 * rounds, np.inf)
        largest = share_bytes(client).max()
        first.close()
        second.close()
    return [
        f"{np.median(encodings):.2f}",
        ms(np.median(tasks)),
        ms(np.median(direct)),
        f"{largest / 1e6:.1f}",
    ]
