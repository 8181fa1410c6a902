"""Targets and weights from any container, as columns that stay lazy if they came so."""

from __future__ import annotations

from typing import Any

import dask
import dask.array
import numpy as np

from dask_cpcode._inputs import frames, labels
from dask_cpcode._operator.multiplication import Products
from dask_cpcode._stripes import blocks

#: More distinct labels than this in a dask array are taken for a mistake.
_MOST_CLASSES = 10_000


def is_lazy(value: Any) -> bool:
    return isinstance(value, dask.array.Array)


def as_numbers(value: Any, name: str) -> Any:
    """``value`` as a dense NumPy or dask array of numbers."""
    value = _dense(frames.unwrap(value, name), name)
    blocks.check_dtype(value.dtype, name)
    return value


def as_labels(value: Any, name: str) -> Any:
    """As `as_numbers`, but text and other objects may stay."""
    try:
        return _dense(frames.unwrap(value, name), name)
    except TypeError:
        if not hasattr(value, "isna"):
            raise
    if not dask.is_dask_collection(value):
        return _objects(value)
    meta = np.empty((0,) if value.ndim == 1 else (0, len(value.columns)), object)
    return value.map_partitions(_objects, meta=meta, enforce_metadata=False)


def _objects(column: Any) -> np.ndarray:
    return np.where(
        np.asarray(column.isna()), np.array(None), np.asarray(column, object)
    )


def _dense(value: Any, name: str) -> Any:
    blocks.check_container(value._meta if is_lazy(value) else value, name)
    if not is_lazy(value):
        return np.asarray(value.todense() if blocks.is_sparse(value) else value)
    if blocks.is_sparse(value._meta):
        meta = np.empty((0,) * value.ndim, value.dtype)
        return value.map_blocks(_dense, name, meta=meta)
    return value


def axis_labels(C: Any, axis: int) -> labels.Labels | None:
    """Those of a coded frame. Other matrices are matched by position."""
    return C._axes[axis].labels if isinstance(C, Products) else None


def aligned(C: Any, axis: int, given: Any, values: Any, name: str) -> Any:
    """``values``, which were read from ``given``, in the order of an axis of ``C``."""
    ours, theirs = axis_labels(C, axis), labels.of(given, 0)
    if ours is None or theirs is None or _same_partitions(ours.index, theirs.index):
        return values
    order = labels.order(ours, theirs, name, is_lazy(values))
    if not dask.is_dask_collection(order):
        return values if order is None else values[order]
    return dask.array.from_delayed(
        dask.delayed(_reordered)(values, order),
        (C.shape[axis], *values.shape[1:]),
        meta=values._meta,
    )


def _same_partitions(ours: Any, theirs: Any) -> bool:
    """Whether two lazy indexes are equal part by part, as in one dask frame.

    That is the usual case, and aligning them would gather all rows on one worker.
    """
    if not (dask.is_dask_collection(ours) and dask.is_dask_collection(theirs)):
        return False
    left, right = ours.to_delayed(), theirs.to_delayed()
    if len(left) != len(right):
        return False
    return all(dask.compute(*(a.equals(b) for a, b in zip(left, right, strict=True))))


def _reordered(values: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    return values if order is None else values[order]


def check_vector(value: Any, rows: float, name: str) -> None:
    if value.ndim != 1 or abs(value.shape[0] - rows) > 0:  # An unknown size passes.
        length = "rows" if np.isnan(rows) else rows
        raise ValueError(f"{name} must have shape ({length},), not {value.shape}.")


def as_weights(value: Any, C: Any, rows: int, name: str) -> Any:
    """One real weight for each row of ``C``, or None."""
    if value is None:
        return None
    weights = as_numbers(value, name)
    if weights.dtype.kind == "c":
        raise ValueError(f"{name} must be real, but its dtype is {weights.dtype}.")
    check_vector(weights, rows, name)
    return aligned(C, 0, value, weights, name)


def side_by_side(*columns: Any) -> Any:
    """The vectors and matrices that are not None, as one float64 table."""
    parts = [part for part in columns if part is not None]
    parts = [part[:, None] if part.ndim == 1 else part for part in parts]
    if not any(map(is_lazy, parts)):
        return np.concatenate(parts, axis=1, dtype=float)
    if len(parts) > 1:
        parts = [dask.array.concatenate(in_step(*parts), axis=1)]
    return parts[0].astype(float)


def in_step(*arrays: Any) -> list[dask.array.Array]:
    """The arrays as dask arrays whose rows are cut at the same places."""
    sized = [
        array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array
        for array in arrays
    ]
    if len(lengths := {len(array) for array in sized}) > 1:
        raise ValueError(
            f"The data, targets and weights have different lengths: {sorted(lengths)}. "
            "Pass one target and one weight for each row."
        )
    cuts = next(filter(is_lazy, sized)).chunks[0]
    return [
        array.rechunk({0: cuts})
        if is_lazy(array)
        else dask.array.from_array(array, (cuts, *array.shape[1:]))
        for array in sized
    ]


def encode(y: Any, name: str) -> tuple[np.ndarray, Any]:
    """The sorted classes, and each label's index among them."""
    if not is_lazy(y):
        classes = _distinct(y, name)
        return classes, np.searchsorted(classes, y)
    classes = dask.array.reduction(
        y,
        _Distinct(name),
        _Distinct(name),
        dtype=y.dtype,
        meta=np.empty((), y.dtype),
        keepdims=True,
    ).compute()
    return classes, y.map_blocks(classes.searchsorted, meta=np.empty(0, np.intp))


class _Distinct:
    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, y: np.ndarray, axis: Any, keepdims: bool) -> np.ndarray:
        classes = _distinct(y, self._name)
        if len(classes) > _MOST_CLASSES:
            raise ValueError(
                f"{self._name} has over {_MOST_CLASSES} distinct labels. Pass classes, "
                "or use a regression."
            )
        return classes


def _distinct(y: np.ndarray, name: str) -> np.ndarray:
    if y.dtype != object:
        classes = np.unique(y)
        if classes.dtype.kind == "f" and not np.isfinite(classes).all():
            raise not_finite(name)
        if classes.dtype.kind == "c" or (
            classes.dtype.kind == "f" and any(classes % 1)
        ):
            raise not_labels(name)
        return classes
    distinct = set(y.tolist())
    if any(label is None or label != label for label in distinct):
        raise ValueError(f"{name} has missing labels. Drop or fill those entries.")
    try:
        return np.array(sorted(distinct), object)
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
