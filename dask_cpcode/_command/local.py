"""What the demo, the tests and the benchmarks all need: a cluster, and a rival."""

from __future__ import annotations

import itertools
import logging
import uuid
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

from dask_cpcode._stripes import blocks


def local_cluster(workers: int, threads: int = 1, **options: Any) -> LocalCluster:
    """A quiet cluster on 127.0.0.1, whose workers spill and pause as users' do."""
    defaults: dict[str, Any] = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
        "memory_limit": "2GiB",
        "silence_logs": logging.CRITICAL,
    }
    return LocalCluster(
        n_workers=workers, threads_per_worker=threads, **defaults | options
    )


def scatter_rows(client: Client, A: blocks.Block, workers: Sequence[str]) -> da.Array:
    """A dask array that cannot be computed again, with one chunk on each worker."""
    edges = np.linspace(0, A.shape[0], len(workers) + 1).astype(int)
    parts = [A[start:stop] for start, stop in itertools.pairwise(edges)]
    name = f"scattered-{uuid.uuid4().hex}"
    graph = {
        (name, index, 0): client.scatter(part, workers=[worker], hash=False)
        for index, (part, worker) in enumerate(zip(parts, workers, strict=True))
    }
    chunks = tuple(np.diff(edges).tolist()), (A.shape[1],)
    return da.Array(graph, name, chunks, meta=A[:0, :0])


def plain_product(A: da.Array, x: np.ndarray) -> da.Array:
    y: da.Array
    if blocks.is_sparse(A._meta):
        # One sparse product for each chunk, whatever Dask's matmul makes of them.
        meta = np.empty(0, np.result_type(A.dtype, x.dtype))
        y = A.map_blocks(lambda chunk: chunk @ x, drop_axis=1, meta=meta)
    else:
        y = A @ x
    return y
