import gc
import logging
import os
import runpy
import signal
import tempfile
import time

import dask
import pytest
from distributed import Client
from distributed.utils import get_mp_context
from helpers import STARTUP, Farm, eventually, leftovers, local_cluster
from hypothesis import HealthCheck, settings

from dask_cpcode._cluster.client.extension import ClientExtension

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

collect_ignore = ["startup"]
_tracebacks = tempfile.NamedTemporaryFile("r", prefix="cpcode-tracebacks-")  # noqa: SIM115
os.environ["CPCODE_TRACEBACKS"] = _tracebacks.name
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(STARTUP.parent), os.environ.get("PYTHONPATH")])
)

# Six idle workers that watch themselves take 0.4 of a core, and with these 0.06.
os.environ |= {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
    "OPENBLAS_NUM_THREADS": "1",
}
dask.config.refresh()
# A worker that is forked has no imports to make, which take a second each time.
dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
get_mp_context().set_forkserver_preload(
    ["distributed.cli.dask_worker", "dask.array", "scipy.sparse", "pytest"]
)


def pytest_collection_finish():
    runpy.run_path(str(STARTUP))
    gc.freeze()  # Many tests collect garbage, and need not walk every import.


@pytest.fixture(scope="session", autouse=True)
def no_traceback_as_shared_clusters_close():
    yield
    _fail_on_tracebacks()


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_interrupts():
    """A run in the background starts with this signal ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def tracebacks():
    """Fails a test during which any process logs a traceback of ours.

    A test that provokes one takes it with ``tracebacks.read()``.
    """
    yield _tracebacks
    _fail_on_tracebacks()


def _fail_on_tracebacks():
    if logged := _tracebacks.read():
        pytest.fail(f"A traceback of ours was logged:\n{logged}", pytrace=False)


@pytest.fixture(scope="session")
def cluster():
    """Six worker processes under nannies, shared by the tests that leave them whole."""
    # See the note in dask_cpcode.testing.kill.
    keep_nannies = dask.config.set({"distributed.deploy.lost-worker-timeout": "1 day"})
    with keep_nannies:
        # Its arrays are tiny, and twelve processes' looks at memory slow every test.
        with dask.config.set({"distributed.worker.memory.monitor-interval": "1s"}):
            cluster = local_cluster(6)
        with cluster:
            yield cluster


@pytest.fixture(scope="session")
def shared_client(cluster):
    with Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(shared_client, request):
    """The shared cluster's client. The test must leave nothing of ours behind."""
    shared_client.wait_for_workers(6, timeout=60)
    # A client's sign of life is a task. None falls due in a test that counts tasks.
    ClientExtension.of(shared_client)._active_at = time.monotonic()
    with shared_client.as_current():
        yield shared_client
    if not request.session.testsfailed:  # A failure's traceback holds its arrays.

        def clean():
            if time.monotonic() > collect_at and leftovers(shared_client):
                gc.collect()
            return not leftovers(shared_client)

        collect_at = time.monotonic() + 0.05  # Most are on their way out already.
        eventually(clean, why=lambda: leftovers(shared_client))


@pytest.fixture(autouse=True)
def default_scheduler_is_restored():
    yield
    assert dask.config.get("scheduler", None) is None


@pytest.fixture
def log(caplog):
    """Our warnings. A cluster's ``silence_logs`` would hide them from ``caplog``."""
    caplog.set_level(logging.WARNING, logger="dask_cpcode")
    return caplog


@pytest.fixture
def farm():
    """A cluster of the test's own, with no workers yet. Killed ones stay dead."""
    with Farm() as farm:
        yield farm
