"""This part measures the set-up time and the memory that coding costs, by matrix."""

import threading
from time import perf_counter

import numpy as np
import psutil

from benchmarks.harness import workloads
from benchmarks.harness.report import ms
from benchmarks.harness.timing import time_products
from benchmarks.rivals import PLAIN, RIVALS, Coded
from dask_cpcode._stripes import blocks


def run(report, quick):
    matrices = [
        workloads.dense(8000, 10_000),
        workloads.banded(12_000, 0.95),
        workloads.dense(2_000_000, 50),
    ]
    times, memory = zip(
        *map(_measure, [workloads.dense(2400, 50)] if quick else matrices), strict=True
    )
    for title, rows in [("Set-up, ms", times), ("Memory, in copies of A", memory)]:
        report.table(title, list(rows[0]), [row.values() for row in rows])


class PeakMemory:
    """Each process's peak inside ``with``, over its size when this was made."""

    def __init__(self, processes):
        self._processes = processes
        self._start = self._peaks = workloads.resident(processes)
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch)

    @property
    def growth(self):
        return self._peaks - self._start

    def _watch(self):
        while not self._done.wait(0.005):
            self._peaks = np.maximum(self._peaks, workloads.resident(self._processes))

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._done.set()
        self._thread.join()


def _measure(workload):
    questions, first, protected = workloads.Questions(workload), [], []
    with workloads.cluster() as client:
        workloads.warm_up(client)
        A = workload.persist(client)
        # First, as later builds would reuse freed memory.
        with PeakMemory([psutil.Process(), *workloads.processes(client)]) as peak:
            rival = Coded(client, workload, A, 60.0)
            for transposed in (False, True):
                time_products(rival, questions, 5, transposed=transposed)
        held, scheme = workloads.piece_bytes(client), rival.array.scheme
        rival.close()
        plain = time_products(RIVALS[PLAIN](client, workload, A, 60.0), questions, 7)
        for number in range(3):
            workloads.settle(client)
            started = perf_counter()
            rival = Coded(client, workload, A, 60.0, wait=False)
            y = rival.matvec(questions.x(number))
            first.append(perf_counter() - started)
            rival.array.wait(60)
            protected.append(perf_counter() - started)
            questions.check(number, y)
            rival.close()
    times = {"a plain product": plain, "first answer": first, "protected": protected}
    sizes = {
        "largest share": held[:, 0].max(),
        "new in all shares": held[:, 1].sum(),
        "sum of the workers' peaks": peak.growth[1:].sum(),
        "highest worker's peak": peak.growth[1:].max(),
        "client's peak": peak.growth[0],
    }
    whole, label = blocks.nbytes(workload.local), {"matrix": workload.name}
    return (
        label | {"scheme": scheme} | {k: ms(np.median(t)) for k, t in times.items()},
        label | {name: f"{size / whole:.2f}" for name, size in sizes.items()},
    )
