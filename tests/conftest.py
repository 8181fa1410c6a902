import gc
import logging

import dask
import pytest
from distributed import Client
from helpers import Farm, eventually, leftovers, local_cluster
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def cluster():
    """Six worker processes under nannies, shared by the tests that leave them whole."""
    # See the note in dask_cpcode.testing.kill.
    keep_nannies = dask.config.set({"distributed.deploy.lost-worker-timeout": "1 day"})
    with keep_nannies, local_cluster(6) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def shared_client(cluster):
    with Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(shared_client, request):
    """The shared cluster's client. The test must leave nothing of ours behind."""
    shared_client.wait_for_workers(6, timeout=60)
    with shared_client.as_current():
        yield shared_client
    if not request.session.testsfailed:  # A failure's traceback holds its arrays.

        def clean():
            if leftovers(shared_client):
                gc.collect()
            return not leftovers(shared_client)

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
