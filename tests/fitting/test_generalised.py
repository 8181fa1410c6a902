"""Gamma and Tweedie models, offsets and standard errors, beside other libraries'."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import normal, two_frozen
from sklearn import datasets, metrics
from sklearn import linear_model as theirs

from dask_cpcode.linear_model import (
    GammaRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    TweedieRegressor,
)

sm = pytest.importorskip("statsmodels.api")
pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning",
    "ignore::statsmodels.tools.sm_exceptions.DomainWarning",
)

rng = np.random.default_rng(0)
X = normal(200, 3) * [1, 10, 0.1] + [0, 50, 0]
offset, weights = rng.normal(2, 0.5, 200), 1 + np.arange(200) % 3
means = np.exp(0.3 * X[:, 0] + offset)
amounts, counts = rng.gamma(5, means / 5), rng.poisson(means / 5)
links = sm.families.links
CASES = {
    "poisson": (PoissonRegressor(alpha=0), sm.families.Poisson(), counts),
    "gamma": (GammaRegressor(alpha=0), sm.families.Gamma(links.Log()), amounts),
    "tweedie": (
        TweedieRegressor(power=1.5, alpha=0),
        sm.families.Tweedie(var_power=1.5),
        amounts * (counts > 0),
    ),
    "normal": (TweedieRegressor(alpha=0), sm.families.Gaussian(), amounts),
    "identity": (
        TweedieRegressor(power=2, link="identity", alpha=0),
        sm.families.Gamma(links.Identity()),
        amounts + 5,
    ),
    "logistic": (LogisticRegression(C=np.inf), sm.families.Binomial(), counts > 1),
}


def assert_like_statsmodels(name, given):
    model, family, y = CASES[name]
    model.set_params(tol=1e-9).fit(given, y, weights, offset=offset)
    glm = sm.GLM(y * 1.0, sm.add_constant(X), family, offset, var_weights=weights)
    for kind in "nonrobust", "HC0":
        expected = glm.fit(tol=1e-13, tol_criterion="params", cov_type=kind)
        found = model.covariance(given, y, weights, offset=offset, robust=kind == "HC0")
        np.testing.assert_allclose(found, expected.cov_params(), 1e-5)
    found = np.append(model.intercept_, model.coef_)
    np.testing.assert_allclose(found, expected.params, 1e-6)
    predict = getattr(model, "predict_proba", model.predict)
    predicted = predict(given, offset=offset).reshape(200, -1)[:, -1]
    np.testing.assert_allclose(predicted, expected.mu, 1e-6)


def test_offsets_and_errors_with_two_workers_frozen(client):
    with two_frozen(client, X) as C:
        for name in "poisson", "tweedie", "logistic":
            assert_like_statsmodels(name, C)


def test_lazy_offsets_and_sparse_errors(client):
    model = PoissonRegressor(alpha=0).fit(X, counts, offset=offset)
    both = pd.DataFrame(X).assign(y=counts, offset=offset)
    both = dd.from_pandas(both, npartitions=3)
    frame = both[[0, 1, 2]]
    lazy = PoissonRegressor(alpha=0).fit(frame, both.y, offset=both.offset)
    np.testing.assert_allclose(lazy.coef_, model.coef_)
    predicted = lazy.predict(frame, offset=both.offset).compute()
    np.testing.assert_allclose(predicted, model.predict(X, offset=offset))
    score = lazy.score(frame, both.y, offset=both.offset)
    assert score == pytest.approx(model.score(X, counts, offset=offset))
    np.testing.assert_allclose(
        model.standard_errors(scipy.sparse.csr_array(X), counts, offset=offset),
        sm.Poisson(counts, sm.add_constant(X), offset).fit(disp=0).bse,
        1e-5,
    )


@pytest.mark.parametrize("name", CASES)
def test_offsets_and_errors(uncoded, name):
    assert_like_statsmodels(name, X)


@pytest.mark.parametrize("intercept", [True, False])
def test_errors_of_least_squares(uncoded, intercept):
    model = LinearRegression(fit_intercept=intercept).fit(X, amounts, weights - 1)
    kept, design = weights > 1, sm.add_constant(X) if intercept else X
    wls = sm.WLS(amounts[kept], design[kept], weights[kept] - 1)
    for kind in "nonrobust", "HC0":
        found = model.standard_errors(X, amounts, weights - 1, robust=kind == "HC0")
        np.testing.assert_allclose(found, wls.fit(cov_type=kind).bse, 1e-8)


def test_errors_of_three_classes(uncoded):
    y = counts.clip(0, 2)
    model = LogisticRegression(C=np.inf, tol=1e-9).fit(X, y)
    assert model.standard_errors(X, y).shape == (3, 4)
    # statsmodels gives each later class's parameters less those of the first.
    contrasts = np.kron([[-1, 1, 0], [-1, 0, 1]], np.eye(4))
    found = contrasts @ model.covariance(X, y) @ contrasts.T
    expected = sm.MNLogit(y, sm.add_constant(X)).fit(disp=0).cov_params()
    np.testing.assert_allclose(found, expected, 1e-6)


@pytest.mark.parametrize(
    "model",
    [
        GammaRegressor(),
        TweedieRegressor(),
        TweedieRegressor(power=1.3, fit_intercept=False),
        TweedieRegressor(power=3, alpha=0.01),
        TweedieRegressor(power=0, link="log"),
        TweedieRegressor(power=-1),
    ],
    ids=repr,
)
def test_unscaled_diabetes(uncoded, model):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    X, weights = X[:, :4], np.arange(len(y)) % 3
    options = model.get_params() | {"solver": "newton-cholesky", "tol": 1e-10}
    expected = getattr(theirs, type(model).__name__)(**options).fit(X, y, weights)
    predicted = expected.predict(X)
    np.testing.assert_allclose(model.fit(X, y, weights).predict(X), predicted, 1e-3)
    score = pytest.approx(expected.score(X, y, weights), abs=1e-6, rel=1e-3)
    assert model.score(X, y, weights) == score
    assert model.score(da.from_array(X, 100), y, weights) == score
    single = model.fit(X.astype("f4"), y, weights).predict(X)
    np.testing.assert_allclose(single, predicted, 2e-3)


def test_offsets_in_lazy_predictions_and_scores(uncoded):
    model, lazy = GammaRegressor().fit(X, amounts, offset=offset), da.from_array(X, 70)
    with dask.config.set(scheduler=pytest.fail):
        predicted = model.predict(lazy, offset=da.from_array(offset, 50))
    expected = model.predict(X) * np.exp(offset)
    np.testing.assert_allclose(predicted.compute(), expected)
    score = metrics.d2_tweedie_score(amounts, expected, sample_weight=weights, power=2)
    for given in X, lazy:
        assert model.score(given, amounts, weights, offset=offset) == pytest.approx(
            score
        )
    with pytest.raises(ValueError, match="offset holds NaN"):
        model.predict(X, offset=offset * np.nan)


def test_an_offset_with_an_l1_penalty(uncoded):
    model = LogisticRegression(C=0.1, l1_ratio=1)
    plain = np.append(model.fit(X, counts > 1).intercept_, model.coef_)
    model.fit(X, counts > 1, offset=np.full(200, 3))
    np.testing.assert_allclose(
        np.append(model.intercept_ + 3, model.coef_), plain, 1e-6
    )


@pytest.mark.parametrize(
    ("model", "y", "offset", "words"),
    [
        (GammaRegressor(), counts, None, "y holds zeros"),
        (TweedieRegressor(power=1.5), counts - 1, None, "y holds negative"),
        (TweedieRegressor(link="log"), -amounts, None, "mean of y"),
        (TweedieRegressor(link="logit"), amounts, None, "link"),
        (TweedieRegressor(power=-1, alpha=0), X[:, 0].clip(0), None, "link='log'"),
        (PoissonRegressor(), counts, offset[1:], "offset must have shape"),
        (PoissonRegressor(), counts, offset * np.inf, "offset holds NaN"),
        (LogisticRegression(), counts % 3, offset, "two classes"),
    ],
)
def test_fits_that_are_refused(uncoded, model, y, offset, words):
    with pytest.raises(ValueError, match=words):
        model.fit(X, y, offset=offset)


@pytest.mark.parametrize(
    ("model", "X", "y", "words"),
    [
        (PoissonRegressor(), X, counts, "Fit with alpha=0"),
        (LogisticRegression(), X, counts > 1, "Fit with C="),
        (LinearRegression(positive=True), X, counts, "positive=False"),
        (LinearRegression(), np.c_[X, 2 * X[:, 1]], counts, r"\[1, 3\] .* dependent"),
        (LinearRegression(), np.c_[X, np.ones(200)], counts, r"\[3\] .* constant"),
        (LinearRegression(), X[:4], amounts[:4], "more rows"),
        (LinearRegression(), X, np.c_[counts, amounts], "one target"),
        (LogisticRegression(C=np.inf), X, X[:, 0] > 0, "separa"),
    ],
)
def test_errors_that_are_refused(uncoded, model, X, y, words):
    model.fit(X, y)
    with pytest.raises(ValueError, match=words):
        model.standard_errors(X, y)


def test_errors_need_the_data_of_the_fit(uncoded):
    model = PoissonRegressor(alpha=0).fit(X, counts, offset=offset)
    with pytest.raises(ValueError, match="offset of the fit"):
        model.standard_errors(X, counts)
