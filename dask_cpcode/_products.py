"""Products with arrays: every way to write one, for any kind of operand."""

from __future__ import annotations

from typing import Any

import dask.array
import numpy as np

from dask_cpcode._inputs.operands import as_operand
from dask_cpcode._result import Result


class Products:
    shape: Any
    T: Any
    H: Any
    _multiply: Any
    _lazy: Any

    def __matmul__(self, x: Any) -> Any:
        if isinstance(x, dask.array.Array):
            return self._lazy(x)
        return self._multiply(x, lambda y: y.view(Result))

    def __rmatmul__(self, b: Any) -> Any:
        lazy = isinstance(b, dask.array.Array)
        b = b if lazy else as_operand(b)
        rows = self.shape[0]
        if b.ndim not in (1, 2) or not (b.shape[-1] == rows or np.isnan(b.shape[-1])):
            raise ValueError(
                f"Cannot multiply b of shape {b.shape} by a coded array of shape "
                f"{self.shape}: b must have shape ({rows},) or (any, {rows})."
            )
        if lazy:
            return self.T._lazy(b.T).T
        return self.T._multiply(b.T, lambda y: y.T.view(Result))

    def dot(self, x: Any) -> Any:
        """Return ``self @ x``.

        Parameters
        ----------
        x : array_like, sparse array or dask array
            A vector, or a matrix whose columns all go in one round trip.

        Returns
        -------
        numpy.ndarray or dask.array.Array
            Lazy if ``x`` is a dask array.

        Raises
        ------
        TimeoutError
            If too few workers answer within the ``timeout`` given to `coded`.
        NotEnoughWorkersError
            If too few shares are left and they cannot be rebuilt.
        """
        return self @ x

    def matvec(self, x: Any) -> np.ndarray:
        """Return ``self @ x`` as a plain array, for SciPy's solvers.

        Parameters
        ----------
        x : array_like of shape (columns,) or (columns, 1)

        Returns
        -------
        numpy.ndarray
        """
        y: np.ndarray = self._multiply(x)
        return y

    def rmatvec(self, x: Any) -> np.ndarray:
        """Return ``self.H @ x`` as a plain array, for SciPy's solvers.

        Parameters
        ----------
        x : array_like of shape (rows,) or (rows, 1)

        Returns
        -------
        numpy.ndarray
        """
        return self.H.matvec(x)

    def matmat(self, X: Any) -> np.ndarray:
        """Return ``self @ X`` as a plain array, in one round trip.

        Parameters
        ----------
        X : array_like of shape (columns, any)

        Returns
        -------
        numpy.ndarray
        """
        return self.matvec(X)

    def rmatmat(self, X: Any) -> np.ndarray:
        """Return ``self.H @ X`` as a plain array, in one round trip.

        Parameters
        ----------
        X : array_like of shape (rows, any)

        Returns
        -------
        numpy.ndarray
        """
        return self.H.matvec(X)
