"""The form in which a user's function travels to the workers, and is called there.

The client pickles the function once, and it then travels as bytes. Only the thread that
calls it unpickles it. So an import that is slow, or that fails on a worker, counts as
part of the function, and neither holds up an event loop nor looks like a broken worker.
`dask_cpcode._passes.sum_blocks` is the client's side of this.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.layout import Ranges


class PickledFunction:
    """A user's function together with its keyword arguments, as bytes.

    Each order to a worker carries a copy, which is unpickled at its first call. The
    ``name`` tells this function's running times from those of other functions.
    """

    def __init__(self, name: str, pickled: bytes) -> None:
        self.name, self._pickled = name, pickled
        self._loaded: Callable[..., Any] | None = None

    def __call__(self, *args: object, **kwargs: object) -> Any:
        if self._loaded is None:
            self._loaded = pickle.loads(self._pickled)
        return self._loaded(*args, **kwargs)

    def __reduce__(self) -> tuple[object, ...]:
        return PickledFunction, (self.name, self._pickled)


class AlignedFormat(NamedTuple):
    """The shape and dtype in which a function sees an aligned array.

    The workers store every aligned array as a matrix of numbers. A vector is one
    column, a date is an integer, and text has a column for each of its characters.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    #: Whether text came as Python strings, and is to be given back so.
    as_objects: bool = False

    def restore(self, stored: np.ndarray) -> np.ndarray:
        """Return some stored rows as the user gave them, and read-only."""
        if stored.dtype != self.dtype:
            stored = np.ascontiguousarray(stored).view(self.dtype)
        values = stored.reshape(len(stored), *self.shape[1:])
        if self.as_objects:
            values = values.astype(object)
        values.flags.writeable = False
        return values


class _InfoOfStridedRows(dict[str, object]):
    """The ``block_info`` of rows that no start and stop can describe."""

    def __missing__(self, key: str) -> object:
        if key != "array-location":
            raise KeyError(key)
        raise KeyError(
            "This block has no 'array-location', as the workers hold the rows of this "
            "matrix with gaps between them. Use block_info[0]['row-numbers'], which is "
            "a range with a step, and which every block has."
        )


@dataclass(frozen=True)
class UsersBlockCall:
    """Calls a user's function on one block, as `CodedArray.sum_blocks` promises.

    It is the ``function`` of a `BlockFunction`, and lives for one pass.
    """

    function: PickledFunction
    #: The shape of the whole matrix.
    shape: tuple[int, int]
    formats: tuple[AlignedFormat, ...]
    #: Whether the function takes ``block_info``. Each block is then a single range.
    takes_info: bool

    def __call__(
        self, rows: Block, aligned: list[np.ndarray], numbers: Ranges
    ) -> object:
        arrays = map(AlignedFormat.restore, self.formats, aligned)
        if not self.takes_info:
            return self.function(rows, *arrays)
        (own,) = numbers
        shapes = [self.shape, *(one.shape for one in self.formats)]
        info = {index: _info(shape, own) for index, shape in enumerate(shapes)}
        return self.function(rows, *arrays, block_info=info)


def _info(shape: tuple[int, ...], numbers: range) -> dict[str, object]:
    info: dict[str, object] = {"shape": shape, "row-numbers": numbers}
    if numbers.step != 1 and len(numbers) > 1:
        return _InfoOfStridedRows(info)
    rows = numbers.start, numbers.start + len(numbers)
    return info | {"array-location": [rows, *((0, size) for size in shape[1:])]}
