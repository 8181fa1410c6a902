"""Single products: every rival under every condition, and through a kill."""

import asyncio
import threading
from collections import defaultdict
from time import perf_counter

import numpy as np

from benchmarks import workloads
from benchmarks.conditions import CONDITIONS, HEALTHY
from benchmarks.report import ms, panels
from benchmarks.rivals import NUMPY, OURS, PLAIN, RIVALS
from dask_cpcode import testing

#: Rounds; the most products and seconds in a turn; the seconds to wait for an answer.
FULL, TAILS, QUICK = (5, 100, 1.5, 5.0), (25, 200, 0.8, 5.0), (1, 3, 0.1, 1.0)
_PLOTTED = (HEALTHY, "2 throttled", "random freezes")


def _matrices(quick):
    if quick:
        return [workloads.banded(600, 0.95), workloads.dense(240, 50)]
    return [
        workloads.dense(1200, 500),
        workloads.dense(8000, 10_000),
        workloads.banded(12_000, 0.95),
    ]


def run(report, quick):
    matrices = _matrices(quick)
    results = {}
    for workload in matrices:
        with workloads.cluster() as client:
            times = _race(client, workload, RIVALS, QUICK if quick else FULL)
        results[workload.name] = times
        _tabulate(report, workload, times)
    _tabulate_speedups(report, results)
    report.plot("products", _plot(results))
    report.plot("headline", _plot_headline(matrices[1].name, results[matrices[1].name]))


def time_products(rival, questions, most, seconds):
    """Each answer is checked, off the clock. One that never comes takes forever."""
    times, deadline = [], perf_counter() + seconds
    while len(times) < most and perf_counter() < deadline:
        started = perf_counter()
        try:
            y = rival.matvec(questions.x(len(times)))
        except (TimeoutError, asyncio.TimeoutError):
            return [*times, np.inf]
        times.append(perf_counter() - started)
        questions.check(len(times) - 1, y, rival.tolerance)
    return times


def _race(client, workload, names, effort):
    rounds, *turn, limit = effort
    A, questions = workload.persist(client), workloads.Questions(workload)
    rivals = {name: RIVALS[name](client, workload, A, limit) for name in names}
    times = {name: defaultdict(list) for name in rivals}
    # Short turns in rounds, so that a noisy minute hits every cell alike.
    for seed in range(rounds):
        for name, rival in rivals.items():
            for condition, impose in CONDITIONS.items():
                if np.inf in times[name][condition] or (
                    name == NUMPY and condition != HEALTHY
                ):
                    continue
                workloads.settle(client)
                time_products(rival, questions, 2, np.inf)
                with impose(client, seed):
                    times[name][condition] += time_products(rival, questions, *turn)
    for rival in rivals.values():
        rival.close()
    return times


def _cell(times):
    if not times:
        return "-"
    if np.inf in times:
        return "no answer"
    return f"{ms(np.median(times))} / {ms(np.percentile(times, 99))}"


def _tabulate(report, workload, times):
    rows = [[name, *(_cell(row[c]) for c in CONDITIONS)] for name, row in times.items()]
    report.table(f"{workload.name}: median / p99, ms", ["", *CONDITIONS], rows)
    counts = [len(t) for row in times.values() for t in row.values() if t]
    report.say(
        f"Up to {max(counts)} products in a cell; median {np.median(counts):.0f}."
    )


def _tabulate_speedups(report, results):
    rows = [
        [matrix]
        + [
            f"{np.median(times[name][HEALTHY]) / np.median(times[PLAIN][HEALTHY]):.2f}"
            for name in OURS.values()
        ]
        for matrix, times in results.items()
    ]
    report.table("Our healthy median over plain Dask's", ["", *OURS], rows)


def run_tails(report, quick):
    """Ours alone, in many more turns, as a 99th percentile needs."""
    rows = []
    for workload in _matrices(quick)[: 1 if quick else 2]:
        with workloads.cluster() as client:
            results = _race(client, workload, OURS.values(), QUICK if quick else TAILS)
        for name, times in results.items():
            healthy = np.percentile(times.pop(HEALTHY), [50, 99])
            ratios = (np.percentile(t, [50, 99]) / healthy for t in times.values())
            cells = ("{:.2f} / {:.2f}".format(*pair) for pair in ratios)
            rows.append([workload.name, name, *cells])
    header = ["", "", *list(CONDITIONS)[1:]]
    report.table("Median / p99, over our own healthy ones", header, rows)


def run_kills(report, quick):
    """A data worker is killed 20 ms into the sixth product. Its nanny replaces it."""
    workload = workloads.dense(*((240, 50) if quick else (8000, 10_000)))
    questions, rows = workloads.Questions(workload), []
    names = [PLAIN, *OURS.values()] if quick else [n for n in RIVALS if n != NUMPY]
    with workloads.cluster() as client:
        for name in names:
            rival = RIVALS[name](client, workload, workload.persist(client), 30.0)
            victim = workloads.addresses(client)[-1]
            testing.freeze(client, victim).stop()  # Finds its process off the clock.
            time_products(rival, questions, 5, np.inf)
            killer = threading.Timer(0.02, testing.kill, (client, victim))
            killer.start()
            times = time_products(rival, questions, 10 if quick else 100, np.inf)
            killer.join()
            rival.close()
            rows.append([name, _cell(times), ms(max(times)), f"{sum(times):.1f}"])
            client.wait_for_workers(workloads.WORKERS, timeout=60)
    report.table(
        f"{workload.name}: {len(times)} products from a kill onwards",
        ["", "median / p99, ms", "slowest, ms", "in all, s"],
        rows,
    )


def _draw(axis, times, names, condition):
    for place, name in enumerate(names):
        sample = times[name][condition]
        if np.inf in sample:
            axis.annotate(
                " no answer",
                (0, place),
                xycoords=("axes fraction", "data"),
                va="center",
            )
            continue
        median, p99 = np.percentile(sample, [50, 99]) * 1e3
        colour = "tab:blue" if name in OURS.values() else "darkgrey"
        axis.barh(place, median, color=colour)
        axis.plot([median, p99], [place] * 2, "k-|", markevery=[1], linewidth=0.8)
    axis.set_yticks(range(len(names)), names)
    axis.set_ylim(len(names) - 0.5, -0.5)


def _plot(results):
    figure, axes = panels(
        len(_PLOTTED), 3.8, 3, len(results), sharey=True, sharex="row"
    )
    names = [name for name in RIVALS if name != NUMPY]
    cells = ((matrix, condition) for matrix in results for condition in _PLOTTED)
    for axis, (matrix, condition) in zip(axes, cells, strict=True):
        _draw(axis, results[matrix], names, condition)
        axis.axvline(np.median(results[matrix][NUMPY][HEALTHY]) * 1e3, c="g", ls=":")
        axis.set_title(f"{matrix}\n{condition}", fontsize=10)
    figure.supxlabel("ms: median (bar), 99th percentile (line), NumPy alone (dotted)")
    return figure


def _plot_headline(matrix, times):
    conditions = (HEALTHY, "2 throttled", "2 frozen")
    figure, axes = panels(len(conditions), 3, 2.2, sharex=True, sharey=True)
    for axis, condition in zip(axes, conditions, strict=True):
        _draw(axis, times, [PLAIN, *OURS.values()], condition)
        axis.set_title(condition)
    figure.supxlabel(
        f"ms for one product, {matrix}, 6 workers: median and 99th percentile",
        fontsize=10,
    )
    return figure
