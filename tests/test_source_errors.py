"""Reading A fails: the user gets that error, and the next attempt starts afresh."""

import dask.array as da
import pytest
from distributed import Event
from helpers import assert_accurate, normal

from dask_cpcode import coded
from dask_cpcode.cluster.scheduler.array import ArrayState

A, x = normal(600, 40), normal(40)


def test_a_passing_error_does_not_lose_the_source(client, tmp_path):
    def load(chunk):
        if (tmp_path / "outage").exists():
            raise ConnectionError("the store is down")
        return chunk

    (tmp_path / "outage").touch()
    with coded(da.from_array(A, chunks=100).map_blocks(load, meta=A[:0])) as C:
        with pytest.raises(ConnectionError, match="store is down"):
            C @ x
        (tmp_path / "outage").unlink()
        assert_accurate(C @ x, A, x)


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
    def publish(array, report, publish=ArrayState._publish):
        if report.tables and report.tables[0].error:
            source = array.tables[0].source
            held.append([key for key in array._scheduler.tasks if source.awaits(key)])
        publish(array, report)

    held = []
    monkeypatch.setattr(ArrayState, "_publish", publish)
    (tmp_path / "outage").touch()
    with coded(da.from_array(A, chunks=100).map_blocks(load, meta=A[:0])) as C:
        with pytest.raises(ConnectionError, match="store is down"):
            C @ x
        (tmp_path / "outage").unlink()
        assert_accurate(C @ x, A, x)
    assert held[0] == []
