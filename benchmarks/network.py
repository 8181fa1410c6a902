"""This command measures products and fits on hosts whose links have a real speed.

The scheduler, the client and each worker have a host with a link of 1 Gbit/s. A "far"
client has 20 Mbit/s and a round trip of 40 ms, and an "indirect" one has
direct_to_workers=False. Every answer is checked, and plain Dask does the same job.

A run that passes its time limit is reported as such. An error or a wrong answer of
ours fails the command. It needs Linux, root and iproute2, and a far client needs
vde-switch and vde-wirefilter.
"""

import sys

import numpy as np

from benchmarks.harness import targets
from benchmarks.harness.report import Report, parser
from benchmarks.network_parts.measuring import CLIENTS, measure
from benchmarks.network_parts.rows import BAD_LINKS, TRAFFIC

_HEADER = [
    "job",
    "fault",
    "",
    "s",
    "MB on the client's link",
    "on the busiest worker's",
]


class Run:
    """A run measures the cases of one section, and keeps the lines of its table."""

    def __init__(self, client, quick, limit):
        self.client, self.quick, self._limit = client, quick, limit
        self.lines, self.failures = [], 0

    def measure(self, cases, workers=6):
        """Return the result of each case."""
        if self._limit:
            cases = [case._replace(limit=self._limit) for case in cases]
        results = []
        for case, result in zip(
            cases, measure(cases, workers, self.client), strict=True
        ):
            results.append(result)
            self.failures += bool(case.ours and result.failure)
            self.lines.append(_line(case, result))
            # The tables come only after minutes.
            print(*self.lines[-1], sep=" | ", file=sys.stderr, flush=True)
        return results


def _line(case, result):
    start = [case.job.name, case.fault.name, "ours" if case.ours else "plain Dask"]
    traffic = result.client_mb, result.busiest_worker_mb
    if result.failure:
        return [*start, "failed", "-", "-"]
    if not result.finished:
        so_far = [f"{mb[-1]:.2f} by then" for mb in traffic]
        return [*start, f"over {case.limit:g}", *so_far]
    medians = [f"{np.median(mb):.2f}" for mb in traffic]
    return [*start, f"{np.median(result.seconds):.3f}", *medians]


def main():
    arguments = parser(__doc__)
    arguments.add_argument(
        "--rows", nargs="+", choices=TRAFFIC | BAD_LINKS, default=TRAFFIC | BAD_LINKS
    )
    arguments.add_argument(
        "--clients", nargs="+", choices=CLIENTS, default=["near", "far", "indirect"]
    )
    arguments.add_argument(
        "--limit", type=float, help="seconds for one run, in place of each row's own"
    )
    options = arguments.parse_args()
    report, failures = Report(options.out, "network"), 0
    sections = [(f"Six workers, {c} client", c, TRAFFIC) for c in options.clients]
    sections.append(("Bad links: four workers, near client", "near", BAD_LINKS))
    for title, client, rows in sections:
        run = Run(CLIENTS[client], options.quick, options.limit)
        found = {name: list(rows[name](run)) for name in options.rows if name in rows}
        if run.lines:
            report.table(title, _HEADER, run.lines)
        if any(found.values()):
            targets.tabulate(report, found)
        failures += run.failures
    if failures:
        raise SystemExit(f"{failures} of our cases raised or gave a wrong answer.")


if __name__ == "__main__":
    main()
