"""Defines the array that a product returns, and the scalars that it reduces to.

A product with an operand in memory is computed at once. Code that was written for ``A @
x`` on a dask array still calls ``compute()`` on it, so these types have that too.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, SupportsIndex, TypeVar

import numpy as np

_Self = TypeVar("_Self")


class _Computed:
    """A mixin that gives a value in memory Dask's ``compute`` and ``persist``."""

    __slots__ = ()

    def compute(self, **kwargs: object) -> np.ndarray:
        """Return the values as a plain array, or as a scalar if there is one."""
        return np.asarray(self)[()]

    def persist(self: _Self, **kwargs: object) -> _Self:
        """Return the value itself: it is in memory already."""
        return self

    def __repr__(self) -> str:
        return repr(self.compute())

    def __hash__(self) -> int:
        return hash(self.compute())  # Of a scalar, or of a 0-d boolean.

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        # Saved results must open where this package is not installed.
        return self.compute().__reduce_ex__(protocol)


class Result(_Computed, np.ndarray):  # type: ignore[misc]  # Arrays have no hash.
    """A NumPy array on which lines that were written for a dask array still run."""

    def __array_wrap__(
        self, array: Any, context: Any = None, return_scalar: bool = False
    ) -> Any:
        if return_scalar:
            return _computable(np.asarray(array)[()])
        return super().__array_wrap__(array, context, False)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        # np.linalg.norm, np.dot and others drop the subclass; Dask keeps its own.
        result = super().__array_function__(func, types, args, kwargs)
        if func in _CHAINED or isinstance(result, np.number):
            return _computable(result)
        return result

    def dot(self, other: Any, out: Any = None) -> Any:
        return np.dot(self, other) if out is None else np.dot(self, other, out)


_CHAINED = frozenset(
    {np.linalg.norm, np.dot, np.vdot, np.outer, np.where, np.concatenate, np.stack}
)


class _Scalar(_Computed):
    """A mixin for NumPy's scalar types, whose results keep ``compute()`` too."""

    __slots__ = ()

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *args: object, **kwargs: object
    ) -> object:
        return _keeping_compute(getattr(ufunc, method))(*args, **kwargs)


@functools.cache
def _scalar_type(base: type) -> type:
    # NumPy needs its own type first among the bases, which would hide our methods.
    members = {
        k: v for k, v in (vars(_Computed) | vars(_Scalar)).items() if callable(v)
    }
    return type(base.__name__, (base, _Scalar), {"__slots__": (), **members})


def _computable(value: object) -> Any:
    """Return a NumPy array or scalar with ``compute()``, and anything else as it is."""
    if isinstance(value, np.number) and value.dtype.kind != "m":
        base: type = value.dtype.type
        return _scalar_type(base)(value)
    # NumPy's two booleans are singletons, so a 0-d array stands in for them.
    if type(value) in (np.ndarray, np.bool_):
        return np.asarray(value).view(Result)
    return value


def _plain(value: object) -> object:
    return value.compute() if isinstance(value, _Scalar) else value


def _keeping_compute(function: Callable[..., object]) -> Callable[..., object]:
    def call(*args: object, **kwargs: object) -> object:
        options = {name: _plain(value) for name, value in kwargs.items()}
        result = function(*map(_plain, args), **options)
        return _computable(result) if kwargs.get("out") is None else result

    return call


def _reflected(
    function: Callable[[object, object], object],
) -> Callable[[object, object], object]:
    return lambda right, left: function(left, right)


def _add_methods() -> None:
    """Cover the methods and operators in which NumPy makes a plain scalar."""
    for name in ("mean", "std", "var", "trace", "argmin", "argmax"):
        method = getattr(np.ndarray, name)
        setattr(Result, name, functools.wraps(method)(_keeping_compute(method)))
    for name in ("astype", "clip", "conj", "round"):
        setattr(_Scalar, name, _keeping_compute(getattr(np.generic, name)))
    for name in ("neg", "pos", "abs", "eq", "ne", "lt", "le", "gt", "ge"):
        setattr(_Scalar, f"__{name}__", _keeping_compute(getattr(operator, name)))
    for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
        function = getattr(operator, name)
        setattr(_Scalar, f"__{name}__", _keeping_compute(function))
        setattr(_Scalar, f"__r{name}__", _keeping_compute(_reflected(function)))


_add_methods()
