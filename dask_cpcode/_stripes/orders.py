"""What a product asks of one worker, and the arithmetic that answers it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_cpcode._stripes.pieces import Parity, Rows
from dask_cpcode._stripes.scratch import FRESH, Scratch

#: ``(rows @ x, the table's rows)`` to the weights of the transpose, and sums.
#: It is picklable and pure; see `losses`. It may have a method ``shortcut(rows,
#: table)``, which gives ``rows.H @ step(rows @ x)`` and the sums by a quicker way,
#: or None. Where a worker is late, the step itself is used.
Step = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
#: The weights of a piece's rows and, for parity, the odd rows that they include.
Weights = tuple[np.ndarray] | tuple[np.ndarray, np.ndarray]
#: What a step adds up over the rows.
Sums = np.ndarray | float
Piece = Rows | Parity
#: Some pieces of an order: each with its index in the order, and its table.
Run = list[tuple[int, Piece, Piece | None]]

_STEP_ENTRIES = 2**15


class Order(NamedTuple):
    """With ``x``, each piece times it. With ``weights``, the sum of the transposes
    times them. With ``x`` and ``sweep``, the one and then the other."""

    serials: tuple[int, ...]
    x: np.ndarray | None = None
    weights: Sequence[Weights] = ()
    sweep: Sweep | None = None

    @property
    def columns(self) -> int:
        return int((self.weights[0][0] if self.x is None else self.x).shape[1])


class Sweep(NamedTuple):
    conjugate: bool
    step: Step | None = None
    #: For each piece, the serial of the table's rows beside it.
    tables: tuple[int, ...] = ()


class Answer(NamedTuple):
    values: np.ndarray
    #: The rows that each piece gave, where ``values`` is not a sum.
    heights: tuple[int, ...] = ()
    sums: Sums = 0.0


@dataclass(slots=True)
class Landing:
    """What the values of an answer can be, and where they may be received."""

    dtype: np.dtype
    rows: range
    columns: int
    #: Whether a step may give other columns.
    open: bool = False
    #: Their place in the result. Once this is None, nothing more is written there.
    into: np.ndarray | None = None


def carry_out(order: Order, run: Run, scratch: Scratch = FRESH) -> Answer:
    """The answer for some of an order's pieces."""
    x = order.x
    with np.errstate(all="ignore"):
        if x is None:
            parts = (p.multiply_transposed(*order.weights[at]) for at, p, _ in run)
            return Answer(sum(parts, next(parts)))
        if order.sweep is None:
            values = [piece.multiply(x) for _, piece, _ in run]
            return Answer(np.concatenate(values), tuple(map(len, values)))
        return combine([_sweep(p, table, x, order.sweep) for _, p, table in run])


def _sweep(piece: Piece, table: Piece | None, x: np.ndarray, sweep: Sweep) -> Answer:
    assert isinstance(piece, Rows)
    assert not isinstance(table, Parity)
    beside = np.asarray(table.joined()) if table else np.empty((piece.shape[0], 0))
    shortcut = getattr(sweep.step, "shortcut", None)
    adjoint = sweep.conjugate or piece.dtype.kind != "c"
    if shortcut and adjoint and (found := shortcut(piece.joined(), beside)) is not None:
        return Answer(np.asarray(found[0], x.dtype), (), found[1])
    values = np.zeros((piece.shape[1], 1), x.dtype)
    sums: Sums = 0.0
    for rows, band in piece.bands(x.shape[1]):
        z = band.multiply(x)
        if sweep.step:
            z, more = apply_step(sweep.step, z, beside[rows])
            sums = sums + more
        values = values + band.multiply_transposed(z.conj() if sweep.conjugate else z)
    return Answer(values.conj() if sweep.conjugate else values, (), sums)


def apply_step(step: Step, z: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, Sums]:
    """``step`` on a few rows at a time, so that its temporaries stay in the cache."""
    height = max(_STEP_ENTRIES // z.shape[1], 256)
    with np.errstate(all="ignore"):
        parts = [
            step(z[start : start + height], table[start : start + height])
            for start in range(0, len(z), height)
        ]
        if len(parts) == 1:
            slopes, sums = parts[0]
            return slopes.astype(z.dtype, casting="same_kind", copy=False), sums
        slopes = np.concatenate(
            [part[0] for part in parts], dtype=z.dtype, casting="same_kind"
        )
        return slopes, sum((part[1] for part in parts[1:]), parts[0][1])


def combine(answers: Sequence[Answer], scratch: Scratch = FRESH) -> Answer:
    """One answer from those for consecutive runs of pieces."""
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
        return Answer(values, (), sum((answer.sums for answer in rest), first.sums))
