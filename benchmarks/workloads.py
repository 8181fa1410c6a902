"""Clusters and seeded matrices."""

import contextlib
import itertools
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import dask
import dask.array as da
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from distributed import Client, wait

from dask_cpcode._local import local_cluster

WORKERS = 6


@contextlib.contextmanager
def cluster(workers=WORKERS, threads=1, **options):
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


def settle(client):
    """Return once every worker has worked off what an earlier turn left it."""
    client.gather(
        [client.submit(int, workers=[w], pure=False) for w in addresses(client)]
    )


@dataclass(frozen=True)
class Workload:
    """A matrix in six chunks of rows, which any process can make again."""

    name: str
    shape: tuple[int, int]
    make_rows: Callable

    @property
    def spans(self):
        edges = np.linspace(0, self.shape[0], WORKERS + 1).astype(int).tolist()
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

    def persist(self, client):
        """A dask array with its chunks dealt out to the workers."""
        name, workers = f"A-{uuid.uuid4().hex}", addresses(client)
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
        chunks = tuple(stop - start for start, stop in self.spans), self.shape[1:]
        return da.Array(graph, name, chunks, meta=self.make_rows(0, 1)[:0, :0])


class Questions:
    """A few seeded vectors, and the check of an answer to each against NumPy's."""

    def __init__(self, workload, count=8):
        self._x = np.random.default_rng(1).standard_normal((count, workload.shape[1]))
        self._y = [workload.local @ x for x in self._x]
        self._row_norms = workload.row_norms

    def x(self, number):
        return self._x[number % len(self._x)]

    def check(self, number, y, tolerance=1e-13):
        errors = abs(y - self._y[number % len(self._y)])
        allowed = tolerance * self._row_norms * np.linalg.norm(self.x(number))
        if not (errors <= allowed).all():
            raise AssertionError(f"Product {number} is wrong by {errors.max():.1e}.")


def dense(rows, columns):
    return Workload(
        f"dense {rows:,} x {columns:,}", (rows, columns), partial(_dense_rows, columns)
    )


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
