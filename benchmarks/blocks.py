"""This command times the k-means of the docs, beside plain Dask and dask-ml.

A step of plain Dask maps the same function over the chunks of a persisted array, and
adds up its results. A whole run includes encoding the array. dask-ml is optional.
"""

import importlib.util
import runpy
from collections import defaultdict
from pathlib import Path
from time import perf_counter

import dask.array as da
import numpy as np
from distributed import Client, wait
from sklearn.cluster import KMeans

from benchmarks.harness import workloads
from benchmarks.harness.conditions import CONDITIONS
from benchmarks.harness.report import Report, median_and_range, ms, parser
from benchmarks.harness.targets import ratio, tabulate
from dask_cpcode import coded
from dask_cpcode._command.local import local_cluster

_EXAMPLE = Path(__file__).parents[1] / "docs" / "examples" / "kmeans.py"
_COLUMNS, _CENTRES = 50, 10
_OURS, _PLAIN = "sum_blocks", "plain Dask"
_FIRST, _LATER = "sum_blocks, 2 frozen: first step", "sum_blocks, 2 frozen: later steps"


def _plain_step(nearest, X, centres):
    def side_by_side(rows, centres):
        return np.column_stack(nearest(rows, centres))[None]

    parts = X.map_blocks(
        side_by_side,
        centres=centres,
        new_axis=1,
        chunks=(1, _CENTRES, _COLUMNS + 1),
        meta=np.empty((0, 0, 0)),
    )
    total = parts.sum(axis=0).compute()
    return total[:, :-1], total[:, -1]


def _timed(function, expected, count):
    """Return the seconds of each call. Its answer is checked off the clock."""
    times = []
    for _ in range(count):
        started = perf_counter()
        found = function()
        times.append(perf_counter() - started)
        for part, right in zip(found, expected, strict=True):
            np.testing.assert_allclose(part, right, rtol=1e-7, atol=1e-7)
    return times


def _time_steps(client, nearest, X, centres, expected, rounds, count):
    """Time the steps in turns, so that a noisy minute hits every one alike."""
    times = defaultdict(list)
    for seed in range(rounds):
        # Each round encodes anew, so that no worker has rebuilt rows from the last.
        with coded(X, stragglers=2, timeout=60) as C:
            C.wait(60)

            def ours(C=C):
                return C.sum_blocks(nearest, centres=centres)

            def plain():
                return _plain_step(nearest, X, centres)

            for name, step in ((_PLAIN, plain), (_OURS, ours)):
                times[name] += _timed(step, expected, 2 + count)[2:]
            with CONDITIONS["2 frozen"](client, seed):
                first, *later = _timed(ours, expected, 1 + count)
            times[_FIRST].append(first)
            times[_LATER] += later
        workloads.settle(client)
    return times


def _whole_runs(kmeans, X, centres, steps):
    """Return each way to run k-means, as a function that gives the last centres."""

    def ours():
        with coded(X, stragglers=2, timeout=60) as C:
            return [kmeans(C, centres, steps)]

    def dask_ml():
        from dask_ml.cluster import KMeans

        model = KMeans(_CENTRES, init=centres, max_iter=steps, tol=0)
        return [model.fit(X).cluster_centers_]

    installed = importlib.util.find_spec("dask_ml")
    return {_OURS: ours} | ({"dask-ml": dask_ml} if installed else {})


def run(report, quick):
    rows, rounds, count, steps = (6000, 1, 2, 2) if quick else (600_000, 3, 10, 10)
    example = runpy.run_path(str(_EXAMPLE))
    nearest = example["nearest"]
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, _COLUMNS))
    A += rng.normal(0, 0.3, (_CENTRES, _COLUMNS))[rng.integers(_CENTRES, size=rows)]
    centres = A[:_CENTRES].copy()
    lloyd = KMeans(_CENTRES, init=centres, max_iter=steps, tol=0).fit(A)

    with local_cluster(workloads.WORKERS) as cluster, Client(cluster) as client:
        parts = client.scatter(np.split(A, workloads.WORKERS))
        shape = (rows // workloads.WORKERS, _COLUMNS)
        X = da.concatenate([da.from_delayed(part, shape, float) for part in parts])
        wait(X := X.persist())
        expected = nearest(A, centres)
        times = _time_steps(client, nearest, X, centres, expected, rounds, count)
        # The first run is left out, as it imports and compiles.
        runs = {
            name: _timed(whole, [lloyd.cluster_centers_], 1 + rounds)[1:]
            for name, whole in _whole_runs(example["kmeans"], X, centres, steps).items()
        }

    report.table(
        f"A step of k-means: {rows:,} x {_COLUMNS}, {_CENTRES} centres",
        ["", "ms: median (range)", "steps"],
        [[name, median_and_range(t, ms), len(t)] for name, t in times.items()],
    )
    report.table(
        f"A whole run of {steps} steps, set-up included",
        ["", "seconds: median (range)", "runs"],
        [[name, median_and_range(t), len(t)] for name, t in runs.items()],
    )
    targets = [
        ratio("healthy, over plain Dask", times[_OURS], times[_PLAIN], 0.5),
        ratio("2 frozen, later steps, over healthy", times[_LATER], times[_OURS], 1.3),
    ]
    tabulate(report, {"k-means step": targets})


def main():
    options = parser(__doc__).parse_args()
    run(Report(options.out, "blocks"), options.quick)


if __name__ == "__main__":
    main()
