"""This module makes the local clusters and the seeded matrices of the benchmarks.

A `Workload` is a matrix that any process can make again. `Questions` holds vectors to
multiply it by, and checks the answers against NumPy.
"""

import contextlib
import itertools
import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import dask
import dask.array as da
import numpy as np
import psutil
import scipy.sparse
import scipy.sparse.linalg
from distributed import Client, wait

from dask_cpcode import coded
from dask_cpcode._command.local import local_cluster

WORKERS = 6
_PROGRAMS = 40
_shared = []


@contextlib.contextmanager
def one_cluster():
    """Inside, six workers are always the same ones, as a start takes seconds."""
    with cluster() as client:
        _shared.append(client)
        try:
            yield
        finally:
            _shared.pop()


@contextlib.contextmanager
def cluster(workers=WORKERS, threads=1, **options):
    if _shared and (workers, threads, options) == (WORKERS, 1, {}):
        yield _shared[0]
        return
    with (
        # See the note in dask_cpcode.testing.kill.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1 day"}),
        local_cluster(workers, threads, **options) as local,
        Client(local) as client,
    ):
        yield client


def addresses(client):
    """The workers in the order of their names, which a restart keeps."""
    workers = client.scheduler_info(n_workers=-1)["workers"]
    return sorted(workers, key=lambda address: workers[address]["name"])


def processes(client):
    """The workers' processes, in the same order."""
    pids = client.run(os.getpid)
    return [psutil.Process(pids[address]) for address in addresses(client)]


def resident(processes):
    return np.array([process.memory_info().rss for process in processes])


def homes(client, A):
    """The future of each chunk of a persisted A, with the worker that has it."""
    chunks = [A.dask[row[0]] for row in A.__dask_keys__()]
    holders = client.who_has(chunks)
    return [(chunk, holders[chunk.key][0]) for chunk in chunks]


def piece_bytes(client):
    """For each worker: the bytes of its pieces, and those that are no views of A."""

    def held(dask_worker):
        ours = [key for key in list(dask_worker.data) if "cpcode-piece-" in str(key)]
        store = ours and dask_worker.extensions["cpcode"]._store
        named = [(key[0].rpartition("-")[2], key[1]) for key in ours]
        pieces = sum(store.get(*name).nbytes for name in named if type(name[1]) is int)
        return pieces, sum(dask_worker.state.tasks[key].nbytes for key in ours)

    found = client.run(held)
    return np.array([found[address] for address in addresses(client)])


def warm_up(client):
    """Have every process import what products need."""
    A = dense(600, 10).persist(client)
    (A @ np.ones(10)).compute()
    with coded(A) as C:
        C.wait(60)
        C.T @ (C @ np.ones(10))


def settle(client):
    """Return once every worker has worked off what an earlier turn left it."""
    client.gather(
        [client.submit(int, workers=[w], pure=False) for w in addresses(client)]
    )


@dataclass(frozen=True)
class Workload:
    """A matrix in chunks of rows, which any process can make again."""

    name: str
    shape: tuple[int, int]
    make_rows: Callable
    chunks: int = WORKERS

    @property
    def spans(self):
        edges = np.linspace(0, self.shape[0], self.chunks + 1).astype(int).tolist()
        return list(itertools.pairwise(edges))

    @cached_property
    def local(self):
        chunks = [self.make_rows(*span) for span in self.spans]
        if scipy.sparse.issparse(chunks[0]):
            return scipy.sparse.vstack(chunks, format="csr")
        return np.concatenate(chunks)

    @cached_property
    def row_norms(self):
        sparse = scipy.sparse.issparse(self.local)
        return (scipy.sparse.linalg if sparse else np.linalg).norm(self.local, axis=1)

    def lazy(self):
        """Return a dask array whose chunks are not computed yet."""
        name = f"A-{uuid.uuid4().hex}"
        graph = {
            (name, index, 0): (self.make_rows, *span)
            for index, span in enumerate(self.spans)
        }
        return self._array(graph, name)

    def persist(self, client, workers=None):
        """Return a dask array with its chunks dealt out to these workers, or to all."""
        name, workers = f"A-{uuid.uuid4().hex}", workers or addresses(client)
        graph = {
            (name, index, 0): client.submit(
                self.make_rows,
                *span,
                key=(name, index, 0),
                workers=[workers[index % len(workers)]],
                allow_other_workers=True,
            )
            for index, span in enumerate(self.spans)
        }
        wait(list(graph.values()))
        return self._array(graph, name)

    def _array(self, graph, name):
        chunks = tuple(stop - start for start, stop in self.spans), self.shape[1:]
        return da.Array(graph, name, chunks, meta=self.make_rows(0, 1)[:0, :0])


class Questions:
    """A few seeded vectors, and the check of an answer to each against NumPy's.

    A row's error is judged by ‖row‖ ‖x‖, and a transpose's by Σ |b_i| ‖row_i‖.
    """

    COUNT = 8

    def __init__(self, workload):
        rng, A = np.random.default_rng(1), workload.local
        self._A, self._row_norms = A, workload.row_norms
        self._x = [rng.standard_normal((self.COUNT, size)) for size in A.shape[::-1]]
        self._y = (A @ self._x[0].T).T, self._x[1] @ A

    def x(self, number, transposed=False):
        return self._x[transposed][number % self.COUNT]

    def check(self, number, y, tolerance=1e-13, transposed=False):
        x, norms = self.x(number, transposed), self._row_norms
        scale = abs(x) @ norms if transposed else norms * np.linalg.norm(x)
        _compare(y, self._y[transposed][number % self.COUNT], tolerance * scale)

    @cached_property
    def _grams(self):
        return self._y[0] @ self._A

    def check_gram(self, number, y, tolerance=1e-13):
        scale = abs(self._y[0][number % self.COUNT]) @ self._row_norms
        _compare(y, self._grams[number % self.COUNT], tolerance * scale)


def _compare(y, expected, allowed):
    if y.shape != expected.shape:
        raise AssertionError(f"A product has shape {y.shape}, not {expected.shape}.")
    errors = abs(y - expected)
    if not (errors <= allowed).all():
        raise AssertionError(f"A product is wrong by {errors.max():.1e}.")


def dense(rows, columns, chunks=WORKERS):
    name = f"dense {rows:,} x {columns:,}"
    return Workload(name, (rows, columns), partial(_dense_rows, columns), chunks)


def _dense_rows(columns, start, stop):
    return np.random.default_rng(start).standard_normal((stop - start, columns))


def banded(size, zeros):
    """Symmetric and positive definite, with the given part of its entries zero."""
    half_width = round(size * (1 - zeros**0.5))
    return Workload(
        f"banded {size:,} x {size:,}, {zeros:.0%} zeros",
        (size, size),
        partial(_banded_rows, size, half_width),
    )


def _banded_rows(size, half_width, start, stop):
    row = np.arange(start, stop, dtype=np.int32)[:, None]
    column = row + np.arange(-half_width, half_width + 1, dtype=np.int32)
    inside = (column >= 0) & (column < size)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, size)
    # A weighted graph Laplacian, shifted so that CG converges in about 100 steps.
    values = -weights[row] * weights[column % size] * inside
    values /= np.maximum(abs(column - row), 1) ** 2
    values[:, half_width] += 0.1 - values.sum(axis=1)
    pointers = np.append(0, inside.sum(axis=1).cumsum()).astype(np.int32)
    arrays = (values[inside], column[inside], pointers)
    return scipy.sparse.csr_array(arrays, (stop - start, size))


def scattered(rows, columns, each):
    name = f"sparse {rows:,} x {columns:,}, {each} a row"
    return Workload(name, (rows, columns), partial(_drawn_rows, columns, each, False))


def hashed_words(rows, columns, each):
    """A word's frequency is 1 over its rank, and its column is scattered."""
    name = f"hashed words, {rows:,} x {columns:,}, {each} a row"
    return Workload(name, (rows, columns), partial(_drawn_rows, columns, each, True))


def _drawn_rows(columns, each, words, start, stop):
    rng = np.random.default_rng(start)
    draws = rng.random((stop - start, each))
    if words:
        ranks = np.floor((columns + 1) ** draws).astype(np.int64)
        column = (ranks * 2654435761 % columns).astype(np.int32)
    else:
        column = (draws * columns).astype(np.int32)
    column.sort(axis=1)
    pointers = np.arange(0, column.size + 1, each, dtype=np.int32)
    arrays = rng.standard_normal(column.size), column.ravel(), pointers
    rows = scipy.sparse.csr_array(arrays, (stop - start, columns))
    rows.sum_duplicates()
    return rows.copy()


def log_counts(rows, columns, dense=False):
    """Return a matrix like the logarithms of single-cell gene counts."""
    name = f"{'dense' if dense else 'sparse'} {rows:,} x {columns:,}"
    return Workload(name, (rows, columns), partial(_count_rows, columns, dense))


def _count_rows(columns, dense, start, stop):
    """Draw 200 to 800 counts for each row from its own mix of gene programs."""
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, 1, columns) * rng.gamma(0.3, size=(_PROGRAMS, columns))
    urns = np.array([rng.choice(columns, 2**15, p=w / w.sum()) for w in weights], "i4")
    rng, parts = np.random.default_rng([1, start]), []
    for first in range(start, stop, 2000):
        height = min(2000, stop - first)
        mixes = rng.dirichlet(2 / np.arange(1, _PROGRAMS + 1), height)
        totals = rng.integers(200, 801, height)
        drawn = rng.multinomial(totals, mixes).ravel()
        programs = np.repeat(np.tile(np.arange(_PROGRAMS), height), drawn)
        genes = urns[programs, rng.integers(urns.shape[1], size=len(programs))]
        arrays = np.ones(len(genes)), genes, np.append(0, totals.cumsum()).astype("i4")
        part = scipy.sparse.csr_matrix(arrays, (height, columns))  # As scanpy needs.
        part.sum_duplicates()
        parts.append(part.log1p())
    rows = scipy.sparse.vstack(parts, format="csr")
    return rows.toarray() if dense else rows


def grid(side, each):
    """A stencil on a cube, in natural order. Symmetric and positive definite."""
    name = f"{side}³ grid, {each} a row"
    return Workload(name, (side**3, side**3), partial(_grid_rows, side, each))


def _grid_rows(side, each, start, stop):
    # The points within a distance: 7 within 1, and 81 within the root of 6.
    cube = itertools.product(range(-2, 3), repeat=3)
    steps = np.array(sorted(sorted(cube, key=lambda s: np.dot(s, s))[:each]), np.int32)
    row = np.arange(start, stop, dtype=np.int32)
    inside = np.ones((len(row), each), bool)
    for place, step in zip(np.unravel_index(row, [side] * 3), steps.T, strict=True):
        moved = np.arange(side)[:, None] + step
        inside &= ((moved >= 0) & (moved < side))[place]
    column = row[:, None] + steps @ np.array([side**2, side, 1], np.int32)
    weights = np.where(steps.any(axis=1), -1.0, each - 1.0)
    values = np.broadcast_to(weights, inside.shape)[inside]
    pointers = np.append(0, inside.sum(axis=1).cumsum()).astype(np.int32)
    return scipy.sparse.csr_array(
        (values, column[inside], pointers), (len(row), side**3)
    )
