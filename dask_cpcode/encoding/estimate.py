"""How much each position will hold, found without encoding the matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.task_spec import Task
from dask.typing import Key

from dask_cpcode.codes.base import Code
from dask_cpcode.encoding.layout import group_count, lay_out
from dask_cpcode.encoding.pieces import combine
from dask_cpcode.encoding.sources import GraphSource
from dask_cpcode.encoding.tiles import prepare
from dask_cpcode.stripes import blocks
from dask_cpcode.stripes.blocks import Block

#: About how many nonzeros of a block, and how many groups at least, are trial-encoded.
_SAMPLE_NONZEROS, _SAMPLE_GROUPS = 200_000, 4


@dataclass(frozen=True)
class Census:
    """The stored entries of some rows of A, and of each position's coding of them."""

    rows: int
    entries: float
    coded: dict[Code, np.ndarray]
    #: The largest magnitude in an integer matrix, which decides its width.
    peak: float


@dataclass(frozen=True)
class Load:
    """The entries and the bytes at each position."""

    entries: np.ndarray
    nbytes: np.ndarray


def census(block: Block, codes: Sequence[Code], dtype: np.dtype) -> Census:
    held = blocks.values(block)
    peak = 0.0
    if dtype.kind in "biu":
        peak = max(float(held.max(initial=0)), -float(held.min(initial=0)))
    coded = {code: _coded_entries(block, code, dtype) for code in codes}
    return Census(block.shape[0], held.size, coded, peak)


def dense_census(
    shape: tuple[int, int], codes: Sequence[Code], dtype: np.dtype
) -> Census:
    """The census of a dense matrix that is not at hand."""
    coded = {code: _held_rows(shape[0], code) * shape[1] for code in codes}
    return Census(shape[0], shape[0] * shape[1], coded, 2.0 ** (8 * dtype.itemsize - 1))


def _held_rows(rows: int, code: Code) -> np.ndarray:
    counts = [code.job_count(position) for position in range(code.n)]
    return group_count(rows, code) * np.array(counts, float)


def _coded_entries(block: Block, code: Code, dtype: np.dtype) -> np.ndarray:
    rows, columns = block.shape
    if isinstance(block, np.ndarray):
        return _held_rows(rows, code) * columns
    if not block.nnz:
        return np.zeros(code.n)
    # Groups are drawn in proportion to their nonzeros, so heavy ones are not missed.
    size = code.group_rows
    edges = np.minimum(np.arange(group_count(rows, code) + 1) * size, rows)
    ends = block.indptr[edges].astype(np.int64)
    nonzeros = np.diff(ends)
    draws = max(_SAMPLE_GROUPS, _SAMPLE_NONZEROS * len(nonzeros) // block.nnz)
    if draws >= len(nonzeros):
        chosen, weights, sample = (
            np.arange(len(nonzeros)),
            np.ones(len(nonzeros)),
            block,
        )
    else:
        marks = np.arange(draws) + np.random.default_rng(0).random(draws)
        drawn = ends.searchsorted(marks * (block.nnz / draws), side="right") - 1
        chosen, times = np.unique(drawn, return_counts=True)
        weights = times * (block.nnz / draws) / nonzeros[chosen]
        picked = (chosen[:, None] * size + np.arange(size)).ravel()
        sample = block[picked[picked < rows]]
    floats = prepare(sample, dtype, code, 0).floats
    by_group = [
        np.diff(combine(floats, code, position).indptr[:: code.job_count(position)])
        for position in range(code.n)
    ]
    return np.array(by_group) @ weights


def census_tasks(
    source: GraphSource, codes: Sequence[Code], token: str, most: int | None = None
) -> tuple[dict[Key, Task], list[Key]]:
    """Tasks that take the census of all tiles, or of ``most`` spread evenly."""
    rows = sum(source.chunks[0])
    layout = lay_out(source.chunks, source.dtype, codes[0], 1, guess_sparse_bytes(rows))
    count = min(most or layout.pieces, layout.pieces)
    tasks: dict[Key, Task] = {}
    keys: list[Key] = []
    for index in ((2 * at + 1) * layout.pieces // (2 * count) for at in range(count)):
        cuts, grid = source.gather(f"cpcode-cut-{token}", index, *layout.tile(index))
        key = (f"cpcode-census-{token}", index)
        tasks.update(cuts)
        tasks[key] = Task(key, _census_of_grid, grid, codes, source.dtype)
        keys.append(key)
    return tasks, keys


def _census_of_grid(
    grid: Sequence[Sequence[Block]], codes: Sequence[Code], dtype: np.dtype
) -> Census:
    return census(blocks.join(grid), codes, dtype)


def guess_sparse_bytes(rows: int) -> float:
    """A size for a sparse matrix that nobody has looked at."""
    return 8192.0 * rows


def extrapolate(parts: Sequence[Census], rows: int) -> Census:
    """The census of ``rows`` rows that are like ``parts``."""
    scale = rows / max(1, sum(part.rows for part in parts)) if rows else 1
    coded = {
        code: scale * np.sum([part.coded[code] for part in parts], axis=0)
        for code in parts[0].coded
    }
    entries = scale * sum(part.entries for part in parts)
    return Census(rows, entries, coded, max(part.peak for part in parts))


def matrix_bytes(counted: Census, dtype: np.dtype, sparse: bool) -> float:
    if sparse:
        return counted.entries * (dtype.itemsize + 4) + 4 * counted.rows
    return counted.entries * dtype.itemsize


def load(counted: Census, code: Code, dtype: np.dtype, sparse: bool) -> Load:
    entries = counted.coded[code]
    widths = [np.full(code.n, blocks.float_dtype(dtype).itemsize)]
    if dtype.kind in "biu" and code.exact:
        peaks = [counted.peak * code.job_sizes(at).max() for at in range(code.n)]
        widths.append(2 ** np.searchsorted([2**7, 2**15, 2**31], peaks, side="right"))
    index_bytes = 4 * (entries + _held_rows(counted.rows, code)) if sparse else 0
    nbytes = np.sum([entries * width + index_bytes for width in widths], axis=0)
    if code.mixes_rows:  # Every position has each row's exponent, and the witness.
        nbytes += 2 * counted.rows + 8 * code.group_rows
    return Load(entries, nbytes)
