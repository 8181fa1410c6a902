"""What a product asks of one worker, and the arithmetic that answers it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from dask_cpcode._stripes import kernels
from dask_cpcode._stripes.footprint import Footprint
from dask_cpcode._stripes.kernels import Total, Weights
from dask_cpcode._stripes.pieces import Parity, Piece, Rows
from dask_cpcode._stripes.scratch import FRESH, Scratch

#: ``(rows @ x, the table's rows)`` to the weights of the transpose, and sums.
#: It is picklable and pure; see `losses`. It may have a method ``shortcut(rows,
#: table)``, which gives ``rows.H @ step(rows @ x)`` and the sums by a quicker way,
#: or None. Where a worker is late, the step itself is used.
Step = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
#: What a step adds up over the rows.
Sums = np.ndarray | float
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
    #: The only columns that the pieces use. A sum then has only those, and x may too.
    used: Footprint | None = None

    @property
    def columns(self) -> int:
        return int((self.weights[0][0] if self.x is None else self.x).shape[1])

    def narrowed(self) -> Order:
        """As it travels."""
        if self.used is None or self.x is None:
            return self
        return self._replace(x=self.used.pick(self.x))

    def widened(self, scratch: Scratch = FRESH) -> Order:
        """As it is carried out. Where no piece looks, x then holds anything."""
        if self.used is None:
            return self
        x, used = self.x, scratch.recall(self.used, 8 * self.used.count)
        if x is not None and len(x) < used.width:
            whole = scratch.empty((used.width, x.shape[1]), x.dtype)
            used.put(x, whole)
            x = whole
        return self._replace(x=x, used=used)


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
    #: The columns that a sum has, if not all. The client knows them from its order.
    used: Footprint | None = None


@dataclass(slots=True)
class Landing:
    """What the values of an answer can be, and where they may be received."""

    dtype: np.dtype
    heights: range
    columns: int
    #: Whether a step may give other columns.
    open: bool = False
    #: Their place in the result. Once this is None, nothing more is written there.
    into: np.ndarray | None = None


def carry_out(order: Order, run: Run, scratch: Scratch = FRESH) -> Answer:
    """The answer for some pieces of an order that has been `Order.widened`."""
    x, sweep = order.x, order.sweep
    with np.errstate(all="ignore"):
        if x is not None and sweep is None:
            heights = tuple([piece.shape[0] for _, piece, _ in run])
            values, at = scratch.empty((sum(heights), x.shape[1]), x.dtype), 0
            for (_, piece, _), height in zip(run, heights, strict=True):
                kernels.multiply(piece, x, values[at : (at := at + height)])
            return Answer(values, heights)
        total = Total(run[0][1].shape[1], order.used, scratch)
        if x is None or sweep is None:
            for at, piece, _ in run:
                total.add(piece, order.weights[at])
            return Answer(total.result(order.weights[0][0]))
        sums: Sums = 0.0
        for _, piece, table in run:
            sums = sums + _sweep(piece, table, x, sweep, total)
        values = total.result(x[:, :1] if sweep.step else x)
        return Answer(values.conj() if sweep.conjugate else values, (), sums)


def _sweep(
    piece: Piece, table: Piece | None, x: np.ndarray, sweep: Sweep, total: Total
) -> Sums:
    """Add a piece's part to ``total``, conjugated if the sweep is."""
    assert isinstance(piece, Rows)
    assert not isinstance(table, Parity)
    beside = np.asarray(table.joined()) if table else np.empty((piece.shape[0], 0))
    shortcut = getattr(sweep.step, "shortcut", None)
    adjoint = sweep.conjugate or piece.dtype.kind != "c"
    sums: Sums = 0.0
    if not piece.shape[0]:
        return sums
    if shortcut and adjoint and (found := shortcut(piece.joined(), beside)) is not None:
        product = np.asarray(found[0], x.dtype)
        total.values(product)[:] += product.conj() if sweep.conjugate else product
        return cast(Sums, found[1])
    for rows, band in piece.bands(x.shape[1]):
        z = np.empty((band.shape[0], x.shape[1]), x.dtype)
        kernels.multiply(band, x, z)
        if sweep.step:
            z, more = apply_step(sweep.step, z, beside[rows])
            sums = sums + more
        total.add(band, (z.conj() if sweep.conjugate else z,))
    return sums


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
