"""This part simulates the direct transport on clusters larger than this machine.

It fits the costs of `benchmarks.speed_parts.model` to measured products first.
"""

from dataclasses import replace
from math import inf
from time import process_time
from unittest import mock

import dask
import numpy as np
import psutil
from scipy.stats import binom

from benchmarks.harness import many_workers, workloads
from benchmarks.harness.conditions import HEALTHY
from benchmarks.harness.report import ms, panels
from benchmarks.harness.timing import QUICK, Effort, in_turns, time_products
from benchmarks.rivals import OURS, RAW, RIVALS
from benchmarks.rivals.raw import Raw
from benchmarks.speed_parts.model import (
    Machine,
    Run,
    Shares,
    aggregator_count,
    default_layout,
)
from dask_cpcode._codes.sizing import MAX_WORKERS
from dask_cpcode._stripes import policy

#: A straggler's speed, and the chance that a worker is one during a product.
SLOW, CHANCE = 0.1, 0.01
#: Bytes a second out of the client, and out of each aggregator: 10 Gbit/s.
BANDWIDTH = 1.25e9
SHAPE = (1_000_000, 50_000)
COUNTS = (16, 32, 64, 128, 256, 512, 1000)
TARGET = 1.5
_DIRECT = OURS["direct"]
#: The speed of the last two workers.
_CHECKED = {HEALTHY: 1.0, "2 throttled": SLOW, "2 frozen": 0.0}


def run(report, quick):
    workload = workloads.dense(*((2400, 2000) if quick else (8000, 10_000)))
    here, measured = _fit(workload, quick)
    report.say(
        f"Fitted to a raw product and to three of other shapes: {here.rate / 1e9:.1f} "
        f"GB/s for each core, {here.message * 1e3:.2f} ms of client time for each "
        f"request, {here.bandwidth / 1e9:.1f} GB/s out of the client, and "
        f"{here.latency * 1e3:.1f} ms more for a round trip. An aggregator takes "
        f"{here.handover * 1e3:.2f} ms of client time, and its hop "
        f"{here.hop * 1e3:.1f} ms more."
    )
    layout = default_layout(workload.shape, workloads.WORKERS)
    shares, rows = Shares(layout, 0, workload.shape[1]), []
    for condition, speed in _CHECKED.items():
        products = Run(here, shares)
        for _ in range(5):
            products.product({})
        speeds = dict.fromkeys(shares.workers[-2:], speed)
        simulated = np.median([products.product(speeds) for _ in range(30)])
        seconds = measured[condition]
        rows.append(
            [condition, ms(seconds), ms(simulated), f"{simulated / seconds:.2f}"]
        )
    report.table(
        f"The simulation against measured medians, {workload.name}",
        ["", "measured, ms", "simulated, ms", "ratio"],
        rows,
    )
    machine = replace(here, cores=inf, bandwidth=BANDWIDTH)
    extrapolate(report, machine, COUNTS[:2] if quick else COUNTS)
    _tell_limits(report, machine)


def _tell_limits(report, machine):
    rows = []
    for shape in ((6000, 10_000), (100_000, 10_000), SHAPE):
        work, columns = 8 * shape[0] * shape[1] / machine.rate, shape[1]
        counts = range(1, MAX_WORKERS + 1)
        client = [machine.client_time(columns, n) for n in counts]
        # An aggregator sends to its whole set after the client has sent to it.
        both = [
            seconds + _largest_set(columns, n) * machine.sending(columns)
            for n, seconds in zip(counts, client, strict=True)
        ]
        alone = [n * machine.sending(columns) for n in counts]
        limits = [_limit(times, work) for times in (client, both, alone)]
        rows.append(
            [
                f"dense {shape[0]:,} x {columns:,}",
                *(n if n <= MAX_WORKERS else f"over {MAX_WORKERS:,}" for n in limits),
            ]
        )
    report.table(
        "Workers at which sending x takes as long as a worker multiplies",
        ["matrix", "the client", "the client and an aggregator", "with no aggregators"],
        rows,
    )


def _largest_set(columns, n):
    """Return the most workers that one aggregator asks, or 0 if there is none."""
    aggregators = aggregator_count(columns, n)
    return aggregators and -(-n // aggregators)


def _limit(sending, work):
    """Return the workers from which on ``sending``, listed by n, outlasts the work."""
    # Not the first such n: aggregators, which start at some size, relieve the client.
    quicker = (n for n, seconds in enumerate(sending, 1) if seconds < work / n)
    return 1 + max(quicker, default=1)


def _fit(workload, quick):
    n, count = workloads.WORKERS, 5 if quick else 100
    with many_workers.cluster([[name] for name in range(n)]) as client:

        def probe(rows, columns):
            """The median seconds of a product, and the client's mean CPU seconds."""
            small = workloads.dense(rows, columns)
            questions = workloads.Questions(small)
            rival = RIVALS[_DIRECT](client, small, small.persist(client), 60.0)
            times, started = time_products(rival, questions, count), process_time()
            answers = [rival.matvec(questions.x(at)) for at in range(count)]
            used = (process_time() - started) / count
            for number, y in enumerate(answers):
                questions.check(number, y)
            rival.close()
            return np.median(times), used

        trip, message = probe(240, 10)[0], probe(3600, 500)[1] / n
        with dask.config.set({"cpcode.aggregate": True}):
            long_trip, handover = probe(240, 10)[0], probe(3600, 500)[1]
        wide_shape = (24, 10_000 if quick else 200_000)
        wide = probe(*wide_shape)[0]
        A, questions = workload.persist(client), workloads.Questions(workload)
        kinds = {RAW: Raw, _DIRECT: RIVALS[_DIRECT]}
        rivals = {at: kind(client, workload, A, 60.0) for at, kind in kinds.items()}
        cells = [(RAW, HEALTHY), *((_DIRECT, condition) for condition in _CHECKED)]
        effort = QUICK if quick else Effort(4, 30, 1.0)
        times = in_turns(client, rivals, cells, questions, effort)
        for rival in rivals.values():
            rival.close()

    cores = min(psutil.cpu_count(), n)
    rate = workload.local.nbytes / np.median(times[RAW, HEALTHY]) / cores
    multiplying = 8 * np.prod(wide_shape) / rate / cores
    sending = max(wide - trip - multiplying, wide / 10)
    bandwidth = n * 8 * wide_shape[1] / sending
    latency, hop = max(0, trip - n * message), max(0, long_trip - trip - handover)
    machine = Machine(rate, message, bandwidth, latency, handover, hop, cores)
    return machine, {c: np.median(times[_DIRECT, c]) for c in _CHECKED}


def _outcomes(machine, shares, whole, back_to_back, rng):
    """The times that one set can take, each with its chance.

    Sampling would spend its time on products with no straggler, and miss those with
    many. So each number of stragglers is run a few times, and weighed by its chance.
    An aggregator that straggles delays its whole set, so that case is run apart.
    """
    size, most = len(shares.workers), shares.layout.stragglers + 2
    earlier = [Run(machine, shares).product({})] * 16

    def chances(most):
        exact = binom.pmf(range(most), size, CHANCE)
        return enumerate([*exact, 1 - exact.sum()])

    def speeds(count, among=shares.workers):
        return dict.fromkeys(rng.choice(among, count, replace=False).tolist(), SLOW)

    def cases(count):
        """Yield the workers' speeds with so many stragglers, each with its chance."""
        if shares.aggregator is None or not count:
            yield speeds(count), 1.0
            return
        others = [worker for worker in shares.workers if worker != shares.aggregator]
        yield speeds(count, others), 1 - count / size
        yield speeds(count - 1, others) | {shares.aggregator: SLOW}, count / size

    for before, chance_before in chances(most - 1) if back_to_back else [(0, 1.0)]:
        for now, chance in chances(most):
            repeats = 3 if before + now else 1
            for _ in range(repeats):
                for slow, part in cases(now):
                    products = Run(machine, shares, earlier)
                    if before:
                        products.product(speeds(before), at_least=whole)
                    yield (
                        products.product(slow),
                        chance_before * chance * part / repeats,
                    )


def _percentiles(machine, layout, back_to_back=False):
    """The healthy time, the median and the 99th percentile, of the slowest set."""
    rng, parts = np.random.default_rng(0), []
    indices = np.array_split(range(len(layout.sets)), min(3, len(layout.sets)))
    # The last of each third of the sets, which gets x latest, stands for them all.
    chosen = [Shares(layout, int(third[-1]), SHAPE[1]) for third in indices]
    healthy = max(Run(machine, shares).product({}) for shares in chosen)
    for third, shares in zip(indices, chosen, strict=True):
        outcomes = _outcomes(machine, shares, healthy, back_to_back, rng)
        parts.append((len(third), *np.array([*outcomes]).T))
    times = np.sort(np.concatenate([part[1] for part in parts]))
    done = np.prod(
        [((own <= times[:, None]) @ p) ** count for count, own, p in parts], axis=0
    )
    return np.array([healthy, *times[np.searchsorted(done, [0.5, 0.99])]])


def _uncoded(machine, n):
    """Return the median and the 99th percentile with no parity, and x sent as ours."""
    slow = np.random.default_rng(0).random((4000, n)) < CHANCE
    columns = SHAPE[1]
    if aggregators := aggregator_count(columns, n):
        # Workers are dealt over the sets, and the first of each set aggregates.
        place, index = np.divmod(np.arange(n), aggregators)
        sending = machine.sending(columns, np.where(slow[:, index], SLOW, 1))
        has_x = (index + 1) * machine.handing_over(columns) + machine.hop
        arrives = has_x + (place + 1) * sending + machine.latency
    else:
        arrives = np.arange(1, n + 1) * machine.sending(columns) + machine.latency
    work = 8 * SHAPE[0] * SHAPE[1] / n / machine.rate
    return np.percentile((arrives + work / np.where(slow, SLOW, 1)).max(1), [50, 99])


def extrapolate(report, machine, counts):
    rows, variants, curves = [], [], []
    for n in counts:
        # With so few columns, the same rows are cut into one turn of stripes.
        layout = default_layout((SHAPE[0], n // 8), n)
        healthy, median, p99 = _percentiles(machine, layout)
        uncoded, sending = _uncoded(machine, n), machine.client_time(SHAPE[1], n)
        curves.append([[median, p99], uncoded, [sending] * 2])
        rows.append(
            [
                n,
                f"{len(layout.sets)} x {layout.stragglers}",
                *map(ms, (healthy, median, p99)),
                f"{p99 / healthy:.2f}",
                " / ".join(map(ms, uncoded)),
                f"{sending / healthy:.0%}",
            ]
        )
        noisy = replace(machine, grace=policy.MOST_GRACE)
        others = [_percentiles(machine, layout, True), _percentiles(noisy, layout)]
        with mock.patch.object(policy, "_LATE", 1.01):
            others.append(_percentiles(machine, layout))
        free = replace(machine, message=0, handover=0, bandwidth=inf)
        others.append(_percentiles(free, layout))
        variants.append([n, *(f"{high / usual:.2f}" for usual, _, high in others)])

    title = (
        f"Simulated: dense {SHAPE[0]:,} x {SHAPE[1]:,}, a core for each worker, "
        f"each at {SLOW:g} speed in {CHANCE:.0%} of products, 10 Gbit/s"
    )
    header = ["n", "sets x stragglers", "healthy, ms", "median", "p99"]
    header += [f"p99 over healthy (target {TARGET})", "uncoded median / p99"]
    report.table(title, [*header, "the client's sending, of healthy"], rows)
    report.say(
        "Above, a straggler has caught up before the next product. Back to back, it "
        "is still at work on the last one."
    )
    header = ["n", "back to back", "longest grace", "late at 1.01", "x sent free"]
    report.table("Simulated: p99 over healthy, with one change", header, variants)
    report.plot("simulation", _plot(title, counts, np.array(curves)))


def _plot(title, counts, curves):
    figure, axes = panels(2, sharey=True)
    styles = {"coded, default arguments": "o-", "uncoded": "s-", "sending x": "k--"}
    for column, (axis, label) in enumerate(zip(axes, ("median", "p99"), strict=True)):
        for at, (name, style) in enumerate(styles.items()):
            axis.loglog(counts, curves[:, at, column], style, label=name)
        axis.set(title=label, xlabel="workers", xticks=counts, xticklabels=counts)
    axes[0].set_ylabel("seconds for one product")
    axes[0].legend(fontsize=8)
    figure.suptitle(title, fontsize=9)
    return figure
