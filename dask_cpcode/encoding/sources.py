"""The user's matrix, checked, and how to cut a rectangle out of it."""

from __future__ import annotations

import bisect
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dask.task_spec import List, Task, TaskRef
from dask.typing import Key

from dask_cpcode.stripes import blocks
from dask_cpcode.stripes.blocks import Block

Chunks = tuple[tuple[int, ...], tuple[int, ...]]


@dataclass(frozen=True)
class GraphSource:
    """A dask array as its task graph.

    Attributes
    ----------
    annotations : dict
        The user's own, by kind and then by key.
    keys : list of list
        The chunks of the array itself, whether or not it is ``transposed``.
    """

    tasks: dict[Key, Any]
    annotations: dict[str, dict[Key, Any]]
    keys: list[list[Key]]
    chunks: Chunks
    dtype: np.dtype
    transposed: bool = False

    @cached_property
    def needs(self) -> frozenset[Key]:
        """The keys that must be on the cluster already, such as persisted chunks."""
        used = set(itertools.chain(*self.keys))
        used.update(*(task.dependencies for task in self.tasks.values()))
        return frozenset(used - self.tasks.keys())

    def size_tasks(self, name: str) -> dict[Key, Task]:
        """Tasks for the shapes of the first chunk of each row, and of each column."""
        edge = dict.fromkeys([row[0] for row in self.keys] + self.keys[0])
        keys = {(name, index): key for index, key in enumerate(edge)}
        return {at: Task(at, np.shape, TaskRef(key)) for at, key in keys.items()}

    def with_sizes(self, shapes: Sequence[tuple[int, int]]) -> GraphSource:
        """This source, given the results of `size_tasks`."""
        down, across = shapes[: len(self.keys)], shapes[len(self.keys) :]
        chunks = tuple(s[0] for s in down), tuple(s[1] for s in [down[0], *across])
        return dataclasses.replace(self, chunks=chunks)

    def gather(
        self, name: str, index: int, rows: slice, columns: slice
    ) -> tuple[dict[Key, Task], List]:
        """Tasks that cut a rectangle's parts where they lie, and the grid of them."""
        spans = (columns, rows) if self.transposed else (rows, columns)
        tasks: dict[Key, Task] = {}
        grid = []
        for i, row_part in _overlaps(self._edges[0], spans[0]):
            line = []
            for j, column_part in _overlaps(self._edges[1], spans[1]):
                key = (name, index, i, j)
                shape = (self.chunks[0][i], self.chunks[1][j])
                where = _Cut(row_part, column_part, shape, self.dtype, self.transposed)
                tasks[key] = Task(key, where, TaskRef(self.keys[i][j]))
                line.append(TaskRef(key))
            grid.append(line)
        if self.transposed:
            grid = [list(line) for line in zip(*grid, strict=True)]
        return tasks, List(*(List(*line) for line in grid))

    @cached_property
    def _edges(self) -> list[list[int]]:
        return [[0, *itertools.accumulate(sizes)] for sizes in self.chunks]


def _overlaps(edges: list[int], span: slice) -> Iterator[tuple[int, slice]]:
    """The chunks that ``span`` meets, at least one, and its part of each."""
    if span.start == span.stop:
        yield 0, slice(0, 0)
        return
    first = bisect.bisect_right(edges, span.start) - 1
    for at in range(first, bisect.bisect_left(edges, span.stop)):
        start, stop = max(span.start, edges[at]), min(span.stop, edges[at + 1])
        if start < stop:
            yield at, slice(start - edges[at], stop - edges[at])


@dataclass(frozen=True)
class _Cut:
    rows: slice
    columns: slice
    shape: tuple[int, int]
    dtype: np.dtype
    transposed: bool

    def __call__(self, chunk: Any) -> Block:
        if np.shape(chunk) != self.shape:
            raise ValueError(
                f"A chunk of A has shape {np.shape(chunk)}, but the dask array says "
                f"{self.shape}. Correct the chunks= or shape= that it was built with."
            )
        block = blocks.as_block(chunk)
        declared = self.dtype
        widest = blocks.float_dtype(declared) if declared.kind == "f" else declared
        if not np.can_cast(block.dtype, widest, "same_kind"):
            raise TypeError(
                f"A chunk of A has dtype {block.dtype}, but the dask array says "
                f"{declared}. Correct the dtype= or meta= that it was built with."
            )
        part = block[self.rows, self.columns]
        if isinstance(part, np.ndarray) and 8 * part.size < block.size:
            part = part.copy()  # A view would keep the whole chunk in memory.
        return transpose(part) if self.transposed else part


def transpose(block: Block) -> Block:
    return block.T if isinstance(block, np.ndarray) else block.T.tocsr()
