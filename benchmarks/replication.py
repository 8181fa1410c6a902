"""Replication as a code, for comparing shares with those of the paper."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dask_cpcode._codes.base import Code, Jobs


@dataclass(frozen=True)
class Replication(Code):
    """Deals the rows of a group round the positions s + 1 times.

    Where s + 1 divides n this makes teams of equal shares, and one answer from each
    team suffices.
    """

    scheme = "replicate"

    @classmethod
    def design(cls, n: int, k: int, storage: Fraction | None, rows: int) -> Code:
        held = Fraction(n - k + 1, n)
        return cls(n, k, held.denominator)

    @property
    def plain_positions(self) -> frozenset[int]:
        return frozenset(range(self.n))

    def job_count(self, position: int) -> int:
        copies = self.stragglers + 1
        return copies // math.gcd(copies, self.n)

    def _rows(self, position: int) -> list[int]:
        count = self.job_count(position)
        return [(position * count + job) % self.group_rows for job in range(count)]

    def jobs(self, position: int) -> Jobs:
        rows = np.array(self._rows(position))
        return Jobs(np.arange(len(rows)), rows, np.ones_like(rows))

    def decode(self, answers: Mapping[int, np.ndarray]) -> np.ndarray:
        sources = {
            row: answer[:, job]
            for position, answer in answers.items()
            for job, row in enumerate(self._rows(position))
        }
        return np.stack([sources[row] for row in range(self.group_rows)], axis=1)
