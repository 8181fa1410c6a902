"""Whole runs of gradient descent and conjugate gradients, with set-up included."""

from time import perf_counter

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from benchmarks import workloads
from benchmarks.conditions import CONDITIONS, HEALTHY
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


def run(report, quick):
    if quick:
        tall, band = workloads.dense(600, 20), workloads.banded(600, 0.95)
    else:
        tall, band = workloads.dense(20_000, 1000), workloads.banded(12_000, 0.95)
    cases = [
        ("Gradient descent", _descend, tall, 2 if quick else 50),
        ("Conjugate gradients", _conjugate_gradients, band, 2 if quick else 50),
    ]
    conditions = _CONDITIONS[:1] if quick else _CONDITIONS
    for title, solve, workload, steps in cases:
        b = np.random.default_rng(2).standard_normal(workload.shape[0])
        expected = solve(aslinearoperator(workload.local), b, steps)
        rows = []
        with workloads.cluster() as client:
            workloads.warm_up(client)
            A = workload.persist(client)
            for name in _RIVALS:
                rows.append([name])
                for condition in conditions:
                    if (name, condition) in _SKIPPED:
                        rows[-1].append("-")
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
                        took = perf_counter() - started
                    rival.close()
                    scale = abs(expected).max()
                    np.testing.assert_allclose(x, expected, 0, 1e-6 * scale)
                    rows[-1].append(f"{prepared + took:.1f} ({prepared:.1f})")
        report.table(
            f"{title}, {steps} steps, {workload.name}: seconds (before the first step)",
            ["", *conditions],
            rows,
        )
