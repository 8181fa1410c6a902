"""What happens to the workers. A seed fixes the schedule, so every rival meets it."""

import contextlib
import random
import threading
from functools import partial

from benchmarks.workloads import addresses
from dask_cpcode import testing

HEALTHY = "healthy"


def _healthy(client, seed):
    return contextlib.nullcontext()


def _for_good(fault, count, client, seed):
    # The last positions hold data, so doing without them takes decoding.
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


CONDITIONS = {
    HEALTHY: _healthy,
    "1 throttled": partial(_for_good, testing.throttle, 1),
    "2 throttled": partial(_for_good, testing.throttle, 2),
    "2 frozen": partial(_for_good, testing.freeze, 2),
    "random throttles": partial(_at_random, testing.throttle),
    "random freezes": partial(_at_random, testing.freeze),
}
