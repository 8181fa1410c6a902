"""This part checks the project's targets, which are ratios taken side by side.

Unless a row says otherwise, there are six worker processes, the code is (6,4), A is
persisted, and the figures are medians.
"""

import contextlib
from collections import defaultdict
from time import perf_counter, process_time

from benchmarks.harness import many_workers, workloads
from benchmarks.harness.conditions import CORE_EACH, CORE_EACH_FROZEN, HEALTHY
from benchmarks.harness.report import ms
from benchmarks.harness.targets import Target, ratio, tabulate
from benchmarks.harness.timing import QUICK, Effort, in_turns, time_products
from benchmarks.rivals import BARE, OURS, PLAIN, RIVALS, SPECULATION, Coded
from benchmarks.rivals.speculation import copy_chunks
from dask_cpcode import coded

_DIRECT, _LIMIT = OURS["direct"], 60.0


@contextlib.contextmanager
def _stage(rows, columns, quick):
    """A new cluster that has imported the package, with A on it."""
    workload = workloads.dense(*((600, 50) if quick else (rows, columns)))
    with workloads.cluster() as client:
        workloads.warm_up(client)
        yield client, workload, workload.persist(client), workloads.Questions(workload)


def _race(shape, cells, effort, quick):
    with _stage(*shape, quick) as (client, workload, A, questions):
        names = dict.fromkeys(name for name, _ in cells)
        rivals = {name: RIVALS[name](client, workload, A, _LIMIT) for name in names}
        times = in_turns(client, rivals, cells, questions, QUICK if quick else effort)
        for rival in rivals.values():
            rival.close()
    return workload.name, [times[cell] for cell in cells]


@contextlib.contextmanager
def _clock(times):
    started = perf_counter()
    yield
    times.append(perf_counter() - started)


def _healthy(quick):
    cells = [(_DIRECT, HEALTHY), (BARE, HEALTHY)]
    matrix, times = _race((6000, 10_000), cells, Effort(12, 10, 0.4), quick)
    yield ratio(f"healthy direct product over bare, {matrix}", *times, 1.12)


def _core_each(quick):
    cells = [(BARE, CORE_EACH), (_DIRECT, CORE_EACH), (_DIRECT, CORE_EACH_FROZEN)]
    matrix, times = _race((6000, 10_000), cells, Effort(6, 15, 0.8), quick)
    bare, healthy, frozen = times
    yield ratio(f"a core each, healthy, over bare, {matrix}", healthy, bare, 1.15)
    yield ratio("a core each, one frozen, over healthy bare", frozen, bare, 1.38)


def _over_plain(shape, targets, quick):
    cells = [(name, HEALTHY) for name in (PLAIN, *OURS.values())]
    matrix, (plain, *ours) = _race(shape, cells, Effort(8, 30, 0.35), quick)
    for transport, times, target in zip(OURS, ours, targets, strict=True):
        yield ratio(f"{transport} over plain Dask, {matrix}", times, plain, target)


def _plain_large(quick):
    return _over_plain((8000, 10_000), (0.5, 0.36), quick)


def _plain_small(quick):
    return _over_plain((1200, 500), (0.35, 0.1), quick)


def _set_up(quick):
    first, plain, protected, copied = [], [], [], []
    with _stage(8000, 10_000, quick) as (client, workload, A, questions):
        rival = RIVALS[PLAIN](client, workload, A, _LIMIT)
        for number in range(1 if quick else 4):
            plain += time_products(rival, questions, 5)[1:]
            with _clock(first):
                C = coded(A)
                y = C @ questions.x(number)
            questions.check(number, y)
            C.wait(_LIMIT)  # A build that is cut short would run into the next turn.
            C.close()
            workloads.settle(client)
            with _clock(protected):
                C = coded(A)
                C.wait(_LIMIT)
            questions.check(number, C @ questions.x(number))
            C.close()
            workloads.settle(client)
            with _clock(copied):
                copies = copy_chunks(client, A)
            del copies
            workloads.settle(client)
    yield ratio(f"first answer, in plain products, {workload.name}", first, plain, 1.5)
    yield ratio("protected, over copying A to a second worker", protected, copied, 3)


def _memory(quick):
    with _stage(8000, 10_000, quick) as (client, workload, A, questions):
        processes = workloads.processes(client)
        before = workloads.resident(processes).sum()
        rival = Coded(client, workload, A, _LIMIT)
        for transposed in (False, True):
            time_products(rival, questions, 10, transposed=transposed)
        added = workloads.resident(processes).sum() - before
        pieces = workloads.piece_bytes(client)[:, 1].sum()
    yield Target(
        f"resident memory added for A and Aᵀ, in copies of A, {workload.name}",
        added / workload.local.nbytes,
        0.7,
        f"{added / 1e6:.0f} MB, of which {pieces / 1e6:.0f} in pieces",
    )


def _steps(quick):
    asked = [(step, side) for step in range(2 if quick else 50) for side in (0, 1)]
    times = defaultdict(list)
    with _stage(30_000, 1000, quick) as (client, workload, A, questions):
        bare = RIVALS[BARE](client, workload, A, _LIMIT)
        time_products(bare, questions, 2)
        for name in [BARE, _DIRECT] * (1 if quick else 4):
            workloads.settle(client)
            with _clock(times[name]):
                rival = bare if name == BARE else coded(A, transport="direct")
                sides = rival.matvec, rival.rmatvec
                answers = [sides[side](questions.x(at, side)) for at, side in asked]
            for (step, side), y in zip(asked, answers, strict=True):
                questions.check(step, y, transposed=side)
            if rival is not bare:
                rival.wait(_LIMIT)
                rival.close()
        bare.close()
    measure = f"{len(asked) // 2} direct steps of A then Aᵀ with set-up, over bare"
    yield ratio(f"{measure}, {workload.name}", times[_DIRECT], times[BARE], 1.5)


def _tail(quick):
    cells = [(name, "random freezes") for name in (_DIRECT, SPECULATION)]
    matrix, times = _race((8000, 10_000), cells, Effort(12, 100, 1.4), quick)
    measure = f"p99 under random freezes, over direct speculation's, {matrix}"
    yield ratio(measure, *times, 0.6, percentile=99)


def _gram(quick):
    times = defaultdict(list)
    with _stage(42_000, 1000, quick) as (client, workload, A, questions):
        bare = RIVALS[BARE](client, workload, A, _LIMIT)
        C = coded(A, transport="direct", timeout=_LIMIT)
        C.wait(_LIMIT)
        ways = {
            _DIRECT: (C.T @ C).matvec,
            BARE: lambda x: bare.rmatvec(bare.matvec(x)),
        }
        for name in [*ways] * (1 if quick else 10):
            turn = []
            for number in range(8):
                with _clock(turn):
                    y = ways[name](questions.x(number))
                questions.check_gram(number, y)
            times[name] += turn[1:]
        bare.close()
    measure = f"direct C.T @ C in one pass, over two bare products, {workload.name}"
    yield ratio(measure, times[_DIRECT], times[BARE], 0.85)


def _client_cpu(quick):
    for n, processes in [(6, 1)] if quick else [(6, 6), (64, 2)]:
        with many_workers.cluster(
            [range(at, n, processes) for at in range(processes)]
        ) as c:
            for rows in (200,) if quick else (200, 600):
                workload = workloads.dense(rows * n, 500, chunks=n)
                yield _cpu_per_worker(c, workload, n, 3 if quick else 3000 // n)


def _cpu_per_worker(client, workload, n, count):
    questions = workloads.Questions(workload)
    rival = Coded(
        client, workload, workload.persist(client), _LIMIT, transport="direct"
    )
    time_products(rival, questions, 5)
    before, started = rival.array.stats().decoded, process_time()
    answers = [rival.matvec(questions.x(number)) for number in range(count)]
    each = (process_time() - started) / count
    decoded = rival.array.stats().decoded - before
    rival.close()
    for number, y in enumerate(answers):
        questions.check(number, y, rival.tolerance)
    return Target(
        f"client's CPU ms for each of {n} workers, direct, {workload.name}",
        each / n * 1e3,
        0.3,
        f"{ms(each)} ms a product; {decoded} of {count} decoded",
    )


ROWS = {
    "healthy": _healthy,
    "core-each": _core_each,
    "plain-large": _plain_large,
    "plain-small": _plain_small,
    "set-up": _set_up,
    "memory": _memory,
    "steps": _steps,
    "tail": _tail,
    "gram": _gram,
    "client-cpu": _client_cpu,
}


def run(report, quick, names=None):
    tabulate(report, {name: list(ROWS[name](quick)) for name in names or ROWS})
