"""The estimators beside scikit-learn's: on a cluster, and their arithmetic without."""

import inspect
import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import xarray
from helpers import (
    ROOT,
    eventually,
    leftovers,
    normal,
    run_python,
    scattered,
    two_frozen,
)
from sklearn import base, datasets, model_selection, pipeline, preprocessing
from sklearn import linear_model as theirs
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import estimator_checks

from dask_cpcode import AccuracyWarning, coded
from dask_cpcode import linear_model as ours
from dask_cpcode._fitting import minimize
from dask_cpcode._inputs import labels
from dask_cpcode._passes.two_products import TwoProducts
from dask_cpcode.linear_model import (
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "error::dask_cpcode.AccuracyWarning"
)

MODELS = [LinearRegression, Ridge, LogisticRegression, PoissonRegressor]
ALL = [getattr(ours, name) for name in ours.__all__]
#: With these, the checks of a search take few fits.
SHORT = {"alphas": 3, "Cs": [1], "cv": 2}
X = normal(120, 4) * [1, 10, 0.1, 1] + [0, 50, 0, -3]
y = np.digitize(X[:, 0] + normal(120), [-0.7, 0.7])


@pytest.fixture
def passes(monkeypatch):
    """The x of each pass so far."""
    seen, one_pass = [], TwoProducts.__call__

    def spy(self, x, step):
        seen.append(x)
        return one_pass(self, x, step)

    monkeypatch.setattr(TwoProducts, "__call__", spy)
    return seen


def reference(model, X, y, weights=None):
    """scikit-learn's estimator with the same parameters, solved in full."""
    defaults = type(model)().get_params()
    options = {k: v for k, v in model.get_params().items() if v is not defaults[k]}
    if isinstance(model, LogisticRegression | PoissonRegressor):
        options |= {"solver": "newton-cholesky", "tol": 1e-11, "max_iter": 100}
    X = X.toarray() if scipy.sparse.issparse(X) else X
    return getattr(theirs, type(model).__name__)(**options).fit(
        X.astype(float), y, weights
    )


def assert_same(model, expected, tolerance=1e-6):
    for name in ("coef_", "intercept_"):
        found, wanted = getattr(model, name), getattr(expected, name)
        assert np.shape(found) == np.shape(wanted)
        np.testing.assert_allclose(found, wanted, 0, tolerance * np.max(abs(wanted)))


def assert_matches(model, X, y, weights=None, tolerance=1e-6):
    assert_same(model.fit(X, y, weights), reference(model, X, y, weights), tolerance)


# On a cluster


@pytest.mark.parametrize(
    ("name", "models"),
    [
        ("iris", [LogisticRegression]),
        ("wine", [LogisticRegression]),
        ("digits", [LogisticRegression, LinearRegression]),
        ("breast_cancer", MODELS),
        ("diabetes", [LinearRegression, Ridge, PoissonRegressor]),
        ("linnerud", [LinearRegression, Ridge]),
    ],
)
def test_unscaled_data_sets_with_two_workers_frozen(client, name, models):
    options = {"diabetes": {"scaled": False}, "digits": {"n_class": 3}}.get(name, {})
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    with two_frozen(client, X) as C:
        for model in (make() for make in models):
            expected = reference(model, X, y)
            assert_same(model.fit(C, y), expected, 1e-5)
            assert model.score(C, y) == pytest.approx(expected.score(X, y))


def test_dask_targets_with_two_workers_frozen(client):
    model, weights = LogisticRegression(class_weight="balanced"), np.arange(120) % 3
    with two_frozen(client, X) as C:
        model.fit(C, da.from_array(y, 50), da.from_array(weights, 70))
    assert_same(model, reference(model, X, y, weights))


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-9), ("f4", 1e-3)])
def test_decoding_noise_is_not_fitted(client, dtype, tolerance):
    weights = np.arange(120) % 4.0
    # Dependent columns, a constant, and one that only rows of no weight have.
    wide = np.c_[X, np.eye(3)[y], np.full(120, 0.1), weights == 0]
    target = X[:, 0] + normal(120)
    with two_frozen(client, wide.astype(dtype)) as C:
        model = LinearRegression().fit(C, target, weights)
    assert (model.rank_, model.coef_.dtype) == (6, dtype)
    assert_same(model, reference(model, wide, target, weights), tolerance)


@pytest.mark.parametrize(
    # Each makes 80 fits. One on the cluster shows that their matrices can be coded.
    ("make", "where"),
    [(Ridge, "farm"), *((make, "uncoded") for make in ALL if make is not Ridge)],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_own_checks(request, make, where):
    found = request.getfixturevalue(where)
    if where == "farm":
        found.add(3)
    model = make()
    if make is not ours.RidgeCV:
        model.set_params(**{k: v for k, v in SHORT.items() if k in model.get_params()})
    estimator_checks.check_estimator(model)
    estimator_checks.check_dataframe_column_names_consistency(make.__name__, model)


def test_a_grid_search_over_a_pipeline(client):
    def search(model):
        steps = pipeline.make_pipeline(preprocessing.StandardScaler(), model)
        grid = {"logisticregression__C": [1e-3, 1]}
        return model_selection.GridSearchCV(steps, grid, cv=2).fit(X, y)

    found, expected = search(LogisticRegression()), search(theirs.LogisticRegression())
    assert found.best_params_ == expected.best_params_
    assert found.best_score_ == expected.best_score_


def frame(X):
    return pd.DataFrame(X, columns=list("abcd"))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda X: da.from_array(X, (50, 3)),
        lambda X: da.from_array(X, 50).map_blocks(scipy.sparse.csr_array),
        lambda X: dd.from_pandas(frame(X), npartitions=3),
        lambda X: frame(X).astype("Float64"),
        sparse.COO.from_numpy,
        xarray.DataArray,
    ],
    ids=["dask", "dask sparse", "dask frame", "nullable", "sparse", "xarray"],
)
def test_containers(client, wrap):
    given, weights = wrap(X), np.arange(120) % 3
    lazy_y = dd.from_pandas(pd.Series(y), npartitions=2)
    model = Ridge().fit(given, lazy_y, weights)
    expected = reference(model, X, y, weights)
    assert_same(model, expected)
    assert hasattr(model, "feature_names_in_") == hasattr(given, "columns")
    predicted = model.predict(given)
    assert dask.is_dask_collection(predicted) == dask.is_dask_collection(given)
    np.testing.assert_allclose(predicted, expected.predict(X))


def test_a_fit_leaves_the_users_array_open_and_keeps_none_of_it(client):
    with coded(X) as C:
        model = Ridge().fit(C, y)
        np.testing.assert_allclose(C @ np.ones(4), X.sum(axis=1))
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.predict(X), model.predict(X))
    assert not hasattr(base.clone(model), "coef_")


@pytest.mark.parametrize("lazy", [False, True])
def test_labels_align_with_a_coded_frame_only(client, lazy):
    def wrap(value):
        return dd.from_pandas(value, npartitions=3, sort=False) if lazy else value

    weights = pd.Series(np.arange(120) % 3)
    shuffled = pd.Series(y).sample(frac=1, random_state=0)
    expected = reference(Ridge(), X, y, weights)
    with coded(wrap(frame(X)), transport="direct") as C:
        model = Ridge().fit(C, wrap(shuffled), wrap(weights[::-1]))
        assert_same(model, expected)
        assert model.feature_names_in_.tolist() == list("abcd")
        assert model.score(C, wrap(shuffled)) == pytest.approx(expected.score(X, y))
        with pytest.raises(ValueError, match="labels of y"):
            Ridge().fit(C, wrap(pd.Series(y, range(1, 121))))
    model = Ridge().fit(wrap(frame(X)), wrap(shuffled))
    assert_same(model, reference(model, X, shuffled))


def test_columns_of_one_dask_frame_need_no_aligning(client, monkeypatch):
    both = dd.from_pandas(frame(X).assign(y=y), npartitions=3)
    both = both[both.a > -1]
    monkeypatch.setattr(labels, "order", never)
    with coded(both[list("abcd")], transport="direct") as C:
        model = Ridge().fit(C, both.y, 2)
    assert_same(model, reference(model, X[X[:, 0] > -1], y[X[:, 0] > -1], 2))


def test_transposes_and_operators(client):
    with coded(X.T, transport="direct") as C:
        model = Ridge().fit(2 * C.T, y)
        expected = reference(model, 2 * X, y)
        assert_same(model, expected)
        np.testing.assert_allclose(model.predict(C.T), expected.predict(X))


def test_a_failed_fit_releases_what_it_encoded(client):
    holed = da.from_array(np.where(X > 60, np.nan, X), 50)
    with pytest.raises(ValueError, match="X holds NaN") as caught:
        Ridge().fit(holed, y)
    # The traceback keeps the array from the garbage collector.
    eventually(lambda: not leftovers(client), why=lambda: caught)


# Arithmetic


@pytest.mark.parametrize(
    "model",
    [
        LinearRegression(fit_intercept=False),
        Ridge(30.0),
        Ridge(0.0, fit_intercept=False),
        LogisticRegression(C=0.01, fit_intercept=False),
        LogisticRegression(class_weight="balanced"),
        LogisticRegression(class_weight={0: 5, 2: 0.5}),
        PoissonRegressor(alpha=0.0),
        PoissonRegressor(fit_intercept=False),
    ],
    ids=repr,
)
def test_parameters_mean_what_they_do_in_scikit_learn(uncoded, model):
    assert_matches(model, X, y, np.arange(120) % 5)
    assert_matches(model, X, y, 3.0)


def test_all_ten_digits(uncoded):
    X, y = datasets.load_digits(return_X_y=True)
    assert_matches(LogisticRegression(), X, y, tolerance=1e-5)


def test_no_penalty(uncoded):
    expected = reference(LogisticRegression(C=1e14), X, y > 0)
    for model in LogisticRegression(penalty=None), LogisticRegression(C=np.inf):
        assert_same(model.fit(X, y > 0), expected)


@pytest.mark.parametrize("targets", [1, 3])
def test_several_targets(uncoded, targets):
    Y = normal(120, targets) * [1, 1e3, 1][:targets]
    assert_matches(LinearRegression(), X, Y)
    assert_matches(Ridge(np.array([1.0, 50, 1][:targets])), X, Y)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("rows", [120, 5])
def test_dependent_columns_get_the_shortest_coefficients(uncoded, rows, intercept):
    wide = np.c_[X, 2 * X[:, 1], np.eye(3)[y], np.zeros(120)][:rows]
    model, target = LinearRegression(fit_intercept=intercept), normal(rows)
    expected = reference(model, wide, target)
    assert_same(model.fit(wide, target), expected, 1e-9)
    assert model.rank_ == expected.rank_
    np.testing.assert_allclose(model.singular_, expected.singular_, atol=1e-9)


def test_a_large_tol_drops_directions_but_not_the_intercept(uncoded):
    nearly = np.c_[X, X + 1e-3 * normal(120, 4, seed=1)]
    with pytest.warns(AccuracyWarning, match="tol=0.99"):
        model = LinearRegression(tol=0.99).fit(nearly, y)
    assert model.rank_ == 4
    assert model.intercept_ + model.coef_ @ np.tile(X.mean(0), 2) == pytest.approx(
        y.mean(), abs=1e-3
    )


def test_only_constant_columns(uncoded):
    for make in MODELS:
        for intercept in True, False:
            model = make(fit_intercept=intercept)
            assert not model.fit(np.full((120, 2), 0.1 * intercept), y).coef_.any()


@pytest.mark.parametrize("make", MODELS)
def test_a_column_of_timestamps(uncoded, make):
    model = make().fit(X + np.array([1.7e9, 0, 0, 0]), y)
    np.testing.assert_allclose(model.coef_, reference(model, X, y).coef_, atol=1e-5)


@pytest.mark.parametrize("make", MODELS)
def test_float32_stays_float32(uncoded, passes, make):
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X, model = X.astype("f4"), make()
    assert_matches(model, X, y, tolerance=2e-3)
    assert {x.dtype for x in passes} == {model.coef_.dtype} == {np.dtype("f4")}


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_poisson_recovers_from_an_overshoot(uncoded, dtype):
    X, counts = normal(2000, 3).astype(dtype), np.arange(2000.0) % 3
    X[0], counts[0] = 50, 1e6
    model = PoissonRegressor(alpha=0.0).fit(X, counts)
    np.testing.assert_allclose(model.coef_, reference(model, X, counts).coef_, 1e-3)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_separable_classes_with_no_penalty(uncoded, dtype):
    X, y = datasets.load_wine(return_X_y=True)
    assert LogisticRegression(C=np.inf).fit(X.astype(dtype), y).score(X, y) == 1


@pytest.mark.parametrize("make", [Ridge, LogisticRegression, PoissonRegressor])
@pytest.mark.parametrize(
    ("change", "most"),
    [
        (lambda X: X, 20),
        (lambda X: (X + 3) * np.logspace(-2, 3, 60), 30),
        (lambda X: X.cumsum(axis=1), 40),
    ],
    ids=["scaled", "unscaled", "correlated"],
)
def test_large_problems_take_few_passes(
    uncoded, passes, monkeypatch, make, change, most
):
    monkeypatch.setattr(minimize, "_CHEAP", 0)  # As if it were large.
    X = normal(5000, 60)
    y = np.digitize(X.mean(axis=1) * 5 + normal(5000), [-0.7, 0.7])
    assert_matches(make(), change(X), y, tolerance=2e-3)
    assert len(passes) <= most


@pytest.mark.parametrize("make", MODELS)
@pytest.mark.parametrize("rows", [400, 40])
def test_too_many_columns_to_factor(uncoded, passes, monkeypatch, make, rows):
    monkeypatch.setattr(minimize, "LARGEST_FACTOR", 10)
    X, y = scattered(rows, 80, 0.1), np.arange(rows) % 2
    model = make(tol=1e-8)
    assert_matches(model, X, y, tolerance=1e-5)
    assert max(x.shape[1] for x in passes) < 10


def test_a_fit_that_does_not_converge_warns(uncoded, monkeypatch):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
        model = LogisticRegression(max_iter=1).fit(X, y)
    assert (model.n_iter_.tolist(), caught[0].filename) == ([1], __file__)
    monkeypatch.setattr(minimize, "LARGEST_FACTOR", 10)
    with pytest.warns(ConvergenceWarning, match="Ridge did not converge in 2"):
        Ridge(max_iter=2).fit(normal(120, 40), y)


@pytest.mark.parametrize("make", [LogisticRegression, PoissonRegressor])
def test_warm_start_and_verbose(uncoded, capsys, make):
    model = make(warm_start=True).fit(X, y)
    assert capsys.readouterr() == ("", "")
    assert model.n_iter_ > 1 >= model.fit(X, y).n_iter_
    # The old coefficient of a column that is now constant must go.
    flat = X * [0, 1, 1, 1] + 1
    assert_same(model.set_params(verbose=1).fit(flat, y), reference(make(), flat, y))
    assert "Fitting [" in capsys.readouterr().err
    with pytest.raises(ValueError, match="warm_start"):
        model.fit(X[:, :2], y)


# Dask collections


def never(*args, **kwargs):
    raise AssertionError("Something was computed.")


@pytest.mark.parametrize(
    "classes",
    [
        [-1, 1, 1],
        [True, False, False],
        [7.0, 0.0, 3.0],
        [-5, 2**60, 2**60 + 1],
        [*"cab"],
    ],
    ids=str,
)
def test_lazy_labels(uncoded, classes):
    target = np.array(classes)[y]
    expected = reference(LogisticRegression(), X, target)
    series = pd.Series(target)
    for given in (
        da.from_array(target, 50),
        dd.from_pandas(series, npartitions=3),
        series.astype("category"),
    ):
        model = LogisticRegression().fit(X, given)
        assert model.classes_.tolist() == expected.classes_.tolist()
        assert_same(model, expected)
        assert model.score(X, given) == expected.score(X, target)


@pytest.mark.parametrize("make", MODELS)
def test_predictions_are_lazy_and_scores_are_reductions(uncoded, make):
    model, weights = make().fit(X, y), np.arange(120) % 3
    expected, lazy = reference(model, X, y), da.from_array(X, (50, 3))
    methods = ["predict", "decision_function", "predict_proba", "predict_log_proba"]
    for name in (name for name in methods if hasattr(expected, name)):
        with dask.config.set(scheduler=never):
            found = getattr(model, name)(lazy)
        wanted = getattr(expected, name)(X)
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        np.testing.assert_allclose(found.compute(), wanted, atol=1e-6)
    score = pytest.approx(expected.score(X, y, weights))
    assert model.score(lazy, da.from_array(y, 70), weights) == score
    assert model.score(X, y, weights) == score
    with pytest.raises(ValueError, match="NaN"):
        model.predict(lazy * np.nan).compute()
    with pytest.raises(ValueError, match="expecting 4 features"):
        model.predict(lazy[:, :3])


def test_how_fit_encodes(uncoded):
    tall, target = normal(100_000, 1), normal(100_000)
    for matrix in X, tall:
        Ridge().fit(matrix, target[: matrix.shape[0]])
    with dask.config.set({"cpcode.scheme": "reed-solomon"}):
        Ridge().fit(tall, target)
    assert uncoded == ["auto", "auto", "reed-solomon"]


# Refusals


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (LinearRegression, "positive", "yes"),
        (LinearRegression, "n_jobs", 2),
        (Ridge, "solver", "sag"),
        (Ridge, "alpha", -1),
        (Ridge, "alpha", [1, 2]),
        (LogisticRegression, "penalty", "l0"),
        (LogisticRegression, "l1_ratio", 1.5),
        (LogisticRegression, "dual", True),
        (LogisticRegression, "solver", "liblinear"),
        (LogisticRegression, "intercept_scaling", 2),
        (LogisticRegression, "C", 0),
        (LogisticRegression, "class_weight", {"0": 1}),
        (PoissonRegressor, "max_iter", 2.5),
        (PoissonRegressor, "fit_intercept", "no"),
    ],
)
def test_parameters_are_refused_by_name(uncoded, make, name, value):
    with pytest.raises(ValueError, match=rf"\b{name}\b"):
        make(**{name: value}).fit(X, y)


@pytest.mark.parametrize(
    ("make", "arguments", "words"),
    [
        (Ridge, {"y": y[1:]}, "120 and 119"),
        (Ridge, {"y": da.from_array(y * np.nan)}, "y holds NaN"),
        (Ridge, {"X": da.from_array(X * 1j)}, "Complex"),
        (Ridge, {"X": np.ma.masked_less(X, 0)}, "masked"),
        (Ridge, {"y": y * 1e200}, "overflow"),
        (
            Ridge,
            {"sample_weight": da.from_array(y - 1)},
            "sample_weight holds negative",
        ),
        (PoissonRegressor, {"y": y - 1}, "y holds negative"),
        (LogisticRegression, {"y": da.from_array(X[:, 0])}, "continuous"),
        (LogisticRegression, {"y": pd.Series(["a", "b", None] * 40)}, "missing"),
        (LogisticRegression, {"sample_weight": y == 1}, "2 classes"),
    ],
)
def test_bad_data(uncoded, make, arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make().fit(**{"X": X, "y": y} | arguments)


def test_the_estimators_have_scikit_learns_parameters_and_are_documented():
    manual = (ROOT / "docs" / "api.md").read_text()
    for name in ours.__all__:
        parameters = getattr(ours, name)().get_params()
        wanted = getattr(theirs, name)().get_params().keys() - {
            "multi_class",
            "n_alphas",
        }
        assert parameters.keys() >= wanted
        assert name in manual
        assert all(key in inspect.getdoc(getattr(ours, name)) for key in parameters)


def test_without_scikit_learn():
    code = (
        "import sys; sys.modules['sklearn'] = None; import dask_cpcode.solvers\n"
        "import dask_cpcode.linear_model"
    )
    assert "ImportError: dask_cpcode.linear_model needs" in run_python(code).stderr
