"""A pass over the rows rebuilds a late worker's rows on the cluster."""

import os
import signal

import numpy as np
import pytest
from helpers import SCHEMES, allow_waste, banded, eventually, normal, process_of

from dask_cpcode import coded, testing
from dask_cpcode._cluster.client.product_channel import ProductChannel
from dask_cpcode._passes.operators import row_pass
from dask_cpcode.solvers import objective

A, w, b = normal(6000, 40), normal(40, 1), normal(6000, 1)


def residuals(z, targets, numbers):
    return np.tanh(z - targets), np.array([len(z), np.concatenate(numbers).sum()])


def check(rows, matrix=A, x=w):
    product, sums = rows(x, residuals)
    expected = matrix.T @ np.tanh(matrix @ x - b)
    np.testing.assert_allclose(product, expected, 0, 1e-11 * abs(expected).max())
    assert list(sums) == [len(b), sum(range(len(b)))]


def bytes_kept(client, workers):
    def kept(dask_worker):
        return dask_worker.extensions["cpcode"]._passes.late_rows.nbytes

    return sum(client.run(kept, workers=workers).values())


@pytest.fixture
def longest_answer(monkeypatch):
    """A list with the most rows of values in any order or answer."""

    def multiply(self, order, *rest, multiply=ProductChannel.multiply):
        call = multiply(self, order, *rest)
        note(order.x if order.x is not None else np.concatenate(order.weights))
        call.add_done_callback(
            lambda c: c.cancelled() or c.exception() or note(c.result().values)
        )
        return call

    def note(values):
        longest[0] = max(longest[0], len(values))

    longest = [0]
    monkeypatch.setattr(ProductChannel, "multiply", multiply)
    return longest


@allow_waste
@pytest.mark.parametrize("scheme", SCHEMES)
def test_nothing_as_long_as_the_rows_reaches_the_client(client, scheme, longest_answer):
    with coded(A, scheme=scheme, timeout=30) as C:
        rows = row_pass(C, b)
        C.wait(60)
        before, others = C.stats(), [*C.workers[:2], *C.workers[4:]]
        with testing.freeze(client, C.workers[2:4]):
            check(rows)
            check(rows)
            assert C.stats().rescued == before.rescued + 2
            if scheme != "replicate":
                assert C.stats().decoded == before.decoded + 2
                assert bytes_kept(client, others) >= A.nbytes / 3
        assert longest_answer == [40]
    eventually(lambda: not bytes_kept(client, others), timeout=5)


@allow_waste
@pytest.mark.parametrize(
    "matrix", [banded(6000, 3), (A * 9).astype("i2")], ids=["sparse", "integers"]
)
def test_other_kinds_of_rows_are_rebuilt(client, matrix):
    with coded(matrix, scheme="cp", timeout=30) as C:
        rows = row_pass(C, b)
        C.wait(60)
        before = C.stats().decoded
        with testing.freeze(client, C.workers[1:3]):
            check(rows, matrix, normal(matrix.shape[1], 1) / 9)
        assert C.stats().decoded == before + 1


def set_room(dask_worker, spare):
    memory = dask_worker.extensions["cpcode"]._store.memory
    memory.has_spare = lambda nbytes: False
    if spare:
        del memory.has_spare


def test_with_no_room_the_rows_are_dropped_and_then_streamed(client):
    with coded(A, timeout=30) as C:
        rows, others = row_pass(C, b), C.workers[1:]
        C.wait(60)
        try:
            with testing.freeze(client, C.workers[0]):
                check(rows)
                assert bytes_kept(client, others)
                client.run(set_room, spare=False, workers=others)
                eventually(lambda: not bytes_kept(client, others), timeout=5)
                check(rows)
                assert not bytes_kept(client, others)
        finally:
            client.run(set_room, spare=True, workers=others)


def test_rebuilt_rows_go_once_their_worker_is_back(client):
    def keep_for(seconds):
        from dask_cpcode._cluster.worker import late_rows

        late_rows._LEAST_KEPT = seconds

    client.run(keep_for, 0.5)
    try:
        with coded(A, timeout=30) as C:
            rows = row_pass(C, b)
            C.wait(60)
            with testing.freeze(client, C.workers[0]):
                check(rows)
            eventually(lambda: not bytes_kept(client, C.workers))
    finally:
        client.run(keep_for, 10.0)


def test_a_worker_that_freezes_while_it_serves_a_rebuild_is_done_without(client):
    def freeze_when_asked_for_rows(dask_worker):
        from dask_cpcode._cluster.worker import fetcher

        def rows_of(*arguments, rows_of=fetcher.rows_of):
            fetcher.rows_of = rows_of
            os.kill(os.getpid(), signal.SIGSTOP)
            return rows_of(*arguments)

        fetcher.rows_of = rows_of

    with coded(A, timeout=30) as C:
        rows = row_pass(C, b)
        C.wait(60)
        client.run(freeze_when_asked_for_rows, workers=C.workers[4:5])
        with (
            process_of(client, C.workers[4]) as second,
            testing.freeze(client, C.workers[2]),
        ):
            check(rows)
            assert second.status() == "stopped"


def test_a_fit_in_a_task_takes_one_pass_a_step(client):
    def evaluate(C, f):
        own = objective(C, b[:, 0])
        before = C.stats().products
        values = own(w[:, 0])[0], f(w[:, 0])[0]
        return values, C.stats().products - before, C.T.stats().products

    with coded(A, timeout=30) as C:
        C.wait(60)
        future = client.submit(evaluate, C, objective(C, b[:, 0]))
        values, passes, transposed = future.result(60)
        assert values == pytest.approx([np.mean((A @ w - b) ** 2) / 2] * 2)
        assert (passes, transposed) == (2, 0)
        del future
