"""This repeats the paper's second result, the slowest worker's time on a band.

The code has n=5, s=3 and storage 3/5. Each share is timed alone, on one thread, as one
CSR product.
"""

from fractions import Fraction
from time import perf_counter

import numpy as np

from benchmarks.harness import workloads
from benchmarks.harness.report import Report, ms, panels, parser
from benchmarks.paper.codes import SpreadReedSolomon, encode
from benchmarks.paper.replication import Replication
from dask_cpcode._codes.cross_parity import CrossParity

N, K, STORAGE = 5, 2, Fraction(3, 5)
ZEROS = (0.7, 0.8, 0.9, 0.95)
#: The paper's milliseconds.
PAPER = {"Reed-Solomon": (173, 111, 67, 38), "CP": (101, 57, 37, 27)}


def transposed_order(count, width):
    return np.arange(count).reshape(-1, width).T.ravel()


def contiguous_order(rows, code):
    """For each row of each group, the row of A that the paper's layout puts there."""
    blocks = np.arange(code.group_rows)
    if isinstance(code, CrossParity):  # A data strip is Δ/k blocks that are neighbours.
        blocks = transposed_order(code.group_rows, code.strip_length)
    return np.arange(rows).reshape(code.group_rows, -1)[blocks].T.ravel()


def shares(A, code, contiguous):
    if not contiguous:
        return [encode(A, code, at) for at in range(N)]
    # Deal the paper's Δ blocks into groups, code them, and put each job together again.
    dealt = A[contiguous_order(A.shape[0], code)]
    coded = (encode(dealt, code, at) for at in range(N))
    return [
        share[transposed_order(share.shape[0], code.job_count(at))]
        for at, share in enumerate(coded)
    ]


def slowest(held, x):
    times = np.empty((9, len(held)))
    for trial, position in np.ndindex(times.shape):
        started = perf_counter()
        held[position] @ x
        times[trial, position] = perf_counter() - started
    return held[np.median(times, axis=0).argmax()]


def check(A, code, contiguous, held, x):
    """The shares decode to ``A @ x``, with the last three workers missing."""
    answers = {}
    for at in range(K):
        answer, jobs = held[at] @ x, code.job_count(at)
        strip = answer.reshape(jobs, -1).T if contiguous else answer.reshape(-1, jobs)
        answers[at] = strip[..., None]
    order = contiguous_order(A.shape[0], code) if contiguous else slice(None)
    np.testing.assert_allclose(code.decode(answers).ravel(), (A @ x)[order], atol=1e-9)


def measure(A):
    """Each contender's slowest share is found, and then those are timed in turns."""
    rows = A.shape[0]
    x = np.random.default_rng(0).standard_normal(rows)
    cp, rs = (c.design(N, K, STORAGE, rows) for c in (CrossParity, SpreadReedSolomon))
    contenders = {
        "Reed-Solomon, contiguous": (rs, True),
        "CP, contiguous": (cp, True),
        "Reed-Solomon, interleaved": (rs, False),
        "CP, interleaved": (cp, False),
        "replication": (Replication.design(N, K, None, rows), False),
    }
    worst = {}
    for name, (code, contiguous) in contenders.items():
        held = shares(A, code, contiguous)
        check(A, code, contiguous, held, x)
        worst[name] = slowest(held, x)
    times = {name: [] for name in worst}
    for _ in range(21):
        for name, share in worst.items():
            started = perf_counter()
            share @ x
            times[name].append(perf_counter() - started)
    return {name: (np.median(times[name]), worst[name].nnz / A.nnz) for name in worst}


def main():
    options = parser(__doc__).parse_args()
    report = Report(options.out, "paper-sparse")
    size = 1200 if options.quick else 12_000
    results = [measure(workloads.banded(size, zeros).local) for zeros in ZEROS]
    names, levels = list(results[0]), [f"{zeros:.0%} zeros" for zeros in ZEROS]
    report.table(
        "The slowest worker: ms (its nonzeros over A's)",
        ["", *levels],
        [[n, *(f"{ms(r[n][0])} ({r[n][1]:.2f})" for r in results)] for n in names],
    )
    seconds = {name: np.array([r[name][0] for r in results]) for name in names}
    pairs = [(names[0], names[1]), (names[1], names[3]), (names[2], names[3])]
    ratios = {"the paper: Reed-Solomon over CP": np.divide(*PAPER.values())}
    ratios |= {f"{a} over {b}": seconds[a] / seconds[b] for a, b in pairs}
    rows = [[name, *(f"{r:.1f}" for r in row)] for name, row in ratios.items()]
    report.table("Ratios of those times", ["", *levels], rows)

    figure, axes = panels(2, 5.2)
    measured = {name: times * 1e3 for name, times in seconds.items()}
    for axis, bars in zip(axes, (PAPER, measured), strict=True):
        width = 0.8 / len(bars)
        for index, (name, heights) in enumerate(bars.items()):
            places = np.arange(len(ZEROS)) - 0.4 + (index + 0.5) * width
            axis.bar(places, heights, width, label=name)
        axis.set_xticks(range(len(ZEROS)), levels)
        axis.legend(fontsize=8)
    axes[0].set(title="the paper, on its machine", ylabel="slowest worker, ms")
    axes[1].set(title="measured")
    report.plot("paper-sparse", figure)
