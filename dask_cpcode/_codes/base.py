"""The interface that every code implements, and the measure of a code's accuracy.

A code works on a *group* of Δ rows. Each of its n *positions* holds some *jobs* of the
group, which are weighted sums of those rows. A position's jobs, in order, are its
*strip*, and one entry of a strip is also called a *symbol*. Products are linear, so
`Code.decode` gives the rows from the jobs, and equally the rows' products from the
jobs' products.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

#: Bounds on the work of `Code.amplification`, in failure sets and in array entries.
_MAX_FAILURE_SETS = 130
_MAX_ENTRIES = 10_000_000


class Jobs(NamedTuple):
    """What one position holds of one group, as the entries of a sparse matrix.

    Job ``job[e]`` contains row ``row[e]`` of the group, ``weight[e]`` times.
    """

    job: np.ndarray
    row: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True)
class Code(ABC):
    """A linear code that spreads each group of rows over ``n`` positions.

    Positions ``0 .. s-1`` hold parity, and the rest plain rows. Row ``r·k + i`` of a
    group is symbol ``r`` of position ``s + i``.

    A code is an immutable value that holds no data. The stripes of a layout share it,
    and whatever is costly to derive from it is cached for the process.

    Attributes
    ----------
    n : int
        The number of positions.
    k : int
        Any ``k`` positions suffice.
    group_rows : int
        The paper's Δ: how many consecutive rows are coded together.
    """

    n: int
    k: int
    group_rows: int

    scheme: ClassVar[str]
    #: Whether integers decode exactly, wrapped sums included.
    exact: ClassVar[bool] = True
    #: The amplification up to which the code keeps the documented error, 1e-13 or in
    #: float32 2e-5, on the hardest rows: those that all lie along x, so that no sum is
    #: small.
    accurate_to: ClassVar[int] = 35
    accurate_in_float32_to: ClassVar[int] = 24

    @classmethod
    @abstractmethod
    def design(cls, n: int, k: int, storage: Fraction | None, rows: int) -> Code:
        """Return a code for so many rows, where a position holds at most ``storage``.

        That is the paper's γ, a part of the rows. None stands for the default.
        """

    @abstractmethod
    def job_count(self, position: int) -> int:
        """Return how many jobs ``position`` holds of each group: the paper's ℓ."""

    @abstractmethod
    def jobs(self, position: int) -> Jobs:
        """Return the jobs that ``position`` holds of each group."""

    @abstractmethod
    def decode(self, answers: Mapping[int, np.ndarray]) -> np.ndarray:
        """Recover ``(groups, Δ, columns)`` from ``(groups, ℓ, columns)`` by position.

        The positions must suffice. The answers are left as they are.
        """

    @abstractmethod
    def decode_transposed(
        self, weights: np.ndarray, present: Set[int]
    ) -> dict[int, np.ndarray]:
        """Turn weights on rows into weights on jobs: the transpose of `decode`.

        ``weights`` is ``(groups, Δ, columns)``, and ``present`` must suffice. The
        result has ``(groups, ℓ, columns)`` in the same dtype, for the positions that
        `decode` would use. With no conjugation, ``sum(weights * decode(answers))``
        is the sum of ``result[position] * answers[position]``.
        """

    @property
    def stragglers(self) -> int:
        """How many positions may be missing: the paper's s."""
        return self.n - self.k

    @property
    def strip_length(self) -> int:
        """The paper's q = Δ / k: the rows of a group that one data position holds."""
        return self.group_rows // self.k

    @property
    def plain_positions(self) -> frozenset[int]:
        """The positions that hold rows as they are."""
        return frozenset(range(self.stragglers, self.n))

    def group_count(self, height: int) -> int:
        """Return the groups in strips of up to ``height`` rows, and 1 at least."""
        return max(1, -(-height // self.strip_length))

    def table(self, position: int) -> np.ndarray:
        """Return `jobs` as a dense ``(ℓ, Δ)`` matrix."""
        job, row, weight = self.jobs(position)
        table = np.zeros((self.job_count(position), self.group_rows), weight.dtype)
        table[job, row] = weight
        return table

    def job_sizes(self, position: int) -> np.ndarray:
        """Return the norm that each job would have if the rows were orthonormal."""
        job, _, weight = self.jobs(position)
        squares = weight.astype(float) ** 2
        return np.sqrt(np.bincount(job, squares, self.job_count(position)))

    @property
    def amplification(self) -> float:
        """The worst growth of rounding error, over rows and failure sets."""
        return _amplification(self) if self.stragglers else 1.0

    def amplifies_at_most(self, limit: float) -> bool:
        """Return whether `amplification` is within ``limit``, often more quickly."""
        return self.amplification <= limit

    def sources(self, present: Set[int]) -> list[int]:
        """Return the positions that decoding reads: the data, and the least parity."""
        if len(present) < self.k:
            raise ValueError(
                f"A code with n={self.n} and k={self.k} cannot decode "
                f"{len(present)} answers."
            )
        return sorted(present)[-self.k :]

    def batches(self, groups: int, columns: int, dtype: np.dtype) -> Iterator[slice]:
        """Yield runs of groups that stay in the CPU's cache while they are decoded."""
        step = max(128, 2**19 // max(1, self.group_rows * columns * dtype.itemsize))
        return (slice(start, start + step) for start in range(0, groups, step))


def default_storage(k: int) -> Fraction:
    """Return the default for γ, which is an eighth more than the least possible."""
    return Fraction(9, 8 * k)


@lru_cache(maxsize=256)
def _amplification(code: Code) -> float:
    return max(1.0, *gains(code))


def gains(code: Code) -> Iterator[float]:
    """Yield the growth of rounding error for sets of missing positions, worst first.

    The order is a heuristic, and a large code gets only its first few sets tried.
    """
    # A job's rounding error is in proportion to its size. Decoding is linear, so
    # one column per job gives each row's gain exactly; random columns estimate it.
    sizes = [code.job_sizes(position) for position in range(code.n)]
    starts = np.cumsum([0, *map(len, sizes)])
    total = int(starts[-1])
    if total <= 400:
        noise = np.eye(total)
    else:
        columns = int(np.clip(_MAX_ENTRIES // (20 * total), 8, 64))
        noise = np.random.default_rng(0).standard_normal((total, columns))
        noise /= math.sqrt(columns)
    noise *= np.concatenate(sizes)[:, None]

    budget = int(np.clip(_MAX_ENTRIES // noise.size, 4, _MAX_FAILURE_SETS))
    for missing in itertools.islice(_failure_sets(code.n, code.stragglers), budget):
        answers = {
            position: noise[None, starts[position] : starts[position + 1]]
            for position in range(code.n)
            if position not in missing
        }
        yield float(np.linalg.norm(code.decode(answers)[0], axis=1).max())


def _failure_sets(n: int, stragglers: int) -> Iterator[tuple[int, ...]]:
    """Yield every set of missing positions, the most harmful kinds first.

    Those are runs of neighbours and of every other position, near the ends.
    """
    likely = dict.fromkeys(
        run
        for margin in range(n)
        for step in (1, 2)
        for start in (n - 1 - margin - step * (stragglers - 1), margin)
        if (run := tuple(range(start, start + step * stragglers, step)))
        and run[0] >= 0
        and run[-1] < n
    )
    yield from likely
    for missing in itertools.combinations(range(n), stragglers):
        if missing not in likely:
            yield missing
