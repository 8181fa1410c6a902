"""Matrix Market files.

SciPy's reader takes "1,5" for 1 and "2D3" for 2, refuses "1.0" as an integer, and
allocates whatever the header asks for. So NumPy parses the lines, a batch at a time.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import scipy.sparse

from dask_cpcode._command.files import limits, text
from dask_cpcode._command.files.packing import Content

_FIELDS = {
    "real": "f8",
    "double": "f8",
    "integer": "i8",
    "unsigned-integer": "u8",
    "complex": "c16",
    "pattern": "f8",
}
#: What each kind of symmetry makes of an entry, across the diagonal.
_MIRRORS: dict[str, Any] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}
_COMMENT = re.compile(r"(?<!\S)%")
_NUMBER = re.compile(
    r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d{1,9})?|nan|inf|infinity)",
    re.ASCII | re.IGNORECASE,
)


@dataclass(frozen=True)
class _Header:
    coordinate: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int

    @property
    def columns(self) -> list[tuple[str, str]]:
        """The name and the dtype of each number on a line."""
        place = [("row", "i8"), ("column", "i8")] if self.coordinate else []
        if self.field == "complex":
            return [*place, ("real", "f8"), ("imaginary", "f8")]
        return [*place, ("value", _FIELDS[self.field])]


def read(content: Content) -> Any:
    header, body = _read_header(text.batches(content))
    # A line takes two bytes at least, so a false count allocates little.
    room = min(header.entries, content.size // 2)
    dtype = np.dtype(_FIELDS[header.field])
    index = np.dtype(np.int32 if max(header.shape) < 2**31 else np.int64)
    each = dtype.itemsize + 2 * index.itemsize * header.coordinate
    limits.check_memory(room * each * (1 if header.symmetry == "general" else 2))
    values = np.empty(room, dtype)
    rows, columns = (np.empty(room * header.coordinate, index) for _ in range(2))

    found = 0
    for batch in body:
        entries = _parse_quickly(batch, header)
        if entries is None:
            entries = _parse_by_line(batch, header)
        span = slice(found, found := found + len(entries))
        if found > room:
            continue  # Only to count them
        if header.field == "complex":
            values.real[span], values.imag[span] = entries["real"], entries["imaginary"]
        else:
            values[span] = entries["value"] if "value" in entries.dtype.fields else 1
        if header.coordinate:
            rows[span], columns[span] = entries["row"] - 1, entries["column"] - 1
    if found != header.entries:
        raise ValueError(
            f"its size line promises {header.entries} entries, but it has {found}"
        )
    if header.coordinate:
        return _sparse(header, values, rows, columns)
    return _dense(header, values)


def _read_header(batches: Iterator[text.Batch]) -> tuple[_Header, Iterator[text.Batch]]:
    """The header, and the lines after it."""
    start = next(batches)
    banner = next(line for line in start.lines if line.strip())
    words = banner.lower().replace("%", " ").split()
    if not (
        len(words) == 5
        and words[:2] == ["matrixmarket", "matrix"]
        and words[2] in ("coordinate", "array")
        and words[3] in _FIELDS
        and words[4] in _MIRRORS
        and words[2:4] != ["array", "pattern"]
        and words[3:] != ["unsigned-integer", "skew-symmetric"]
    ):
        raise ValueError(
            f"its header is {banner[:80]!r}; expected one like "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    start.lines[start.lines.index(banner)] = ""
    for batch in itertools.chain([start], batches):
        for number, line in batch.data(_COMMENT):
            try:
                header = _parse_size(line, words[2] == "coordinate", *words[3:])
            except ValueError as error:
                raise text.bad_line(number, line, str(error)) from None
            rest = text.Batch(number + 1, batch.lines[number + 1 - batch.first :])
            return header, itertools.chain([rest], batches)
    raise ValueError("it has no line with the size of the matrix")


def _parse_size(line: str, coordinate: bool, field: str, symmetry: str) -> _Header:
    sizes = [_number(word, "i8") for word in line.split()]
    if len(sizes) != 2 + coordinate or min(sizes) < 0:
        counts = "rows, columns and entries" if coordinate else "rows and columns"
        raise ValueError(f"expected the numbers of {counts}")
    rows, columns = sizes[:2]
    if symmetry != "general" and rows != columns:
        raise ValueError(f"the matrix is {symmetry} but not square")
    if coordinate:
        entries = sizes[2]
    elif symmetry == "general":
        entries = rows * columns
    else:
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    limits.check_shape((rows, columns), entries)
    return _Header(coordinate, field, symmetry, (rows, columns), entries)


def _parse_quickly(batch: text.Batch, header: _Header) -> Any:
    """A batch's entries, or None if any line is wrong or unusual."""
    entries = None
    if header.field == "pattern":
        entries = text.parse(batch.lines, header.columns[:2], ndmin=1)
    if entries is None:
        entries = text.parse(batch.lines, header.columns, ndmin=1)
        if entries is None or (
            header.field == "pattern" and (entries["value"] != 1).any()
        ):
            return None
    if header.coordinate:
        rows, columns = entries["row"], entries["column"]
        skew = header.symmetry == "skew-symmetric"
        if not _inside(rows, columns, header).all() or (
            skew and (rows == columns).any()
        ):
            return None
    return entries


def _inside(row: Any, column: Any, header: _Header) -> Any:
    rows, columns = header.shape
    return (row >= 1) & (row <= rows) & (column >= 1) & (column <= columns)


def _parse_by_line(batch: text.Batch, header: _Header) -> Any:
    entries = []
    for number, line in batch.data(_COMMENT):
        try:
            entries.append(_parse_entry(line.split(), header))
        except ValueError as error:
            raise text.bad_line(number, line, str(error)) from None
    return np.array(entries, header.columns)


def _parse_entry(words: list[str], header: _Header) -> tuple[Any, ...]:
    columns = header.columns
    if header.field == "pattern" and len(words) == 2:
        words.append("1")
    if len(words) != len(columns):
        names = [name for name, _ in columns[: 2 if header.field == "pattern" else 4]]
        raise ValueError(f"expected {len(names)} numbers: {', '.join(names)}")
    entry = tuple(map(_number, words, [dtype for _, dtype in columns]))
    if header.field == "pattern" and entry[2] != 1:
        raise ValueError("a pattern has only ones, so write 'real' in the header")
    if header.coordinate:
        if not _inside(entry[0], entry[1], header):
            raise ValueError(
                f"that is out of bounds for {header.shape[0]} x {header.shape[1]}, "
                "where indices start at 1"
            )
        skew = header.symmetry == "skew-symmetric"
        if skew and entry[0] == entry[1] and any(entry[2:]):
            raise ValueError("a skew-symmetric matrix has zeros on its diagonal")
    return entry


def _number(word: str, dtype: str) -> Any:
    if not _NUMBER.fullmatch(word):
        raise ValueError(f"{word[:30]!r} is not a plain number, such as 12 or -1.5e3")
    spelled = word.lower().replace("d", "e")  # Fortran's exponent
    if dtype == "f8":
        return float(spelled)
    exact = Decimal(spelled)  # A float would round large integers.
    if not exact.is_finite() or exact != exact.to_integral_value():
        raise ValueError(f"{word[:30]} is not an integer")
    low, high = (0, 2**64) if dtype == "u8" else (-(2**63), 2**63)
    if not low <= exact < high:
        raise ValueError(f"{word[:30]} does not fit in {np.dtype(dtype)}")
    return int(exact)


def _sparse(
    header: _Header, values: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> Any:
    if mirror := _MIRRORS[header.symmetry]:
        _check_one_triangle(header, rows, columns)
        off = rows != columns
        values = np.concatenate([values, mirror(values[off])])
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
    return scipy.sparse.coo_array((values, (rows, columns)), shape=header.shape)


def _check_one_triangle(header: _Header, rows: np.ndarray, columns: np.ndarray) -> None:
    """Refuse an entry that is given on both sides, as it would count twice."""
    lower, upper = rows > columns, rows < columns
    if not (lower.any() and upper.any()):
        return
    below, above = (
        scipy.sparse.csr_array((np.ones(len(i), bool), (i, j)), shape=header.shape)
        for i, j in [(rows[lower], columns[lower]), (columns[upper], rows[upper])]
    )
    both = below.multiply(above).nonzero()
    if len(both[0]):
        i, j = both[0][0] + 1, both[1][0] + 1
        raise ValueError(
            f"it is {header.symmetry}, yet has both ({i}, {j}) and ({j}, {i}); keep "
            "one triangle, or write 'general' in the header"
        )


def _dense(header: _Header, values: np.ndarray) -> np.ndarray:
    mirror = _MIRRORS[header.symmetry]
    if mirror is None:
        return values.reshape(header.shape, order="F")
    matrix = np.zeros(header.shape, values.dtype)
    start = 0
    for column in range(len(matrix)):
        top = column + (header.symmetry == "skew-symmetric")
        part = values[start : (start := start + len(matrix) - top)]
        matrix[column, top:] = mirror(part)
        matrix[top:, column] = part
    return matrix
