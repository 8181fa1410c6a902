"""The mathematics of the decompositions, on operators in this process."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import dense, normal, scattered
from scipy.sparse.linalg import aslinearoperator
from threadpoolctl import threadpool_limits

from dask_cpcode import AccuracyWarning
from dask_cpcode._fitting import krylov, spectrum, squares
from dask_cpcode._fitting.svd import svd
from dask_cpcode._fitting.tall import Tall

#: Short sides that take the Gram matrix, and Lanczos.
SIZES = [60, 330]
COUNT = 30


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """On a busy machine, threads make LAPACK's small problems many times slower."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def lanczos_on_small_matrices(monkeypatch):
    monkeypatch.setattr(spectrum, "_NARROW", 0)


def with_values(values, size, dtype=float):
    values = np.pad(np.asarray(values, float), (0, size - len(values)), "edge")
    left, right = (
        np.linalg.qr(normal(rows, size, dtype=dtype)).Q for rows in (size + 70, size)
    )
    return left * values @ right.conj().T


def unscaled(size, decades):
    scales = np.ones(size)
    scales[::-3][:12] = np.logspace(decades, 1, 12)
    return normal(size + 70, size) * scales


def one_hot(size):
    return np.eye(size)[np.arange(3 * size) % size]


def falling(size):
    return np.linspace(2, 1, size - 25)


MATRICES = {
    "noise": lambda n: normal(n + 70, n),
    "complex": lambda n: with_values(1 / np.arange(1, n), n, complex),
    "unscaled columns": lambda n: unscaled(n, 6),
    "very unscaled columns": lambda n: unscaled(n, 11),
    "far from 0": lambda n: normal(n + 70, n) + 1e5,
    "fast decay": lambda n: with_values(0.62 ** np.arange(n), n),
    "a value 25 times": lambda n: with_values([2.1] * 25 + [*falling(n)], n),
    "a value nearly 25 times": lambda n: with_values(
        [*(2.1 + 1e-7 * np.arange(25)), *falling(n)], n
    ),
    "two values only": lambda n: with_values([3] * 20 + [1], n),
    "one value only": one_hot,
    "rank 5": lambda n: with_values([5, 4, 3, 2, 1, 0], n),
    "complex, rank 2": lambda n: with_values([2, 1, 0], n, complex),
    "constant": lambda n: np.full((n + 70, n), 0.1),
    "zeros": lambda n: np.zeros((n + 70, n)),
    "huge": lambda n: normal(n + 70, n) * 1e200,
    "tiny": lambda n: normal(n + 70, n) * 1e-200,
}


def search(M, tol=1e-8):
    return spectrum.SpectrumSearch(
        M, tol, np.random.default_rng(0), lambda *counts: None
    )


def assert_values(found, A, noise):
    """Each within 1e-8 of itself, unless it is the rounding error of a 0."""
    # Without pivoting, LAPACK itself has only 7 digits on very unscaled columns.
    R, _ = scipy.linalg.qr(A if len(A) >= len(A.T) else A.T, mode="r", pivoting=True)
    expected = scipy.linalg.svdvals(R)[: len(found)]
    zero = expected < noise
    np.testing.assert_allclose(found[~zero], expected[~zero], rtol=1e-8)
    assert (found[zero] <= noise).all()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", MATRICES)
def test_svd_has_lapacks_values_and_orthonormal_vectors(name, size):
    assert spectrum.takes_gram(size, COUNT, dense=False) == (size == SIZES[0])
    A = MATRICES[name](size)
    A = A.T if len(name) % 2 else A
    u, s, vh = (np.asarray(part) for part in svd(aslinearoperator(A), COUNT))
    assert_values(s, A, 1e-14 * s[0])
    top = s[0] or 1.0
    slack = 1e-7 + 1e-15 * top / s[s > 1e-14 * top].min(initial=top)
    for factor in u, vh.conj().T:
        assert abs(factor.conj().T @ factor - np.eye(COUNT)).max() < slack
    assert abs(u.conj().T @ A @ vh.conj().T - np.diag(s)).max() / top < slack
    sums = vh.sum(axis=1)[s > 1e-14 * top]
    assert abs(sums - abs(sums)).max(initial=0) < 100 * slack


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    "name", ["unscaled columns", "far from 0", "one value only", "constant", "huge"]
)
def test_centring_is_implicit_and_keeps_its_digits(name, wide, size):
    A = MATRICES[name](size)
    A = A.T if wide else A
    M = Tall(aslinearoperator(A), centred=True, name="A")
    found = search(M).leading(COUNT)
    A = A * M.scale
    centred = A - A.mean(axis=0)
    noise = 1e-14 * np.linalg.norm(A)
    assert_values(found.values, centred, noise)
    assert M.total_spread() == pytest.approx(np.square(centred).sum(), 1e-10, noise**2)


@pytest.mark.parametrize("value", [0.1, 0.3, 7.7])
def test_the_rounding_error_of_the_means_is_not_magnified(value):
    # Which value goes wrong depends on the order in which this CPU's BLAS adds.
    A = np.full((1000, 400), value)
    found = search(Tall(aslinearoperator(A), centred=True, name="A")).leading(COUNT)
    assert found.values[0] <= np.linalg.norm(A - A.mean(axis=0))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("fraction", [0.1, 0.93, 0.9999])
def test_a_fraction_takes_the_fewest_values_that_explain_it(fraction, size):
    A = with_values(0.95 ** np.arange(size), size) + 1
    squares = scipy.linalg.svdvals(A - A.mean(axis=0)) ** 2
    count = np.count_nonzero(squares.cumsum() <= fraction * squares.sum()) + 1
    seeker = search(Tall(aslinearoperator(A), centred=True, name="A"))
    found = seeker.explaining(fraction)
    np.testing.assert_allclose(found.values**2, squares[:count], rtol=1e-8)
    assert seeker.rest(found) == pytest.approx(squares[count:].sum(), rel=1e-8)


def test_a_seed_gives_the_same_bits():
    A = aslinearoperator(one_hot(330))  # Any vectors would be right.
    first, again, other = (svd(A, 3, seed=seed)[2] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_a_search_that_is_cut_short_warns(monkeypatch):
    monkeypatch.setattr(krylov, "MOST_PASSES", 2)
    with pytest.warns(AccuracyWarning, match="did not converge.*Raise tol"):
        assert svd(aslinearoperator(normal(400, 330)), COUNT)[1].shape == (COUNT,)


def test_a_looser_tolerance_takes_fewer_passes():
    passes = []
    for tol in 1e-8, 1e-2:
        M = Tall(aslinearoperator(normal(400, 330)), centred=False, name="A")
        values = search(M, tol).leading(5).values
        assert np.allclose(values, scipy.linalg.svdvals(normal(400, 330))[:5], tol, 0)
        passes.append(M.passes)
    assert passes[1] < passes[0]


@pytest.mark.parametrize("centring", ["none", "columns", "rows"])
@pytest.mark.parametrize("kind", ["float32", "integers", "full", "scant", "one far"])
def test_the_workers_sums_of_squares(kind, centring, monkeypatch):
    monkeypatch.setattr(squares, "_SLAB_BYTES", 4000)
    far = scipy.sparse.csr_array(normal(1100, 1) + 1e6)
    rows = {
        "float32": normal(1100, 70, dtype="f4") + 1000,
        "integers": (normal(1100, 70) * 40).astype("i1"),
        "full": scattered(1100, 70, 0.3).astype("f4"),
        "scant": scattered(1100, 70, 0.01),
        "one far": scipy.sparse.hstack([scattered(1100, 69, 0.005), far], "csr"),
    }[kind]
    A = dense(rows).astype(float) / 4
    means = A[:900].mean(axis=0) if centring == "columns" else None
    A -= {"none": 0, "columns": means, "rows": A.mean(axis=1)[:, None]}[centring]
    arguments = 0.25, means, centring == "rows"
    gram = squares.Gram(*arguments).of(rows)
    norms = np.linalg.norm(A, axis=0)
    assert (abs(gram - A.T @ A) <= 1e-13 * np.outer(norms, norms)).all()
    total = squares.SumOfSquares(*arguments).of(rows)
    assert total == pytest.approx(norms @ norms, rel=1e-13)
