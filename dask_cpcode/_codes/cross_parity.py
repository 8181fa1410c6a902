"""The cross parity check convolutional code CP(n,k) of Das and Ramamoorthy.

This is the default code. It has integer weights and decodes by subtraction alone, so it
is exact for integers. This module builds and sizes it, and `peeling` decodes it.

Each position holds one *strip* of *symbols*, which are rows or sums of rows. Symbol
``r`` of position ``j`` lies on line ``r + m·j`` of slope ``m``, and for ``m < s`` every
line sums to zero. In the paper's notation, a strip is a polynomial in D.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Set
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from dask_cpcode._codes import peeling
from dask_cpcode._codes.base import Code, Jobs, default_storage, gains

#: Longer strips take seconds to schedule and gather error along their length.
MAX_STRIP_LENGTH = 8192
#: The most entries in one position's `Jobs`.
MAX_JOB_ENTRIES = 2**24
#: Strips of this length take a few milliseconds to try.
_SHORT_STRIP = 16


@lru_cache(maxsize=32)
def generator(n: int, k: int) -> np.ndarray:
    """Return G = [Z | I] in integers: ``G[i, j, d]`` is the coefficient of D^d."""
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
    """Return the lowest and the highest power of D in each column of G."""
    powers = (np.nonzero(generator(n, k)[:, position])[1] for position in range(n))
    return tuple((int(used.min()), int(used.max())) for used in powers)


def overhang(n: int, k: int) -> int:
    """Return the paper's λ: how much longer than a data strip a parity strip can be."""
    return max(high - low for low, high in _exponent_ranges(n, k))


def smallest_group(n: int, k: int, storage: Fraction) -> int:
    """Return the paper's Δ: the least multiple of k that is at least λ / (γ - 1/k)."""
    return k * max(1, math.ceil(overhang(n, k) / (storage * k - 1)))


@dataclass(frozen=True)
class CrossParity(Code):
    """The code CP(n,k) on groups of ``group_rows`` rows, as an immutable value.

    A strip of parity is longer than one of data by up to `overhang`, so larger groups
    waste less memory. But rounding error grows along a strip, so `design` keeps them as
    small as ``storage`` allows.
    """

    scheme = "cp"
    # On the hardest rows, it errs four times more than quaternions that amplify alike.
    accurate_in_float32_to = 18

    @classmethod
    def design(cls, n: int, k: int, storage: Fraction | None, rows: int) -> Code:
        bound, storage = storage is not None, storage or default_storage(k)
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
        if not bound:
            # Even groups pad little, and shorter strips lose no accuracy.
            length = -(-one_group // -(-one_group // shortest))
        if length * np.count_nonzero(generator(n, k)[:, 0]) > MAX_JOB_ENTRIES:
            raise ValueError(
                f"CP({n},{k}) at storage={float(storage):.4g} would code "
                f"{length * k:,} rows together, which is too costly to encode. Use "
                "fewer stragglers, a larger storage, or scheme='replicate'."
            )
        return cls(n, k, length * k)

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
        return np.asarray(np.sqrt(np.convolve(squares, np.ones(self.strip_length))))

    def strips(self) -> tuple[range, ...]:
        """Return, for each position, the symbols that are not always zero."""
        return tuple(
            range(low, high + self.strip_length)
            for low, high in _exponent_ranges(self.n, self.k)
        )

    def amplifies_at_most(self, limit: float) -> bool:
        return _amplifies_at_most(self, limit)

    def sources(self, present: Set[int]) -> list[int]:
        # One missing strip is a plain sum. Otherwise spare parity adds only error.
        if len(present) == self.n - 1 >= self.k and not self.plain_positions <= present:
            return sorted(present)
        return super().sources(present)

    def decode(self, answers: Mapping[int, np.ndarray]) -> np.ndarray:
        sources = self.sources(answers.keys())
        plan = _schedule(self, frozenset(sources))
        sample = answers[sources[0]]
        groups, _, columns = sample.shape
        out = np.empty((groups, self.strip_length, self.k, columns), sample.dtype)
        for batch in self.batches(groups, columns, out.dtype):
            strips = {at: answers[at][batch] for at in sources}
            strips.update(peeling.peel(plan, strips))
            for strip in range(self.k):
                out[batch, :, strip] = strips[self.stragglers + strip]
        return out.reshape(groups, self.group_rows, columns)

    def decode_transposed(
        self, weights: np.ndarray, present: Set[int]
    ) -> dict[int, np.ndarray]:
        sources = self.sources(present)
        plan = _schedule(self, frozenset(sources))
        groups, _, columns = weights.shape
        counts = {at: self.job_count(at) for at in sources}
        out = {
            at: np.zeros((groups, count, columns), weights.dtype)
            for at, count in counts.items()
        }
        for batch in self.batches(groups, columns, weights.dtype):
            strips = {
                at: weights[batch, at - self.stragglers :: self.k]
                for at in self.plain_positions
            }
            for at, strip in peeling.peel_transposed(plan, strips, counts).items():
                out[at][batch] = strip
            for at in strips.keys() & counts:
                out[at][batch] += strips[at]
        return out


@lru_cache(maxsize=256)
def _schedule(code: CrossParity, present: frozenset[int]) -> peeling.Schedule:
    """Return the steps that peel the missing rows out of these positions."""
    return peeling.schedule(code.strips(), present, code.plain_positions - present)


@lru_cache(maxsize=256)
def _amplifies_at_most(code: CrossParity, limit: float) -> bool:
    if code.strip_length > _SHORT_STRIP:
        # Error grows along a strip, so a short one shows a hopeless case.
        short = CrossParity(code.n, code.k, _SHORT_STRIP * code.k)
        if next(gains(short)) > 2 * limit:
            return False
    remaining = gains(code)
    first = max(1.0, *itertools.islice(remaining, 4))
    # Up to two stragglers, no later failure set is twice as bad as the first four.
    if code.stragglers <= 2 and 2 * first <= limit:
        return True
    return first <= limit and all(gain <= limit for gain in remaining)
