"""From a user's arguments to a code."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from dask_cpcode.codes.base import Code
from dask_cpcode.codes.cross_parity import CrossParity
from dask_cpcode.codes.quaternion import Quaternion
from dask_cpcode.codes.reed_solomon import ReedSolomon
from dask_cpcode.codes.replication import Replication

SCHEMES: dict[str, type[Code]] = {
    code.scheme: code for code in (CrossParity, ReedSolomon, Replication, Quaternion)
}
MAX_WORKERS = 128
MAX_STRAGGLERS = 8
#: The promise, 1e-13 in float64, as a multiple of any dtype's rounding error.
PROMISED_AMPLIFICATION = 1e-13 / float(np.finfo(np.float64).eps)


def default_stragglers(n: int) -> int:
    return min(n - 1, 1 if n <= 4 else 2)


@dataclass(frozen=True)
class Request:
    """The arguments that choose a code, checked as far as they can be alone."""

    n: int | None = None
    k: int | None = None
    stragglers: int | None = None
    storage: float | None = None
    scheme: str = "cp"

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
        """n, where the arguments determine it."""
        if self.n is None and self.k is not None and self.stragglers is not None:
            return self.k + self.stragglers
        return self.n

    @property
    def least_n(self) -> int:
        """The fewest workers that can serve."""
        return self.fixed_n or self.k or (self.stragglers or 0) + 1

    def sizes(self, workers: int, provisional: bool = False) -> tuple[int, int]:
        """n and k on a cluster of ``workers``; ``provisional`` if that is a guess."""
        most = self.k + MAX_STRAGGLERS if self.k else MAX_WORKERS
        n = self.fixed_n or max(min(workers, most, MAX_WORKERS), self.least_n)
        if n > MAX_WORKERS:
            raise ValueError(
                f"n={n:,} is above the limit of {MAX_WORKERS} workers for one array. "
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

    def code(self, scheme: str, n: int, k: int, rows: int) -> Code:
        return SCHEMES[scheme].design(n, k, self._storage(), rows)


def _count(name: str, value: Any, least: int) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def keeps_promise(code: Code, integers: bool) -> bool:
    return (code.exact or not integers) and code.amplification <= PROMISED_AMPLIFICATION


def recommend(busiest: Mapping[Code, float], integers: bool) -> Code:
    """The lightest code that keeps the promise, or else the most accurate."""
    usable = [code for code in busiest if code.exact or not integers]
    accurate = [code for code in usable if keeps_promise(code, integers)]
    if accurate:
        return min(accurate, key=lambda code: (busiest[code], code.amplification))
    return min(usable, key=lambda code: code.amplification)


def risks_half_the_digits(amplification: float, dtype: np.dtype) -> bool:
    return amplification**2 * float(np.finfo(dtype).eps) > 1


def safer_stragglers(code: Code, rows: int, dtype: np.dtype) -> int:
    """The most stragglers that CP can take on as many workers, safely in ``dtype``."""
    for stragglers in range(1, code.stragglers + 1):
        trial = CrossParity.design(code.n, code.n - stragglers, None, rows)
        if risks_half_the_digits(trial.amplification, dtype):
            return stragglers - 1
    return code.stragglers
