"""Turns every way to write a product, with any kind of operand, into one call.

``C @ x``, ``b @ C``, ``dot`` and SciPy's ``matvec`` family all start here. This module
checks the operand, matches its labels and moves its axes. A subclass then only has to
multiply by a NumPy vector or matrix. Lazy operands go on to `lazy`.
"""

# SciPy's stubs promise its own private classes, and numpy.matrix for one.
# mypy: disable-error-code="override"

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar, overload

import dask.array
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from dask_cpcode._inputs import labels, operands
from dask_cpcode._operator.lazy import Coordinator, lazy_product
from dask_cpcode._operator.result import Result
from dask_cpcode._operator.unsized import Unsized, hide_sizes

InMemory: TypeAlias = (
    np.ndarray | Sequence[object] | scipy.sparse.sparray | scipy.sparse.spmatrix
)
_Array = TypeVar("_Array", np.ndarray, dask.array.Array)


class Labelled(Protocol):
    """The type of a frame, a series or an xarray, whether it is lazy or not."""

    @property
    def values(self) -> object: ...


class Axis(NamedTuple):
    """What is known of an operator's rows or columns, apart from their number."""

    labels: labels.Labels | None = None
    #: The sizes of its chunks, if Dask does not know them and so we measured them.
    measured: tuple[int, ...] | None = None


class Multiplying(LinearOperator):
    """A base class that reduces every product to its subclass's `_multiply`."""

    ndim = 2
    #: SciPy lists an operator's operands here. Ours are not shown.
    args = ()
    # From SciPy 1.18, LinearOperator.__init__ sets this. A coded array cannot call
    # that, as it may not know its shape yet.
    _xp = getattr(aslinearoperator(np.eye(1)), "_xp", np)

    @property
    def T(self) -> Multiplying:
        raise NotImplementedError

    @property
    def H(self) -> Multiplying:
        raise NotImplementedError

    @property
    def _axes(self) -> tuple[Axis, Axis]:
        """The `Axis` of the rows, and that of the columns."""
        raise NotImplementedError

    def _multiply(
        self,
        x: np.ndarray,
        then: Callable[[np.ndarray], object],
        rows: slice | None,
        solver: bool,
    ) -> Any:
        """Multiply by a vector or a matrix, and return ``then`` of the product.

        With ``rows``, only those rows of the product are computed. ``solver`` is True
        if the call came through SciPy's protocol. On an asynchronous client's event
        loop, this returns an awaitable.
        """
        raise NotImplementedError

    def _coordinator(self, dtype: np.dtype) -> Coordinator:
        """Return what the tasks of a lazy product with this ``dtype`` run."""
        raise NotImplementedError

    def _now(
        self,
        x: np.ndarray,
        then: Callable[[np.ndarray], object] = np.asarray,
        rows: slice | None = None,
        solver: bool = False,
    ) -> Any:
        """Multiply by the first axis of ``x``. Its other axes count as columns."""
        if x.ndim <= 2:
            return self._multiply(x, then, rows, solver)
        rest = x.shape[1:]
        flat = x.reshape(len(x), math.prod(rest))
        return self._multiply(
            flat, lambda y: then(y.reshape(len(y), *rest)), rows, solver
        )

    def _aligned(self, given: object, axis: int, name: str, lazy: bool) -> Any:
        """Return the index that puts the operand's ``axis`` in our columns' order."""
        theirs = None if type(given) is np.ndarray else labels.of(given, axis)
        return theirs and labels.order(self._axes[1].labels, theirs, name, lazy)

    def _contract(self, x: _Array, order: Any, axis: int, place: int) -> object:
        """Multiply by ``axis`` of ``x``, and make our rows the axis ``place``."""
        x = _move(x, axis, 0)
        if isinstance(x, dask.array.Array):
            dtype = np.result_type(self.dtype, x.dtype.newbyteorder("="))
            y = lazy_product(self._coordinator(dtype), self, x, order, dtype)
            sizes = self._axes[0].measured
            return _move(hide_sizes(y, 0, sizes) if sizes else y, 0, place)

        def finish(y: np.ndarray) -> Result:
            y, sizes = _move(y, 0, place), self._axes[0].measured
            return Unsized.of(y, sizes) if sizes else y.view(Result)

        return self._now(x if order is None else x[order], finish)

    def _times(self, given: object, place: int) -> object:
        x = operands.as_array(given)
        lazy = isinstance(x, dask.array.Array)
        # `_multiply` checks the rest: a starting array does not know its shape yet.
        if lazy or x.ndim not in (1, 2):
            operands.check_shapes(self.shape, x.shape)
        return self._contract(x, self._aligned(given, -2, "x", lazy), -2, place)

    @overload
    def __matmul__(self, x: dask.array.Array) -> dask.array.Array: ...
    @overload
    def __matmul__(self, x: InMemory) -> Result: ...
    @overload
    def __matmul__(self, x: Labelled) -> Any: ...
    def __matmul__(self, x: Any) -> object:
        return self._times(x, place=-2)

    def __rmatmul__(self, given: object) -> Any:
        b = operands.as_array(given, "b")
        operands.check_left_shapes(b.shape, self.shape)
        order = self.T._aligned(given, -1, "b", isinstance(b, dask.array.Array))
        return self.T._contract(b, order, -1, -1)

    def dot(self, x: object) -> Any:
        """Return ``self @ x``, but by `numpy.dot`'s rule above two dimensions.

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
        return self._times(x, place=0)

    def matvec(self, x: object) -> np.ndarray:
        """Return ``self @ x`` as a plain array, for SciPy's solvers.

        Parameters
        ----------
        x : array_like of shape (columns,) or (columns, 1)

        Returns
        -------
        numpy.ndarray
        """
        return self.matmat(x)

    def rmatvec(self, x: object) -> np.ndarray:
        """Return ``self.H @ x`` as a plain array, for SciPy's solvers.

        Parameters
        ----------
        x : array_like of shape (rows,) or (rows, 1)

        Returns
        -------
        numpy.ndarray
        """
        return self.H.matvec(x)

    def matmat(self, X: object) -> np.ndarray:
        """Return ``self @ X`` as a plain array, in one round trip.

        Parameters
        ----------
        X : array_like of shape (columns, any)

        Returns
        -------
        numpy.ndarray
        """
        x = operands.as_operand(X)
        if x.ndim not in (1, 2):
            operands.check_shapes(self.shape, x.shape)
        x, order = _move(x, -2, 0), self._aligned(X, -2, "x", lazy=False)
        y: np.ndarray = self._now(
            x if order is None else x[order], lambda y: _move(y, 0, -2), solver=True
        )
        return y

    def rmatmat(self, X: object) -> np.ndarray:
        """Return ``self.H @ X`` as a plain array, in one round trip.

        Parameters
        ----------
        X : array_like of shape (rows, any)

        Returns
        -------
        numpy.ndarray
        """
        return self.H.matmat(X)

    # The hooks that SciPy's and PyLops' operators call on those that they wrap.

    _matvec, _rmatvec, _matmat, _rmatmat = matvec, rmatvec, matmat, rmatmat

    def _transpose(self) -> Multiplying:
        return self.T

    def _adjoint(self) -> Multiplying:
        return self.H


def _move(x: _Array, source: int, destination: int) -> _Array:
    if x.ndim < 2 or source % x.ndim == destination % x.ndim:
        return x
    axes = list(range(x.ndim))
    axes.insert(destination % x.ndim, axes.pop(source))
    moved: _Array = x.transpose(axes)
    return moved
