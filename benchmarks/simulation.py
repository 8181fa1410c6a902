"""A simulation of the direct transport, for clusters larger than this machine.

The client sends x to one worker after another. A worker then reads its share at a
fixed rate, and shares the cores with the other workers that are at work. Two numbers
come from measurement: that rate, and the cost of one worker's messages.
"""

from dataclasses import dataclass, replace
from math import inf

import numpy as np
import psutil

from benchmarks import workloads
from benchmarks.conditions import CONDITIONS, HEALTHY
from benchmarks.products import time_products
from benchmarks.report import ms, panels
from benchmarks.rivals import OURS, RIVALS
from dask_cpcode.codes.planner import MAX_WORKERS

#: A straggler's speed, and the chance that a worker is one during a product.
SLOW, CHANCE = 0.1, 0.01
#: Bytes a second out of the client: 10 Gbit/s.
BANDWIDTH = 1.25e9
SHAPE = (1_000_000, 50_000)
_UNCODED = "uncoded, direct"


@dataclass(frozen=True)
class Machine:
    #: Bytes of a share that one core multiplies in a second.
    rate: float
    #: Seconds for the request to one worker and its reply, besides their bytes.
    message: float
    cores: float = inf
    bandwidth: float = inf

    def sending(self, columns, n):
        """When each worker has x."""
        return np.arange(1, n + 1) * (self.message + 8 * columns / self.bandwidth)

    def product(self, shape, stragglers, speeds):
        """Seconds until n - stragglers answer. ``speeds`` is (trials, n)."""
        n = speeds.shape[1]
        k = n - stragglers
        rows = np.full(n, shape[0] / k)
        rows[:stragglers] *= 1.125
        with np.errstate(divide="ignore"):
            alone = 8 * rows * shape[1] / self.rate / speeds
        if self.cores >= n:
            return np.sort(self.sending(shape[1], n) + alone, axis=1)[:, k - 1]
        # Between two finishes, those still at work slow each other down alike.
        order = alone.argsort(axis=1)
        steps = np.diff(np.take_along_axis(alone, order, 1)[:, :k], axis=1, prepend=0)
        demand = np.take_along_axis(speeds, order, 1)[:, ::-1].cumsum(axis=1)[:, ::-1]
        crowding = np.maximum(1, demand[:, :k] / self.cores)
        return (steps * crowding).sum(axis=1) + n * self.message


def run(report, quick):
    workload = workloads.dense(*((2400, 500) if quick else (8000, 10_000)))
    measured, tiny = _measure(workload, 1 if quick else 5)
    cores, message = psutil.cpu_count(), tiny / workloads.WORKERS
    busy = max(measured[_UNCODED, HEALTHY] - tiny, 1e-4) * min(cores, workloads.WORKERS)
    here = Machine(workload.local.nbytes / busy, message, cores)
    report.say(
        f"Fitted to the healthy uncoded run and a tiny one: {here.rate / 1e9:.1f} GB/s "
        f"for each core, and {message * 1e3:.2f} ms for each worker's messages."
    )
    rows = []
    for (name, condition), seconds in measured.items():
        speeds = np.ones((1, workloads.WORKERS))
        speeds[0, -2:] = {HEALTHY: 1, "2 throttled": SLOW, "2 frozen": 0}[condition]
        predicted = here.product(workload.shape, 2 * (name != _UNCODED), speeds)[0]
        ratio = f"{predicted / seconds:.2f}"
        rows.append([name, condition, ms(seconds), ms(predicted), ratio])
    report.table(
        f"The simulation against measured medians, {workload.name}",
        ["", "condition", "measured, ms", "simulated, ms", "ratio"],
        rows,
    )
    _extrapolate(report, replace(here, cores=inf, bandwidth=BANDWIDTH))


def _measure(workload, rounds):
    cases = [(_UNCODED, HEALTHY), (_UNCODED, "2 throttled")]
    cases += [(OURS["direct"], c) for c in (HEALTHY, "2 throttled", "2 frozen")]
    times, tiny_times = {case: [] for case in cases}, []
    tiny, questions = workloads.dense(240, 10), workloads.Questions(workload)
    with workloads.cluster() as client:
        A = workload.persist(client)
        rivals = {
            name: RIVALS[name](client, workload, A, 60.0) for name, _ in cases[1:3]
        }
        ping = RIVALS[_UNCODED](client, tiny, tiny.persist(client), 60.0)
        for seed in range(rounds):
            tiny_times += time_products(ping, workloads.Questions(tiny), 50, np.inf)
            for name, condition in cases:
                with CONDITIONS[condition](client, seed):
                    times[name, condition] += time_products(
                        rivals[name], questions, 20, 2
                    )
    return {case: np.median(t) for case, t in times.items()}, np.median(tiny_times)


def _extrapolate(report, machine):
    rng, counts = np.random.default_rng(0), [16, 32, 64, 128, 256, 512, 1000]
    codes = {"uncoded": 0, "stragglers=2": 2, "stragglers=4": 4}
    speeds = [np.where(rng.random((4000, n)) < CHANCE, SLOW, 1.0) for n in counts]
    curves = {
        name: np.array(
            [np.percentile(machine.product(SHAPE, s, v), [50, 99]) for v in speeds]
        )
        for name, s in codes.items()
    }
    sending = [machine.sending(SHAPE[1], n)[-1] for n in counts]
    title = (
        f"Simulated: dense {SHAPE[0]:,} x {SHAPE[1]:,}, a core for each worker, "
        f"{CHANCE:.0%} of workers at {SLOW:g} speed, 10 Gbit/s"
    )
    rows = [
        [
            n,
            *("{:.2f} / {:.2f}".format(*c[at]) for c in curves.values()),
            f"{sending[at]:.2f}",
        ]
        for at, n in enumerate(counts)
    ]
    report.table(f"{title}; median / p99, s", ["n", *codes, "sending x"], rows)

    figure, axes = panels(2, sharey=True)
    for column, (axis, label) in enumerate(zip(axes, ("median", "p99"), strict=True)):
        for name, curve in curves.items():
            axis.loglog(counts, curve[:, column], "o-", label=name)
        axis.loglog(counts, sending, "k--", label="sending x alone")
        axis.axvline(MAX_WORKERS, c="grey", ls=":", label="the limit on n")
        axis.set(title=label, xlabel="workers", xticks=counts, xticklabels=counts)
    axes[0].set_ylabel("seconds for one product")
    axes[0].legend(fontsize=8)
    figure.suptitle(title, fontsize=9)
    report.plot("simulation", figure)
