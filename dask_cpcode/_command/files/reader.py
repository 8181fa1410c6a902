"""Hands a file to the parser for its format, and checks what comes back.

Formats are told apart by content. Nothing is written to disk, and nothing is unpickled.
"""

from __future__ import annotations

import io
import json
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.io

from dask_cpcode._command.files import (
    binary,
    limits,
    matrix_market,
    packing,
    spreadsheet,
    text,
)
from dask_cpcode._inputs.matrices import check_matrix
from dask_cpcode._stripes.blocks import Block

#: A title, the counts of lines, and then the kind of matrix with its size.
_HARWELL_BOEING = re.compile(r"(?i).*\n[ \d]+\n([rcpiq][suhzr][ae]) +\d+ +\d+ +\d+")


class MatrixFileError(ValueError):
    """A file that holds no matrix we can read. The message is one line."""


def read_matrix(path: str | Path, say: Callable[[str], None] = print) -> Block:
    """The matrix in a file. ``say`` is told what was skipped in a table."""
    where = str(path)
    try:
        with packing.unpacked(Path(path)) as content:
            if content.name != Path(path).name:
                where = f"{content.name!r} in {path}"
            return _checked(_read(content, Path(path), say))
    except Exception as error:  # Each parser has error types of its own.
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if isinstance(error, MemoryError):
            cause = "it does not fit in memory; use a part of it, or a larger machine"
        raise MatrixFileError(
            f"Cannot read {where}: {' '.join(cause.split())}"
        ) from error


def _read(
    content: packing.Content, path: Path, say: Callable[[str], None]
) -> binary.Loaded:
    mark = content.start()
    if mark.startswith(b"\x93NUMPY"):
        return binary.read_npy(content, path)
    if mark.startswith(packing.ZIP):
        return binary.read_npz(content)
    if binary.is_mat(mark):
        return binary.read_mat(content)
    if re.match(b"\x80[\2-\5]", mark):
        raise ValueError(binary.PICKLED)

    start = re.sub(
        "\r\n?", "\n", mark.decode(json.detect_encoding(mark), errors="replace")
    )
    if re.match(r"\s*%*\s*matrixmarket", start, re.IGNORECASE):
        return matrix_market.read(content)
    if header := _HARWELL_BOEING.match(start):
        return _read_harwell_boeing(content, header[1].upper())
    if "\0" in start:
        raise ValueError(
            "it is not a Matrix Market, .npy, .npz, .mat or Harwell-Boeing file, nor "
            "a table of numbers"
        )
    # Without its header, a list of entries would pass for a table of three columns.
    named = re.search(r"\.(mtx|mm)(\.\w+)?$", content.name, re.IGNORECASE)
    if start.strip() and (named or re.search(r"^\s*%", start, re.MULTILINE)):
        raise ValueError(
            f"it does not start with a header like {matrix_market.EXAMPLE}"
        )
    return spreadsheet.read(content, say)


def _read_harwell_boeing(content: packing.Content, kind: str) -> binary.Loaded:
    limits.check_memory(5 * content.size)  # StringIO takes four bytes a character.
    whole = "".join("\n".join([*batch.lines, ""]) for batch in text.batches(content))
    try:
        if kind not in ("RUA", "IUA"):
            raise ValueError(f"it is of type {kind}, not RUA or IUA")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Older NumPy stops at a bad number, with only this warning.
            warnings.filterwarnings("error", "string or file could not be read")
            return scipy.io.hb_read(io.StringIO(whole))
    except (ValueError, SyntaxError, DeprecationWarning) as error:
        raise ValueError(
            f"SciPy cannot read this Harwell-Boeing file ({error!s:.120}); use the "
            "Matrix Market form of it"
        ) from error


def _checked(matrix: binary.Loaded) -> Block:
    """``matrix``, if it is safe to convert. SciPy's compiled code trusts indices."""
    limits.check_shape(matrix.shape, matrix.size)
    if hasattr(matrix, "indptr"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():  # Not checked if there are no entries
            raise ValueError("its index pointers decrease; the file is damaged")
    block: Block = check_matrix(matrix)[0]
    return block
