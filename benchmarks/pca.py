"""This command times PCA beside scikit-learn, dask-ml and scanpy, set-up included.

Each finds fifty components of log counts. scikit-learn has the matrix in memory, and
one core. The others have a persisted dask array on six workers. dask-ml and scanpy are
optional.
"""

import importlib.util
import itertools
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from time import perf_counter

import dask.array as da
import numpy as np
import psutil
from distributed import Client
from sklearn import decomposition

from benchmarks.harness import workloads
from benchmarks.harness.conditions import CONDITIONS, HEALTHY
from benchmarks.harness.report import Report, parser
from benchmarks.speed_parts.costs import PeakMemory
from dask_cpcode import coded
from dask_cpcode._command.local import local_cluster
from dask_cpcode.decomposition import PCA

_OURS, _SKLEARN, _SCANPY = "ours", "scikit-learn", "scanpy"
_DASK_ML, _DASK_ML_EXACT = "dask-ml", "dask-ml, exact"
#: A rival that takes longer than this many seconds is run only once.
_ONCE = 6.0
#: The client's two peaks are the same if they differ by less than this many bytes.
_SAME_PEAK = 16e6


def _ours(X, count):
    return PCA(count, random_state=0).fit(X).explained_variance_


def _scikit_learn(X, count):
    return decomposition.PCA(count, random_state=0).fit(X).explained_variance_


def _dask_ml(X, count, solver="auto"):
    from dask_ml.decomposition import PCA

    return PCA(count, svd_solver=solver, random_state=0).fit(X).explained_variance_


def _scanpy(X, count):
    import anndata
    import scanpy

    data = anndata.AnnData(X)
    scanpy.pp.pca(data, count, svd_solver="covariance_eigh", dtype="float64")
    return data.uns["pca"]["variance"]


_FITS = {
    _OURS: _ours,
    _SKLEARN: _scikit_learn,
    _SCANPY: _scanpy,
    _DASK_ML: _dask_ml,
    _DASK_ML_EXACT: partial(_dask_ml, solver="full"),
}
_PACKAGES = {_SCANPY: "scanpy", _DASK_ML: "dask_ml", _DASK_ML_EXACT: "dask_ml"}


def _timed(name, X, count):
    started = perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("error" if name == _OURS else "ignore", UserWarning)
        variances = np.asarray(_FITS[name](X, count))
    return perf_counter() - started, variances


def _note(workload, what, seconds):
    """The tables come only at the end, after minutes."""
    print(f"{workload.name}, {what}: {seconds:.2f} s", file=sys.stderr, flush=True)


def _check(variances, exact):
    if not (error := abs(variances / exact - 1).max()) <= 2e-8:
        raise AssertionError(f"Our variances are off by {error:.1e}.")


def _race(client, workload, X, names, count, repeats):
    """Each one's median seconds, number of runs and error; and the true variances."""
    times, found = {name: [] for name in names}, {}
    for _, name in itertools.product(range(repeats), names):
        if name == _OURS or max(times[name], default=0) < _ONCE:
            workloads.settle(client)
            given = workload.local if name == _SKLEARN else X
            seconds, found[name] = _timed(name, given, count)
            times[name].append(seconds)
            _note(workload, name, seconds)
    exact = found[_SKLEARN]  # From ARPACK at full precision, or from LAPACK.
    _check(found[_OURS], exact)
    errors = {name: abs(found[name] / exact - 1).max() for name in names}
    return {n: (np.median(t), len(t), errors[n]) for n, t in times.items()}, exact


def _with_stragglers(client, X, exact, repeats):
    """Seconds by condition, on copies that were made before the workers slowed."""
    times = {condition: [] for condition in (HEALTHY, "2 frozen", "2 throttled")}
    for seed in range(repeats):
        for condition, seconds in times.items():
            workloads.settle(client)
            with coded(X, scheme="replicate") as C:
                C.wait(120)
                with CONDITIONS[condition](client, seed):
                    took, variances = _timed(_OURS, C, len(exact))
            _check(variances, exact)
            seconds.append(took)
    return {condition: np.median(seconds) for condition, seconds in times.items()}


def _alone(address, workload, count):
    """Seconds and peak growth of a fit in a new client, with no freed memory to use."""
    with Client(address) as client:
        _timed(_OURS, workloads.log_counts(600, 30).persist(client), 2)
        X = workload.persist(client)
        with PeakMemory([psutil.Process()]) as peak:
            seconds, _ = _timed(_OURS, X, count)
    _note(workload, f"peak growth {peak.growth[0] / 1e6:.0f} MB", seconds)
    return seconds, peak.growth[0]


def _in_new_process(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_alone, *arguments).result()


def _installed(report):
    missing = {p for p in _PACKAGES.values() if not importlib.util.find_spec(p)}
    for package in sorted(missing):
        report.say(f"{package} is not installed, so it is skipped.")
    return [name for name in _FITS if _PACKAGES.get(name) not in missing]


def _warm_up(client, names):
    """Imports, and what scanpy compiles, on every worker."""
    for name in names:
        X = workloads.log_counts(600, 30, dense=name != _SCANPY).persist(client)
        _timed(name, da.compute(X)[0] if name == _SKLEARN else X, 2)


def run(report, quick, skipped=()):
    count, repeats, shrink = (5, 1, 20) if quick else (50, 3, 1)
    # Each matrix, and the most that our time may be of each rival's.
    races = [
        (60_000, 2000, False, {_SKLEARN: 0.7, _SCANPY: 0.5}),
        (24_000, 8000, False, {_SKLEARN: 0.55, _SCANPY: 0.1}),
        (60_000, 600, True, {_SKLEARN: None, _DASK_ML: 0.5, _DASK_ML_EXACT: None}),
    ]
    installed = [name for name in _installed(report) if name not in skipped]
    fits, targets = [], []

    def ratio(measure, top, bottom, target):
        met = "yes" if top <= target * bottom else "NO"
        basis = f"{top:.2f} / {bottom:.2f} s"
        targets.append([measure, f"{top / bottom:.2f}", target, met, basis])

    # scanpy holds several squares of 8,000 columns on each worker.
    workers = local_cluster(workloads.WORKERS, memory_limit="7GiB")
    with workers, Client(workers) as client:
        _warm_up(client, installed)
        for rows, columns, dense, limits in races:
            workload = workloads.log_counts(rows // shrink, columns // shrink, dense)
            X, names = workload.persist(client), [n for n in limits if n in installed]
            found, exact = _race(client, workload, X, [_OURS, *names], count, repeats)
            for name, (seconds, runs, error) in found.items():
                fits.append(
                    [workload.name, name, f"{seconds:.2f}", runs, f"{error:.0e}"]
                )
                if target := limits.get(name):
                    measure = f"{workload.name}, over {name}"
                    ratio(measure, found[_OURS][0], seconds, target)
            if rows == 60_000 and (dense or not quick):
                times = _with_stragglers(client, X, exact, repeats if dense else 1)
                healthy = times.pop(HEALTHY)
                _note(workload, f"{HEALTHY}, encoded before", healthy)
                for condition, seconds in times.items():
                    _note(workload, condition, seconds)
                    measure = f"{workload.name}, {condition}, over healthy"
                    ratio(measure, seconds, healthy, 1.5)
            del X, workload

        sizes = [
            workloads.log_counts(rows // shrink, 2000 // shrink)
            for rows in (20_000, 200_000)
        ]
        (few, low), (many, high) = (
            _in_new_process(client.scheduler.address, size, count) for size in sizes
        )
    measure = f"{sizes[1].name}, over a tenth of the rows"
    ratio(f"{measure}: time", many, few, 11)
    targets.append(
        [
            f"{measure}: the client's peak growth",
            f"{(high - low) / 1e6:+.0f} MB",
            f"the same, to {_SAME_PEAK / 1e6:.0f} MB",
            "yes" if high - low < _SAME_PEAK else "NO",
            f"{high / 1e6:.0f} and {low / 1e6:.0f} MB",
        ]
    )
    header = ["", "", "median seconds", "runs", "worst error of a variance"]
    report.table(f"{count} components, with errors against scikit-learn", header, fits)
    report.table("Targets", ["measure", "measured", "target", "met", "from"], targets)


def main():
    arguments = parser(__doc__)
    arguments.add_argument(
        "--skip", nargs="+", default=(), choices=_PACKAGES, help="rivals to leave out"
    )
    options = arguments.parse_args()
    run(Report(options.out, "pca"), options.quick, options.skip)


if __name__ == "__main__":
    main()
