"""A coded array in one process, with no cluster: the stripes' own code, end to end."""

import itertools

import numpy as np

from dask_cpcode._codes.sizing import CodeRequest
from dask_cpcode._stripes import blocks, estimate
from dask_cpcode._stripes.encoder import SLAB_BYTES, Encoder, runs
from dask_cpcode._stripes.forward import Forward
from dask_cpcode._stripes.layout import PieceId, height, overlaps
from dask_cpcode._stripes.operations import Outcome
from dask_cpcode._stripes.orders import carry_out
from dask_cpcode._stripes.pieces import Rows, Tile
from dask_cpcode._stripes.rebuild import rebuild
from dask_cpcode._stripes.schemes import SchemeChooser
from dask_cpcode._stripes.transposed import Transposed
from dask_cpcode._stripes.views import cut_chunk, slab
from dask_cpcode._stripes.who_has import HeldPiece, WhoHas


def chooser_for(A, n, k, chunks=(), **options):
    request = CodeRequest(n, k, **options)
    arranged = request.arrange(range(n), k)
    sparse = blocks.is_sparse(A)
    chooser = SchemeChooser(request, A.shape, A.dtype, sparse, *arranged, (), chunks)
    codes = estimate.codes_of(chooser.layouts(chooser.contenders()))
    chooser.census = estimate.census(A, codes, A.dtype)
    return chooser


class Offline:
    """A piece's worker is its position."""

    def __init__(self, A, layout, edges=None):
        self.layout, self.dense = layout, not blocks.is_sparse(A)
        single = blocks.float_dtype(A.dtype).char in "fF"
        self.kinds = layout.kinds + ("wide",) * (single and not layout.copies)
        down, across = edges or [(0, size) for size in A.shape]
        self.pieces = {}
        for index, stripe in enumerate(layout.stripes):
            for slot in stripe.row_slots:
                tiles = []
                for i, rows, row in overlaps(down, stripe.rows(slot)):
                    for start, stop in itertools.pairwise(across):
                        chunk = A[down[i] : down[i + 1], start:stop]
                        if start < stop:
                            part = cut_chunk(chunk, chunk.shape, A.dtype, rows)[0]
                            tiles.append(Tile(row, start, part))
                shape = (height(stripe.rows(slot)), A.shape[1])
                self.pieces[PieceId(index, slot, "rows")] = Rows(shape, A.dtype, tiles)
            self.encode(index)

    def encode(self, index):
        stripe, dtype = self.layout.stripes[index], self.layout.dtype
        pieces = [self.pieces[index, at, "rows"] for at in stripe.row_slots]
        for kind in self.kinds:
            encoder = Encoder(stripe, kind, stripe.parity_slots, dtype)
            # As if the first stripe's pieces were large, and went in several runs.
            for run in runs(stripe, kind, 1 if index else 3 * SLAB_BYTES):
                parts = [(p, range(p.shape[0])[run.start : run.stop]) for p in pieces]
                encoder.add([slab(*part) for part in parts])
            made = encoder.finish()[0]
            self.pieces |= {PieceId(index, at, kind): p for at, p in enumerate(made)}

    def position(self, piece):
        return self.layout.stripes[piece.stripe].positions[piece.slot]

    def repair(self, lost):
        """Peel the rows of the ``lost`` positions, and build the parity again."""
        for index, stripe in enumerate(self.layout.stripes if self.kinds else ()):
            kind = self.layout.kinds[-1]
            ids = self.layout.pieces(index, [kind])
            kept = {p.slot: self.pieces[p] for p in ids if self.position(p) not in lost}
            for slot in set(stripe.row_slots) - kept.keys():
                rows = rebuild(stripe, slot, kind, self.layout.dtype, kept)
                self.pieces[index, slot, "rows"] = rows
            self.encode(index)

    def run(self, operation, missing=()):
        ids = list(self.pieces)
        held = {
            p: HeldPiece(self.position(p), serial, *p[:2])
            for serial, p in enumerate(ids)
        }
        outcomes = []
        for index in range(len(self.layout.sets)):
            who_has = WhoHas.of(
                self.layout, index, held, operation.kind, operation.wanted
            )
            selection = who_has.select(dict.fromkeys(missing, 0))
            exponents = {
                at: self.pieces[ids[pieces[0].serial]].exponents
                for at, pieces in selection.covered.items()
            }
            asks = list(selection.by_worker.values())
            answers = [
                carry_out(
                    order.widened(),
                    [(i, self.pieces[ids[s]], ()) for i, s in enumerate(order.serials)],
                )
                for order in operation.orders(asks, selection, exponents)
            ]
            outcomes.append(
                Outcome(selection, list(zip(asks, answers, strict=True)), exponents)
            )
        return operation.finish(outcomes)

    def forward(self, x, missing=(), rows=None):
        return self.run(Forward(self.layout, np.asarray(x), self.dense, rows), missing)

    def transposed(self, b, missing=()):
        return self.run(Transposed(self.layout, np.asarray(b), self.dense), missing)

    def by_position(self, measure):
        totals = np.zeros(self.layout.n)
        for piece, value in self.pieces.items():
            if piece.kind != "wide":
                totals[self.position(piece)] += measure(piece, value)
        return totals


def offline(A, n=6, k=4, scheme="cp", **options):
    return Offline(A, chooser_for(A, n, k, scheme=scheme, **options).layout(scheme))
