"""A fit has its digits, or says that it has not."""

import contextlib
from fractions import Fraction

import numpy as np
import pytest
from helpers import eventually, normal
from sklearn.exceptions import ConvergenceWarning

from dask_cpcode import AccuracyWarning, coded, testing
from dask_cpcode._fitting import conventions, minimize
from dask_cpcode.linear_model import (
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)

pytestmark = pytest.mark.filterwarnings(
    "error::dask_cpcode.AccuracyWarning", "error::sklearn.exceptions.ConvergenceWarning"
)


@pytest.fixture
def plain(monkeypatch):
    monkeypatch.setattr(conventions, "encoded", contextlib.nullcontext)


# While workers are late


def spiky():
    X, rng = normal(5000, 4), np.random.default_rng(0)
    X[:, 0] = rng.uniform(0, 1e5, 5000) * (rng.random(5000) < 0.1)
    return X.astype("f4")


def polynomial():
    return np.exp(2 * normal(2000, 1).clip(-2, 2)) ** np.arange(1, 5)


def fits(C, X):
    """Each estimator's coefficients, in units of their columns."""
    z = (X / X.std(axis=0)).clip(max=3) @ [0.3, -0.5, 0.4, 0.2] + normal(len(X)) / 2
    models = {
        LinearRegression(): z,
        Ridge(): z,
        LogisticRegression(tol=0): z > 0,
        PoissonRegressor(tol=0): np.round(np.exp(z)),
    }
    return [np.ravel(m.fit(C, y).coef_) * X.std(axis=0) for m, y in models.items()]


@pytest.mark.parametrize(("make", "limit"), [(spiky, 5e-6), (polynomial, 1e-12)])
def test_late_workers_cost_no_digit_or_else_a_warning(client, monkeypatch, make, limit):
    X = make()
    # Three, as a busy machine may make one more worker late.
    with coded(X, stragglers=3, timeout=30) as C:
        C.wait()
        late = C.workers[4:]
        with testing.freeze(client, late), pytest.warns(AccuracyWarning, match="Late"):
            Ridge().fit(C, X[:, 1])
        array = C._origin.ref.remote()
        peers = {s.worker for s in array.report.shares if s.worker.address in late}
        eventually(lambda: "rescaled" in array.placement.main.kinds)
        C.wait()
        assert array.placement.can_decode("rescaled", peers)
        healthy, decoded = fits(C, X), C.stats().decoded
        # As on a busy machine, where every worker has lately been behind.
        monkeypatch.setattr(array, "stragglers", lambda: set(array.placement.workers))
        with testing.freeze(client, late):
            covered = fits(C, X)
        assert C.stats().decoded > decoded
    for found, expected in zip(covered, healthy, strict=True):
        assert abs(found - expected).max() < limit * abs(expected).max()


def test_a_fits_own_array_needs_no_second_parity_nor_does_an_even_one(client):
    X = spiky()
    y = X @ [1e-5, 1, 2, 3]
    with conventions.encoded(X) as C, coded(normal(5000, 4)) as even:
        C.wait()
        with testing.freeze(client, C.workers[4:]):
            model = LinearRegression().fit(C, y)
        assert C.stats().decoded
        Ridge().fit(even, y)
        for array in C, even:
            assert "rescaled" not in array._origin.ref.remote().placement.main.kinds
    np.testing.assert_allclose(model.coef_, [1e-5, 1, 2, 3], 5e-6)


# Arithmetic


@pytest.mark.parametrize("cheap", [0, minimize._CHEAP])
@pytest.mark.parametrize("counts", [[2, 1e10], [2e-10, 1], [0, 5, 1e7]], ids=str)
def test_small_counts_beside_huge_ones(plain, monkeypatch, counts, cheap):
    monkeypatch.setattr(minimize, "_CHEAP", cheap)
    groups = np.eye(len(counts))
    model = PoissonRegressor(alpha=0).fit(groups.repeat(50, 0), np.repeat(counts, 50))
    slack = 1e-2 * (0 in counts)
    np.testing.assert_allclose(model.predict(groups), counts, 1e-3, slack)


def test_counts_that_float32_cannot_fit_warn(plain):
    X = np.eye(2, dtype="f4").repeat(50, 0)
    with pytest.warns(ConvergenceWarning):
        PoissonRegressor(alpha=0).fit(X, np.repeat([2, 1e13], 50))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("penalty", [1e-3, 1e-7, 1e-14])
def test_a_weak_penalty_still_chooses_among_equal_fits(plain, dtype, penalty):
    level = np.random.default_rng(0).integers(3, size=2000)
    X, y = np.eye(3, dtype=dtype)[level], level + normal(2000)
    means = np.bincount(level, y) / np.bincount(level)
    model = Ridge(penalty, max_iter=1).fit(X, y)
    np.testing.assert_allclose(model.coef_, means - means.mean(), atol=1e-5)
    assert model.n_iter_ == 1
    assert abs(LogisticRegression(C=1 / penalty).fit(X, y > 1).coef_.sum()) < 1e-5


@pytest.mark.parametrize("first", [1990, 2018])
def test_years_and_their_squares(plain, first):
    years = np.arange(first, 2025.0)
    X, y = np.c_[years, years**2], (years - 2007) ** 2
    np.testing.assert_allclose(LinearRegression().fit(X, y).coef_, [-4014, 1], 1e-6)
    with pytest.warns(AccuracyWarning, match="use float64"):
        LinearRegression().fit(X.astype("f4"), y)


def test_a_column_that_is_nearly_constant(plain):
    X = np.c_[1e6 + np.arange(20) % 7 * 4, normal(20)].astype("f4")
    with pytest.warns(AccuracyWarning, match=r"columns \[0\].*Subtract"):
        Ridge().fit(X, X[:, 0])


def solved_exactly(X, y):
    rows = np.vectorize(Fraction, otypes="O")(np.c_[np.ones(len(y)), X, y])
    system = (rows.T @ rows)[:-1]
    for at in range(len(system)):
        pivot = system[at] / system[at, at]
        system -= np.outer(system[:, at], pivot)
        system[at] = pivot
    return system[1:, -1].astype(float)


def test_ten_powers_of_one_variable(plain):
    t = np.random.default_rng(0).uniform(-8.8, -3.1, 82)
    X, y = t[:, None] ** np.arange(1, 11), np.tanh(t + 6) + normal(82) / 300
    with pytest.warns(AccuracyWarning, match="tol=1e-06"):
        LinearRegression().fit(X, y)
    model = LinearRegression(tol=0).fit(X, y)
    np.testing.assert_allclose(model.coef_, solved_exactly(X, y), 1e-5)
