"""What the demo, the tests and the benchmarks all need: a cluster, and a rival."""

from __future__ import annotations

import logging
from typing import Any

import dask.array as da
import numpy as np
from distributed import LocalCluster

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


def plain_product(A: da.Array, x: np.ndarray) -> da.Array:
    y: da.Array
    if blocks.is_sparse(A._meta):
        # One sparse product for each chunk, whatever Dask's matmul makes of them.
        meta = np.empty(0, np.result_type(A.dtype, x.dtype))
        y = A.map_blocks(lambda chunk: chunk @ x, drop_axis=1, meta=meta)
    else:
        y = A @ x
    return y
