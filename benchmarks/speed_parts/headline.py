"""This part shows what one slow process does to plain Dask, to PETSc and to us."""

from benchmarks.harness import workloads
from benchmarks.harness.conditions import HEALTHY
from benchmarks.harness.report import panels
from benchmarks.harness.timing import QUICK, Effort
from benchmarks.rivals import OURS, PLAIN, petsc
from benchmarks.speed_parts import products
from dask_cpcode import testing

#: The speed of the one process.
_SPEEDS = {HEALTHY: 1.0, "1 throttled": 0.1, "1 frozen": 0.0}
_NAMES = {PLAIN: PLAIN, OURS["tasks"]: "C @ x", OURS["direct"]: "C.matvec(x)"}


def run(report, quick):
    workload = workloads.dense(*((120, 50) if quick else (6000, 10_000)))
    effort = QUICK if quick else Effort(3, 60, 0.7)
    found = products.race(workload, _NAMES, _SPEEDS, effort)
    times = {_NAMES[name]: row for name, row in found.items()}
    if petsc.programs():
        times[f"PETSc, {petsc.RANKS} ranks"] = _petsc(workload, effort)
    else:
        report.say(petsc.SKIPPED)
    rows = [[name, *map(products.cell, row.values())] for name, row in times.items()]
    report.table(f"{workload.name}: median / p99, ms", ["", *_SPEEDS], rows)
    report.plot("headline", _plot(workload, times))


def _petsc(workload, effort):
    questions, times = workloads.Questions(workload), {}
    seconds, period = effort.rounds * effort.seconds, testing._THROTTLE_PERIOD
    for condition, speed in _SPEEDS.items():
        limit = 120.0 if speed else 1.0
        found = petsc.time_products(workload, questions, seconds, speed, period, limit)
        times[condition] = found[0]
    return times


def _plot(workload, times):
    figure, axes = panels(len(_SPEEDS), 3, 2.4, sharex=True, sharey=True)
    ours = [_NAMES[name] for name in OURS.values()]
    for axis, condition in zip(axes, _SPEEDS, strict=True):
        products.draw(axis, times, list(times), condition, ours)
        axis.set_title(condition)
    figure.supxlabel(
        f"ms for one product, {workload.name}, {workloads.WORKERS} workers: "
        "median and 99th percentile",
        fontsize=10,
    )
    return figure
