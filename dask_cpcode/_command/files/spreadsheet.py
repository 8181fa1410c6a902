"""Tables of numbers, as NumPy, pandas, R or a spreadsheet saves them.

The first lines decide the layout, and every later line must fit it.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_cpcode._command.files import text
from dask_cpcode._command.files.packing import Content

#: Not a spreadsheet's #N/A or #DIV/0!, nor C's 1.#INF: data would be lost.
_COMMENT = re.compile(r"(?<!\S)#(?!N/A|NV\b|[^\sa-z]+[!?])")
#: Commas come late, as they may be decimal commas between other delimiters.
_DELIMITERS = ";|\t, "
_SPELLINGS = {"True": "1", "TRUE": "1", "False": "0", "FALSE": "0", "Unnamed: 0": ""}
_MISSING = {"NA", "N/A", "#N/A", "#NV", "NULL", "NONE", "<NA>"}
#: A name, a unit such as [%], a date or a time.
_WORD = re.compile(r"[^\W\d]|[^#\d]+$|\d+([-/:]\d|\.\d\d\.\d|[- ][A-Z][a-z]{2})")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
#: An accountant's (3) is -3, where NumPy would read 3 + 0j.
_REAL_IN_BRACKETS = re.compile(r"(?<![jJ])\)")


class _SpreadsheetFormat(NamedTuple):
    delimiter: str
    #: The columns of the matrix, and those of labels. Any other must be empty.
    kept: list[int]
    labels: set[int]
    decimal_commas: bool


def read(content: Content, say: Callable[[str], None]) -> np.ndarray:
    def filled() -> Iterator[text.Line]:
        for batch in text.batches(content):
            for line in batch.data(_COMMENT):
                if line.text.strip(_DELIMITERS + '"'):
                    yield line
                else:
                    skipped.append(line.number)

    csv.field_size_limit(text.LONGEST_LINE)
    skipped: list[int] = []
    lines = filled()
    if not (head := list(itertools.islice(lines, 10))):
        raise ValueError("it is empty")
    step = 1 + 2**20 // max(len(line.text) for line in head)  # About a megabyte
    head += itertools.islice(lines, min(step, 1000))

    notes: list[str] = []
    layout, top = _find_layout(head, notes.append)
    body = itertools.chain(head[top:], lines)
    parts = iter(lambda: list(itertools.islice(body, step)), [])
    matrix = text.join(_parse(part, layout) for part in parts)
    if skipped := sorted(skipped + [line.number for line in head[:top]]):
        say(f"Skipped {_listed('line', skipped)}: a title, a header or no values.")
    for note in notes:
        say(note)
    return matrix


def _find_layout(
    head: list[text.Line], say: Callable[[str], None]
) -> tuple[_SpreadsheetFormat, int]:
    """The layout, and the number of lines above the matrix."""

    def rows_of_numbers(delimiter: str) -> int:
        kinds = map(_kinds, _split(head, delimiter))
        return sum(len(row) > 1 and "n" in row and "?" not in row for row in kinds)

    seen = [mark for mark in _DELIMITERS if any(mark in n.text for n in head[-3:])]
    delimiter = max(seen, key=rows_of_numbers, default=" ")
    rows = _split(head, delimiter)
    top = _count_headings(rows)
    columns = _columns(rows[top:])[: len(rows[top])]
    kinds = list(map(_kinds, columns))

    labels = {at for at, kind in enumerate(kinds) if "w" in kind and "n" not in kind}
    filled = [at for at, kind in enumerate(kinds) if kind.strip()]
    for names in rows[:top]:
        if len(names) == len(columns) - 1 and _counts(columns[0]):
            names = ["", *names]  # R leaves the corner out.
        unnamed = [at for at in filled if not any(names[at : at + 1])]
        if unnamed == filled[: len(unnamed)] != filled:  # They are an index.
            labels.update(unnamed)
    if not (kept := [at for at in filled if at not in labels]):
        raise head[top].error("expected a row of plain numbers")

    commas = [c for at in kept for c in columns[at] if "," in c and "." not in c]
    if commas and delimiter != ";" and all(map(_THOUSANDS.fullmatch, commas)):
        raise next(line for line in head[top:] if commas[0] in line.text).error(
            f"the comma in {commas[0]} may mark decimals or thousands, so save the "
            "table with a point for decimals, and no mark for thousands"
        )
    if others := sorted({*range(len(columns))} - {*kept}):
        listed = _listed("column", [at + 1 for at in others])
        say(f"Skipped {listed}: an index, text or no values.")
    first = [rows[top][at] for at in kept]
    if len(kept) > 2 and _counts(first) and (not top or first[0] == "0"):
        say(f"Kept line {head[top].number}. If it is a header, put # before it.")
    if not labels and len(rows) > top + 2 and _counts(columns[kept[0]]):
        say(f"Kept column {kept[0] + 1}. If it is an index, delete it.")
    if commas:
        say("Read commas as decimal points.")
    return _SpreadsheetFormat(delimiter, kept, labels, bool(commas)), top


def _count_headings(rows: list[list[str]]) -> int:
    """Count the rows of titles and names. Numbers with a typo or a gap are not one."""
    lower = map(_kinds, _columns(rows[len(rows) // 2 :]))
    numeric = [at for at, kinds in enumerate(lower) if "n" in kinds]
    for top, row in enumerate(rows[:-1]):
        values = [row[at] for at in numeric if at < len(row) and row[at]]
        kinds, short = _kinds(values), len(values) < len(numeric)
        wordy = not values or kinds.count("w") > kinds.count("n")
        title = short and kinds.startswith("w")
        if _names_every_column(rows[:top], numeric):
            # The table has its header, so only further words, such as units, add to it.
            known = _kinds([cell for cell in values if cell.upper() not in _MISSING])
            years = 0 not in numeric and not row[0] and _are_years(values)
            if "w" not in known and not years:
                return top
        if not (wordy or title or _numbers_the_columns(rows[top:], values)):
            return top
    return len(rows) - 1


def _names_every_column(above: list[list[str]], numeric: list[int]) -> bool:
    """Return True if just one of these rows has names, with its own for each column.

    Where pandas writes several rows of names, it leaves a corner or repeats a name.
    """
    if not numeric:
        return False
    headers = [row for row in above if len(row) > numeric[-1] and row[numeric[-1]]]
    if len(headers) != 1:
        return False
    names = headers[0][: numeric[-1] + 1]
    return set(_kinds(names)) == {"w"} and len(set(names)) == len(names)


def _numbers_the_columns(rows: list[list[str]], values: list[str]) -> bool:
    """Return True if the first row's ``values`` are labels such as 0, 1, 2 or years."""
    row, below = rows[:2]
    first_column = [cells[0] for cells in rows[1:]]
    if not row[0] and set(_kinds(first_column)) == {"w"}:
        return True  # Every row but this one has a name.
    if not _counts(values):
        return False
    # pandas names columns 0, 1, 2, and writes no float as a whole number.
    from_zero = values[0] == "0"
    floats = not any(cell.lstrip("-").isdigit() for cell in below[-len(values) :])
    if not row[0] and below[0]:
        # An empty corner looks like a gap among numbers, so it takes one more sign.
        is_index = "w" in _kinds(first_column) or _counts(first_column)
        return from_zero or floats or is_index
    return (len(row) < len(below) and _counts(first_column)) or (floats and from_zero)


def _parse(lines: list[text.Line], layout: _SpreadsheetFormat) -> np.ndarray:
    rows = []
    for cells in _split(lines, layout.delimiter):
        for at in layout.labels:
            cells[at : at + 1] = [""]
        values = [cells[at] for at in layout.kept if at < len(cells) and cells[at]]
        fits = len(layout.kept) == len(values) == len(cells) - cells.count("")
        rows.append("\t".join(values) if fits else "?")
    if layout.decimal_commas:  # A point may then part the thousands, so spoil it.
        rows = [row.replace(".", "?").replace(",", ".") for row in rows]
    for dtype in np.int64, float, complex:
        if dtype is complex and any(map(_REAL_IN_BRACKETS.search, rows)):
            break
        found = text.parse(rows, dtype, "\t")
        if found is not None and found.shape == (len(lines), len(layout.kept)):
            return found
    if len(lines) > 1:  # To find the line that is wrong
        return np.concatenate([_parse([line], layout) for line in lines])
    raise lines[0].error(
        f"expected a row of {len(layout.kept)} plain numbers, with one mark for "
        "decimals, none for thousands, nan for a gap, and # before a note"
    )


def _split(lines: list[text.Line], delimiter: str) -> list[list[str]]:
    rows = []
    for _, line in lines:
        line = " ".join(line.split()) if delimiter == " " else line
        (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        rows.append([_SPELLINGS.get(cell, cell) for cell in map(str.strip, cells)])
    return rows


def _columns(rows: list[list[str]]) -> list[tuple[str, ...]]:
    return list(itertools.zip_longest(*rows, fillvalue=""))


def _kinds(cells: Sequence[str]) -> str:
    """A letter for each cell: n for a number, w for a word, a space, or else ?."""

    def kind(cell: str) -> str:
        try:
            complex(cell.replace(",", "."))
        except ValueError:
            return "w" if _WORD.match(cell) else "?" if cell else " "
        return "w" if cell in "jJ" else "n"

    return "".join(map(kind, cells))


def _counts(cells: Sequence[str]) -> bool:
    """Whether they are whole numbers that go up by one."""
    steps = (int(b) - int(a) for a, b in itertools.pairwise(cells))
    return all(map(str.isdecimal, cells)) and {*steps} == {1}


def _are_years(cells: Sequence[str]) -> bool:
    return _counts(cells) and len(cells[0]) == 4


def _listed(noun: str, numbers: list[int]) -> str:
    more = f" and {len(numbers) - 5:,} more" if len(numbers) > 5 else ""
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:5]))}{more}"
