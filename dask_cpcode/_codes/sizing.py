"""Turns the user's arguments into a number of workers, sets of them, and their codes.

An array lies on n workers, one at each *position*, and tolerates s = n - k stragglers.
Coding many workers together costs accuracy, so they are divided into *sets*, each with
its own code and its own s stragglers. `_stripes.schemes` builds layouts from what a
`CodeRequest` gives here.
"""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from dask_cpcode._codes.base import Code
from dask_cpcode._codes.cross_parity import CrossParity
from dask_cpcode._codes.quaternion import Quaternion
from dask_cpcode._codes.reed_solomon import ReedSolomon

CODES: dict[str, type[Code]] = {
    code.scheme: code for code in (CrossParity, Quaternion, ReedSolomon)
}
SCHEMES = (*CODES, "replicate")
MAX_WORKERS = 2048
MAX_STRAGGLERS = 8
#: The most workers in a set: usually as many as quaternions stay accurate for, and at
#: most the second number if a tight ``storage`` needs more.
_SET_SIZE, _MAX_SET_SIZE = 20, 128
#: The documented error, 1e-13 in float64, as a multiple of any dtype's rounding error.
PROMISED_AMPLIFICATION = 1e-13 / float(np.finfo(np.float64).eps)

#: Positions, in disjoint sets that each have their own stripes.
Sets = tuple[tuple[int, ...], ...]


def default_stragglers(n: int) -> int:
    """Return the stragglers to tolerate on n workers, if the user has not said.

    They are enough that, with each worker slow 1% of the time, 99.5% of products need
    not wait.
    """
    return min(n - 1, 1 if n <= 4 else 2 if n <= 80 else 3)


def split(hosts: Sequence[Hashable], count: int) -> Sets:
    """Deal the positions into ``count`` sets, each host's as evenly as possible."""
    first = {host: index for index, host in enumerate(dict.fromkeys(hosts))}
    order = sorted(range(len(hosts)), key=lambda position: first[hosts[position]])
    return tuple(tuple(sorted(order[at::count])) for at in range(count))


def host_load(hosts: Sequence[Hashable], sets: Sets) -> int:
    """Return the most workers that one set loses when one host fails."""
    return max(max(Counter(hosts[at] for at in members).values()) for members in sets)


@dataclass(frozen=True)
class CodeRequest:
    """The user's arguments that choose a code, checked as far as they can be alone.

    None leaves a choice to us. The request is immutable and stays with the array, so
    that it can be applied again when the cluster changes size.
    """

    n: int | None = None
    k: int | None = None
    stragglers: int | None = None
    storage: float | None = None
    scheme: str = "auto"
    #: Whether parity scales each row by its norm. Fits are better off without.
    scaled: bool = True

    def __post_init__(self) -> None:
        for name, least in (("n", 1), ("k", 1), ("stragglers", 0)):
            object.__setattr__(self, name, _count(name, getattr(self, name), least))
        if self.scheme not in (*SCHEMES, "auto"):
            choices = ", ".join(map(repr, [*SCHEMES, "auto"]))
            raise ValueError(f"Unknown scheme {self.scheme!r}. Use one of {choices}.")
        if self.storage is not None:
            if not isinstance(self.storage, numbers.Real):
                raise TypeError(
                    f"storage must be a fraction of A's rows, such as 0.3, "
                    f"not {self.storage!r}."
                )
            if not 0 < self.storage < math.inf:
                raise ValueError(
                    f"storage={self.storage!r} must be finite and above 1/k. "
                    "Leave it out for the default, 1.125/k."
                )
        self.sizes(self.fixed_n or max(MAX_WORKERS, self.least_n), provisional=True)

    @property
    def fixed_n(self) -> int | None:
        """The number of workers if the arguments determine it, and else None."""
        if self.n is None and self.k is not None and self.stragglers is not None:
            return self.k + self.stragglers
        return self.n

    @property
    def least_n(self) -> int:
        """The fewest workers that can serve."""
        return self.fixed_n or self.k or (self.stragglers or 0) + 1

    def sizes(self, workers: int, provisional: bool = False) -> tuple[int, int]:
        """Return n and k for a cluster of ``workers``, or raise if the arguments clash.

        If ``provisional``, that size is a guess, and ``storage`` is not held against
        it.
        """
        most = self.k + MAX_STRAGGLERS if self.k else MAX_WORKERS
        n = self.fixed_n or max(min(workers, most, MAX_WORKERS), self.least_n)
        if n > MAX_WORKERS:
            raise ValueError(
                f"n={n:,} is above the limit of {MAX_WORKERS:,} workers for one array. "
                f"Use n={MAX_WORKERS} or fewer; the other workers serve as spares."
            )
        if self.k is not None and self.k > n:
            raise ValueError(
                f"k={self.k} answers cannot come from n={n} workers. "
                f"Use k={n} or less, or raise n."
            )
        if self.k is not None and self.stragglers not in (None, n - self.k):
            raise ValueError(
                f"n={n}, k={self.k} and stragglers={self.stragglers} disagree: "
                "stragglers is n - k. Give any two of them."
            )
        stragglers = self.stragglers if self.k is None else n - self.k
        if stragglers is None:
            stragglers = default_stragglers(n)
        if stragglers >= n:
            raise ValueError(
                f"stragglers={stragglers} leaves none of n={n} workers to answer. "
                f"Use stragglers={n - 1} or fewer, or raise n."
            )
        if stragglers > MAX_STRAGGLERS:
            raise ValueError(
                f"{stragglers:,} stragglers (n={n}, k={n - stragglers}) is above the "
                f"limit of {MAX_STRAGGLERS}. Use stragglers={MAX_STRAGGLERS} or fewer."
            )
        k = n - stragglers
        storage = self._storage()
        if storage and storage * k <= 1 and (self.fixed_n or self.k or not provisional):
            raise ValueError(
                f"storage={self.storage!r} must be above 1/k = {1 / k:.4g} for k={k}: "
                f"k workers together hold all of A. Try storage={1.125 / k:.4g}."
            )
        return n, k

    def _storage(self) -> Fraction | None:
        if self.storage is None:
            return None
        # 0.3 means 3/10: its binary value is a hair less, and would enlarge Δ.
        exact = Fraction(float(self.storage))
        return exact.limit_denominator(10**12) or exact

    def arrange(self, hosts: Sequence[Hashable], k: int) -> tuple[int, Sets]:
        """Return the stragglers and the sets, given the host of each position.

        If it takes no more redundancy than CP(6,4) has, they are chosen so that a whole
        host may be lost.
        """
        n = len(hosts)
        stragglers, storage = n - k, self._storage()
        count = -(-n // _SET_SIZE)
        if storage and self.scheme != "replicate":
            # Smaller sets hold more parity, so a tight bound takes larger ones.
            def needed(sets: int) -> float:
                return 1 / (n * (1 - stragglers / (n // sets)))

            fewest = -(-n // _MAX_SET_SIZE)
            while count > fewest and storage < 1.06 * needed(count):
                count -= 1
            if count > 1 and stragglers and storage < 1.01 * needed(count):
                raise ValueError(
                    f"storage={self.storage!r} would code too many workers together: "
                    f"the limit is {_MAX_SET_SIZE}. Use storage="
                    f"{1.02 * needed(count):.4g} or more, or leave it out."
                )
        elif stragglers and 1 < len(set(hosts)) < n:
            chosen = self.k is not None or self.stragglers is not None
            for more in range(
                stragglers, (stragglers if chosen else MAX_STRAGGLERS) + 1
            ):
                for sets in range(count, n // (3 * more) + 1):
                    if host_load(hosts, split(hosts, sets)) <= more:
                        return more, split(hosts, sets)
        return stragglers, split(hosts, count)

    def check_copies(self, n: int, stragglers: int) -> None:
        """Raise `ValueError` if plain copies would exceed ``storage``."""
        held, storage = Fraction(stragglers + 1, n), self._storage()
        if storage is not None and storage < held:
            raise ValueError(
                f"Replication on n={n} workers with stragglers={stragglers} puts "
                f"{held} of the rows on each, above storage={float(storage):.4g}. "
                "Leave storage out, or use scheme='cp'."
            )

    def codes(
        self, scheme: str, n: int, size: int, k: int, rows: int, integers: bool
    ) -> tuple[Code, Code]:
        """Return the code for floats and the code for integers, for one stripe.

        The stripe has ``rows`` rows, and lies on ``size`` of the array's n workers.
        """
        storage = self._storage()
        storage = storage and storage * Fraction(n, size)
        code = CODES[scheme].design(size, k, storage, rows)
        if code.exact or not integers:
            return code, code
        return code, CrossParity.design(size, k, storage, rows)


def _count(name: str, value: Any, least: int) -> int | None:
    """Return an argument as an int, or None. Raise unless it is at least ``least``."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def keeps_promise(code: Code, dtype: np.dtype) -> bool:
    """Return whether decoding in ``dtype`` stays within the documented error."""
    if dtype.kind not in "fc" or np.finfo(dtype).bits > 32:
        return code.amplifies_at_most(code.accurate_to)
    return code.amplifies_at_most(code.accurate_in_float32_to)


def risks_half_the_digits(amplification: float, dtype: np.dtype) -> bool:
    """Return whether this growth of rounding error can spoil half of dtype's digits."""
    return amplification**2 * float(np.finfo(dtype).eps) > 1
