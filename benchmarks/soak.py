"""This command multiplies for a long time under freezes, throttles, kills and resizes.

A few threads multiply forward and transposed, on both transports and through
aggregators, make passes of a fit, and check each answer against NumPy. Some of the
arrays are scattered, so their source is lost with the first kill, and their rows must
be peeled out of the other shares. The run fails on a wrong answer, on a product that
takes 30 s, or on a leak.

Dask grows a little by itself. So a control follows, in a new process with no coded
array, which has as many tasks, kills and resizes in each stage. A leak is what the
second half of the run adds beyond what the second half of the control does.
"""

import contextlib
import faulthandler
import itertools
import multiprocessing
import random
import threading
from collections import Counter
from concurrent.futures import (
    FIRST_EXCEPTION,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from functools import partial
from time import perf_counter, sleep

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import SchedulerPlugin
from distributed.utils import get_mp_context
from scipy.special import expit

from benchmarks.harness import leaks, workloads
from benchmarks.harness.report import Report, ms, parser
from dask_cpcode import coded, testing
from dask_cpcode.solvers import objective

_LIMIT, _CALLERS = 30, 3
#: A new worker costs seconds of a core, so only one turn in so many has a kill.
_KILL_EVERY, _RESIZE_EVERY = 40, 400
#: These are the products, the stages, and the MB that the second half may add. In a
#: short run, caches and pools of connections are still filling up.
FULL, QUICK = (100_000, 10, 2), (2400, 2, 8)
_RESIDENT, _WORKER = "client and scheduler, MB", "the worker that is spared, MB"
_TASKS, _CONNECTIONS = "scheduler's other tasks", "open connections"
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


class TaskCounter(SchedulerPlugin):
    """This counts the tasks that the scheduler sends to workers, for the control."""

    def __init__(self):
        self.count = 0

    def transition(self, key, start, finish, *args, **kwargs):
        self.count += finish == "processing"


class Case:
    """A case is one coded array on one transport, with its matrix for the checks."""

    def __init__(self, source, matrix, transport, aggregate=False):
        with dask.config.set({"cpcode.aggregate": aggregate}):
            self.C = coded(source, timeout=_LIMIT, transport=transport)
        self.transport, self._A = transport, matrix
        self._norms = np.linalg.norm(matrix, axis=1)

    def multiply(self, rng, transposed):
        """Check one product, and return its seconds."""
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


class FitCase(Case):
    """In place of a transposed product, this case makes one pass of a fit."""

    def __init__(self, source, matrix, aggregate):
        super().__init__(source, matrix, "direct", aggregate)
        self._labels = matrix[:, 0] > 0
        self._loss = objective(self.C, self._labels, loss="logistic")

    def multiply(self, rng, transposed):
        if not transposed:
            return super().multiply(rng, transposed)
        w = rng.standard_normal(self._A.shape[1])
        started = perf_counter()
        _, gradient = self._loss(w)
        took = perf_counter() - started
        expected = (expit(self._A @ w) - self._labels) @ self._A / len(self._A)
        if (error := abs(gradient - expected).max()) > 1e-13 * self._norms.mean():
            raise AssertionError(f"A pass over {self.C} is off by {error}.")
        return took


class Caller:
    """A caller makes one thread's products. Its records have a fixed size."""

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


def disturb(client, cases, rng, faults, spared, stopping):
    """Disturb at most two workers at a time, and never kill the one that is spared.

    A worker that is killed counts as one of the two until it is replaced.
    """
    for turn in itertools.count():
        if stopping.wait(rng.uniform(0, 0.1)):
            return
        pair = rng.sample(workloads.addresses(client), 2)
        testing.freeze(client, pair).stop()
        killed = rng.randint(1, 2) if turn % _KILL_EVERY == 1 else 0
        if spared in pair[:killed]:
            pair, killed = sorted(pair, key=lambda worker: worker == spared), 1
        slow = rng.choice([testing.freeze, testing.freeze, testing.throttle])
        with slow(client, pair[killed:]):
            testing.kill(client, pair[:killed])
            stopping.wait(rng.uniform(0.01, 0.5))
        faults.update({"kill": killed, slow.__name__: 2 - killed})
        if killed:
            resize(client, cases, workloads.WORKERS)
        if turn % _RESIZE_EVERY == 5:
            grow_and_shrink(client, cases)
            faults.update(resize=2, kill=2)  # A LocalCluster does not retire them.


def grow_and_shrink(client, cases):
    for size in (workloads.WORKERS + 2, workloads.WORKERS):
        client.cluster.scale(size)
        resize(client, cases, size)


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


@contextlib.contextmanager
def cluster():
    dask.config.set(_SETTINGS)
    get_mp_context().set_forkserver_preload(["distributed", "dask.array", "__main__"])
    with workloads.cluster() as client:
        yield client


def run_control(stages):
    """Repeat each stage's tasks, kills and resizes in plain Dask, and take a census."""
    counts, numbers = [], itertools.count()
    with cluster() as client:

        def submit(worker):
            return client.submit(int, key=("control", next(numbers)), workers=[worker])

        # Dask never forgets a group of tasks that has ended. One that stays in memory
        # keeps the group alive, or the control's own leak would excuse any of ours.
        kept = submit(first_worker(client))
        for work in stages:
            # Each resize down has counted as two kills.
            kills = work["kill"] - work["resize"]
            for turn, tasks in enumerate(
                np.array_split(range(work["task"]), kills + 1)
            ):
                workers = workloads.addresses(client)
                for _ in range(0, len(tasks), len(workers)):
                    client.gather([submit(worker) for worker in workers])
                if turn < kills:
                    victim = workers[1 + turn % (len(workers) - 1)]
                    testing.kill(client, victim)
                    wait_for_replacement(client, victim)
            for _ in range(work["resize"] // 2):
                grow_and_shrink(client, [])
            counts.append(census(client))
            print(f"Control, stage {len(counts)}: {counts[-1]}", flush=True)
        kept.release()
    return counts


def wait_for_replacement(client, victim):
    deadline = perf_counter() + 2 * _LIMIT
    while len(client.nthreads().keys() - {victim}) < workloads.WORKERS:
        if perf_counter() > deadline:
            raise SystemExit(f"No worker has replaced {victim}.")
        sleep(0.05)


def make_cases(client, rng):
    """Return the cases, and the futures of their scattered chunks."""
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
        Case(workload.local, workload.local, "direct", aggregate=True),
        FitCase(workload.local, workload.local, aggregate=False),
        FitCase(workload.local, workload.local, aggregate=True),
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


def first_worker(client):
    """Return the worker that is spared. Scaling down stops the last ones."""
    return workloads.addresses(client)[0]


def spare_tasks(client, cases):
    """Count the scheduler's tasks, less those of the pieces that are in use.

    The pieces come and go by the dozen with repairs. One that leaks is not in use.
    """
    counts = []
    for _ in range(30):
        reports = [m for case in cases for m in case.C._remote.report.matrices.values()]
        # A piece of rows has a key of its own, and one for the chunk that it reads.
        in_use = sum(1 + (piece.kind == "rows") for m in reports for piece in m.held)
        counts.append(len(client.cluster.scheduler.tasks) - in_use)
        sleep(0.1)
    return int(np.median(counts))


def census(client, cases=()):
    workloads.settle(client)
    tasks = spare_tasks(client, cases)
    workers = client.run(leaks.resident_mb)
    return {
        _RESIDENT: leaks.resident_mb(),
        _WORKER: workers[first_worker(client)],
        "the largest worker, MB": max(workers.values()),
        _TASKS: tasks,
        _CONNECTIONS: len(psutil.Process().net_connections()),
    }


def trace(client, before):
    """Print what has grown since the last inventories, and return new ones."""
    worker = first_worker(client)
    after = {
        "client and scheduler": leaks.take_inventory(),
        "first worker": client.run(leaks.take_inventory, workers=[worker])[worker],
    }
    for title in before:
        leaks.print_growth(title, before[title], after[title])
    return after


def second_half(counts, name):
    return counts[-1][name] - counts[len(counts) // 2 - 1][name]


def tabulate(report, title, counts, each):
    after = [f"{each * (stage + 1):,}" for stage in range(len(counts))]
    rows = [[name, *(count[name] for count in counts)] for name in counts[0]]
    report.table(title, ["", *after], rows)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--products", type=int, help="instead of 100,000")
    arguments.add_argument(
        "--trace",
        action="store_true",
        help="print what grows; that takes memory, so memory is not judged",
    )
    options = arguments.parse_args()
    report = Report(options.out, "soak")
    total, stages, allowed = QUICK if options.quick else FULL
    each = (options.products or total) // stages
    schedule, faults = random.Random(options.seed), Counter()
    counts, work, inventories = [], [], {}

    # The cluster closes first, which ends any product that a thread still waits for.
    with ThreadPoolExecutor(_CALLERS + 1) as pool, cluster() as client:
        tasks = TaskCounter()
        client.cluster.scheduler.add_plugin(tasks)
        cases, scattered = make_cases(client, np.random.default_rng(options.seed))
        callers = [Caller(cases, [options.seed, at]) for at in range(_CALLERS)]
        started = perf_counter()

        for stage in range(1, stages + 1):
            # Only a worker that lives long can show a leak. It may be killed early in
            # the run, so that its scattered chunks are lost like the others.
            spared = first_worker(client) if stage > stages // 5 else None
            trouble = partial(disturb, client, cases, schedule, faults, spared)
            before = faults + Counter(task=tasks.count)
            run_stage(pool, callers, each, trouble)
            work.append(faults + Counter(task=tasks.count) - before)
            resize(client, cases, workloads.WORKERS)
            counts.append(census(client, cases))
            took = perf_counter() - started
            print(f"{stage * each:,} after {took:.0f} s: {counts[-1]}", flush=True)
            if options.trace:
                inventories = trace(client, inventories)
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
    tabulate(report, "After so many products", counts, each)
    # Tasks and connections come and go with repairs, but not by the product.
    bounds = {_TASKS: 60, _CONNECTIONS: 60}
    if not options.trace:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            control = process.submit(run_control, work).result()
        tabulate(report, "The control, at the same points", control, each)
        for name in (_RESIDENT, _WORKER):
            dasks = second_half(control, name)
            # The short run's bound is wide enough to include Dask's own growth.
            bounds[name] = allowed + (0 if options.quick else max(0, dasks))
            report.say(
                f"{name}: the second half added {second_half(counts, name):.1f}, and "
                f"the control's {dasks:.1f}. The bound is {bounds[name]:.1f}."
            )
    if grown := [name for name in bounds if second_half(counts, name) >= bounds[name]]:
        raise SystemExit(f"These have grown: {', '.join(grown)}.")
    if not (all(decoded) and faults["kill"] and faults["resize"] and lost):
        raise SystemExit(
            "The run was too short to decode, kill, resize and lose a source."
        )


if __name__ == "__main__":
    main()
