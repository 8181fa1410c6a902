"""What coding costs besides the product: encoding, memory and decoding."""

import threading
from time import perf_counter

import numpy as np
import psutil

from benchmarks import workloads
from benchmarks.products import time_products
from benchmarks.report import ms
from benchmarks.rivals import OURS, PLAIN, RIVALS
from dask_cpcode import coded
from dask_cpcode.codes.cross_parity import CrossParity
from dask_cpcode.stripes import blocks

_MB = 1e6


def run(report, quick):
    matrices = [
        workloads.dense(1200, 500),
        workloads.dense(8000, 10_000),
        workloads.banded(12_000, 0.95),
        workloads.dense(2_000_000, 50),
    ]
    rows = [
        _measure(workload, 1 if quick else 5)
        for workload in ([workloads.dense(2400, 50)] if quick else matrices)
    ]
    for title, (first, *others) in [
        ("Encoding", [row[0] for row in rows]),
        ("Memory, MB", [row[1] for row in rows]),
        ("Decoding, two data workers missing", [row[2] for row in rows]),
    ]:
        report.table(title, list(first), [row.values() for row in (first, *others)])


class PeakMemory:
    """Each process's peak inside ``with``, over its size when this was made."""

    def __init__(self, processes):
        self._processes = processes
        self._start = self._sample()
        self._peaks = self._start
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch)

    @property
    def growth(self):
        return self._peaks - self._start

    def _sample(self):
        return np.array([process.memory_info().rss for process in self._processes])

    def _watch(self):
        while not self._done.wait(0.005):
            self._peaks = np.maximum(self._peaks, self._sample())

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._done.set()
        self._thread.join()


def share_bytes(client):
    """The bytes of the shares, on each worker in the order of their names."""

    def held(dask_worker):
        data = dask_worker.data
        return sum(data[key].__sizeof__() for key in data if "share" in str(key))

    found = client.run(held)
    return np.array([found[address] for address in workloads.addresses(client)])


def _measure(workload, rounds):
    questions = workloads.Questions(workload)
    with workloads.cluster() as client:
        A, shares, growth = _encode_watched(client, workload, questions)
        encodings, times = [], {name: [] for name in (PLAIN, *OURS.values())}
        for _ in range(rounds):
            started = perf_counter()
            rivals = {OURS["tasks"]: RIVALS[OURS["tasks"]](client, workload, A, 60.0)}
            encodings.append(perf_counter() - started)
            for name in (PLAIN, OURS["direct"]):
                rivals[name] = RIVALS[name](client, workload, A, 60.0)
            for name, rival in rivals.items():
                times[name] += time_products(rival, questions, 4 * rounds, np.inf)
            for rival in rivals.values():
                rival.close()
    encoding = np.median(encodings)
    plain, tasks, direct = (np.median(sample) for sample in times.values())
    part = blocks.nbytes(workload.local) / workloads.WORKERS
    allowed = part + 2 * shares
    worst = (growth[1:] / allowed).argmax()
    decoding = _decoding_seconds(workload.shape[0])

    def pays_after(ours):
        return f"{encoding / (plain - ours):.0f}" if ours < plain else "never"

    return (
        {
            "matrix": workload.name,
            "seconds": f"{encoding:.2f}",
            "in plain products": f"{encoding / plain:.0f}",
            "products to pay off, tasks": pays_after(tasks),
            "direct": pays_after(direct),
        },
        {
            "matrix": workload.name,
            "a worker's part of A": f"{part / _MB:.0f}",
            "its share": f"{shares[worst] / _MB:.0f}",
            "its peak": f"{growth[1 + worst] / _MB:.0f}",
            "peak over part + 2 shares": f"{growth[1 + worst] / allowed[worst]:.2f}",
            "client's peak": f"{growth[0] / _MB:.0f}",
        },
        {
            "matrix": workload.name,
            "ms": f"{decoding * 1e3:.2f}",
            "a direct product, ms": ms(direct),
            "part of it": f"{decoding / direct:.1%}",
        },
    )


def _encode_watched(client, workload, questions):
    """A, the shares' bytes, and the peak growth of the client and of each worker."""
    with coded(workloads.dense(600, 10).persist(client)) as warm_up:  # Imports.
        warm_up.wait()
    pids = client.run(lambda: psutil.Process().pid)
    workers = [psutil.Process(pids[at]) for at in workloads.addresses(client)]
    peak = PeakMemory([psutil.Process(), *workers])
    A = workload.persist(client)
    with peak:
        rival = RIVALS[OURS["direct"]](client, workload, A, 60.0)
        time_products(rival, questions, 5, np.inf)
    shares = share_bytes(client)
    rival.close()
    return A, shares, peak.growth


def _decoding_seconds(rows):
    code = CrossParity.design(6, 4, None, rows)
    groups = -(-rows // code.group_rows)
    answers = {at: np.ones((groups, code.job_count(at), 1)) for at in range(4)}
    times = []
    for _ in range(21):
        started = perf_counter()
        code.decode(answers)
        times.append(perf_counter() - started)
    return np.median(times)
