"""Products of a matrix whose chunk sizes Dask does not know, such as ``A[mask]``.

Dask combines such an array only with others of unknown size, chunk by chunk. So for
``coded(A[mask]) @ w - y[mask]``, the product must be cut as A is, and hide its sizes.
"""

from __future__ import annotations

from typing import Any

import dask.array
import numpy as np

from dask_cpcode._operator.result import Result


def hide_sizes(
    y: dask.array.Array, axis: int, sizes: tuple[int, ...]
) -> dask.array.Array:
    """Return ``y`` cut into ``sizes`` along ``axis``, which Dask is not told."""
    y = y.rechunk({axis: sizes}, method="tasks")
    chunks: list[tuple[float, ...]] = list(y.chunks)
    if y.size == 0:  # Dask does not rechunk it.
        chunks[axis] = sizes
        y = dask.array.empty(y.shape, dtype=y.dtype, chunks=tuple(chunks))
    chunks[axis] = (np.nan,) * len(sizes)
    y = y.map_blocks(np.asarray, chunks=tuple(chunks), meta=y._meta)
    return y


class Unsized(Result):
    """A product in memory, which turns lazy when it meets unknown chunk sizes."""

    _sizes: tuple[int, ...]

    @classmethod
    def of(cls, y: np.ndarray, sizes: tuple[int, ...]) -> Unsized:
        view = y.view(cls)
        view._sizes = sizes
        return view

    def __array_finalize__(self, source: object) -> None:
        self._sizes = getattr(source, "_sizes", ())
        # Dask looks on the instance, and so leaves `y - self` to us. NumPy looks on
        # the class, and so calls the method below.
        vars(self)["__array_ufunc__"] = None

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *args: object, **kwargs: Any
    ) -> object:
        lazy = [a for a in args if isinstance(a, dask.array.Array)]
        other = next((a for a in lazy if np.isnan(a.shape).any()), None)
        inputs = [a._meeting(other) if isinstance(a, Unsized) else a for a in args]
        options = {name: _plain(value) for name, value in kwargs.items()}
        result = getattr(ufunc, method)(*inputs, **options)
        if ufunc.nout == 1 and "out" in kwargs:
            return kwargs["out"][0]
        return Unsized.of(result, self._sizes) if type(result) is Result else result

    def _meeting(self, other: dask.array.Array | None) -> Result | dask.array.Array:
        axes = [i for i, size in enumerate(self.shape) if size == sum(self._sizes)]
        if other is None or not axes:
            return self.view(Result)
        # If two axes have A's length, take the one that lines up with an unknown one.
        unknown = np.flatnonzero(np.isnan(other.shape)) + self.ndim - other.ndim
        axis = next((i for i in axes if i in unknown), axes[0])
        whole = dask.array.from_array(self.compute(), chunks=-1, name=False)
        return hide_sizes(whole, axis, self._sizes)


def _plain(value: object) -> object:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.view(Result) if isinstance(value, Unsized) else value
