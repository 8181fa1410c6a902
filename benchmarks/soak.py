"""Products under random freezes, throttles and kills, each checked against NumPy.

Three arrays take turns: one that can be computed again, one from the client's memory,
and an integer one that is lost with its workers and must be peeled out of the others.
The run fails on a wrong answer, on a product that takes 30 s, or on a leak.
"""

import gc
import itertools
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

import dask.array as da
import numpy as np
import psutil

from benchmarks import workloads
from benchmarks.report import Report, ms, parser
from dask_cpcode import coded, testing

_LIMIT = 30


def disturb(client, arrays, rng, stopping, faults):
    """At most two workers at a time. One that is killed counts until it is replaced."""
    for turn in itertools.count():
        if stopping.wait(rng.uniform(0, 0.1)):
            return
        pair = rng.sample(workloads.addresses(client), 2)
        testing.freeze(client, pair).stop()
        killed = rng.randint(1, 2) if turn % 10 == 1 else 0
        slow = rng.choice([testing.freeze, testing.freeze, testing.throttle])
        with slow(client, pair[killed:]):
            testing.kill(client, pair[:killed])
            stopping.wait(rng.uniform(0.01, 0.5))
        faults.update({"kill": killed, slow.__name__: 2 - killed})
        if killed:
            for C in arrays:
                C.wait(2 * _LIMIT)


def multiply(cases, count, rng, times):
    for C, matrix in itertools.islice(itertools.cycle(cases), count):
        x = (rng.standard_normal(matrix.shape[1]) * 2**20).astype(matrix.dtype)
        started = perf_counter()
        y = C @ x
        times.append(perf_counter() - started)
        if matrix.dtype.kind == "i":
            np.testing.assert_array_equal(y, matrix @ x)
        else:
            scale = np.linalg.norm(matrix, axis=1) * np.linalg.norm(x)
            np.testing.assert_array_less(abs(y - matrix @ x), 1e-13 * scale)


def census(client):
    gc.collect()
    process = psutil.Process()
    return {
        "client and scheduler, MB": process.memory_info().rss // 10**6,
        "scheduler's tasks": len(client.cluster.scheduler.tasks),
        "open connections": len(process.net_connections()),
    }


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seed", type=int, default=0)
    options = arguments.parse_args()
    report = Report(options.out, "soak")
    total, stages = (1500, 2) if options.quick else (10_000, 5)
    rng, schedule = np.random.default_rng(options.seed), random.Random(options.seed)
    workload, integers = workloads.dense(1200, 200), rng.integers(2**62, size=(900, 50))
    times, faults, counts = [], Counter(), []

    with workloads.cluster() as client, ThreadPoolExecutor(1) as pool:
        parts = [
            da.from_delayed(client.scatter(part, workers=[worker]), part.shape, int)
            for part, worker in zip(
                np.split(integers, 6), workloads.addresses(client), strict=True
            )
        ]
        common = {"timeout": _LIMIT, "transport": "direct"}
        cases = [
            (coded(workload.persist(client), timeout=_LIMIT), workload.local),
            (coded(workload.local, **common), workload.local),
            (coded(da.concatenate(parts), **common), integers),
        ]
        arrays = [C for C, _ in cases]
        for C in arrays:
            C.wait()
        for _ in range(stages):
            stopping = threading.Event()
            trouble = pool.submit(disturb, client, arrays, schedule, stopping, faults)
            try:
                multiply(cases, total // stages, rng, times)
            finally:
                stopping.set()
            trouble.result()
            counts.append(census(client))
        decoded = sum(C.stats().decoded for C in arrays)

    report.say(
        f"{len(times):,} products, all right; {decoded:,} were decoded. Median "
        f"{ms(np.median(times))} ms, slowest {ms(max(times))} ms. Faults, counted by "
        f"worker: {dict(faults)}."
    )
    after = [f"{total * (stage + 1) // stages:,}" for stage in range(stages)]
    rows = [[name, *(count[name] for count in counts)] for name in counts[0]]
    report.table("After so many products", ["", *after], rows)
    # A repaired share has tasks of its own, and a worker up to four connections. A
    # leak of one in ten products would break these bounds.
    grown = [name for name, first, *_, last in rows[1:] if last > first + 60]
    grown += [name for name, first, *_, last in rows[:1] if last > 1.1 * first]
    if grown:
        raise SystemExit(f"These have grown: {', '.join(grown)}.")
    if not (decoded and faults["kill"]):
        raise SystemExit("The run was too short for a kill and a decoding.")


if __name__ == "__main__":
    main()
