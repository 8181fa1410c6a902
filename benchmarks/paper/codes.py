"""This module has the paper's forms of Reed-Solomon coding, and a plain encoder.

A group's rows are the coefficients of a polynomial, and a job is its value at one
point in [-1, 1]. No worker holds plain rows.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

#: The paper gives a worker three jobs.
JOBS = 3


@dataclass(frozen=True)
class SpreadReedSolomon:
    """The points are dealt out in turn, and decoding uses every equation at hand."""

    n: int
    k: int
    group_rows: int
    jobs_each: int

    @classmethod
    def design(cls, n, k, storage, rows):
        return cls(n, k, int(JOBS / storage), JOBS)

    def job_count(self, position):
        return self.jobs_each

    def points(self, position):
        return np.linspace(-1, 1, self.n * self.jobs_each)[position :: self.n]

    def table(self, position):
        return np.vander(self.points(position), self.group_rows, increasing=True)

    def system(self, answers):
        present = sorted(answers)
        equations = np.concatenate([self.table(at) for at in present])
        return equations, np.concatenate([answers[at] for at in present], axis=1)

    def decode(self, answers):
        equations, values = self.system(answers)
        orthogonal, triangle = np.linalg.qr(equations)
        return np.linalg.solve(triangle, orthogonal.T @ values)


class PlainReedSolomon(SpreadReedSolomon):
    """Each worker has neighbouring points, and the first Δ equations are solved."""

    def points(self, position):
        return np.linspace(-1, 1, self.n * self.jobs_each).reshape(self.n, -1)[position]

    def decode(self, answers):
        equations, values = self.system(answers)
        count = self.group_rows
        return np.linalg.solve(equations[:count], values[:, :count])


def encode(A, code, position):
    """The coded rows of one position, group after group. Missing rows count as 0."""
    groups = scipy.sparse.eye_array(-(-A.shape[0] // code.group_rows))
    table = scipy.sparse.csr_array(code.table(position))
    return scipy.sparse.kron(groups, table, format="csr")[:, : A.shape[0]] @ A
