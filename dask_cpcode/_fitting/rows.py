"""All that fitting asks of a matrix: a pass over its rows, ``Aᴴ @ f(A @ x, table)``."""

from __future__ import annotations

from collections.abc import Callable

import dask.array
import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from dask_cpcode._cluster.client.side_table import SideTable, check_length
from dask_cpcode._fitting.precision import Precision
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.orders import Step, Sweep, apply_step
from dask_cpcode.array import CodedArray


class RowPass:
    """A matrix, perhaps with a table beside its rows, ready for many passes.

    A pass keeps the digits of every column whoever is late, or else it warns.

    Parameters
    ----------
    C : CodedArray, or any SciPy linear operator
    table : numpy.ndarray or dask.array.Array of float64, of shape (rows, t), optional
        Targets and weights. A dask array may have any chunks, of unknown sizes too.
    """

    def __init__(
        self,
        C: LinearOperator | Block,
        table: np.ndarray | dask.array.Array | None = None,
    ) -> None:
        self._operator, self._closed = as_operator(C), False
        self._coded: CodedArray | None = None
        if isinstance(C, CodedArray) and (C._is_as_given or C._is_across):
            self._coded = C
        self._table: SideTable | np.ndarray | None = None
        self._precision = None if self._coded is None else Precision(self._coded)
        if table is None:
            return
        # A task has no client to load targets with, and so keeps them itself.
        coded = self._coded
        if (
            coded is not None
            and coded._is_as_given
            and not coded._origin.claim.session.in_task
        ):
            self._table = SideTable(coded._origin.claim.remote(), table)
        else:
            self._table = np.asarray(table)
            check_length(C.shape[0], len(self._table))

    def __call__(
        self, x: np.ndarray, step: Step | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return ``Aᴴ @ slopes`` and ``sums``, added up over all rows.

        ``x`` has shape (columns, c). ``step`` is called on runs of rows, with
        ``z = rows @ x`` of shape (m, c) and the same rows of the table, which has no
        columns if there is none. It returns ``slopes`` of shape (m, c') and a 1-D
        float64 ``sums``. With no step, the slopes are z, and the sums are 0. If a
        slope is not finite, neither is the product.
        """
        if self._closed:
            raise ValueError("Cannot use the targets: close() has released them.")
        if self._coded is None or self._precision is None:
            return self._two_products(x, step)
        if isinstance(self._table, np.ndarray) and self._coded._is_as_given:
            with self._precision.watching_products():
                return self._two_products(x, step)
        passed = self._coded._one_pass(x, Sweep(True, step), self._table)
        self._precision.check(passed.rough)
        return passed.product, passed.sums

    def _two_products(
        self, x: np.ndarray, step: Step | None
    ) -> tuple[np.ndarray, np.ndarray]:
        operator, table = self._operator, self._table
        slopes, sums = _apply(operator.matvec, operator.matmat, x), np.zeros(())
        if step:
            beside = table if isinstance(table, np.ndarray) else slopes.real[:, :0]
            slopes, found = apply_step(step, slopes, beside)
            sums = np.asarray(found)
        # The product of a vector that is not finite may wait for stragglers.
        if not np.isfinite(slopes).all():
            return np.full((len(x), slopes.shape[1]), np.nan, slopes.dtype), sums
        return _apply(operator.rmatvec, operator.rmatmat, slopes), sums

    def close(self) -> None:
        """Release the table. The matrix stays open."""
        if isinstance(self._table, SideTable):
            self._table.close()
        self._table, self._closed = None, True

    def __enter__(self) -> RowPass:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def as_operator(C: LinearOperator | Block) -> LinearOperator:
    try:
        return C if isinstance(C, LinearOperator) else aslinearoperator(C)
    except TypeError:
        raise TypeError(
            f"C must be a coded array or a linear operator, not {type(C).__name__}. "
            "Encode it first, and pass coded(A)."
        ) from None


def _apply(
    to_vector: Callable[[np.ndarray], object],
    to_matrix: Callable[[np.ndarray], object],
    x: np.ndarray,
) -> np.ndarray:
    # Users write a matvec for flat vectors, and SciPy would hand it a column.
    y = to_vector(x[:, 0]) if x.shape[1] == 1 else to_matrix(x)
    return np.asarray(y).reshape(-1, x.shape[1])
