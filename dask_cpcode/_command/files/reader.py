"""Hands a file to the parser for its format, and checks what comes back.

Formats are told apart by content. Nothing is written to disk, and nothing is unpickled.
"""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from dask_cpcode._command.files import (
    binary,
    harwell_boeing,
    limits,
    matrix_market,
    packing,
    text,
)
from dask_cpcode._inputs.matrices import check_matrix


class MatrixFileError(ValueError):
    """A file that holds no matrix we can read. The message is one line."""


def read_matrix(path: str | Path) -> Any:
    """The matrix in a file, as a NumPy or CSR array."""
    where = str(path)
    try:
        file = packing.Content.of_file(Path(path))
        content = packing.unpack(file)
        if content.name != file.name:
            where = f"{content.name!r} in {path}"
        return check_matrix(_checked(_read(content)))[0]
    except Exception as error:  # Each parser has error types of its own.
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if isinstance(error, MemoryError):
            cause = "it does not fit in memory; use a part of the matrix"
        raise MatrixFileError(
            f"Cannot read {where}: {' '.join(cause.split())}"
        ) from error


def _read(content: packing.Content) -> Any:
    if content.start.startswith(b"\x93NUMPY"):
        return binary.read_npy(content)
    if packing.is_zip(content):
        return binary.read_npz(content)
    if binary.is_mat(content.start):
        return binary.read_mat(content)
    if re.match(b"\x80[\2-\5]", content.start):
        raise ValueError(binary.PICKLED)

    start = content.start.decode(text.encoding(content.start), errors="replace")
    start = re.sub("\r\n?", "\n", start)
    if re.match(r"\s*%*\s*matrixmarket", start, re.IGNORECASE):
        return matrix_market.read(content)
    if header := harwell_boeing.HEADER.match(start):
        return harwell_boeing.read(content, header[1])
    if "\0" in start:
        raise ValueError(
            "it is not a Matrix Market, .npy, .npz, .mat or Harwell-Boeing file, nor "
            "a table of numbers"
        )
    # Without its header, a list of entries would pass for a table of three columns.
    named = re.search(r"\.(mtx|mm)(\.\w+)?$", content.name, re.IGNORECASE)
    if start.strip() and (named or re.search(r"^\s*%", start, re.MULTILINE)):
        raise ValueError(
            "it does not start with a header like "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    return text.read_table(content)


def _checked(matrix: Any) -> Any:
    """``matrix``, if it is safe to convert. SciPy's compiled code trusts indices."""
    if not scipy.sparse.issparse(matrix):
        limits.check_shape(matrix.shape, math.prod(matrix.shape))
        return matrix
    limits.check_shape(matrix.shape, matrix.data.size)
    if hasattr(matrix, "indptr"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():  # Not checked if there are no entries
            raise ValueError("its index pointers decrease; the file is damaged")
    return matrix
