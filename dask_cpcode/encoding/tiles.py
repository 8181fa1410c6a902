"""Making a tile safe to add up.

Parity adds rows together. A small row would drown in its large neighbours, so each
is divided by a power of two near its norm, which is exact. NaN and infinity would
spread to innocent rows, so they are set aside.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_cpcode.codes.base import Code
from dask_cpcode.encoding.layout import group_count
from dask_cpcode.stripes import blocks
from dask_cpcode.stripes.blocks import Block

#: The exponent of a row of zeros. Two to this power is 0 in every dtype.
EMPTY_ROW = -(2**15)

#: Rows, columns and values.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class TileFacts:
    """What decoding needs to know of a tile. Every piece carries a copy."""

    rows: int
    first_column: int
    sparse: bool
    #: Of the tile as it came, to tell if A gives other values when computed again.
    checksum: int
    #: Each row was divided by two to this power. None if the code mixes no rows.
    exponents: np.ndarray | None = None
    non_finite: Entries | None = None
    #: See `witness`.
    witness: np.ndarray | None = None

    @property
    def nbytes(self) -> int:
        parts = (self.exponents, self.witness, *(self.non_finite or ()))
        return sum(map(blocks.nbytes, parts))


@dataclass(frozen=True)
class Tile:
    floats: Block
    #: An integer matrix is coded twice: scaled for float x, and exact for integer x.
    integers: Block | None
    facts: TileFacts

    def __sizeof__(self) -> int:
        return blocks.nbytes(self.floats) + blocks.nbytes(self.integers)


def prepare(
    block: Block, dtype: np.dtype, code: Code, first_column: int, private: bool = False
) -> Tile:
    """Make a tile. ``block`` is left as it is, unless it is ``private`` to us."""
    integers = None
    if dtype.kind in "biu":
        block = block.astype(dtype, copy=False)
        integers = blocks.private_copy(block, np.dtype(np.int64))
    if private and block.dtype == blocks.float_dtype(dtype):
        floats = blocks.compact(block)
    else:
        floats = blocks.private_copy(block, blocks.float_dtype(dtype))
    sparse = not isinstance(floats, np.ndarray)
    checksum = blocks.checksum(floats if integers is None else integers)
    basics = (floats.shape[0], first_column, sparse, checksum)
    if not code.mixes_rows:
        return Tile(floats, integers, TileFacts(*basics))
    with np.errstate(all="ignore"):
        exponents, non_finite = (_scale_sparse if sparse else _scale_dense)(floats)
        facts = TileFacts(*basics, exponents, non_finite, witness(floats, code))
    return Tile(floats, integers if code.exact else None, facts)


def witness(floats: Block, code: Code) -> np.ndarray:
    """Δ numbers that move as far as a scaled tile's rows do, to measure a repair."""
    hashed = np.arange(floats.shape[1], dtype=np.uint64) ** 2 * 0x9E3779B97F4A7C15
    signs = (hashed >> 63).astype(floats.dtype) * 2 - 1
    groups = group_count(floats.shape[0], code)
    sums = np.zeros(groups * code.group_rows, np.promote_types(floats.dtype, float))
    sums[: floats.shape[0]] = floats @ signs
    return sums.reshape(groups, -1).sum(axis=0) / np.sqrt(groups)


def _scale_dense(block: np.ndarray) -> tuple[np.ndarray, Entries | None]:
    parts = blocks.real_parts(block)
    squares = np.einsum("ij,ij->i", parts, parts)
    exponents = np.frexp(np.sqrt(squares))[1] - 1
    # One pass settles ordinary rows. The rest are zero, extreme or not finite.
    odd = np.flatnonzero(~np.isfinite(squares) | (squares < np.finfo(parts.dtype).eps))
    non_finite = None
    if odd.size:
        rows = block[odd]
        row, column = np.nonzero(~np.isfinite(rows))
        non_finite = _deciding_entries(odd[row], column, rows[row, column])
        odd_parts = _make_finite(blocks.real_parts(rows))
        block[odd] = rows
        peaks = np.frexp(abs(odd_parts).max(axis=1, initial=0))[1]
        squares = (np.ldexp(odd_parts, -peaks[:, None]) ** 2).sum(axis=1)
        exponents[odd] = _exponents(peaks, squares, parts.dtype)
    _divide(parts, _divisors(exponents, parts.dtype)[:, None])
    return exponents.astype(np.int16), non_finite


def _scale_sparse(block: Block) -> tuple[np.ndarray, Entries | None]:
    counts = np.diff(block.indptr)
    at = np.flatnonzero(~np.isfinite(block.data))
    row = np.searchsorted(block.indptr, at, side="right") - 1
    non_finite = _deciding_entries(row, block.indices[at], block.data[at])
    parts = blocks.real_parts(block.data)
    if non_finite is not None:
        _make_finite(parts)

    per_entry = 2 if block.dtype.kind == "c" else 1
    filled = np.flatnonzero(counts)
    starts = block.indptr[filled].astype(np.intp) * per_entry
    lengths = counts[filled] * per_entry
    peaks = np.frexp(np.maximum.reduceat(abs(parts), starts))[1]
    squares = np.add.reduceat(np.ldexp(parts, np.repeat(-peaks, lengths)) ** 2, starts)
    exponents = np.full(block.shape[0], EMPTY_ROW, np.int16)
    exponents[filled] = _exponents(peaks, squares, parts.dtype)
    _divide(parts, np.repeat(_divisors(exponents[filled], parts.dtype), lengths))
    return exponents, non_finite


def _exponents(peaks: np.ndarray, squares: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Of the norms ``2**peaks * sqrt(squares)``, which may be too large to form."""
    exponents = peaks + np.frexp(np.sqrt(squares))[1] - 1
    return np.where(
        squares, np.minimum(exponents, np.finfo(dtype).maxexp - 1), EMPTY_ROW
    )


def _divisors(exponents: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.ldexp(dtype.type(1), np.where(exponents == EMPTY_ROW, 0, exponents))


def _divide(parts: np.ndarray, divisors: np.ndarray) -> None:
    """Divide in place. No entry becomes 0: times an infinite x that would be NaN."""
    if divisors.max(initial=0) < 2**24:  # Then only subnormal entries can vanish.
        parts /= divisors
        return
    nonzero = parts != 0
    parts /= divisors
    lost = nonzero & (parts == 0)
    parts[lost] = np.copysign(np.finfo(parts.dtype).smallest_subnormal, parts[lost])


def _make_finite(parts: np.ndarray) -> np.ndarray:
    # An infinity keeps its sign, so that it still meets an infinite x correctly.
    return np.nan_to_num(parts, copy=False, nan=0, posinf=1, neginf=-1)


def _deciding_entries(
    row: np.ndarray, column: np.ndarray, value: np.ndarray
) -> Entries | None:
    """The non-finite entries that matter: one NaN settles its whole row."""
    if not row.size:
        return None
    nans = np.flatnonzero(np.isnan(value))
    nan_rows, first = np.unique(row[nans], return_index=True)
    keep = ~np.isin(row, nan_rows)
    keep[nans[first]] = True
    return row[keep], column[keep], value[keep]
