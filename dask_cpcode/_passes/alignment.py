"""Puts a user's arrays on the workers, each row beside the same row of a coded array.

This is what `CodedArray.align` does, and what `CodedArray.sum_blocks` does with arrays
that were not aligned before. `pairing` matches the rows as it does for a fit. The
workers store only matrices of numbers, so vectors, dates and text are converted here,
and `AlignedFormat` converts them back for the user's function.
"""

from __future__ import annotations

import numbers
import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any

import dask
import numpy as np

from dask_cpcode._cluster.client.aligned import AlignedArray
from dask_cpcode._operator.algebra import Algebra
from dask_cpcode._passes import targets
from dask_cpcode._passes.pairing import Matrix, Paired
from dask_cpcode._passes.targets import Column, Values
from dask_cpcode._stripes.users_functions import AlignedFormat

#: Every row takes the memory of the longest text, so longer text than this is refused.
_LONGEST_TEXT = 256

Placed = tuple[AlignedArray, AlignedFormat]


class Aligned:
    """Arrays that `CodedArray.align` has put on the workers, beside the rows.

    The arrays stay until this is closed or collected, or until the coded array closes.
    A pickled copy works in tasks and other clients while the original is open. Once it
    has been pickled, collecting the original no longer releases the arrays.
    """

    def __init__(self, token: str, arrays: Sequence[Placed]) -> None:
        self._token, self._arrays = token, arrays
        self._closed = False

    def _placed_beside(self, token: str) -> Sequence[Placed]:
        """Return the arrays, if they are open and belong to this coded array."""
        if self._closed:
            raise ValueError(
                "These aligned arrays are closed. Call C.align() on them again."
            )
        if token != self._token:
            raise ValueError(
                "These arrays were aligned with another coded array. Call align() on "
                "the array whose sum_blocks() they are passed to."
            )
        return self._arrays

    def close(self) -> None:
        """Release the arrays. The coded array stays open."""
        self._closed = True
        for array, _ in self._arrays:
            array.close()

    def __enter__(self) -> Aligned:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        shapes = ", ".join(str(form.shape) for _, form in self._arrays)
        return f"Aligned<{shapes}{', closed' if self._closed else ''}>"


def read(value: Any, position: int, copy: bool) -> Column:
    """Check one of the user's arrays. With ``copy``, the user may then change it."""
    name = f"aligned[{position}]"
    if copy and hasattr(value, "copy"):
        value = value.copy()
    is_dates = getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M")
    if is_dates and hasattr(value, "isna") and not dask.is_dask_collection(value):
        values: Values = _dates(value)
    else:
        values = targets.as_labels(value, name)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a vector or a matrix with a row for each row of the coded "
            f"array, but it has shape {values.shape}. Pass what all blocks share by "
            "keyword."
        )
    return Column(name, value, values)


def align(C: Algebra, columns: Sequence[Column]) -> Aligned:
    """Send the arrays to the workers that hold C's rows, or compute them there.

    This blocks. All that is lazy comes from one evaluation.
    """
    ref, rows = C._origins[0].open_ref(), C.shape[0]
    if not columns:
        return Aligned(ref.token, [])
    for column in columns:
        _check_rows(column.name, column.values.shape[0], rows)
    placed = []
    to_pair = [column._replace(values=_to_pair(column.values)) for column in columns]
    with closing(Paired(Matrix("A", C, C), to_pair)) as paired, ExitStack() as undo:
        for column, values in zip(columns, paired.columns, strict=True):
            _check_rows(column.name, values.shape[0], rows)
            stored, form = _to_store(values, column)
            array = AlignedArray.place(ref.remote(), stored)
            undo.callback(array.close)
            placed.append((array, form))
        undo.pop_all()
    return Aligned(ref.token, placed)


def _dates(column: Any) -> np.ndarray:
    """Return pandas' dates or durations as NumPy's, in UTC if they have a zone."""
    return np.asarray(column, getattr(column.dtype, "base", None))


def _check_rows(name: str, found: float, rows: int) -> None:
    if abs(found - rows) > 0:  # An unknown size passes.
        raise ValueError(
            f"The coded array has {rows} rows, but {name} has {found}. Pass one entry "
            "for each row, and pass what all blocks share by keyword."
        )


def _to_pair(values: Values) -> Values:
    """Return dates as integers, and text as objects, which pairing brings here."""
    if values.dtype.kind in "mM":
        return values.astype(np.int64)
    if values.dtype.kind in "biufc":
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    return values.astype(object)


def _to_store(values: Values, column: Column) -> tuple[Values, AlignedFormat]:
    """Return the paired values as a matrix of numbers, and the way back."""
    given, dtype = column.values.dtype, values.dtype
    shape = tuple(map(int, values.shape))
    if given.kind in "mM":
        dtype = given.newbyteorder("=")
    elif dtype.kind == "O":
        values = _from_objects(np.asarray(values), column.name)
        dtype = values.dtype
    stored = values[:, None] if values.ndim == 1 else values
    if stored.dtype.kind in "mMSU":
        unit = {"S": np.uint8, "U": np.uint32}.get(dtype.kind, np.int64)
        stored = np.ascontiguousarray(stored).view(unit)
    as_objects = dtype.kind in "SU" and given.kind not in "SU"
    return stored, AlignedFormat(shape, dtype, as_objects)


def _from_objects(values: np.ndarray, name: str) -> np.ndarray:
    """Return Python objects as an array of text, of numbers or of dates."""
    kinds = set(map(type, values.flat))
    for text in (str, bytes):
        if all(issubclass(kind, text) for kind in kinds):
            if (longest := max(map(len, values.flat), default=0)) > _LONGEST_TEXT:
                raise ValueError(
                    f"{name} holds text of {longest} characters, and the most is "
                    f"{_LONGEST_TEXT}. Pass integer codes, as from pandas.factorize."
                )
            return values.astype(text)
    found = values
    if all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds):
        found = np.array(values.tolist())
    elif pandas := sys.modules.get("pandas"):  # A dask frame's dates come as objects.
        dates = pandas.Series(values.ravel()).infer_objects()
        if dates.dtype.kind in "mM":
            found = _dates(dates).reshape(values.shape)
    if found.dtype.kind not in "biufcmM":
        names = ", ".join(sorted(kind.__name__ for kind in kinds))
        raise TypeError(
            f"{name} holds {names}, but an aligned array must be all numbers, all "
            "dates or all text. Fill in missing text, pass the columns of a frame one "
            "by one, or pass integer codes, as from pandas.factorize."
        )
    return found
