"""This part times whole runs of gradient descent and conjugate gradients.

The times include set-up.
"""

import itertools
from time import perf_counter

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from benchmarks.harness import workloads
from benchmarks.harness.conditions import CONDITIONS, HEALTHY
from benchmarks.rivals import BARE, OURS, PLAIN, RIVALS, SPECULATION
from dask_cpcode.solvers import gradient_descent

_CONDITIONS = (HEALTHY, "2 throttled", "random freezes")
_RIVALS = (PLAIN, BARE, SPECULATION, *OURS.values())
#: Those that wait for a throttled worker take minutes, which `products` shows as well.
_SKIPPED = {(PLAIN, "2 throttled"), (BARE, "2 throttled")}


def _descend(operator, b, steps):
    options = {"step": 0.3, "tol": 0, "maxiter": steps, "progress": False}
    return gradient_descent(operator, b, **options).x


def _conjugate_gradients(operator, b, steps):
    return cg(operator, b, rtol=0, maxiter=steps)[0]


def race(names, quick):
    """By solver: a title, the conditions, and the seconds to set up and to solve."""
    if quick:
        tall, band = workloads.dense(600, 20), workloads.banded(600, 0.95)
    else:
        tall, band = workloads.dense(20_000, 1000), workloads.banded(12_000, 0.95)
    steps, conditions = (2, _CONDITIONS[:1]) if quick else (50, _CONDITIONS)
    cases = [
        ("Gradient descent", _descend, tall),
        ("Conjugate gradients", _conjugate_gradients, band),
    ]
    for title, solve, workload in cases:
        b = np.random.default_rng(2).standard_normal(workload.shape[0])
        expected = solve(aslinearoperator(workload.local), b, steps)
        times = {name: {} for name in names}
        with workloads.cluster() as client:
            workloads.warm_up(client)
            A = workload.persist(client)
            for name, condition in itertools.product(names, conditions):
                if (name, condition) in _SKIPPED:
                    continue
                workloads.settle(client)
                # As for a user, the steps start while parity builds.
                options = {"wait": False} if name in OURS.values() else {}
                started = perf_counter()
                rival = RIVALS[name](client, workload, A, 60.0, **options)
                prepared = perf_counter() - started
                operator = LinearOperator(
                    workload.shape, rival.matvec, rival.rmatvec, dtype=float
                )
                with CONDITIONS[condition](client, 0):
                    started = perf_counter()
                    x = solve(operator, b, steps)
                    times[name][condition] = prepared, perf_counter() - started
                rival.close()
                np.testing.assert_allclose(x, expected, 0, 1e-6 * abs(expected).max())
        yield f"{title}, {steps} steps, {workload.name}", conditions, times


def _cell(seconds):
    return f"{sum(seconds):.1f} ({seconds[0]:.1f})" if seconds else "-"


def run(report, quick):
    for title, conditions, times in race(_RIVALS, quick):
        rows = [
            [name, *(_cell(row.get(condition)) for condition in conditions)]
            for name, row in times.items()
        ]
        header = ["", *conditions]
        report.table(f"{title}: seconds (before the first step)", header, rows)
