"""This command runs products while links are cut, slowed and unplugged in turn.

It starts ``dask scheduler``, and two ``dask worker`` commands on each of four hosts.
Six workers hold shares, and two are spares. The run fails on a wrong answer, on a
product that takes 10 s, or if the spares do not take over from an unplugged host.
``namespaces.sh`` is another name for this command.
"""

import os
import sys
from collections import Counter
from urllib.parse import urlsplit

import numpy as np
from distributed import Client

from benchmarks.harness import workloads
from benchmarks.harness.network import NEAR, Network
from benchmarks.harness.report import Report, ms, parser
from benchmarks.harness.timing import time_products
from dask_cpcode import coded

_HOSTS = ("host1", "host2", "host3", "host4")
#: The spares need this many seconds to take over, even in a quick run.
_UNTIL_REPLACED = 45


class Products:
    """This multiplies on the client's host, and takes the two transports in turn."""

    tolerance = 1e-13

    def __init__(self, scheduler):
        self._client = client = Client(scheduler, timeout=60)
        client.wait_for_workers(2 * len(_HOSTS), timeout=120)
        workload = workloads.dense(1200, 500)
        self._questions = workloads.Questions(workload)
        A, workers = workload.persist(client), workloads.addresses(client)
        self._arrays = [
            coded(A, n=6, workers=workers, timeout=10, transport=transport)
            for transport in ("tasks", "direct")
        ]
        self._C = self._arrays[0]

    def matvec(self, x):
        self._arrays.reverse()
        return self._arrays[0] @ x

    def multiply_for(self, seconds):
        """Return the time of each product, and how many of them were decoded."""
        before = self._C.stats().decoded
        times = time_products(self, self._questions, np.inf, seconds)
        return times, self._C.stats().decoded - before

    def shares_by_host(self):
        """Wait until the array is protected, and count the shares at each address."""
        self._C.wait(60)
        return Counter(urlsplit(worker).hostname for worker in self._C.workers)


def start_dask(network):
    """Start the scheduler and the workers, and return the scheduler's address."""
    env = os.environ | {
        "DASK_LOGGING__DISTRIBUTED": "error",
        "DASK_TEMPORARY_DIRECTORY": network.temporary_folder(),
    }

    def start(host, arguments):
        arguments += f" --host {network.address(host)} --no-dashboard"
        arguments += " --dashboard-address 127.0.0.1:0"
        network.start(host, [sys.executable, "-m", "dask", *arguments.split()], env=env)

    scheduler = f"tcp://{network.add_host('scheduler')}:8786"
    start("scheduler", "scheduler")
    for host in _HOSTS:
        network.add_host(host)
        for name in (f"{host}a", f"{host}b"):
            options = f"--name {name} --nthreads 1 --memory-limit 2GiB --no-nanny"
            start(host, f"worker {scheduler} {options}")
    return scheduler


def main():
    options = parser(__doc__).parse_args()
    report, rows = Report(options.out, "partition"), []

    def phase(name, seconds):
        if options.quick and seconds < _UNTIL_REPLACED:
            seconds /= 10
        times, decoded = products.call("multiply_for", seconds)
        if np.inf in times:
            raise SystemExit(f"A product got no answer: {name}.")
        rows.append([name, len(times), decoded, ms(np.median(times)), ms(max(times))])

    with Network() as network:
        network.add_host("client")
        products = network.create("client", Products, start_dask(network))
        products.call("shares_by_host", limit=240)
        phase("healthy", 5)

        network.cut("host1", "host2")
        phase("two hosts cut from each other", 15)
        network.reconnect("host1", "host2")

        network.set_speed("host2", 2e6)
        phase("one host's link at 2 Mbit/s", 15)
        network.set_speed("host2", NEAR.speed)

        # The shares may have moved by now, so look for a host that has two.
        shares = products.call("shares_by_host")
        lost = max(_HOSTS, key=lambda host: shares[network.address(host)])
        network.unplug(lost)
        phase("the first 5 s with a host unplugged", 5)
        phase(f"the next {_UNTIL_REPLACED} s", _UNTIL_REPLACED)
        if network.address(lost) in products.call("shares_by_host"):
            raise SystemExit("The spares have not taken over.")
        phase("healed", 5)
    header = ["", "products", "decoded", "median, ms", "slowest, ms"]
    report.table("Both transports in turn, every answer right", header, rows)


if __name__ == "__main__":
    main()
