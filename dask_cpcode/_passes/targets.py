"""Reads targets and weights from any container, and keeps lazy ones lazy.

Fits and `alignment` make a `Column` of each, for `pairing`. The other functions here
work alike on NumPy and dask arrays, so their callers need not tell the two apart.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeGuard, runtime_checkable

import dask
import dask.array
import numpy as np

from dask_cpcode._inputs import frames, labels, rechunking
from dask_cpcode._operator.multiplication import Multiplying
from dask_cpcode._stripes import blocks

Values: TypeAlias = np.ndarray | dask.array.Array

#: More distinct labels than this in a dask array are taken for a mistake.
_MOST_CLASSES = 10_000
#: Whole rows of so many entries fit in one task, however small the chunks were.
_FEW_ENTRIES = 2**21


class Column(NamedTuple):
    """Targets or weights: their name in messages, the user's object, and its values.

    The values of a dask frame are read again from ``given``, when they are computed.
    """

    name: str
    given: object
    values: Values
    #: Whether they are class labels.
    labels: bool = False

    def flat(self) -> Column:
        """Return this column as a vector, if it is a matrix of one column."""
        one = self.values.ndim == 2 and self.values.shape[1] == 1
        return self._replace(values=self.values[:, 0]) if one else self


def is_lazy(value: object) -> TypeGuard[dask.array.Array]:
    return isinstance(value, dask.array.Array)


def as_numbers(value: object, name: str) -> Values:
    """Return ``value`` as a dense NumPy or dask array of numbers."""
    values = _dense(frames.unwrap(value, name), name)
    blocks.check_dtype(values.dtype, name)
    return values


def as_labels(value: Any, name: str) -> Values:
    """Do as `as_numbers`, but let text and other objects through."""
    try:
        return _dense(frames.unwrap(value, name), name)
    except TypeError:
        if not hasattr(value, "isna"):
            raise
    if not dask.is_dask_collection(value):
        missing = np.asarray(value.isna())
        return np.where(missing, np.array(None), np.asarray(value, object))
    meta = np.empty((0,) if value.ndim == 1 else (0, len(value.columns)), object)
    lazy: Values = value.map_partitions(
        as_labels, name, meta=meta, enforce_metadata=False
    )
    return lazy


def reader(column: Column) -> Callable[[object], object]:
    """Return a function that reads one partition of a column from a dask frame."""
    assert frames.is_lazy(column.given)
    # Labels keep the dtype that they turn out to have, and are not widened for NaN.
    read = as_labels if column.labels or column.values.dtype == object else as_numbers
    return functools.partial(read, name=column.name)


def _dense(value: Any, name: str) -> Values:
    blocks.check_container(value._meta if is_lazy(value) else value, name)
    if not is_lazy(value):
        return np.asarray(value.todense() if blocks.is_sparse(value) else value)
    if blocks.is_sparse(value._meta):
        meta = np.empty((0,) * value.ndim, value.dtype)
        return map_chunks(value, _dense, name, meta=meta)
    return value


def map_chunks(
    array: dask.array.Array,
    function: Callable[..., object],
    *args: object,
    **how: object,
) -> dask.array.Array:
    mapped: dask.array.Array = array.map_blocks(function, *args, **how)
    return mapped


@runtime_checkable
class MapsColumnChunks(Protocol):
    """A function of rows that can also work on a dask array without joining them."""

    def of_column_chunks(self, X: dask.array.Array) -> dask.array.Array: ...


def by_chunks(
    function: Callable[[object], np.ndarray], X: dask.array.Array
) -> dask.array.Array:
    """Apply a function of rows lazily. The result has X's chunks of rows."""
    if X.numblocks[1] > 1 and isinstance(function, MapsColumnChunks):
        return function.of_column_chunks(X)
    return map_rows(X, function)


def map_rows(
    X: dask.array.Array, function: Callable[[object], np.ndarray]
) -> dask.array.Array:
    """Return ``function`` of each run of whole rows, in X's chunks of rows."""
    if not np.isnan(X.shape).any():
        heights, widths = X.chunks
        entries = max(max(heights) * max(widths), _FEW_ENTRIES)
        if max(heights) * X.shape[1] > 2 * entries:
            mapped = _map_whole_rows(rechunking.in_whole_rows(X, entries), function)
            rechunked: dask.array.Array = mapped.rechunk({0: heights}, method="tasks")
            return rechunked
    return _map_whole_rows(X.rechunk({1: -1}), function)


def _map_whole_rows(
    X: dask.array.Array, function: Callable[[object], np.ndarray]
) -> dask.array.Array:
    meta = function(np.empty((0, X.shape[1]), X.dtype))
    if meta.ndim == 1:
        return map_chunks(X, function, drop_axis=1, meta=meta)
    return map_chunks(X, function, chunks=(X.chunks[0], meta.shape[1:]), meta=meta)


def axis_labels(C: object, axis: int) -> labels.Labels | None:
    """Return an axis's labels if C was coded from a frame, and otherwise None."""
    return C._axes[axis].labels if isinstance(C, Multiplying) else None


def check_vector(value: Values, rows: float, name: str) -> None:
    if value.ndim != 1 or abs(value.shape[0] - rows) > 0:  # An unknown size passes.
        length = "rows" if np.isnan(rows) else rows
        raise ValueError(f"{name} must have shape ({length},), not {value.shape}.")


def weights_column(value: object, rows: float, name: str) -> list[Column]:
    """Return a list with the column of weights, or an empty list for None."""
    if value is None:
        return []
    weights = as_numbers(value, name)
    if weights.dtype.kind == "c":
        raise ValueError(f"{name} must be real, but its dtype is {weights.dtype}.")
    check_vector(weights, rows, name)
    return [Column(name, value, weights)]


def constant_beside(y: Values, value: float) -> Values:
    if not is_lazy(y):
        return np.full(len(y), value, float)
    lazy: Values = dask.array.full(len(y), float(value), chunks=y.chunks[:1])
    return lazy


def joined(chunks: list[list[np.ndarray]]) -> np.ndarray:
    """Join chunks, given by row, into one array. Empty ones do not set its dtype."""
    rows = [np.hstack(row) for row in chunks]
    return np.concatenate([row for row in rows if len(row)] or rows)


def side_by_side(*columns: Values) -> Values:
    """Return vectors and matrices as the columns of one float64 matrix."""
    parts = [part[:, None] if part.ndim == 1 else part for part in in_step(*columns)]
    table: Values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
    return table.astype(float)


def in_step(*arrays: Values) -> list[Values]:
    """Return arrays of known sizes all lazy and cut alike, if any of them is lazy."""
    if len(lengths := {len(array) for array in arrays}) > 1:
        raise ValueError(
            f"The data, targets and weights have different lengths: {sorted(lengths)}. "
            "Pass one target and one weight for each row."
        )
    lazy = next(filter(is_lazy, arrays), None)
    if lazy is None:
        return list(arrays)
    return [
        array.rechunk({0: lazy.chunks[0]})
        if is_lazy(array)
        else dask.array.from_array(array, (lazy.chunks[0], *array.shape[1:]))
        for array in arrays
    ]


def codes(classes: np.ndarray, y: Values) -> Values:
    """Return each label's index among the sorted classes."""
    if is_lazy(y):
        return map_chunks(
            y, functools.partial(codes, classes), meta=np.empty(0, np.intp)
        )
    return np.searchsorted(classes, y)


def few_distinct(y: np.ndarray, name: str) -> np.ndarray:
    classes = distinct(y, name)
    if len(classes) > _MOST_CLASSES:
        raise ValueError(
            f"{name} has over {_MOST_CLASSES} distinct labels. Pass classes, or use a "
            "regression."
        )
    return classes


def distinct(y: np.ndarray, name: str) -> np.ndarray:
    """Return the sorted classes, and refuse values that cannot be labels."""
    if y.dtype != object:
        classes = np.unique(y)
        if classes.dtype.kind == "f" and not np.isfinite(classes).all():
            raise not_finite(name)
        if classes.dtype.kind == "c" or (
            classes.dtype.kind == "f" and any(classes % 1)
        ):
            raise not_labels(name)
        return classes
    found = set(y.tolist())
    if any(label is None or label != label for label in found):
        raise ValueError(f"{name} has missing labels. Drop or fill those entries.")
    try:
        return np.array(sorted(found), object)
    except TypeError:
        raise TypeError(
            f"The labels in {name} cannot be sorted. Give them all one type."
        ) from None


def not_finite(name: str) -> ValueError:
    return ValueError(f"{name} holds NaN or infinity. Drop or fill those entries.")


def not_labels(name: str) -> ValueError:
    return ValueError(
        f"Unknown label type: {name} is continuous, and a classifier needs labels such "
        f"as whole numbers. Pass {name} == label, or use a regression."
    )
