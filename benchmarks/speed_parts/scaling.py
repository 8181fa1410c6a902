"""This part times products as the rows, the threads and the workers grow in number."""

import contextlib
from time import perf_counter, process_time

import dask
import numpy as np

from benchmarks.harness import many_workers, workloads
from benchmarks.harness.report import ms
from benchmarks.harness.timing import time_products
from benchmarks.rivals import Coded
from dask_cpcode import testing
from dask_cpcode._codes.sizing import CodeRequest
from dask_cpcode._stripes import policy

_HEADER = ["protected, s", "tasks, ms", "direct, ms", "largest share, MB"]


def run(report, quick, names=None):
    for name in names or ROWS:
        ROWS[name](report, quick)


def _rows_and_threads(report, quick):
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


def _processes(n):
    """Return the workers of each process that may be frozen, and of two that are not.

    Each of the first s processes holds one worker of every set.
    """
    request = CodeRequest()
    stragglers, sets = request.arrange([0] * n, request.sizes(n)[1])
    victims = [[members[-1 - at] for members in sets] for at in range(stragglers)]
    others = sorted(set(range(n)).difference(*victims))
    return victims, [others[::2], others[1::2]]


def _many_workers(report, quick):
    n, count = (24, 2) if quick else (144, 10)
    victims, others = _processes(n)
    stragglers, sets = len(victims), len(victims[0])
    workload, rows = workloads.dense(600 * n, 500, chunks=n), []
    questions = workloads.Questions(workload)
    with many_workers.cluster([*victims, *others]) as client:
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
            f"arguments: {sets} sets, {stragglers} stragglers in each, scheme "
            f"{C.scheme}, protected after {protected:.1f} s."
        )
        for frozen in (0, 1, stragglers):
            with contextlib.ExitStack() as faults:
                for names in victims[:frozen]:
                    faults.enter_context(testing.freeze(client, workers[names[0]]))
                for transport, rival in rivals.items():
                    cells = _both_ways(rival, questions, count, bool(frozen))
                    rows.append([frozen * sets, frozen, transport, *cells])
            workloads.settle(client)
        for rival in rivals.values():
            rival.close()
    header = ["frozen", "in each set", "transport", "A, ms", "Aᵀ, ms", "decoded"]
    report.table(f"{n} workers: median / slowest, every answer right", header, rows)


def _aggregators(report, quick):
    """Time products with an aggregator for each set, and with none, on one array."""
    n, columns, count = (24, 12_000, 2) if quick else (60, 5000, 20)
    victims, others = _processes(n)
    sets = len(victims[0])
    if not policy.aggregates_by_set(n, sets, 8 * columns):
        raise AssertionError("So short an x gets no aggregators.")
    workload = workloads.dense((20 if quick else 100) * n, columns, chunks=n)
    questions, rivals, rows = workloads.Questions(workload), {}, []
    with many_workers.cluster([*victims, *others]) as client:
        A, workers = workload.persist(client), workloads.addresses(client)
        for name, setting in {"auto": "auto", "false": False}.items():
            with dask.config.set({"cpcode.aggregate": setting}):
                rivals[name] = Coded(client, workload, A, 60.0, transport="direct")
            _both_ways(rivals[name], questions, 3, False)  # This opens the connections.
        if rivals["auto"].array.workers != workers:
            raise AssertionError("The positions are not those that were planned for.")
        for frozen in (False, True):
            with contextlib.ExitStack() as faults:
                if frozen:
                    faults.enter_context(testing.freeze(client, workers[victims[0][0]]))
                for name, rival in rivals.items():
                    cells = _both_ways(rival, questions, count, frozen)
                    cpu = _client_seconds(rival, questions, count)
                    rows.append([frozen * sets, name, *cells, ms(cpu)])
        workloads.settle(client)
        for rival in rivals.values():
            rival.close()
    title = f"Aggregators: {n} workers in {sets} sets, {workload.name}"
    header = ["frozen", "cpcode.aggregate", "A, ms", "Aᵀ, ms", "decoded"]
    report.table(
        f"{title}: median / slowest, every answer right",
        [*header, "client's CPU for A, ms"],
        rows,
    )


def _client_seconds(rival, questions, count):
    """Return the mean CPU time of the client in a product, without its check."""
    started = process_time()
    answers = [rival.matvec(questions.x(number)) for number in range(count)]
    used = process_time() - started
    for number, y in enumerate(answers):
        questions.check(number, y)
    return used / count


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


ROWS = {
    "rows-and-threads": _rows_and_threads,
    "many-workers": _many_workers,
    "aggregators": _aggregators,
}
