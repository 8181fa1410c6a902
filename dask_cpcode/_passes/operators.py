"""Gives any matrix or operator its `RowPass`.

Fits also ask here what they need to know about a coded array, so that they read none of
its private members.
"""

from __future__ import annotations

from collections.abc import Callable

import dask.array
import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from dask_cpcode._operator.algebra import Algebra
from dask_cpcode._operator.refs import ArrayRef
from dask_cpcode._passes.protocol import RowPass
from dask_cpcode._passes.stored import StoredColumns, StoredRows
from dask_cpcode._passes.two_products import TwoProducts
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.operations import Direction


def row_pass(
    C: LinearOperator | Block, targets: np.ndarray | dask.array.Array | None = None
) -> RowPass:
    """Make ``C`` ready for passes over its rows.

    Parameters
    ----------
    C : CodedArray, or any SciPy linear operator
    targets : numpy.ndarray or dask.array.Array of float64, of shape (rows, t), optional
        Targets and weights. A dask array may have any chunks, of unknown sizes too.
    """
    if isinstance(C, Algebra) and (stored := C._stored):
        origin, direction = stored
        kind = StoredRows if direction is Direction.FORWARD else StoredColumns
        return kind(origin, targets)
    return OperatorPass(as_operator(C), targets)


def holds_rows(C: object) -> bool:
    """Return whether C is a coded array whose own rows the workers hold."""
    return _direction(C) is Direction.FORWARD


def holds_columns(C: object) -> bool:
    """Return whether C is the transpose of what a coded array's workers hold."""
    return _direction(C) is Direction.TRANSPOSED


def array_ref(C: object) -> ArrayRef | None:
    """Return what keeps C on the cluster, or None if C is not a single coded array."""
    if isinstance(C, Algebra) and any(array is C for array in C._coded):
        return C._origins[0].ref
    return None


def release_with_last_use(C: object) -> None:
    """Let a coded array go with its last user, and not with its source."""
    if ref := array_ref(C):
        ref.unpin()


def _direction(C: object) -> Direction | None:
    return stored[1] if isinstance(C, Algebra) and (stored := C._stored) else None


def as_operator(C: LinearOperator | Block) -> LinearOperator:
    try:
        return C if isinstance(C, LinearOperator) else aslinearoperator(C)
    except TypeError:
        raise TypeError(
            f"C must be a coded array or a linear operator, not {type(C).__name__}. "
            "Encode it first, and pass coded(A)."
        ) from None


class OperatorPass(TwoProducts):
    """A pass over a SciPy linear operator, which uses that operator's own products."""

    def __init__(
        self, operator: LinearOperator, targets: np.ndarray | dask.array.Array | None
    ) -> None:
        super().__init__(operator.shape[0], targets)
        self._operator = operator

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        return _apply(self._operator.matvec, self._operator.matmat, x)

    def _multiply_adjoint(self, x: np.ndarray) -> np.ndarray:
        return _apply(self._operator.rmatvec, self._operator.rmatmat, x)


def _apply(
    to_vector: Callable[[np.ndarray], object],
    to_matrix: Callable[[np.ndarray], object],
    x: np.ndarray,
) -> np.ndarray:
    # Users write a matvec for flat vectors, and SciPy would hand it a column.
    y = to_vector(x[:, 0]) if x.shape[1] == 1 else to_matrix(x)
    return np.asarray(y).reshape(-1, x.shape[1])
