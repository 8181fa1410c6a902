"""This part times healthy products beside raw sockets, PETSc and speculation.

There are six workers, A is persisted, and ``coded`` has its default arguments. The
products use ``matvec``, which goes straight to the workers.
"""

import contextlib
from collections import defaultdict
from functools import partial
from time import perf_counter, process_time

import numpy as np
import psutil
from distributed import wait
from scipy.sparse.linalg import LinearOperator, cg
from scipy.stats import gmean

from benchmarks.harness import workloads
from benchmarks.harness.targets import Target, median_of_runs, ratio, tabulate
from benchmarks.harness.timing import QUICK, Effort, time_products
from benchmarks.rivals import (
    BARE,
    NUMPY,
    OURS,
    RAW,
    RIVALS,
    SPECULATION,
    Coded,
    Local,
    petsc,
)
from benchmarks.rivals.bare import Bare
from benchmarks.rivals.raw import Raw
from benchmarks.speed_parts import products, solves
from benchmarks.speed_parts.wire_table import CODED, PETSC, SIDES, ProductTimes
from dask_cpcode import coded, testing

_LIMIT = 60.0
_SMALL, _DENSE, _SPARSE = "small", "large dense", "sparse"
_GRID, _WORDS = "grid", "words"


def _matrices(quick):
    w = workloads
    if quick:
        return [
            (_SMALL, w.dense(120, 50)),
            (_DENSE, w.dense(60, 3000)),
            (_SPARSE, w.scattered(600, 200, 10)),
            (_WORDS, w.hashed_words(600, 2**14, 15)),
            (_GRID, w.grid(16, 7)),
        ]
    return [
        (_SMALL, w.dense(1200, 500)),
        (_SMALL, w.dense(6000, 1000)),
        (_DENSE, w.dense(6000, 10_000)),
        (_DENSE, w.dense(3_000_000, 20)),
        (_DENSE, w.dense(240, 250_000)),
        (_SPARSE, w.scattered(240_000, 2000, 100)),
        (_WORDS, w.hashed_words(120_000, 2**20, 150)),
        (_GRID, w.grid(70, 81)),
        (_GRID, w.grid(100, 7)),
    ]


@contextlib.contextmanager
def _rivals(client, workload, kinds):
    A = workload.persist(client)
    rivals = {name: kind(client, workload, A, _LIMIT) for name, kind in kinds.items()}
    try:
        yield rivals, workloads.Questions(workload)
    finally:
        for rival in rivals.values():
            rival.close()


def _race(rivals, questions, effort, sides=(0, 1)):
    """By rival and side. Turns are short, so that a noisy minute hits all alike."""
    times = defaultdict(list)
    for turn in range(-1, effort.rounds):  # The first round warms up.
        for side in sides:
            for name, rival in rivals.items():
                most = effort.products if turn >= 0 and name != NUMPY else 3
                found = time_products(rival, questions, most, effort.seconds, side)
                times[name, side] += found if turn >= 0 else []
    return times


def _traffic(measure, rival, questions, shape):
    """By the loopback device's counter, so with TCP's headers and Dask's own talk."""

    def count():
        devices = psutil.net_io_counters(pernic=True)
        return (devices.get("lo") or devices["lo0"]).bytes_sent

    for side in (0, 1):
        time_products(rival, questions, 4, transposed=side)
        before = count()
        time_products(rival, questions, 8, transposed=side)
        each, least = (count() - before) / 8, 8 * sum(shape)
        basis = f"{each / 1e6:.2f} / {least / 1e6:.2f} MB"
        name = f"bytes sent, over those of x and y: {measure}, {SIDES[side]}"
        yield Target(name, each / least, 1.25, basis)


def _table(client, table, quick):
    kinds = {NUMPY: Local, CODED: Coded, RAW: Raw}
    for kind, workload in _matrices(quick):
        with _rivals(client, workload, kinds) as (rivals, questions):
            times = _race(rivals, questions, QUICK if quick else Effort(4, 60, 0.25))
            scheme = rivals[CODED].array.scheme
            if "grid" in workload.name:
                yield from _traffic(
                    workload.name, rivals[CODED], questions, workload.shape
                )
        if petsc.programs():
            found = petsc.time_products(workload, questions, 0.05 if quick else 0.7)
            times[PETSC, 0], times[PETSC, 1] = found
        for side in (0, 1):
            medians = {
                name: np.median(times[name, s]) for name, s in times if s == side
            }
            table.add(workload.name, side, scheme, kind != _SMALL, medians)
            if target := {_SMALL: 4, _DENSE: 1.2, _GRID: 1.3, _WORDS: 1}.get(kind):
                measure = f"over raw: {workload.name}, {SIDES[side]}"
                yield ratio(measure, times[CODED, side], times[RAW, side], target)
    for rival, target in [(RAW, 1.05)] + ([(PETSC, 1.3)] if petsc.programs() else []):
        ratios = table.large_ratios(CODED, rival)
        measure = f"over {rival}: large matrices, geometric mean"
        basis = f"{min(ratios):.2f} to {max(ratios):.2f}"
        yield Target(measure, gmean(ratios), target, basis)


def _column_chunks(client, table, quick):
    workload = workloads.dense(*((12, 6000) if quick else (240, 250_000)))
    A = client.persist(
        workload.persist(client).rechunk((-1, -(-workload.shape[1] // 6)))
    )
    wait(A)
    with contextlib.closing(Coded(client, workload, A, _LIMIT)) as rival:
        name = f"{workload.name} in column chunks"
        yield from _traffic(name, rival, workloads.Questions(workload), workload.shape)


def _small(client, table, quick):
    workload, cpu = workloads.dense(1200, 500), defaultdict(list)
    with _rivals(client, workload, {CODED: Coded, BARE: Bare}) as (rivals, questions):
        times = _race(rivals, questions, QUICK if quick else Effort(8, 100, 0.25), [0])
        count, x = 3 if quick else 100, questions.x(0)
        for name in [*rivals] * (1 if quick else 5):
            started = process_time()
            answers = [rivals[name].matvec(x) for _ in range(count)]
            cpu[name].append((process_time() - started) / count)
            questions.check(0, answers[-1])
    yield ratio(f"over bare: {workload.name}", times[CODED, 0], times[BARE, 0], 0.5)
    yield ratio(
        "the client's CPU for a product, over bare's", cpu[CODED], cpu[BARE], 0.4
    )


def _tasks(client, table, quick):
    workload = workloads.dense(*((120, 50) if quick else (6000, 10_000)))
    kinds = {name: RIVALS[name] for name in OURS.values()}
    with _rivals(client, workload, kinds) as (rivals, questions):
        times = _race(rivals, questions, QUICK if quick else Effort(8, 30, 0.4), [0])
    tasks, direct = (times[OURS[transport], 0] for transport in ("tasks", "direct"))
    yield ratio(f"as tasks, over matvec: {workload.name}", tasks, direct, 1.3)
    empty = []
    for _ in range(3 if quick else 60):
        started = perf_counter()
        workloads.settle(client)  # A task on each worker, which does nothing.
        empty.append(perf_counter() - started)
    added = np.array(tasks) - np.median(direct)
    yield ratio("the time that tasks add, over six empty tasks", added, empty, 1)


def _freezes(client, table, quick):
    workload = workloads.dense(*((120, 50) if quick else (6000, 1000)))
    firsts, bare, decoded, healthy = [], [], 0, 3 if quick else 150
    with _rivals(client, workload, {CODED: Coded, BARE: Bare}) as (rivals, questions):
        ours, C = rivals[CODED], rivals[CODED].array
        testing.freeze(client, C.workers).stop()  # Finds the processes off the clock.
        victims = C.workers[:1] if quick else C.workers * 2
        for victim in victims:
            time_products(ours, questions, 3)  # The last victim catches up.
            before = C.stats().decoded
            time_products(ours, questions, healthy)
            decoded += C.stats().decoded - before
            with testing.freeze(client, victim):
                firsts += time_products(ours, questions, 1)
            workloads.settle(client)
            bare += time_products(rivals[BARE], questions, 20)
    measure = f"first product after a freeze, over a healthy bare one: {workload.name}"
    yield ratio(measure, firsts, bare, 2)
    total = healthy * len(victims)
    basis = f"{decoded} of {total}"
    yield Target(
        "healthy products that are decoded, %", 100 * decoded / total, 3, basis
    )


def _cg(client, table, quick):
    M, times = workloads.grid(12 if quick else 90, 7).local, defaultdict(list)
    b = np.random.default_rng(2).standard_normal(M.shape[0])
    options = {"rtol": 0, "maxiter": 3 if quick else 120}
    for _ in range(1 if quick else 3):
        started = perf_counter()
        expected = cg(M, b, **options)[0]
        times[NUMPY].append(perf_counter() - started)
        started = perf_counter()
        with coded(M, timeout=_LIMIT) as C:
            x = cg(C, b, **options)[0]
            times[CODED].append(perf_counter() - started)
            C.wait(_LIMIT)
        np.testing.assert_allclose(x, expected, 0, 1e-6 * abs(expected).max())
    measure = f"cg(coded(M), b), {options['maxiter']} steps with set-up, over one core"
    yield ratio(measure, times[CODED], times[NUMPY], 3.5)


def _short_solve(client, table, quick):
    workload = workloads.banded(600 if quick else 12_000, 0.95)
    A, times = workload.persist(client), defaultdict(list)
    b = np.random.default_rng(2).standard_normal(workload.shape[0])
    options = {"rtol": 0, "maxiter": 3 if quick else 50}
    expected = cg(workload.local, b, **options)[0]
    kinds = {
        scheme: partial(Coded, wait=False, scheme=scheme)
        for scheme in ("auto", "replicate")
    } | {SPECULATION: RIVALS[SPECULATION]}
    for name in [*kinds] * (1 if quick else 3):
        workloads.settle(client)
        started = perf_counter()
        with contextlib.closing(kinds[name](client, workload, A, _LIMIT)) as rival:
            operator = LinearOperator(workload.shape, rival.matvec, dtype=float)
            x = cg(operator, b, **options)[0]
            times[name].append(perf_counter() - started)
            if name != SPECULATION:  # A build would run into the next turn.
                rival.array.wait(_LIMIT)
        np.testing.assert_allclose(x, expected, 0, 1e-6 * abs(expected).max())
    theirs = times.pop(SPECULATION)
    for scheme, ours in times.items():
        measure = f"{options['maxiter']} steps of cg with set-up, over speculation"
        yield ratio(f"{measure}: {workload.name}, {scheme}", ours, theirs, 1.2)


def _speculation(client, table, quick):
    ours, effort = OURS["direct"], QUICK if quick else Effort(2, 60, 0.45)
    for workload in products.matrices(quick):
        times = products.race(workload, (ours, SPECULATION), products.FAULTS, effort)
        for condition in products.FAULTS:
            pair = times[ours][condition], times[SPECULATION][condition]
            yield ratio(f"over speculation: {workload.name}, {condition}", *pair, 1.1)
    for title, _, times in solves.race((ours, SPECULATION), quick):
        for condition in times[ours]:
            pair = ([sum(times[name][condition])] for name in (ours, SPECULATION))
            yield ratio(f"over speculation: {title}, {condition}", *pair, 1.1)


ROWS = {
    "matrices": _table,
    "column-chunks": _column_chunks,
    "small": _small,
    "tasks": _tasks,
    "freezes": _freezes,
    "cg": _cg,
    "short-solve": _short_solve,
    "speculation": _speculation,
}


def run(report, quick, names=None, repeat=1):
    table, runs = ProductTimes(), defaultdict(list)
    for _ in range(repeat):
        with workloads.one_cluster(), workloads.cluster() as client:
            workloads.warm_up(client)
            for name in names or ROWS:
                runs[name].append(list(ROWS[name](client, table, quick)))
    table.report(report)
    tabulate(report, {name: median_of_runs(found) for name, found in runs.items()})
