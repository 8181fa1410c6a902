"""Matrix Market files.

SciPy's reader takes "1,5" for 1 and "2D3" for 2, refuses "1.0" as an integer, allocates
whatever the header asks for, and ends the process on an array with no rows. So NumPy
parses the lines, a batch at a time.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dask_cpcode._command.files import limits, text
from dask_cpcode._command.files.packing import Content

EXAMPLE = "'%%MatrixMarket matrix coordinate real general'"
#: The name and the dtype of the numbers that make a value.
_FIELDS = {
    "real": [("value", "f8")],
    "double": [("value", "f8")],
    "integer": [("value", "i8")],
    "unsigned-integer": [("value", "u8")],
    "complex": [("real", "f8"), ("imaginary", "f8")],
    "pattern": [],
}
#: What each kind of symmetry makes of an entry, across the diagonal.
_MIRRORS: dict[str, np.ufunc] = {
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}
_BANNER = re.compile(
    "matrixmarket matrix (?!array pattern|.*unsigned-integer skew)"
    f"(coordinate|array) ({'|'.join(_FIELDS)}) (general|{'|'.join(_MIRRORS)})"
)
_COMMENT = re.compile(r"(?<!\S)%")
_NUMBER = re.compile(
    r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d{1,9})?|nan|inf|infinity)",
    re.ASCII | re.IGNORECASE,
)


class _MatrixMarketHeader(NamedTuple):
    coordinate: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int


def read(content: Content) -> np.ndarray | scipy.sparse.coo_array:
    header, body = _read_header(text.batches(content))
    entries = text.join(_entries(batch, header) for batch in body)
    if len(entries) != header.entries:
        raise ValueError(
            f"its size line promises {header.entries} entries, but it has "
            f"{len(entries)}"
        )
    return _sparse(entries, header) if header.coordinate else _dense(entries, header)


def _read_header(
    batches: Iterator[text.Batch],
) -> tuple[_MatrixMarketHeader, Iterator[text.Batch]]:
    """The header, and the lines after it."""
    start = next(batches)
    banner = next(line for line in start.lines if line.strip())
    kind = _BANNER.fullmatch(" ".join(banner.lower().replace("%", " ").split()))
    if not kind:
        raise ValueError(f"its header is {banner[:80]!r}; expected one like {EXAMPLE}")
    start.lines[start.lines.index(banner)] = ""
    for batch in itertools.chain([start], batches):
        for line in batch.data(_COMMENT):
            header = _read_size(line, kind[1] == "coordinate", kind[2], kind[3])
            after = line.number + 1
            rest = text.Batch(after, batch.lines[after - batch.first :])
            return header, itertools.chain([rest], batches)
    raise ValueError("it has no line with the size of the matrix")


def _read_size(
    line: text.Line, coordinate: bool, field: str, symmetry: str
) -> _MatrixMarketHeader:
    names = ["rows", "columns", "entries"][: 2 + coordinate]
    rows, columns, *count = map(int, _numbers(line, [(name, "u8") for name in names]))
    if symmetry != "general" and rows != columns:
        raise line.error(f"the matrix is {symmetry} but not square")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    entries = (
        count[0] if count else triangle if symmetry in _MIRRORS else rows * columns
    )
    limits.check_shape((rows, columns), entries)
    return _MatrixMarketHeader(coordinate, field, symmetry, (rows, columns), entries)


def _entries(batch: text.Batch, header: _MatrixMarketHeader) -> np.ndarray:
    """A batch's records of a ``value``, and if sparse, a ``row`` and a ``column``."""
    place = [("row", "i8"), ("column", "i8")] * header.coordinate
    fields = place + _FIELDS[header.field]
    found = text.parse(batch.lines, fields)
    if found is None:  # A line is wrong or unusual.
        found = np.array([_numbers(at, fields) for at in batch.data(_COMMENT)], fields)
    found = found.ravel()
    if header.field == "complex":
        found = found.view([*place, ("value", "c16")])
    if not header.coordinate:
        return found

    def refuse(wrong: np.ndarray, why: str) -> None:
        if wrong.any():
            raise list(batch.data(_COMMENT))[wrong.argmax()].error(why)

    (height, width), row, column = header.shape, found["row"], found["column"]
    value = np.ones(len(found)) if header.field == "pattern" else found["value"]
    refuse(
        (row < 1) | (row > height) | (column < 1) | (column > width),
        f"that is out of bounds for {height} x {width}, where indices start at 1",
    )
    refuse(
        (header.symmetry == "skew-symmetric") & (row == column) & (value != 0),
        "a skew-symmetric matrix has zeros on its diagonal",
    )
    index = "i4" if max(header.shape) < 2**31 else "i8"
    compact = [("row", index), ("column", index), ("value", value.dtype.str)]
    return np.rec.fromarrays([row - 1, column - 1, value], dtype=np.dtype(compact))


def _numbers(line: text.Line, fields: list[tuple[str, str]]) -> tuple[float, ...]:
    words, names = line.text.split(), [name for name, _ in fields]
    try:
        is_pattern = names == ["row", "column"]
        if is_pattern and len(words) == 3 and _number(words.pop(), "f8") != 1:
            raise ValueError("a pattern has only ones, so write 'real' in the header")
        if len(words) != len(fields):
            raise ValueError(f"expected {len(names)} numbers: {', '.join(names)}")
        return tuple(map(_number, words, [dtype for _, dtype in fields]))
    except ValueError as error:
        raise line.error(error) from None


def _number(word: str, dtype: str) -> float:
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


def _sparse(entries: np.ndarray, header: _MatrixMarketHeader) -> scipy.sparse.coo_array:
    values, rows, columns = entries["value"], entries["row"], entries["column"]
    if mirror := _MIRRORS.get(header.symmetry):
        given = scipy.sparse.csr_array((rows != columns, (rows, columns)), header.shape)
        for i, j in zip(*given.multiply(given.T).nonzero(), strict=True):
            raise ValueError(
                f"it is {header.symmetry}, yet has both ({j + 1}, {i + 1}) and "
                f"({i + 1}, {j + 1}); keep one triangle, or write 'general' in the "
                "header"
            )
        off = rows != columns
        values = np.concatenate([values, mirror(values[off])])
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
    return scipy.sparse.coo_array((values, (rows, columns)), shape=header.shape)


def _dense(entries: np.ndarray, header: _MatrixMarketHeader) -> np.ndarray:
    values = entries["value"]
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    # The file has the lower triangle by columns, which is the upper one by rows.
    upper = np.triu(np.ones(header.shape, bool), header.symmetry == "skew-symmetric")
    matrix = np.zeros(header.shape, values.dtype)
    matrix[upper] = _MIRRORS[header.symmetry](values)
    matrix.T[upper] = values
    return matrix
