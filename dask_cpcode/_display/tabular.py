"""Formats the results of `stats` and `plan` as tables, in text and in HTML."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import NamedTuple


class TextTable(NamedTuple):
    """The contents of a table, which a `Tabular` makes each time that it is shown."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    footer: str = ""


class Tabular:
    """A mixin that prints an object as a table, in HTML if in a notebook.

    A subclass implements `_table`.
    """

    def _table(self) -> TextTable:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, header, rows, footer = self._table()
        return "\n\n".join(filter(None, [title, text_table(header, rows), footer]))

    def _repr_html_(self) -> str:
        title, header, rows, footer = self._table()
        lines = [[cell(name, "th") for name in header], *(map(cell, r) for r in rows)]
        body = "".join(f"<tr>{''.join(line)}</tr>" for line in lines)
        end = cell(footer, "p") if footer else ""
        return f"<div>{cell(title, 'p')}<table>{body}</table>{end}</div>"


def cell(value: object, tag: str = "td", style: str = "") -> str:
    """Return an HTML element that shows the value, escaped."""
    # The classes keep MathJax from reading a dollar sign in a worker's name.
    return (
        f'<{tag} class="tex2jax_ignore mathjax_ignore" '
        f'style="text-align:left;padding:2px 10px;{style}">{escape(str(value))}</{tag}>'
    )


def text_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Return text with the first column aligned left, and the others right."""
    cells = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)
