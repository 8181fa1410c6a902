"""The binary files of NumPy, SciPy, ``sparse`` and MATLAB. Never unpickles."""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any, NamedTuple, TypeAlias, cast

import numpy as np
import scipy.io
import scipy.sparse

from dask_cpcode._command.files import limits
from dask_cpcode._command.files.packing import Content

PICKLED = (
    "it holds Python objects, which are never unpickled; save numbers, with "
    "numpy.save or scipy.sparse.save_npz"
)
_MAT_COMPRESSED = 15
#: A matrix of any class, and not checked yet. Those that load it promise no more.
Loaded: TypeAlias = Any


def read_npy(content: Content, path: Path) -> Loaded:
    header = _read_header(content.file, content.size)
    is_plain = isinstance(getattr(content.file, "raw", None), io.FileIO)
    if is_plain and not header.dtype.hasobject:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    _check([header], content)
    content.file.seek(0)
    # NumPy would ask a tar's member for its descriptor, and it has none.
    stream = cast(IO[bytes], SimpleNamespace(read=content.file.read))
    return np.lib.format.read_array(stream)


def read_npz(content: Content) -> Loaded:
    arrays = np.load(content.file, allow_pickle=False)
    headers = {
        member.filename.removesuffix(".npy"): _read_header(
            arrays.zip.open(member), member.file_size
        )
        for member in arrays.zip.infolist()
    }
    if {"data", "shape"} <= {*headers} and {"format", "fill_value"} & {*headers}:
        _check(headers.values(), content)
        if "fill_value" in headers:
            return _from_pydata(arrays)
        content.file.seek(0)
        return scipy.sparse.load_npz(content.file)
    shapes = {name: h.shape for name, h in headers.items() if h.dtype.kind in "biufc"}
    if not shapes:
        _check(headers.values(), content)
    name = _choose(shapes)
    _check([headers[name]], content)
    return arrays[name]


class _NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    nbytes: int


def _read_header(file: IO[bytes], size: int) -> _NpyHeader:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    nbytes = math.prod(shape) * dtype.itemsize
    if nbytes > size - file.tell() and not dtype.hasobject:
        raise ValueError(f"it is cut short for the shape that it declares, {shape}")
    return _NpyHeader(shape, dtype, nbytes)


def _check(headers: Collection[_NpyHeader], content: Content) -> None:
    if any(header.dtype.hasobject for header in headers):
        raise ValueError(PICKLED)
    _check_memory(sum(header.nbytes for header in headers), content)


def _check_memory(nbytes: int, content: Content) -> None:
    limits.check_unpacked(nbytes, content.packed)
    limits.check_memory(nbytes)


def _choose(shapes: Mapping[str, tuple[int, ...]]) -> str:
    """The name of the one matrix, which may be among vectors and scalars."""
    flat = [name for name, shape in shapes.items() if len(shape) == 2]
    found = (
        [name for name in flat if min(shapes[name]) > 1]
        or [name for name in flat if max(shapes[name]) > 1]
        or flat
    )
    if len(found) != 1:
        raise ValueError(
            f"it holds {len(found)} 2-D arrays of numbers among "
            f"{sorted(shapes)!r:.200}; save the matrix alone"
        )
    return found[0]


def _from_pydata(arrays: Mapping[str, np.ndarray]) -> Loaded:
    """A file from any version of ``sparse``, each of which loads only its own."""
    shape, data = tuple(arrays["shape"].tolist()), arrays["data"]
    if len(shape) != 2:
        raise ValueError(f"it holds an array of shape {shape}, and A must be 2-D")
    if fill := arrays["fill_value"]:
        raise ValueError(f"its fill value is {fill}, and not 0; save it dense")
    # SciPy has no sparse float16.
    native = data.dtype.newbyteorder("=")
    data = data.astype(np.float32 if native == np.float16 else native, copy=False)
    if "coords" in arrays:
        return scipy.sparse.coo_array((data, tuple(arrays["coords"])), shape=shape)
    by_row = arrays["compressed_axes"].tolist() == [0]
    build = scipy.sparse.csr_array if by_row else scipy.sparse.csc_array
    return build((data, arrays["indices"], arrays["indptr"]), shape=shape)


def is_mat(start: bytes) -> bool:
    if start[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI"):
        return True
    # Version 4 has no mark, but starts with five integers, of which three are small.
    return len(start) >= 20 and any(
        kind - base in range(53) and imaginary in (0, 1) and name in range(1, 256)
        for order, base in [("<", 0), (">", 1000)]
        for kind, _, _, imaginary, name in [struct.unpack(f"{order}5i", start[:20])]
    )


def read_mat(content: Content) -> Loaded:
    file: Any = content.file  # SciPy takes open files too, but its stubs do not.
    version = scipy.io.matlab.matfile_version(file)[0]
    if version == 2:
        raise ValueError(
            "it is a MATLAB 7.3 file, which SciPy cannot read; save it with -v7, or "
            "use the Matrix Market form of it"
        )
    _check_memory(_unpacked_mat_size(content) if version else content.size, content)
    listed = scipy.io.whosmat(file)
    if ("Problem", (1, 1), "struct") in listed:  # SuiteSparse
        problem = scipy.io.loadmat(file, variable_names=["Problem"])["Problem"]
        if "A" in problem.dtype.names:
            return problem["A"].item()
    kinds = {
        name: kind
        for name, _, kind in listed
        if kind in ("double", "single", "logical", "sparse") or "int" in kind
        if not name.startswith("__")
    }
    name = _choose({name: shape for name, shape, _ in listed if name in kinds})
    matrix = scipy.io.loadmat(file, variable_names=[name])[name]
    # MATLAB stores whole doubles as integers. mat_dtype=True drops imaginary parts.
    if matrix.dtype.kind in "iu" and kinds[name] in ("double", "single"):
        return matrix.astype(kinds[name])
    return matrix


def _unpacked_mat_size(content: Content) -> int:
    """The sum of the sizes that the variables declare, each in a tag at its start."""
    tag = struct.Struct("<2I" if content.start()[126:128] == b"IM" else ">2I")
    total, position = 0, 128
    while position + tag.size <= content.size:
        content.file.seek(position)
        kind, size = tag.unpack(content.file.read(tag.size))
        position += tag.size + size
        if position > content.size:
            raise ValueError("the file is cut short")
        if kind == _MAT_COMPRESSED:
            start = zlib.decompressobj().decompress(content.file.read(1024), tag.size)
            size = tag.unpack(start)[1]
        total += size
    return total
