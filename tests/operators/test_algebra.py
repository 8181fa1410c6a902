"""Operators built from coded arrays, and what other libraries make of them."""

import asyncio
import gc
import json
import pickle
import weakref

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import sparse
from distributed import Client
from helpers import normal
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg, expm_multiply

from dask_cpcode import CodedArray, coded, testing
from dask_cpcode._cluster.client.local_run import LocalRun

A, B = normal(30, 6, dtype=complex), normal(30, 6)
SQUARE, EYE = normal(6, 6, seed=1), scipy.sparse.eye_array(6)
x, b = normal(6), normal(30)

#: ``op`` makes an operator of an array, or leaves it an array for NumPy's answer.
LINES = {
    "multiples": lambda A, B, op: np.float32(2) * -A * 0.1j / 3,
    "sums": lambda A, B, op: A + B - (+A - 2 * B),
    "arrays": lambda A, B, op: np.ones((30, 6)) - A + np.eye(30, 6).tolist(),
    "sparse": lambda A, B, op: EYE - A.T @ B + 3 * EYE,
    "pydata sparse": lambda A, B, op: sparse.eye(30, 6) - A - sparse.eye(30, 6, 1),
    "operators": lambda A, B, op: A @ op(SQUARE) - op(np.ones((30, 6))),
    "inside SciPy's": lambda A, B, op: op(SQUARE) - op(SQUARE) @ A.T @ (2 * A),
    "ridge": lambda A, B, op: A.T @ A + 0.5 * np.eye(6),
    "outer": lambda A, B, op: A @ A.T,
    "transposed": lambda A, B, op: (1j * A + B).T @ (A / 2).T.T,
    "power": lambda A, B, op: np.linalg.matrix_power(B.T @ A / 9, 3),
    "functions": lambda A, B, op: np.matmul(np.dot(2, A).T, np.add(A.dot(3), B)),
}


@pytest.fixture(scope="module")
def pair():
    """On the embedded cluster: the algebra is all in the client."""
    with coded(A, transport="direct") as C, coded(B, transport="direct") as D:
        yield C, D


@pytest.fixture
def grams(monkeypatch):
    """The ``conjugate`` of each call of the one-pass product."""
    calls, gram = [], CodedArray._gram

    def counted(self, x, conjugate):
        calls.append(conjugate)
        return gram(self, x, conjugate)

    monkeypatch.setattr(CodedArray, "_gram", counted)
    return calls


def assert_close(result, expected):
    np.testing.assert_allclose(result, expected, 1e-11, 1e-11, strict=True)


@pytest.mark.parametrize("line", LINES)
def test_a_line_is_the_matrix_that_numpy_gives(pair, line):
    M = np.asarray(LINES[line](A, B, np.asarray))
    op = LINES[line](*pair, aslinearoperator)
    assert isinstance(op, LinearOperator)
    assert (op.shape, op.dtype) == (M.shape, M.dtype)
    X, Y = normal(M.shape[1], 2), normal(M.shape[0], 2, dtype=complex)
    assert_close(op @ X[:, 0], M @ X[:, 0])
    assert_close(op.matmat(X), M @ X)
    assert_close(op.rmatvec(Y[:, 0]), M.conj().T @ Y[:, 0])
    assert_close(op.H @ Y, M.conj().T @ Y)
    assert_close(Y.T @ op, Y.T @ M)


def test_a_gram_is_one_call_wherever_it_stands(pair, grams):
    C, D = pair
    conj, z = C.H.T, normal(6, 2, dtype=complex)
    handle = pickle.loads(pickle.dumps(C))
    for op, M, conjugate in [
        (C.T @ C, A.T @ A, False),
        (C.H @ C, A.conj().T @ A, True),
        (C.T @ conj, A.T @ A.conj(), True),
        (C.H @ conj, (A.T @ A).conj(), False),
        (2 * C.T @ C / 30 + 0.1 * EYE, A.T @ A / 15 + 0.1 * EYE, False),
        ((1j * C).H @ (1j * C), A.conj().T @ A, True),
        (aslinearoperator(C).H @ aslinearoperator(handle), A.conj().T @ A, True),
        (D.T @ C @ C.T @ C, B.T @ A @ A.T @ A, False),
    ]:
        grams.clear()
        assert_close(op @ z, M @ z)
        assert_close(op.rmatvec(z[:, 0]), M.conj().T @ z[:, 0])
        assert grams == [conjugate] * 2
    grams.clear()
    assert_close(D.T @ C @ x, B.T @ A @ x)
    assert not grams


def test_a_gram_takes_a_wide_operand_a_few_columns_at_a_time(pair, monkeypatch):
    def noted(self, x, stripes, operation=LocalRun._pass_operation):
        widths.append(x.shape[1])
        return operation(self, x, stripes)

    C, X, widths = pair[0], normal(6, 7), []
    monkeypatch.setattr(
        type(C._remote.placement), "widest_operand", property(lambda _: 3)
    )
    monkeypatch.setattr(LocalRun, "_pass_operation", noted)
    assert_close((C.H @ C) @ X, A.conj().T @ A @ X)
    assert widths == [3, 3, 1]


def test_dtypes_are_numpys():
    small = np.full((5, 4), 100, "i1")
    with coded(small) as C, coded(small > 0) as flags, coded(small.astype("f4")) as F:
        assert_close(C / 2 @ small[0], small / 2 @ small[0])
        assert_close(2 * flags @ (small[0] > 0), np.full(5, 8))
        assert (2.0 * F / 3 @ np.ones(4, "f4")).dtype == (2.0 * F).dtype == "f4"
        assert (1j * F @ np.ones(4, "f4")).dtype == "c8"


def test_a_star_is_scipys_product_and_warns(pair):
    C, D = pair
    G = D.T @ D
    for star, at in (
        (lambda: aslinearoperator(C) * x, C @ x),
        (lambda: (2 * C) * x, 2 * (C @ x)),
        (lambda: (G * G) @ x, G @ (G @ x)),
    ):
        with pytest.warns(UserWarning, match="not elementwise"):
            assert_close(star(), at)


def test_what_numpy_means_elementwise_is_never_silently_a_product(pair):
    C, D = pair
    G = D.T @ D
    for line in (
        lambda: C * b[:, None],
        lambda: b[:, None] * C,
        lambda: C / x,
        lambda: 1 / C,
        lambda: C**2,
        lambda: G**0.5,
        lambda: np.power(G, 2),
        lambda: G + 1,
        lambda: C - x,
        lambda: C + da.ones(C.shape),
        lambda: C == 0,
        lambda: C != 0.0,
        lambda: C == A,
        lambda: A == C,
    ):
        with pytest.raises(TypeError, match="source array: the numpy ndarray"):
            line()
    with pytest.warns(UserWarning, match=r"not elementwise.*matrix_power") as caught:
        assert_close(G**2 @ x, B.T @ B @ B.T @ B @ x)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error::UserWarning")
def test_with_one_of_scipys_operators_in_it_the_meanings_are_scipys(pair):
    op, M = pair[1].T * aslinearoperator(B), B.T @ B
    assert_close(op * x, M @ x)
    assert_close(op**2 @ x, M @ M @ x)


def test_shapes_that_do_not_fit_are_named(pair):
    C, D = pair
    for line, words in [
        (lambda: C + D.T, r"\(30, 6\) and \(6, 30\)"),
        (lambda: C @ D, r"needs 6 rows, not 30.*\.T"),
        (lambda: 2 * C @ b, "needs 6 rows, not 30"),
        (lambda: np.linalg.matrix_power(C, 2), r"square.*\(30, 6\)"),
        (lambda: np.linalg.matrix_power(C.T @ C, -1), "power -1"),
    ]:
        with pytest.raises(ValueError, match=words):
            line()


def test_a_coded_array_is_found_by_identity(pair):
    C, D = pair
    assert {0: "no", D: "no", C: "yes"}[C] == "yes"
    assert [None, "C", D, C.T, C].index(C) == 4
    assert C not in [D, aslinearoperator(A)]
    assert C != D


def test_scipy_takes_it_as_an_operator(pair):
    C, D = pair
    before = C.stats().products
    assert_close(aslinearoperator(C) @ SQUARE, A @ SQUARE)
    assert C.stats().products == before + 1
    assert (np.common_type(D, C), aslinearoperator(C).args) == (np.complex128, ())
    assert json.loads(json.dumps((D @ x).sum())) == pytest.approx((B @ x).sum())
    with coded(SQUARE, transport="direct") as S:
        with pytest.warns(UserWarning, match="Trace of LinearOperator") as caught:
            y = expm_multiply(S, x)
        assert len(caught) == 1
        assert_close(y, scipy.linalg.expm(SQUARE) @ x)


def test_pylops_takes_it_and_is_taken(pair):
    pylops = pytest.importorskip("pylops")
    C, D = pair
    assert_close(pylops.aslinearoperator(C).H @ b, A.conj().T @ b)
    assert_close(D @ pylops.Diagonal(x) @ x, B @ x**2)


def test_other_ways_to_multiply_work_or_give_the_line(pair):
    D, lazy, S = pair[1], da.from_array(x), scipy.sparse.csr_array(B.T)
    assert_close(np.linalg.matmul(D, x), B @ x)
    assert_close(np.linalg.matmul(da.from_array(b), D).compute(), b @ B)
    assert_close(np.matmul(S, D), B.T @ B)
    assert_close((D.T @ S.T).T, B.T @ B)
    for C in (D, 2 * D):
        for line in (
            lambda C: S @ C,
            lambda C: scipy.sparse.coo_matrix(S) * C,
            lambda C: pd.Series(b) @ C,
            lambda C: da.matmul(C, lazy),
            lambda C: da.dot(C, x),
            lambda C: da.from_array(b).dot(C),
            lambda C: da.tensordot(C, lazy, 1),
            lambda C: da.einsum("ij,j", C, lazy),
            lambda C: da.asarray(C),
            lambda C: np.einsum("i,ij", da.from_array(b), C),
            lambda C: np.tensordot(C, x, 1),
            lambda C: np.inner(C, x),
            lambda C: np.linalg.multi_dot([C, SQUARE, x]),
        ):
            with pytest.raises((TypeError, AttributeError), match=r"C @ x or b @ C"):
                line(C)


def test_pydata_sparse_on_the_left_gets_the_line_too(pair):
    pytest.importorskip("sparse", "0.19")  # Older ones hand C straight to numba.
    with pytest.raises(AttributeError, match=r"\(C\.T @ b\.T\)\.T"):
        sparse.COO.from_numpy(b) @ pair[1]


def test_an_operator_ignores_stragglers_and_works_in_graphs_and_tasks(client):
    with coded(B, timeout=30, transport="direct") as C:
        ridge, M = C.T @ C + 0.5 * EYE, B.T @ B + 0.5 * np.eye(6)
        C.wait()
        lazy = ridge @ da.from_array(x, chunks=4)
        assert isinstance(lazy, da.Array)
        assert_close(lazy.compute(), M @ x)
        assert_close(client.submit(lambda op: op @ x, ridge).result(30), M @ x)
        with testing.freeze(client, C.workers[4:]):
            solution, info = cg(ridge, x, rtol=1e-13)
        assert info == 0
        assert C.stats().decoded
        assert_close(solution, np.linalg.solve(M, x))


def test_an_operator_holds_its_array_and_no_longer():
    C = coded(B)
    op, matrix = 2 * C.T @ C + EYE, weakref.ref(C._origin)
    gc.disable()
    try:
        del C
        assert_close(op @ x, 2 * B.T @ B @ x + x)
        del op
        assert matrix() is None
    finally:
        gc.enable()


def test_an_operator_on_an_asynchronous_client(cluster, client):
    async def main():
        async with (
            Client(cluster.scheduler_address, asynchronous=True) as other,
            coded(B, client=other) as C,
        ):
            vector = x.copy()
            pending = (C.T @ C + EYE) @ vector
            vector[:] = 0
            assert_close(await pending, B.T @ B @ x + x)
            assert_close(await (b @ -C), -b @ B)

    asyncio.run(main())
