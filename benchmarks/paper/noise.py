"""This repeats the paper's first result, which is the error against noise.

The code has n=7, s=3 and storage 3/10.

A and x are standard normal. Every entry of every answer gets normal noise with the
absolute size 10^(-SNR/20). The error is |y - decoded| / |y|, in percent.
"""

import itertools
from fractions import Fraction
from functools import partial

import numpy as np

from benchmarks.harness import workloads
from benchmarks.harness.report import Report, panels, parser
from benchmarks.paper.codes import PlainReedSolomon, SpreadReedSolomon, encode
from dask_cpcode._codes import peeling
from dask_cpcode._codes.cross_parity import CrossParity
from dask_cpcode._codes.quaternion import Quaternion
from dask_cpcode._codes.reed_solomon import ReedSolomon

N, K, STORAGE = 7, 4, Fraction(3, 10)
SNRS = range(70, 121, 10)
#: The paper's curves at those SNRs.
PAPER = {
    "Reed-Solomon": [4.94, 1.51, 0.501, 0.151, 0.0484, 0.0150],
    "CP": [0.0247, 0.00739, 0.00226, 0.000749, 0.000257, 0.0000757],
}


def algorithm_1(code, answers):
    wanted = code.plain_positions - answers.keys()
    plan = peeling.schedule(code.strips(), answers.keys(), wanted, both_ends=False)
    strips = answers | peeling.peel(plan, answers)
    return np.stack([strips[at] for at in sorted(code.plain_positions)], axis=2)


def errors(A, x, code, decode, draws):
    """Percent by SNR and failure set, as the root mean square over noise draws."""
    y, rng = A @ x, np.random.default_rng(0)
    exact = {
        at: (encode(A, code, at) @ x).reshape(-1, code.job_count(at), 1)
        for at in range(N)
    }
    table = []
    for snr in SNRS:
        noisy = {
            at: answer + rng.normal(0, 10 ** (-snr / 20), (*answer.shape[:2], draws))
            for at, answer in exact.items()
        }
        decoded = (
            decode({at: noisy[at] for at in present}).reshape(-1, draws)[: len(y)]
            for present in itertools.combinations(range(N), K)
        )
        table.append([np.linalg.norm(z - y[:, None]) for z in decoded])
    return 100 * np.array(table) / np.sqrt(draws) / np.linalg.norm(y)


def main():
    options = parser(__doc__).parse_args()
    report = Report(options.out, "paper-noise")
    A = workloads.dense(8000, 100 if options.quick else 10_000).local
    x = np.random.default_rng(1).standard_normal(A.shape[1])
    kinds = PlainReedSolomon, SpreadReedSolomon, CrossParity, ReedSolomon, Quaternion
    plain, spread, cp, systematic, quaternion = (
        kind.design(N, K, STORAGE, len(A)) for kind in kinds
    )
    one_job = SpreadReedSolomon(N, K, K, 1)
    decoders = {
        "Reed-Solomon, plain": (plain, plain.decode),
        "Reed-Solomon, spread": (spread, spread.decode),
        "CP, Algorithm 1": (cp, partial(algorithm_1, cp)),
        "CP, our decoder": (cp, cp.decode),
        "Reed-Solomon, one job each": (one_job, one_job.decode),
        "Reed-Solomon, systematic": (systematic, systematic.decode),
        "quaternions": (quaternion, quaternion.decode),
    }
    draws = 4 if options.quick else 20
    results = {name: errors(A, x, *pair, draws) for name, pair in decoders.items()}

    rows = [
        [
            name,
            *(f"{np.median(row):.3g} / {float(f'{row.max():.3g}'):g}" for row in table),
        ]
        for name, table in results.items()
    ]
    rows += [[f"the paper's {name}", *curve] for name, curve in PAPER.items()]
    title = "Error in percent: median / worst of the 35 failure sets"
    report.table(title, ["", *(f"{snr} dB" for snr in SNRS)], rows)
    ratio = results["CP, our decoder"].max(1) / results["CP, Algorithm 1"].max(1)
    report.say(f"Our worst is at most {ratio.max():.2f} of Algorithm 1's.")

    figure, axes = panels(2, 5.2, 4.2, sharey=True)
    for axis, summary in zip(axes, (np.median, np.max), strict=True):
        for name, table in results.items():
            axis.semilogy(SNRS, summary(table, axis=1), label=name)
        for (name, curve), marker in zip(PAPER.items(), "sx", strict=True):
            axis.semilogy(SNRS, curve, f"k{marker}", label=f"the paper's {name}")
        word = "median" if summary is np.median else "worst"
        axis.set(title=f"{word} of the 35 failure sets", xlabel="SNR, dB")
    axes[0].set_ylabel("error, percent")
    axes[0].legend(fontsize=8, ncols=2, loc="upper right")
    report.plot("paper-noise", figure)
