"""What the client's ends of all products have in common.

An `Operation` turns the pieces that the policy has selected into an order for each
worker, and turns the workers' answers into the result. It sends nothing itself: the
product in `_cluster.client` does that. The subclasses are in `forward`, `transposed`
and `pass_operation`.

A *piece* is what one worker holds of a stripe: rows of A, or parity. A *cover* is
parity or a copy that is asked for in place of a late worker's rows.
"""

from __future__ import annotations

import enum
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from dask_cpcode._stripes import blocks, parity, scaling
from dask_cpcode._stripes.layout import Layout, PieceKind, placed
from dask_cpcode._stripes.orders import Answer, AnswerBuffer, Order
from dask_cpcode._stripes.scratch import FRESH, Scratch
from dask_cpcode._stripes.who_has import HeldPiece, Selection

T = TypeVar("T")
#: By stripe, the powers of two that its parity has divided the rows by; see `scaling`.
Exponents = Mapping[int, np.ndarray]


class Direction(enum.Enum):
    """Whether a product is with the stored matrix or with its transpose."""

    FORWARD = "A @ x"
    TRANSPOSED = "A.T @ x"

    @property
    def flipped(self) -> Direction:
        return Direction.TRANSPOSED if self is Direction.FORWARD else Direction.FORWARD

    def orient(self, pair: tuple[T, T]) -> tuple[T, T]:
        """Return a pair for A's rows and columns, swapped if this is the transpose."""
        return pair if self is Direction.FORWARD else (pair[1], pair[0])


class UncheckedOperandError(Exception):
    """A cover is needed, and x does not suit one as it is. See `Operation`."""


class Outcome(NamedTuple):
    """What one set of workers gave for a product, for `Operation.finish`.

    It has the pieces that were used, each answer with the pieces that it is for, and
    the exponents of the stripes that must be decoded.
    """

    selection: Selection
    answers: Sequence[tuple[tuple[HeldPiece, ...], Answer]]
    exponents: Exponents


class _PieceStack(NamedTuple):
    """Where the rows of an order's pieces belong, if they lie one on another.

    It is worked out once for each tuple of pieces, and cached while the layout lives.
    """

    serials: tuple[int, ...]
    #: The heights that their product can have. It is a range because parity also has
    #: its stripe's odd rows, whose number the client may not know.
    rows: range
    #: Where runs of their rows are in A, and in the stack. None if there is parity.
    places: tuple[tuple[slice, slice], ...] | None
    #: The first row of A in the stack, by which answers are sorted, or else -1.
    first_row: int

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
        return cls(
            tuple(piece.serial for piece in pieces),
            range(least, least + max(1, parity_rows)),
            None if parity_rows else tuple(placed(tuple(runs))),
            runs[0].start if runs else -1,
        )


#: Products ask for the same few stacks again and again.
_stacks: weakref.WeakKeyDictionary[Layout, dict[tuple[HeldPiece, ...], _PieceStack]]
_stacks = weakref.WeakKeyDictionary()


class Operation:
    """The operand of one product, converted for the workers, and the way to its result.

    The process that runs a product makes one for it, and a new one if the layout
    changes meanwhile. It never writes to the given x. ``dense`` says that A is dense,
    so that a NaN in x reaches every row.

    A cover needs an x that is finite and neither huge nor tiny, and it takes a pass
    over x to find that out. With ``check=False``, that waits until a cover is needed.
    If x then turns out not to suit, `orders` raises `UncheckedOperandError`, and the
    product must start again with ``check=True``.

    Attributes
    ----------
    dtype : numpy.dtype
        The dtype of the result.
    kind : str
        The kind of parity that can cover for late rows, or "rows" if none can.
    x : numpy.ndarray
        The operand as a matrix, in the dtype that the workers compute in.
    columns : int
        The columns of the given x. ``x`` has twice as many if it has been rescaled.
    """

    #: Whether a worker sums over its pieces.
    adds_pieces = True
    #: Whether the client decodes a cover, for which it needs the parity's exponents.
    decodes = True
    #: By stripe, the slots of rows that are wanted. None for all.
    wanted: Mapping[int, set[int]] | None = None
    #: The memory for answers that are sums. It must stay valid until `finish` returns.
    scratch: Scratch = FRESH

    def __init__(
        self, layout: Layout, x: np.ndarray, dense: bool, check: bool = True
    ) -> None:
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
        #: The exponent of each column, if x is too large or too small to decode with.
        self._shifts: np.ndarray | None = None
        self._nan_columns: np.ndarray | None = None
        needs_check = self.kind != "exact" and not layout.copies and self.x.size > 0
        self._unchecked = needs_check and not check
        if needs_check and check:
            self._rescale_x(dense)

    @property
    def _reach(self) -> int:
        return scaling.reach(parity.dtype_of(self.kind, self.layout.dtype))

    def _is_ordinary_vector(self) -> bool:
        """Return whether x is one column that surely suits a cover as it is."""
        if self.columns != 1:
            return False
        # The norm bounds the largest entry from both sides, with no temporaries.
        parts, bound = blocks.real_parts(self.x), 4.0 ** (min(self._reach, 256) - 2)
        return parts.size / bound < float(np.einsum("ij,ij", parts, parts)) < bound

    def _check_before(self, selection: Selection) -> None:
        """Do the check that was put off, if this selection has a cover."""
        if self._unchecked and selection.covered:
            if not self._is_ordinary_vector():
                raise UncheckedOperandError
            self._unchecked = False

    def _rescale_x(self, dense: bool) -> None:
        """Prepare an x that is not finite, or that could overflow in a cover."""
        if self._is_ordinary_vector():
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
        if abs(shifts).max() > self._reach:
            # Rows are still multiplied by the given x. Covers use a copy that is scaled
            # to about 1, in further columns.
            self._shifts = shifts
            self.x = np.hstack([self.x, scaling.shifted(self.x, -shifts)])

    def _stack(self, pieces: tuple[HeldPiece, ...]) -> _PieceStack:
        if (stack := self._stacks.get(pieces)) is None:
            if len(self._stacks) > 16 * self.layout.n:
                self._stacks.clear()
            stack = self._stacks[pieces] = _PieceStack.of(self.layout, pieces)
        return stack

    def keep_to(self, stripes: Iterable[int]) -> None:
        """Use only these stripes. The other rows of ``A @ x`` then hold anything."""
        self.wanted = {at: set(self.layout.stripes[at].row_slots) for at in stripes}

    def buffer(
        self, pieces: tuple[HeldPiece, ...], order: Order, sole: bool
    ) -> AnswerBuffer:
        """Return what the answer to an order may look like, and where to receive it.

        ``sole`` promises that no other ``sole`` order of this product has any of the
        same rows, so that the answer may go straight into the result.
        """
        rows = order.used.count if order.used else self.layout.shape[1]
        dtype, columns = self.x.dtype, self.x.shape[1]
        into = self.scratch.empty((rows, columns), dtype)
        return AnswerBuffer(dtype, range(rows, rows + 1), columns, into=into)

    def orders(
        self,
        asks: Sequence[tuple[HeldPiece, ...]],
        selection: Selection,
        exponents: Exponents,
    ) -> list[Order]:
        """Return an order for each tuple of pieces in ``asks``, which is one worker's.

        They may have pieces beyond ``selection``, as when a slow worker is probed.
        """
        raise NotImplementedError

    def finish(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        """Return the result from the outcome of every set, decoding where needed."""
        raise NotImplementedError

    def entries_to_finish(self, outcomes: Sequence[Outcome]) -> int:
        """Return about how many entries `finish` would have to write."""
        return int(self.layout.shape[1] * self.columns)

    def _result(self, y: np.ndarray) -> np.ndarray:
        """Give y the result's shape and dtype, and the NaNs that x has lost."""
        with np.errstate(all="ignore"):
            if self._nan_columns is not None:
                y = np.where(self._nan_columns, y * np.nan, y)
            if self._shifts is not None:
                y = y + 0.0  # With the second column, some BLAS kernels give -0.
            y = y.astype(self.dtype, copy=not y.flags.writeable)
        return y[:, 0] if self._vector else y

    def _answers_in_row_order(self, outcomes: Sequence[Outcome]) -> list[Answer]:
        """Return the answers in the order of their rows.

        A sum then has the same bits, whoever answered first and whoever holds the rows.
        """
        pairs = [pair for outcome in outcomes for pair in outcome.answers]
        pairs.sort(key=lambda pair: self._stack(pair[0]).first_row)
        return [answer for _, answer in pairs]

    def _sum_answers(self, outcomes: Sequence[Outcome], columns: int) -> np.ndarray:
        """Add up answers that are each a sum as long as a row of A."""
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
