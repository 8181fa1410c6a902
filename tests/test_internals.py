"""What ``cluster/internals.py`` relies on. If this fails, Dask has changed."""

import inspect
import operator
import threading

import dask
import dask.array as da
import pytest
from distributed import Client, Scheduler, Worker, stealing
from helpers import local_cluster

from dask_cpcode.old_cluster import internals

ATTRIBUTES = {
    "client": """_stream_handlers _send_to_scheduler _scheduler_identity _refcount_lock
        refcount futures connection_args loop.asyncio_loop scheduler_comm.comm
        scheduler_comm.buffer scheduler_comm.next_deadline scheduler_comm.waker""",
    "cluster": "_adaptive plan",
    "future": "_cleared",
    "scheduler": """stream_handlers handlers stream_comms client_comms resources
        unrunnable rpc worker_send client_send transitions _reschedule remove_client
        update_data client_desires_keys client_releases_keys""",
    "worker": """handlers stream_handlers executors extensions batched_send update_data
        connection_args state.total_resources state.available_resources state.nthreads
        state.all_running_tasks memory_manager.memory_limit""",
    "worker state": "last_seen resources used_resources processing nanny nbytes",
    "task state": """who_has exception exception_blame traceback worker_restrictions
        host_restrictions resource_restrictions get_nbytes""",
}


@pytest.fixture(scope="module")
def parts():
    with (
        local_cluster(1, processes=False) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        future = client.submit(abs, -1)
        future.result()
        yield {
            "client": client,
            "cluster": cluster,
            "future": future,
            "scheduler": cluster.scheduler,
            "worker": cluster.workers[0],
            "worker state": cluster.scheduler.workers.values()[0],
            "task state": cluster.scheduler.tasks[future.key],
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


def test_handlers_exist(parts):
    assert {"adaptive_target", "register_scheduler_plugin"} <= set(
        parts["scheduler"].handlers
    )
    assert {"echo", "run"} <= set(parts["worker"].handlers)
    assert "free-keys" in parts["worker"].stream_handlers
    assert "cancelled-keys" in parts["client"]._stream_handlers
    assert parts["scheduler"].extensions["publish"].datasets == {}
    assert isinstance(stealing.fast_tasks, set)


OTHER_TASK_RAN = threading.Event()


def wait_for_another_task():
    internals.give_up_thread(), internals.give_up_thread()
    return OTHER_TASK_RAN.wait(20)


def other_task():
    OTHER_TASK_RAN.set()


def test_a_task_can_give_up_its_thread(parts):
    internals.give_up_thread()  # Outside a task it does nothing.
    client = parts["client"]
    waiting = client.submit(wait_for_another_task, priority=1)
    client.submit(other_task).result(20)
    assert waiting.result(20)


def test_signatures():
    def required(function):
        parameters = inspect.signature(function).parameters.values()
        return {p.name for p in parameters if p.default is p.empty} - {"self"}

    assert required(Scheduler._create_taskstate_from_graph) == {
        "start",
        "dsk",
        "keys",
        "ordered",
        "client",
        "annotations_by_type",
        "global_annotations",
        "stimulus_id",
        "submitting_task",
        "span_metadata",
    }
    assert required(Scheduler.update_data) == {"who_has", "nbytes"}
    assert required(Worker.update_data) == {"data"}


def test_a_materialised_graph_keeps_its_annotations():
    with dask.annotate(retries=3):
        array = da.ones((4, 4), chunks=2)
    with dask.config.set({"optimization.fuse.active": False}):  # Fusing drops them.
        tasks, annotations = internals.materialize(array)
    assert annotations["retries"] == dict.fromkeys(tasks, 3)


def test_errors_keep_their_tracebacks():
    try:
        raise KeyError("lost")
    except KeyError as error:
        loaded = internals.load_error(internals.dump_error(error))
    assert loaded.args == ("lost",)
    assert loaded.__traceback__.tb_frame.f_code.co_filename == __file__
