"""This part times single products of every rival under every condition.

It also has the parts that measure the slowest products, and products through a kill.
"""

import threading

import numpy as np

from benchmarks.harness import workloads
from benchmarks.harness.conditions import HEALTHY
from benchmarks.harness.report import ms, panels
from benchmarks.harness.timing import QUICK, Effort, in_turns, time_products
from benchmarks.rivals import NUMPY, OURS, PLAIN, RIVALS, SPECULATION
from dask_cpcode import testing

FAULTS = (HEALTHY, "2 throttled", "2 frozen", "random freezes")
_PLOTTED = (HEALTHY, "2 throttled", "random freezes")


def matrices(quick):
    if quick:
        return [workloads.banded(600, 0.95)]
    return [
        workloads.dense(1200, 500),
        workloads.dense(8000, 10_000),
        workloads.banded(12_000, 0.95),
    ]


def run(report, quick):
    chosen = matrices(quick)
    results = {}
    for workload in chosen:
        effort = QUICK if quick else Effort(3, 100, 0.8)
        results[workload.name] = race(workload, RIVALS, FAULTS, effort)
        _tabulate(report, workload, results[workload.name])
    report.plot("products", _plot(results))


def race(workload, names, conditions, effort):
    cells = [(n, c) for n in names for c in conditions if n != NUMPY or c == HEALTHY]
    limit = 1.0 if effort == QUICK else 3.0
    with workloads.cluster() as client:
        A, questions = workload.persist(client), workloads.Questions(workload)
        rivals = {name: RIVALS[name](client, workload, A, limit) for name in names}
        times = in_turns(client, rivals, cells, questions, effort)
        for rival in rivals.values():
            rival.close()
    return {name: {c: times[name, c] for c in conditions} for name in names}


def cell(times):
    if not times:
        return "-"
    if np.inf in times:
        return "no answer"
    return f"{ms(np.median(times))} / {ms(np.percentile(times, 99))}"


def _tabulate(report, workload, times):
    rows = [[name, *(cell(row[c]) for c in FAULTS)] for name, row in times.items()]
    report.table(f"{workload.name}: median / p99, ms", ["", *FAULTS], rows)
    counts = [len(t) for row in times.values() for t in row.values() if t]
    report.say(
        f"Up to {max(counts)} products in a cell; median {np.median(counts):.0f}."
    )


def run_tails(report, quick):
    """Passing faults, in the many turns that a 99th percentile needs."""
    workload = workloads.dense(*((240, 50) if quick else (8000, 10_000)))
    conditions = (HEALTHY, "random throttles", "random freezes")
    effort = QUICK if quick else Effort(8, 200, 1.0)
    results = race(workload, [*OURS.values(), SPECULATION], conditions, effort)
    rows = [
        [name, *(f"{cell(times)} ({len(times)})" for times in row.values())]
        for name, row in results.items()
    ]
    title = f"{workload.name}: median / p99, ms (products)"
    report.table(title, ["", *conditions], rows)


def run_kills(report, quick):
    """A worker is killed 20 ms into the sixth product. Its nanny replaces it."""
    workload = workloads.dense(*((240, 50) if quick else (8000, 10_000)))
    questions, rows = workloads.Questions(workload), []
    names = OURS.values() if quick else [PLAIN, SPECULATION, *OURS.values()]
    with workloads.cluster() as client:
        for name in names:
            rival = RIVALS[name](client, workload, workload.persist(client), 30.0)
            victim = workloads.addresses(client)[-1]
            testing.freeze(client, victim).stop()  # Finds its process off the clock.
            time_products(rival, questions, 5)
            killer = threading.Timer(0.02, testing.kill, (client, victim))
            killer.start()
            times = time_products(rival, questions, 10 if quick else 100)
            killer.join()
            rival.close()
            rows.append([name, cell(times), ms(max(times)), f"{sum(times):.1f}"])
            client.wait_for_workers(workloads.WORKERS, timeout=60)
    report.table(
        f"{workload.name}: {len(times)} products from a kill onwards",
        ["", "median / p99, ms", "slowest, ms", "in all, s"],
        rows,
    )


def draw(axis, times, names, condition, ours):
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
        colour = "tab:blue" if name in ours else "darkgrey"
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
        draw(axis, results[matrix], names, condition, OURS.values())
        axis.axvline(np.median(results[matrix][NUMPY][HEALTHY]) * 1e3, c="g", ls=":")
        axis.set_title(f"{matrix}\n{condition}", fontsize=10)
    figure.supxlabel("ms: median (bar), 99th percentile (line), NumPy alone (dotted)")
    return figure
