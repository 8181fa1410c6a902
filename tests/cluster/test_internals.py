"""What ``cluster/internals.py`` relies on. If this fails, Dask has changed."""

import operator

import pytest
from distributed import Client
from helpers import local_cluster

from dask_cpcode._cluster import internals

ATTRIBUTES = {
    "client": "connection_args rpc.deserializers",
    "cluster": "_adaptive",
    "scheduler": """handlers connection_args resources worker_send update_data
        client_desires_keys client_releases_keys remove_client extensions
        transitions running""",
    "worker": """handlers stream_handlers extensions connection_args update_data
        state.total_resources state.available_resources state.nthreads
        state.all_running_tasks state.constrained""",
}


@pytest.fixture(scope="module")
def parts():
    with (
        local_cluster(1, processes=False) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield {
            "client": client,
            "cluster": cluster,
            "scheduler": cluster.scheduler,
            "worker": cluster.workers[0],
        }


@pytest.mark.parametrize("owner", ATTRIBUTES)
def test_attributes_exist(parts, owner):
    missing = []
    for name in ATTRIBUTES[owner].split():
        try:
            operator.attrgetter(name)(parts[owner])
        except AttributeError:
            missing.append(name)
    assert not missing, f"Dask's {owner} has lost {missing}; see cluster/internals.py"


def test_published_datasets_can_be_read(parts):
    parts["client"].publish_dataset(numbers=[1, 2])
    assert list(map(internals.opened, internals.published(parts["scheduler"]))) == [
        [1, 2]
    ]


def test_an_adaptive_cluster_tells_its_maximum(parts):
    assert internals.adaptive_maximum(parts["client"]) == 0
    adaptive = parts["cluster"].adapt(minimum=1, maximum=3)
    assert internals.adaptive_maximum(parts["client"]) == 3
    adaptive.stop()
    assert internals.adaptive_maximum(parts["client"]) == 0
