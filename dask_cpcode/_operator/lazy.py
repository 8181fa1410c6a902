"""Builds the lazy product of a coded array with a dask ``x``.

The result is a dask array. Each of its chunks is a task that runs one product from its
worker, as a client would. `multiplication` calls this for every lazy operand.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from dask.utils import parse_bytes
from scipy.sparse.linalg import LinearOperator

from dask_cpcode._cluster.messages import MATMUL
from dask_cpcode._inputs.operands import as_operand

#: Each pass over A takes at least this many columns of x, if rows can be cut instead.
_WIDTH = 64


@dataclass(frozen=True)
class Coordinator:
    """The function that the tasks of a lazy product run.

    The operator makes one for each lazy product, and it lives in that product's graph.

    Attributes
    ----------
    multiply : callable
        Multiplies by a NumPy matrix, and returns only the rows given as ``rows=``.
    graph_refs : tuple
        They are never called. They show the scheduler which arrays the graph uses.
    cuts_rows : bool
        Whether some rows of the result cost less than all of them.
    """

    multiply: Callable[..., np.ndarray]
    graph_refs: tuple[object, ...]
    cuts_rows: bool

    def __call__(
        self, parts: Sequence[object], order: np.ndarray | None, rows: slice | None
    ) -> np.ndarray:
        arrays = [as_operand(part) for part in parts]
        x = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        return self.multiply(x if order is None else x[order], rows=rows)


class _ProductTask(Task):
    """A task that Dask never fuses, so that the scheduler knows it by its key."""

    __slots__ = ()

    @property
    def block_fusion(self) -> bool:
        return True


def lazy_product(
    coordinator: Coordinator,
    matrix: LinearOperator,
    x: dask.array.Array,
    order: object,
    dtype: np.dtype,
) -> dask.array.Array:
    """Return ``matrix`` times the first axis of ``x``, in chunks of Dask's usual size.

    ``order`` is None, or an index to apply to that axis first, which may be delayed.
    """
    heights, widths = _chunks(
        matrix.shape, x.chunks[1:], dtype.itemsize, coordinator.cuts_rows
    )
    if cuts := {i: new for i, new in enumerate(widths, 1) if new is not x.chunks[i]}:
        x = x.rechunk(cuts, method="tasks")
    needs: list[Any] = [x]
    if order is not None:
        needs.append(delayed := dask.delayed(order))
        order = TaskRef(delayed.key)
    name = f"{MATMUL}-{tokenize(matrix, heights, *needs)}"
    spans = list(itertools.pairwise([0, *itertools.accumulate(heights)]))
    tasks: dict[Any, Task] = {}
    for index in np.ndindex(x.numblocks[1:]):
        parts = List(*(TaskRef((x.name, j, *index)) for j in range(x.numblocks[0])))
        for i, span in enumerate(spans):
            key, rows = (name, i, *index), slice(*span) if len(spans) > 1 else None
            tasks[key] = _ProductTask(key, coordinator, parts, order, rows)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=needs)
    meta = np.empty((0,) * x.ndim, dtype)
    return dask.array.Array(graph, name, (heights, *widths), meta=meta)


def _chunks(
    shape: tuple[int, int],
    given: Sequence[tuple[int, ...]],
    itemsize: int,
    cuts_rows: bool,
) -> tuple[tuple[int, ...], list[tuple[int, ...]]]:
    """Return the result's chunks of rows, and x's chunks, split where too wide.

    A task holds all the rows of its part of x, so one column is the least it can do.
    """
    rows, inner = shape
    entries = max(parse_bytes(dask.config.get("array.chunk-size")) // itemsize, 1)
    columns_that_fit = entries // max(rows, inner, 1)
    if cuts_rows:
        columns_that_fit = max(columns_that_fit, min(_WIDTH, entries // max(inner, 1)))
    widths, width = [], 1
    for sizes in reversed(given):
        if not math.isnan(sum(sizes)):
            limit = max(columns_that_fit // width, 1)
            if max(sizes) > limit:
                sizes = tuple(part for size in sizes for part in _split(size, limit))
            width *= max(*sizes, 1)
        widths.append(sizes)
    heights = _split(rows, max(entries // width, 1)) if cuts_rows else (rows,)
    return heights, widths[::-1]


def _split(size: int, limit: int) -> tuple[int, ...]:
    """Return the sizes of the fewest even parts that are each at most ``limit``."""
    count = max(-(-size // limit), 1)
    return tuple((size + index) // count for index in reversed(range(count)))
