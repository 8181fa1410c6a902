"""The client's ends of a product: orders for the workers, and the result."""

from __future__ import annotations

import enum
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from dask_cpcode._stripes import blocks, parity, scaling
from dask_cpcode._stripes.layout import Layout, PieceKind, placed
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


class _PieceStack(NamedTuple):
    """Some pieces, one on another, as an order names them."""

    serials: tuple[int, ...]
    #: The rows that their product can have. Parity has its stripe's odd rows too.
    rows: range
    #: Where runs of their rows are in A, and in the stack. None if there is parity.
    places: tuple[tuple[slice, slice], ...] | None
    first_row: int
    #: Where each piece's rows are in A, if each is one run of neighbours.
    runs: tuple[slice, ...] | None

    @classmethod
    def of(cls, layout: Layout, pieces: Sequence[HeldPiece]) -> _PieceStack:
        runs: list[range] = []
        parity_rows = 0
        for piece in pieces:
            stripe = layout.stripes[piece.stripe]
            if piece.slot not in stripe.row_slots:
                coded = (stripe.coded_height(f, piece.slot) for f in ("float", "exact"))
                parity_rows += 1 + sum(stripe.heights) + max(coded)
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
        own = (
            []
            if parity_rows
            else [layout.stripes[p.stripe].rows(p.slot) for p in pieces]
        )
        simple = own and all(len(rows) == 1 == rows[0].step for rows in own)
        return cls(
            tuple(piece.serial for piece in pieces),
            range(least, least + max(1, parity_rows)),
            None if parity_rows else tuple(placed(tuple(runs))),
            runs[0].start if runs else -1,
            tuple(slice(rows.start, rows.stop) for (rows,) in own) if simple else None,
        )


#: Products ask for the same few stacks again and again.
_stacks: weakref.WeakKeyDictionary[Layout, dict[tuple[HeldPiece, ...], _PieceStack]]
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

    def _stack(self, pieces: tuple[HeldPiece, ...]) -> _PieceStack:
        if (stack := self._stacks.get(pieces)) is None:
            if len(self._stacks) > 16 * self.layout.n:
                self._stacks.clear()
            stack = self._stacks[pieces] = _PieceStack.of(self.layout, pieces)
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

    def _answers_in_row_order(self, outcomes: Sequence[Outcome]) -> list[Answer]:
        """That of the rows, whoever answered first and whoever holds them."""
        pairs = [pair for outcome in outcomes for pair in outcome.answers]
        pairs.sort(key=lambda pair: self._stack(pair[0]).first_row)
        return [answer for _, answer in pairs]

    def _sum_answers(self, outcomes: Sequence[Outcome], columns: int) -> np.ndarray:
        answers = self._answers_in_row_order(outcomes)
        columns = max([columns, *(answer.values.shape[1] for answer in answers)])
        total = np.zeros((self.layout.shape[1], columns), self.x.dtype)
        with np.errstate(all="ignore"):
            for answer in answers:
                if answer.used:
                    answer.used.add(answer.values, total)
                else:
                    total += answer.values
        return total
