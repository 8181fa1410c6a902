"""What really passes between the client and the workers."""

import time

import dask
import numpy as np
import pytest
from distributed import Client, Security
from distributed.comm import connect
from helpers import (
    banded,
    eventually,
    local_cluster,
    normal,
    patient,
    persisted,
    recording,
    scattered,
    two_frozen,
)
from scipy.sparse.linalg import cg

import dask_cpcode
from dask_cpcode import coded, testing
from dask_cpcode._cluster import takeover
from dask_cpcode._cluster.client import local_run
from dask_cpcode._cluster.client.extension import ClientExtension
from dask_cpcode._cluster.client.product_channel import ProductChannel
from dask_cpcode._cluster.client.raw_connections import RawConnection
from dask_cpcode._cluster.comms import CommPool
from dask_cpcode._stripes import policy
from dask_cpcode._stripes.operations import Operation

A, x = normal(600, 40), normal(40)


@pytest.fixture
def traffic(monkeypatch):
    """``traffic(f, x)`` gives ``f(x)``, and the rows of values that went out and in."""
    counts = np.zeros(2, int)

    def multiply(self, order, buffer, raw, multiply=ProductChannel.multiply):
        counts[0] += sum(map(len, order.weights))
        counts[0] += 0 if order.x is None else len(order.x)
        call = multiply(self, order, buffer, raw)
        call.add_done_callback(count_answer)
        return call

    def count_answer(call):
        if not call.cancelled() and not call.exception():
            counts[1] += len(call.result().values)

    def measure(function, *arguments):
        counts[:] = 0
        return function(*arguments), counts.copy()

    monkeypatch.setattr(ProductChannel, "multiply", multiply)
    return measure


def test_dask_still_lets_us_have_the_socket(client):
    async def take():
        comm = await connect(client.scheduler.address)
        assert takeover.is_possible(comm)
        with takeover.take(comm) as sock:
            assert comm.closed()
            assert client.scheduler.address.endswith(f":{sock.getpeername()[1]}")

    client.sync(take)


@pytest.mark.parametrize("transport", ["tasks", "direct"])
def test_raw_frames_are_used_unless_turned_off_and_give_the_same_bits(
    client, monkeypatch, transport
):
    def ask(self, order, buffer, ask=RawConnection.ask):
        framed.append(order)
        return ask(self, order, buffer)

    framed, results = [], []
    monkeypatch.setattr(RawConnection, "ask", ask)
    for raw in (False, True):
        with dask.config.set({"cpcode.raw-frames": raw}):
            C = patient(A, transport=transport)
        with C:
            results.append([C @ x, C.T @ A[:, 0], (C.T @ C) @ x])
        assert len(framed) == 18 * raw
    np.testing.assert_equal(*results)
    with (
        dask.config.set({"cpcode.raw-frames": "no"}),
        pytest.raises(TypeError, match="true or false"),
    ):
        coded(A)


@pytest.mark.parametrize("protocol", ["tls://", "ws://"])
def test_other_protocols_stay_on_dasks_comms(monkeypatch, protocol):
    monkeypatch.setattr(takeover, "take", None)
    options = {"security": Security.temporary()} if protocol == "tls://" else {}
    with (
        local_cluster(3, processes=False, protocol=protocol, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        coded(A, client=client, timeout=30) as C,
    ):
        assert all(address.startswith(protocol) for address in C.workers)
        np.testing.assert_allclose(C.matvec(x), A @ x, atol=1e-12)
        np.testing.assert_allclose((C.T @ C) @ x, A.T @ (A @ x))
        assert not any(row["failed"] for row in C.stats().values())


def test_products_stay_on_comms_if_dask_hides_the_socket(cluster, monkeypatch):
    monkeypatch.setattr(takeover, "is_possible", lambda comm: False)
    monkeypatch.setattr(RawConnection, "ask", None)
    with cluster.get_client() as client, coded(A, client=client, timeout=30) as C:
        np.testing.assert_allclose(C.matvec(x), A @ x, atol=1e-12)


def test_a_garbled_frame_costs_a_worker_that_connection_alone(client):
    async def open_line(worker):
        line = CommPool(worker, client)
        try:
            return await line.take_over()
        finally:
            line.close()

    with patient(A, transport="direct") as C:
        y = C @ x
        worker = (
            next(iter(ClientExtension.of(client).arrays.values()))
            .report.shares[0]
            .worker
        )
        with client.sync(open_line, worker) as sock:
            sock.settimeout(20)
            sock.sendall(bytes(range(100)))
            assert sock.recv(1) == b""
        np.testing.assert_array_equal(C @ x, y)
        assert not any(row["failed"] for row in C.stats().values())


def test_the_grace_is_learnt_unless_the_user_has_set_it(client, monkeypatch):
    def decide(*arguments, decide=policy.decide):
        graces.add(arguments[4].grace)
        return decide(*arguments)

    graces = set()
    monkeypatch.setattr(policy, "decide", decide)
    monkeypatch.setattr(policy, "overrun", lambda attempt, usual: 0.0)  # A quiet day.
    for setting, expected in ("auto", {0.02, 0.001}), ("300ms", {0.3}):
        with dask.config.set({"cpcode.grace": setting}):
            C = coded(A, timeout=30)
        with C:
            C.wait(60)
            graces.clear()
            for _ in range(25):
                C.matvec(x)
            assert graces == expected
            started = time.monotonic()
            with testing.freeze(client, C.workers[2]):
                np.testing.assert_allclose(C.matvec(x), A @ x, atol=1e-12)
            assert time.monotonic() - started > min(expected)


def test_solvers_go_direct_unless_a_transport_was_chosen(client):
    square = A[:40].T @ A[:40] + 40 * np.eye(40)
    for transport in (None, "tasks"):
        with (
            patient(square, transport=transport) as C,
            recording(client, "cpcode-product", lambda task: task.key) as tasks,
        ):
            for use in (
                C.matvec,
                C.rmatvec,
                (C.T @ C).matvec,
                lambda b: cg(C, b, maxiter=2),
                lambda b: dask_cpcode.solvers.gradient_descent(C, b, maxiter=2),
                lambda b: dask_cpcode.linear_model.Ridge().fit(C, b),
            ):
                tasks.clear()
                use(x)
                assert bool(tasks) == (transport == "tasks")
            tasks.clear()
            C @ x
            assert len(tasks) == 6


@pytest.mark.filterwarnings("ignore::dask_cpcode.StorageWarning")
@pytest.mark.parametrize(
    ("kind", "scheme", "raw", "healthy", "covered"),
    [("band", "replicate", True, 1.01, 1.01), ("words", "cp", False, 0.6, 1.5)],
)
def test_only_the_used_columns_travel(
    client, traffic, kind, scheme, raw, healthy, covered
):
    size = 24_000
    M = banded(size, 3) if kind == "band" else scattered(size, size, 0.6 / size)
    vector = normal(size)
    with dask.config.set({"cpcode.raw-frames": raw}):
        C = coded(M, scheme=scheme, transport="direct", timeout=30)
    cases = [
        (C, M @ vector, [0]),
        (C.T, M.T @ vector, [1]),
        (C.T @ C, M.T @ (M @ vector), [0, 1]),
    ]

    def within(limit, operator, expected, ways):
        y, counts = traffic(operator.dot, vector)
        np.testing.assert_allclose(y, expected, atol=1e-9)
        return (counts[ways] <= limit * size).all()

    with C:
        C.wait(60)
        for case in cases:
            eventually(lambda case=case: within(healthy, *case))
        with testing.freeze(client, C.workers[2]):
            for case in cases[:2]:
                eventually(lambda case=case: within(covered, *case))
        assert C.stats().rescued


def test_a_late_gram_product_takes_two_products_on_the_late_stripes_only(
    client, traffic, monkeypatch
):
    monkeypatch.setattr(local_run, "_FEW", 1)
    tall, v = normal(6000, 4), normal(4, 1)
    with coded(tall, timeout=30) as C:
        C.wait(60)

        def spares_a_third():
            decoded = C.T.stats().decoded
            y, counts = traffic((C.T @ C).dot, v)
            np.testing.assert_allclose(y, tall.T @ (tall @ v))
            return C.T.stats().decoded > decoded and (counts < 0.7 * 6000).all()

        with testing.freeze(client, C.workers[2]):
            eventually(spares_a_third)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("entry", [1.0, 1e305, np.nan])
def test_a_long_x_is_checked_only_when_a_cover_needs_it(
    client, monkeypatch, transposed, entry
):
    def check(self, check=Operation._is_ordinary_vector):
        checks.append(self)
        return check(self)

    checks, M = [], A.T if transposed else A
    vector = np.append(entry, normal(M.shape[1] - 1))
    monkeypatch.setattr(local_run, "_QUICK", 10)
    monkeypatch.setattr(Operation, "_is_ordinary_vector", check)
    with patient(A, transport="direct") as C:
        healthy = (C.T if transposed else C) @ vector
    assert not checks
    with two_frozen(client, A) as C:
        covered = (C.T if transposed else C) @ vector
        C @ x  # A NaN needs no decoding of its own.
    assert checks
    for y in healthy, covered:
        np.testing.assert_allclose(y, M @ vector, 0, 1e-12 * np.fmax(entry, 1))


@pytest.mark.filterwarnings("ignore::dask_cpcode.StorageWarning")
def test_scattered_columns_are_renumbered_and_the_bits_stay(client):
    def kept(dask_worker):
        scratches = dask_worker.extensions["cpcode"]._scratches._free
        return [kind.__name__ for one in scratches for kind in one._recalled]

    def renumbered():
        results.append([C.matvec(vector), C.rmatvec(b)])
        return all("_Indices" in names for names in client.run(kept).values())

    M = scattered(1200, 100_000, 0.001)
    vector, b, results = normal(100_000), normal(1200), []
    with patient(persisted(client, M, 200), scheme="replicate") as C:
        eventually(renumbered)
        for _ in range(2):
            renumbered()
    np.testing.assert_allclose(results[0][0], M @ vector, atol=1e-12)
    np.testing.assert_allclose(results[0][1], M.T @ b, atol=1e-12)
    for result in results:
        np.testing.assert_equal(result, results[0])
