"""A worker runs the product for a client that is far away, or has many workers."""

import asyncio
import contextlib
import os
import signal

import dask
import numpy as np
import pytest
from distributed import Client
from helpers import (
    assert_accurate,
    assert_accurate_transposed,
    before_each_multiplication,
    eventually,
    local_cluster,
    normal,
    paused,
    process_of,
)
from network import Network

from dask_cpcode import coded, testing
from dask_cpcode._cluster.client import distance
from dask_cpcode._cluster.client.extension import ClientExtension
from dask_cpcode._command.local import scatter_rows
from dask_cpcode._passes.operators import row_pass
from dask_cpcode._stripes import policy
from dask_cpcode.linear_model import LogisticRegression

A, x, b = normal(300, 10_000), normal(10_000), normal(300)


@pytest.fixture(scope="module")
def network():
    with Network() as network:
        network.workers = network.add(4)
        network.far = network.remote_client()
        yield network


def traffic(network, function, *arguments):
    before = network.traffic["client"]
    return function(*arguments), network.traffic["client"] - before


def aggregated(matrix, **options):
    with dask.config.set({"cpcode.aggregate": True}):
        C = coded(matrix, **{"timeout": 30} | options)
    C.wait(60)
    return C


def aggregator(C):
    return C._remote.stats.aggregators[None].address


def test_behind_the_scheduler_one_x_goes_out_and_one_answer_comes_back(network):
    with coded(A, client=network.far, timeout=30) as C:
        C.wait(60)
        for operator, vector, expected in [
            (C, x, A @ x),
            (C.T, b, b @ A),
            (C.T @ C, x, A @ x @ A),
        ]:
            # The least, as a busy machine may make the client ask a second worker.
            found = [traffic(network, operator.dot, vector) for _ in range(3)]
            np.testing.assert_allclose(found[0][0], expected, atol=1e-8)
            least = min(nbytes for _, nbytes in found)
            assert 1 < least / (vector.nbytes + expected.nbytes) < 1.3
        assert C.stats().products >= 6
        assert all(counts["used"] for counts in C.stats().values())


def test_the_clients_bytes_in_a_fit_do_not_grow_with_the_rows(network):
    client, nbytes = network.far, []
    for rows in 10_000, 100_000:
        X = normal(rows, 10)
        y = X[:, :1] + normal(rows, 1) > 0
        with client.as_current():
            source = scatter_rows(client, X, network.workers)
            labels = scatter_rows(client, y, network.workers)[:, 0].persist()
            with coded(source, timeout=30) as C:
                C.wait(60)
                labels.sum().compute()
                with testing.freeze(network.client, C.workers[1]):
                    # The frozen worker has a chunk of the labels too.
                    fit = LogisticRegression().fit
                    model, sent = traffic(network, fit, C, y[:, 0])
                assert C.stats().decoded
        assert model.coef_[0, 0] == pytest.approx(1.7, abs=0.15)
        nbytes.append(sent - 8 * rows)
    assert nbytes[1] < nbytes[0] + 400_000


def test_a_slow_link_is_noticed_and_a_quick_one_is_left_alone(network):
    client = network.remote_client(direct_to_workers=None)
    with network.slow("client", 1e6), coded(A[:, :10], client=client, timeout=30) as C:
        assert_accurate(C @ x[:10], A[:, :10], x[:10])
        assert ClientExtension.of(client).distance.is_far
        assert aggregator(C) in C.workers
    with coded(A[:, :10], client=network.client, timeout=30) as C:
        assert_accurate(C @ x[:10], A[:, :10], x[:10])
        assert not C._remote.stats.aggregators


@pytest.mark.parametrize("busy_until", [1, 2, 3, 4])
def test_a_spell_of_load_is_not_taken_for_a_slow_link(monkeypatch, busy_until):
    took = []

    async def call(message):
        took.append(0.05 if len(took) < busy_until else 0.001)
        return took[-1]

    monkeypatch.setattr(distance, "monotonic", lambda: sum(took))
    link = distance.Distance(call)
    asyncio.run(link.measure())
    assert link.is_far is False


@pytest.mark.parametrize(
    "setting", [{"cpcode.aggregate": False}, {"cpcode.transport": "tasks"}]
)
def test_the_user_can_do_without_an_aggregator(network, setting):
    with dask.config.set(setting), coded(A, client=network.far, timeout=30) as C:
        y, nbytes = traffic(network, C.dot, x)
        assert_accurate(y, A, x)
        assert nbytes > 4 * x.nbytes


def test_a_bad_setting_is_named():
    with (
        dask.config.set({"cpcode.aggregate": "yes"}),
        pytest.raises(ValueError, match="auto, true or false"),
    ):
        coded(A)


def test_an_aggregator_that_is_cut_off_from_a_worker_covers_for_it(network):
    with coded(A, client=network.far, timeout=30) as C:
        C.wait(60)
        C @ x
        other = next(address for address in C.workers if address != aggregator(C))
        before = C.stats().decoded
        with network.cut(aggregator(C), other):
            assert_accurate(C @ x, A, x)
        assert C.stats().decoded == before + 1


@pytest.mark.parametrize("fault", [signal.SIGSTOP, signal.SIGKILL])
def test_an_aggregator_fails_in_the_middle_of_a_sum(client, fault):
    def fail(dask_worker, piece):
        before_each_multiplication(dask_worker, None)
        os.kill(os.getpid(), fault)

    matrix = np.arange(24_000).reshape(600, 40)
    with aggregated(matrix) as C:
        C @ matrix[0]
        first = aggregator(C)
        # The first product may have returned while an order of it is still queued.
        client.run(
            before_each_multiplication,
            action=fail,
            only_transposed=True,
            workers=[first],
        )
        frozen = fault == signal.SIGSTOP
        watch = process_of(client, first) if frozen else contextlib.nullcontext()
        with watch as victim:
            np.testing.assert_array_equal(C.T @ matrix[:, 0], matrix[:, 0] @ matrix)
            assert aggregator(C) != first
            # A slow aggregator may be replaced before it has frozen itself. Leaving
            # this block would then resume it too early, and it would stay frozen.
            eventually(lambda: not frozen or victim.status() == "stopped")
        assert (C.T.stats().products, C.T.stats().decoded) == (1, 1)


def test_the_aggregator_and_the_next_in_line_are_frozen_together(client):
    with aggregated(A) as C:
        rows = row_pass(C, b[:, None])
        C @ x
        first = aggregator(C)
        second = next(address for address in C.workers if address != first)
        with testing.freeze(client, [first, second]):
            assert_accurate(C @ x, A, x)
            product, _ = rows(x[:, None])
            np.testing.assert_allclose(product[:, 0], A @ x @ A, atol=1e-8)
            eventually(lambda: C @ x is None or C.stats()[second]["straggling"])


def test_a_timeout_at_the_aggregator_names_the_late_workers(client):
    with aggregated(A[:, :10], timeout=1) as C:
        with (
            testing.freeze(client, C.workers[3:]),
            pytest.raises(TimeoutError, match=C.workers[4]),
        ):
            C @ x[:10]
        eventually(lambda: all(s.responsive for s in C._remote.report.shares))
        assert_accurate(C @ x[:10], A[:, :10], x[:10])


def test_each_set_of_many_workers_has_an_aggregator(monkeypatch):
    monkeypatch.setattr(policy, "_AGGREGATE_BYTES", 1)
    quiet = {"distributed.worker.profile.enabled": False}
    matrix = normal(4800, 30)
    with (
        dask.config.set(quiet),
        local_cluster(22, processes=False) as cluster,
        Client(cluster) as client,
        coded(matrix, timeout=60) as C,
    ):
        rows = row_pass(C)
        C.wait(60)
        C @ matrix[0]
        aggregators = C._remote.stats.aggregators
        assert aggregators.keys() == {0, 1}
        with paused(client, [peer.address for peer in aggregators.values()]):
            assert_accurate(C @ matrix[0], matrix, matrix[0])
            assert_accurate_transposed(matrix[:, 0] @ C, matrix, matrix[:, 0])
            gram = matrix.T @ matrix
            np.testing.assert_allclose((C.T @ C) @ np.eye(30), gram, atol=1e-9)
            np.testing.assert_allclose(rows(np.eye(30))[0], gram, atol=1e-9)
        assert C.stats().decoded >= 3
