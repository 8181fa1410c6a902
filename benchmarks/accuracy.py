"""Measured error by code and dtype, beside the predicted amplification.

The error is the worst row's, over |row| |x|, for a normal matrix whose rows span 1e15
in size, and over the failure sets: all of them up to 500, or else a seeded sample of
300 and every run of neighbours.
"""

import itertools
import math

import numpy as np
from dask_cpcode.encoding.layout import lay_out
from dask_cpcode.encoding.product import Operand, RowFacts
from dask_cpcode.encoding.recipe import MemorySource

from benchmarks.report import Report, parser
from dask_cpcode.codes.planner import Request, risks_half_the_digits

CODES = [
    *(("cp", n, k) for n, k in [(4, 3), (6, 4), (16, 14), (64, 62), (7, 4), (12, 8)]),
    ("cp", 20, 16),
    ("reed-solomon", 6, 4),
    ("reed-solomon", 7, 4),
    ("replicate", 6, 4),
]
DTYPES = [np.float64, np.complex128, np.float32]


def failure_sets(n, count, rng):
    if math.comb(n, count) <= 500:
        return list(itertools.combinations(range(n), count))
    runs = [range(start, start + count) for start in range(n - count + 1)]
    return runs + [rng.choice(n, count, replace=False) for _ in range(300)]


def worst_error(code, dtype, rows):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, 100)) * 10 ** rng.uniform(-7.5, 7.5, (rows, 1))
    x = rng.standard_normal(100)
    if np.dtype(dtype).kind == "c":
        A, x = (part * np.exp(7j * rng.random(part.shape)) for part in (A, x))
    A, x = A.astype(dtype), x.astype(dtype)
    wide = A.astype(np.result_type(dtype, np.longdouble))
    exact, scale = wide @ x, np.linalg.norm(wide, axis=1) * np.linalg.norm(x)

    layout = lay_out([[size] for size in A.shape], A.dtype, code)
    source = MemorySource(A, [layout])
    tiles = [source.pieces(0, at, range(code.n)) for at in range(layout.pieces)]
    facts = RowFacts(layout, [tile[0].facts for tile in tiles])
    operand = Operand(layout, x, facts)
    answers = [
        np.concatenate([tile[at].multiply(operand.sent) for tile in tiles])
        for at in range(code.n)
    ]
    results = (
        operand.finish({at: y for at, y in enumerate(answers) if at not in gone}, facts)
        for gone in failure_sets(code.n, code.stragglers, rng)
    )
    return max((abs(y - exact) / scale).max() for y in results)


def main():
    options = parser(__doc__).parse_args()
    report = Report(options.out, "accuracy")
    rows, table = 400 if options.quick else 20_000, []
    for scheme, n, k in CODES[:2] if options.quick else CODES:
        code = Request().code(scheme, n, k, rows)
        errors = (
            f"{worst_error(code, dtype, rows):.0e}"
            + " (warns)" * risks_half_the_digits(code.amplification, dtype)
            for dtype in DTYPES
        )
        table.append([scheme, n, k, f"{code.amplification:.2g}", *errors])
    header = ["scheme", "n", "k", "amplification", *(d.__name__ for d in DTYPES)]
    report.table(f"Worst error, {rows:,} x 100", header, table)


if __name__ == "__main__":
    main()
