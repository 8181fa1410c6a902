"""Chooses the scheme and the layout for a matrix.

A *scheme* is one of the codes in `_codes`, or "replicate" for plain copies. With
``scheme="auto"``, the `SchemeChooser` lays the matrix out under each, and takes the
first that is accurate and costs little more memory and traffic than the best. `coded`
and `plan` use it, and so does the scheduler when it resizes an array.
"""

from __future__ import annotations

import contextlib
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dask_cpcode._codes import sizing
from dask_cpcode._codes.base import Code
from dask_cpcode._stripes import blocks, estimate
from dask_cpcode._stripes.layout import UNEVENNESS, Cutting, Layout, lay_out
from dask_cpcode._stripes.spec import Spec

#: A scheme is compact up to this multiple of another's load on the busiest worker.
_COMPACT = 1.1
#: Sparse rows move if a worker would hold more than this multiple of the mean.
_UNEVEN = 1.08
#: So few bytes on a worker neither sway the choice nor deserve a warning.
NEGLIGIBLE = 2**16
#: A byte that travels in every product weighs as much as so many that are only held.
_TRAFFIC_WEIGHT = 64


def goes_by_columns(matrix: object) -> bool:
    """Return whether to stripe a matrix's columns rather than its rows.

    That suits a wide matrix whose chunks have whole columns. No chunk must then move,
    and x is split among the workers, not sent to each.
    """
    chunks: Sequence[Sequence[float]] = getattr(matrix, "chunks", ((), ()))
    heights, widths = chunks
    return len(heights) == 1 < len(widths) and 0 < 2 * heights[0] <= sum(widths)


def sample_rows(
    heights: Sequence[int], codes: Mapping[str, Code], most: int | None
) -> list[tuple[int, slice]]:
    """Return up to ``most`` evenly spread runs of chunks to take a census of.

    Each is its first row and a slice of the chunks, and is tall enough for a few groups
    of any of the codes if the matrix is.
    """
    least = 4 * max((code.group_rows for code in codes.values()), default=1)
    edges, runs, first = [0, *itertools.accumulate(heights)], [], 0
    for end in range(1, len(edges)):
        last = end == len(heights)
        if last or min(edges[end] - edges[first], edges[-1] - edges[end]) >= least:
            runs.append((edges[first], slice(first, end)))
            first = end
    count = min(most or len(runs), len(runs))
    return [runs[(2 * at + 1) * len(runs) // (2 * count)] for at in range(count)]


class Capacity(NamedTuple):
    """The threads and the free memory of one worker, when a layout is chosen."""

    threads: int
    #: The bytes that building parity may take, and that rows moved to the worker may.
    build: float
    rows: float


class LayoutInputs(NamedTuple):
    """What the scheduler needs to estimate the sizes of pieces, and to resize.

    The client works it out when it encodes A, and the scheduler keeps it with the
    array.
    """

    request: sizing.CodeRequest
    sparse: bool
    census: estimate.Census | None
    #: The bytes of A, and how much heavier a row of parity is than one of A's.
    nbytes: float
    fill: float


@dataclass
class SchemeChooser:
    """Compares schemes for one matrix on some workers, before any parity is built.

    It is made for one choice and then dropped, and caches the layouts that it tries.
    """

    request: sizing.CodeRequest
    shape: tuple[int, int]
    dtype: np.dtype
    sparse: bool
    stragglers: int
    sets: sizing.Sets
    workers: Sequence[Capacity] = ()
    #: The heights of A's chunks, each with the position that has it.
    chunks: Sequence[tuple[int, int | None]] = ()
    #: None for a dense matrix, and for a sparse one that has not been sampled.
    census: estimate.Census | None = None
    #: The bytes of a sparse matrix by a few of its chunks, in case no census comes.
    rough_nbytes: float = 0.0
    _layouts: dict[tuple[str, float], Layout] = field(default_factory=dict)

    @property
    def nbytes(self) -> float:
        """The bytes of the matrix, or 0 for a sparse one that has not been sampled."""
        if self.sparse and self.census is None:
            return self.rough_nbytes
        return estimate.matrix_bytes(self.shape, self.dtype, self.census)

    @property
    def _short_of_memory(self) -> bool:
        """Whether some worker lacks the free memory to take in a whole share."""
        share = self.nbytes / sum(map(len, self.sets))
        return any(worker.rows < 2 * share for worker in self.workers)

    def _unevenness(self) -> float:
        """Return the part by which a worker's rows may exceed its quota, and stay.

        There is no limit if the workers that have too few lack the memory for more.
        """
        has = np.zeros(len(self.workers))
        for rows, position in self.chunks if self.workers else ():
            if position is not None:
                has[position] += rows * self.nbytes / max(1, self.shape[0])
        for worker, held in zip(self.workers, has, strict=True):
            if has.any() and worker.rows < 3 * (has.mean() - held):
                return np.inf
        return 0 if self.request.storage else UNEVENNESS

    def layout(self, scheme: str) -> Layout:
        """Return a scheme's layout, or raise `ValueError` if it exceeds storage."""
        key = (scheme, self.nbytes)
        if key not in self._layouts:
            layout = self._lay_out(scheme, rotate=True)
            allowed = (self.request.storage or np.inf) * self.shape[0]
            if not layout.copies and _most_rows(layout) > allowed:
                layout = min(
                    layout, self._lay_out(scheme, rotate=False), key=_most_rows
                )
            if layout.copies and self.census and not self._short_of_memory:
                layout = self._balanced_by_entries(layout, scheme, self.census)
            self._layouts[key] = layout
        return self._layouts[key]

    def _balanced_by_entries(
        self, layout: Layout, scheme: str, census: estimate.Census
    ) -> Layout:
        """Cut plain copies by their nonzeros, if equal rows would overload a worker."""
        held = estimate.load(layout, census).nbytes
        if held.max() <= _UNEVEN * held.mean():
            return layout
        edges, totals = census.entries
        weights = totals + edges / 3  # A row's pointer takes a third of an entry.
        cuts = np.interp(np.linspace(0, weights[-1], layout.n + 1), weights, edges)
        return self._lay_out(scheme, True, np.diff(cuts.round().astype(int)).tolist())

    def _lay_out(
        self, scheme: str, rotate: bool, quotas: Sequence[int] | None = None
    ) -> Layout:
        n, stragglers = sum(map(len, self.sets)), self.stragglers

        def design(size: int, rows: int) -> tuple[Code, Code]:
            integers = self.dtype.kind in "biu"
            return self.request.codes(
                scheme, n, size, size - stragglers, rows, integers
            )

        if scheme == "replicate":
            self.request.check_copies(n, stragglers)
        widening = blocks.float_dtype(self.dtype).itemsize / self.dtype.itemsize
        limits = [worker.build for worker in self.workers]
        cutting = Cutting(
            self.nbytes * widening,
            max((worker.threads for worker in self.workers), default=1),
            min([Cutting(0).stripe_bytes, *limits]),
            self.sparse,
            rotate,
            self._unevenness(),
            quotas,
            self.request.scaled,
        )
        designer = design if stragglers and scheme != "replicate" else None
        return lay_out(
            self.shape,
            self.dtype,
            self.sets,
            stragglers,
            designer,
            cutting,
            self.chunks,
        )

    def layouts(self, schemes: Iterable[str]) -> dict[str, Layout]:
        """Return the layouts of those schemes that can meet ``storage``."""
        found = {}
        for scheme in schemes:
            with contextlib.suppress(ValueError):
                found[scheme] = self.layout(scheme)
        return found

    def load(self, scheme: str) -> estimate.WorkerLoad:
        return estimate.load(self.layout(scheme), self.census)

    def traffic(self, scheme: str) -> float:
        """Return the bytes that travel in a healthy product, over all workers."""
        return float(estimate.traffic(self.layout(scheme), self.census).sum())

    def is_accurate(self, scheme: str) -> bool:
        """Return whether decoding under this scheme keeps the documented accuracy."""
        codes = self.layout(scheme).codes
        return all(sizing.keeps_promise(code, self.dtype) for code in codes)

    def contenders(self) -> list[str]:
        """Return the schemes to compare, with the preferred one first.

        If none can meet ``storage``, this raises the error of the one that was wanted.
        """
        if self.request.scheme != "auto":
            self.layout(self.request.scheme)
            return list(self.layouts([self.request.scheme, "replicate"]))
        schemes = ["quaternion", "replicate"]
        if self.layouts(["cp"]) and self.is_accurate("cp"):
            # Quaternions fill sparse parity in more than CP does.
            schemes = ["cp", *schemes[self.sparse :]]
        found = list(self.layouts(schemes))
        if not found:
            self.layout("cp")
        return found

    def choose(self) -> tuple[str, str]:
        """Return the scheme, and why ``"auto"`` takes it, or "" if the user chose."""
        first, *others = self.contenders()
        if self.request.scheme != "auto":
            return first, ""
        if not self.stragglers:
            return first, "nothing is coded"
        if self.sparse and self.census is None and others:
            return others[-1], "no sample of A came in time, and copies are safe"

        if self.sparse and self._short_of_memory and "replicate" in others:
            return "replicate", "too little memory is free to rearrange A"

        def held(scheme: str) -> float:
            if self.sparse:
                return float(self.load(scheme).nbytes.max())
            row_bytes = self.shape[1] * self.dtype.itemsize
            return max(_most_rows(self.layout(scheme)) * row_bytes, NEGLIGIBLE)

        n = sum(map(len, self.sets))
        sent = {s: self.traffic(s) / n if self.sparse else 0 for s in [first, *others]}
        free = min(sent.values()) + NEGLIGIBLE
        weights = {s: held(s) + _TRAFFIC_WEIGHT * max(0, sent[s] - free) for s in sent}
        scheme = next(s for s in sent if weights[s] <= _COMPACT * min(weights.values()))
        if scheme == "cp":
            return scheme, "accurate and compact"
        if scheme == first:
            return scheme, f"CP loses digits with {self.stragglers} stragglers"
        if self.sparse and held(first) <= _COMPACT * held(scheme):
            return scheme, "copies need far less network traffic"
        if self.sparse:
            return scheme, "copies are smaller, as A's entries are scattered"
        return scheme, "lighter than CP on so few rows"

    def spec(self, scheme: str, reason: str) -> Spec:
        layout = self.layout(scheme)
        n, k = layout.n, layout.n - layout.stragglers
        return Spec(self.shape, self.dtype, n, k, scheme, reason, layout.amplification)

    def layout_inputs(self, scheme: str) -> LayoutInputs:
        layout, fill = self.layout(scheme), 1.125
        rows = sum(len(s.parity_slots) * max(s.heights) for s in layout.stripes)
        if self.census and rows:
            own = self.census.entries.totals[-1] + sum(self.census.heavy.values())
            coded = self.load(scheme).entries.sum() - own
            fill = max(1.0, coded * self.shape[0] / max(1.0, own * rows))
        return LayoutInputs(self.request, self.sparse, self.census, self.nbytes, fill)


def positions_of(
    sizes: Sequence[Sequence[int]],
    found: Sequence[Sequence[Sequence[str]]],
    addresses: Sequence[str],
) -> list[tuple[int, int | None]]:
    """Return the height of each row of chunks, and the position that has most of it.

    ``found`` has the addresses of each chunk's workers. A row that is not computed yet
    gets the position that should compute it, and one that only other workers have gets
    None.
    """
    position_of = {address: at for at, address in enumerate(addresses)}
    heights, widths = sizes
    taken: Counter[int] = Counter()
    chunks: list[tuple[int, int | None]] = []
    start, total = 0, max(1, sum(heights))
    for height, row in zip(heights, found, strict=True):
        has: Counter[int] = Counter()
        for width, holders in zip(widths, row, strict=True):
            has.update({position_of[at]: width for at in holders if at in position_of})
        best = max(has, key=lambda at: (has[at], -taken[at], -at), default=None)
        if not any(row):
            best = min(
                len(addresses) - 1, (start + height // 2) * len(addresses) // total
            )
        if best is not None:
            taken[best] += height
        chunks.append((int(height), best))
        start += height
    return chunks


def _most_rows(layout: Layout) -> int:
    """Return the rows, plain and coded, on the busiest worker."""
    rows = [0] * layout.n
    for stripe in layout.stripes:
        for slot in stripe.row_slots:
            rows[stripe.positions[slot]] += stripe.heights[stripe.strip_of(slot)]
        for slot in stripe.parity_slots:
            rows[stripe.positions[slot]] += stripe.coded_height("float", slot)
    return max(rows)
