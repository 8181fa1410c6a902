"""Answers NumPy's protocols for coded arrays and for expressions in them.

A NumPy function that is a product or a sum goes to the matching operator. Everything
else is refused at the call, with an error that says what to use instead.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeGuard

import dask.array
import numpy as np
from scipy.sparse.linalg import LinearOperator

#: These NumPy functions of two arguments each mean one of our operators.
_OPERATORS = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.divide: "truediv",
    np.matmul: "matmul",
    np.linalg.matmul: "matmul",
    np.dot: "matmul",
}
_UNARY: dict[object, Callable[[LinearOperator], object]] = {
    np.shape: lambda C: C.shape,
    np.ndim: lambda C: C.ndim,
    np.negative: lambda C: -C,
    np.positive: lambda C: C,
    np.transpose: lambda C: C.T,
    np.matrix_transpose: lambda C: C.T,
    np.linalg.matrix_transpose: lambda C: C.T,
}
#: These NumPy functions look only at dtypes, so they are allowed.
_OF_DTYPES = {np.iscomplexobj, np.isrealobj, np.result_type, np.common_type}
_HOW_TO_MULTIPLY = (
    "To multiply, write C @ x or b @ C. If b is sparse or from pandas or xarray, "
    "write (C.T @ b.T).T."
)


def is_operator(value: object) -> TypeGuard[LinearOperator]:
    """Return whether SciPy takes ``value`` for a linear operator."""
    return hasattr(value, "matvec") and hasattr(value, "shape")


def _refusal(operation: str) -> Callable[..., NoReturn]:
    def refuse(self: Dispatch, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(self._unsupported(operation))

    return refuse


class Dispatch:
    """A base class that routes NumPy's functions to operators, and refuses the rest.

    It has no state. `Algebra` inherits from it.
    """

    @property
    def _source_name(self) -> str:
        """The name that error messages give to the user's source array."""
        raise NotImplementedError

    def _unsupported(self, operation: str, advice: str = _HOW_TO_MULTIPLY) -> str:
        return (
            f"A coded array is a linear operator, and does not support {operation}. "
            f"{advice} For anything else, use the source array: the "
            f"{self._source_name} that was passed to coded()."
        )

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *args: object, **kwargs: object
    ) -> object:
        if method != "__call__":
            raise TypeError(self._unsupported(f"numpy.{ufunc.__name__}.{method}"))
        return self.__array_function__(ufunc, (), args, kwargs)

    def __array_function__(
        self: Any,
        func: Any,
        types: object,
        args: Sequence[Any],
        kwargs: dict[str, object],
    ) -> object:
        if func in _OF_DTYPES and not kwargs:
            stand_ins = (np.empty(0, a.dtype) if a is self else a for a in args)
            return func(*stand_ins)
        if len(args) == 1 and not kwargs and func in _UNARY:
            return _UNARY[func](self)
        if len(args) == 2 and not kwargs:
            left, right = args
            if left is self and func is np.linalg.matrix_power:
                return self._power(right)
            if left is self and func is np.dot:
                return self.dot(right)
            if func is np.dot and np.isscalar(left):
                return self * left
            if name := _OPERATORS.get(func):
                if left is self:
                    return getattr(self, f"__{name}__")(right)
                return getattr(self, f"__r{name}__")(left)
        options = f" with {', '.join(kwargs)}=" if kwargs else ""
        raise TypeError(self._unsupported(f"numpy.{func.__name__}{options}"))

    def __eq__(self, other: object) -> bool:
        # Identity must decide for all else, or `C in [None, D, C]` would raise.
        elementwise = isinstance(other, numbers.Number | list) or (
            hasattr(other, "shape") and not is_operator(other)
        )
        if elementwise:
            raise TypeError(self._unsupported("comparisons"))
        return True if other is self else NotImplemented

    __hash__ = object.__hash__

    def _missing(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(dask.array.Array, name):
            raise AttributeError(
                f"{type(self).__name__!r} object has no attribute {name!r}"
            )
        raise AttributeError(self._unsupported(f".{name}"))

    if not TYPE_CHECKING:  # Or a checker would take any name for an attribute.
        __getattr__ = _missing

    # da.matmul, da.dot and the like have no protocol to defer by. They wrap us with
    # from_array, which would fail only at compute, but which calls this first.
    copy = _refusal("copies, or dask.array's functions")
    __array__ = _refusal("conversion to a NumPy array")
    __getitem__ = __setitem__ = __iter__ = _refusal("indexing")
    __rtruediv__ = __floordiv__ = __mod__ = __rpow__ = __abs__ = _refusal(
        "elementwise maths"
    )
    __lt__ = __le__ = __gt__ = __ge__ = _refusal("comparisons")
