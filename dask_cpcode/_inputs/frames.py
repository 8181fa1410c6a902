"""Converts pandas, dask.dataframe and xarray objects to arrays of numbers.

Matrices, operands and targets all pass through `unwrap`. A missing value becomes NaN.
`labels` deals with the labels, which are dropped here.

None of these libraries is imported unless the user's value comes from it.
"""

from __future__ import annotations

import functools
import numbers
import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeGuard

import dask.array
import numpy as np
import scipy.sparse

from dask_cpcode._stripes.blocks import Block

if TYPE_CHECKING:
    import dask.dataframe
    import pandas
    import xarray

LazyFrame: TypeAlias = "dask.dataframe.DataFrame | dask.dataframe.Series"


def unwrap(value: Any, name: str) -> Any:
    """Return a labelled object as a NumPy, CSR or dask array, and others as they are.

    Labels are dropped. Only a frame can give a CSR array, or CSR chunks. ``name`` is
    what messages call the value.
    """
    if _is(value, "xarray", "Dataset"):
        raise TypeError(
            f"{name} is an xarray Dataset. Pick one variable, as in {name}['name'], "
            f"or stack them all with {name}.to_dataarray()."
        )
    if _is(value, "xarray", "DataArray", "Variable"):
        value = value.data
    if is_lazy(value):
        return _lazy_array(value, name)
    if is_frame(value):
        return _matrix(value, name)
    if _is(value, "pandas", "Series", "Index") or _is(
        value, "pandas.api.extensions", "ExtensionArray"
    ):
        return _vector(value, name)
    return value


def check_two_dimensions(value: object, name: str) -> None:
    """Refuse a ``DataArray`` that is no matrix, and give the fix in xarray's terms."""
    if not is_data_array(value) or value.ndim == 2:
        return
    dims = value.dims
    if value.ndim > 2:
        fix = (
            "Stack those that are not the rows into one, as in "
            f"{name}.stack(cell={dims[1:]!r})."
        )
    else:
        fix = f"For a single row, use {name}.expand_dims('sample')."
    raise ValueError(f"{name} must be 2-D, but it has the dimensions {dims!r}. {fix}")


def is_lazy(value: object) -> TypeGuard[LazyFrame]:
    return _is(value, "dask.dataframe", "DataFrame", "Series")


def is_frame(value: object) -> TypeGuard[pandas.DataFrame]:
    return _is(value, "pandas", "DataFrame")


def is_data_array(value: object) -> TypeGuard[xarray.DataArray]:
    return _is(value, "xarray", "DataArray")


def has_sparse_columns(value: object) -> bool:
    return is_frame(value) and any(
        _is(dtype, "pandas", "SparseDtype") for dtype in set(value.dtypes)
    )


def _is(value: object, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return any(isinstance(value, getattr(loaded, name, ())) for name in classes)


def _title(label: object, name: str) -> str:
    return f"Column {label!r} of {name}"


def _number_dtype(dtype: Any, title: str) -> np.dtype:
    """Return the NumPy dtype for a column's values, leaving missing ones aside."""
    plain = dtype
    if _is(dtype, "pandas", "SparseDtype"):
        plain = dtype.subtype
    elif _is(dtype, "pandas", "CategoricalDtype"):
        plain = dtype.categories.dtype
    if _is(plain, "pandas", "ArrowDtype") and (
        issubclass(plain.type, numbers.Number) or plain.pyarrow_dtype == "null"
    ):
        # Decimals have no NumPy dtype, nor has a column with nothing in it.
        return np.dtype(float) if plain.kind == "O" else plain.numpy_dtype
    plain = getattr(plain, "numpy_dtype", plain)
    if not isinstance(plain, np.dtype) or plain.kind not in "biufc":
        raise _not_numbers(title, f"has dtype {dtype}")
    return plain.newbyteorder("=")


def _not_numbers(title: str, fact: str) -> TypeError:
    return TypeError(
        f"{title} {fact}, but a product needs numbers. Drop it, convert it with "
        "astype(float) or to_numeric, or encode it with get_dummies."
    )


def _with_nan(dtype: np.dtype) -> np.dtype:
    return dtype if dtype.kind in "fc" else np.dtype(float)


def _vector(column: Any, title: str) -> np.ndarray:
    import pandas

    if column.dtype == object or _is(column, "pandas.arrays", "NumpyExtensionArray"):
        values = np.asarray(column)
        if values.dtype == object:
            return _from_objects(values, title)
        return values.astype(_number_dtype(values.dtype, title), copy=False)
    dtype = _number_dtype(column.dtype, title)
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column, dtype)
    array = getattr(column, "array", column)
    missing = np.asarray(pandas.isna(array))
    if not missing.any():
        return np.asarray(array, dtype)
    values = np.full(len(array), np.nan, _with_nan(dtype))
    values[~missing] = np.asarray(array[~missing], dtype)
    return values


def _from_objects(values: np.ndarray, title: str) -> np.ndarray:
    import pandas

    missing = pandas.isna(values)
    present = values[~missing]
    # One value of each type is enough. Text is refused even if it spells a number.
    samples = dict(zip(map(type, present), present, strict=True)).values()
    for sample in samples:
        if not isinstance(sample, numbers.Number | np.bool_) or isinstance(
            sample, np.timedelta64
        ):
            raise _not_numbers(title, f"holds {sample!r:.40}")
    converted = np.array(present.tolist())
    if converted.dtype == object:  # They are decimals, fractions or huge integers.
        converted = converted.astype(
            complex if any(map(np.iscomplexobj, samples)) else float
        )
    if not missing.any():
        return converted
    filled = np.full(values.shape, np.nan, _with_nan(converted.dtype))
    filled[~missing] = converted
    return filled


def _is_sparse(dtype: Any) -> bool:
    """Return whether a column stores numbers, and leaves out zeros and not NaN."""
    return (
        _is(dtype, "pandas", "SparseDtype")
        and dtype.subtype.kind in "biufc"
        and isinstance(dtype.fill_value, numbers.Number | np.bool_)
        and dtype.fill_value == 0
    )


def _common_dtype(dtypes: Iterable[np.dtype]) -> np.dtype:
    return np.result_type(*set(dtypes) or {np.dtype(float)})


def _matrix(frame: Any, name: str, sparse: bool | None = None) -> Block:
    """Return ``frame`` as an array: CSR if ``sparse``, or by default if smaller."""
    dtypes = set(frame.dtypes)
    if len(dtypes) == 1 and not sparse:
        (dtype,) = dtypes
        if isinstance(dtype, np.dtype) and dtype.kind in "biufc":
            return np.asarray(frame.to_numpy())  # This is often a view.

    # Each column is its stored values, and their rows unless they are all there.
    rows: list[np.ndarray | None] = []
    values = []
    for label, column in frame.items():
        if _is_sparse(column.dtype):
            rows.append(column.array.sp_index.indices)
            values.append(column.array.sp_values)
        else:
            rows.append(None)
            values.append(_vector(column, _title(label, name)))

    dtype = _common_dtype(part.dtype for part in values)
    if dtype.kind == "f" and {part.dtype.kind for part in values} - {"b"} == {"i", "u"}:
        # NumPy joins uint64 and a signed type as floats, which round.
        fits = all(int(part.max(initial=0)) < 2**63 for part in values)
        dtype = np.dtype(np.int64) if fits else dtype
    if sparse is None:
        sparse = any(map(_is_sparse, dtypes)) and _sparse_is_smaller(
            sum(map(np.count_nonzero, values)), frame.size, dtype
        )
    if sparse:
        return _csr(rows, values, frame.shape, dtype)
    matrix = np.zeros(frame.shape, dtype, order="F")
    for index, (where, part) in enumerate(zip(rows, values, strict=True)):
        matrix[slice(None) if where is None else where, index] = part
    return matrix


def _sparse_is_smaller(entries: int, size: int, dtype: np.dtype) -> bool:
    # Sparse products are slower, so ask for half. SciPy has no sparse float16.
    return dtype != "f2" and 2 * entries * (dtype.itemsize + 4) < size * dtype.itemsize


def _csr(
    rows: list[np.ndarray | None],
    values: list[np.ndarray],
    shape: tuple[int, int],
    dtype: np.dtype,
) -> Block:
    indices, data = [], []
    for where, part in zip(rows, values, strict=True):
        kept = np.flatnonzero(part)
        indices.append(kept if where is None else where[kept])
        data.append(part[kept])
    starts = np.cumsum([0, *map(len, data)])
    by_column = np.concatenate(data, dtype=dtype), np.concatenate(indices), starts
    return scipy.sparse.csc_array(by_column, shape=shape).tocsr()


def _lazy_array(frame: LazyFrame, name: str) -> dask.array.Array:
    from dask.dataframe import map_partitions

    read, meta = reader(frame, name)
    dense = np.empty(meta.shape, meta.dtype)
    array = map_partitions(read, frame, meta=dense, enforce_metadata=False)
    return dask.array.Array(array.dask, array.name, array.chunks, meta=meta)


def reader(frame: LazyFrame, name: str) -> tuple[Callable[[object], Block], Block]:
    """Return a function that makes a chunk of a partition, and an empty chunk."""
    if frame.ndim == 1:
        labels, titled = None, [(name, frame.dtype)]
    else:
        labels = frame.columns
        titled = [(_title(label, name), dtype) for label, dtype in frame.dtypes.items()]
    dtype = _common_dtype(_lazy_dtype(dtype, title) for title, dtype in titled)
    # Nothing is counted yet, so guess that the sparse columns fill one between them.
    full = sum(not _is_sparse(dtype) for _, dtype in titled)
    sparse = _sparse_is_smaller(full + 1, len(titled), dtype)

    meta = np.empty((0,) if labels is None else (0, len(labels)), dtype)
    read = functools.partial(
        _chunk, name=name, labels=labels, dtype=dtype, sparse=sparse
    )
    return read, scipy.sparse.csr_array(meta) if sparse else meta


def _lazy_dtype(dtype: Any, title: str) -> np.dtype:
    """Return the dtype for a lazy column, which must hold NaN if NaN may come."""
    plain = _number_dtype(dtype, title)
    complete = isinstance(dtype, np.dtype) or _is_sparse(dtype)
    return plain if complete else _with_nan(plain)


def _chunk(part: Any, name: str, labels: Any, dtype: np.dtype, sparse: bool) -> Block:
    if labels is not None and not part.columns.equals(labels):
        raise ValueError(
            f"A partition of {name} has the columns {list(part.columns)!r:.200}, but "
            f"Dask expects {list(labels)!r:.200}. Correct the meta= that it was built "
            "with."
        )
    chunk = _vector(part, name) if labels is None else _matrix(part, name, sparse)
    # Dask still says int64 where an outer join or a shift has brought NaN in.
    rule: Literal["same_kind", "safe"] = "same_kind" if dtype.kind in "fc" else "safe"
    if 0 not in chunk.shape and not np.can_cast(chunk.dtype, dtype, rule):
        raise TypeError(
            f"A partition of {name} holds {chunk.dtype}, but Dask expects {dtype}, as "
            f"when integers gain missing values. Use {name}.astype('{chunk.dtype}')."
        )
    return chunk.astype(dtype, copy=False)
