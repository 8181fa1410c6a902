"""One pass over a matrix: ``Aᴴ @ f(A @ x, table)``, with ``f`` applied to its rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from dask_cpcode._cluster.client.side_table import SideTable, check_length
from dask_cpcode._stripes import orders
from dask_cpcode._stripes.orders import Step, apply_step
from dask_cpcode.array import CodedArray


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
        self._table: SideTable | np.ndarray | None
        as_given = isinstance(C, CodedArray) and C._is_as_given
        # A task has no client to load targets with, and so keeps them itself.
        if as_given and C._origin.open_claim().session.client:
            self._table = SideTable(C._origin.claim.remote(), table)
        else:
            self._table = np.asarray(table)
            check_length(C.shape[0], len(self._table))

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
        if isinstance(table, SideTable):
            passed = operator._one_pass(x, orders.Sweep(True, step), table)
            return passed.product, passed.sums
        z = _apply(operator.matvec, operator.matmat, x)
        slopes, sums = apply_step(step, z, table)
        # The product of a vector that is not finite may wait for stragglers.
        if not np.isfinite(slopes).all():
            return np.full((len(x), slopes.shape[1]), np.nan, slopes.dtype), sums
        return _apply(operator.rmatvec, operator.rmatmat, slopes), sums

    def close(self) -> None:
        """Release the table. The matrix stays open."""
        if isinstance(self._table, SideTable):
            self._table.close()
        self._table = None

    def __enter__(self) -> Sweep:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _apply(to_vector: Any, to_matrix: Any, x: np.ndarray) -> np.ndarray:
    # Users write a matvec for flat vectors, and SciPy would hand it a column.
    y = to_vector(x[:, 0]) if x.shape[1] == 1 else to_matrix(x)
    return np.asarray(y).reshape(-1, x.shape[1])
