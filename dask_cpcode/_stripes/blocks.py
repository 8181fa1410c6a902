"""Converts the user's arrays to blocks, and cuts, stacks and measures those.

A *block* is a 2-D NumPy array or a SciPy CSR array. Every other container is checked
and converted here, so the rest of the package handles only those two.
"""

from __future__ import annotations

import copy
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse

Sparse: TypeAlias = scipy.sparse.csr_array
Block: TypeAlias = np.ndarray | Sparse
#: An array in any container of NumPy, SciPy or ``sparse``. They have no base class.
Foreign: TypeAlias = Any
_Compressed = TypeVar("_Compressed", scipy.sparse.csr_array, scipy.sparse.csc_array)
_BUFFERS = ("data", "indices", "indptr")
_COMPRESSED = (
    scipy.sparse.csr_array,
    scipy.sparse.csr_matrix,
    scipy.sparse.csc_array,
    scipy.sparse.csc_matrix,
)


def is_sparse(array: object) -> bool:
    return scipy.sparse.issparse(array) or _is_pydata_sparse(array)


def _is_pydata_sparse(array: object) -> bool:
    # Importing sparse loads numba, so leave that to those who use it.
    return isinstance(array, getattr(sys.modules.get("sparse"), "SparseArray", ()))


class MaskedError(TypeError):
    """Raised for a masked array, whose mask a product would ignore.

    The array's name is an attribute, because a worker does not know what the user calls
    it. The client can then raise the error again under the right name.
    """

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name

    def __str__(self) -> str:
        return (
            f"{self.name} is a masked array, and a product would ignore its mask. Fill "
            f"it first: numpy.ma.filled({self.name}, 0) or "
            f"dask.array.ma.filled({self.name}, 0)."
        )


def check_container(array: Foreign, name: str) -> None:
    """Refuse containers whose hidden entries are not zeros."""
    if isinstance(array, np.ma.MaskedArray):
        raise MaskedError(name)
    if _is_pydata_sparse(array) and array.fill_value != 0:
        raise ValueError(
            f"{name} is a sparse array with fill value {array.fill_value}, and only 0 "
            f"is supported. Subtract the fill value, or use {name}.todense()."
        )


def check_dtype(dtype: object, name: str) -> np.dtype:
    """Return ``dtype`` in this machine's byte order. Raise if it is not numeric."""
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biufc":
        raise TypeError(
            f"{name} has dtype {dtype}, but a product needs booleans, integers, floats "
            f"or complex numbers. Convert it first, as in {name}.astype(float)."
        )
    return dtype.newbyteorder("=")


def float_dtype(dtype: np.dtype) -> np.dtype:
    """Return the floating-point dtype for the parity of a matrix of ``dtype``."""
    return np.promote_types(dtype, np.float32 if dtype.kind in "fc" else np.float64)


def as_block(array: Foreign, widen: bool = False) -> Block:
    """Return a 2-D array in any container as a block, which may share its memory.

    A sparse entry that is stored several times counts in full, as in SciPy's ``@``.
    Where its dtype cannot hold that sum, it is an error, unless we may ``widen`` it.
    """
    check_container(array, "A")
    if _is_pydata_sparse(array):
        array = _from_pydata_sparse(array)
    if not scipy.sparse.issparse(array):
        return np.asarray(array)
    array = _with_standard_dtypes(array)
    block = scipy.sparse.csr_array(array)
    if not block.has_canonical_format:
        block = block.copy()
        block.sum_duplicates()
    if block.dtype.kind in "biu" and block.dtype.itemsize < 8 and block.nnz < array.nnz:
        wide = as_block(array.astype(np.int64))
        if not np.array_equal(values(wide), block.data):
            if widen:
                return wide
            raise ValueError(
                f"A sparse array stores an entry several times, and {block.dtype} "
                "cannot hold their sum. Convert it, or each chunk, with astype(int)."
            )
    return block


def turned(array: Foreign) -> Foreign:
    """Return the transpose in the same family of containers, as a view if possible."""
    if scipy.sparse.issparse(array):
        return _with_standard_dtypes(array).T
    return array.T if _is_pydata_sparse(array) else np.asanyarray(array).T


def _with_standard_dtypes(array: Foreign) -> Foreign:
    """Return a SciPy array with native byte order and the usual types of indices.

    SciPy can multiply an array whose buffers have other types, but can do little else
    with it.
    """
    if array.format not in ("csr", "csc", "bsr"):
        return array
    index = array.indices.dtype
    if index != array.indptr.dtype or index not in (np.int32, np.int64):
        index = np.int32 if max(*array.shape, len(array.indices)) < 2**31 else np.int64
    array = copy.copy(array)
    array.data = array.data.astype(array.dtype.newbyteorder("="), copy=False)
    array.indices = array.indices.astype(index, copy=False)
    array.indptr = array.indptr.astype(index, copy=False)
    return array


def _from_pydata_sparse(array: Foreign) -> Block:
    build: Callable[..., Foreign]
    if getattr(array, "compressed_axes", None) in ((0,), (1,)):
        by_row = array.compressed_axes == (0,)
        build = scipy.sparse.csr_array if by_row else scipy.sparse.csc_array
        index: tuple[Foreign, ...] = (array.indices, array.indptr)
    else:
        array = array.asformat("coo")
        build, index = scipy.sparse.coo_array, (tuple(array.coords),)
    # SciPy has no sparse float16.
    dtype = np.float32 if array.dtype == np.float16 else array.dtype.newbyteorder("=")
    data = array.data.astype(dtype, copy=False)
    return scipy.sparse.csr_array(build((data, *index), shape=array.shape))


def cut_rows(block: Block, rows: range, pointers: np.ndarray | None = None) -> Block:
    """Return some rows of a block, as a view unless they are sparse and not adjacent.

    ``pointers`` may be the ``indptr`` of an earlier cut of the same sparse rows, which
    saves computing it again.
    """
    if isinstance(block, np.ndarray) or rows.step != 1:
        return block[rows.start : rows.stop : rows.step]
    part = slice(block.indptr[rows.start], block.indptr[rows.stop])
    if pointers is None:
        pointers = block.indptr[rows.start : rows.stop + 1] - part.start
    arrays = block.data[part], block.indices[part], pointers
    return _from_buffers(scipy.sparse.csr_array, (len(rows), block.shape[1]), *arrays)


def transposed(block: Block) -> np.ndarray | scipy.sparse.csc_array:
    """Return the transpose of a block, with no copy."""
    if isinstance(block, np.ndarray):
        return block.T
    return _from_buffers(scipy.sparse.csc_array, block.shape[::-1], *_buffers(block))


def with_indices(block: Sparse, indices: np.ndarray, width: int) -> Sparse:
    """Return a sparse block with its entries in other columns, with no copy."""
    arrays = block.data, indices, block.indptr
    return _from_buffers(scipy.sparse.csr_array, (block.shape[0], width), *arrays)


def _from_buffers(
    kind: type[_Compressed], shape: tuple[int, int], *arrays: np.ndarray
) -> _Compressed:
    """Return a sparse array that uses these data, indices and indptr as they are."""
    # SciPy's constructors copy an array that is a small part of a larger one.
    block = object.__new__(kind)
    vars(block).update(_empty_attributes(kind.__name__, shape))
    block.data, block.indices, block.indptr = arrays
    return block


@functools.lru_cache(maxsize=1024)
def _empty_attributes(kind: str, shape: tuple[int, int]) -> dict[str, object]:
    """Return the attributes of a sparse array of this shape, apart from its buffers.

    They are cached because every product cuts its rows anew, and SciPy's constructor is
    slow.
    """
    state = vars(getattr(scipy.sparse, kind)(shape))
    return {at: value for at, value in state.items() if at not in _BUFFERS}


def stack(parts: Sequence[Block]) -> Block:
    """Return the blocks one on top of another. The result is sparse if any part is."""
    dense = [part for part in parts if isinstance(part, np.ndarray)]
    if len(dense) == len(parts):
        return np.concatenate(dense)
    rows = [scipy.sparse.csr_array(part) for part in parts]
    return compact(scipy.sparse.vstack(rows, format="csr"))


def slabs(length: int, bytes_each: float, limit: int) -> Iterator[range]:
    """Yield ``range(length)`` in nonempty runs of about ``limit`` bytes."""
    step = max(1, int(limit // max(bytes_each, 1)))
    return (range(at, min(at + step, length)) for at in range(0, length, step))


def private_copy(block: Block, dtype: np.dtype) -> Block:
    """Return a compact copy in ``dtype``, which shares no memory with the block."""
    if isinstance(block, np.ndarray):
        return np.array(block, dtype, order="C")
    return compact(block.astype(dtype, copy=True))


def compact(block: Block) -> Block:
    """Return the block contiguous and aligned, with the narrowest indices that fit.

    That gives the fastest product. A sparse block is changed in place, so it must not
    be the user's.
    """
    if isinstance(block, np.ndarray):
        return np.require(block, requirements=("C", "A"))
    index = np.int32 if max(*block.shape, block.nnz) < 2**31 else np.int64
    block.data = np.require(block.data, requirements=("C", "A"))
    block.indices = np.require(block.indices, index, ("C", "A"))
    block.indptr = np.require(block.indptr, index, ("C", "A"))
    return block


def is_misaligned(chunk: object) -> bool:
    """Return whether a chunk has a buffer that is not aligned, as BLAS needs."""
    if isinstance(chunk, _COMPRESSED):
        return not all(
            part.flags.aligned for part in (chunk.data, chunk.indices, chunk.indptr)
        )
    return type(chunk) is np.ndarray and not chunk.flags.aligned


def values(block: Block) -> np.ndarray:
    """Return the stored entries, as a view."""
    return block if isinstance(block, np.ndarray) else block.data


def real_parts(array: np.ndarray) -> np.ndarray:
    """View a contiguous array as reals. A complex entry is two along the last axis."""
    return array.view(array.real.dtype)


def _buffers(block: Block) -> list[np.ndarray]:
    if isinstance(block, np.ndarray):
        return [block]
    return [block.data, block.indices, block.indptr]


def nbytes(block: Block | None) -> int:
    """Return the bytes of a block's buffers, or 0 for None."""
    return 0 if block is None else sum(part.nbytes for part in _buffers(block))
