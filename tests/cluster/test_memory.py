"""What plain Dask gets through, a coded array gets through: no pause, and no death."""

import contextlib
import os
import warnings

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.sparse
from distributed import Client, Future, SchedulerPlugin, futures_of, wait
from helpers import (
    bytes_held,
    copied_rows,
    decoded_product,
    eventually,
    local_cluster,
    normal,
    on_scheduler,
    patient,
    paused,
)

from dask_cpcode import StorageWarning, coded, testing
from dask_cpcode.solvers import objective

LIMIT, COLUMNS = 600e6, 1000
x = normal(COLUMNS)


class Harm(SchedulerPlugin):
    def __init__(self):
        self.seen = []

    def log_event(self, topic, msg):
        if isinstance(msg, dict) and msg.get("status") == "paused":
            self.seen.append(f"{topic} paused")

    def remove_worker(self, scheduler, worker, **kwargs):
        self.seen.append(f"{worker} left")


@contextlib.contextmanager
def limited(**settings):
    names = {f"distributed.worker.memory.{k}": v for k, v in settings.items()}
    with dask.config.set(names):
        cluster = local_cluster(3, memory_limit=LIMIT)
    with cluster, Client(cluster, set_as_default=False) as client:
        client.harm = Harm()
        on_scheduler(client, lambda s: s.add_plugin(client.harm))
        coded(np.eye(3), client=client).close()  # The workers import what they need.
        yield client


@pytest.fixture(scope="module")
def _spilling():
    with limited() as client:
        yield client


@pytest.fixture(scope="module")
def _unspilling():
    # As on many batch systems, whose nodes have no disk.
    with limited(target=False, spill=False) as client:
        yield client


def unharmed(client):
    def release(dask_worker):
        import ctypes

        ctypes.CDLL(None).malloc_trim(0)
        return len(dask_worker.data)

    client.cancel([Future(key, client) for key in list(client.futures)])
    eventually(lambda: not any(client.run(release).values()))
    client.harm.seen.clear()
    with client.as_current():
        yield client
    assert client.harm.seen == []


@pytest.fixture
def spilling(_spilling):
    yield from unharmed(_spilling)


@pytest.fixture
def unspilling(_unspilling):
    yield from unharmed(_unspilling)


def used(client):
    """The part of its limit that each worker's process takes."""
    found = client.run(lambda: psutil.Process().memory_info().rss)
    return np.array(list(found.values())) / LIMIT


def spilled(client):
    """The name and the bytes of each value on disk."""

    def of_worker(dask_worker):
        tasks = dask_worker.state.tasks
        return [(str(key), tasks[key].nbytes) for key in dask_worker.data.disk]

    return [value for values in client.run(of_worker).values() for value in values]


def on_disk(client, name=""):
    return sum(nbytes for key, nbytes in spilled(client) if name in key)


def lazy(part, dtype=float):
    """A matrix that fills this part of each worker, in a dozen chunks. Row i is i."""
    rows = int(part * LIMIT / 12 / COLUMNS / np.dtype(dtype).itemsize)
    numbers = da.arange(36 * rows, chunks=rows, dtype=dtype)
    return numbers.map_blocks(
        lambda n: np.repeat(n[:, None], COLUMNS, 1),
        new_axis=1,
        chunks=(numbers.chunks[0], (COLUMNS,)),
        meta=np.empty((0, 0), dtype),
    )


def by_worker(client, array):
    """A third of the rows persisted on each worker, by tasks that run only there."""
    third = len(array) // 3
    parts = [
        client.persist(array[at * third : (at + 1) * third], workers=[worker])
        for at, worker in enumerate(sorted(client.nthreads()))
    ]
    wait(parts, 60)
    return parts


def filling(client, part, dtype=float, convert=np.asarray):
    """`lazy`, persisted evenly."""
    parts = by_worker(client, lazy(part, dtype).map_blocks(convert))
    whole = client.persist(da.concatenate(parts))
    wait(whole)
    return whole


def check(C, vector=x):
    rows = np.arange(C.shape[0])
    np.testing.assert_allclose(C @ vector, rows * vector.sum(), atol=1e-4, rtol=1e-5)
    np.testing.assert_allclose(C.T @ np.ones(len(rows), vector.dtype), rows.sum(), 1e-4)


@contextlib.contextmanager
def short_of_room(A, **options):
    """An array that warns, at the latest when the block ends."""
    with pytest.warns(StorageWarning), coded(A, timeout=60, **options) as C:
        yield C


def check_plain_dask(client, A):
    """The control, which must leave A as even as `filling` made it.

    A task that runs elsewhere copies its chunk, and Dask may then drop the original.
    """
    before = client.who_has(futures_of(A))
    y = np.concatenate(client.compute(by_worker(client, A @ x), sync=True))
    np.testing.assert_allclose(y, np.arange(len(A)) * x.sum(), atol=1e-4)
    assert client.who_has(futures_of(A)) == before


@pytest.mark.parametrize("part", [0.38, 0.45])
def test_with_no_spilling_protection_yields(unspilling, part):
    A = filling(unspilling, part)
    check_plain_dask(unspilling, A)
    with pytest.warns(StorageWarning, match=r"survives 0 of 1.*MiB more free") as said:
        C = coded(A, timeout=60)
    assert (len(said), said[0].filename) == (1, __file__)
    with C:
        C.wait(60)
        check(C)
        assert "not protected" in repr(C)
        assert (C.n, C.k) == (3, 3)
        assert unspilling.submit(abs, -1).result(30) == 1
    with short_of_room(A, stragglers=1) as C:
        with pytest.raises(MemoryError, match=r"0 of 1.*MiB more free.*limit of 572"):
            C.wait(60)
        check(C)


def test_fewer_stragglers_are_better_than_none(unspilling):
    # Each straggler takes a copy of A.
    A = filling(unspilling, (0.69 - used(unspilling).max()) / 2.8)
    with pytest.warns(StorageWarning, match="survives 1 of 2"):
        C = coded(A, stragglers=2, scheme="replicate", timeout=60)
    with C:
        with pytest.raises(MemoryError):
            C.wait(60)
        assert (C.k, "partly protected" in repr(C)) == (2, True)
        eventually(lambda: C._origin.ref.peek().placement.is_ready)
        with testing.freeze(unspilling, C.workers[0]):
            check(C)


def test_protection_goes_for_other_work_and_comes_back(unspilling):
    A, worker = filling(unspilling, 0.2), min(unspilling.nthreads())
    with coded(A, timeout=60) as C:
        C.wait(60)
        others = []
        while "not protected" not in repr(C):
            size = int(0.004 * LIMIT)
            others += [
                unspilling.submit(np.ones, size, "u1", workers=[worker], pure=False)
            ]
            wait(others[-1], 30)
        with pytest.warns(StorageWarning, match=worker):
            check(C)
        eventually(lambda: sum(bytes_held(unspilling, "cpcode").values()) < 1e5)
        del others
        eventually(lambda: ", protected" in repr(C))
        y = decoded_product(unspilling, C, x)
        np.testing.assert_allclose(y, np.arange(len(A)) * x.sum(), atol=1e-4)


@pytest.mark.filterwarnings("ignore::dask_cpcode.StorageWarning")
def test_second_parities_targets_and_several_arrays_at_once(unspilling):
    sources = [filling(unspilling, 0.12, dtype) for dtype in ("f4", "i4", "f8")]
    arrays = [coded(A, timeout=60) for A in sources]
    for C in arrays:
        check(C)
    with objective(arrays[2], np.ones(len(sources[2]))) as f:
        assert f(f.x0)[0] == pytest.approx(0.5)
    for C in arrays:
        C.wait(60)
        check(C)
    assert any("for lack of memory" in repr(C) for C in arrays)
    for C in arrays:
        C.close()


def test_an_operand_whose_answer_would_not_fit(unspilling):
    A = normal(30_000, 10)
    X = normal(10, 3000)  # Each worker's answer is 40% of its limit.
    ballast = filling(unspilling, 0.6 - used(unspilling).max())
    with coded(A, timeout=60) as C:
        C.wait(60)
        Y = np.asarray(C @ X)
        np.testing.assert_allclose(Y[::100], A[::100] @ X, atol=1e-12)
        np.testing.assert_allclose(C.T @ Y, A.T @ A @ X, atol=1e-7)
    del ballast


def test_rows_stay_where_they_are_if_their_worker_has_no_room(unspilling):
    workers = sorted(unspilling.nthreads())
    size = int((0.74 - used(unspilling).max()) * LIMIT)
    ballast = unspilling.submit(np.ones, size, "u1", workers=workers[2:])
    A = unspilling.persist(lazy(0.15), workers=workers[:2])
    wait([A, ballast])
    with short_of_room(A) as C:
        check(C)
        C.wait(60)
        assert copied_rows(unspilling)[workers[2]] < 0.05 * LIMIT


def test_chunks_that_need_converting_are_not_copied_where_there_is_no_room(unspilling):
    # Indices add half. Making a chunk takes 8% for a moment, which must fit too.
    part = (0.62 - used(unspilling).max()) / 1.5
    A = filling(unspilling, part, convert=scipy.sparse.csc_array)
    with short_of_room(A) as C:
        check(C)
        C.wait(60)


def test_an_a_that_cannot_be_held_is_refused_before_any_harm(unspilling):
    with pytest.raises(MemoryError, match=r"has room for.*cannot spill.*larger"):
        coded(lazy(0.8))


def test_a_lazy_a_is_counted_once_and_protection_yields(unspilling):
    A = lazy(0.38)
    with short_of_room(A) as C:
        C.wait(60)
        check(C)
        eventually(
            lambda: 1 <= sum(bytes_held(unspilling, "").values()) / A.nbytes < 1.01
        )


def test_parity_goes_to_disk_and_rows_stay_in_memory(spilling):
    # With its parity, it would be well past the 70% at which Dask spills.
    A = filling(spilling, (0.76 - used(spilling).max()) / 1.56)
    check_plain_dask(spilling, A)
    with pytest.warns(StorageWarning, match="lies on disk"):
        C = coded(A, timeout=60)
    with C:
        C.wait(60)
        y = decoded_product(spilling, C, x)
        np.testing.assert_allclose(y, np.arange(len(A)) * x.sum(), atol=1e-4)

        def check_with_no_cover():
            before = C.stats().decoded + C.T.stats().decoded
            check(C)
            return C.stats().decoded + C.T.stats().decoded == before

        # A build or a cover may make Dask spill rows. A product brings them back.
        eventually(check_with_no_cover)
        assert "protected, with redundancy on disk" in repr(C)
        values = spilled(spilling)  # In one look, as parity may be on its way there.
        assert sum(nbytes for _, nbytes in values) > 0
        assert [key for key, _ in values if "cpcode-piece-0" not in key] == []


@pytest.mark.parametrize("persist", [True, False], ids=["persisted", "lazy"])
def test_a_spill_leaves_every_byte_held_and_counted_once(spilling, persist):
    def spill_all(dask_worker):
        while dask_worker.data.fast:
            dask_worker.data.evict()

    before = used(spilling).sum()
    A = filling(spilling, 0.15) if persist else lazy(0.15)
    with coded(A, timeout=60) as C:
        C.wait(60)
        spilling.run(spill_all)
        assert on_disk(spilling) < 1.6 * A.nbytes
        check(C)
        decoded_product(spilling, C, x)
        counted = sum(bytes_held(spilling, "").values())
        assert 1.5 < counted / A.nbytes < 1.6
        spilling.run(lambda: __import__("ctypes").CDLL(None).malloc_trim(0))
        held = (used(spilling).sum() - before) * LIMIT + on_disk(spilling)
        assert held == pytest.approx(counted, rel=0.1)


def test_an_a_larger_than_memory_works_from_the_spill_files(spilling):
    def written(dask_worker):
        return dask_worker.data.cumulative_metrics["disk-write", "bytes"]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StorageWarning)
        A = filling(spilling, 1.05)
        spilling.harm.seen.clear()  # Persisting it is Dask's affair.
        with coded(A, stragglers=0, timeout=100, transport="direct") as C:
            C.wait(100)
            check(C)
            before = sum(spilling.run(written).values())
            check(C)
            assert sum(spilling.run(written).values()) - before < 0.2 * A.nbytes
            assert on_disk(spilling) > 0.5 * A.nbytes


def test_a_lazy_a_spills_as_it_is_loaded(spilling):
    with short_of_room(lazy(0.7), stragglers=0) as C:
        C.wait(100)
        check(C)
        assert on_disk(spilling, "cpcode-piece-rows")


def test_a_paused_worker_is_called_that(client):
    with coded(normal(600, 40), timeout=0.5, stragglers=0) as C:
        C.wait()
        with paused(client, C.workers[:1]):
            eventually(lambda: C._origin.ref.peek().report.shares[0].paused)
            with pytest.raises(
                TimeoutError, match=r"workers\[0\], paused for memory\)"
            ):
                C @ normal(40)


def test_arrays_share_their_connections(client):
    def several(count):
        arrays = [patient(normal(12, 2), transport="direct") for _ in range(count)]
        for C in arrays:
            C @ np.ones(2)
        return arrays, len(os.listdir("/proc/self/fd"))

    first, few = several(2)
    more, many = several(20)
    assert many - few < 15
    for C in first + more:
        C.close()
