"""Text in any usual encoding, as batches of numbered lines."""

from __future__ import annotations

import contextlib
import io
import json
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dask_cpcode._command.files import limits
from dask_cpcode._command.files.packing import Content

_BATCH, LONGEST_LINE = 2**20, 100_000_000


class Line(NamedTuple):
    number: int
    text: str

    def error(self, why: object) -> ValueError:
        return ValueError(f"line {self.number} is {self.text.strip()[:60]!r}; {why}")


class Batch(NamedTuple):
    """Whole lines, and the number of the first in its file."""

    first: int
    lines: list[str]

    def data(self, comment: re.Pattern[str]) -> Iterator[Line]:
        """The lines that hold more than a comment, without it."""
        for number, line in enumerate(self.lines, self.first):
            line = comment.split(line, maxsplit=1)[0]
            if line.strip():
                yield Line(number, line)


def batches(content: Content) -> Iterator[Batch]:
    # As in JSON, the start is ASCII. So are numbers: a wrong code page does no harm.
    file = io.TextIOWrapper(
        content.file, json.detect_encoding(content.start()), "replace"
    )
    first = 1
    while part := file.read(_BATCH):
        rest = file.readline(LONGEST_LINE)
        part = (part + rest).replace("\x1a", "")  # DOS's end of file
        batch = Batch(first, part.removesuffix("\n").split("\n"))
        first += len(batch.lines)
        if len(batch.lines[-1]) >= LONGEST_LINE:
            raise ValueError(f"line {first - 1} has over {LONGEST_LINE:,} characters")
        yield batch


def parse(
    lines: list[str], dtype: DTypeLike, delimiter: str | None = None
) -> np.ndarray | None:
    """What `numpy.loadtxt` makes of the lines, if they are all of ``dtype``."""
    with warnings.catch_warnings(), contextlib.suppress(ValueError):
        warnings.simplefilter("ignore", UserWarning)  # About having no data
        # Older NumPy reads 1.5 as the integer 1, with only this warning.
        warnings.simplefilter("error", DeprecationWarning)
        return np.loadtxt(lines, dtype, comments=None, delimiter=delimiter, ndmin=2)
    return None


def join(parts: Iterable[np.ndarray]) -> np.ndarray:
    """One array. Its memory follows from what is in the file, whatever it declares."""
    kept, nbytes = [], 0
    for part in parts:
        nbytes += part.nbytes
        limits.check_memory(2 * nbytes)
        kept.append(part)
    return np.concatenate(kept)
