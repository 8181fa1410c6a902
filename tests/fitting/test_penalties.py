"""L1 penalties, signs and cross-validation, beside scikit-learn's."""

import pickle
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import allow_waste, normal, scattered, two_frozen
from sklearn import datasets, model_selection, preprocessing
from sklearn import linear_model as theirs
from sklearn.exceptions import ConvergenceWarning

from dask_cpcode import AccuracyWarning
from dask_cpcode._fitting import minimize
from dask_cpcode._fitting.linear import objective
from dask_cpcode._passes.evaluation import Evaluation
from dask_cpcode._passes.stored import StoredRows
from dask_cpcode.linear_model import (
    ElasticNet,
    ElasticNetCV,
    Lasso,
    LassoCV,
    LinearRegression,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    RidgeCV,
)

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

DIABETES = datasets.load_diabetes(return_X_y=True, scaled=False)
X = normal(120, 6) * [1, 3, 0.3, 1, 1, 1] + [0, 5, 0, -3, 0, 0]
y = X[:, 0] - X[:, 2] + normal(120, seed=1)
labels = np.digitize(y, [-0.7, 0.7])
weights = np.arange(120) % 4.0


def reference(model, X, y, weights=None, **more):
    """scikit-learn's estimator with the same parameters, solved in full."""
    defaults = type(model)().get_params()
    options = {k: v for k, v in model.get_params().items() if v is not defaults[k]}
    if "tol" in defaults and not isinstance(model, LinearRegression):
        options |= {"tol": 1e-12, "max_iter": 100_000}
    if isinstance(model, LogisticRegression | LogisticRegressionCV):
        ratios = options.get("l1_ratio", options.get("l1_ratios", 0))
        options |= {"solver": "newton-cg", "tol": 1e-9, "random_state": 0}
        if np.any(ratios):  # Before release 1.8, the ratio alone is not enough.
            options = {"penalty": "elasticnet"} | options | {"solver": "saga"}
        old = not hasattr(theirs.LogisticRegressionCV(), "use_legacy_attributes")
        if old and "use_legacy_attributes" in options:
            pytest.skip("This scikit-learn has only the legacy attributes.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        expected = getattr(theirs, type(model).__name__)(**options | more)
        return expected.fit(X.toarray() if scipy.sparse.issparse(X) else X, y, weights)


def assert_same(model, expected, tolerance=1e-6, names=()):
    np.testing.assert_array_equal(model.coef_ == 0, expected.coef_ == 0)
    for name in "coef_", "intercept_", *names:
        found, wanted = getattr(model, name), getattr(expected, name)
        if isinstance(wanted, dict):
            assert found.keys() == wanted.keys()
            found, wanted = [*found.values()], [*wanted.values()]
        assert np.shape(found) == np.shape(wanted), name
        limit = tolerance * np.max(np.abs(wanted))
        np.testing.assert_allclose(found, wanted, 0, limit, err_msg=name)


def assert_optimal(model, X, y, tolerance=1e-5):
    """Check the conditions for a minimum, where saga would take too long to find it."""
    residuals = model.predict_proba(X) - (y[:, None] == model.classes_)
    residuals, w = residuals[:, -len(model.coef_) :], model.coef_.T
    slopes = model.C * X.T @ residuals + (1 - model.l1_ratio) * w
    gaps = np.where(
        w, slopes + model.l1_ratio * np.sign(w), (abs(slopes) - model.l1_ratio).clip(0)
    )
    sizes = np.sqrt(len(y) * np.asarray((X**2).sum(axis=0)))[:, None]
    assert (abs(gaps) <= tolerance * model.C * sizes).all()
    assert abs(residuals.mean(axis=0)).max() <= tolerance
    assert 0 < np.count_nonzero(w) < w.size


# On a cluster


def test_unscaled_least_squares_with_two_workers_frozen(client):
    shuffled = model_selection.ShuffleSplit(3, test_size=0.3, random_state=0)
    alphas = np.logspace(-1, 4, 8)
    with two_frozen(client, DIABETES[0]) as C:
        for model, names in [
            (Lasso(5.0), []),
            (ElasticNet(positive=True), []),
            (LinearRegression(positive=True), []),
            (LassoCV(alphas=20), ["alpha_", "mse_path_"]),
            (ElasticNetCV(alphas=5, cv=shuffled), ["alpha_", "mse_path_"]),
            (RidgeCV(alphas), ["alpha_", "best_score_"]),
            (RidgeCV(alphas, cv=4), ["alpha_", "best_score_"]),
        ]:
            model.fit(C, DIABETES[1])
            assert_same(model, reference(model, *DIABETES), names=names)


def test_classifiers_with_two_workers_frozen(client):
    X, y = datasets.load_wine(return_X_y=True)
    y = np.array([*"cab"])[y]
    with two_frozen(client, X) as C:
        model = LogisticRegression(l1_ratio=1).fit(C, y)
        assert_optimal(model, X, y)
        for cv in 3, model_selection.StratifiedKFold(3, shuffle=True, random_state=0):
            model = LogisticRegressionCV(Cs=[0.01, 1], cv=cv, scoring="neg_log_loss")
            model.fit(C, da.from_array(y, 50))
            assert_same(model, reference(model, X, y), 1e-4, ["C_", "scores_"])


@allow_waste
def test_wide_and_sparse_with_two_workers_frozen(client):
    X = scattered(300, 3000, 0.02)
    y = X[:, :50].sum(axis=1) + 0.1 * normal(300)
    with two_frozen(client, X, scheme="cp") as C:
        model = Lasso(0.003, tol=1e-8).fit(C, y)
        assert_same(model, reference(model, X, y))
        classes = y > np.median(y)
        assert_optimal(LogisticRegression(l1_ratio=1).fit(C, classes), X, classes)


def test_a_whole_search_takes_two_passes(client, monkeypatch):
    passes, run = [], StoredRows._run
    monkeypatch.setattr(
        StoredRows, "_run", lambda self, work: passes.append(work) or run(self, work)
    )
    frame = dd.from_pandas(pd.DataFrame(X).assign(y=y, w=weights), npartitions=3)
    model = LassoCV().fit(frame[list(range(6))], frame.y, frame.w)
    assert len(passes) == 2
    assert_same(model, reference(model, X, y, weights), names=["alphas_", "mse_path_"])
    assert b"_fitting" not in pickle.dumps(model)


def test_stratified_folds_leave_lazy_labels_on_the_cluster(client, monkeypatch):
    monkeypatch.setattr(Evaluation, "fetch", pytest.fail)
    model = LogisticRegressionCV(Cs=[1], cv=3, scoring="neg_log_loss")
    model.fit(da.from_array(X, 50), da.from_array(labels, 70))
    assert_same(model, reference(model, X, labels), 1e-4, ["scores_"])


# Arithmetic


@pytest.fixture(params=["narrow", "working set", "no Hessian"])
def route(request, monkeypatch, uncoded):
    """Treat 30 columns as few, as many, or as too many even for those in use."""
    largest = {"narrow": 2048, "working set": 28, "no Hessian": 2}[request.param]
    monkeypatch.setattr(minimize, "LARGEST_FACTOR", largest)


WIDE = np.c_[X, normal(120, 24, seed=2)]


@pytest.mark.parametrize(
    "model",
    [
        Lasso(0.15),
        Lasso(0.1, fit_intercept=False, positive=True),
        ElasticNet(0.3, l1_ratio=0.7),
        LinearRegression(positive=True),
        Ridge(20.0, positive=True),
    ],
    ids=repr,
)
def test_least_squares(route, model):
    model.set_params(tol=1e-8)
    for target in y, np.c_[y, 100 * X[:, 1] + 50 * normal(120, seed=7)]:
        model.fit(WIDE, target, weights)
        assert_same(model, reference(model, WIDE, target, weights), 1e-5)
    assert np.ravel(getattr(model, "dual_gap_", 0))[0] < 1e-5


@pytest.mark.parametrize("target", [labels, labels > 0], ids=["three", "two"])
@pytest.mark.parametrize("ratio", [1, 0.5])
def test_logistic_regression(route, target, ratio):
    model = LogisticRegression(C=0.1, l1_ratio=ratio, class_weight="balanced", tol=1e-7)
    centred = WIDE - WIDE.mean(axis=0)
    model.fit(centred, target, weights)
    assert_same(model, reference(model, centred, target, weights), 1e-5)


@pytest.mark.parametrize("name", ["breast_cancer", "iris", "digits"])
def test_unscaled_classes(uncoded, name):
    options = {"n_class": 3} if name == "digits" else {}
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    assert_optimal(LogisticRegression(l1_ratio=1).fit(X, y), X, y)


def test_penalty_chooses_as_in_older_releases(uncoded):
    expected = LogisticRegression(C=0.1, l1_ratio=1).fit(X, labels)
    assert_same(LogisticRegression("l1", C=0.1).fit(X, labels), expected)
    with pytest.warns(UserWarning, match="overrides l1_ratio"):
        model = LogisticRegression("l1", C=0.1, l1_ratio=0.5).fit(X, labels)
    assert_same(model, expected)


def test_more_columns_than_rows_and_dependent_ones(uncoded):
    wide = np.c_[WIDE, -WIDE[:, :3], np.ones(120)][:20]
    model = Lasso(1e-3).fit(wide, y[:20])
    expected = reference(model, wide, y[:20])
    np.testing.assert_allclose(model.predict(wide), expected.predict(wide), atol=1e-7)
    assert abs(model.coef_).sum() == pytest.approx(abs(expected.coef_).sum())


def test_positive_keeps_the_digits_of_nearly_dependent_columns(uncoded):
    powers = np.linspace(0, 1, 300)[:, None] ** np.arange(1, 11)
    target, model = powers @ np.arange(1, 11), LinearRegression(positive=True, tol=0)
    np.testing.assert_allclose(model.fit(powers, target).coef_, np.arange(1, 11), 1e-5)
    dependent = np.c_[X, 1e6 * X[:, 0], np.eye(3)[labels], np.ones(120)]
    expected = reference(model, dependent, y).predict(dependent)
    np.testing.assert_allclose(model.fit(dependent, y).predict(dependent), expected)


def test_leaving_out_rows_that_decide_their_own_fit_warns(uncoded):
    with pytest.warns(AccuracyWarning, match="larger alphas"):
        RidgeCV([1e-9, 1]).fit(WIDE[:10], y[:10])


@pytest.mark.parametrize("model", [Lasso(0.1), LassoCV(alphas=5)], ids=repr)
def test_timestamps_and_float32(uncoded, model):
    expected = reference(model, X, y).coef_
    model.fit(X + np.array([1.7e9, 0, 0, 0, 0, 0]), y)
    np.testing.assert_allclose(model.coef_, expected, atol=1e-5)
    assert model.fit(X.astype("f4"), y).coef_.dtype == "f4"
    np.testing.assert_allclose(model.coef_, expected, atol=1e-4)


def test_warm_start_progress_and_the_limit(uncoded, capsys):
    model = LogisticRegression(l1_ratio=1, warm_start=True, verbose=1).fit(X, labels)
    assert "Fitting [" in capsys.readouterr().err
    assert model.n_iter_ > 1 == model.fit(X, labels).n_iter_
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        LogisticRegression(l1_ratio=1, max_iter=1).fit(X, labels)


@pytest.mark.parametrize(
    "model",
    [
        LassoCV(alphas=6, eps=0.05, tol=1e-8),
        ElasticNetCV(l1_ratio=[0.5, 1], alphas=4, eps=0.1, positive=True, tol=1e-8),
        LassoCV(alphas=[0.1, 0.3], fit_intercept=False, tol=1e-8, cv=7),
    ],
    ids=repr,
)
def test_paths(route, model):
    expected = reference(model, WIDE, y, weights)
    names = ["alpha_", "alphas_", "mse_path_"]
    assert_same(model.fit(WIDE, y, weights), expected, 1e-5, names)
    assert getattr(model, "l1_ratio_", None) == getattr(expected, "l1_ratio_", None)


@pytest.mark.parametrize(
    "cv",
    [
        model_selection.KFold(3, shuffle=True, random_state=0),
        model_selection.RepeatedKFold(n_splits=3, n_repeats=10, random_state=0),
        model_selection.TimeSeriesSplit(3),
        [(np.arange(50), np.arange(40, 120))],
    ],
    ids=["shuffled", "30 splits", "time series", "list"],
)
def test_splitters(uncoded, cv):
    model = LassoCV(alphas=3, cv=cv)
    assert_same(model.fit(X, y), reference(model, X, y), names=["mse_path_"])


def test_folds_that_need_several_passes(uncoded, monkeypatch):
    monkeypatch.setattr(objective, "pass_width", lambda rows: 7)
    model = LogisticRegressionCV(Cs=[1], scoring="neg_log_loss").fit(X, labels)
    assert_same(model, reference(model, X, labels), 1e-4, ["scores_", "coefs_paths_"])


def test_groups(uncoded):
    cv, groups = model_selection.GroupKFold(3), np.arange(120) % 7
    model = LassoCV(alphas=3, cv=cv).fit(X, y, groups=groups)
    expected = reference(model, X, y, cv=list(cv.split(X, y, groups)))
    assert_same(model, expected, names=["mse_path_"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fit_intercept": False, "scoring": "r2"},
        {"alpha_per_target": True},
        {"cv": 3},
        {"cv": 3, "scoring": "neg_root_mean_squared_error", "fit_intercept": False},
    ],
    ids=str,
)
def test_ridge(uncoded, options):
    model, Y = RidgeCV([300, 0.1, 10, 50], **options), np.c_[y, normal(120, seed=5)]
    expected = reference(model, WIDE, Y, weights + 1)
    assert_same(
        model.fit(WIDE, Y, weights + 1), expected, names=["alpha_", "best_score_"]
    )


def test_ridge_with_too_many_columns_to_factor(uncoded, monkeypatch):
    monkeypatch.setattr(minimize, "LARGEST_FACTOR", 10)
    model = RidgeCV([300, 1, 30], cv=3).fit(WIDE, y)
    assert_same(model, reference(model, WIDE, y), 1e-3, ["alpha_", "best_score_"])
    with pytest.raises(ValueError, match="Pass cv=5"):
        RidgeCV().fit(WIDE, y)


@pytest.mark.parametrize(
    ("target", "options"),
    [
        (labels, {"class_weight": "balanced"}),
        (labels > 0, {"refit": False, "scoring": "neg_log_loss", "cv": 7}),
        (labels > 0, {"l1_ratios": [0.5, 1], "fit_intercept": False}),
        (2 - labels, {"l1_ratios": [0.2, 0.8], "use_legacy_attributes": False}),
    ],
)
def test_logistic_search(uncoded, target, options):
    scaled = preprocessing.scale(X)
    model = LogisticRegressionCV(Cs=[1, 0.1], tol=1e-7, **options).fit(scaled, target)
    expected = reference(model, scaled, target)
    assert_same(model, expected, 1e-5, ["C_", "Cs_", "scores_", "coefs_paths_"])
    assert model.n_iter_.shape == expected.n_iter_.shape
    score = pytest.approx(expected.score(scaled, target))
    assert model.score(scaled, target) == score
    assert model.score(da.from_array(scaled, 50), target) == score


@pytest.mark.parametrize(
    ("model", "arguments", "words"),
    [
        (Lasso(precompute=np.eye(6)), {}, "precompute"),
        (ElasticNet(l1_ratio=2), {}, "l1_ratio"),
        (ElasticNetCV(l1_ratio=0), {}, "List the alphas"),
        (LassoCV(alphas=[]), {}, "alphas"),
        (LassoCV(cv=1), {}, "cv"),
        (LassoCV(cv=121), {}, "n_splits=121"),
        (LassoCV(cv=[]), {}, "splits"),
        (LassoCV(cv=[([0, 0, 1], [2])]), {}, "repeats a row"),
        (LassoCV(), {"groups": labels}, "ignores groups"),
        (LassoCV(), {"sample_weight": np.arange(120) > 30}, "Fold 0 .* no test rows"),
        (RidgeCV(scoring="neg_median_absolute_error"), {}, "scoring"),
        (RidgeCV(store_cv_results=True), {}, "store_cv_results"),
        (RidgeCV([0, 1]), {}, "above 0"),
        (RidgeCV(cv=3, alpha_per_target=True), {}, "alpha_per_target"),
        (LogisticRegressionCV(scoring="roc_auc"), {}, "scoring"),
        (LogisticRegressionCV(cv=100), {}, "members in each class"),
        (LogisticRegressionCV(penalty="elasticnet"), {}, "l1_ratios"),
    ],
)
def test_refusals(uncoded, model, arguments, words):
    with pytest.raises(ValueError, match=words):
        model.fit(X, labels, **arguments)
