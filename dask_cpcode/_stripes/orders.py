"""What a product or a pass asks of one worker, and the arithmetic that answers it.

The client's `Operation` builds an `Order`, which is sent to a worker. The worker looks
up the pieces, calls `carry_out`, and sends the `Answer` back. A *piece* is what a
worker holds of one stripe, either rows of A or parity, and its *serial* names it there.
The classes here are messages and their parts, and last no longer than one request.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_cpcode._stripes import kernels
from dask_cpcode._stripes.kernels import TransposedSum
from dask_cpcode._stripes.layout import PieceKind, Ranges, Stripe
from dask_cpcode._stripes.pieces import Parity, Piece, Rows
from dask_cpcode._stripes.row_functions import (
    BlockFunction,
    PassRows,
    RowFunction,
    Sums,
    add_sums,
)
from dask_cpcode._stripes.scratch import FRESH, Scratch
from dask_cpcode._stripes.used_columns import UsedColumns
from dask_cpcode._stripes.who_has import HeldPiece

#: Some pieces of an order. Each comes with its index in the order and, in a pass, with
#: the same rows of the aligned arrays.
Run = list[tuple[int, Piece, Sequence[Piece]]]


class Order(NamedTuple):
    """Asks one worker to work on some of its pieces, in one of three ways.

    With ``x``, it multiplies each piece by x. With ``weights``, it adds up each piece's
    transpose times its weights. With ``row_pass``, it calls a function on the rows.
    """

    serials: tuple[int, ...]
    x: np.ndarray | None = None
    #: One on another, these have a weight for each row of each piece, in turn.
    weights: Sequence[np.ndarray] = ()
    row_pass: PassOrder | None = None
    #: The only columns that the pieces use. A sum then has only those, and x may too.
    used: UsedColumns | None = None
    #: The name of the array.
    token: str = ""
    #: The key of the Dask task that carries the order out, or None to do it at once.
    task: Any = None
    #: Parity has weights for its coded rows, and then for the odd rows (see `scaling`)
    #: that are listed here, under the piece's index.
    odd: Mapping[int, np.ndarray] | None = None

    @property
    def operand(self) -> np.ndarray:
        """Either x or the first of the weights, which tell the dtype and columns."""
        return self.weights[0] if self.x is None else self.x

    def narrowed(self) -> Order:
        """Return the order as it travels, with only the used entries of x."""
        if self.used is None or self.x is None:
            return self
        return self._replace(x=self.used.pick(self.x))

    def widened(self, scratch: Scratch = FRESH) -> Order:
        """Undo `narrowed`, and join the weights into one matrix.

        The entries of x that no piece uses may hold anything.
        """
        if len(self.weights) > 1:
            return self._replace(weights=[np.concatenate(self.weights)]).widened(
                scratch
            )
        if self.used is None:
            return self
        x, used = self.x, scratch.recall(self.used, 8 * self.used.count)
        if x is not None and len(x) < used.width:
            whole = scratch.empty((used.width, x.shape[1]), x.dtype)
            used.put(x, whole)
            x = whole
        return self._replace(x=x, used=used)

    def weight_count(self, index: int, piece: Piece) -> int:
        """Return how many of the weights belong to the piece with this index."""
        if not isinstance(piece, Parity):
            return piece.shape[0]
        return int(piece.coded.shape[0]) + len((self.odd or {}).get(index, ()))

    def after(self, run: Run) -> Order:
        """Return a widened order for the pieces that follow its first ones, ``run``."""
        if not self.weights:
            return self
        spent = sum(self.weight_count(index, piece) for index, piece, _ in run)
        return self._replace(weights=[self.weights[0][spent:]])


class Rebuild(NamedTuple):
    """How a worker that holds parity gets the rows of a late worker back."""

    stripe: Stripe
    #: The slot of the missing rows.
    slot: int
    kind: PieceKind
    #: The dtype of A.
    dtype: np.dtype
    #: The k pieces to decode from. The worker's own parity is one of them.
    inputs: tuple[HeldPiece, ...]
    #: About the bytes of the missing rows.
    nbytes: int


class PassOrder(NamedTuple):
    """The part of an order that only a pass has. Its tuples have an entry per piece."""

    function: RowFunction
    #: The numbers of the rows in A.
    numbers: tuple[Ranges, ...]
    #: The same rows of each aligned array: a serial, or a piece on another worker.
    aligned: tuple[tuple[int | HeldPiece, ...], ...]
    #: By their index, the pieces of parity that stand for a late worker's rows.
    rebuilds: dict[int, Rebuild]
    #: Seconds after which another worker counts as late with a few MB of its pieces.
    fetch_limit: float = 0.0

    @property
    def is_simple(self) -> bool:
        """Whether all its pieces are on the worker, and the function is our own."""
        return not (
            self.rebuilds
            or self.function.users_name
            or any(isinstance(at, HeldPiece) for found in self.aligned for at in found)
        )


class Answer(NamedTuple):
    """What a worker sends back for an order."""

    values: np.ndarray
    #: The rows that each piece gave, where ``values`` is not a sum.
    heights: tuple[int, ...] = ()
    #: What the function of a pass returned, added up.
    sums: Sums = None
    #: Seconds for which the worker keeps the rows that it rebuilt for this order.
    kept_for: float = 0.0
    #: The columns that a sum has, if not all. The client knows them from its order.
    used: UsedColumns | None = None


@dataclass(slots=True)
class AnswerBuffer:
    """The dtype and shape that an answer may have, and where it may be received.

    The client makes one for each order, and checks the answer against it before it
    allocates anything.
    """

    dtype: np.dtype
    heights: range
    columns: int
    #: Whether the answer may have another number of columns, as the step of a pass can.
    open: bool = False
    #: The answer's place in the result. Once this is None, nothing more is written
    #: there.
    into: np.ndarray | None = None


def carry_out(order: Order, run: Run, scratch: Scratch = FRESH) -> Answer:
    """Return the answer for some pieces of an order that has been `Order.widened`.

    The order's weights, if it has any, must begin with those of the first piece here.
    """
    x = order.x
    if order.row_pass:
        assert x is not None
        return _pass_over(order.row_pass, x, order.used, run, scratch)
    with np.errstate(all="ignore"):
        if x is not None:
            heights = tuple([piece.shape[0] for _, piece, _ in run])
            values, at = scratch.empty((sum(heights), x.shape[1]), x.dtype), 0
            for (_, piece, _), height in zip(run, heights, strict=True):
                kernels.multiply(piece, x, values[at : (at := at + height)])
            return Answer(values, heights)
        total = TransposedSum(run[0][1].shape[1], order.used, scratch)
        (weights,), at = order.weights, 0
        for index, piece, _ in run:
            own = weights[at : (at := at + order.weight_count(index, piece))]
            total.add(piece, own, order.odd.get(index) if order.odd else None)
        return Answer(total.result(weights))


def _pass_over(
    order: PassOrder,
    x: np.ndarray,
    used: UsedColumns | None,
    run: Run,
    scratch: Scratch,
) -> Answer:
    """Call the function of a pass on each piece of rows, and add up what it gives."""
    function, sums = order.function, None
    total = TransposedSum(len(x), used, scratch)
    for index, rows, aligned in run:
        assert isinstance(rows, Rows)
        if not rows.shape[0]:
            continue
        arrays = [np.asarray(one.joined()) for one in aligned if isinstance(one, Rows)]
        given = PassRows(rows, arrays, order.numbers[index])
        if isinstance(function, BlockFunction):
            sums = add_sums(sums, function(given))
        else:
            with np.errstate(all="ignore"):
                sums = add_sums(sums, function(given, x, total))
    if isinstance(function, BlockFunction):
        return Answer(x, (), sums)  # This x has no entries.
    values = total.result(x[:, :1] if function.step else x)
    return Answer(values.conj() if function.conjugate else values, (), sums)


def combine(answers: Sequence[Answer], scratch: Scratch = FRESH) -> Answer:
    """Return one answer from those for consecutive runs of an order's pieces."""
    first, *rest = answers
    if not rest:
        return first
    parts = [answer.values for answer in answers]
    heights = tuple(height for answer in answers for height in answer.heights)
    shape = (
        sum(heights) if heights else len(first.values),
        max(p.shape[1] for p in parts),
    )
    values = scratch.empty(shape, first.values.dtype)
    if heights:
        return Answer(np.concatenate(parts, out=values), heights)
    with np.errstate(all="ignore"):
        np.add(parts[0], parts[1], out=values)
        for part in parts[2:]:
            values += part
    sums = first.sums
    for answer in rest:
        sums = add_sums(sums, answer.sums)
    return Answer(values, (), sums)
