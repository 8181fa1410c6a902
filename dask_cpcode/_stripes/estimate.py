"""Estimates what each position will hold and be sent, without encoding the matrix.

`schemes` compares layouts by these figures, and `plan` shows them. For a dense matrix
they follow from the shape. Sparse parity *fills in*, as a sum of rows has the entries
of them all. So workers take a `Census` of some chunks by encoding a sample of their
rows, and `joined` extends that to the whole matrix.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dask_cpcode._codes.base import Code
from dask_cpcode._stripes import blocks, parity
from dask_cpcode._stripes.blocks import Block, Sparse
from dask_cpcode._stripes.layout import Layout, PieceKind, Ranges, Stripe, height
from dask_cpcode._stripes.used_columns import mark

#: About how many nonzeros of a block, and how many groups at least, are trial-encoded.
_SAMPLE_NONZEROS, _SAMPLE_GROUPS = 100_000, 4
#: The most groups in a sample, and the most places where a block's entries are counted.
_MOST_GROUPS, _MOST_EDGES = 1024, 2048
#: The most entries of a block whose columns are counted.
_MOST_COUNTED = 2**24


class Profile(NamedTuple):
    """A cumulative count down the rows: ``totals[i]`` lie above row ``edges[i]``.

    Between the edges it is interpolated. It is a part of a `Census`.
    """

    edges: np.ndarray
    totals: np.ndarray

    def within(self, ranges: Ranges) -> float:
        """Return the estimated count in these rows."""
        ends = [(rows.start, rows.start + len(rows) * rows.step) for rows in ranges]
        counts = np.diff(np.interp(np.reshape(ends, (-1, 2)), *self))[:, 0]
        return float((counts / [rows.step for rows in ranges]).sum())


class Census(NamedTuple):
    """The stored entries of a sparse matrix, and those that its parity would have.

    It is taken once, before the matrix is laid out, and the scheduler keeps it with the
    array in case that is resized.
    """

    entries: Profile
    #: By the name of the scheme, a profile for each slot of parity.
    parity: Mapping[str, list[Profile]]
    #: The largest magnitude in an integer matrix, which decides its parity's width.
    peak: float
    #: By row, the entries of the few rows that outweigh the rest. No profile counts
    #: them.
    heavy: Mapping[int, int]
    #: For each sample, the columns that a run of rows uses, by its height.
    columns: Sequence[Profile]


class WorkerLoad(NamedTuple):
    """The entries and the bytes that each position would hold, as `load` finds them."""

    entries: np.ndarray
    nbytes: np.ndarray


def codes_of(layouts: Mapping[str, Layout]) -> dict[str, Code]:
    """Return the codes that these layouts use, by the name of their scheme."""
    firsts = (layout.stripes[0] for layout in layouts.values())
    return {
        code.scheme: code
        for stripe in firsts
        for code in (stripe.exact_code, stripe.code)
        if code
    }


def census(block: Block, codes: Mapping[str, Code], dtype: np.dtype) -> Census | None:
    """Return the census of a sparse block, or None for a dense one."""
    if isinstance(block, np.ndarray):
        return None
    rows = block.shape[0]
    edges = np.unique(np.linspace(0, rows, min(rows, _MOST_EDGES) + 1).astype(int))
    peak = 0.0
    if dtype.kind in "biu":
        peak = max(float(block.data.max(initial=0)), -float(block.data.min(initial=0)))
    heavy = _heavy_rows(block)
    if heavy:
        block = _without_rows(block, list(heavy))
    coded = {scheme: _trial_encode(block, code) for scheme, code in codes.items()}
    entries = Profile(edges, block.indptr[edges].astype(float))
    return Census(entries, coded, peak, heavy, [_columns_by_height(block)])


def _columns_by_height(block: Sparse) -> Profile:
    """Count the columns in use, in ever taller runs of rows around the middle entry."""
    (rows, width), pointers = block.shape, block.indptr
    middle = int(pointers.searchsorted(pointers[-1] // 2))
    most = min(rows, _MOST_COUNTED * rows // max(block.nnz, 1))
    heights, counts = [0], [0]
    for run in sorted({most // 4**power for power in range(6)} - {0}):
        first = min(max(middle - run // 2, 0), rows - run)
        indices = block.indices[pointers[first] : pointers[first + run]]
        heights.append(run)
        counts.append(_distinct(indices, width))
    return Profile(np.array(heights), np.array(counts, float))


def _distinct(indices: np.ndarray, width: int) -> int:
    """Return how many different column indices there are."""
    if 64 * len(indices) < width:
        return len(np.unique(indices))
    mask = np.zeros(width, bool)
    mark(mask, indices)
    return int(np.count_nonzero(mask))


def _heavy_rows(block: Sparse) -> dict[int, int]:
    """Return the entries, by row, of rows so full that they would skew a sample."""
    least = max(block.nnz // 200, 50 * block.nnz // max(block.shape[0], 1), 100)
    marks = np.arange(0, block.nnz, least, dtype=block.indptr.dtype)
    rows = np.unique(block.indptr.searchsorted(marks, "right") - 1)
    counts = block.indptr[rows + 1] - block.indptr[rows]
    return {int(row): int(n) for row, n in zip(rows, counts, strict=True) if n >= least}


def _without_rows(block: Sparse, rows: list[int]) -> Sparse:
    """Return the pattern of a block's entries, with these rows emptied."""
    counts, light = np.diff(block.indptr), np.ones(block.shape[0], bool)
    light[rows] = False
    indices = block.indices[np.repeat(light, counts)]
    pointers = np.append(0, np.cumsum(counts * light))
    values = np.ones(len(indices), bool)
    return scipy.sparse.csr_array((values, indices, pointers), block.shape)


def _trial_encode(block: Sparse, code: Code) -> list[Profile]:
    """Estimate the entries of each slot of parity, by encoding some of the groups."""
    rows, size = block.shape[0], code.group_rows
    if not block.nnz:
        return [Profile(np.array([0, rows]), np.zeros(2))] * code.stragglers
    # Groups are drawn in proportion to their nonzeros, so heavy ones are not missed.
    ends = np.append(block.indptr[:-1:size], block.indptr[-1])
    nonzeros = np.diff(ends)
    chosen = filled = np.flatnonzero(nonzeros)
    draws = _SAMPLE_NONZEROS * len(chosen) // block.nnz
    draws = min(max(_SAMPLE_GROUPS, draws), _MOST_GROUPS)
    if draws < len(chosen):
        marks = np.arange(draws) + np.random.default_rng(0).random(draws)
        chosen = np.unique(ends.searchsorted(marks * (block.nnz / draws), "right") - 1)
    picked = (chosen[:, None] * size + np.arange(size)).ravel()
    sample = block[picked[picked < rows]]
    # Random values, so that sums do not cancel.
    values = 1 + np.random.default_rng(0).random(sample.nnz)
    sample = scipy.sparse.csr_array(
        (values, sample.indices, sample.indptr), sample.shape
    )
    slots = range(code.stragglers)
    strips = [sample[at :: code.k] for at in range(code.k)]
    coded = parity.encode_sparse(
        strips, None, code, slots, np.dtype(float), len(chosen)
    )
    kept = np.unique(np.linspace(0, len(nonzeros), _MOST_EDGES + 1).astype(int))
    profiles = []
    for slot in slots:
        pointers = scipy.sparse.csr_array(coded[slot]).indptr
        ratios = np.diff(pointers[:: code.job_count(slot)]) / nonzeros[chosen]
        # Each group fills in as the sampled ones near it do.
        by_group = np.interp(filled, chosen, ratios)
        totals = np.append(0, np.cumsum(by_group * nonzeros[filled]))
        edges = np.minimum(kept * size, rows)
        profiles.append(Profile(edges, totals[filled.searchsorted(kept)]))
    return profiles


def census_of_chunks(
    codes: Mapping[str, Code],
    dtype: np.dtype,
    width: int,
    turned: bool,
    *chunks: object,
) -> Census | None:
    """Return the census of whole rows of chunks, given ``width`` chunks to a row.

    If ``turned``, each chunk is transposed first.
    """
    chunks = tuple(map(blocks.turned, chunks)) if turned else chunks
    parts = [scipy.sparse.csr_array(blocks.as_block(chunk)) for chunk in chunks]
    lines = [parts[at : at + width] for at in range(0, len(parts), width)]
    if len(parts) > 1:
        parts = [scipy.sparse.block_array(lines, format="csr")]
    return census(parts[0], codes, dtype)


def joined(parts: Mapping[int, Census], rows: int) -> Census:
    """Return the census of all ``rows``, given some runs' by their first rows."""
    ordered = sorted(parts.items(), key=lambda item: item[0])

    def join(profiles: list[Profile]) -> Profile:
        starts = [start for start, _ in ordered]
        edges, totals = [np.zeros(1)], [np.zeros(1)]
        for start, end, (own, counts) in zip(
            starts, [*starts[1:], rows], profiles, strict=True
        ):
            # Rows that were not sampled are like the nearest run above, or the first.
            density = counts[-1] / max(own[-1], 1)
            before = totals[-1][-1] + density * (start - edges[-1][-1])
            after = counts[-1] + density * (end - start - own[-1])
            edges.append(np.append(start + own, end))
            totals.append(before + np.append(counts, after))
        return Profile(np.concatenate(edges), np.concatenate(totals))

    found = [part for _, part in ordered]
    coded = {
        name: [
            join(list(slot))
            for slot in zip(*(part.parity[name] for part in found), strict=True)
        ]
        for name in found[0].parity
    }
    heavy = {start + row: n for start, part in ordered for row, n in part.heavy.items()}
    entries, peak = join([p.entries for p in found]), max(p.peak for p in found)
    columns = [profile for part in found for profile in part.columns]
    return Census(entries, coded, peak, heavy, columns)


def matrix_bytes(
    shape: tuple[int, int], dtype: np.dtype, counted: Census | None
) -> float:
    """Return the bytes of a matrix: as CSR if it has a census, and else dense."""
    if counted is None:
        return float(shape[0] * shape[1] * dtype.itemsize)
    entries = counted.entries.totals[-1] + sum(counted.heavy.values())
    return float(entries * (dtype.itemsize + 4) + 4 * shape[0])


def load(layout: Layout, counted: Census | None) -> WorkerLoad:
    """Return what each position would hold, including rows that it has already.

    ``counted`` is None for a dense A.
    """
    entries, nbytes = np.zeros(layout.n), np.zeros(layout.n)
    columns, index_bytes = layout.shape[1], 4 * (counted is not None)

    def add(position: int, rows: int, count: float, itemsize: int) -> None:
        nbytes[position] += count * (itemsize + index_bytes) + rows * index_bytes

    for stripe in layout.stripes:
        heavy = [
            sum(n for row, n in counted.heavy.items() for rows in strip if row in rows)
            if counted
            else 0
            for strip in stripe.strips
        ]
        for slot in stripe.row_slots:
            rows = stripe.heights[stripe.strip_of(slot)]
            count = (
                counted.entries.within(stripe.rows(slot)) if counted else rows * columns
            )
            count += heavy[stripe.strip_of(slot)]
            entries[stripe.positions[slot]] += count
            add(stripe.positions[slot], rows, count, layout.dtype.itemsize)
        for kind in layout.kinds:
            code, tallest = stripe.code_of(kind), max(stripe.heights)
            for slot in stripe.parity_slots:
                rows = stripe.coded_height(kind, slot)
                position, count = stripe.positions[slot], rows * columns
                if counted:
                    profile = counted.parity[code.scheme][slot]
                    count = sum(map(profile.within, stripe.strips))
                if any(heavy):  # A row is in as many jobs as its strip's first one.
                    uses = np.bincount(code.jobs(slot).row, minlength=code.k)[: code.k]
                    count += int(uses @ heavy)
                add(position, rows, count, _itemsize(layout, stripe, kind, counted))
                if kind == "float":
                    entries[position] += count
                    nbytes[position] += 2 * code.k * tallest  # The rows' exponents.
    return WorkerLoad(entries, nbytes)


def traffic(layout: Layout, counted: Census | None) -> np.ndarray:
    """Return the bytes to and from each position in a healthy product with a vector."""
    width = layout.shape[1]
    shares: list[list[range]] = [[] for _ in range(layout.n)]
    for stripe in layout.stripes:
        for slot in stripe.row_slots[: 1 if layout.copies else None]:
            shares[stripe.positions[slot]] += filter(None, stripe.rows(slot))
    entries = [
        height(share) + min(width, _columns_used(share, counted) if counted else width)
        for share in map(tuple, shares)
    ]
    return np.multiply(entries, blocks.float_dtype(layout.dtype).itemsize)


def _columns_used(share: Ranges, counted: Census) -> float:
    """Estimate in how many columns the sparse rows of one position have entries."""
    # Rows that are interleaved with those of other positions use about all the columns
    # of their span.
    spans: list[range] = []
    for rows in sorted(share, key=lambda rows: rows.start):
        joins = spans and rows.start < spans[-1].stop + 2 * rows.step - 1
        spans.append(range(spans.pop().start if joins else rows.start, rows[-1] + 1))
    heights = np.array([len(span) for span in spans])
    used = sum(_extended(profile, heights).sum() for profile in counted.columns)
    heavy = sum(n for row, n in counted.heavy.items() for rows in share if row in rows)
    return float(
        min(used / len(counted.columns), counted.entries.within(share)) + heavy
    )


def _extended(profile: Profile, heights: np.ndarray) -> np.ndarray:
    """Evaluate a profile at these heights. Past its last edge, its last slope holds."""
    edges, totals = profile
    slope = np.diff(totals[-2:]).sum() / max(1, np.diff(edges[-2:]).sum())
    beyond = slope * np.maximum(heights - edges[-1], 0)
    return np.asarray(np.interp(heights, edges, totals) + beyond)


def _itemsize(
    layout: Layout, stripe: Stripe, kind: PieceKind, counted: Census | None
) -> int:
    """Estimate the bytes of an entry of parity. Integers take the narrowest type."""
    if kind != "exact":
        return parity.dtype_of(kind, layout.dtype).itemsize
    peak = counted.peak if counted else 2.0 ** (8 * layout.dtype.itemsize - 1)
    largest = peak * stripe.code_of(kind).k ** 0.5 * 2
    return int(2 ** np.searchsorted([2**7, 2**15, 2**31], largest, side="right"))
