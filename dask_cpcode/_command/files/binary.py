"""The binary files of NumPy, SciPy, ``sparse`` and MATLAB. Never unpickles."""

from __future__ import annotations

import math
import struct
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any, Literal, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from dask_cpcode._command.files import limits
from dask_cpcode._command.files.packing import Content

PICKLED = (
    "it holds Python objects, which are never unpickled; save numbers, with "
    "numpy.save or scipy.sparse.save_npz"
)
_BLOCK = 2**24
_MAT_COMPRESSED = 15


class _Header(NamedTuple):
    shape: tuple[int, ...]
    order: Literal["C", "F"]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def read_npy(content: Content) -> np.ndarray:
    with content.open() as stream:
        header = _read_header(stream, content.size)
        if content.path is None or header.dtype.hasobject:
            return _read_values(stream, header)
    return np.load(content.path, mmap_mode="r", allow_pickle=False)


def _read_header(stream: IO[bytes], size: int) -> _Header:
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, fortran, dtype = np.lib.format.read_array_header_2_0(stream)
    header = _Header(shape, "F" if fortran else "C", dtype)
    if header.nbytes > size and not dtype.hasobject:
        raise ValueError(
            f"it declares an array of shape {shape}, but has only {size:,} bytes for "
            "it; the file is cut short"
        )
    return header


def _read_values(stream: IO[bytes], header: _Header) -> np.ndarray:
    """As `numpy.load`, which fails on a stream from a tar archive."""
    if header.dtype.hasobject:
        raise ValueError(PICKLED)
    limits.check_memory(header.nbytes)
    data = bytearray()
    while block := stream.read(min(_BLOCK, header.nbytes - len(data))):
        data += block
    if len(data) < header.nbytes:
        raise ValueError("the file is cut short")
    return np.ndarray(header.shape, header.dtype, data, order=header.order)


def read_npz(content: Content) -> Any:
    with content.seekable() as file, zipfile.ZipFile(file) as archive:
        members = {m.filename.removesuffix(".npy"): m for m in archive.infolist()}
        headers = {}
        for name, member in members.items():
            with archive.open(member) as stream:
                headers[name] = _read_header(stream, member.file_size)

        is_sparse = {"data", "shape"} <= headers.keys() and bool(
            {"format", "fill_value"} & headers.keys()
        )
        shapes = {
            name: header.shape
            for name, header in headers.items()
            if header.dtype.kind in "biufc"
        }
        if is_sparse:
            wanted = list(headers)
        elif any(h.dtype.hasobject for h in headers.values()) and not shapes:
            raise ValueError(PICKLED)
        else:
            wanted = [_choose(shapes)]
        nbytes = sum(headers[name].nbytes for name in wanted)
        limits.check_unpacked(nbytes, content.packed)
        limits.check_memory(nbytes)
        arrays = {}
        for name in wanted:
            with archive.open(members[name]) as stream:
                header = _read_header(stream, members[name].file_size)
                arrays[name] = _read_values(stream, header)
    return _sparse(arrays) if is_sparse else arrays[wanted[0]]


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


def _sparse(arrays: Mapping[str, np.ndarray]) -> Any:
    """From any version of either library, each of which loads only its own files."""
    shape, data = tuple(arrays["shape"].tolist()), arrays["data"]
    if len(shape) != 2:
        raise ValueError(f"it holds an array of shape {shape}, and A must be 2-D")
    limits.check_shape(shape, data.size)
    if arrays.get("fill_value", 0) != 0:
        raise ValueError(
            f"its fill value is {arrays['fill_value']}, and only 0 is supported; "
            "save it dense"
        )
    # SciPy has no sparse float16.
    native = data.dtype.newbyteorder("=")
    data = data.astype(np.float32 if native == np.float16 else native, copy=False)
    if "coords" in arrays:
        return scipy.sparse.coo_array((data, tuple(arrays["coords"])), shape=shape)
    if "row" in arrays:
        return scipy.sparse.coo_array((data, (arrays["row"], arrays["col"])), shape)
    if "offsets" in arrays:
        return scipy.sparse.dia_array((data, arrays["offsets"]), shape=shape)
    if "compressed_axes" in arrays:
        form = "csr" if arrays["compressed_axes"].tolist() == [0] else "csc"
    else:
        form = arrays["format"].astype(str).item()
    if form not in ("csr", "csc", "bsr") or not {"indices", "indptr"} <= arrays.keys():
        raise ValueError(f"its sparse format, {form!r:.20}, is unknown or incomplete")
    build = getattr(scipy.sparse, f"{form}_array")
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


def read_mat(content: Content) -> Any:
    with content.seekable() as file:
        version = scipy.io.matlab.matfile_version(file)[0]
        if version == 2:
            raise ValueError(
                "it is a MATLAB 7.3 file, which SciPy cannot read; save it with -v7, "
                "or use the Matrix Market form of it"
            )
        nbytes = _unpacked_mat_size(file, content) if version else content.size
        limits.check_unpacked(nbytes, content.packed)
        limits.check_memory(nbytes)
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


def _unpacked_mat_size(file: IO[bytes], content: Content) -> int:
    """The sum of the sizes that the variables declare, each in a tag at its start."""
    tag = struct.Struct("<2I" if content.start[126:128] == b"IM" else ">2I")
    total, position = 0, 128
    while position + tag.size <= content.size:
        file.seek(position)
        kind, size = tag.unpack(file.read(tag.size))
        position += tag.size + size
        if position > content.size:
            raise ValueError("the file is cut short")
        if kind == _MAT_COMPRESSED:
            start = zlib.decompressobj().decompress(file.read(1024), tag.size)
            size = tag.unpack(start)[1]
        total += size
    return total
