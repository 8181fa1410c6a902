"""This part times healthy products beside raw sockets, PETSc and speculation.

There are six workers, A is persisted, and ``coded`` has its default arguments. The
products use ``matvec``, which goes straight to the workers.
"""

import contextlib
from collections import defaultdict
from time import perf_counter, process_time

import numpy as np
import psutil
from distributed import wait
from scipy.sparse.linalg import cg

from benchmarks.harness import workloads
from benchmarks.harness.report import ms
from benchmarks.harness.timing import QUICK, Effort, time_products
from benchmarks.rivals import BARE, NUMPY, OURS, RAW, SPECULATION, Coded, Local, petsc
from benchmarks.rivals.bare import Bare
from benchmarks.rivals.raw import Raw
from benchmarks.speed_parts import products, solves
from benchmarks.speed_parts.targets import Row, ratio, tabulate
from dask_cpcode import coded, testing

_CODED, _PETSC, _LIMIT = "coded", "PETSc", 60.0
_SIDES = ("A", "Aᵀ")
_SMALL, _DENSE, _SPARSE, _WIDE = "small", "large dense", "sparse", "grids and words"


def _matrices(quick):
    w = workloads
    if quick:
        return [
            (_SMALL, w.dense(120, 50)),
            (_DENSE, w.dense(60, 3000)),
            (_SPARSE, w.scattered(600, 200, 10)),
            (_WIDE, w.hashed_words(600, 2**14, 15)),
            (_WIDE, w.grid(16, 7)),
        ]
    return [
        (_SMALL, w.dense(1200, 500)),
        (_SMALL, w.dense(6000, 1000)),
        (_DENSE, w.dense(6000, 10_000)),
        (_DENSE, w.dense(3_000_000, 20)),
        (_DENSE, w.dense(240, 250_000)),
        (_SPARSE, w.scattered(240_000, 2000, 100)),
        (_WIDE, w.hashed_words(120_000, 2**20, 150)),
        (_WIDE, w.grid(70, 81)),
        (_WIDE, w.grid(100, 7)),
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
        name = f"bytes sent, over those of x and y: {measure}, {_SIDES[side]}"
        yield Row(name, each / least, 1.25, basis)


def _table(client, report, quick):
    kinds, lines, behind = {NUMPY: Local, _CODED: Coded, RAW: Raw}, [], []
    for kind, workload in _matrices(quick):
        with _rivals(client, workload, kinds) as (rivals, questions):
            times = _race(rivals, questions, QUICK if quick else Effort(4, 60, 0.25))
            scheme = rivals[_CODED].array.scheme
            if "grid" in workload.name:
                yield from _traffic(
                    workload.name, rivals[_CODED], questions, workload.shape
                )
        if petsc.programs():
            found = petsc.time_products(workload, questions, 0.05 if quick else 0.7)
            times[_PETSC, 0], times[_PETSC, 1] = found
        medians = {cell: np.median(sample) for cell, sample in times.items()}
        lines.append([workload.name, scheme])
        for name in (*kinds, _PETSC):
            pair = [ms(medians[name, s]) for s in (0, 1) if (name, s) in medians]
            lines[-1].append(", ".join(pair) or "-")
        for side in (0, 1):
            if target := {_DENSE: 1.2, _WIDE: 1.3}.get(kind):
                measure = f"over raw: {workload.name}, {_SIDES[side]}"
                yield ratio(measure, times[_CODED, side], times[RAW, side], target)
            if kind != _SMALL and petsc.programs():
                behind.append(medians[_CODED, side] / medians[_PETSC, side])
    header = ["matrix", "scheme", "one core", _CODED, RAW, _PETSC]
    report.table("One product: median ms, A and then its transpose", header, lines)
    if behind:
        basis = f"{min(behind):.2f} to {max(behind):.2f}, with {petsc.RANKS} ranks"
        mean = np.exp(np.mean(np.log(behind)))
        yield Row("large matrices, over PETSc: geometric mean", mean, 1.4, basis)
    else:
        report.say(petsc.SKIPPED)


def _column_chunks(client, report, quick):
    workload = workloads.dense(*((12, 6000) if quick else (240, 250_000)))
    A = client.persist(
        workload.persist(client).rechunk((-1, -(-workload.shape[1] // 6)))
    )
    wait(A)
    with contextlib.closing(Coded(client, workload, A, _LIMIT)) as rival:
        name = f"{workload.name} in column chunks"
        yield from _traffic(name, rival, workloads.Questions(workload), workload.shape)


def _small(client, report, quick):
    workload, cpu = workloads.dense(1200, 500), defaultdict(list)
    with _rivals(client, workload, {_CODED: Coded, BARE: Bare}) as (rivals, questions):
        times = _race(rivals, questions, QUICK if quick else Effort(8, 100, 0.25), [0])
        count, x = 3 if quick else 100, questions.x(0)
        for name in [*rivals] * (1 if quick else 5):
            started = process_time()
            answers = [rivals[name].matvec(x) for _ in range(count)]
            cpu[name].append((process_time() - started) / count)
            questions.check(0, answers[-1])
    yield ratio(f"over bare: {workload.name}", times[_CODED, 0], times[BARE, 0], 0.5)
    yield ratio(
        "the client's CPU for a product, over bare's", cpu[_CODED], cpu[BARE], 0.4
    )


def _freezes(client, report, quick):
    workload = workloads.dense(*((120, 50) if quick else (6000, 1000)))
    firsts, bare, decoded, healthy = [], [], 0, 3 if quick else 150
    with _rivals(client, workload, {_CODED: Coded, BARE: Bare}) as (rivals, questions):
        ours, C = rivals[_CODED], rivals[_CODED].array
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
    yield Row("healthy products that are decoded, %", 100 * decoded / total, 3, basis)


def _cg(client, report, quick):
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
            times[_CODED].append(perf_counter() - started)
            C.wait(_LIMIT)
        np.testing.assert_allclose(x, expected, 0, 1e-6 * abs(expected).max())
    measure = f"cg(coded(M), b), {options['maxiter']} steps with set-up, over one core"
    yield ratio(measure, times[_CODED], times[NUMPY], 3.5)


def _speculation(client, report, quick):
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
    "freezes": _freezes,
    "cg": _cg,
    "speculation": _speculation,
}


def run(report, quick, names=None):
    with workloads.one_cluster(), workloads.cluster() as client:
        workloads.warm_up(client)
        rows = {name: list(ROWS[name](client, report, quick)) for name in names or ROWS}
    tabulate(report, rows)
