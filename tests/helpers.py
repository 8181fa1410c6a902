"""Clusters, matrices and checks that the tests share."""

import contextlib
import functools
import itertools
import logging
import os
import subprocess
import sys
import time
from pathlib import Path

import cloudpickle
import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.io
import scipy.sparse
from distributed import Client, SchedulerPlugin, wait
from distributed.cli import dask_worker as dask_worker_cli
from distributed.utils import get_mp_context

from dask_cpcode import coded, testing
from dask_cpcode._command import local

# Workers run some of these functions, and need not import this file.
cloudpickle.register_pickle_by_value(sys.modules[__name__])

ROOT = Path(__file__).parent.parent
STARTUP = ROOT / "tests" / "startup" / "sitecustomize.py"
MATRICES = ROOT.parent / "shared" / "matrices"
MATRIX_NAMES = [
    "494_bus",
    "Erdos971",
    "ash219",
    "bcsstk13",
    "lp_e226",
    "olm1000",
    "west0479",
    "young1c",
]
TRANSPORTS = ["tasks", "direct"]
SCHEMES = ["cp", "quaternion", "reed-solomon", "replicate"]

allow_waste = pytest.mark.filterwarnings("ignore::dask_cpcode.StorageWarning")


def real_matrix(name):
    if not MATRICES.is_dir():
        pytest.skip("the folder of real matrices is absent")
    return scipy.sparse.csr_array(scipy.io.mmread(MATRICES / f"{name}.mtx"))


def normal(*shape, seed=0, dtype=float):
    rng = np.random.default_rng([seed, *shape])
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def banded(rows, half_width, seed=0):
    offsets = np.arange(-half_width, half_width + 1)
    data = normal(len(offsets), rows, seed=seed)
    return scipy.sparse.dia_array((data, offsets), shape=(rows, rows)).tocsr()


def scattered(rows, columns, density, seed=0):
    rng = np.random.default_rng(seed)
    count = int(rows * columns * density)
    places = rng.integers(rows, size=count), rng.integers(columns, size=count)
    return scipy.sparse.csr_array((rng.standard_normal(count), places), (rows, columns))


def dense(A):
    return np.asarray(A.todense() if hasattr(A, "todense") else A)


def row_error(y, A, x):
    """The worst row's error over ‖row‖·‖x‖. An empty row must give exactly 0."""
    A, x = dense(A), dense(x)
    wide = np.result_type(A, x, np.longdouble)
    A, x = A.astype(wide), x.astype(wide)
    assert y.shape == (A.shape[0], *x.shape[1:])
    scale = np.multiply.outer(np.linalg.norm(A, axis=1), np.linalg.norm(x, axis=0))
    errors = abs(np.asarray(y) - A @ x)
    assert not errors[scale == 0].any()
    return float((errors[scale > 0] / scale[scale > 0]).max(initial=0))


def assert_accurate(y, A, x, limit=1e-13):
    assert row_error(y, A, x) <= limit


def assert_accurate_transposed(y, A, b, limit=1e-13):
    """A covered transpose errs in proportion to Σ |b_i|·‖row_i‖."""
    A, b = dense(A), dense(b)
    wide = np.result_type(A, b, np.longdouble)
    A, b = A.astype(wide), b.astype(wide)
    assert y.shape == (A.shape[1], *b.shape[1:])
    assert (abs(y - A.T @ b) <= limit * (np.linalg.norm(A, axis=1) @ abs(b))).all()


def patient(A, **options):
    """A protected array for which no worker is ever late, however busy the machine."""
    with dask.config.set({"cpcode.grace": "1h"}):
        C = coded(A, timeout=60, **options)
    C.wait(60)
    return C


def blocks_of(piece):
    return [tile.block for tile in piece.tiles]


def entries(piece):
    return sum(block.size for block in blocks_of(piece))


def decoded_product(client, C, x):
    """``C @ x`` with as many workers frozen as the code allows, among them the first
    that has rows."""
    C.wait(60)
    before = C.stats().decoded
    stragglers = C.n - C.k
    with testing.freeze(client, (C.workers * 2)[stragglers : 2 * stragglers]):
        y = C @ x
    assert C.stats().decoded == before + (C.scheme != "replicate")
    return y


@contextlib.contextmanager
def two_frozen(client, X, **options):
    with coded(X, transport="direct", timeout=30, **options) as C:
        C.wait()
        with testing.freeze(client, C.workers[4:]):
            yield C
            assert C.stats().decoded > 0


def under_way(C):
    """The products that have started and not ended."""
    return C._origin.ref.peek().products


def persisted(client, A, rows=100):
    array = client.persist(da.from_array(A, chunks=(rows, -1), asarray=False))
    wait(array)
    return array


def eventually(condition, timeout=30, why=lambda: ""):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s {why()}"
        time.sleep(0.01)
    return result


def on_scheduler(client, function):
    """Run on the scheduler's loop. The tests' schedulers are in this process."""

    async def run():
        return function(client.cluster.scheduler)

    return client.sync(run)


@contextlib.contextmanager
def process_of(client, address):
    """The worker's process, which is running again afterwards."""
    process = psutil.Process(client.run(os.getpid, workers=[address])[address])
    try:
        yield process
    finally:
        process.resume()


@contextlib.contextmanager
def paused(client, workers):
    """Pause workers, as Dask does when their memory runs low."""

    def set_status(dask_worker, name):
        # Else Dask sees that there is room, and resumes it.
        dask_worker.memory_manager.memory_pause_fraction = name == "running" and 0.8
        dask_worker.status = type(dask_worker.status)[name]

    client.run(set_status, name="paused", workers=workers)
    try:
        yield
    finally:
        client.run(set_status, name="running", workers=workers)


@contextlib.contextmanager
def recording(client, name, note):
    """A list of ``note(task)``, for each task with ``name`` that goes to a worker."""
    scheduler, seen = client.cluster.scheduler, []

    class Record(SchedulerPlugin):
        def transition(self, key, start, finish, *args, **kwargs):
            if finish == "processing" and name in str(key):
                seen.append(note(scheduler.tasks[key]))

    on_scheduler(client, lambda s: s.add_plugin(Record(), name="record"))
    try:
        yield seen
    finally:
        on_scheduler(client, lambda s: s.remove_plugin("record"))


def piece_keys(client):
    """The keys of our pieces, by the worker that the scheduler has them on."""
    return on_scheduler(
        client,
        lambda scheduler: {
            address: [ts.key for ts in ws.has_what if "cpcode-piece-0" in str(ts.key)]
            for address, ws in scheduler.workers.items()
        },
    )


def pieces_held(client, measure):
    """``measure`` summed over the pieces on each worker."""

    def measured(dask_worker):
        keys = [key for key in list(dask_worker.data) if "cpcode-piece-0" in str(key)]
        store = keys and dask_worker.extensions["cpcode"]._store
        return {k: measure(store.get(k[0].rpartition("-")[2], k[1])) for k in keys}

    def settled():
        # A worker frees a piece a moment after the scheduler has.
        held, known = client.run(measured), piece_keys(client)
        return all(held[at].keys() <= set(known[at]) for at in held) and held

    return {at: sum(pieces.values()) for at, pieces in eventually(settled).items()}


def bytes_held(client, name):
    """What the scheduler counts on each worker, for keys with ``name``."""
    return on_scheduler(
        client,
        lambda scheduler: {
            address: sum(ts.nbytes for ts in ws.has_what if name in str(ts.key))
            for address, ws in scheduler.workers.items()
        },
    )


def copied_rows(client):
    """The bytes of rows on each worker that are not in A's own chunks."""
    return bytes_held(client, "cpcode-piece-rows")


def before_each_multiplication(dask_worker, action, only_transposed=False):
    """Call ``action(dask_worker, piece)`` first, until this is called with None."""
    from dask_cpcode._cluster.worker import arithmetic
    from dask_cpcode._stripes.orders import carry_out

    def instead(order, run, *rest):
        if order.weights or not only_transposed:
            for _, piece, _ in run:
                # An action that has removed itself must not run for the next piece.
                if arithmetic.carry_out is instead:
                    action(dask_worker, piece)
        return carry_out(order, run, *rest)

    arithmetic.carry_out = instead if action else carry_out


@contextlib.contextmanager
def moving_keys(client):
    """Dask's memory manager could drop a key's new copy as a move deletes the old."""
    client.amm.stop()
    try:
        yield
    finally:
        client.amm.start()


def rebalance(client):
    """Dask's own thresholds would move nothing on workers that are this empty."""
    scheduler = client.cluster.scheduler
    scheduler.MEMORY_REBALANCE_MEASURE = "managed"
    scheduler.MEMORY_REBALANCE_SENDER_MIN = scheduler.MEMORY_REBALANCE_HALF_GAP = 0
    with moving_keys(client):
        client.rebalance()


def leftovers(client):
    """The tasks, data and resources of ours on the scheduler, or else the workers."""

    def of_scheduler(scheduler):
        names = [*scheduler.tasks, *scheduler.resources, *scheduler.clients]
        for ws in scheduler.workers.values():
            names += [*ws.resources, *ws.used_resources]
        return names

    def of_worker(dask_worker):
        state = dask_worker.state
        return [*state.tasks, *dask_worker.data, *state.total_resources]

    def ours(names):
        return [name for name in names if "cpcode" in str(name)]

    return ours(on_scheduler(client, of_scheduler)) or ours(
        itertools.chain(*client.run(of_worker, on_error="ignore").values())
    )


local_cluster = functools.partial(local.local_cluster, silence_logs=logging.ERROR)


def run_python(code, *arguments, timeout=100, **options):
    return subprocess.run(
        [sys.executable, "-c", code, *arguments],
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )


def stderr_of(process):
    """What a finished script wrote to stderr, but for one message that is Dask's alone.

    ``Client.close`` leaves the 10 ms timer of its ``BatchedSend`` running. If it fires
    in the event loop's last turn, asyncio reports it, with or without this package.
    """
    timer = (
        "Future exception was never retrieved\n"
        "future: <Future finished exception=TimeoutError('Timeout')>\n"
        "TimeoutError: Timeout\n"
    )
    return process.stderr.replace(timer, "")


def _run_worker(arguments):
    logging.getLogger("distributed").setLevel(logging.ERROR)
    dask_worker_cli.main(arguments)


def _start_worker(arguments, env):
    """Forked, unless it needs an environment of its own."""
    if env is None:
        process = get_mp_context().Process(target=_run_worker, args=[arguments])
        process.start()
        return process
    ours = {"PYTHONPATH": str(ROOT / "tests"), "DASK_LOGGING__DISTRIBUTED": "error"}
    # Its own PYTHONPATH hides the file that every other process runs as it starts.
    preload = ["--preload", f"import runpy; runpy.run_path({str(STARTUP)!r})\n"]
    command = [sys.executable, "-m", "dask", "worker", *arguments, *preload]
    return subprocess.Popen(command, env=os.environ | ours | env)


class Farm:
    """A scheduler in this process, and ``dask worker`` processes with no nannies."""

    def __init__(self, **options):
        self.cluster = local_cluster(0, **options)
        self.client = Client(self.cluster)
        self._processes = []

    def add(self, count, *flags, wait=True, env=None):
        before = set(self.client.nthreads())
        arguments = [
            self.cluster.scheduler_address,
            *("--host", "127.0.0.1", "--nthreads", "1", "--memory-limit", "2GiB"),
            *("--no-nanny", "--no-dashboard", *flags),
        ]
        for _ in range(count):
            self._processes.append(_start_worker(arguments, env))
        if wait:
            eventually(lambda: len(set(self.client.nthreads()) - before) == count, 60)
        return sorted(set(self.client.nthreads()) - before)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in self._processes:
            process.kill()
            process.wait() if isinstance(process, subprocess.Popen) else process.join()
        self.client.close()
        # Closing connects to the scheduler, which a test may have stopped.
        with dask.config.set({"distributed.comm.timeouts.connect": "3s"}):
            self.cluster.close()
