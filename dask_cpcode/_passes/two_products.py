"""Implements a pass over the rows for a matrix that can only multiply.

SciPy's operators use this, and so does a coded array whose columns the workers hold.
"""

from __future__ import annotations

from abc import abstractmethod

import dask.array
import numpy as np

from dask_cpcode._cluster.client.aligned import check_length
from dask_cpcode._passes.protocol import RowPass
from dask_cpcode._stripes.row_functions import Step, apply_step


class TwoProducts(RowPass):
    """Multiplies by A, applies the step in this process, and multiplies by ``Aᴴ``.

    The targets stay in this process too.
    """

    def __init__(
        self, rows: int, targets: np.ndarray | dask.array.Array | None
    ) -> None:
        self._targets = np.empty((rows, 0)) if targets is None else np.asarray(targets)
        check_length(rows, len(self._targets))

    @abstractmethod
    def _multiply(self, x: np.ndarray) -> np.ndarray:
        """Return ``A @ x``, for a 2-D x."""

    @abstractmethod
    def _multiply_adjoint(self, x: np.ndarray) -> np.ndarray:
        """Return ``Aᴴ @ x``, for a 2-D x."""

    def __call__(
        self, x: np.ndarray, step: Step | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        self._check_open()
        slopes, sums = self._multiply(x), np.zeros(())
        if step:
            slopes, sums = apply_step(
                step, slopes, self._targets, (range(len(slopes)),)
            )
        # The product of a vector that is not finite may wait for stragglers.
        if not np.isfinite(slopes).all():
            return np.full((len(x), slopes.shape[1]), np.nan, slopes.dtype), sums
        return self._multiply_adjoint(slopes), sums

    def close(self) -> None:
        super().close()
        self._targets = np.empty((0, 0))
