"""Tells a worker which folds of a cross-validation its rows belong to.

Each kind of folds has ``masks(table, numbers)``, which takes some rows of the targets'
table and their numbers in X. It returns two boolean arrays of shape (rows, folds): the
rows that each fold trains on, and those that it tests on. `splitting` makes the folds.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dask_cpcode._stripes.layout import Ranges

#: A float64 holds the two bits of this many folds exactly.
FOLDS_PER_COLUMN = 26


def sort_keys(table: np.ndarray, numbers: Ranges, class_stride: int) -> np.ndarray:
    """Return each row's number, plus ``class_stride`` times the code of its class."""
    keys = np.concatenate([np.arange(run.start, run.stop) for run in numbers])
    return keys + class_stride * table[:, 0].astype(np.int64) if class_stride else keys


@dataclass(frozen=True, eq=False)
class ConsecutiveFolds:
    """Folds that test on consecutive rows, or on consecutive rows of each class.

    They follow from the rows' numbers, so nothing is stored beside the rows.
    """

    count: int
    #: The `sort_keys` at which each fold starts, for one class after another.
    starts: np.ndarray
    #: The number of rows if the folds are stratified, and otherwise 0.
    class_stride: int = 0
    #: Each row is tested by one fold, and trains all the others.
    is_partition = True

    def masks(self, table: np.ndarray, numbers: Ranges) -> tuple[np.ndarray, ...]:
        keys = sort_keys(table, numbers, self.class_stride)
        fold = (np.searchsorted(self.starts, keys, "right") - 1) % self.count
        test = fold[:, None] == np.arange(self.count)
        return ~test, test


@dataclass(frozen=True)
class ListedFolds:
    """Any folds at all, stored as two bits each in some columns of the table."""

    count: int
    first_column: int
    #: Whether each row is tested by one fold, and trains all the others.
    is_partition: bool

    def masks(self, table: np.ndarray, numbers: Ranges) -> tuple[np.ndarray, ...]:
        columns, places = np.divmod(np.arange(self.count), FOLDS_PER_COLUMN)
        bits = table[:, self.first_column + columns].astype(np.int64) >> 2 * places
        return bits & 1 > 0, bits & 2 > 0


Folds: TypeAlias = ConsecutiveFolds | ListedFolds
