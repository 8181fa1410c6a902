"""This module makes the table of product times for `benchmarks.speed_parts.wire`.

PETSc is a fair yardstick only if its ranks really had a core each. On a busy host
they do not, and our ratio to it looks better than it is. So its gain over one core
stands beside each of its figures, and a run in which it gains nothing is flagged.
"""

from collections import defaultdict

import numpy as np
from scipy.stats import gmean

from benchmarks.harness.report import median_and_range, ms
from benchmarks.rivals import NUMPY, RAW, petsc

CODED, PETSC = "coded", "PETSc"
SIDES = ("A", "Aᵀ")
#: A smaller gain than this is within the noise of the times.
_LEAST_GAIN = 1.1


class ProductTimes:
    """This collects each run's median times, until `report` prints them."""

    def __init__(self):
        #: For each matrix and side, this has one dict of seconds by rival for each run.
        self._runs = defaultdict(list)
        self._schemes, self._large = {}, set()

    def add(self, matrix, side, scheme, is_large, seconds):
        """Record one run's median ``seconds`` of each rival."""
        self._runs[matrix, side].append(seconds)
        self._schemes[matrix] = scheme
        if is_large:
            self._large.add((matrix, side))

    def large_ratios(self, top, bottom, run=-1):
        """Return one rival's time over another's, on both sides of large matrices."""
        found = [self._runs[key][run] for key in self._large]
        return [seconds[top] / seconds[bottom] for seconds in found]

    def report(self, report):
        """Print the table, and then whether PETSc gained anything in each run."""
        if not self._runs:
            return
        rivals = [NUMPY, CODED, RAW] + ([PETSC] if petsc.programs() else [])
        header = ["matrix", "", "scheme", "one core", *rivals[1:]]
        lines = []
        for (matrix, side), runs in self._runs.items():
            cells = [median_and_range([s[name] for s in runs], ms) for name in rivals]
            if PETSC in rivals:
                cells.append(median_and_range([s[NUMPY] / s[PETSC] for s in runs]))
            lines.append([matrix, SIDES[side], self._schemes[matrix], *cells])
        if PETSC in rivals:
            header.append("PETSc's gain over one core")
        report.table("One product: median ms", header, lines)
        if PETSC in rivals:
            for run in range(len(runs)):
                report.say(self._verdict(run))
        else:
            report.say(petsc.SKIPPED)

    def _verdict(self, run):
        gains = self.large_ratios(NUMPY, PETSC, run)
        text = (
            f"Run {run + 1}: on the large matrices, PETSc's {petsc.RANKS} ranks were "
            f"{gmean(gains):.2f} times as fast as one core, and no faster in "
            f"{np.sum(np.less_equal(gains, 1))} of {len(gains)} figures. We took "
            f"{gmean(self.large_ratios(CODED, PETSC, run)):.2f} times as long as PETSc."
        )
        if gmean(gains) < _LEAST_GAIN:
            text += " **PETSc had no gain in this run, so do not trust that ratio.**"
        return text
