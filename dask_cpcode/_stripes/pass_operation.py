"""The client's end of a pass over the rows: orders for the workers, and the sums.

Parity cannot cover for a function that is not linear, but it can give the rows back.
The policy covers for a late worker as it does in a product: for each missing piece of
rows, it selects a piece of parity from the same stripe. In a pass, the worker that has
this parity fetches the rest of the stripe, rebuilds the missing rows, and calls the
function on them. It has a copy of the aligned arrays' rows already (`Layout.beside`).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.layout import Layout
from dask_cpcode._stripes.operations import Exponents, Operation, Outcome
from dask_cpcode._stripes.orders import AnswerBuffer, Order, PassOrder, Rebuild
from dask_cpcode._stripes.row_functions import (
    ProductFunction,
    RowFunction,
    Sums,
    add_sums,
)
from dask_cpcode._stripes.who_has import HeldPiece, Selection, Worker

#: Finds where a worker gets one stripe of each aligned array: the serial of its own
#: copy, or else a piece elsewhere. It returns None while one of them is nowhere.
FindAligned = Callable[[Worker, int], tuple[int | HeldPiece, ...] | None]


class PassOperation(Operation):
    """One pass of ``function`` over the rows.

    The process that runs the pass makes it, and uses it once.

    Parameters
    ----------
    x : numpy.ndarray
        The operand of a `ProductFunction`. For any other function it has no rows, and
        its dtype tells in which precision late rows must be rebuilt.
    nbytes : float
        The bytes of A, from which the cost of a rebuild is estimated.
    may_rebuild : bool
        If False, the pass cannot use a cover, and its caller finds another way.
    """

    decodes = False

    def __init__(
        self,
        layout: Layout,
        x: np.ndarray,
        function: RowFunction,
        find_aligned: FindAligned = lambda worker, stripe: (),
        nbytes: float = 0.0,
        may_rebuild: bool = True,
    ) -> None:
        super().__init__(layout, x, dense=False)
        self.function, self.may_rebuild = function, may_rebuild
        self._find_aligned = find_aligned
        self._row_bytes = nbytes / max(1, layout.shape[0])
        #: See `PassOrder.fetch_limit`. It doubles whenever it has been passed.
        self.fetch_limit = 1.0
        if layout.dtype.kind in "biu" and may_rebuild:
            self.kind = "exact"

    def _rescale_x(self, dense: bool) -> None:
        """Leave x as it is. Rows are rebuilt without it, so any x will do."""

    def rebuilds(self, selection: Selection) -> dict[HeldPiece, Rebuild]:
        """Return the selection's pieces of parity, each with the rows that it gives."""
        found = {}
        for index, inputs in selection.covered.items():
            stripe = self.layout.stripes[index]
            missing = sorted(set(stripe.row_slots) - {piece.slot for piece in inputs})
            parity = sorted(inputs[: len(missing)], key=lambda piece: piece.slot)
            for piece, slot in zip(parity, missing, strict=True):
                nbytes = int(self._row_bytes * stripe.heights[stripe.strip_of(slot)])
                dtype = self.layout.dtype
                found[piece] = Rebuild(stripe, slot, self.kind, dtype, inputs, nbytes)
        return found

    def lacks_aligned(self, selection: Selection) -> bool:
        """Return whether some rows of an aligned array are not on any worker yet."""
        rebuilds = self.rebuilds(selection)
        return any(
            self._aligned(piece, _slot_of(piece, rebuilds)) is None
            for piece in selection.pieces
        )

    def _aligned(
        self, piece: HeldPiece, slot: int
    ) -> tuple[int | HeldPiece, ...] | None:
        """Return where the piece's worker finds the aligned rows for ``slot``."""
        strip = self.layout.stripes[piece.stripe].strip_of(slot)
        index = self.layout.first_strips[piece.stripe] + strip
        return self._find_aligned(piece.worker, index)

    def orders(
        self,
        asks: Sequence[tuple[HeldPiece, ...]],
        selection: Selection,
        exponents: Exponents,
    ) -> list[Order]:
        rebuilds, stripes, orders = self.rebuilds(selection), self.layout.stripes, []
        for pieces in asks:
            slots = [(piece, _slot_of(piece, rebuilds)) for piece in pieces]
            row_pass = PassOrder(
                self.function,
                tuple([stripes[piece.stripe].rows(slot) for piece, slot in slots]),
                tuple([self._aligned(piece, slot) or () for piece, slot in slots]),
                {at: rebuilds[p] for at, p in enumerate(pieces) if p in rebuilds},
                self.fetch_limit,
            )
            orders.append(Order(self._stack(pieces).serials, self.x, (), row_pass))
        return orders

    @property
    def _has_step(self) -> bool:
        return isinstance(self.function, ProductFunction) and bool(self.function.step)

    def buffer(
        self, pieces: tuple[HeldPiece, ...], order: Order, sole: bool
    ) -> AnswerBuffer:
        rows = order.used.count if order.used else len(self.x)
        return AnswerBuffer(
            self.x.dtype, range(rows, rows + 1), self.columns, self._has_step
        )

    def finish(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        if not isinstance(self.function, ProductFunction):
            return self.x
        columns = 1 if self._has_step else self.columns
        return self._result(self._sum_answers(outcomes, columns))

    def sums(self, outcomes: Sequence[Outcome]) -> Sums:
        """Return what the function gave, added up in the order of the rows."""
        return reduce(
            add_sums, (one.sums for one in self._answers_in_row_order(outcomes)), None
        )


def no_vector(dtype: np.dtype) -> np.ndarray:
    """Return the x for a function that takes none, and needs rows of this precision."""
    return np.empty((0, 1), blocks.float_dtype(dtype))


def _slot_of(piece: HeldPiece, rebuilds: dict[HeldPiece, Rebuild]) -> int:
    """Return the slot of the rows that a selected piece stands for."""
    return rebuilds[piece].slot if piece in rebuilds else piece.slot
