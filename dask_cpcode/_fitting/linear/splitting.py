"""Turns the ``cv`` of an estimator into folds that the workers can tell by themselves.

A number, and a ``KFold`` or ``StratifiedKFold`` that does not shuffle, give folds of
consecutive rows, which take a few numbers to describe. Any other splitter runs on the
client, and its folds travel once, with the targets.
"""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable

import numpy as np
from sklearn import model_selection

from dask_cpcode._fitting.conventions import Rule
from dask_cpcode._fitting.data import Data
from dask_cpcode._fitting.linear import steps
from dask_cpcode._fitting.linear.folds import (
    FOLDS_PER_COLUMN,
    ConsecutiveFolds,
    Folds,
    ListedFolds,
)

#: Every fold has a model of its own in each pass.
_MOST_FOLDS = 1000
#: About how many counts one pass returns while it looks for where folds start.
_COUNTS = 2**14

CV = Rule(
    lambda value: (
        2 <= int(value) <= _MOST_FOLDS
        if isinstance(value, numbers.Integral)
        else not isinstance(value, str)
        and (value is None or hasattr(value, "split") or isinstance(value, Iterable))
    ),
    f"None, a number of folds from 2 to {_MOST_FOLDS}, a splitter, or a list of splits",
)


class Splitting:
    """Makes the folds of a fit: `columns` before the data is placed, `folds` after."""

    def __init__(self, cv: object, classifier: bool, groups: object = None) -> None:
        if cv is None or isinstance(cv, numbers.Integral):
            kind = "StratifiedKFold" if classifier else "KFold"
            cv = getattr(model_selection, kind)(5 if cv is None else int(cv))
        self._splitter, self._groups = model_selection.check_cv(cv), groups
        self._stratified = classifier and type(cv) is model_selection.StratifiedKFold
        plain = self._stratified or type(cv) is model_selection.KFold
        self._consecutive = plain and not self._splitter.shuffle
        self._count, self._is_partition = 0, True
        if groups is not None and self._consecutive:
            raise ValueError(
                "This cv ignores groups. Pass cv=GroupKFold(), or the like."
            )

    @property
    def needs_targets(self) -> bool:
        """Whether the splitter may read y, which must then come to the client."""
        kind = type(self._splitter)
        known = kind.__module__.startswith("sklearn.")
        return not self._consecutive and ("Stratified" in kind.__name__ or not known)

    def columns(self, rows: int, y: object) -> np.ndarray | None:
        """Return the columns that the table needs for the folds, if it needs any."""
        if self._consecutive:
            return None
        y = y if isinstance(y, np.ndarray) else None
        splits = self._splitter.split(np.empty((rows, 0)), y, self._groups)
        columns, tests = [], np.zeros(rows, int)
        for index, split in enumerate(itertools.islice(splits, _MOST_FOLDS + 1)):
            train, test = (_mask(part, rows) for part in split)
            if (place := index % FOLDS_PER_COLUMN) == 0:
                columns.append(np.zeros(rows))
            columns[-1] += (train + 2.0 * test) * 4.0**place
            tests += test
            self._is_partition &= bool((train != test).all())
            self._count = index + 1
        if not 0 < self._count <= _MOST_FOLDS:
            raise ValueError(
                f"cv must give from 1 to {_MOST_FOLDS} splits, as each has a model in "
                "every pass. Use KFold. RidgeCV(cv=None) leaves out one row at a time."
            )
        self._is_partition &= bool((tests == 1).all())
        return np.column_stack(columns)

    def folds(self, data: Data) -> Folds:
        """Return the folds, which are those that scikit-learn's splitter gives."""
        if not self._consecutive:
            return ListedFolds(self._count, data.first_extra, self._is_partition)
        count = self._splitter.n_splits
        if count > min(data.rows, _MOST_FOLDS):
            raise ValueError(
                f"cv cannot have n_splits={count} with n_samples={data.rows}. Use no "
                f"more folds than rows, and at most {_MOST_FOLDS}."
            )
        if self._stratified:
            return _stratified(data, count)
        sizes = data.rows // count + (np.arange(count) < data.rows % count)
        return ConsecutiveFolds(count, np.cumsum(sizes) - sizes)


def _mask(indices: object, rows: int) -> np.ndarray:
    chosen = np.arange(rows)[np.asarray(indices)] if np.size(indices) else []  # type: ignore[arg-type]
    counts = np.bincount(np.asarray(chosen, int), minlength=rows)
    if counts.max(initial=0) > 1:
        raise ValueError("A split of cv repeats a row. List each row at most once.")
    return np.asarray(counts > 0)


def _stratified(data: Data, count: int) -> ConsecutiveFolds:
    """Find the folds of ``StratifiedKFold`` by counting, so that y stays where it is.

    scikit-learn sorts the rows by class, with the classes in order of first appearance,
    and deals them out to the folds. Each fold then gets as many consecutive rows of
    each class as it was dealt.
    """
    bounds = data.rows * np.arange(len(data.classes) + 1)
    before = _rows_below(data, bounds)
    sizes, before = np.diff(before), before[:-1]
    if count > sizes.max():
        raise ValueError(
            f"cv cannot have n_splits={count}, which is more than the number of "
            "members in each class. Use fewer folds."
        )
    order = np.argsort(_keys_at(data, before) - bounds[:-1])
    ends = np.empty_like(sizes)
    ends[order] = np.cumsum(sizes[order])
    lead = count - 1 - np.arange(count)
    dealt = (ends[:, None] + lead) // count - ((ends - sizes)[:, None] + lead) // count
    ranks = before[:, None] + np.cumsum(dealt, axis=1) - dealt
    return ConsecutiveFolds(count, _keys_at(data, ranks.ravel()), data.rows)


def _rows_below(data: Data, limits: np.ndarray) -> np.ndarray:
    x = np.zeros((data.columns, 1), data.dtype)
    return data.one_pass(x, steps.CountKeys(limits, data.rows))[1].astype(np.int64)


def _keys_at(data: Data, ranks: np.ndarray) -> np.ndarray:
    """Return the largest sort keys that have at most ``ranks`` rows below them."""
    low = np.zeros(len(ranks), np.int64)
    width, parts = data.rows * len(data.classes) + 1, max(_COUNTS // len(ranks), 2)
    while width > 1:
        width = -(-width // min(parts, width))
        limits = low[:, None] + width * np.arange(parts)
        below = _rows_below(data, limits.ravel()).reshape(limits.shape)
        low += width * ((below <= ranks[:, None]).sum(axis=1) - 1)
    return low
