"""SciPy's solvers and ours, with two data workers frozen throughout."""

import contextlib

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import allow_waste, banded, normal, real_matrix, scattered
from scipy import optimize, special
from scipy.sparse import linalg
from sklearn import datasets, linear_model, preprocessing

from dask_cpcode import coded, testing
from dask_cpcode.solvers import gradient_descent, objective

pytestmark = allow_waste


@pytest.fixture
def under_fire(client):
    @contextlib.contextmanager
    def under_fire(A, transport="direct"):
        with coded(A, scheme="cp", transport=transport, timeout=30) as C:
            C.wait()
            with testing.freeze(client, C.workers[4:]):
                yield C
                assert C.stats().decoded == C.stats().products > 0

    return under_fire


def load(name):
    if name == "definite":
        B = banded(300, 2)
        return (B @ B.T + scipy.sparse.eye_array(300)).tocsr()
    if name == "complex":
        return (
            banded(300, 2) + 1j * banded(300, 1) + 8 * scipy.sparse.eye_array(300)
        ).tocsr()
    return scattered(220, 80, 0.1) if name == "tall" else real_matrix(name)


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        (linalg.cg, "494_bus"),
        (linalg.cg, "definite"),
        (linalg.minres, "494_bus"),
        (linalg.minres, "definite"),
        (linalg.gmres, "young1c"),
        (linalg.gmres, "complex"),
    ],
)
def test_linear_systems(under_fire, solver, name):
    A = load(name)
    b = A @ normal(A.shape[1])
    options = {"rtol": 1e-8} | ({"restart": 400} if solver is linalg.gmres else {})
    expected, plain_status = solver(A, b, **options)
    with under_fire(A) as C:
        found, status = solver(C, b, **options)
    assert status == plain_status == 0
    residual, plain_residual = (np.linalg.norm(A @ v - b) for v in (found, expected))
    assert residual <= max(3 * plain_residual, 1e-8 * np.linalg.norm(b))


@pytest.mark.parametrize("solver", [linalg.lsqr, linalg.lsmr])
@pytest.mark.parametrize("name", ["ash219", "tall", "complex"])
def test_least_squares(under_fire, solver, name):
    A = load(name)
    b = normal(A.shape[0], dtype=A.dtype)
    options = {"atol": 1e-12, "btol": 1e-12}
    with under_fire(A, "tasks") as C:
        found = solver(C, b, **options)[0]
    np.testing.assert_allclose(found, solver(A, b, **options)[0], atol=1e-8)


@pytest.mark.parametrize("name", ["bcsstk13", "Erdos971", "definite"])
def test_eigsh(under_fire, name):
    A = load(name)
    options = {"k": 3, "v0": normal(A.shape[0]), "return_eigenvectors": False}
    with under_fire(A) as C:
        found = linalg.eigsh(C, **options)
    np.testing.assert_allclose(found, linalg.eigsh(A, **options), rtol=1e-10)


@pytest.mark.parametrize("name", ["lp_e226", "west0479", "tall", "complex"])
def test_svds(under_fire, name):
    A = load(name)
    options = {"k": 3, "v0": normal(min(A.shape))}
    with under_fire(A) as C:
        found = linalg.svds(C, **options)[1]
    np.testing.assert_allclose(found, linalg.svds(A, **options)[1], rtol=1e-10)


def test_aslinearoperator_does_not_probe(client):
    with coded(normal(50, 20, dtype="f4")) as C:
        operator = linalg.aslinearoperator(C)
        assert (operator.dtype, operator.shape) == (np.float32, (50, 20))
        assert C.stats().products == 0


def standardised(loader):
    X, y = loader(return_X_y=True)
    return preprocessing.scale(X), y


def test_ridge_regression_matches_scikit_learn(under_fire):
    X, y = standardised(datasets.load_diabetes)
    expected = linear_model.Ridge(0.01 * len(y), fit_intercept=False).fit(X, y).coef_
    with under_fire(X) as C:
        result = gradient_descent(C, y, l2=0.01, tol=1e-9)
    assert (result.success, result.status) == (True, 0)
    np.testing.assert_allclose(result.x, expected, atol=1e-4)
    fun = ((X @ expected - y) ** 2).mean() / 2 + 0.005 * expected @ expected
    assert result.fun == pytest.approx(fun)


def test_logistic_regression_matches_scikit_learn(under_fire):
    X, y = standardised(datasets.load_breast_cancer)
    model = linear_model.LogisticRegression(
        C=100 / len(y), fit_intercept=False, tol=1e-10
    ).fit(X, y)
    options = {"loss": "logistic", "l2": 0.01, "tol": 1e-8}
    with under_fire(X) as C:
        results = [gradient_descent(C, y, **options)]
    results += [gradient_descent(X, other, **options) for other in (2 * y - 1, y == 1)]
    for result in results:
        assert result.success
        np.testing.assert_allclose(result.x, model.coef_[0], atol=1e-4)


A, b = normal(200, 10) * np.linspace(1, 10, 10), normal(200)


def test_momentum_saves_steps():
    steps = [
        gradient_descent(A, b, momentum=m, maxiter=5000).nit for m in (0, 0.7, None)
    ]
    assert steps[0] > 2 * max(steps[1:])


@pytest.mark.parametrize("step", [1.0, 1e300])
def test_divergence_is_reported(under_fire, step):
    with under_fire(A) as C:
        result = gradient_descent(C, b, step=step)
    assert (result.success, result.status) == (False, 2)
    assert "smaller step" in result.message
    assert np.isfinite([*result.x, result.fun]).all()


def test_callback_maxiter_and_warm_start():
    seen = []

    def stop_at_three(state):
        seen.append(state.nit)
        if state.nit == 3:
            raise StopIteration

    assert gradient_descent(A, b, callback=stop_at_three).status == 3
    assert seen == [1, 2, 3]
    assert gradient_descent(A, b, maxiter=2).status == 1
    warm = gradient_descent(A, b, np.linalg.lstsq(A, b)[0])
    assert (warm.success, warm.nit) == (True, 0)


def test_float32_and_complex(client):
    with coded(A.astype("f4"), transport="direct") as C:
        result = gradient_descent(C, b, tol=1e-4)
    assert result.success
    assert result.x.dtype == np.float32
    Z = normal(100, 5, dtype=complex)
    np.testing.assert_allclose(
        gradient_descent(Z, Z @ Z[0], tol=1e-10).x, Z[0], atol=1e-8
    )


def test_the_progress_bar_is_silent_unless_watched(capsys):
    gradient_descent(A, b)
    assert capsys.readouterr() == ("", "")
    gradient_descent(A, b, progress=True)
    assert "Descending [" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"b": b[:5]}, r"shape \(200,\)"),
        ({"b": b * np.nan}, "NaN"),
        ({"C": A * np.nan}, "not finite at the start"),
        ({"loss": "logistic"}, "labels"),
        ({"loss": "hinge"}, "'squared'"),
        ({"momentum": 1}, "momentum"),
        ({"step": 0}, "step"),
        ({"l2": -1}, "l2"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        gradient_descent(**{"C": A, "b": b} | arguments)


def test_an_operator_is_given_flat_vectors():
    scales = np.arange(1.0, 4)
    operator = linalg.LinearOperator((3, 3), scales.__mul__, scales.__mul__)
    np.testing.assert_allclose(gradient_descent(operator, scales, tol=1e-9).x, 1)


def test_complex_targets_of_a_real_matrix():
    x = normal(10, dtype=complex)
    found = gradient_descent(A, da.from_array(A @ x, 70), tol=1e-10).x
    np.testing.assert_allclose(found, x, atol=1e-7)


# Each loss as its definition has it: targets, and the rows' losses and derivatives.
LOSSES = {
    "squared": (lambda u: u, lambda z, y: ((z - y) ** 2 / 2, z - y)),
    "logistic": (
        lambda u: u > 0,
        lambda z, y: (np.logaddexp(0, z) - y * z, special.expit(z) - y),
    ),
    "multinomial": (
        lambda u: np.digitize(u, [-0.5, 0.5]),
        lambda z, y: (
            -special.log_softmax(z, 1)[np.arange(len(y)), y],
            special.softmax(z, 1) - np.eye(3)[y],
        ),
    ),
    "poisson": (
        lambda u: np.round(u**2),
        lambda z, y: (np.exp(z) - y * z, np.exp(z) - y),
    ),
}


def assert_exact(f, X, y, loss, weights, intercept, l2, scale=0.1):
    x = scale * normal(len(f.x0))
    coef, offset = f.split(x)
    assert np.array_equal(np.append(coef, offset if intercept else []), x)
    losses, slopes = LOSSES[loss][1](X @ coef + offset, y)
    shares = weights / weights.sum()
    jac = (X.T * shares) @ slopes + l2 * coef
    found = f(x)
    assert found[0] == pytest.approx(shares @ losses + l2 / 2 * (coef**2).sum(), 1e-12)
    expected = np.append(jac, shares @ slopes if intercept else [])
    np.testing.assert_allclose(found[1], expected, 0, 1e-12 * abs(expected).max())


def test_objectives_count_every_row_under_fire(under_fire):
    weights = normal(200, seed=1) ** 2
    with under_fire(A) as C:
        for loss, (make, _) in LOSSES.items():
            options = {"loss": loss, "weights": weights, "intercept": True, "l2": 0.3}
            with objective(C, make(b), **options) as f:
                assert_exact(f, A, make(b), **options)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "wrap",
    [
        pd.Series,
        lambda v: da.from_array(v, 9000),
        lambda v: dd.from_pandas(pd.Series(v), npartitions=3),
    ],
    ids=["pandas", "dask", "unknown sizes"],
)
def test_objectives_add_up_over_tiles(loss, wrap):
    X, y = normal(40_000, 2), LOSSES[loss][0](normal(40_000))
    weights = normal(len(y), seed=1) ** 2
    f = objective(X, wrap(y), loss=loss)
    assert_exact(f, X, y, loss, np.ones(len(y)), False, 0)
    f = objective(X, wrap(y), loss=loss, weights=da.from_array(weights, 7000))
    assert_exact(f, X, y, loss, weights, False, 0)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_huge_margins_do_not_overflow(loss):
    y = LOSSES[loss][0](b)
    assert_exact(objective(A, y, loss=loss), A, y, loss, np.ones(200), False, 0, 1e3)


def test_tiny_logistic_losses_keep_their_digits():
    f = objective(np.ones((5, 1), "f4"), np.ones(5), loss="logistic")
    assert f([30.0])[0] == pytest.approx(np.exp(-30), rel=1e-5, abs=0)


def test_labels_align_with_a_coded_frame(client):
    weights, x0 = normal(200, seed=1) ** 2, normal(10)
    with coded(pd.DataFrame(A), transport="direct") as C:
        with objective(C, pd.Series(b)[::-1], weights=pd.Series(weights)[::-1]) as f:
            assert_exact(f, A, b, "squared", weights, False, 0)
        start = gradient_descent(C, b, pd.Series(x0)[::-1], step=1, maxiter=0)
        np.testing.assert_array_equal(start.x, x0)
        with pytest.raises(ValueError, match="labels of b"):
            gradient_descent(C, pd.Series(b, range(1, 201)))


def test_minimize_finds_scikit_learns_classifier():
    X, y = standardised(datasets.load_wine)
    y = np.array(["c", "a", "b"])[y]
    model = linear_model.LogisticRegression(tol=1e-10).fit(X, y)
    with objective(X, y, loss="multinomial", intercept=True, l2=1 / len(y)) as f:
        options = {"ftol": 0, "gtol": 1e-9}
        x = optimize.minimize(f, f.x0, jac=True, method="L-BFGS-B", options=options).x
    assert f.classes.tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(f.split(x)[0].T, model.coef_, atol=1e-5)
    np.testing.assert_allclose(f.split(x)[1], model.intercept_, atol=1e-5)
    with pytest.raises(ValueError, match="close"):
        f(x)
    with pytest.raises(ValueError, match=r"shape \(42,\)"):
        f(x[1:])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"loss": "hinge"}, "'poisson'"),
        ({"loss": "poisson"}, "b holds negative"),
        ({"loss": "multinomial"}, "continuous"),
        ({"loss": "multinomial", "b": da.from_array(b)}, "continuous"),
        ({"loss": "logistic", "b": np.arange(200) % 3}, "labels 0 and 1"),
        ({"b": da.from_array(b * np.inf)}, "b holds NaN"),
        ({"b": da.from_array(b)[da.from_array(b) > 0]}, "200 rows"),
        ({"b": b * 1j}, "complex"),
        ({"C": A * np.nan}, "A holds NaN"),
        ({"C": A[:0], "b": b[:0]}, "no rows"),
        ({"weights": b}, "weights holds negative"),
        ({"weights": 0 * b}, "all zero"),
        ({"weights": [1]}, r"weights must have shape \(200,\)"),
        ({"l2": -1}, "l2"),
    ],
)
def test_bad_objectives(arguments, words):
    with pytest.raises(ValueError, match=words):
        objective(**{"C": A, "b": b} | arguments)
