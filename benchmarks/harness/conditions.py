"""This module freezes and throttles the workers of a local cluster.

A condition is a function of a client and a seed that returns a context manager. The
seed fixes the schedule, so that every rival meets the same faults.
"""

import contextlib
import random
import subprocess
import sys
import threading
from functools import partial

from benchmarks.harness import shifts
from benchmarks.harness.workloads import addresses, processes
from dask_cpcode import testing

HEALTHY = "healthy"
CORE_EACH, CORE_EACH_FROZEN = "a core each", "a core each, 1 frozen"


def _healthy(client, seed):
    return contextlib.nullcontext()


def _for_good(fault, count, client, seed):
    return fault(client, addresses(client)[-count:])


@contextlib.contextmanager
def _at_random(fault, client, seed):
    """A random pair for 50 to 250 ms, after a pause of up to 200 ms, over and over."""
    rng, workers, done = random.Random(seed), addresses(client), threading.Event()
    fault(client, workers).stop()  # Finds the processes before the clock starts.

    def disturb():
        while not done.wait(rng.uniform(0, 0.2)):
            with fault(client, rng.sample(workers, 2)):
                done.wait(rng.uniform(0.05, 0.25))

    thread = threading.Thread(target=disturb)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextlib.contextmanager
def _core_each(frozen, client, seed):
    """Three shifts of two workers stand in for six cores, each a third as fast.

    A frozen worker's place in its shift stays empty, so it frees nothing.
    """
    pids = [str(process.pid) for process in processes(client)]
    running = len(pids) - frozen
    pairs = [",".join(pids[:running][at : at + 2]) for at in range(0, len(pids), 2)]
    command = [sys.executable, "-I", shifts.__file__, *pairs]
    with (
        testing.freeze(client, addresses(client)[running:]),
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run,
    ):
        run.stdout.readline()
        yield
    if run.returncode:
        raise RuntimeError("The shifts broke off, so the times are not of a core each.")


CONDITIONS = {
    HEALTHY: _healthy,
    "1 throttled": partial(_for_good, testing.throttle, 1),
    "1 frozen": partial(_for_good, testing.freeze, 1),
    "2 throttled": partial(_for_good, testing.throttle, 2),
    "2 frozen": partial(_for_good, testing.freeze, 2),
    "random throttles": partial(_at_random, testing.throttle),
    "random freezes": partial(_at_random, testing.freeze),
    CORE_EACH: partial(_core_each, 0),
    CORE_EACH_FROZEN: partial(_core_each, 1),
}
