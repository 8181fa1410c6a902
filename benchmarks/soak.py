"""Products under freezes, throttles, kills and resizes, each checked against NumPy.

A few threads multiply forward and transposed, on both transports. Most of the arrays
are scattered, so their source is lost with the first kill, and their rows must be
peeled out of the other shares. The run fails on a wrong answer, on a product that takes
30 s, or on a leak beyond what Dask adds for as many kills with no array open.
"""

import faulthandler
import gc
import itertools
import random
import sys
import threading
from collections import Counter
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from time import perf_counter, sleep

import dask
import dask.array as da
import numpy as np
import psutil
from dask.utils import key_split
from distributed.utils import get_mp_context

from benchmarks.harness import workloads
from benchmarks.harness.report import Report, ms, parser
from dask_cpcode import coded, testing

_LIMIT, _CALLERS = 30, 3
#: A new worker costs seconds of a core, so only one turn in so many has a kill.
_KILL_EVERY, _RESIZE_EVERY = 40, 400
#: Products, stages, the MB that the second half may add, and the control's kills. In a
#: short run, caches and pools of connections are still filling up.
FULL, QUICK = (100_000, 10, 2, 40), (2400, 2, 8, 0)
_RESIDENT = "client and scheduler, MB"
_SETTINGS = {
    # Dask's logs are bounded, but fill for up to an hour, which would hide a leak.
    "distributed.admin.system-monitor.log-length": 10,
    "distributed.admin.low-level-log-length": 50,
    "distributed.admin.log-length": 50,
    "distributed.scheduler.events-cleanup-delay": "1s",
    "cpcode.patience": "3s",
    # A new worker then has its imports made.
    "distributed.worker.multiprocessing-method": "forkserver",
}


class Case:
    def __init__(self, source, matrix, transport):
        self.C = coded(source, timeout=_LIMIT, transport=transport)
        self.transport, self._A = transport, matrix
        self._norms = np.linalg.norm(matrix, axis=1)

    def multiply(self, rng, transposed):
        """The seconds of one checked product."""
        C, A = (self.C.T, self._A.T) if transposed else (self.C, self._A)
        x = (rng.standard_normal(A.shape[1]) * 2**20).astype(A.dtype)
        started = perf_counter()
        y = C @ x
        took = perf_counter() - started
        scale = abs(x) @ self._norms if transposed else self._norms * np.linalg.norm(x)
        errors = abs(np.asarray(y) - A @ x)
        right = errors == 0 if A.dtype.kind == "i" else errors <= 1e-13 * scale
        if not right.all():
            raise AssertionError(f"{C} on {self.transport} is off by {errors.max()}.")
        return took


class Caller:
    """One thread's products. Its records have a fixed size, so they are no leak."""

    EDGES = np.geomspace(1e-4, _LIMIT, 500)

    def __init__(self, cases, seed):
        self._rng = np.random.default_rng(seed)
        self._turns = itertools.cycle(itertools.product(cases, (False, True)))
        self.histogram, self.slowest = np.zeros(len(self.EDGES) + 1, int), 0.0

    def run(self, count, stopping):
        for case, transposed in itertools.islice(self._turns, count):
            if stopping.is_set():
                return
            took = case.multiply(self._rng, transposed)
            self.histogram[self.EDGES.searchsorted(took)] += 1
            self.slowest = max(self.slowest, took)


def disturb(client, cases, rng, stopping, faults):
    """At most two workers at a time. One that is killed counts until it is replaced."""
    for turn in itertools.count():
        if stopping.wait(rng.uniform(0, 0.1)):
            return
        pair = rng.sample(workloads.addresses(client), 2)
        testing.freeze(client, pair).stop()
        killed = rng.randint(1, 2) if turn % _KILL_EVERY == 1 else 0
        slow = rng.choice([testing.freeze, testing.freeze, testing.throttle])
        with slow(client, pair[killed:]):
            testing.kill(client, pair[:killed])
            stopping.wait(rng.uniform(0.01, 0.5))
        faults.update({"kill": killed, slow.__name__: 2 - killed})
        if killed:
            resize(client, cases, workloads.WORKERS)
        if turn % _RESIZE_EVERY == 5:
            for size in (workloads.WORKERS + 2, workloads.WORKERS):
                client.cluster.scale(size)
                resize(client, cases, size)
            faults.update(resize=2, kill=2)  # A LocalCluster does not retire them.


def resize(client, cases, size):
    """Return once the cluster and every array have this size."""
    deadline = perf_counter() + 2 * _LIMIT
    while True:
        for case in cases:
            case.C.wait(2 * _LIMIT)
        if {len(client.nthreads()), *(case.C.n for case in cases)} == {size}:
            return
        if perf_counter() > deadline:
            raise SystemExit(f"The arrays have not followed the cluster to {size}.")
        sleep(0.05)


def dasks_own_growth(client, kills):
    """MB for each kill, with no array open, once Dask's logs have filled."""
    sizes = []
    for turn in range(2 * kills):
        victim = workloads.addresses(client)[turn % workloads.WORKERS]
        testing.kill(client, victim)
        while len(client.nthreads().keys() - {victim}) < workloads.WORKERS:
            sleep(0.05)
        if turn % kills == kills - 1:
            sizes.append(census(client)[_RESIDENT])
    return max(0, sizes[1] - sizes[0]) / kills if kills else 0


def make_cases(client, rng):
    """The cases, and the futures of their scattered chunks."""
    scattered = []

    def unrepeatable(matrix, transport):
        chunks, workers = [], workloads.addresses(client)
        for part, worker in zip(np.split(matrix, len(workers)), workers, strict=True):
            scattered.append(client.scatter(part, workers=[worker]))
            chunks.append(da.from_delayed(scattered[-1], part.shape, part.dtype))
        return Case(da.concatenate(chunks), matrix, transport)

    workload = workloads.dense(600, 60)
    cases = [
        unrepeatable(rng.standard_normal((600, 60)), "tasks"),
        unrepeatable(rng.integers(2**62, size=(600, 30)), "direct"),
        # So tall that a forward product asks for rows first, as a large one does.
        unrepeatable(rng.standard_normal((25_200, 3)), "direct"),
        Case(workload.persist(client), workload.local, "direct"),
        Case(workload.local, workload.local, "direct"),
    ]
    for case in cases:
        case.C.wait(2 * _LIMIT)
    return cases, scattered


def run_stage(pool, callers, count, trouble):
    stopping = threading.Event()
    disturber = pool.submit(trouble, stopping)
    shares = map(len, np.array_split(range(count), len(callers)))
    running = {
        pool.submit(caller.run, share, stopping)
        for caller, share in zip(callers, shares, strict=True)
    }
    progress, progress_at = -1, perf_counter()
    try:
        while running and not disturber.done():
            done, running = wait(running, 1, FIRST_EXCEPTION)
            for future in done:
                future.result()
            if (made := sum(caller.histogram.sum() for caller in callers)) > progress:
                progress, progress_at = made, perf_counter()
            elif perf_counter() - progress_at > 2 * _LIMIT:
                faulthandler.dump_traceback()
                raise SystemExit("A product hangs, past its own timeout.")
    finally:
        stopping.set()
        disturber.result()


def census(client):
    workloads.settle(client)
    key_split.cache_clear()  # As with the logs: it fills up to 100,000 keys.
    gc.collect()
    process = psutil.Process()
    return {
        _RESIDENT: round(process.memory_info().rss / 1e6, 1),
        "scheduler's tasks": len(client.cluster.scheduler.tasks),
        "open connections": len(process.net_connections()),
    }


def objects_by_type():
    """Counts and bytes, with the strings and the like that the collector ignores."""
    counts, sizes, seen = Counter(), Counter(), set()
    for tracked in gc.get_objects():
        found = [tracked]
        while found:
            item = found.pop()
            name = f"{type(item).__module__}.{type(item).__qualname__}"
            counts[name] += 1
            sizes[name] += sys.getsizeof(item, 0)
            for inner in gc.get_referents(item):
                if not gc.is_tracked(inner) and id(inner) not in seen:
                    seen.add(id(inner))
                    found.append(inner)
    return counts, sizes


def print_growth(before, after):
    (old_counts, old_sizes), (counts, sizes) = before, after
    for name, grown in (sizes - old_sizes).most_common(12):
        print(f"{grown / 1e3:+9.1f} kB {counts[name] - old_counts[name]:+7} {name}")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--products", type=int, help="instead of 100,000")
    arguments.add_argument(
        "--trace",
        action="store_true",
        help="print what grows, by type; that takes memory, so its bound is off",
    )
    options = arguments.parse_args()
    report = Report(options.out, "soak")
    total, stages, allowed, control = QUICK if options.quick else FULL
    each = (options.products or total) // stages
    schedule, faults, counts, objects = random.Random(options.seed), Counter(), [], None

    dask.config.set(_SETTINGS)
    get_mp_context().set_forkserver_preload(["distributed", "dask.array", "__main__"])
    # The cluster closes first, which ends any product that a thread still waits for.
    with ThreadPoolExecutor(_CALLERS + 1) as pool, workloads.cluster() as client:
        each_kill, kills = dasks_own_growth(client, control), []
        cases, scattered = make_cases(client, np.random.default_rng(options.seed))
        callers = [Caller(cases, [options.seed, at]) for at in range(_CALLERS)]
        started = perf_counter()

        def trouble(stopping):
            disturb(client, cases, schedule, stopping, faults)

        for stage in range(1, stages + 1):
            run_stage(pool, callers, each, trouble)
            counts.append(census(client))
            kills.append(faults["kill"])
            took = perf_counter() - started
            print(f"{stage * each:,} after {took:.0f} s: {counts[-1]}", flush=True)
            if options.trace:
                before, objects = objects, objects_by_type()
                print_growth(before or objects, objects)
        decoded = [
            sum(view.stats().decoded for view in views)
            for views in zip(*((case.C, case.C.T) for case in cases), strict=True)
        ]
        on_tasks = sum(v.stats().products for v in (cases[0].C, cases[0].C.T))
        lost = sum(future.status != "finished" for future in scattered)

    made = sum(caller.histogram for caller in callers).cumsum()
    median = Caller.EDGES[made.searchsorted(made[-1] / 2)]
    report.say(
        f"{made[-1]:,} products in {took:.0f} s from {_CALLERS} threads, all right: "
        f"half transposed, {on_tasks:,} as tasks. Decoded: {decoded[0]:,} forward and "
        f"{decoded[1]:,} transposed. Median {ms(median)} ms, slowest "
        f"{ms(max(caller.slowest for caller in callers))} ms. Faults by worker: "
        f"{dict(faults)}. {lost} of {len(scattered)} scattered chunks were lost."
    )
    after = [f"{each * (stage + 1):,}" for stage in range(stages)]
    rows = [[name, *(count[name] for count in counts)] for name in counts[0]]
    report.table("After so many products", ["", *after], rows)
    growth = {
        name: counts[-1][name] - counts[stages // 2 - 1][name] for name in counts[0]
    }
    dasks = each_kill * (kills[-1] - kills[stages // 2 - 1])
    report.say(
        f"The second half added {growth[_RESIDENT]:.1f} MB. Dask adds {dasks:.1f} for "
        f"as many kills with no array open, and the bound is {allowed} beyond that."
    )
    # Tasks and connections come and go with repairs, but not by the product.
    bounds = dict.fromkeys(growth, 60) | {
        _RESIDENT: np.inf if options.trace else allowed + dasks
    }
    if grown := [name for name in growth if growth[name] >= bounds[name]]:
        raise SystemExit(f"These have grown: {', '.join(grown)}.")
    if not (all(decoded) and faults["kill"] and faults["resize"] and lost):
        raise SystemExit(
            "The run was too short to decode, kill, resize and lose a source."
        )


if __name__ == "__main__":
    main()
