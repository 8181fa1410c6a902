"""This module treats replication as a code, to compare its shares with the paper's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np


@dataclass(frozen=True)
class Replication:
    """Deals the rows of a group round the positions s + 1 times.

    Where s + 1 divides n this makes teams of equal shares, and one answer from each
    team suffices.
    """

    n: int
    k: int
    group_rows: int

    @classmethod
    def design(cls, n: int, k: int, storage: Fraction | None, rows: int) -> Replication:
        held = Fraction(n - k + 1, n)
        return cls(n, k, held.denominator)

    def job_count(self, position: int) -> int:
        copies = self.n - self.k + 1
        return copies // math.gcd(copies, self.n)

    def _rows(self, position: int) -> list[int]:
        count = self.job_count(position)
        return [(position * count + job) % self.group_rows for job in range(count)]

    def table(self, position: int) -> np.ndarray:
        return np.eye(self.group_rows)[self._rows(position)]

    def decode(self, answers: Mapping[int, np.ndarray]) -> np.ndarray:
        sources = {
            row: answer[:, job]
            for position, answer in answers.items()
            for job, row in enumerate(self._rows(position))
        }
        return np.stack([sources[row] for row in range(self.group_rows)], axis=1)
