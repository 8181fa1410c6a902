"""Computes the parity of a stripe from its rows, dense or sparse.

`encoder` calls this for a few groups at a time. The rows come as k *strips*, one from
each slot of rows. A *group* takes ``code.strip_length`` rows of every strip, and each
slot of parity holds some *jobs* for it, which are weighted sums of the group's rows.
The rows are scaled first, as `scaling` describes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import scipy.sparse

from dask_cpcode._codes.base import Code
from dask_cpcode._stripes import blocks, scaling
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.layout import PieceKind
from dask_cpcode._stripes.scratch import Scratch

#: Rows are scaled and added up in tiles of this size, which stay in the CPU's cache.
_TILE_BYTES = 2**20
#: A job adds up neighbouring rows, so this many jobs make a small dense product.
_BAND_JOBS = 8


def dtype_of(kind: PieceKind, matrix: np.dtype) -> np.dtype:
    """Return the dtype in which this kind of a matrix's parity is computed."""
    if kind == "exact":
        return np.dtype(np.int64)
    held = blocks.float_dtype(matrix)
    return np.promote_types(held, np.float64) if kind == "wide" else held


def exponents_of(strips: Sequence[Block], dtype: np.dtype, scaled: bool) -> np.ndarray:
    """Return the exponent of each row, by strip and row.

    Unless ``scaled``, they are 0 but for the marks of empty and odd rows.
    """
    tallest = max(strip.shape[0] for strip in strips)
    exponents = np.full((len(strips), tallest), scaling.EMPTY, np.int16)
    for row, strip in zip(exponents, strips, strict=True):
        row[: strip.shape[0]] = scaling.exponents_of(strip, dtype)
    if not scaled:
        exponents[(exponents != scaling.EMPTY) & (exponents != scaling.ODD)] = 0
    return exponents


def scaled_strip(
    strip: Block, exponents: np.ndarray | None, dtype: np.dtype, height: int
) -> Block:
    """Return a strip as the code sees it: scaled, and padded to ``height`` rows."""
    rows, columns = strip.shape
    by = None if exponents is None else scaling.factors(exponents[:rows], -1, dtype)
    if isinstance(strip, np.ndarray):
        padded = np.zeros((height, columns), dtype)
        padded[:rows] = strip if by is None else scaling.scaled(strip, by)
        return padded
    data = strip.data.astype(dtype)
    if by is not None:
        data = scaling.scaled(data[:, None], np.repeat(by, np.diff(strip.indptr)))[:, 0]
    pointers = np.pad(strip.indptr, (0, height - rows), "edge")
    return scipy.sparse.csr_array((data, strip.indices, pointers), (height, columns))


def encode_dense(
    strips: Sequence[np.ndarray],
    exponents: np.ndarray | None,
    code: Code,
    coded: Mapping[int, np.ndarray],
    pause: Callable[[], object],
    scratch: Scratch,
) -> None:
    """Write each slot's parity into ``coded[slot]``, of shape (groups, jobs, columns).

    ``pause`` is called before each tile, so that the caller can give way to products.
    """
    sample = next(iter(coded.values()))
    (groups, _, columns), dtype, length = sample.shape, sample.dtype, code.strip_length
    by = None if exponents is None else scaling.factors(exponents, -1, dtype)
    column_bytes = code.group_rows * dtype.itemsize
    # One buffer for all tiles: fresh memory costs more in page faults than the sums.
    size = max(_TILE_BYTES, column_bytes) // dtype.itemsize
    buffer = scratch.empty((1, size), dtype)[0]
    for run in blocks.slabs(groups, column_bytes * columns, _TILE_BYTES):
        rows = slice(run.start * length, run.stop * length)
        for band in blocks.slabs(columns, column_bytes * len(run), _TILE_BYTES):
            pause()
            across = slice(band.start, band.stop)
            shape = (len(run), length, code.k, len(band))
            tile = buffer[: math.prod(shape)].reshape(shape)
            for index, strip in enumerate(strips):
                part = strip[rows, across]
                factors = None if by is None else by[index, rows][: len(part)]
                _fill(tile[:, :, index], part, factors)
            grouped = tile.reshape(len(run), code.group_rows, len(band))
            for slot, out in coded.items():
                _add_up(code, slot, grouped, out[run.start : run.stop, :, across])


def _fill(out: np.ndarray, part: np.ndarray, factors: np.ndarray | None) -> None:
    """Write scaled rows, and zeros after them, to ``(groups, symbols, columns)``."""
    whole, rest = divmod(len(part), out.shape[1])
    if factors is not None and whole == len(out) and factors.all():
        np.multiply(part.reshape(out.shape), factors.reshape(whole, -1, 1), out=out)
        return
    out[:whole] = part[: len(part) - rest].reshape(whole, *out.shape[1:])
    if whole < len(out):
        out[whole:] = 0
        out[whole, :rest] = part[len(part) - rest :]
    if factors is not None:
        by = np.ones(out.shape[:2], factors.dtype)
        by.flat[: len(factors)] = factors
        if not factors.all():
            out[by == 0] = 0
        out *= by[:, :, None]


def _add_up(code: Code, slot: int, tile: np.ndarray, out: np.ndarray) -> None:
    """Write a slot's jobs to ``out``, from a tile of (groups, rows, columns)."""
    tile, out = blocks.real_parts(tile), blocks.real_parts(out)
    if tile.dtype.char in "fd":
        for jobs, rows, weights in _bands(code, slot, tile.dtype):
            np.matmul(weights, tile[:, rows], out=out[:, jobs])
    else:  # BLAS has no such type.
        sums = _job_matrix(code, slot, tile.dtype) @ tile.swapaxes(0, 1).reshape(
            code.group_rows, -1
        )
        out[...] = sums.reshape(len(sums), len(tile), -1).swapaxes(0, 1)


@lru_cache(maxsize=32)
def _job_matrix(code: Code, slot: int, dtype: np.dtype) -> blocks.Sparse:
    """Return the sparse matrix that turns a group's rows into one slot's jobs."""
    job, row, weight = code.jobs(slot)
    shape = (code.job_count(slot), code.group_rows)
    return scipy.sparse.csr_array((weight.astype(dtype), (job, row)), shape)


@lru_cache(maxsize=32)
def _bands(
    code: Code, slot: int, dtype: np.dtype
) -> list[tuple[slice, slice, np.ndarray]]:
    """Cut `_job_matrix` into small dense matrices, each with its jobs and its rows."""
    matrix, bands = _job_matrix(code, slot, dtype), []
    for start in range(0, matrix.shape[0], _BAND_JOBS):
        jobs = slice(start, start + _BAND_JOBS)
        used = matrix[jobs].indices
        rows = slice(used.min(), used.max() + 1) if used.size else slice(0, 1)
        bands.append((jobs, rows, matrix[jobs, rows].toarray()))
    return bands


def encode_sparse(
    strips: Sequence[Block],
    exponents: np.ndarray | None,
    code: Code,
    slots: Sequence[int],
    dtype: np.dtype,
    groups: int,
) -> list[Block]:
    """Return the parity of each of ``slots`` for sparse strips, group after group."""
    height = groups * code.strip_length
    by_strip = [None] * len(strips) if exponents is None else list(exponents)
    rows = blocks.stack(
        [
            scaled_strip(scipy.sparse.csr_array(strip), own, dtype, height)
            for strip, own in zip(strips, by_strip, strict=True)
        ]
    )
    group = np.arange(groups)[:, None]
    coded = []
    for slot in slots:
        job, row, weight = code.jobs(slot)
        symbol, strip = np.divmod(row, code.k)
        places = (
            (group * code.job_count(slot) + job).ravel(),
            (strip * height + group * code.strip_length + symbol).ravel(),
        )
        weights = np.tile(weight.astype(blocks.values(rows).real.dtype), groups)
        shape = (groups * code.job_count(slot), rows.shape[0])
        block = scipy.sparse.csr_array(
            scipy.sparse.csr_array((weights, places), shape) @ rows
        )
        block.sort_indices()
        coded.append(blocks.compact(block))
    return coded


def narrowest(integers: Block) -> Block:
    """Return a block of integers in the smallest signed type that holds its values."""
    held = blocks.values(integers)
    low, high = held.min(initial=0), held.max(initial=0)
    for dtype in (np.int8, np.int16, np.int32):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return integers.astype(dtype)
    return integers
