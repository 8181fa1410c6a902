"""Reed-Solomon coding over the reals: the paper's baseline, in its strongest form.

A group's rows are the coefficients of a polynomial, and a job is its value at one
point. The points are spaced evenly in [-1, 1] and dealt out in turn, so that a
missing position leaves no wide gap. Decoding uses every equation at hand.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from dask_cpcode.codes.base import Code, Jobs, default_storage

#: The paper gives a worker three jobs; we give fewer where the degree would pass this.
_JOBS, _USEFUL_DEGREE = 3, 12


@dataclass(frozen=True)
class ReedSolomon(Code):
    jobs_each: int

    scheme = "reed-solomon"
    exact = False

    @classmethod
    def design(cls, n: int, k: int, storage: Fraction | None, rows: int) -> Code:
        storage = storage or default_storage(k)
        jobs = max(1, min(_JOBS, math.floor(_USEFUL_DEGREE * storage)))
        # The last group is padded, which can break the bound; a larger group mends it.
        sizes = range(math.ceil(jobs / storage), k * jobs + 1)
        fits = (size for size in sizes if -(-rows // size) * jobs <= storage * rows)
        return cls(n, k, next(fits, sizes[0]), jobs)

    def job_count(self, position: int) -> int:
        return self.jobs_each

    def points(self, position: int) -> np.ndarray:
        return np.linspace(-1, 1, self.n * self.jobs_each)[position :: self.n]

    def jobs(self, position: int) -> Jobs:
        table = np.vander(self.points(position), self.group_rows, increasing=True)
        job, row = np.nonzero(table)
        return Jobs(job, row, table[job, row])

    def decode(self, answers: Mapping[int, np.ndarray]) -> np.ndarray:
        present = tuple(sorted(answers))
        values = np.concatenate([answers[position] for position in present], axis=1)
        left, right = _least_squares(self, present)
        # Two factors, not their product: a multiplied-out inverse loses more digits.
        solved = np.tensordot(values, left, (1, 0)) @ right
        return solved.swapaxes(1, 2).astype(values.dtype, order="C")


@lru_cache(maxsize=256)
def _least_squares(
    code: ReedSolomon, present: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    equations = np.concatenate([code.table(position) for position in present])
    left, singular_values, right = np.linalg.svd(equations, full_matrices=False)
    return left / np.maximum(singular_values, 1e-100), right
