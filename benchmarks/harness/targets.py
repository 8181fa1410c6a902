"""This module compares measured figures with their targets, and makes their table."""

from typing import NamedTuple

import numpy as np

from benchmarks.harness.report import median_and_range, ms


class Target(NamedTuple):
    """A target is met if the measured figure is at most the target's."""

    measure: str
    measured: float
    target: float
    #: This tells the reader where the figures come from.
    basis: str


def ratio(measure, ours, theirs, target, percentile=50):
    """Return a target for the ratio of two samples of seconds."""
    top, bottom = np.percentile(ours, percentile), np.percentile(theirs, percentile)
    basis = f"{ms(top)} / {ms(bottom)} ms, of {len(ours)} and {len(theirs)}"
    return Target(measure, top / bottom, target, basis)


def median_of_runs(runs):
    """Merge the lists of targets that repeated runs of one row have yielded."""
    if len(runs) == 1:
        return runs[0]
    merged = []
    for same in zip(*runs, strict=True):
        figures = [target.measured for target in same]
        basis = f"{median_and_range(figures)} in {len(figures)} runs"
        merged.append(same[0]._replace(measured=np.median(figures), basis=basis))
    return merged


def tabulate(report, rows):
    """Report the targets that each named row has yielded."""
    lines = [
        [name, measure, f"{got:.2f}", f"{target:.3g}", _met(got, target), basis]
        for name, found in rows.items()
        for measure, got, target, basis in found
    ]
    header = ["row", "measure", "measured", "target", "met", "from"]
    report.table("Targets", header, lines)


def _met(measured, target):
    # A target that is set by another run is infinite if that run did not finish.
    return "yes" if measured <= target < np.inf else "no"
