"""The client's end of ``A.T @ x``, which uses the same pieces as ``A @ x``.

Each worker gets a weight for every row of its pieces, and returns the weighted sum of
those rows. While nobody is late, the weights are its part of x, and the client adds the
sums up.

A late worker's piece is a combination of k other pieces of its stripe. So the decoder,
run backwards on the late piece's part of x, gives weights that those others add to
their own. All decoding thus happens before the orders are sent.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dask_cpcode._stripes import scaling
from dask_cpcode._stripes.layout import placed
from dask_cpcode._stripes.operations import Exponents, Operation, Outcome
from dask_cpcode._stripes.orders import Order
from dask_cpcode._stripes.who_has import HeldPiece, Selection


class Transposed(Operation):
    """One product ``A.T @ x``. The process that runs it makes it, and uses it once."""

    def orders(
        self,
        asks: Sequence[tuple[HeldPiece, ...]],
        selection: Selection,
        exponents: Exponents,
    ) -> list[Order]:
        self._check_before(selection)
        covers: dict[int, np.ndarray] = {}
        odd_rows: dict[int, np.ndarray] = {}
        for index, pieces in selection.covered.items():
            found, odd_ones = self._cover_weights(index, pieces, exponents.get(index))
            covers |= found
            if odd_ones:
                odd_rows[pieces[0].serial] = np.concatenate(odd_ones)
        orders = []
        for pieces in asks:
            serials, _, places, _ = self._stack(pieces)
            if places and not covers and self._shifts is None:
                weights = [np.ascontiguousarray(self.x[rows]) for rows, _ in places]
                orders.append(Order(serials, None, weights))
                continue
            weights = [
                covers[p.serial] if p.serial in covers else self._own_weights(p)
                for p in pieces
            ]
            odd = {at: odd_rows[s] for at, s in enumerate(serials) if s in odd_rows}
            orders.append(Order(serials, None, weights, odd=odd))
        return orders

    def _part_of_x(self, index: int, slot: int) -> np.ndarray:
        """Return the rows of x that go with the rows of A in one slot of a stripe."""
        parts = [self.x[at] for at, _ in placed(self.layout.stripes[index].rows(slot))]
        if len(parts) == 1:
            return np.ascontiguousarray(parts[0])
        return np.concatenate([self.x[:0], *parts])

    def _own_weights(self, piece: HeldPiece) -> np.ndarray:
        """Return the weights of a piece of rows that stands in for no other."""
        return self._without_shifted_columns(self._part_of_x(piece.stripe, piece.slot))

    def _without_shifted_columns(self, weights: np.ndarray) -> np.ndarray:
        """Clear the columns that hold the rescaled copy of x, which only covers use."""
        if self._shifts is None:
            return weights
        return np.where(np.arange(weights.shape[1]) < self.columns, weights, 0)

    def _cover_weights(
        self, index: int, pieces: Sequence[HeldPiece], exponents: np.ndarray | None
    ) -> tuple[dict[int, np.ndarray], list[np.ndarray]]:
        """Return weights, by serial, with which k pieces give a whole stripe's sum.

        Also return the numbers of the odd rows that the first piece has weights for.
        """
        stripe, columns, dtype = self.layout.stripes[index], self.columns, self.x.dtype
        code, width = stripe.code_of(self.kind), self.x.shape[1]
        groups = stripe.groups(self.kind)
        present = {piece.slot for piece in pieces}
        missing_weights = np.zeros((groups * code.strip_length, code.k, columns), dtype)
        odd, odd_weights = [], []
        for slot in sorted(set(stripe.row_slots) - present):
            at, part = stripe.strip_of(slot), self._part_of_x(index, slot)
            rescaled = part[:, width - columns :]
            if exponents is not None:
                own = exponents[at, : len(part)]
                rescaled = scaling.scaled(rescaled, scaling.factors(own, 1, dtype))
                if (marked := own == scaling.ODD).any():
                    odd.append(scaling.odd_rows(exponents, at))
                    odd_weights.append(self._without_shifted_columns(part[marked]))
            missing_weights[: len(part), at] = rescaled
        with np.errstate(all="ignore"):
            spread = code.decode_transposed(
                missing_weights.reshape(groups, code.group_rows, columns), present
            )

        found: dict[int, np.ndarray] = {}
        for piece in pieces:
            height = groups * code.job_count(piece.slot)
            extra = spread[piece.slot].reshape(height, columns)
            if piece.slot in stripe.row_slots:
                weights = self._own_weights(piece).copy()
                extra = extra[: len(weights)]
                if exponents is not None:
                    own = exponents[stripe.strip_of(piece.slot), : len(weights)]
                    extra = scaling.scaled(extra, scaling.factors(own, -1, dtype))
            else:
                weights = np.zeros((height, width), dtype)
            weights[:, width - columns :] += extra
            found[piece.serial] = weights
        if odd:  # Every parity piece has the odd rows, and the first one adds them.
            first = pieces[0].serial
            found[first] = np.concatenate([found[first], *odd_weights])
        return found, odd

    def finish(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        y = self._sum_answers(outcomes, self.x.shape[1])
        if self._shifts is not None:
            covers = y[:, self.columns :]
            # A column with NaN or infinity is settled, and its rows had weight 0 here.
            covers = np.where(np.isfinite(covers), covers, 0)
            with np.errstate(all="ignore"):
                y = y[:, : self.columns] + scaling.shifted(covers, self._shifts)
        return self._result(y)
