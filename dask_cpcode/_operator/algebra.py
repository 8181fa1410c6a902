"""Sums, multiples, products and powers of coded arrays.

SciPy's operators do the arithmetic. Ours wrap them, to take plain arrays as terms, to
find ``C.T @ C`` among the factors, and to multiply in every way that ``C`` does.
"""

# SciPy's stubs promise its own private classes, where we return ours.
# mypy: disable-error-code="override"

from __future__ import annotations

import asyncio
import functools
import numbers
import operator
import uuid
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard, cast, overload

import dask.array
import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from dask_cpcode._inputs import frames, labels, operands
from dask_cpcode._operator.dispatch import Dispatch, is_operator
from dask_cpcode._operator.lazy import Coordinator
from dask_cpcode._operator.multiplication import Axis, InMemory, Labelled, Multiplying
from dask_cpcode._operator.refs import Origin
from dask_cpcode._operator.result import Result
from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.operations import Direction

Apply = Callable[[np.ndarray], np.ndarray]
Scalar = complex | np.number | np.bool_ | np.ndarray

_NO_ROWS = (
    "An operator such as 2 * C or C.T @ C is lazy, so no worker holds its rows. Call "
    "{} on the coded array itself and do the arithmetic in your function, or "
    "compute the matrix and pass that to coded()."
)


class Algebra(Dispatch, Multiplying):  # type: ignore[misc]  # SciPy turns ufuncs off.
    """The base class with the arithmetic that `CodedArray` and `CodedOperator` share.

    Its private properties are how the layers below `CodedArray` learn what an operator
    is made of.
    """

    #: The operator is ``_scale`` times the product of its `_factors`.
    _scale: complex = 1
    #: Whether it was written with arrays alone, so that its author may expect NumPy's
    #: elementwise ``*`` and ``**`` rather than SciPy's matrix product and power.
    _from_arrays = True

    @property
    def _factors(self) -> tuple[LinearOperator, ...]:
        return (self,)

    @property
    def _coded(self) -> tuple[Algebra, ...]:
        """The coded arrays that this operator is made of."""
        return (self,)

    @property
    def _origins(self) -> tuple[Origin, ...]:
        """The `Origin` of each coded array that this operator is made of."""
        return tuple(origin for array in self._coded for origin in array._origins)

    @property
    def _on_loop(self) -> bool:
        """Whether the caller is on the event loop of one of its arrays' clients."""
        return any(array._on_loop for array in self._coded)

    @property
    def _stored(self) -> tuple[Origin, Direction] | None:
        """The origin and direction, if this is a stored matrix or its transpose."""
        return None

    def sum_blocks(
        self, func: Callable[..., object], /, *aligned: object, **kwargs: object
    ) -> Any:
        """Refuse, as only a `CodedArray` has rows to call a function on."""
        raise TypeError(_NO_ROWS.format("sum_blocks"))

    def align(self, *arrays: object) -> Any:
        """Refuse, as only a `CodedArray` has rows to put arrays beside."""
        raise TypeError(_NO_ROWS.format("align"))

    def _fused(self, right: object) -> Apply | None:
        """Return a faster way to multiply by ``self @ right``, if there is one."""
        return None

    def _term(self, other: object) -> Algebra:
        """Return the other term of a sum or product as an `Algebra`."""
        if isinstance(other, Algebra):
            return other
        if is_operator(other):
            foreign = aslinearoperator(cast(Any, other))
            return CodedOperator(
                [foreign], foreign.dtype, (), (Axis(), Axis()), from_arrays=False
            )
        name = "The other term"
        matrix = frames.unwrap(other, name)
        if dask.is_dask_collection(matrix):
            raise TypeError(
                self._unsupported("+ or - with a dask array", "Write C + coded(B).")
            )
        if np.shape(matrix) != self.shape:
            raise TypeError(
                self._unsupported(
                    f"+ or - with shape {np.shape(matrix)}",
                    f"Nothing is broadcast: the other term needs shape {self.shape}. "
                    "For a row, use aslinearoperator(ones((rows, 1))) @ "
                    "aslinearoperator(row[None]).",
                )
            )
        block = blocks.as_block(matrix)
        dtype = blocks.check_dtype(block.dtype, name)
        axes = Axis(labels.of(other, 0)), Axis(labels.of(other, 1))
        return CodedOperator([aslinearoperator(block)], dtype, (), axes)

    @overload
    def __matmul__(self, x: LinearOperator) -> CodedOperator: ...
    @overload
    def __matmul__(self, x: dask.array.Array) -> dask.array.Array: ...
    @overload
    def __matmul__(self, x: InMemory) -> Result: ...
    @overload
    def __matmul__(self, x: Labelled) -> Any: ...
    def __matmul__(self, x: Any) -> object:
        if is_operator(x):
            return _product(self, self._term(x))
        return super().__matmul__(x)

    def __rmatmul__(self, b: object) -> Any:
        if is_operator(b):
            return _product(self._term(b), self)
        return super().__rmatmul__(b)

    def dot(self, x: object) -> Any:
        if is_operator(x):
            return self @ x
        return self * x if _is_scalar(x) else super().dot(x)

    def __add__(self, other: object) -> CodedOperator:
        return _sum(self, self._term(other))

    def __radd__(self, other: object) -> CodedOperator:
        return _sum(self._term(other), self)

    def __sub__(self, other: object) -> CodedOperator:
        return _sum(self, -self._term(other))

    def __rsub__(self, other: object) -> CodedOperator:
        return _sum(self._term(other), -self)

    def __neg__(self) -> CodedOperator:
        return self._scaled(-1)

    def __pos__(self) -> Algebra:
        return self

    @overload
    def __mul__(self, other: complex | LinearOperator) -> CodedOperator: ...
    @overload
    def __mul__(self, other: object) -> Any: ...
    def __mul__(self, other: Any) -> object:
        if _is_scalar(other):
            return self._scaled(other)
        if is_operator(other):
            other = self._term(other)
        if self._from_arrays and getattr(other, "_from_arrays", True):
            if np.shape(other)[:1] != self.shape[1:]:
                raise TypeError(self._unsupported("elementwise *"))
            # aslinearoperator(C) is C, and code for SciPy's operators writes * for @.
            warnings.warn(
                "C * x is the matrix product, as for SciPy's operators, and not "
                "elementwise. Write C @ x to say so. For the elementwise product, use "
                "coded(A * x).",
                stacklevel=2,
            )
        return self @ other

    def __rmul__(self, other: object) -> CodedOperator:
        if not _is_scalar(other):
            raise TypeError(self._unsupported("elementwise *"))
        return self._scaled(other)

    def __truediv__(self, other: object) -> CodedOperator:
        if not _is_scalar(other):
            raise TypeError(self._unsupported("elementwise /"))
        dtype = np.result_type(self.dtype, other, 1.0)
        return self._like(self._factors, dtype, self._scale / _number(other))

    def __pow__(self, power: int) -> CodedOperator:
        if self._from_arrays:
            if self.shape[0] != self.shape[1] or not _is_count(power):
                raise TypeError(self._unsupported("elementwise **"))
            warnings.warn(
                f"C ** {power} is the matrix power, as for SciPy's operators, and not "
                f"elementwise. Write numpy.linalg.matrix_power(C, {power}) to say so. "
                f"For the elementwise power, use coded(A ** {power}).",
                stacklevel=2,
            )
        return self._power(power)

    def _power(self, power: int) -> CodedOperator:
        if self.shape[0] != self.shape[1] or not _is_count(power):
            raise ValueError(
                "A matrix power needs a square operator and a whole power of 0 or "
                f"more, not shape {self.shape} and power {power!r}."
            )
        if power > 1:
            _shared(*self._axes)
        return self._like([_in_scipy(self) ** int(power)], self.dtype)

    def _scaled(self, scalar: Scalar) -> CodedOperator:
        # NumPy's rule for the dtype. SciPy's would make 2.0 * C a float64.
        dtype = np.result_type(self.dtype, scalar)
        return self._like(self._factors, dtype, self._scale * _number(scalar))

    def _like(
        self, factors: Sequence[LinearOperator], dtype: np.dtype, scale: complex = 1
    ) -> CodedOperator:
        return CodedOperator(
            factors, dtype, self._coded, self._axes, scale, self._from_arrays
        )


class CodedOperator(Algebra):
    """An expression in coded arrays, such as ``C.T @ C + alpha * I``.

    It holds no entries: each product with it runs the products inside it. It
    multiplies and combines as a `CodedArray` does, and is a SciPy linear operator.
    """

    # These are properties of a coded array, and plain attributes of an expression.
    _factors: tuple[LinearOperator, ...] = ()
    _coded: tuple[Algebra, ...] = ()
    _axes: tuple[Axis, Axis] = (Axis(), Axis())

    def __init__(
        self,
        factors: Sequence[LinearOperator],
        dtype: np.dtype,
        coded: Sequence[Algebra],
        axes: Sequence[Axis],
        scale: complex = 1,
        from_arrays: bool = True,
    ) -> None:
        shape = factors[0].shape[0], factors[-1].shape[1]
        super().__init__(np.dtype(dtype), shape)  # type: ignore[call-arg]
        self._factors = tuple(factors)
        self._coded = tuple(dict.fromkeys(coded))
        self._axes = axes[0], axes[1]
        self._scale = scale
        self._from_arrays = from_arrays
        self._token = uuid.uuid4().hex

    @property
    def _source_name(self) -> str:
        return self._coded[0]._source_name

    @property
    def T(self) -> CodedOperator:
        """The transpose."""
        factors = [factor.T for factor in reversed(self._factors)]
        return self._flipped(factors, self._scale)

    @property
    def H(self) -> CodedOperator:
        """The conjugate transpose."""
        factors = [factor.H for factor in reversed(self._factors)]
        return self._flipped(factors, self._scale.conjugate())

    def _flipped(
        self, factors: Sequence[LinearOperator], scale: complex
    ) -> CodedOperator:
        return CodedOperator(
            factors, self.dtype, self._coded, self._axes[::-1], scale, self._from_arrays
        )

    @functools.cached_property
    def _scipy(self) -> LinearOperator:
        return _in_scipy(self)

    def _multiply(
        self,
        x: np.ndarray,
        then: Callable[[np.ndarray], object],
        rows: slice | None,
        solver: bool,
    ) -> object:
        operands.check_shapes(self.shape, x.shape)
        dtype = np.result_type(self.dtype, x.dtype.newbyteorder("="))
        on_loop = self._on_loop
        # Widen x first, or 0.5 * C would wrap small integers before it halves them.
        real = dtype.kind == "c" and x.dtype.kind != "c"
        x = x.astype(np.finfo(dtype).dtype if real else dtype, copy=on_loop)

        def run() -> object:
            y = self._scipy.matvec(x) if x.ndim == 1 else self._scipy.matmat(x)
            return then(np.asarray(y).astype(dtype, casting="same_kind", copy=False))

        # SciPy's operators block, which the client's own loop must not.
        return asyncio.ensure_future(asyncio.to_thread(run)) if on_loop else run()

    def _coordinator(self, dtype: np.dtype) -> Coordinator:
        parts = [array._coordinator(dtype) for array in self._coded]
        graph_refs = tuple(graph_ref for part in parts for graph_ref in part.graph_refs)
        return Coordinator(self._now, graph_refs, cuts_rows=False)

    def __dask_tokenize__(self) -> str:
        return self._token


def _sum(left: Algebra, right: Algebra) -> CodedOperator:
    if left.shape != right.shape:
        raise ValueError(
            f"Cannot add operators of shapes {left.shape} and {right.shape}."
        )
    axes = list(map(_shared, left._axes, right._axes))
    return _joined(left, right, [_in_scipy(left) + _in_scipy(right)], axes, 1)


def _product(left: Algebra, right: Algebra) -> CodedOperator:
    operands.check_shapes(left.shape, right.shape)
    _shared(left._axes[1], right._axes[0])
    factors, axes = left._factors + right._factors, (left._axes[0], right._axes[1])
    return _joined(left, right, factors, axes, left._scale * right._scale)


def _shared(left: Axis, right: Axis) -> Axis:
    return Axis(
        labels.common(left.labels, right.labels), left.measured or right.measured
    )


def _joined(
    left: Algebra,
    right: Algebra,
    factors: Sequence[LinearOperator],
    axes: Sequence[Axis],
    scale: complex,
) -> CodedOperator:
    return CodedOperator(
        factors,
        np.result_type(left.dtype, right.dtype),
        left._coded + right._coded,
        axes,
        scale,
        left._from_arrays and right._from_arrays,
    )


def _in_scipy(expression: Algebra) -> LinearOperator:
    """Return ``expression`` in SciPy's operators, fusing factors where possible."""
    steps, factors = [], list(expression._factors)
    while factors:
        left = factors.pop(0)
        if not isinstance(left, Algebra):
            steps.append(left)
        elif factors and (fused := left._fused(factors[0])):
            right = factors.pop(0)
            shape = left.shape[0], right.shape[1]
            adjoint = cast(Algebra, right.H)._fused(left.H)
            steps.append(_plain(shape, left.dtype, fused, adjoint))
        else:
            steps.append(_plain(left.shape, left.dtype, left.matmat, left.rmatmat))
    product: LinearOperator = functools.reduce(operator.matmul, steps)
    return product if expression._scale == 1 else product * expression._scale


def _plain(
    shape: tuple[int, int],
    dtype: np.dtype,
    multiply: Apply,
    adjoint: Apply | None,
) -> LinearOperator:
    return LinearOperator(
        shape, multiply, adjoint, matmat=multiply, rmatmat=adjoint, dtype=dtype
    )


def _is_scalar(value: object) -> TypeGuard[Scalar]:
    if isinstance(value, np.ndarray | np.generic):
        masked = isinstance(value, np.ma.MaskedArray)
        return value.ndim == 0 and value.dtype.kind in "biufc" and not masked
    return isinstance(value, int | float | complex)


def _number(scalar: Scalar) -> complex:
    """Return a Python number, as a float32 would round the scalars that it meets."""
    return cast(complex, scalar.item() if hasattr(scalar, "item") else scalar)


def _is_count(value: object) -> bool:
    return isinstance(value, numbers.Integral) and int(value) >= 0
