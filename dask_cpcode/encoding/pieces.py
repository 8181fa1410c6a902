"""A piece of a share: how it is encoded from a tile, and how it multiplies."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from dask_cpcode.codes.base import Code
from dask_cpcode.encoding.layout import group_count
from dask_cpcode.encoding.tiles import Tile, TileFacts
from dask_cpcode.stripes import blocks
from dask_cpcode.stripes.blocks import Block


@dataclass(repr=False, eq=False)
class Piece:
    """One position's coded rows of one tile, group after group."""

    floats: Block
    integers: Block | None
    facts: TileFacts
    #: How far repairs have moved the rows, relative to their norms.
    drift: float = 0.0

    @property
    def fingerprint(self) -> int:
        return self.facts.checksum

    def multiply(self, x: np.ndarray) -> np.ndarray:
        matrix: Block = self.integers if x.dtype.kind == "i" else self.floats
        first = self.facts.first_column
        with np.errstate(all="ignore"):
            return matrix @ x[first : first + matrix.shape[1]]

    def __sizeof__(self) -> int:
        held = blocks.nbytes(self.floats) + blocks.nbytes(self.integers)
        return held + self.facts.nbytes

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays can arrive misaligned, and would then be copied in every product.
        self.__dict__.update(state)
        self.floats = blocks.compact(self.floats)
        if self.integers is not None:
            self.integers = blocks.compact(self.integers)


def encode(tile: Tile, code: Code, position: int) -> Piece:
    integers = None
    if tile.integers is not None:
        integers = _narrowest(combine(tile.integers, code, position))
    return Piece(combine(tile.floats, code, position), integers, tile.facts)


def combine(block: Block, code: Code, position: int) -> Block:
    """Apply a position's jobs to each group of ``block``'s rows."""
    real = blocks.values(block).real.dtype
    jobs = _jobs_of_groups(code, position, block.shape[0], real)
    if isinstance(block, np.ndarray):
        return (jobs @ blocks.real_parts(block)).view(block.dtype)
    if position in code.plain_positions:
        # Picking rows keeps stored zeros, which SciPy's own product multiplies too.
        picked = block[jobs.indices]
        arrays = (picked.data, picked.indices, picked.indptr[jobs.indptr])
        coded = scipy.sparse.csr_array(arrays, (jobs.shape[0], block.shape[1]))
    else:
        coded = jobs @ block
        coded.sort_indices()
    return blocks.compact(coded)


def _jobs_of_groups(code: Code, position: int, rows: int, dtype: np.dtype) -> Any:
    """The jobs of one group, repeated along a diagonal to cover ``rows`` rows."""
    one = _jobs_of_group(code, position)
    groups = group_count(rows, code)
    group = np.arange(groups)[:, None]
    jobs = scipy.sparse.csr_array(
        (
            np.tile(one.data.astype(dtype), groups),
            (one.indices + group * code.group_rows).ravel(),
            np.append(0, one.indptr[1:] + group * one.nnz),
        ),
        shape=(groups * one.shape[0], groups * code.group_rows),
    )
    return blocks.compact(jobs if rows == jobs.shape[1] else jobs[:, :rows])


@lru_cache(maxsize=16)
def _jobs_of_group(code: Code, position: int) -> Any:
    job, row, weight = code.jobs(position)
    shape = (code.job_count(position), code.group_rows)
    return scipy.sparse.csr_array((weight, (job, row)), shape=shape)


def _narrowest(integers: Block) -> Block:
    held = blocks.values(integers)
    low, high = held.min(initial=0), held.max(initial=0)
    for dtype in (np.int8, np.int16, np.int32):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return integers.astype(dtype)
    return integers
