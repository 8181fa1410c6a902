"""The decoder of the cross parity code, which solves one unknown after another.

Each position holds a *strip* of *symbols*, and certain lines across the strips sum to
zero (see `cross_parity`). A line with a single unknown symbol gives that symbol, which
leaves another line with a single unknown: this is *peeling*. `schedule` finds the order
once for each set of missing strips, and `peel` runs it on all groups together.

The paper's Algorithm 1 sweeps down from the top of the strips, and rounding error
grows all the way. The strips are finite, so its mirror image sweeps up from the
bottom. Each sweep gives one half, and the two never use each other's symbols:
their errors would multiply. With three or more strips missing the error grows
fast, so the sweeps also overlap in the middle and are averaged there.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np

Symbol = tuple[int, int]  # position, index in the strip

_DOWN, _UP = 1, -1
#: From this many missing strips on, accuracy is worth extra work.
_MANY = 3


class Schedule(NamedTuple):
    """A decoding, as subtractions in a scratch array with a row per peeled symbol.

    It holds no data, and `cross_parity` caches one for each code and set of answers.
    """

    #: The height of the scratch array.
    rows: int
    #: ``(position, first symbol, end symbol, first row)``: subtract known symbols.
    known: list[tuple[int, int, int, int]]
    #: ``(row, other row)``: subtract a symbol that is already peeled.
    steps: list[tuple[int, int]]
    #: For each wanted position, the rows of its symbols, as each sweep found them.
    down: dict[int, np.ndarray]
    up: dict[int, np.ndarray]
    #: The number of symbols in each wanted strip.
    lengths: dict[int, int]
    #: The number of strips that are missing, wanted or not.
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
    results = []
    rows = 0
    reaches = [3 / 4 if len(missing) >= _MANY else 1 / 2] * 2 if both_ends else [1, 0]
    for direction, reach in zip((_DOWN, _UP), reaches, strict=True):
        parts = {at: _part(strips[at], direction, reach) for at in wanted}
        goals = [(at, index) for at, part in parts.items() for index in part]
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
        found = {at: [row_of[at, i] for i in part] for at, part in parts.items()}
        results.append({at: np.array(found[at], np.intp) for at in wanted})
    lengths = {at: len(strips[at]) for at in wanted}
    return Schedule(rows, known, steps, results[0], results[1], lengths, len(missing))


def _part(strip: range, direction: int, reach: float) -> range:
    """Return the symbols of a strip that one sweep finds: the part ``reach`` of it."""
    if direction == _DOWN:
        return strip[: math.ceil(reach * len(strip))]
    return strip[math.ceil((1 - reach) * len(strip)) :]


def _sweep(
    strips: Sequence[range],
    slopes: Mapping[int, int],
    direction: int,
    goals: Sequence[Symbol],
) -> dict[Symbol, list[Symbol]]:
    """Return the symbols that ``goals`` need, in the order in which to peel them.

    Each comes with the other missing symbols on its line, which are peeled before it.
    """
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
    if not plan.lengths:
        return {}
    dtype = next(iter(answers.values())).dtype
    if plan.missing < _MANY or dtype.kind not in "fc":
        return _subtract(plan, answers)
    peaks = [abs(answer).max(axis=1, keepdims=True) for answer in answers.values()]
    offset = _grid_offset(np.max(peaks, axis=0), dtype)
    leading = {at: (answer + offset) - offset for at, answer in answers.items()}
    rest = _subtract(plan, {at: answers[at] - leading[at] for at in answers})
    return {at: strip + rest[at] for at, strip in _subtract(plan, leading).items()}


def _grid_offset(peak: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return a number that, added and subtracted, leaves only a value's leading bits.

    It suits values up to ``peak``. With three strips missing, the decoder's own
    rounding can outgrow the answers'. So the leading bits are peeled apart from the
    rest, on a grid where sums are exact.
    """
    wide = np.finfo(np.promote_types(dtype, np.float64))
    exponent = np.frexp(peak)[1] + wide.nmant // 2
    offset = np.ldexp(wide.dtype.type(1.5), exponent)
    return np.asarray(offset * (1 + 1j if dtype.kind == "c" else 1))


def _subtract(
    plan: Schedule, answers: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """Run the plan's subtractions, and return the wanted strips."""
    # Symbols first, so that each step works on one contiguous row.
    strips = {at: answer.swapaxes(0, 1).copy() for at, answer in answers.items()}
    sample = next(iter(strips.values()))
    scratch = np.zeros((plan.rows, *sample.shape[1:]), sample.dtype)
    for position, start, stop, row in plan.known:
        scratch[row : row + stop - start] -= strips[position][start:stop]
    rows = list(scratch)
    for row, other in plan.steps:
        rows[row] -= rows[other]
    return {at: _join(plan, at, scratch).swapaxes(0, 1) for at in plan.lengths}


def _join(plan: Schedule, position: int, scratch: np.ndarray) -> np.ndarray:
    """Return one strip from its two sweeps, averaged where they overlap."""
    down, up, length = plan.down[position], plan.up[position], plan.lengths[position]
    overlap = len(down) + len(up) - length
    strip: np.ndarray = scratch[np.concatenate([down, up[overlap:]])]
    if overlap and strip.dtype.kind in "fc":
        both, trust_up = _overlap(plan, position)
        strip[both] += trust_up * (scratch[up[:overlap]] - strip[both])
    return strip


def _overlap(plan: Schedule, position: int) -> tuple[slice, np.ndarray]:
    """Return the symbols that both sweeps find, and the weight of the upward one."""
    length = plan.lengths[position]
    both = slice(length - len(plan.up[position]), len(plan.down[position]))
    # Each sweep counts in inverse proportion to the variance that it has gathered.
    depth = (np.arange(length)[both, None, None] + 0.5) / length
    return both, 1 / (1 + (1 / depth - 1) ** (2 * plan.missing - 4))


def peel_transposed(
    plan: Schedule, weights: Mapping[int, np.ndarray], lengths: Mapping[int, int]
) -> dict[int, np.ndarray]:
    """Run ``plan`` backwards, from weights on the wanted strips to the present ones.

    ``lengths`` has the number of symbols in each present strip.
    """
    if not plan.lengths:
        return {}
    sample = next(iter(weights.values()))
    groups, _, columns = sample.shape
    careful = plan.missing >= _MANY and sample.dtype.kind in "fc"
    dtype = np.promote_types(sample.dtype, np.float64) if careful else sample.dtype
    scratch = np.zeros((plan.rows, groups, columns), dtype)
    for position in plan.lengths:
        _join_transposed(plan, position, weights[position].swapaxes(0, 1), scratch)
    if dtype != sample.dtype or not careful:  # A wider dtype has the bits to spare.
        return _subtract_transposed(plan, scratch, lengths)
    offset = _grid_offset(abs(scratch).max(axis=0), dtype)
    leading = (scratch + offset) - offset
    rest = _subtract_transposed(plan, scratch - leading, lengths)
    strips = _subtract_transposed(plan, leading, lengths)
    return {at: strip + rest[at] for at, strip in strips.items()}


def _join_transposed(
    plan: Schedule, position: int, strip: np.ndarray, scratch: np.ndarray
) -> None:
    """Spread a strip's weights over both sweeps: the transpose of `_join`."""
    down, up = plan.down[position], plan.up[position]
    overlap = len(down) + len(up) - len(strip)
    scratch[np.concatenate([down, up[overlap:]])] = strip
    if overlap and strip.dtype.kind in "fc":
        both, trust_up = _overlap(plan, position)
        scratch[up[:overlap]] = trust_up * strip[both]
        scratch[down[both]] -= scratch[up[:overlap]]


def _subtract_transposed(
    plan: Schedule, scratch: np.ndarray, lengths: Mapping[int, int]
) -> dict[int, np.ndarray]:
    """Run the plan's subtractions backwards, and return the present strips' weights."""
    rows = list(scratch)
    for row, other in reversed(plan.steps):
        rows[other] -= rows[row]
    strips = {
        at: np.zeros((length, *scratch.shape[1:]), scratch.dtype)
        for at, length in lengths.items()
    }
    for position, start, stop, row in plan.known:
        strips[position][start:stop] -= scratch[row : row + stop - start]
    return {at: strip.swapaxes(0, 1) for at, strip in strips.items()}
