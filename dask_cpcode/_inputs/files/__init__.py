"""Reads the matrix files that the command line takes. Never unpickles."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from dask_cpcode._inputs.matrices import check_matrix

_INTEGER = r"[-+]?\d+"
_REAL = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity)"
_FIELDS = {
    "real": [_REAL],
    "double": [_REAL],
    "integer": [_INTEGER],
    "unsigned-integer": [r"\d+"],
    "complex": [_REAL, _REAL],
    "pattern": [],
}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


class MatrixFileError(ValueError):
    """A file that holds no matrix we can read. The message is one line."""


def read_matrix(path: str | Path) -> Any:
    """The matrix in a Matrix Market, .npy or .npz file, told apart by content."""
    try:
        return check_matrix(_read(Path(path)))[0]
    except Exception as error:  # Each parser has error types of its own.
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if "allow_pickle" in cause or "Python objects" in cause:
            cause = "it holds Python objects, which are never unpickled; save numbers"
        raise MatrixFileError(
            f"Cannot read {path}: {' '.join(cause.split())}"
        ) from error


def _read(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        return np.load(path, mmap_mode="r", allow_pickle=False)
    if start.startswith(b"PK"):
        return _read_npz(path)
    data = path.read_bytes()
    if start.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    elif start.startswith(b"BZh"):
        data = bz2.decompress(data)
    return _read_matrix_market(_decode(data))


def _read_npz(path: Path) -> Any:
    with np.load(path, allow_pickle=False) as archive:
        names = set(archive.files)
        if {"format", "data", "shape"} <= names:
            matrix = scipy.sparse.load_npz(path)
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)
            return matrix
        if {"fill_value", "data", "shape"} <= names:
            import sparse

            return sparse.load_npz(path)
        arrays = {name: archive[name] for name in names}
    if not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise ValueError("it is a zip archive, but not a .npz file; unpack it first")
    matrices = sorted(name for name, array in arrays.items() if array.ndim == 2)
    if len(matrices) != 1:
        raise ValueError(
            f"it holds {len(matrices)} 2-D arrays among {sorted(names)}; "
            "save the matrix alone"
        )
    return arrays[matrices[0]]


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    # Only comments may be other than ASCII, and they are dropped.
    return data.decode("utf-8-sig", errors="replace")


def _read_matrix_market(text: str) -> Any:
    """Tidy and check the text for SciPy, which reads "1,5" as 1 and "2D3" as 2."""
    lines = [
        (number, " ".join(words))
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text.lower()), 1)
        if (words := line.strip("\x1a").split())
    ]
    if not lines:
        raise ValueError("it is empty")
    header = lines[0][1].split()
    if header[0].lstrip("%") != "matrixmarket":
        raise ValueError(
            "it is not a Matrix Market, .npy or .npz file (no %%MatrixMarket header)"
        )
    if not (
        len(header) == 5
        and header[1] == "matrix"
        and header[2] in ("coordinate", "array")
        and header[3] in _FIELDS
        and header[4] in _SYMMETRIES
    ):
        raise ValueError(
            f"its header is {lines[0][1][:80]!r}; expected one like "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    indices = [r"\d+"] * (2 if header[2] == "coordinate" else 0)
    sizes = [r"\d+"] * (3 if indices else 2)
    entry = indices + _FIELDS[header[3]]
    size_form, entry_form = re.compile(" ".join(sizes)), re.compile(" ".join(entry))

    body: list[str] = []
    for number, line in lines[1:]:
        if line.startswith("%"):
            continue
        tidy = line.replace("d", "e")  # Fortran's exponent
        if not (entry_form if body else size_form).fullmatch(tidy):
            expected = (
                f"an entry of {len(entry)}" if body else f"a size of {len(sizes)}"
            )
            raise ValueError(
                f"line {number} is {line[:40]!r}; expected {expected} plain numbers "
                f"for '{header[2]} {header[3]}'"
            )
        body.append(tidy.replace("+", ""))
    if not body:
        raise ValueError("it has no line with the size of the matrix")
    _check_count(header, [int(size) for size in body[0].split()], len(body) - 1)
    banner = " ".join(["%%MatrixMarket", *header[1:]])
    return scipy.io.mmread(io.BytesIO("\n".join([banner, *body, ""]).encode()))


def _check_count(header: list[str], sizes: list[int], found: int) -> None:
    rows, columns = sizes[:2]
    if header[4] != "general" and rows != columns:
        raise ValueError(f"it is {header[4]} but not square: {rows} x {columns}")
    if header[2] == "coordinate":
        promised = sizes[2]
    elif header[4] == "general":
        promised = rows * columns
    else:
        promised = rows * (rows + (-1 if header[4] == "skew-symmetric" else 1)) // 2
    if found != promised:
        raise ValueError(
            f"its size line promises {promised} entries, but it has {found}"
        )
