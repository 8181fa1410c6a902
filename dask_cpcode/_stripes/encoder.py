"""Encoding a stripe a few groups at a time, so that nobody gathers all its rows."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dask_cpcode._stripes import blocks, parity, scaling
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.layout import Form, Stripe
from dask_cpcode._stripes.pieces import Parity
from dask_cpcode._stripes.scratch import Scratch

#: So much of each piece is encoded at a time.
SLAB_BYTES = 2**20


def runs(stripe: Stripe, form: Form, piece_bytes: int) -> Iterator[range]:
    """Rows of the stripe's pieces, in whole groups."""
    code, tallest = stripe.code_of(form), max(stripe.heights)
    groups, length = parity.group_count(tallest, code), code.strip_length
    for run in blocks.slabs(groups, piece_bytes / groups, SLAB_BYTES):
        yield range(run.start * length, min(run.stop * length, tallest))


class Encoder:
    """Takes the strips for each of `runs` in turn. ``pause`` is called now and then."""

    def __init__(
        self,
        stripe: Stripe,
        form: Form,
        slots: Sequence[int],
        dtype: np.dtype,
        pause: Callable[[], object] = lambda: None,
    ) -> None:
        self._stripe, self._form, self._slots = stripe, form, slots
        self._dtype, self._pause = dtype, pause
        self._code = stripe.code_of(form)
        self._coded: list[list[Block]] = [[] for _ in slots]
        self._dense: list[np.ndarray] = []
        self._unfilled: list[np.ndarray] = []
        self._scratch = Scratch(4 * SLAB_BYTES)
        self._exponents: list[np.ndarray] = []
        self._odd: list[list[Block]] = [[] for _ in stripe.strips]

    def add(self, strips: Sequence[Block]) -> None:
        form, dtype = self._form, self._dtype
        exponents = parity.exponents_of(strips, form, dtype, self._stripe.scaled)
        working = parity.dtype_of(form, dtype)
        # Of other parity, the size or the width is known only at the end.
        in_place = form != "exact" and all(isinstance(s, np.ndarray) for s in strips)
        if in_place and not self._dense:
            groups = parity.group_count(max(self._stripe.heights), self._code)
            heights = (groups * self._code.job_count(slot) for slot in self._slots)
            width = strips[0].shape[1]
            self._dense = [np.empty((height, width), working) for height in heights]
            self._unfilled = self._dense
        self._scratch.reset()
        room = (self._pause, self._unfilled, self._scratch)
        made = parity.encode(strips, exponents, self._code, self._slots, working, *room)
        if in_place:
            pairs = zip(self._unfilled, made, strict=True)
            self._unfilled = [rest[block.shape[0] :] for rest, block in pairs]
        else:
            for parts, block in zip(self._coded, made, strict=True):
                parts.append(block)
        if exponents is not None:
            self._exponents.append(exponents)
            for odd, strip, own in zip(self._odd, strips, exponents, strict=True):
                marked = np.flatnonzero(own == scaling.ODD)
                odd += [strip[marked]] if marked.size or not odd else []

    def finish(self) -> tuple[list[Parity], int]:
        """The parity by slot, and a digest of the exponents that it is scaled by."""
        coded: list[Block] = [*self._dense]
        while self._coded and not self._dense:  # One by one, so that its parts can go.
            parts = self._coded.pop(0)
            coded.append(blocks.stack(parts) if len(parts) > 1 else parts[0])
        if not self._exponents:
            return [Parity(block, block[:0].copy(), None) for block in coded], 0
        exponents = np.concatenate(self._exponents, axis=1)
        odd = blocks.stack([part for parts in self._odd for part in parts])
        digest = zlib.crc32(exponents.data) << 2 | blocks.is_sparse(odd) << 1 | 1
        return [Parity(block, odd, exponents) for block in coded], digest
