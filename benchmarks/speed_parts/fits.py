"""This part times logistic regression beside dask-ml's L-BFGS, set-up included.

Our fit must reach the same loss.
"""

import uuid
import warnings
from time import perf_counter

import dask.array as da
import numpy as np
import psutil
from dask_ml import linear_model as dask_ml
from distributed import wait

from benchmarks.harness import workloads
from benchmarks.harness.conditions import CONDITIONS, HEALTHY
from benchmarks.speed_parts.costs import PeakMemory
from dask_cpcode import linear_model

_CONDITIONS = (HEALTHY, "2 throttled")
#: Both fit with no penalty. dask-ml's would also apply to the intercept, and to the
#: standardised coefficients, so the two would minimise different things.
MODELS = {
    "dask-ml": lambda: dask_ml.LogisticRegression(solver="lbfgs", C=np.inf),
    "ours": lambda: linear_model.LogisticRegression(C=np.inf),
}
#: How far our mean loss may be above dask-ml's, as a part of it.
_SAME_LOSS = 1e-7


def _labels(rows, seed):
    coef = np.random.default_rng(0).standard_normal(rows.shape[1])
    noise = np.random.default_rng(seed).logistic(size=len(rows))
    return (2 * rows @ coef / np.linalg.norm(coef) + 0.5 + noise > 0).astype(int)


def persist_labels(client, X):
    y = X.map_blocks(
        lambda rows, block_id: _labels(rows, block_id[0] + 1),
        drop_axis=1,
        meta=np.empty(0, int),
        name=f"y-{uuid.uuid4().hex}",
    )
    y = client.persist(y)
    wait(y)
    return y


def _loss(model, X, y):
    z = X @ np.ravel(model.coef_) + np.ravel(model.intercept_)[0]
    return float((da.logaddexp(0, z) - y * z).mean())


def fit(name, X, y):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*fuse_ave_width")
        return MODELS[name]().fit(X, y)


def _client_memory(client, shape):
    workload = workloads.dense(*shape)
    X = workload.persist(client)
    y = persist_labels(client, X)
    workloads.settle(client)
    with PeakMemory([psutil.Process()]) as peak:
        fit("ours", X, y)
    return [workload.name, f"{y.nbytes / 1e6:.0f}", f"{peak.growth[0] / 1e6:.1f}"]


def run(report, quick):
    shapes = [(600, 10)] if quick else [(100_000, 500), (20_000_000, 4)]
    conditions, repeats = (_CONDITIONS[:1], 1) if quick else (_CONDITIONS, 3)
    rows = []
    with workloads.cluster() as client:
        small = workloads.dense(60, 2).persist(client)
        for name in () if quick else MODELS:  # Imports on the workers, once.
            fit(name, small, persist_labels(client, small))
        # First, as later fits would reuse freed memory.
        sizes = [(600, 4)] if quick else [(2_000_000, 4), (20_000_000, 4)]
        report.table(
            "Memory in our fit, MB",
            ["", "one vector of all rows", "the client's peak growth"],
            [_client_memory(client, shape) for shape in sizes],
        )
        for shape in shapes:
            workload = workloads.dense(*shape)
            X = workload.persist(client)
            y = persist_labels(client, X)
            for condition in conditions:
                times, losses = {name: [] for name in MODELS}, {}
                for seed in range(repeats):
                    for name in MODELS:
                        workloads.settle(client)
                        with CONDITIONS[condition](client, seed):
                            started = perf_counter()
                            model = fit(name, X, y)
                            times[name].append(perf_counter() - started)
                        losses[name] = _loss(model, X, y)
                    if not losses["ours"] <= losses["dask-ml"] * (1 + _SAME_LOSS):
                        raise AssertionError(f"Our loss is the higher: {losses}.")
                theirs, ours = (np.median(times[name]) for name in MODELS)
                figures = [f"{value:.2f}" for value in (theirs, ours, ours / theirs)]
                reached = [f"{loss:.9f}" for loss in losses.values()]
                rows.append([workload.name, condition, *figures, *reached])
    report.table(
        f"Logistic regression on persisted dask arrays: median seconds of {repeats}",
        ["", "", "dask-ml", "ours", "ratio", "dask-ml's loss", "our loss"],
        rows,
    )
