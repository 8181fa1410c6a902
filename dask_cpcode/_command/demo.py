"""``dask cpcode demo``: plain Dask and a coded array, with two workers frozen."""

from __future__ import annotations

import contextlib
import signal
import statistics
import time
import warnings
from collections.abc import Callable, Iterator

import dask.array as da
import numpy as np
import psutil
from distributed import Client

from dask_cpcode import StorageWarning, coded, testing
from dask_cpcode._command.local import local_cluster, plain_product, scatter_rows
from dask_cpcode._display.tabular import text_table
from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.blocks import Block

_WORKERS, _FROZEN = 6, 2
_PRODUCTS = 20
#: Seconds for each row of the table.
_LIMIT = 3.0


def run(matrix: Block | None, say: Callable[[str], None]) -> None:
    rng = np.random.default_rng(0)
    if matrix is None:
        matrix = rng.standard_normal((3000, 1000))
    x = np.asarray(
        rng.standard_normal(matrix.shape[1]), blocks.float_dtype(matrix.dtype)
    )
    error_of = _error_measure(matrix, x)
    kind = "sparse" if blocks.is_sparse(matrix) else "dense"
    say(f"A is {matrix.shape[0]:,} x {matrix.shape[1]:,}, {kind} {matrix.dtype}.")
    say(f"Starting {_WORKERS} worker processes.")

    rows = []
    with _cluster() as client, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", StorageWarning)
        A = scatter_rows(client, matrix, list(client.nthreads()))
        with coded(A, n=_WORKERS, stragglers=_FROZEN, scheme="cp") as C:
            C.wait()

            def race(A: da.Array, workers: str) -> None:
                plain = _measure(lambda: _plain(client, A, x, _LIMIT), error_of)
                rows.append(["plain Dask", workers, *plain])
                rows.append(["coded", workers, *_measure(lambda: C @ x, error_of)])

            # The workers import what they need, off the clock.
            _plain(client, A, x, None)
            C @ x
            race(A, "healthy")
            say(f"Freezing {_FROZEN} of them.\n")
            # Dask may have moved chunks by now, and left none on those workers.
            A = scatter_rows(client, matrix, list(client.nthreads()))
            with testing.freeze(client, map(str, C.workers[-_FROZEN:])):
                race(A, f"{_FROZEN} frozen")
            stats = C.stats()
    say(text_table(["A @ x", "workers", "median time", "error"], rows))
    say("\nThe error is the worst row's, over |row| |x|.")
    say(f"{stats.decoded} of the {stats.products} coded products needed decoding.")
    for warning in caught:
        if warning.category is StorageWarning:
            say(f"Note: {warning.message}")


@contextlib.contextmanager
def _cluster() -> Iterator[Client]:
    """Worker processes that are gone afterwards, however the block is left."""
    # As an exception, a request to end also thaws the frozen workers on its way out.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.default_int_handler)
    before = set(psutil.Process().children())
    try:
        with local_cluster(_WORKERS) as cluster, Client(cluster) as client:
            yield client
    finally:
        for child in set(psutil.Process().children()) - before:
            with contextlib.suppress(psutil.Error):
                if "resource_tracker" not in " ".join(child.cmdline()):
                    child.kill()


def _plain(
    client: Client, A: da.Array, x: np.ndarray, limit: float | None
) -> np.ndarray:
    return np.asarray(client.compute(plain_product(A, x)).result(limit))


def _measure(
    multiply: Callable[[], np.ndarray], error_of: Callable[[np.ndarray], float]
) -> list[str]:
    times: list[float] = []
    errors = []
    deadline = time.monotonic() + _LIMIT
    while len(times) < _PRODUCTS and time.monotonic() < deadline:
        started = time.perf_counter()
        try:
            y = multiply()
        except TimeoutError:
            return [f"no answer in {_LIMIT:g} s", "-"]
        times.append(time.perf_counter() - started)
        errors.append(error_of(y))
    return [f"{statistics.median(times) * 1e3:.1f} ms", f"{max(errors):.0e}"]


def _error_measure(matrix: Block, x: np.ndarray) -> Callable[[np.ndarray], float]:
    wide = matrix.astype(np.promote_types(x.dtype, np.float64))
    with np.errstate(all="ignore"):
        exact = wide @ x
        squares = abs(wide) ** 2  # Elementwise for a sparse array too
        scale = np.sqrt(squares.sum(axis=1)) * np.linalg.norm(x)
    judged = np.isfinite(exact) & np.isfinite(scale) & (scale > 0)
    return lambda y: float(
        (abs(y[judged] - exact[judged]) / scale[judged]).max(initial=0)
    )
