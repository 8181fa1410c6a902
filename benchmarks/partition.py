"""The client of ``namespaces.sh``: products before and after one host is cut off."""

import shlex
import subprocess

import numpy as np
from distributed import Client

from benchmarks.harness import workloads
from benchmarks.harness.report import Report, ms, parser
from benchmarks.harness.timing import time_products
from dask_cpcode import coded


class Both:
    """Two arrays on different transports, as one rival that asks them in turn."""

    tolerance = 1e-13

    def __init__(self, arrays):
        self.arrays = arrays

    def matvec(self, x):
        self.arrays.reverse()
        return self.arrays[0] @ x


def main():
    arguments = parser(__doc__)
    arguments.add_argument("scheduler")
    arguments.add_argument("cut", help="the command that drops a host's packets")
    options = arguments.parse_args()
    report = Report(options.out, "partition")
    workload = workloads.dense(1200, 500)
    questions, rows = workloads.Questions(workload), []
    with Client(options.scheduler, timeout=60) as client:
        client.wait_for_workers(8, timeout=120)
        A, workers = workload.persist(client), workloads.addresses(client)
        C, direct = (
            coded(A, n=6, workers=workers, timeout=10, transport=transport)
            for transport in ("tasks", "direct")
        )
        C.wait()
        rival, cut_off = Both([C, direct]), C.workers[4:]

        def phase(name, seconds):
            before = C.stats().decoded
            times = time_products(rival, questions, np.inf, seconds)
            if np.inf in times:
                raise SystemExit(f"A product got no answer: {name}.")
            decoded = C.stats().decoded - before
            rows.append(
                [name, len(times), decoded, ms(np.median(times)), ms(max(times))]
            )

        phase("healthy", 5)
        subprocess.run(shlex.split(options.cut), check=True)
        phase("the first 5 s of the cut", 5)
        phase("the next 45 s", 45)
        C.wait(60)
        if set(cut_off) & set(C.workers):
            raise SystemExit("The spares have not taken over.")
        phase("healed", 5)
    header = ["", "products", "decoded", "median, ms", "slowest, ms"]
    report.table("Both transports in turn, every answer right", header, rows)


if __name__ == "__main__":
    main()
