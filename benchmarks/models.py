"""Time sparse linear models beside dask-ml, glum and scikit-learn.

Our fits start from persisted dask arrays, so their times include the encoding. Every
fit's objective is computed off the clock, and ours must be as low as any rival's. A
rival's time is a lower bound if it was stopped at the time limit, or ended with a
higher objective. dask-ml penalises the intercept, so it always ends a little higher.
"""

import contextlib
import multiprocessing
import resource
import signal
import warnings
from time import perf_counter
from typing import NamedTuple
from unittest import mock

import dask.array as da
import numpy as np
import scipy.sparse
import sparse
import threadpoolctl
from distributed import wait

from benchmarks.harness import targets, workloads
from benchmarks.harness.report import Report, parser
from dask_cpcode import linear_model
from dask_cpcode._passes.stored import StoredRows

#: The seconds that a rival gets for one fit.
LIMIT = 15
#: The memory that a rival on one core may map, as glum's Hessian has no bound.
_RIVAL_BYTES = 8 * 2**30
#: How far our objective may be above a rival's, as a part of it.
_SAME_OBJECTIVE = 1e-6


class Result(NamedTuple):
    """The time of one fit. It has no parameters if it failed or was stopped."""

    seconds: float
    #: The coefficients, and then the intercept.
    parameters: np.ndarray | None = None
    note: str = ""


def signal_and_labels(X):
    """Return a noisy sum of a tenth of the columns, and its sign."""
    rng = np.random.default_rng(0)
    z = X @ (rng.standard_normal(X.shape[1]) * (rng.random(X.shape[1]) < 0.1))
    noisy = 2 * z / z.std() + 0.5 + rng.logistic(size=len(z))
    return noisy, (noisy > 0).astype(int)


def objective(parameters, X, y, C):
    """Return the mean logistic loss with its L1 penalty, as scikit-learn scales it."""
    z = X @ parameters[:-1] + parameters[-1]
    return np.mean(np.logaddexp(0, z) - y * z) + abs(parameters[:-1]).sum() / C / len(y)


def timed(model, X, y):
    started = perf_counter()
    model.fit(X, y)
    return Result(perf_counter() - started, np.append(model.coef_, model.intercept_))


def persisted(client, values, X):
    array = client.persist(da.from_array(values, X.chunks[:1]))
    wait(array)
    return array


def _fit_on_one_core(name, workload, C, connection):
    resource.setrlimit(resource.RLIMIT_AS, (_RIVAL_BYTES, _RIVAL_BYTES))
    warnings.simplefilter("ignore")
    X = workload.local
    y = signal_and_labels(X)[1]
    X = scipy.sparse.csr_matrix(X) if scipy.sparse.issparse(X) else X
    try:
        if name == "glum":
            from glum import GeneralizedLinearRegressor

            model = GeneralizedLinearRegressor(
                family="binomial", alpha=1 / (C * len(y)), l1_ratio=1
            )
        else:
            from sklearn.linear_model import LogisticRegression

            # liblinear penalises the intercept, which a large scaling makes negligible.
            model = LogisticRegression(
                "l1", C=C, solver="liblinear", intercept_scaling=100, random_state=0
            )
        connection.send("started")
        with threadpoolctl.threadpool_limits(1):
            connection.send(timed(model, X, y))
    except Exception as error:
        connection.send(Result(np.inf, note=f"failed: {type(error).__name__}"))


def on_one_core(name, workload, C):
    """Fit glum or scikit-learn in a process of its own, which can be stopped."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    fresh = workloads.Workload(workload.name, workload.shape, workload.make_rows)
    process = context.Process(target=_fit_on_one_core, args=(name, fresh, C, theirs))
    process.start()
    theirs.close()
    try:
        if (message := ours.recv()) != "started":
            return message
        return ours.recv() if ours.poll(LIMIT) else Result(LIMIT, note="stopped")
    except EOFError:
        return Result(np.inf, note="failed: its process died")
    finally:
        process.kill()
        process.join()


class _Stopped(BaseException):
    """The time limit has passed."""


@contextlib.contextmanager
def _time_limit():
    def stop(number, frame):
        raise _Stopped

    before = signal.signal(signal.SIGALRM, stop)
    signal.alarm(LIMIT)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)


def _with_ones(rows):
    return sparse.COO(scipy.sparse.hstack([rows, np.ones((rows.shape[0], 1))]))


def with_dask_ml(X, y, C):
    from dask_ml.linear_model import LogisticRegression

    count, dense = X.shape[1] + 1, not scipy.sparse.issparse(X._meta)
    if not dense:  # dask-ml cannot add the intercept's column to a sparse array.
        chunks, meta = (X.chunks[0], count), sparse.zeros((0, 0))
        X = X.map_blocks(_with_ones, chunks=chunks, meta=meta).persist()
        wait(X)
    model = LogisticRegression(
        "l1",
        C=C,
        fit_intercept=dense,
        solver="proximal_grad",
        # It would otherwise penalise the coefficients of standardised columns.
        solver_kwargs={"normalize": False},
    )
    try:
        with warnings.catch_warnings(), _time_limit():
            warnings.simplefilter("ignore")
            result = timed(model, X, y)
        return result._replace(parameters=result.parameters[:count])
    except _Stopped:
        return Result(LIMIT, note="stopped")
    except Exception as error:
        return Result(np.inf, note=f"failed: {type(error).__name__}")


def lasso_search(client, X, y, repeats):
    """Yield the targets for 100 penalties and 5 folds."""
    passes, run = [], StoredRows._run

    def counted(self, work):
        passes.append(work)
        return run(self, work)

    search, ridge = [], []
    for _ in range(repeats):
        workloads.settle(client)
        ridge.append(timed(linear_model.Ridge(), X, y).seconds)
        passes.clear()
        with mock.patch.object(StoredRows, "_run", counted):
            search.append(timed(model := linear_model.LassoCV(), X, y).seconds)
    slopes = (X.T @ (y - model.predict(X))).compute() / len(y)
    if not np.isclose(abs(slopes).max(), model.alpha_, rtol=1e-6):
        raise AssertionError("The fit of LassoCV is not the best for its penalty.")
    yield targets.Target("`LassoCV`, passes over X", len(passes), 4, "counted")
    yield targets.ratio("`LassoCV` over `Ridge`", search, ridge, 3)


def sparse_logistic(report, client, workload, X, labels, C, repeats):
    """Report every rival's fit, and yield the targets."""
    y = persisted(client, labels, X)
    model = linear_model.LogisticRegression(C=C, l1_ratio=1)
    runs = sorted((timed(model, X, y) for _ in range(repeats)), key=lambda r: r.seconds)
    results = {"ours": runs[len(runs) // 2]}
    for name in "glum", "scikit-learn":
        results[name] = on_one_core(name, workload, C)
    # This comes last, as a fit that is stopped leaves tasks behind.
    results["dask-ml"] = with_dask_ml(X, y, C)
    workloads.settle(client)

    rows, reached = [], {}
    for name, (seconds, parameters, note) in results.items():
        if parameters is None:
            rows.append([name, f"over {LIMIT}" if seconds < np.inf else note, "", ""])
            continue
        reached[name] = objective(parameters, workload.local, labels, C)
        used = np.count_nonzero(parameters[:-1])
        rows.append([name, f"{seconds:.2f}", f"{reached[name]:.8f}", used])
    header = ["", "seconds", "objective", "coefficients not zero"]
    report.table(f"L1 logistic regression, C = {C}, {workload.name}", header, rows)
    if reached["ours"] > min(reached.values()) * (1 + _SAME_OBJECTIVE):
        raise AssertionError(f"Our objective is the higher: {reached}.")

    for measure, names, target in [
        ("L1 logistic over dask-ml", ["dask-ml"], 0.15),
        ("L1 logistic over the faster on one core", ["glum", "scikit-learn"], 1),
    ]:
        best = min((results[name] for name in names), key=lambda r: r.seconds)
        if best.seconds == np.inf:
            yield targets.Target(measure, np.nan, target, "no rival gave a fit")
        else:
            found = targets.ratio(measure, [results["ours"][0]], [best.seconds], target)
            yield found._replace(basis=f"{found.basis} {best.note}".strip())


def main():
    options = parser(__doc__).parse_args()
    report, repeats = Report(options.out, "models"), 1 if options.quick else 3
    if options.quick:
        dense = workloads.dense(600, 20)
        words = workloads.hashed_words(600, 2**12, 15)
    else:
        dense = workloads.dense(200_000, 500)
        words = workloads.hashed_words(60_000, 2**18, 50)
    found = {}
    with workloads.cluster() as client:
        small = workloads.dense(60, 2).persist(client)
        linear_model.Lasso().fit(small, small[:, 0])  # The workers import, once.
        for workload, C in (dense, 0.1 if options.quick else 0.01), (words, 0.1):
            X = workload.persist(client)
            noisy, labels = signal_and_labels(workload.local)
            found[workload.name] = own = []
            if workload is dense:
                own += lasso_search(client, X, persisted(client, noisy, X), repeats)
            own += sparse_logistic(report, client, workload, X, labels, C, repeats)
    targets.tabulate(report, found)


if __name__ == "__main__":
    main()
