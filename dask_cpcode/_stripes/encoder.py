"""Encoding a stripe a few groups at a time, so that nobody gathers all its rows."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dask_cpcode._stripes import blocks, parity, scaling
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.layout import PieceKind, Stripe
from dask_cpcode._stripes.pieces import Parity
from dask_cpcode._stripes.scratch import Scratch

#: So much of each piece is encoded at a time.
SLAB_BYTES = 2**20


def runs(stripe: Stripe, kind: PieceKind, piece_bytes: int) -> Iterator[range]:
    """Rows of the stripe's pieces, in whole groups."""
    code, tallest = stripe.code_of(kind), max(stripe.heights)
    groups, length = stripe.groups(kind), code.strip_length
    for run in blocks.slabs(groups, piece_bytes / groups, SLAB_BYTES):
        yield range(run.start * length, min(run.stop * length, tallest))


class Encoder:
    """Takes the strips for each of `runs` in turn. ``pause`` is called now and then."""

    def __init__(
        self,
        stripe: Stripe,
        kind: PieceKind,
        slots: Sequence[int],
        dtype: np.dtype,
        pause: Callable[[], object] = lambda: None,
    ) -> None:
        self._code, self._slots, self._pause = stripe.code_of(kind), slots, pause
        self._dtype, self._exact = parity.dtype_of(kind, dtype), kind == "exact"
        self._scaled = stripe.scaled != (kind == "rescaled")
        self._groups, self._done = stripe.groups(kind), 0
        self._scratch = Scratch(4 * SLAB_BYTES)
        #: By slot, the parts of its parity. Dense floats are written into only one.
        self._parts: list[list[Block]] = [[] for _ in slots]
        self._exponents: list[np.ndarray] = []
        self._odd: list[list[Block]] = [[] for _ in stripe.strips]

    def add(self, strips: Sequence[Block]) -> None:
        code, exponents = self._code, None
        if not self._exact:
            exponents = parity.exponents_of(strips, self._dtype, self._scaled)
            self._exponents.append(exponents)
            for odd, strip, own in zip(self._odd, strips, exponents, strict=True):
                marked = np.flatnonzero(own == scaling.ODD)
                odd += [strip[marked]] if marked.size or not odd else []
        groups = code.group_count(max(strip.shape[0] for strip in strips))
        dense = [strip for strip in strips if isinstance(strip, np.ndarray)]
        if len(dense) == len(strips):
            outputs = self._outputs(groups, dense[0].shape[1])
            self._scratch.reset()
            parity.encode_dense(
                dense, exponents, code, outputs, self._pause, self._scratch
            )
        else:
            made = parity.encode_sparse(
                strips, exponents, code, self._slots, self._dtype, groups
            )
            for parts, block in zip(self._parts, made, strict=True):
                parts.append(block)
        for parts in self._parts if self._exact else ():
            parts[-1] = parity.narrowest(parts[-1])
        self._done += groups

    def _outputs(self, groups: int, width: int) -> dict[int, np.ndarray]:
        """By slot, where the next groups go. Integers get narrower run by run."""
        count, start = (groups, 0) if self._exact else (self._groups, self._done)
        outputs = {}
        for slot, parts in zip(self._slots, self._parts, strict=True):
            jobs = self._code.job_count(slot)
            if not start:
                parts.append(np.empty((count * jobs, width), self._dtype))
            whole = np.asarray(parts[-1]).reshape(count, jobs, width)
            outputs[slot] = whole[start : start + groups]
        return outputs

    def finish(self) -> tuple[list[Parity], int]:
        """The parity by slot, and a digest of the exponents that it is scaled by."""
        coded = []
        while self._parts:  # One by one, so that its parts can go.
            parts = self._parts.pop(0)
            coded.append(blocks.stack(parts) if len(parts) > 1 else parts[0])
        if not self._exponents:
            return [Parity(block, block[:0].copy(), None) for block in coded], 0
        exponents = np.concatenate(self._exponents, axis=1)
        odd = blocks.stack([part for parts in self._odd for part in parts])
        digest = zlib.crc32(exponents.data) << 2 | blocks.is_sparse(odd) << 1 | 1
        return [Parity(block, odd, exponents) for block in coded], digest
