"""All that fitting asks of a matrix: a pass over its rows, ``Aᴴ @ f(A @ x, table)``."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable

import dask.array
import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from dask_cpcode._cluster.client.passes import Passed
from dask_cpcode._cluster.client.side_table import SideTable, check_length
from dask_cpcode._fitting.precision import Precision
from dask_cpcode._stripes.blocks import Block, float_dtype
from dask_cpcode._stripes.orders import Step, Sweep, apply_step
from dask_cpcode.array import CodedArray

logger = logging.getLogger("dask_cpcode")

#: About how many entries a second can go through the client.
_DETOUR_RATE = 1e8
#: The part of a worker's memory limit that the x of a pass, or its product, may take.
_OPERAND_PART = 1 / 40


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
        self._coded: tuple[CodedArray, Precision] | None = None
        self._table: SideTable | np.ndarray | None = None
        #: Whichever of C and its transpose the workers hold the rows of, if any.
        self._stored: CodedArray | None = None
        self.holds_columns = holds_columns(C)
        if isinstance(C, CodedArray):
            if C._is_as_given or self.holds_columns:
                self._stored = C.T if self.holds_columns else C
            if C._is_as_given or C._is_across:
                self._coded = C, Precision(C)
        if table is None:
            return
        # A task has no client to load targets with, and so keeps them itself.
        if (
            isinstance(C, CodedArray)
            and C._is_as_given
            and not C._remote.session.in_task
        ):
            self._table = SideTable(C._remote, table)
        else:
            self._table = np.asarray(table)
            check_length(C.shape[0], len(self._table))

    @property
    def dense(self) -> bool:
        """Whether the workers hold C's own rows, and as dense arrays."""
        stored = None if self.holds_columns else self._stored
        return stored is not None and stored._remote.placement.is_dense

    @property
    def widest(self) -> int:
        """The most columns of x that the workers have the memory for in one pass."""
        limits: list[int] = []
        if isinstance(C := self._operator, CodedArray):
            limits = [one.limit for one in C._remote.report.shares if one.limit]
        column = max(C.shape[1], 1) * np.result_type(C.dtype, float).itemsize
        return max(int(_OPERAND_PART * min(limits, default=2**62) / column), 1)

    @property
    def never_decodes(self) -> bool:
        """Whether the workers hold C's own rows, and copies of them for protection."""
        stored = None if self.holds_columns else self._stored
        return stored is not None and bool(stored._remote.placement.layout.copies)

    @property
    def has_single_parity(self) -> bool:
        """Whether passes in double precision would need a second parity."""
        return (
            self._stored is not None
            and np.finfo(float_dtype(self._stored.dtype)).bits == 32
            and not self._stored._remote.placement.layout.copies
        )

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
        if self._coded is None:
            return self._two_products(x, step)
        C, precision = self._coded
        passed = C._one_pass(x, Sweep(True, step), self._table)
        precision.check(passed.rough)
        return passed.product, passed.sums

    def on_stored_rows(self, step: Step, dtype: np.dtype) -> Passed | None:
        """A pass that only the workers' rows can serve, or copies. None if late.

        The other way brings all of the matrix through the client, so a late worker
        gets as long as that would take.
        """
        if (C := self._stored) is None:
            return None
        patience, pause = math.prod(C.shape) / _DETOUR_RATE, 0.05
        grace = 0.0 if C._remote.placement.layout.copies else patience
        deadline = time.monotonic() + min(
            patience, C._origin.options.timeout or patience
        )
        x = np.zeros((C.shape[1], 1), dtype)
        while True:
            passed = C._one_pass(x, Sweep(True, step), least_grace=grace)
            if np.isfinite(passed.sums).all():
                return passed
            if time.monotonic() + pause > deadline:
                return None
            if pause > 2:
                logger.warning(
                    "A decomposition waits for the rows of a late worker. With "
                    "coded(A, scheme='replicate') it would not."
                )
            time.sleep(pause)
            pause = min(2 * pause, 30)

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


def holds_columns(C: object) -> bool:
    """Whether C is the transpose of what the workers hold."""
    return isinstance(C, CodedArray) and C.T._is_as_given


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
