"""This part times products as the rows, the threads and the workers grow in number."""

import contextlib
from time import perf_counter

import numpy as np

from benchmarks.harness import many_workers, workloads
from benchmarks.harness.report import ms
from benchmarks.harness.timing import time_products
from benchmarks.rivals import Coded
from dask_cpcode import testing
from dask_cpcode._codes.sizing import CodeRequest

_HEADER = ["protected, s", "tasks, ms", "direct, ms", "largest share, MB"]


def run(report, quick):
    columns, count = (20, 3) if quick else (1000, 20)
    with workloads.cluster() as client:
        workloads.warm_up(client)
        rows = [
            [f"{size:,}", *_measure(client, workloads.dense(size, columns), count)]
            for size in (8000, 80_000)
        ]
    report.table(f"Rows, with {columns:,} columns", ["rows", *_HEADER], rows)

    workload, rows = workloads.dense(8000, columns * 4), []
    for threads in (2,) if quick else (1, 2):
        with workloads.cluster(1, threads) as client:
            rows.append([threads, *_measure(client, workload, count, stragglers=0)])
    report.table(f"Threads of one worker, {workload.name}", ["threads", *_HEADER], rows)

    _many_workers(report, 24 if quick else 144, 2 if quick else 10)


def _measure(client, workload, count, **options):
    A, questions = workload.persist(client), workloads.Questions(workload)
    started = perf_counter()
    tasks = Coded(client, workload, A, 60.0, **options)
    protected = perf_counter() - started
    direct = Coded(client, workload, A, 60.0, transport="direct", **options)
    times = [time_products(rival, questions, count) for rival in (tasks, direct)]
    largest = workloads.piece_bytes(client)[:, 0].max()
    tasks.close()
    direct.close()
    medians = (ms(np.median(sample)) for sample in times)
    return [f"{protected:.2f}", *medians, f"{largest / 1e6:.1f}"]


def _many_workers(report, n, count):
    """Each of s processes holds one worker of every set. Two more hold the others."""
    request = CodeRequest()
    stragglers, sets = request.arrange([0] * n, request.sizes(n)[1])
    victims = [[members[-1 - at] for members in sets] for at in range(stragglers)]
    others = sorted(set(range(n)).difference(*victims))
    workload, rows = workloads.dense(600 * n, 500, chunks=n), []
    questions = workloads.Questions(workload)
    with many_workers.cluster([*victims, others[::2], others[1::2]]) as client:
        A, workers = workload.persist(client), workloads.addresses(client)
        started = perf_counter()
        rivals = {"tasks": Coded(client, workload, A, 60.0)}
        protected = perf_counter() - started
        rivals["direct"] = Coded(client, workload, A, 60.0, transport="direct")
        C = rivals["direct"].array
        if (C.workers, C.k) != (workers, n - stragglers):
            raise AssertionError("The positions are not those that were planned for.")
        report.say(
            f"{n} workers in {stragglers + 2} processes, {workload.name}, default "
            f"arguments: {len(sets)} sets, {stragglers} stragglers in each, scheme "
            f"{C.scheme}, protected after {protected:.1f} s."
        )
        for frozen in (0, 1, stragglers):
            with contextlib.ExitStack() as faults:
                for names in victims[:frozen]:
                    faults.enter_context(testing.freeze(client, workers[names[0]]))
                for transport, rival in rivals.items():
                    cells = _both_ways(rival, questions, count, bool(frozen))
                    rows.append([frozen * len(sets), frozen, transport, *cells])
            workloads.settle(client)
        for rival in rivals.values():
            rival.close()
    header = ["frozen", "in each set", "transport", "A, ms", "Aᵀ, ms", "decoded"]
    report.table(f"{n} workers: median / slowest, every answer right", header, rows)


def _both_ways(rival, questions, count, must_decode):
    def decoded():
        return rival.array.stats().decoded + rival.array.T.stats().decoded

    before = decoded()
    times = [time_products(rival, questions, count, transposed=t) for t in (0, 1)]
    if np.inf in times[0] + times[1]:
        raise AssertionError("A product got no answer.")
    covered = decoded() - before
    if must_decode and covered < 2 * count:
        raise AssertionError("A product was not decoded, though workers were frozen.")
    cells = (f"{ms(np.median(sample))} / {ms(max(sample))}" for sample in times)
    return [*cells, f"{covered} of {2 * count}"]
