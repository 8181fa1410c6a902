"""The peeling decoder: solve, one by one, lines that have a single unknown.

The paper's Algorithm 1 sweeps down from the top of the strips, and rounding error
grows all the way. The strips are finite, so its mirror image sweeps up from the
bottom. Each sweep gives one half, and the two never use each other's symbols:
their errors would multiply.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np

Symbol = tuple[int, int]  # position, index in the strip

_DOWN, _UP = 1, -1


class Schedule(NamedTuple):
    """A decoding, as subtractions in a scratch array with a row per peeled symbol."""

    rows: int
    #: ``(position, first symbol, end symbol, first row)``: subtract known symbols.
    known: list[tuple[int, int, int, int]]
    #: ``(row, other row)``: subtract a symbol that is already peeled.
    steps: list[tuple[int, int]]
    #: For each wanted position, the row of each of its symbols.
    results: dict[int, np.ndarray]
    missing: int


def schedule(
    strips: Sequence[range],
    present: Set[int],
    wanted: Set[int],
    both_ends: bool = True,
) -> Schedule:
    """Plan how to recover the ``wanted`` strips from the ``present`` ones."""
    missing = [position for position in range(len(strips)) if position not in present]
    known: list[tuple[int, int, int, int]] = []
    steps: list[tuple[int, int]] = []
    results: dict[int, list[int]] = {position: [] for position in wanted}
    rows = 0
    for direction in (_DOWN, _UP) if both_ends else (_DOWN,):
        goals = [
            (position, index)
            for position in wanted
            for index in _half(strips[position], direction if both_ends else None)
        ]
        # The first missing strip takes the steepest slope, the last one slope 0.
        slopes = {at: slope for slope, at in enumerate(missing[::-direction])}
        sweep = _sweep(strips, slopes, direction, goals)
        row_of: dict[Symbol, int] = {}
        for position, slope in slopes.items():
            if indices := [index for at, index in sweep if at == position]:
                span = range(min(indices), max(indices) + 1)
                row_of.update({(position, i): rows + i - span.start for i in span})
                for other in present:
                    shift = slope * (position - other) - strips[other].start
                    start = max(span.start + shift, 0)
                    stop = min(span.stop + shift, len(strips[other]))
                    if start < stop:
                        row = rows + start - shift - span.start
                        known.append((other, start, stop, row))
                rows += len(span)
        for symbol, earlier in sweep.items():
            steps.extend((row_of[symbol], row_of[other]) for other in earlier)
        for symbol in goals:
            results[symbol[0]].append(row_of[symbol])
    arrays = {position: np.array(found) for position, found in results.items()}
    return Schedule(rows, known, steps, arrays, len(missing))


def _half(strip: range, direction: int | None) -> range:
    middle = (len(strip) + 1) // 2
    return {None: strip, _DOWN: strip[:middle], _UP: strip[middle:]}[direction]


def _sweep(
    strips: Sequence[range],
    slopes: Mapping[int, int],
    direction: int,
    goals: Sequence[Symbol],
) -> dict[Symbol, list[Symbol]]:
    """The symbols that ``goals`` need, in order, each with the others on its line."""
    lines: dict[Symbol, list[Symbol]] = {}
    pending = list(goals)
    while pending:
        position, index = symbol = pending.pop()
        if symbol not in lines:
            lines[symbol] = [
                (other, at)
                for other in slopes
                if other != position
                and (at := index + slopes[position] * (position - other))
                in strips[other]
            ]
            pending.extend(lines[symbol])
    # The paper's η: how far each strip runs ahead of the one with slope 0.
    lead, ahead, previous = {}, 0, 0
    for position, slope in slopes.items():
        lead[position] = ahead = ahead + slope * abs(position - previous)
        previous = position
    order = sorted(lines, key=lambda s: (direction * s[1] - lead[s[0]], slopes[s[0]]))
    return {symbol: lines[symbol] for symbol in order}


def peel(plan: Schedule, answers: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Run ``plan`` on all groups at once. Strips are ``(groups, symbols, columns)``."""
    if not plan.results:
        return {}
    dtype = next(iter(answers.values())).dtype
    if plan.missing < 3 or dtype.kind not in "fc":
        return _subtract(plan, answers)
    # With three strips missing, the decoder's own rounding can outgrow the
    # answers'. So peel the leading bits apart, on a grid where sums are exact.
    wide = np.promote_types(dtype, np.float64)
    peaks = [abs(answer).max(axis=1, keepdims=True) for answer in answers.values()]
    exponent = np.frexp(np.max(peaks, axis=0))[1] + np.finfo(wide).nmant // 2
    offset = np.ldexp(1.5, exponent) * (1 + 1j if dtype.kind == "c" else 1)
    leading = {at: (answer + offset) - offset for at, answer in answers.items()}
    rest = _subtract(plan, {at: answers[at] - leading[at] for at in answers})
    return {at: strip + rest[at] for at, strip in _subtract(plan, leading).items()}


def _subtract(
    plan: Schedule, answers: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    # Symbols first, so that each step works on one contiguous row.
    strips = {at: answer.swapaxes(0, 1).copy() for at, answer in answers.items()}
    sample = next(iter(strips.values()))
    scratch = np.zeros((plan.rows, *sample.shape[1:]), sample.dtype)
    for position, start, stop, row in plan.known:
        scratch[row : row + stop - start] -= strips[position][start:stop]
    rows = list(scratch)
    for row, other in plan.steps:
        rows[row] -= rows[other]
    return {at: scratch[found].swapaxes(0, 1) for at, found in plan.results.items()}
