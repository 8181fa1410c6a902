"""The client's ends of a product: orders for the workers, and the result."""

from __future__ import annotations

import enum
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from dask_cpcode._stripes import blocks, parity, scaling
from dask_cpcode._stripes.kernels import Weights
from dask_cpcode._stripes.layout import Layout, PieceKind, Ranges, placed
from dask_cpcode._stripes.orders import Answer, AnswerBuffer, Order
from dask_cpcode._stripes.who_has import HeldPiece, Selection

T = TypeVar("T")
#: The exponents of stripes' rows, by stripe.
Exponents = Mapping[int, np.ndarray]


class Direction(enum.Enum):
    FORWARD = "A @ x"
    TRANSPOSED = "A.T @ x"

    @property
    def flipped(self) -> Direction:
        return Direction.TRANSPOSED if self is Direction.FORWARD else Direction.FORWARD

    def orient(self, pair: tuple[T, T]) -> tuple[T, T]:
        """Something of A's rows and of its columns, as this direction sees them."""
        return pair if self is Direction.FORWARD else (pair[1], pair[0])


class Outcome(NamedTuple):
    """How one set settled its part of a product."""

    selection: Selection
    answers: Sequence[tuple[tuple[HeldPiece, ...], Answer]]
    exponents: Exponents


class _Stack(NamedTuple):
    """Some pieces, one on another, as an order names them."""

    serials: tuple[int, ...]
    #: The rows that their product can have. Parity has its stripe's odd rows too.
    rows: range
    #: Where runs of their rows are in A, and in the stack. None if there is parity.
    spots: tuple[tuple[slice, slice], ...] | None
    first_row: int
    #: Where each piece's rows are in A, if each is one run of neighbours.
    runs: tuple[slice, ...] | None

    @classmethod
    def of(cls, layout: Layout, pieces: Sequence[HeldPiece]) -> _Stack:
        runs: list[range] = []
        spare = 0
        for piece in pieces:
            stripe = layout.stripes[piece.stripe]
            if piece.slot not in stripe.row_slots:
                coded = (stripe.coded_height(f, piece.slot) for f in ("float", "exact"))
                spare += 1 + sum(stripe.heights) + max(coded)
                continue
            for rows in filter(None, stripe.rows(piece.slot)):
                if (
                    runs
                    and runs[-1].stop == rows.start
                    and runs[-1].step == rows.step == 1
                ):
                    rows = range(runs.pop().start, rows.stop)
                runs.append(rows)
        least = sum(map(len, runs))
        own = [] if spare else [layout.stripes[p.stripe].rows(p.slot) for p in pieces]
        simple = own and all(len(rows) == 1 == rows[0].step for rows in own)
        return cls(
            tuple(piece.serial for piece in pieces),
            range(least, least + max(1, spare)),
            None if spare else tuple(placed(tuple(runs))),
            runs[0].start if runs else -1,
            tuple(slice(rows.start, rows.stop) for (rows,) in own) if simple else None,
        )


#: Products ask for the same few stacks again and again.
_stacks: weakref.WeakKeyDictionary[Layout, dict[tuple[HeldPiece, ...], _Stack]]
_stacks = weakref.WeakKeyDictionary()


class Operation:
    """One product's operand, converted for the workers. It never writes to the given x.

    Attributes
    ----------
    dtype : numpy.dtype
        Of the result.
    form : str
        The parity that can cover for late rows; "rows" if none can.
    """

    #: Whether a worker sums over its pieces.
    adds_pieces = True
    #: Whether the client decodes a cover, for which it needs the parity's exponents.
    decodes = True
    #: By stripe, the slots of rows that are wanted. None for all.
    wanted: Mapping[int, set[int]] | None = None

    def __init__(self, layout: Layout, x: np.ndarray, dense: bool) -> None:
        self.layout = layout
        self.dtype = np.result_type(layout.dtype, x.dtype).newbyteorder("=")
        self._vector = x.ndim == 1
        held = blocks.float_dtype(layout.dtype)
        self.kind: PieceKind = "exact" if self.dtype.kind in "biu" else "float"
        working = (
            np.dtype(np.int64)
            if self.kind == "exact"
            else np.result_type(held, x.dtype)
        )
        self.x = np.asarray(x[:, None] if self._vector else x, working, order="C")
        self._stacks = _stacks.setdefault(layout, {})
        if self.kind == "float" and held.char in "fF" and working.char not in "fF":
            self.kind = "wide"
        self.columns = self.x.shape[1]
        #: Of an x that is too large or small to decode with: columns' exponents.
        self._shifts: np.ndarray | None = None
        self._nan_columns: np.ndarray | None = None
        if self.kind != "exact" and not layout.copies and self.x.size:
            self._rescale_x(dense)

    def _rescale_x(self, dense: bool) -> None:
        reach = scaling.reach(parity.dtype_of(self.kind, self.layout.dtype))
        if self.columns == 1:  # The usual case, with no temporaries.
            # The norm bounds the largest entry from both sides, and takes one pass.
            parts, bound = blocks.real_parts(self.x), 4.0 ** (min(reach, 256) - 2)
            if parts.size / bound < float(np.einsum("ij,ij", parts, parts)) < bound:
                return
        if not np.isfinite(self.x).all():
            nan_columns = np.asarray(np.isnan(self.x).any(axis=0))
            if dense and nan_columns.any():
                # Every row meets the NaN, so there is nothing to wait for.
                self._nan_columns = nan_columns
                self.x = np.where(nan_columns, 0, self.x)
            if not np.isfinite(self.x).all():
                self.kind = "rows"
                return
        shifts = scaling.peak_exponents(self.x)
        if abs(shifts).max() > reach:
            # Rows still meet the x that was given. Covers use a tame one beside it.
            self._shifts = shifts
            self.x = np.hstack([self.x, scaling.shifted(self.x, -shifts)])

    def _stack(self, pieces: tuple[HeldPiece, ...]) -> _Stack:
        if (stack := self._stacks.get(pieces)) is None:
            if len(self._stacks) > 16 * self.layout.n:
                self._stacks.clear()
            stack = self._stacks[pieces] = _Stack.of(self.layout, pieces)
        return stack

    def keep_to(self, stripes: Iterable[int]) -> None:
        """Leave all other stripes out. Their rows of ``A @ x`` then hold anything."""
        self.wanted = {at: set(self.layout.stripes[at].row_slots) for at in stripes}

    def buffer(
        self, pieces: tuple[HeldPiece, ...], order: Order, sole: bool
    ) -> AnswerBuffer:
        """For an order's answer. No two ``sole`` orders of a product share a row."""
        rows = order.used.count if order.used else self.layout.shape[1]
        return AnswerBuffer(self.x.dtype, range(rows, rows + 1), self.x.shape[1])

    def orders(
        self,
        asks: Sequence[tuple[HeldPiece, ...]],
        selection: Selection,
        exponents: Exponents,
    ) -> list[Order]:
        """An order for each run of pieces, of which most are in ``selection``."""
        raise NotImplementedError

    def finish(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        raise NotImplementedError

    def _result(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            if self._nan_columns is not None:
                y = np.where(self._nan_columns, y * np.nan, y)
            if self._shifts is not None:
                y = y + 0.0  # With the second column, some BLAS kernels give -0.
            y = y.astype(self.dtype, copy=not y.flags.writeable)
        return y[:, 0] if self._vector else y

    def _in_order(self, outcomes: Sequence[Outcome]) -> list[Answer]:
        """That of the rows, whoever answered first and whoever holds them."""
        pairs = [pair for outcome in outcomes for pair in outcome.answers]
        pairs.sort(key=lambda pair: self._stack(pair[0]).first_row)
        return [answer for _, answer in pairs]

    def _total(self, outcomes: Sequence[Outcome], columns: int) -> np.ndarray:
        answers = self._in_order(outcomes)
        columns = max([columns, *(answer.values.shape[1] for answer in answers)])
        total = np.zeros((self.layout.shape[1], columns), self.x.dtype)
        with np.errstate(all="ignore"):
            for answer in answers:
                if answer.used:
                    answer.used.add(answer.values, total)
                else:
                    total += answer.values
        return total


class Forward(Operation):
    """``A[rows] @ x``."""

    adds_pieces = False

    def __init__(
        self, layout: Layout, x: np.ndarray, dense: bool, rows: slice | None = None
    ) -> None:
        super().__init__(layout, x, dense)
        self._rows = range(layout.shape[0])[rows or slice(None)]
        self._y = np.empty((len(self._rows), self.columns), self.x.dtype)
        #: Whether an answer's rows go into the result as they are.
        self._plain = len(self._rows) == layout.shape[0] and self._shifts is None
        if len(self._rows) < layout.shape[0]:
            self.wanted = {}
            for index, stripe in enumerate(layout.stripes):
                for slot in stripe.row_slots:
                    if any(map(self._clip, stripe.rows(slot))):
                        self.wanted.setdefault(index, set()).add(slot)

    def _clip(self, rows: range) -> range:
        """The indices into ``rows`` of those that are wanted."""
        ends = (self._rows.start, self._rows.stop)
        before, until = (len(range(rows.start, end, rows.step)) for end in ends)
        return range(len(rows))[before:until]

    def orders(
        self,
        asks: Sequence[tuple[HeldPiece, ...]],
        selection: Selection,
        exponents: Exponents,
    ) -> list[Order]:
        return [Order(self._stack(pieces).serials, self.x) for pieces in asks]

    def buffer(
        self, pieces: tuple[HeldPiece, ...], order: Order, sole: bool
    ) -> AnswerBuffer:
        _, rows, spots, _, _ = self._stack(pieces)
        buffer = AnswerBuffer(self.x.dtype, rows, self.x.shape[1])
        if sole and self._plain and spots and len(spots) == 1 and spots[0][0].step == 1:
            buffer.into = self._y[spots[0][0]]
        return buffer

    def finish(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        y, stripes = self._y, self.layout.stripes
        for selection, answers, exponents in outcomes:
            values: dict[int, np.ndarray] = {}
            done: set[int] = set()
            for pieces, answer in answers:
                serials, _, spots, _, _ = self._stack(pieces)
                if self._plain and spots is not None:
                    done.update(serials)
                    for there, here in () if answer.values.base is y else spots:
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
        """Peel the products of a stripe's missing rows out of k answers by slot."""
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


class Transposed(Operation):
    """``A.T @ x``, from the same pieces.

    A missing piece is a combination of k others. So the decoder, run backwards on its
    part of x, gives the weights that those others add to their own.
    """

    def orders(
        self,
        asks: Sequence[tuple[HeldPiece, ...]],
        selection: Selection,
        exponents: Exponents,
    ) -> list[Order]:
        covers: dict[int, Weights] = {}
        for index, pieces in selection.covered.items():
            covers |= self._cover(index, pieces, exponents.get(index))
        x, orders = self.x, []
        weights: list[Weights]
        for pieces in asks:
            stack = self._stack(pieces)
            if stack.runs and not covers and self._shifts is None:
                weights = [(x[rows],) for rows in stack.runs]
            else:
                weights = [covers.get(p.serial) or (self._own(p),) for p in pieces]
            orders.append(Order(stack.serials, None, weights))
        return orders

    def _part(self, index: int, slot: int) -> np.ndarray:
        parts = [self.x[at] for at, _ in placed(self.layout.stripes[index].rows(slot))]
        if len(parts) == 1:
            return np.ascontiguousarray(parts[0])
        return np.concatenate([self.x[:0], *parts])

    def _own(self, piece: HeldPiece) -> np.ndarray:
        return self._unscaled_part(self._part(piece.stripe, piece.slot))

    def _unscaled_part(self, weights: np.ndarray) -> np.ndarray:
        if self._shifts is None:
            return weights
        return np.where(np.arange(weights.shape[1]) < self.columns, weights, 0)

    def _cover(
        self, index: int, pieces: Sequence[HeldPiece], exponents: np.ndarray | None
    ) -> dict[int, Weights]:
        stripe, columns, dtype = self.layout.stripes[index], self.columns, self.x.dtype
        code, width = stripe.code_of(self.kind), self.x.shape[1]
        groups = stripe.groups(self.kind)
        present = {piece.slot for piece in pieces}
        owed = np.zeros((groups * code.strip_length, code.k, columns), dtype)
        odd, odd_weights = [], []
        for slot in sorted(set(stripe.row_slots) - present):
            at, part = stripe.strip_of(slot), self._part(index, slot)
            rescaled = part[:, width - columns :]
            if exponents is not None:
                own = exponents[at, : len(part)]
                rescaled = scaling.scaled(rescaled, scaling.factors(own, 1, dtype))
                if (marked := own == scaling.ODD).any():
                    odd.append(scaling.odd_rows(exponents, at))
                    odd_weights.append(self._unscaled_part(part[marked]))
            owed[: len(part), at] = rescaled
        with np.errstate(all="ignore"):
            spread = code.decode_transposed(
                owed.reshape(groups, code.group_rows, columns), present
            )

        found: dict[int, Weights] = {}
        for piece in pieces:
            height = groups * code.job_count(piece.slot)
            extra = spread[piece.slot].reshape(height, columns)
            if piece.slot in stripe.row_slots:
                weights = self._own(piece).copy()
                extra = extra[: len(weights)]
                if exponents is not None:
                    own = exponents[stripe.strip_of(piece.slot), : len(weights)]
                    extra = scaling.scaled(extra, scaling.factors(own, -1, dtype))
            else:
                weights = np.zeros((height, width), dtype)
            weights[:, width - columns :] += extra
            found[piece.serial] = (weights,)
        if odd:  # Every parity piece has the odd rows, and the first one adds them.
            joined = np.concatenate([found[pieces[0].serial][0], *odd_weights])
            found[pieces[0].serial] = (joined, np.concatenate(odd))
        return found

    def finish(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        y = self._total(outcomes, self.x.shape[1])
        if self._shifts is not None:
            covers = y[:, self.columns :]
            # A column with NaN or infinity is settled, and its rows had weight 0 here.
            covers = np.where(np.isfinite(covers), covers, 0)
            with np.errstate(all="ignore"):
                y = y[:, : self.columns] + scaling.shifted(covers, self._shifts)
        return self._result(y)
