"""Scales rows by powers of two, so that they are safe to add up into parity.

A small row would drown in its large neighbours, so parity holds each row divided by a
power of two near its norm, which is exact. That power is the row's *exponent*. An *odd*
row would spoil the others: it is not finite, or so large or small that its products
could overflow. Parity counts it as zeros, and keeps a plain copy of it.

Scaled parity is best for an arbitrary x, and worst for a fit, whose coefficients are
small where columns are large. *Unscaled* parity serves fits, as its errors are relative
to each column. Where the workers hold A's transpose, the two swap roles.
"""

from __future__ import annotations

import numpy as np

from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.blocks import Block

#: These stand in place of an exponent, for a row of zeros and for an odd row.
EMPTY, ODD = -(2**15), 2**15 - 1


def reach(dtype: np.dtype) -> int:
    """Return the largest exponent that a row or an x may have.

    The product of three such factors still fits in ``dtype``.
    """
    return int(np.finfo(dtype).maxexp // 4)


def exponents_of(block: Block, dtype: np.dtype) -> np.ndarray:
    """Return each row's exponent, for parity in the floating-point ``dtype``."""
    with np.errstate(all="ignore"):
        squares = _squares(block, dtype)
        exponents: np.ndarray = (np.frexp(np.sqrt(squares))[1] - 1).astype(np.int16)
    usual = np.isfinite(squares) & (squares > 0) & (abs(exponents) <= reach(dtype))
    if (rest := np.flatnonzero(~usual)).size:
        filled = np.asarray(block[rest].astype(bool).sum(axis=1)).ravel() > 0
        exponents[rest] = np.where(filled, ODD, EMPTY)
    return exponents


def _squares(block: Block, dtype: np.dtype) -> np.ndarray:
    """Return each row's sum of squares, converting dense rows slab by slab."""
    squares = np.zeros(block.shape[0], np.finfo(dtype).dtype)
    if not isinstance(block, np.ndarray):
        filled = np.flatnonzero(np.diff(block.indptr))
        entries = abs(block.data.astype(dtype, copy=False)) ** 2
        squares[filled] = np.add.reduceat(entries, block.indptr[filled])
        return squares
    scratch = None
    for run in blocks.slabs(len(block), block.shape[1] * dtype.itemsize, 2**18):
        rows = block[run.start : run.stop]
        if not (rows.dtype == dtype and rows.flags.c_contiguous and rows.flags.aligned):
            scratch = np.empty(rows.shape, dtype) if scratch is None else scratch
            scratch[: len(run)] = rows
            rows = scratch[: len(run)]
        parts = blocks.real_parts(rows)
        np.einsum("ij,ij->i", parts, parts, out=squares[run.start : run.stop])
    return squares


def factors(exponents: np.ndarray, sign: int, dtype: np.dtype) -> np.ndarray:
    """Return two to the power ``sign * exponents``, and 0 for empty and odd rows."""
    usual = (exponents != EMPTY) & (exponents != ODD)
    ones = usual.astype(np.finfo(dtype).dtype)
    return np.asarray(np.ldexp(ones, sign * exponents * usual))


def scaled(values: np.ndarray, by: np.ndarray) -> np.ndarray:
    """Return each row of ``values`` times its factor. A factor of 0 clears even NaN."""
    with np.errstate(all="ignore"):
        result: np.ndarray = values * by[:, None]
    if not by.all():
        result[by == 0] = 0
    return result


def odd_rows(exponents: np.ndarray, strip: int) -> np.ndarray:
    """Return the indices of one strip's odd rows among those of its whole stripe."""
    ends = np.cumsum([0, *(exponents == ODD).sum(axis=1)])
    return np.arange(ends[strip], ends[strip + 1])


def peak_exponents(x: np.ndarray) -> np.ndarray:
    """Return, for each column of a finite x, the exponent of its largest real part.

    Imaginary parts count as entries of their own.
    """
    sizes = abs(blocks.real_parts(np.ascontiguousarray(x))).max(axis=0, initial=0)
    return np.asarray(np.frexp(sizes.reshape(x.shape[1], -1).max(axis=1))[1])


def shifted(x: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return x with each column multiplied by two to the power of its shift."""
    parts = blocks.real_parts(np.ascontiguousarray(x))
    with np.errstate(all="ignore"):
        moved = np.ldexp(parts, np.repeat(shifts, 2 if x.dtype.kind == "c" else 1))
    return np.asarray(moved).view(x.dtype)
