"""This command measures the error of each code and dtype, with no cluster.

It encodes and decodes the stripes of a real layout.

A is normal, with rows that span 1e15 in size. A product's error is the worst row's,
over ‖row‖ ‖x‖. A transpose's is the worst entry's, over Σ |b_i| ‖row_i‖.

Roles rotate, so one set of missing workers tries n patterns of missing pieces. Every
pattern is tried where there are up to 5,000, and else a run of neighbours and a seeded
sample.
"""

import itertools
import math

import numpy as np

from benchmarks.harness.report import Report, parser
from dask_cpcode._codes.sizing import CodeRequest
from dask_cpcode._stripes.encoder import Encoder
from dask_cpcode._stripes.forward import Forward
from dask_cpcode._stripes.layout import PieceId, placed
from dask_cpcode._stripes.operations import Outcome
from dask_cpcode._stripes.orders import carry_out
from dask_cpcode._stripes.pieces import Rows, Tile
from dask_cpcode._stripes.schemes import SchemeChooser
from dask_cpcode._stripes.transposed import Transposed
from dask_cpcode._stripes.who_has import HeldPiece, WhoHas

SIZES = {
    "cp": [(4, 3), (6, 4), (16, 14), (7, 4), (12, 8), (20, 16)],
    "quaternion": [(6, 4), (12, 8), (14, 8), (16, 8), (20, 16), (20, 12)],
    "reed-solomon": [(6, 4), (7, 4), (12, 8)],
    "replicate": [(6, 4)],
}
#: The dtypes of A and x, and whether A is transposed.
CASES = {
    "float64": (np.float64, np.float64, False),
    "complex128": (np.complex128, np.complex128, False),
    "float32": (np.float32, np.float32, False),
    "float32 A, float64 x": (np.float32, np.float64, False),
    "Aᵀ, float64": (np.float64, np.float64, True),
    "Aᵀ, float32": (np.float32, np.float32, True),
}
COLUMNS, _ALL_UP_TO, _SAMPLE = 20, 5000, 50


def missing_sets(n, count):
    if math.comb(n, count) > _ALL_UP_TO:
        rng = np.random.default_rng(0)
        sample = (rng.choice(n, count, replace=False).tolist() for _ in range(_SAMPLE))
        return [range(count), *sample]

    def first_rotation(gone):
        return min(tuple(sorted((at - by) % n for at in gone)) for by in gone)

    return sorted(set(map(first_rotation, itertools.combinations(range(n), count))))


def encode(A, layout, kind):
    pieces = {}
    for index, stripe in enumerate(layout.stripes):
        strips = []
        for slot in stripe.row_slots:
            parts = [A[rows] for rows, _ in placed(stripe.rows(slot))]
            strips.append(np.concatenate(parts))
            rows = Rows(strips[-1].shape, A.dtype, [Tile(0, 0, strips[-1])])
            pieces[PieceId(index, slot, "rows")] = rows
        if stripe.code:
            encoder = Encoder(stripe, kind, stripe.parity_slots, A.dtype)
            encoder.add(strips)
            made = encoder.finish()[0]
            pieces |= {PieceId(index, at, kind): p for at, p in enumerate(made)}
    return pieces


class Case:
    """One encoded matrix and one operand. A piece's worker is its position."""

    def __init__(self, scheme, n, k, rows, dtype, x_dtype, transposed):
        rng = np.random.default_rng(0)
        sizes = 10 ** rng.uniform(-7.5, 7.5, rows)
        A = rng.standard_normal((rows, COLUMNS)) * sizes[:, None]
        # In the transpose, every row gets a like part in the sum.
        x = rng.standard_normal(rows if transposed else COLUMNS)
        x = x / sizes if transposed else x
        if np.dtype(dtype).kind == "c":
            A, x = (part * np.exp(7j * rng.random(part.shape)) for part in (A, x))
        A, x = A.astype(dtype), x.astype(x_dtype)
        wide = A.astype(np.result_type(dtype, np.longdouble))
        norms = np.linalg.norm(wide, axis=1)
        self._exact = x @ wide if transposed else wide @ x
        self._scale = abs(x) @ norms if transposed else norms * np.linalg.norm(x)

        request = CodeRequest(n, k, scheme=scheme)
        chooser = SchemeChooser(
            request, A.shape, A.dtype, False, *request.arrange(range(n), k)
        )
        self.layout = layout = chooser.layout(scheme)
        assert len(layout.sets) == 1
        self._operation = (Transposed if transposed else Forward)(layout, x, True)
        kind = self._operation.kind
        pieces = encode(A, layout, kind)
        held = {
            p: HeldPiece(layout.stripes[p.stripe].positions[p.slot], serial, *p[:2])
            for serial, p in enumerate(pieces)
        }
        self._pieces = list(pieces.values())
        self._who_has = WhoHas.of(layout, 0, held, kind)

    def error(self, missing):
        selection = self._who_has.select(dict.fromkeys(missing, 0))
        assert selection.covered or self.layout.copies
        exponents = {
            at: self._pieces[pieces[0].serial].exponents
            for at, pieces in selection.covered.items()
        }
        asks = list(selection.by_worker.values())
        answers = [
            carry_out(
                o.widened(), [(i, self._pieces[s], ()) for i, s in enumerate(o.serials)]
            )
            for o in self._operation.orders(asks, selection, exponents)
        ]
        outcome = Outcome(selection, list(zip(asks, answers, strict=True)), exponents)
        return (
            abs(self._operation.finish([outcome]) - self._exact) / self._scale
        ).max()


def main():
    options = parser(__doc__).parse_args()
    report = Report(options.out, "accuracy")
    rows, table = 600 if options.quick else 8000, []
    for scheme, sizes in SIZES.items():
        for n, k in sizes[:1] if options.quick else sizes:
            cases = [Case(scheme, n, k, rows, *case) for case in CASES.values()]
            tried = missing_sets(n, n - k)
            errors = np.max([[c.error(gone) for c in cases] for gone in tried], axis=0)
            every = math.comb(n, k) <= _ALL_UP_TO
            table.append(
                [
                    scheme,
                    f"({n},{k})",
                    "all" if every else f"{len(tried) * n:,}",
                    f"{cases[0].layout.amplification:.2g}",
                    *(f"{float(error):.0e}" for error in errors),
                ]
            )
    header = ["scheme", "(n,k)", "patterns", "amplification", *CASES]
    report.table(f"Worst error, {rows:,} x {COLUMNS}", header, table)


if __name__ == "__main__":
    main()
