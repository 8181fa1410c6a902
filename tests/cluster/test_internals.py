"""What ``_cluster/internals.py`` relies on. If this fails, Dask has changed."""

import operator

import pytest
from distributed import Client, SchedulerPlugin
from helpers import local_cluster, on_scheduler

from dask_cpcode._cluster import internals

ATTRIBUTES = {
    "client": "connection_args rpc.deserializers",
    "cluster": "_adaptive",
    "scheduler": """handlers connection_args resources worker_send update_data
        client_desires_keys client_releases_keys remove_client extensions
        transitions running unrunnable no_workers_timeout""",
    "worker": """handlers stream_handlers extensions connection_args update_data
        state.total_resources state.available_resources state.nthreads
        state.all_running_tasks state.constrained state.tasks
        memory_manager.memory_target_fraction memory_manager.memory_spill_fraction
        memory_manager.memory_pause_fraction memory_manager.max_spill
        monitor.get_process_memory""",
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
    assert not missing, f"Dask's {owner} has lost {missing}; see _cluster/internals.py"


def test_published_datasets_can_be_read(parts):
    parts["client"].publish_dataset(numbers=[1, 2])
    assert list(map(internals.opened, internals.published(parts["scheduler"]))) == [
        [1, 2]
    ]


def test_an_adaptive_cluster_tells_its_maximum(parts):
    assert internals.adaptive_maximum(parts["client"]) == 0
    adaptive = parts["cluster"].adapt(minimum=1, maximum=3, target_duration="7s")
    assert internals.target_duration(parts["client"]) == 7
    assert internals.adaptive_maximum(parts["client"]) == 3
    adaptive.stop()
    assert internals.adaptive_maximum(parts["client"]) == 0


def test_a_busy_worker_counts_for_the_target_and_goes_once_a_size_is_set(parts):
    class Busy(SchedulerPlugin):
        def valid_workers_downscaling(self, scheduler, workers):
            task = scheduler.tasks[future.key]
            return [internals.as_if_processing(worker, task) for worker in workers]

    def ask(scheduler):
        scheduler.add_plugin(Busy(), name="busy")
        found = scheduler.workers_to_close(memory_ratio=0)
        found = found, len(scheduler.workers_to_close(target=0))
        scheduler.remove_plugin("busy")
        return *found, len(scheduler.workers_to_close(memory_ratio=0))

    future = parts["client"].submit(int)
    future.result()
    assert on_scheduler(parts["client"], ask) == ([], 1, 1)


def test_a_value_can_be_spilled_and_read_where_it_is(parts):
    def spill(_):
        worker = parts["worker"]
        spill = internals.Spill(worker)
        room = spill.below_target()
        size = internals.store(worker, "value", bytes(1000))
        assert internals.size_of(worker, "value") == size == room - spill.below_target()
        assert spill.evict("value")
        assert spill.read("value") == bytes(1000)
        assert "value" not in spill.memory
        assert spill.allowance() > 0

    on_scheduler(parts["client"], spill)
