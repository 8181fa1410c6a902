"""The cross parity check convolutional code CP(n,k) of Das and Ramamoorthy.

Each position holds one strip of symbols. Symbol ``r`` of position ``j`` lies on
line ``r + m·j`` of slope ``m``, and for ``m < s`` every line sums to zero.
Positions ``0 .. s-1`` hold parity. Row ``r·k + i`` of a group is symbol ``r`` of
position ``s + i``.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from dask_cpcode.codes import peeling
from dask_cpcode.codes.base import Code, Jobs, default_storage

#: Longer strips take seconds to schedule and gather error along their length.
MAX_STRIP_LENGTH = 8192
#: The most entries in one position's table of jobs.
MAX_JOB_ENTRIES = 2**24


@lru_cache(maxsize=32)
def generator(n: int, k: int) -> np.ndarray:
    """G = [Z | I] in exact integers: ``G[i, j, d]`` is the coefficient of D^d."""
    s = n - k
    degree = max(s - 1, 0) * n
    matrix = np.zeros((k, n, degree + 1), np.int64)
    for i in range(k):
        matrix[i, s + i, 0] = 1
        for j in range(s):
            matrix[i, j] = _parity_polynomial(s, i, j, degree)
    matrix.flags.writeable = False
    return matrix


def _parity_polynomial(s: int, i: int, j: int, degree: int) -> np.ndarray:
    """Z_ij = -Π_{m≠j} (D^(s+i) - D^m) / (D^j - D^m), as a power series."""
    series = np.zeros(degree + 1, np.int64)
    series[0] = -1
    shift = 0
    for m in range(s):
        if m == j:
            continue
        # The factor is (1 - D^top) / (1 - D^bottom), times -D^(m-j) when m > j.
        top, bottom = s + i - m, abs(j - m)
        series[top:] -= series[:-top].copy()
        for start in range(bottom):
            series[start::bottom] = series[start::bottom].cumsum()
        if m > j:
            series, shift = -series, shift + m - j
    return np.roll(series, shift)


@lru_cache(maxsize=32)
def _exponent_ranges(n: int, k: int) -> tuple[tuple[int, int], ...]:
    """The lowest and highest power of D in each column of G."""
    powers = (np.nonzero(generator(n, k)[:, position])[1] for position in range(n))
    return tuple((int(used.min()), int(used.max())) for used in powers)


def overhang(n: int, k: int) -> int:
    """The paper's λ: how much longer than a data strip a parity strip can be."""
    return max(high - low for low, high in _exponent_ranges(n, k))


def smallest_group(n: int, k: int, storage: Fraction) -> int:
    """The paper's Δ: the least multiple of k that is at least λ / (γ - 1/k)."""
    return k * max(1, math.ceil(overhang(n, k) / (storage * k - 1)))


@dataclass(frozen=True)
class CrossParity(Code):
    scheme = "cp"

    @classmethod
    def design(cls, n: int, k: int, storage: Fraction | None, rows: int) -> Code:
        storage = storage or default_storage(k)
        extra = overhang(n, k)
        one_group = max(1, -(-rows // k))
        shortest = min(smallest_group(n, k, storage) // k, one_group)
        if shortest > MAX_STRIP_LENGTH:
            least = (1 + extra / MAX_STRIP_LENGTH) / k
            raise ValueError(
                f"storage={float(storage)!r} is too close to 1/k = {1 / k:.6g}: it "
                f"would code {shortest * k:,} rows together, and the limit is "
                f"{MAX_STRIP_LENGTH * k:,}. Use storage={least * 1.0001:.6g} or more."
            )
        # The last group is padded, which can break the bound; longer strips mend it.
        longest = min(one_group, 4 * shortest) if extra else shortest
        lengths = np.arange(shortest, longest + 1)
        held = -(-rows // (lengths * k)) * (lengths + extra)
        length = int(lengths[np.maximum(held, math.floor(storage * rows)).argmin()])
        if length * np.count_nonzero(generator(n, k)[:, 0]) > MAX_JOB_ENTRIES:
            raise ValueError(
                f"CP({n},{k}) at storage={float(storage):.4g} would code "
                f"{length * k:,} rows together, which is too costly to encode. Use "
                "fewer stragglers, a larger storage, or scheme='replicate'."
            )
        return cls(n, k, length * k)

    @property
    def strip_length(self) -> int:
        """The paper's q = Δ / k: the symbols in a data strip."""
        return self.group_rows // self.k

    @property
    def plain_positions(self) -> frozenset[int]:
        return frozenset(range(self.stragglers, self.n))

    def job_count(self, position: int) -> int:
        low, high = _exponent_ranges(self.n, self.k)[position]
        return self.strip_length + high - low

    def jobs(self, position: int) -> Jobs:
        column = generator(self.n, self.k)[:, position]
        strip, power = np.nonzero(column)
        symbol = np.arange(self.strip_length)[:, None]
        return Jobs(
            job=(symbol + power - power.min()).ravel(),
            row=(symbol * self.k + strip).ravel(),
            weight=np.tile(column[strip, power], self.strip_length),
        )

    def job_sizes(self, position: int) -> np.ndarray:
        low, high = _exponent_ranges(self.n, self.k)[position]
        column = generator(self.n, self.k)[:, position, low : high + 1]
        squares = (column.astype(float) ** 2).sum(axis=0)
        return np.sqrt(np.convolve(squares, np.ones(self.strip_length)))

    def strips(self) -> tuple[range, ...]:
        """The symbols of each position that are not always zero."""
        return tuple(
            range(low, high + self.strip_length)
            for low, high in _exponent_ranges(self.n, self.k)
        )

    def decode(self, answers: Mapping[int, np.ndarray]) -> np.ndarray:
        if len(answers) < self.n - 1:
            # One missing strip is a plain sum. Otherwise spare parity adds only error.
            answers = {at: answers[at] for at in sorted(answers)[-self.k :]}
        plan = _schedule(self, frozenset(answers))
        sample = next(iter(answers.values()))
        groups, _, columns = sample.shape
        out = np.empty((groups, self.strip_length, self.k, columns), sample.dtype)
        # A batch stays in the CPU's cache from the first sum to the last copy.
        step = max(128, 2**19 // max(1, self.group_rows * columns * out.itemsize))
        for start in range(0, groups, step):
            batch = {at: answer[start : start + step] for at, answer in answers.items()}
            batch.update(peeling.peel(plan, batch))
            for strip in range(self.k):
                out[start : start + step, :, strip] = batch[self.stragglers + strip]
        return out.reshape(groups, self.group_rows, columns)


@lru_cache(maxsize=256)
def _schedule(code: CrossParity, present: frozenset[int]) -> peeling.Schedule:
    if not code.suffices(present):
        raise ValueError(f"CP({code.n},{code.k}) cannot decode {len(present)} answers.")
    return peeling.schedule(code.strips(), present, code.plain_positions - present)
