"""Arrays whose chunks run across the rows that the workers hold, in little memory."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from distributed import Client, SchedulerPlugin
from helpers import dense, local_cluster, normal, on_scheduler, scattered

from dask_cpcode import coded
from dask_cpcode._encoding import storage
from dask_cpcode._inputs import rechunking
from dask_cpcode._passes import targets
from dask_cpcode.decomposition import PCA


class Deaths(SchedulerPlugin):
    count = 0

    def remove_worker(self, scheduler, worker, **kwargs):
        self.count += 1


@pytest.mark.filterwarnings("ignore::dask_cpcode.StorageWarning")
def test_a_wide_field_that_is_chunked_by_time_kills_no_worker():
    times, cells = normal(200, 2), normal(2, 450_000)
    maps = da.from_array(cells.astype("f4"), -1)
    series = da.from_array(times.astype("f4"), (5, 2))
    field = da.blockwise(
        np.matmul, "ij", series, "ik", maps, "kj", concatenate=True, dtype="f4"
    )
    with (
        local_cluster(1, memory_limit="450MB") as cluster,
        Client(cluster, set_as_default=False) as client,
        client.as_current(),
    ):
        deaths = Deaths()
        on_scheduler(client, lambda scheduler: scheduler.add_plugin(deaths))
        means = client.compute(field.mean(axis=0)).result()  # Plain Dask gets through.
        with dask.config.set({"cpcode.timeout": 120, "cpcode.stragglers": 0}):
            model = PCA(2).fit(field)
        assert deaths.count == 0
    small = (times - times.mean(axis=0)) @ np.linalg.qr(cells.T).R.T
    assert np.allclose(model.singular_values_, scipy.linalg.svdvals(small), 1e-5)
    assert np.allclose(model.mean_, means, atol=1e-5)


@pytest.mark.parametrize("entries", [1, 90, 700, 10**6])
@pytest.mark.parametrize("chunks", [(-1, 1), ((0, 1, 39), (3, 0, 20, 7))])
def test_rechunking_keeps_the_entries_of_any_containers(chunks, entries):
    def in_turn(chunk, block_id=None):
        return scipy.sparse.coo_array(chunk) if block_id[1] % 3 == 1 else chunk

    A = scattered(40, 30, 0.2).toarray()
    mixed = da.from_array(A, chunks).map_blocks(in_turn, meta=A[:0, :0])
    rows = rechunking.in_whole_rows(mixed, entries)
    found = dask.compute(*rows.to_delayed().flat, scheduler="sync")
    assert [part.shape for part in found] == [(height, 30) for height in rows.chunks[0]]
    assert np.array_equal(np.vstack([dense(part) for part in found]), A)
    assert max(rows.chunks[0]) * 30 <= max(2 * entries, 30)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_only_chunks_that_are_too_large_together_are_rechunked(
    client, monkeypatch, kind, tmp_path
):
    def read(chunk, block_id=None):
        with (tmp_path / "reads").open("a") as file:
            file.write("x")
        return kind(chunk)

    def noted(*arguments, original=rechunking.in_whole_rows):
        calls.append(arguments)
        return original(*arguments)

    A, calls = normal(300, 40), []
    lazy = da.from_array(A, (-1, 10)).map_blocks(read, meta=kind(A[:0, :0]))
    monkeypatch.setattr(rechunking, "in_whole_rows", noted)
    for part, count in (storage._LOAD_PART, 0), (1e-6, 1):
        monkeypatch.setattr(storage, "_LOAD_PART", part)
        monkeypatch.setattr(storage, "_CHUNK_PART", 2e-5)
        (tmp_path / "reads").write_text("")
        with coded(lazy, refresh=True) as C:
            assert np.allclose(C @ A[0], A @ A[0])
        assert len(calls) == count
        assert (tmp_path / "reads").read_text() == "xxxx"


def test_a_map_of_rows_never_joins_all_chunks_of_columns(monkeypatch):
    def sums(rows):
        sizes.append(rows.size)
        return rows.sum(axis=1)

    monkeypatch.setattr(targets, "_FEW_ENTRIES", 1)
    A, sizes = normal(60, 40), []
    mapped = targets.map_rows(da.from_array(A, ((50, 10), 5)), sums)
    assert mapped.chunks == ((50, 10),)
    assert np.allclose(mapped.compute(scheduler="sync"), A.sum(axis=1))
    assert max(sizes) <= 2 * 50 * 5
