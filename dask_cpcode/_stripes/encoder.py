"""Builds the parity of a stripe a few groups at a time.

A stripe's rows lie on k workers, in one *strip* each. The code combines them in
*groups*, which have a few rows of every strip and do not depend on each other. So the
worker that builds the parity fetches one of `runs` at a time and gives it to an
`Encoder`, and never holds all the rows. The sums themselves are in `parity`.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dask_cpcode._stripes import blocks, parity, scaling
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.layout import PieceKind, Stripe
from dask_cpcode._stripes.pieces import Parity
from dask_cpcode._stripes.scratch import Scratch

#: About this many bytes of each piece are encoded at a time.
SLAB_BYTES = 2**20


def runs(stripe: Stripe, kind: PieceKind, piece_bytes: int) -> Iterator[range]:
    """Yield the runs of each strip's rows to encode in turn. Each has whole groups."""
    code, tallest = stripe.code_of(kind), max(stripe.heights)
    groups, length = stripe.groups(kind), code.strip_length
    for run in blocks.slabs(groups, piece_bytes / groups, SLAB_BYTES):
        yield range(run.start * length, min(run.stop * length, tallest))


class Encoder:
    """Accumulates one kind of parity for some slots of one stripe.

    A worker makes one for each stripe that it encodes. It calls `add` for each of
    `runs` in turn, and then `finish`, after which the encoder is spent. ``pause`` is
    called between dense tiles, so that the build can give way to products.
    """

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
        #: For each slot, its parity so far. Dense floating-point parity is written into
        #: a single part, and any other has a part for each run.
        self._parts: list[list[Block]] = [[] for _ in slots]
        self._exponents: list[np.ndarray] = []
        self._odd: list[list[Block]] = [[] for _ in stripe.strips]

    def add(self, strips: Sequence[Block]) -> None:
        """Encode the next run, given as the same rows of each of the k strips."""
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
        """Return, by slot, the array that the next groups of dense parity go into.

        Exact parity gets a new array for each run, as that is then narrowed to the
        smallest integer type. Any other is allocated whole at the first run.
        """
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
        """Return the parity of each slot, and a digest of its rows' exponents.

        Pieces of parity can be decoded together only if their digests agree. Exact
        parity is not scaled, and has the digest 0.
        """
        coded = []
        while self._parts:  # One slot at a time, to free its parts early.
            parts = self._parts.pop(0)
            coded.append(blocks.stack(parts) if len(parts) > 1 else parts[0])
        if not self._exponents:
            return [Parity(block, block[:0].copy(), None) for block in coded], 0
        exponents = np.concatenate(self._exponents, axis=1)
        odd = blocks.stack([part for parts in self._odd for part in parts])
        digest = zlib.crc32(exponents.data) << 2 | blocks.is_sparse(odd) << 1 | 1
        return [Parity(block, odd, exponents) for block in coded], digest
