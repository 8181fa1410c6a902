"""One pass over a matrix: ``Aᴴ @ f(A @ x, table)``, with ``f`` applied to its rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse.linalg import aslinearoperator

#: ``step(z, table_rows) -> (slopes, sums)``, picklable and pure. See `stripes.losses`.
Step: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

#: Entries of z in one call of a step, so that its temporaries stay in cache.
_TILE = 2**15


class Sweep:
    """A matrix with a table beside its rows, ready for many passes.

    Parameters
    ----------
    C : CodedArray, or anything that SciPy takes as a linear operator
    table : numpy.ndarray or dask.array.Array of float64, of shape (rows, t)
        Targets and weights. A dask array may have any chunks, of unknown sizes too.
    """

    def __init__(self, C: Any, table: Any) -> None:
        self._operator = aslinearoperator(C)
        self._table: np.ndarray | None = np.asarray(table)
        if len(self._table) != C.shape[0]:
            raise ValueError(
                f"The matrix has {C.shape[0]} rows, but there are {len(self._table)} "
                "targets. Pass one for each row."
            )

    def __call__(self, x: np.ndarray, step: Step) -> tuple[np.ndarray, np.ndarray]:
        """Return ``Aᴴ @ slopes`` and ``sums``, added up over all rows.

        ``x`` has shape (columns, c). ``step`` is called on runs of rows, with
        ``z = rows @ x`` of shape (m, c) and the same rows of the table. It returns
        ``slopes`` of shape (m, c') and a 1-D float64 ``sums``. If a slope is not
        finite, neither is the product.
        """
        operator, table = self._operator, self._table
        if table is None:
            raise ValueError("Cannot use the targets: close() has released them.")
        z = _apply(operator.matvec, operator.matmat, x)
        height = max(_TILE // x.shape[1], 256)
        tiles = [
            step(z[start : start + height], table[start : start + height])
            for start in range(0, len(z), height)
        ]
        slopes = np.concatenate([tile[0] for tile in tiles])
        with np.errstate(all="ignore"):
            sums = np.sum([tile[1] for tile in tiles], axis=0)
        # The product of a vector that is not finite may wait for stragglers.
        if not np.isfinite(slopes).all():
            return np.full((len(x), slopes.shape[1]), np.nan, slopes.dtype), sums
        return _apply(operator.rmatvec, operator.rmatmat, slopes), sums

    def close(self) -> None:
        """Release the table. The matrix stays open."""
        self._table = None

    def __enter__(self) -> Sweep:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _apply(to_vector: Any, to_matrix: Any, x: np.ndarray) -> np.ndarray:
    # Users write a matvec for flat vectors, and SciPy would hand it a column.
    y = to_vector(x[:, 0]) if x.shape[1] == 1 else to_matrix(x)
    return np.asarray(y).reshape(-1, x.shape[1])
