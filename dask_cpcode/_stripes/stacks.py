"""Joins neighbouring pieces of an order, so that a worker multiplies them in one go.

A *piece* is what a worker holds of one stripe. Its own pieces of rows usually lie one
below another in a single chunk. Each would cost a lookup and a call into NumPy or
SciPy, and in a transposed product also an addition as long as a row of A.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_cpcode._stripes.pieces import Parity
from dask_cpcode._stripes.views import View


class Stack(NamedTuple):
    """One piece of an order, or several neighbouring ones that count as one.

    If it is a `View`, it holds none of A's entries, so a worker may keep it for the
    next product.
    """

    #: The index of the first piece in the order.
    first: int
    piece: View | Parity
    #: The rows of each of the pieces.
    heights: tuple[int, ...]


class Stacking(NamedTuple):
    """The rules by which the pieces of one order are joined. The defaults join none."""

    #: The most pieces in a stack, so that each of a worker's threads gets one.
    most: int = 1
    #: The dtype of the operand.
    dtype: np.dtype | None = None
    transposed: bool = False

    def stacks(self, pieces: Iterable[View | Parity]) -> Iterator[Stack]:
        """Yield an order's pieces as stacks. This reads at most one piece ahead."""
        views: list[View] = []
        first = 0
        for index, piece in enumerate(pieces):
            if views and not (isinstance(piece, View) and _follows(views[-1], piece)):
                yield self._join(first, views)
                first, views = index, []
            if isinstance(piece, Parity):
                yield Stack(index, piece, piece.shape[:1])
                first = index + 1
                continue
            views.append(piece)
            if len(views) == self.most:
                yield self._join(first, views)
                first, views = index + 1, []
        if views:
            yield self._join(first, views)

    def _join(self, first: int, views: Sequence[View]) -> Stack:
        heights = tuple(view.shape[0] for view in views)
        if len(views) == 1:
            return Stack(first, views[0], heights)
        parts, pointers, height = [], {}, 0
        for index, view in enumerate(views):
            at = range(height, height := height + view.shape[0])
            parts.append(view.parts[0]._replace(at=at))
            if view.pointers:
                pointers[index] = view.pointers[0]
        if self._is_one_call(views[0]):
            rows = range(parts[0].rows.start, parts[-1].rows.stop)
            parts, pointers = [parts[0]._replace(rows=rows, at=range(height))], {}
        shape = (height, views[0].shape[1])
        return Stack(
            first, View(shape, views[0].dtype, tuple(parts), pointers), heights
        )

    def _is_one_call(self, view: View) -> bool:
        """Return whether a stack of such views may be one block, not one for each."""
        if view.dtype != self.dtype:  # A larger block would make a larger copy.
            return False
        if self.transposed:  # One sum over all rows would cost single precision digits.
            return view.dtype.char not in "fF"
        # The last bits of a row's product in BLAS depend on its place in the block.
        # They must be the same on whichever worker has a copy of the piece.
        is_sparse = bool(view.pointers)
        return is_sparse


def _follows(above: View, below: View) -> bool:
    """Return whether two pieces are neighbouring runs of rows of the same chunk."""
    if len(above.parts) != 1 or len(below.parts) != 1:
        return False
    (first,), (second,) = above.parts, below.parts
    return (
        first.plain
        and second.plain
        and first.key == second.key
        and first.rows.step == second.rows.step == 1
        and first.rows.stop == second.rows.start
    )
