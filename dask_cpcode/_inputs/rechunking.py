"""Rechunks a dask array into whole rows, in stages that need little memory.

A worker that loads some rows of a matrix holds every chunk that they pass through. If
the chunks are whole columns, that is all of the matrix. Such an array is rechunked by
ordinary tasks first, as Dask can spill their results.

Each stage cuts every chunk into a few runs of rows, and joins those of a few
neighbouring chunks. A single stage would need a task for each pair of chunks.

Dask's own ``rechunk`` does not serve: it joins only chunks of one container, and its
peer-to-peer method waits for every worker of the cluster.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from dask.typing import Key

from dask_cpcode._stripes import blocks, views
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.pieces import Rows, Tile

#: The most runs of rows that one stage cuts a chunk into.
_MOST_RUNS = 16


def in_whole_rows(A: dask.array.Array, entries: float) -> dask.array.Array:
    """Return ``A`` in chunks of whole rows, with about ``entries`` entries in each.

    The chunk sizes of ``A`` must be known. Each of its boundaries between rows stays.
    """
    while A.numblocks[1] > 1:
        height, width = max(A.chunks[0]), max(A.chunks[1])
        runs = min(math.ceil(height * A.shape[1] / entries), height)
        stages = math.ceil(math.log(max(runs, 2), _MOST_RUNS))
        if 2 * height * width <= entries:  # Small chunks are joined with no cut.
            A = _stage(A, height, int(entries // max(height * width, 1)))
        else:
            height = math.ceil(height / math.ceil(runs ** (1 / stages)))
            A = _stage(A, height, math.ceil(A.numblocks[1] ** (1 / stages)))
    return A


def _stage(A: dask.array.Array, height: int, count: int) -> dask.array.Array:
    """Cut the chunks to at most ``height`` rows, and join ``count`` side by side."""
    token, dtype = tokenize(A, height, count), A.dtype.newbyteorder("=")
    cut, join = f"cpcode-cut-{token}", f"cpcode-join-{token}"
    heights, widths = A.chunks
    runs = [
        (i, run)
        for i, rows in enumerate(heights)
        for run in list(blocks.slabs(rows, 1, height)) or [range(0)]
    ]
    groups = list(blocks.slabs(len(widths), 1, count))
    tasks: dict[Key, Task] = {}
    for (row, (i, run)), (column, group) in itertools.product(
        enumerate(runs), enumerate(groups)
    ):
        for j in group:
            chunk, shape = TaskRef((A.name, i, j)), (heights[i], widths[j])
            tasks[cut, row, j] = Task((cut, row, j), _cut, chunk, shape, dtype, run)
        parts = List(*(TaskRef((cut, row, j)) for j in group))
        tasks[join, row, column] = Task((join, row, column), _join, parts)
    chunks = (
        tuple(len(run) for _, run in runs),
        tuple(sum(widths[j] for j in group) for group in groups),
    )
    needs: list[Any] = [A]
    graph = HighLevelGraph.from_collections(join, tasks, dependencies=needs)
    return dask.array.Array(graph, join, chunks, meta=blocks.as_block(A._meta))


def _cut(chunk: object, shape: tuple[int, int], dtype: np.dtype, run: range) -> Block:
    """Return a copy of some rows, as a view would keep the whole chunk in memory."""
    part, _ = views.cut_chunk(chunk, shape, dtype, run)
    return part if len(run) == shape[0] else blocks.private_copy(part, part.dtype)


def _join(parts: Sequence[Block]) -> Block:
    *starts, width = 0, *itertools.accumulate(part.shape[1] for part in parts)
    tiles = [Tile(0, start, part) for start, part in zip(starts, parts, strict=True)]
    return Rows((parts[0].shape[0], width), parts[0].dtype, tiles).joined()
