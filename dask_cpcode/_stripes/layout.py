"""Decides which rows of A, and which parity, each position holds.

A *position* is the place of one worker. A *stripe* is some rows of A with their parity,
and has a *slot* on each position of one set of workers. Its first s slots hold parity,
and each of the others holds a *strip* of rows. The slots rotate::

                position 0  position 1  position 2  position 3
    stripe 0    parity      rows        rows        rows
    stripe 1    rows        parity      rows        rows
    stripe 2    rows        rows        parity      rows

A stripe with no code holds the same rows in every slot. `schemes` calls `lay_out` to
make a `Layout`, which the scheduler, the clients and the workers then all go by.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from dask_cpcode._codes.base import Code

#: Parity is held as A's floats, as float64 for a float32 A, or as exact integers.
#: "rescaled" is as "float", but scales the rows only if that does not; see `scaling`.
PieceKind = Literal["rows", "float", "wide", "exact", "rescaled"]
#: Rows of A, in order.
Ranges = tuple[range, ...]
#: Given a set's size and a stripe's rows, this returns the code for floats and the code
#: for integers.
Designer = Callable[[int, int], tuple[Code, Code]]

#: Rows stay where they are unless that gives a worker this much more than its part.
UNEVENNESS = 0.02
_MIB = 2**20


class PieceId(NamedTuple):
    """Names a piece in a layout, whichever worker holds it."""

    stripe: int
    slot: int
    kind: PieceKind


@dataclass(frozen=True)
class Stripe:
    """Some rows of A, their code, and the positions that hold them and their parity.

    It is an immutable part of a `Layout`. With no code, every slot has a plain copy.
    """

    #: The position of each slot.
    positions: tuple[int, ...]
    #: The rows of each slot that holds rows. With no code, one entry serves all slots.
    strips: tuple[Ranges, ...]
    code: Code | None = None
    exact_code: Code | None = None
    #: Whether its "float" parity scales the rows.
    scaled: bool = True

    @property
    def parity_slots(self) -> range:
        return range(self.code.stragglers if self.code else 0)

    @property
    def row_slots(self) -> range:
        return range(len(self.parity_slots), len(self.positions))

    def strip_of(self, slot: int) -> int:
        """Return the index in `strips` of the rows that a slot holds."""
        return slot - self.code.stragglers if self.code else 0

    def rows(self, slot: int) -> Ranges:
        """Return the rows of A that a slot holds. It must be one of `row_slots`."""
        return self.strips[self.strip_of(slot)]

    @cached_property
    def heights(self) -> tuple[int, ...]:
        """The number of rows in each strip."""
        return tuple(map(height, self.strips))

    def code_of(self, kind: PieceKind) -> Code:
        code = self.exact_code if kind == "exact" else self.code
        assert code is not None
        return code

    def groups(self, kind: PieceKind) -> int:
        """Return how many groups the code of this kind of parity cuts the rows into."""
        return self.code_of(kind).group_count(max(self.heights))

    def coded_height(self, kind: PieceKind, slot: int) -> int:
        """Return the rows of a slot as the code sees it, padded to whole groups."""
        return self.groups(kind) * self.code_of(kind).job_count(slot)


@dataclass(frozen=True, eq=False)
class Layout:
    """All the stripes of one matrix on n positions.

    It is immutable, names no worker, and is compared by identity. An array keeps its
    layout until it is resized, and the scheduler sends it to every client.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    stragglers: int
    #: Disjoint sets of positions. Every stripe lies inside one.
    sets: tuple[tuple[int, ...], ...]
    stripes: tuple[Stripe, ...]

    @cached_property
    def n(self) -> int:
        return sum(map(len, self.sets))

    @property
    def copies(self) -> bool:
        """Whether the redundancy, if any, is plain copies."""
        return self.stripes[0].code is None

    @property
    def scaled(self) -> bool:
        """Whether there is parity, and it scales the rows."""
        return not self.copies and self.stripes[0].scaled

    @property
    def kinds(self) -> tuple[PieceKind, ...]:
        """The kinds of parity that are built from the start. Others come on demand."""
        if self.copies:
            return ()
        return ("float", "exact") if self.dtype.kind in "biu" else ("float",)

    @cached_property
    def codes(self) -> frozenset[Code]:
        return frozenset(stripe.code for stripe in self.stripes if stripe.code)

    @property
    def amplification(self) -> float:
        """The factor by which decoding can magnify rounding error, at worst."""
        return max((code.amplification for code in self.codes), default=1.0)

    @cached_property
    def set_of(self) -> dict[int, int]:
        """For each position, the index of its set."""
        return {at: index for index, members in enumerate(self.sets) for at in members}

    @cached_property
    def stripes_by_set(self) -> tuple[tuple[int, ...], ...]:
        """For each set, the indices of its stripes."""
        found: list[list[int]] = [[] for _ in self.sets]
        for index, stripe in enumerate(self.stripes):
            found[self.set_of[stripe.positions[0]]].append(index)
        return tuple(map(tuple, found))

    def pieces(self, index: int, kinds: Sequence[PieceKind]) -> list[PieceId]:
        """Return a stripe's pieces of rows, and its pieces of these kinds of parity."""
        stripe = self.stripes[index]
        return [
            *(PieceId(index, slot, "rows") for slot in stripe.row_slots),
            *(PieceId(index, at, kind) for at in stripe.parity_slots for kind in kinds),
        ]

    def rows_of(self, stripes: Iterable[int]) -> list[slice]:
        """Return the rows of A that these stripes hold, as runs that are not empty."""
        strips = (strip for at in sorted(stripes) for strip in self.stripes[at].strips)
        runs = (rows for strip in strips for rows in strip if rows)
        return [slice(rows.start, rows.stop, rows.step) for rows in runs]

    def rows_of_set(self, index: int) -> list[slice]:
        """Return the rows of A that one set of workers holds."""
        return self.rows_of(self.stripes_by_set[index])

    def role(self, position: int) -> str:
        """Return whether a position has "parity" or "data" in its first stripe."""
        first = self.stripes[self.stripes_by_set[self.set_of[position]][0]]
        parity = first.positions[: len(first.parity_slots)]
        return "parity" if position in parity else "data"

    @cached_property
    def first_strips(self) -> tuple[int, ...]:
        """For each stripe, the stripe of `beside` that goes with its first strip."""
        return (0, *itertools.accumulate(len(s.strips) for s in self.stripes))

    def beside(self, columns: int, dtype: np.dtype) -> Layout:
        """Return the layout of an aligned array, such as the targets of a fit.

        Each strip of A becomes a stripe of s + 1 plain copies: one where A's rows are,
        and one with each piece of parity that could stand in for them.
        """
        stripes = []
        for stripe in self.stripes:
            if stripe.code is None:
                stripes.append(stripe)
                continue
            backups = stripe.positions[: self.stragglers]
            for slot in stripe.row_slots:
                positions = (stripe.positions[slot], *backups)
                stripes.append(Stripe(positions, (stripe.rows(slot),)))
        shape = (self.shape[0], columns)
        return Layout(shape, dtype, self.stragglers, self.sets, tuple(stripes))


def height(ranges: Ranges) -> int:
    """Return the number of rows in these ranges."""
    return sum(map(len, ranges))


def placed(ranges: Ranges) -> Iterator[tuple[slice, slice]]:
    """Yield, for each range, where its rows are in A and where in the piece."""
    at = 0
    for rows in ranges:
        yield slice(rows.start, rows.stop, rows.step), slice(at, at + len(rows))
        at += len(rows)


def cut_ranges(ranges: Ranges, start: int, stop: int) -> Ranges:
    """Return the rows from place ``start`` up to place ``stop`` among ``ranges``."""
    if len(ranges) == 1:
        return (ranges[0][start:stop],)
    parts = (
        rows[max(0, start - here.start) : max(0, stop - here.start)]
        for rows, (_, here) in zip(ranges, placed(ranges), strict=True)
    )
    return tuple(filter(None, parts))


def overlaps(edges: Sequence[int], ranges: Ranges) -> Iterator[tuple[int, range, int]]:
    """Yield each chunk that ``ranges`` meet, given the chunks' first rows as ``edges``.

    Each item has the chunk's index, the rows within the chunk, and the row of the piece
    at which those begin.
    """
    at = 0
    for rows in ranges:
        while rows:
            index = bisect.bisect_right(edges, rows.start) - 1
            count = len(range(rows.start, min(rows.stop, edges[index + 1]), rows.step))
            first = rows.start - edges[index]
            yield (
                index,
                range(first, first + (count - 1) * rows.step + 1, rows.step),
                at,
            )
            rows, at = rows[count:], at + count


def shared_rows(first: range, second: range) -> range:
    """Return the rows that are in both ranges."""
    step = math.lcm(first.step, second.step)
    later = first[len(range(first.start, second.start, first.step)) :]
    start = next((row for row in later[: step // first.step] if row in second), None)
    return (
        range(0) if start is None else range(start, min(first.stop, second.stop), step)
    )


def places(some: range, rows: range, offset: int = 0) -> range:
    """Return the indices of ``some`` within ``rows``, counted from ``offset``."""
    step = some.step // rows.step if len(some) > 1 else 1
    start = offset + rows.index(some[0])
    return range(start, start + (len(some) - 1) * step + 1, step)


class Cutting(NamedTuple):
    """The settings for one call of `lay_out`, which decide the sizes of the pieces."""

    #: The bytes of A, in the dtype of its parity.
    nbytes: float
    #: The most threads that a worker has.
    threads: int = 1
    #: The most bytes of rows in a stripe, as a single worker builds its parity.
    stripe_bytes: float = 64 * _MIB
    #: Whether neighbouring rows are coded together, as sparse parity needs.
    interleave: bool = False
    #: Whether the slots rotate over the positions. If not, a set has a single stripe,
    #: which needs less padding when there are few rows.
    rotate: bool = True
    unevenness: float = UNEVENNESS
    #: The rows of each position, where equal numbers would be unequal work.
    quotas: Sequence[int] | None = None
    scaled: bool = True


def lay_out(
    shape: tuple[int, int],
    dtype: np.dtype,
    sets: Sequence[Sequence[int]],
    stragglers: int,
    designer: Designer | None,
    cutting: Cutting,
    chunks: Sequence[tuple[int, int | None]] = (),
) -> Layout:
    """Cut a matrix into stripes, which hold plain copies if there is no ``designer``.

    ``chunks`` are the heights of A's chunks, each with the position that has it.
    """
    n = sum(map(len, sets))
    # For each stripe: all its positions, and those that get a strip of their own.
    frames = [
        (positions, positions[stragglers:] if designer else positions[:1])
        for members in sets
        for positions in _stripe_positions(
            members, stragglers, bool(designer), cutting, n
        )
    ]
    if cutting.interleave and designer:
        # In whole turns, so that rows that alternate in size even out over the workers.
        turns = _even_parts(
            -(-shape[0] * len(frames) // sum(len(d) for _, d in frames)), len(frames)
        )
        heights = [t * len(data) for t, (_, data) in zip(turns, frames, strict=True)]
        heights[-1] += max(0, shape[0] - sum(heights))
        spans = _cut((range(shape[0]),), heights)
        strips = [
            tuple(
                tuple(rows[at :: len(data)] for rows in span) for at in range(len(data))
            )
            for span, (_, data) in zip(spans, frames, strict=True)
        ]
    else:
        counts = np.bincount([at for _, data in frames for at in data], minlength=n)
        quotas = np.zeros(n, int)
        quotas[counts > 0] = _even_parts(shape[0], int(np.count_nonzero(counts)))
        if cutting.quotas:
            quotas, chunks = np.array(cutting.quotas), ()
        shares = deal(chunks or [(shape[0], None)], quotas.tolist(), cutting.unevenness)
        pieces = [
            iter(_cut(share, _even_parts(height(share), count)))
            for share, count in zip(shares, counts.tolist(), strict=True)
        ]
        strips = [tuple(next(pieces[at]) for at in data) for _, data in frames]

    tallest = max(height(ranges) for stripe in strips for ranges in stripe)
    codes = {
        size: designer(size, (size - stragglers) * tallest)
        if designer
        else (None, None)
        for size in {len(positions) for positions, _ in frames}
    }
    stripes = tuple(
        Stripe(positions, rows, code, exact_code, cutting.scaled)
        for (positions, _), rows in zip(frames, strips, strict=True)
        for code, exact_code in [codes[len(positions)]]
    )
    return Layout(shape, dtype, stragglers, tuple(map(tuple, sets)), stripes)


def _stripe_positions(
    members: Sequence[int], stragglers: int, coded: bool, cutting: Cutting, n: int
) -> Iterator[tuple[int, ...]]:
    """Yield, for each stripe of one set, the position of each slot."""
    size, share = len(members), cutting.nbytes / n
    strips = size - stragglers if coded else 1
    # Evenly spaced copies put the same rows on the same few workers, so that one answer
    # from each such team suffices.
    steps = range(size) if coded else range(0, size * (stragglers + 1), size)
    offsets = [step // (1 if coded else stragglers + 1) for step in steps]
    # Enough pieces for every thread, and for a slow worker to take some of them.
    least = min(max(cutting.threads, 4), share / (2 * _MIB))
    largest = min(32 * _MIB, cutting.stripe_bytes / strips)
    rounds = max(1, math.ceil(max(least, share / largest) / strips))
    for turn in range(size * rounds) if cutting.rotate else [0]:
        yield tuple(members[(turn + offset) % size] for offset in offsets)


def deal(
    chunks: Sequence[tuple[int, int | None]], quotas: Sequence[int], unevenness: float
) -> list[Ranges]:
    """Return each position's rows, moving as few as possible.

    A position keeps the rows of the chunks that it has, unless they exceed its quota by
    more than the part ``unevenness``. All other rows go to positions below their quota.
    """
    held = [0] * len(quotas)
    for rows, position in chunks:
        if position is not None:
            held[position] += rows
    keeps = [
        has if has <= quota * (1 + unevenness) else quota
        for has, quota in zip(held, quotas, strict=True)
    ]
    needs = [max(0, quota - kept) for quota, kept in zip(quotas, keeps, strict=True)]
    shares: list[list[range]] = [[] for _ in quotas]
    loose, start = [], 0
    for rows, position in chunks:
        kept = 0
        if position is not None:
            kept = min(rows, keeps[position])
            keeps[position] -= kept
            shares[position].append(range(start, start + kept))
        loose.append(range(start + kept, start + rows))
        start += rows
    return [
        _merged([*share, *moved])
        for share, moved in zip(shares, _cut(_merged(loose), needs), strict=True)
    ]


def _merged(ranges: Sequence[range]) -> Ranges:
    """Return the ranges in order, with those that touch joined into one."""
    merged: list[range] = []
    for rows in sorted(filter(None, ranges), key=lambda rows: rows.start):
        joins = merged and merged[-1].stop == rows.start
        merged.append(range(merged.pop().start, rows.stop) if joins else rows)
    return tuple(merged)


def _even_parts(total: int, parts: int) -> list[int]:
    """Split ``total`` into numbers that differ by 1 at most."""
    return [total // parts + (at < total % parts) for at in range(parts)]


def _cut(ranges: Ranges, heights: Sequence[int]) -> list[Ranges]:
    """Cut ``ranges`` into consecutive parts of these heights. The last may be short."""
    left, parts = [rows for rows in reversed(ranges) if rows], []
    for wanted in heights:
        part = []
        while wanted and left:
            rows = left.pop()
            part.append(rows[:wanted])
            left += [rows[wanted:]] if len(rows) > wanted else []
            wanted -= len(part[-1])
        parts.append(tuple(part))
    return parts
