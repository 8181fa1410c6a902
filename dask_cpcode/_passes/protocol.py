"""Defines `RowPass`, which is all that a fit may ask of its matrix.

A fit goes over the rows and adds something up. It does not know whether they are on a
cluster or behind an operator.
"""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod

import numpy as np

from dask_cpcode._stripes.row_functions import BlockFunction, Step, Sums


class RowPass(ABC):
    """A matrix A, perhaps with targets beside its rows, that is ready for many passes.

    Whoever made it closes it. It pickles with its targets, and a copy works in a task
    for as long as the original is open. A pass keeps the digits of every column
    whichever workers are late, or else it warns.
    """

    #: Whether `sum_blocks` works, and whether it shows the rows of A's transpose.
    has_blocks = False
    holds_columns = False

    _closed = False

    @abstractmethod
    def __call__(
        self, x: np.ndarray, step: Step | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return ``Aᴴ @ slopes`` and ``sums``, added up over all rows.

        ``x`` has shape (columns, c). ``step`` is called on runs of rows, with
        ``z = rows @ x`` of shape (m, c), the same rows of the targets, which have no
        columns if there are none, and the rows' numbers in A as a tuple of ranges. It
        returns ``slopes`` of shape (m, c') and a 1-D float64 ``sums``. With no step,
        the slopes are z, and the sums are 0. If a slope is not finite, neither is the
        product.
        """

    def sum_blocks(self, function: BlockFunction, precision: np.dtype) -> Sums:
        """Call ``function`` on blocks that hold every row once, and add up its results.

        Rows that must be rebuilt are as accurate as a product in ``precision`` is. The
        result is None if there are no rows.
        """
        raise TypeError("An operator has no rows to call a function on.")

    @property
    def has_rows(self) -> bool:
        """Whether `sum_blocks` shows A's own rows, and nothing as long as A moves."""
        return self.has_blocks and not self.holds_columns

    @property
    def dense(self) -> bool:
        """Whether it has A's own rows, and as dense arrays."""
        return False

    @property
    def widest(self) -> int:
        """The most columns of x that there is memory for in one pass."""
        return sys.maxsize

    @property
    def has_single_parity(self) -> bool:
        """Whether passes in double precision would need a second parity."""
        return False

    def close(self) -> None:
        """Release the targets. The matrix stays open."""
        self._closed = True

    def _check_open(self) -> None:
        if self._closed:
            raise ValueError("Cannot use the targets: close() has released them.")
