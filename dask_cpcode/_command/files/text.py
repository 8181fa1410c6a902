"""Text in any usual encoding, as batches of numbered lines, and tables of numbers."""

from __future__ import annotations

import codecs
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dask_cpcode._command.files import limits
from dask_cpcode._command.files.packing import Content

_BATCH, _LONGEST_LINE = 2**20, 100_000_000
#: Not a spreadsheet's #N/A or #DIV/0!, nor C's 1.#INF: data would be lost.
_COMMENT = re.compile(r"(?<!\S)#(?!N/A|NV\b|[^\sa-z]+[!?])")
#: An accountant's (3) is -3, where NumPy would read 3 + 0j.
_REAL_IN_BRACKETS = re.compile(r"(?<![jJ])\)")


class Batch(NamedTuple):
    """Whole lines, and the number of the first in its file."""

    first: int
    lines: list[str]

    def data(self, comment: re.Pattern[str]) -> Iterator[tuple[int, str]]:
        """The lines that hold more than a comment, without it, by number."""
        for number, line in enumerate(self.lines, self.first):
            line = comment.split(line, maxsplit=1)[0]
            if line.strip():
                yield number, line


def encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = [byte == 0 for byte in start[:4]]
    if zeros in ([False, True, False, True], [True, False, True, False]):
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return "utf-8-sig"


def decoded(content: Content) -> Iterator[str]:
    """The text in parts, with plain newlines. TextIOWrapper fails on a tar stream."""
    # Only comments may be other than ASCII, so a wrong code page does no harm.
    characters = codecs.getincrementaldecoder(encoding(content.start))("replace")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    with content.open() as stream:
        while block := stream.read(_BATCH):
            yield decoder.decode(block).replace("\x1a", "")  # DOS's end of file
    yield decoder.decode(b"", final=True)


def batches(content: Content) -> Iterator[Batch]:
    first, unfinished = 1, ""
    for part in itertools.chain(decoded(content), "\n"):
        whole, newline, rest = part.rpartition("\n")
        if newline:
            whole, unfinished = unfinished + whole, ""
            if whole.strip():
                yield Batch(first, whole.split("\n"))
            first += whole.count("\n") + 1
        unfinished += rest
        if len(unfinished) > _LONGEST_LINE:
            raise ValueError(f"line {first} has over {_LONGEST_LINE:,} characters")


def bad_line(number: int, line: str, why: str) -> ValueError:
    return ValueError(f"line {number} is {line.strip()[:60]!r}; {why}")


def parse(lines: list[str], dtype: Any, **options: Any) -> np.ndarray | None:
    """What `numpy.loadtxt` makes of the lines, if they are all of ``dtype``."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About having no data
        # Older NumPy reads 1.5 as the integer 1, with only this warning.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.loadtxt(lines, dtype, comments=None, **options)
        except ValueError:
            return None


def read_table(content: Content) -> np.ndarray:
    """One row to a line, as `numpy.savetxt` writes."""
    parts: list[np.ndarray] = []
    delimiter, width, nbytes = None, 0, 0
    for batch in batches(content):
        numbered = list(batch.data(_COMMENT))
        if not numbered:
            continue
        if not parts:
            delimiter = _delimiter(numbered[0][1])
            width = len(numbered[0][1].split(delimiter))
        part = _rows([line for _, line in numbered], delimiter, width)
        if part is None:
            number, line = next(
                pair for pair in numbered if _rows([pair[1]], delimiter, width) is None
            )
            raise bad_line(
                number,
                line,
                f"expected a row of {width} plain numbers, with a point for decimals, "
                "nan for a gap, and # before a heading",
            )
        nbytes += part.nbytes
        limits.check_memory(2 * nbytes)
        parts.append(part)
    if not parts:
        raise ValueError("it is empty")
    return np.concatenate(parts)


def _delimiter(line: str) -> str | None:
    # Commas come last, as they may be decimal commas between other delimiters.
    for mark in ";|":
        if mark in line:
            return mark
    if "\t" in line and len(line.split("\t")) >= len(line.split()):
        return "\t"  # Not any white space, which would close up an empty cell.
    return "," if "," in line else None


def _rows(lines: list[str], delimiter: str | None, width: int) -> np.ndarray | None:
    for dtype in np.int64, float, complex:
        if dtype is complex and any(map(_REAL_IN_BRACKETS.search, lines)):
            break
        rows = parse(lines, dtype, delimiter=delimiter, quotechar='"', ndmin=2)
        if rows is not None:
            return rows if rows.shape == (len(lines), width) else None
    return None
