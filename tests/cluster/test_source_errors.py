"""Reading A fails: the user gets that error, and the next attempt starts afresh."""

import dask
import dask.array as da
import pytest
from distributed import Event, Future
from helpers import assert_accurate, normal, on_scheduler

from dask_cpcode import coded
from dask_cpcode._cluster.client.suppliers import DaskSupplier
from dask_cpcode._cluster.messages import NAME, SourceFailed
from dask_cpcode._cluster.scheduler.reports import Reporter
from dask_cpcode._cluster.scheduler.sources import ChunkSource

A, x = normal(600, 40), normal(40)


def assert_fails_and_recovers(load, outage):
    """``load`` fails for as long as the file ``outage`` exists."""
    outage.touch()
    with coded(da.from_array(A, chunks=100).map_blocks(load, meta=A[:0])) as C:
        with pytest.raises(ConnectionError, match="store is down"):
            C @ x
        outage.unlink()
        assert_accurate(C @ x, A, x)


def test_a_passing_error_does_not_lose_the_source(client, tmp_path):
    def load(chunk):
        if (tmp_path / "outage").exists():
            raise ConnectionError("the store is down")
        return chunk

    assert_fails_and_recovers(load, tmp_path / "outage")


@pytest.mark.parametrize("first", [0, 5])
def test_a_late_error_of_a_failed_attempt_does_not_fail_the_next(
    client, tmp_path, monkeypatch, first
):
    def load(chunk, block_id=None):
        running, retried = (Event(f"{tmp_path}-{at}") for at in ("running", "retried"))
        outage = (tmp_path / "outage").exists()
        if outage and block_id[0] == first:
            assert running.wait(30)
            raise ConnectionError("the store is down")
        if outage:
            running.set()
            assert retried.wait(30)
            raise ConnectionError("the store was down")
        retried.set()
        return chunk

    # A retry can come the moment that the error is out, with no update in between.
    def publish(reporter, report, publish=Reporter.publish):
        if report.matrices and report.matrices[0].error:
            source = reporter._current.matrices[0].source
            held.append(list(filter(source.awaits, source._scheduler.tasks)))
        publish(reporter, report)

    held = []
    monkeypatch.setattr(Reporter, "publish", publish)
    assert_fails_and_recovers(load, tmp_path / "outage")
    assert held[0] == []


def test_old_news_of_a_chunk_does_not_fail_a_new_attempt(client, tmp_path, monkeypatch):
    def load(chunk):
        assert Event(opened).wait(30)
        return chunk

    async def compute(source, *args, compute=DaskSupplier._compute):
        futures = await compute(source, *args)
        client._handle_task_erred(futures[0].key, ConnectionError("it was down"))
        return futures

    # The request stands until the client has had a look at its futures.
    def on_graph(source, keys, on_graph=ChunkSource.on_graph):
        arrivals.append(lambda: on_graph(source, keys))

    def cancelled(future, cancelled=Future.cancelled):
        while arrivals:
            arrivals.pop()()
        return cancelled(future)

    arrivals, opened = [], str(tmp_path)
    monkeypatch.setattr(DaskSupplier, "_compute", compute)
    monkeypatch.setattr(ChunkSource, "on_graph", on_graph)
    monkeypatch.setattr(Future, "cancelled", cancelled)
    with coded(da.from_array(A, chunks=100).map_blocks(load, meta=A[:0])) as C:
        Event(opened).set()
        assert_accurate(C @ x, A, x)


def test_the_failure_of_a_withdrawn_request_is_ignored(client):
    with coded(A) as C:
        C.wait()

        def fault(scheduler):
            (array,) = scheduler.plugins[NAME]._arrays.values()
            array.on_source_failed(SourceFailed(array.token, 0, 1, "it failed", None))
            return array.matrices[0].source.fault

        assert on_scheduler(client, fault) is None


@pytest.mark.parametrize("fuse", [True, False])
def test_a_graph_that_the_scheduler_refuses_gives_its_error(client, fuse):
    class Unloadable:
        def __dask_tokenize__(self):
            return "unloadable"

        def __reduce__(self):
            return int, ("not here",)

    lazy = da.from_array(A, chunks=100).map_blocks(
        lambda chunk, extra: chunk, Unloadable(), meta=A[:0]
    )
    with (
        dask.config.set({"optimization.fuse.active": fuse}),
        coded(lazy, timeout=30) as C,
        pytest.raises(RuntimeError, match="deserialization of the task graph"),
    ):
        C @ x
