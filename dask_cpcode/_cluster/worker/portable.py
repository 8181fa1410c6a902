"""Wraps a piece, so that any worker can hold it among its data.

Dask may move any key to any worker, as when one retires. A worker that lacks this
package could not unpickle a piece, and Dask would try again for ever. So a piece
pickles as a plain dict, which any worker can hold and hand on.
"""

from __future__ import annotations

import pickle
from typing import Any

from dask_cpcode._stripes.pieces import Parity
from dask_cpcode._stripes.views import View


class PortablePiece:
    """Holds a piece in a worker's data, until Dask first spills or moves it."""

    __slots__ = ("piece",)

    def __init__(self, piece: Parity | View) -> None:
        self.piece = piece

    def __reduce__(self) -> tuple[object, ...]:
        # Arrays stay apart, so that Dask can count them and send them with no copy.
        piece = self.piece
        if isinstance(piece, Parity):
            return dict, ({"parity": (piece.coded, piece.odd, piece.exponents)},)
        view = pickle.dumps((piece.shape, piece.dtype, piece.parts, [*piece.pointers]))
        return dict, ({"view": view, "pointers": tuple(piece.pointers.values())},)

    def __sizeof__(self) -> int:
        return self.piece.__sizeof__()


def piece_in(value: Any) -> Parity | View:
    """Return the piece in a `PortablePiece`, or in the dict that it has become."""
    if isinstance(value, PortablePiece):
        return value.piece
    if "parity" in value:
        return Parity(*value["parity"])
    shape, dtype, parts, indices = pickle.loads(value["view"])
    return View(shape, dtype, parts, dict(zip(indices, value["pointers"], strict=True)))
