"""The array that a product returns."""

from __future__ import annotations

from typing import Any

import numpy as np


class Result(np.ndarray):
    """A NumPy array on which lines that were written for a dask array still run."""

    def compute(self, **kwargs: Any) -> Any:
        """Return the values as a plain array, or as a scalar if there is one."""
        return self.view(np.ndarray)[()]

    def persist(self, **kwargs: Any) -> Result:
        """Return the array itself: it is in memory already."""
        return self

    def __repr__(self) -> str:
        return repr(self.compute())

    def __hash__(self) -> int:  # type: ignore[override]
        # Reductions give 0-d arrays here, where NumPy gives scalars.
        return hash(self.compute())

    def __round__(self, ndigits: int | None = None) -> Any:
        return round(self.compute(), ndigits)

    def __reduce_ex__(self, protocol: Any) -> Any:
        # Saved results must open where this package is not installed.
        return self.view(np.ndarray).__reduce_ex__(protocol)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        # np.linalg.norm, np.dot and others drop the subclass; Dask keeps its own.
        result = super().__array_function__(func, types, args, kwargs)
        if func in _CHAINED and (
            type(result) is np.ndarray or isinstance(result, np.number)
        ):
            return np.asarray(result).view(Result)
        return result

    def dot(self, other: Any, out: Any = None) -> Any:  # type: ignore[override]
        return np.dot(self, other) if out is None else np.dot(self, other, out)


_CHAINED = frozenset(
    {np.linalg.norm, np.dot, np.vdot, np.outer, np.where, np.concatenate, np.stack}
)
