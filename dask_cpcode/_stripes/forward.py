"""The client's end of ``A @ x``.

Every worker gets the same x, and returns the product of each piece that it is asked
for. Products of rows are copied into the result. Where a worker was late, its stripes
were *covered*: other workers multiplied their parity too. A product is linear, so the
missing part is decoded from those answers just as the rows could be from the pieces.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from dask_cpcode._stripes import parity, scaling
from dask_cpcode._stripes.layout import Layout, Ranges
from dask_cpcode._stripes.operations import Exponents, Operation, Outcome
from dask_cpcode._stripes.orders import AnswerBuffer, Order
from dask_cpcode._stripes.who_has import HeldPiece, Selection


class Forward(Operation):
    """One product ``A[rows] @ x``. It owns the result until `finish` returns that.

    The process that runs the product makes it, and uses it once.
    """

    adds_pieces = False

    def __init__(
        self,
        layout: Layout,
        x: np.ndarray,
        dense: bool,
        rows: slice | None = None,
        check: bool = True,
    ) -> None:
        super().__init__(layout, x, dense, check)
        self._rows = range(layout.shape[0])[rows or slice(None)]
        self._y = np.empty((len(self._rows), self.columns), self.x.dtype)
        #: Whether an answer's rows go into the result as they are.
        self._copies_directly = (
            len(self._rows) == layout.shape[0] and self._shifts is None
        )
        if len(self._rows) < layout.shape[0]:
            self.wanted = {}
            for index, stripe in enumerate(layout.stripes):
                for slot in stripe.row_slots:
                    if any(map(self._clip, stripe.rows(slot))):
                        self.wanted.setdefault(index, set()).add(slot)

    def _clip(self, rows: range) -> range:
        """Return the indices into ``rows`` of those that the product wants."""
        ends = (self._rows.start, self._rows.stop)
        before, until = (len(range(rows.start, end, rows.step)) for end in ends)
        return range(len(rows))[before:until]

    def orders(
        self,
        asks: Sequence[tuple[HeldPiece, ...]],
        selection: Selection,
        exponents: Exponents,
    ) -> list[Order]:
        self._check_before(selection)
        return [Order(self._stack(pieces).serials, self.x) for pieces in asks]

    def buffer(
        self, pieces: tuple[HeldPiece, ...], order: Order, sole: bool
    ) -> AnswerBuffer:
        _, rows, places, _ = self._stack(pieces)
        buffer = AnswerBuffer(self.x.dtype, rows, self.x.shape[1])
        if (
            sole
            and self._copies_directly
            and places
            and len(places) == 1
            and places[0][0].step == 1
        ):
            buffer.into = self._y[places[0][0]]
        return buffer

    def entries_to_finish(self, outcomes: Sequence[Outcome]) -> int:
        is_complete = (
            self._y.dtype == self.dtype
            and self._nan_columns is None
            and all(a.values.base is self._y for o in outcomes for _, a in o.answers)
        )
        return 0 if is_complete else self._y.size

    def finish(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        y, stripes = self._y, self.layout.stripes
        for selection, answers, exponents in outcomes:
            values: dict[int, np.ndarray] = {}
            done: set[int] = set()
            for pieces, answer in answers:
                serials, _, places, _ = self._stack(pieces)
                if self._copies_directly and places is not None:
                    done.update(serials)
                    for there, here in () if answer.values.base is y else places:
                        y[there] = answer.values[here]
                    if not selection.covered:
                        continue
                at = 0
                for serial, height in zip(serials, answer.heights, strict=True):
                    values[serial] = answer.values[at : at + height]
                    at += height
            parity_slots = 0 if self.layout.copies else self.layout.stragglers
            for _, serial, index, slot, _ in selection.pieces if values else ():
                if slot >= parity_slots and serial not in done:
                    self._place(y, stripes[index].rows(slot), values[serial])
            for index, pieces in selection.covered.items():
                given = {piece.slot: values[piece.serial] for piece in pieces}
                scales = exponents.get(index)
                for slot, rows in self._decode(index, given, scales).items():
                    self._place(y, stripes[index].rows(slot), rows)
        return self._result(y)

    def _place(self, y: np.ndarray, ranges: Ranges, values: np.ndarray) -> None:
        """Copy the product of a piece with these rows of A to its places in y."""
        at, first = 0, self._rows.start
        for rows in ranges:
            count, skipped = len(rows), 0
            if self.wanted is not None:
                kept = self._clip(rows)
                rows, skipped = rows[kept.start : kept.stop], kept.start
            if rows:
                part = values[at + skipped : at + skipped + len(rows), : self.columns]
                y[rows.start - first : rows.stop - first : rows.step] = part
            at += count

    def _decode(
        self, index: int, given: Mapping[int, np.ndarray], exponents: np.ndarray | None
    ) -> dict[int, np.ndarray]:
        """Return the products of a stripe's missing rows, from k answers by slot."""
        stripe, columns, dtype = self.layout.stripes[index], self.columns, self.x.dtype
        code = stripe.code_of(self.kind)
        groups = stripe.groups(self.kind)
        answers = {}
        for slot, values in given.items():
            height = groups * code.job_count(slot)
            strip = values[:height, values.shape[1] - columns :]
            if slot in stripe.row_slots:
                own = None if exponents is None else exponents[stripe.strip_of(slot)]
                strip = np.asarray(parity.scaled_strip(strip, own, dtype, height))
            else:
                odd = values[height:, :columns]
            answers[slot] = strip.reshape(groups, code.job_count(slot), columns)
        with np.errstate(all="ignore"):
            decoded = code.decode(answers)

        found = {}
        for slot in set(stripe.row_slots) - given.keys():
            at = stripe.strip_of(slot)
            rows = decoded[:, at :: code.k].reshape(groups * code.strip_length, columns)
            rows = rows[: stripe.heights[at]]
            if exponents is not None:
                own = exponents[at, : len(rows)]
                rows = scaling.scaled(rows, scaling.factors(own, 1, dtype))
                if self._shifts is not None:
                    rows = scaling.shifted(rows, self._shifts)
                if len(odd):
                    rows[own == scaling.ODD] = odd[scaling.odd_rows(exponents, at)]
            found[slot] = rows
        return found
