"""Estimators remember the labels of their columns, align them, and give them back."""

import contextlib
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import normal
from scipy.sparse.linalg import aslinearoperator

from dask_cpcode import coded
from dask_cpcode._fitting import conventions, svd
from dask_cpcode.decomposition import PCA, TruncatedSVD
from dask_cpcode.linear_model import (
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = normal(30, 4) * [1, 2, 3, 4] + [4, 3, 2, 1]
Y = (X @ [1, -1, 0.5, 0] > 2).astype(int)
MOVED = [2, 0, 3, 1]
LABELS = {
    "numbers": pd.Index([450, 550, 650, 750], name="nm"),
    "range": pd.RangeIndex(4),
    "floats": pd.Index([0.5, np.nan, 1.5, 2.5]),
    "dates": pd.date_range("2024-01-01", periods=4, tz="UTC"),
    "mixed": pd.Index(["a", 1, (2, 3), 2.5]),
    "intervals": pd.IntervalIndex.from_arrays([0, 1, 2, 3], [2, 3, 4, 5]),
    "categories": pd.CategoricalIndex([3, 1, 4, 2]),
    "levels": pd.MultiIndex.from_product([["u", "v"], [1, 2]], names=["wind", "m"]),
}
METHODS = {
    PCA: ["transform", "score_samples", "score"],
    TruncatedSVD: ["transform"],
    LinearRegression: ["predict", "score"],
    Ridge: ["predict", "score"],
    PoissonRegressor: ["predict", "score"],
    LogisticRegression: ["predict", "predict_proba", "decision_function", "score"],
}


@pytest.fixture
def uncoded(monkeypatch):
    """``fit`` multiplies with NumPy, as labels are handled on the client."""

    def operator(A, copies):
        found = aslinearoperator(dask.compute(A)[0])
        found.close = lambda: None
        return found

    monkeypatch.setattr(svd, "coded_for_passes", operator)
    monkeypatch.setattr(
        conventions, "coded_for_passes", lambda A, copies: contextlib.nullcontext(A)
    )


def field():
    """Its latitudes and longitudes have the same values, so they can be mistaken."""
    coords = {"time": range(30), "lat": [1, 0], "lon": [0, 1]}
    values = xr.DataArray(X.reshape(30, 2, 2), coords, list(coords))
    values.lat.attrs["units"] = "degrees_north"
    return values.assign_coords(area=("lat", [0.9, 1.0]), level=500)


def stacked(values):
    return values.stack(cell=("lat", "lon"))


def call(model, method, given):
    arguments = (given, Y) if method == "score" else (given,)
    return np.asarray(getattr(model, method)(*arguments))


@pytest.mark.parametrize("make", METHODS)
def test_every_method_aligns_or_refuses(uncoded, make):
    frame = pd.DataFrame(X, columns=LABELS["numbers"])
    moved, plain = frame.iloc[:, MOVED], make().fit(X, Y)
    sorted_field = stacked(field().sortby("lat"))
    for fitted, same, other in [
        (frame, [moved, dd.from_pandas(moved, 2)], frame.rename(columns={450: 451})),
        (stacked(field()), [sorted_field, sorted_field.chunk(2)], sorted_field[:, :3]),
    ]:
        model = pickle.loads(pickle.dumps(make().fit(fitted, Y)))
        for method in METHODS[make]:
            expected = call(plain, method, X)
            for given in *same, X:
                np.testing.assert_allclose(call(model, method, given), expected, 1e-7)
            with pytest.raises(ValueError, match="not those of the fit"):
                call(model, method, other)


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_any_type_are_aligned_and_given_back(uncoded, kind):
    frame = pd.DataFrame(X, range(100, 130), LABELS[kind])
    model, moved = PCA().fit(frame), frame.iloc[:, MOVED]
    scores = model.transform(moved)
    pd.testing.assert_frame_equal(scores, model.transform(frame))
    for given in scores, dd.from_pandas(scores, 2), scores.iloc[:, MOVED]:
        (back,) = dask.compute(model.inverse_transform(given))
        pd.testing.assert_frame_equal(back, frame)
    for labels in [1.5, 2.5, 3.5, 4.5], list("abcd"), [(1, 2, 3), (1, 2, 4)]:
        with pytest.raises(ValueError, match="not those of the fit"):
            model.transform(pd.DataFrame(X[:, : len(labels)], columns=labels))


def test_names_are_refused_in_a_frame_and_aligned_in_a_data_array(uncoded):
    frame = pd.DataFrame(X, columns=pd.Index(list("abcd"), name="gene"))
    model, moved = PCA().fit(frame), frame.iloc[:, MOVED]
    with pytest.raises(ValueError, match="same order"):
        model.transform(moved)
    scores = model.transform(xr.DataArray(moved))
    np.testing.assert_allclose(scores, model.transform(frame))
    back = model.inverse_transform(model.transform(frame))
    pd.testing.assert_frame_equal(back, frame)
    assert b"pandas" not in pickle.dumps(model.fit(frame.rename_axis(columns=None)))


def test_labels_that_repeat_match_only_in_the_same_order(uncoded):
    frame = pd.DataFrame(X, columns=list("aabc"))
    model = PCA().fit(frame)
    back = model.inverse_transform(model.transform(frame))
    pd.testing.assert_frame_equal(back, frame)
    with pytest.raises(ValueError, match=r"duplicates: \['a'\]"):
        model.transform(frame.iloc[:, MOVED])


@pytest.mark.parametrize("make", [PCA, TruncatedSVD])
def test_a_stacked_field_comes_back_whole(uncoded, make):
    F = stacked(field())
    model = make(4).fit(F)
    for given in F, field().stack(cell=("lon", "lat")), F.chunk(time=10):
        scores = model.transform(given)
        for order in scores, scores.isel(component=MOVED):
            back = model.inverse_transform(order)
            xr.testing.assert_allclose(back, F)
            xr.testing.assert_allclose(back.unstack(), F.unstack())
            assert back.lat.attrs == {"units": "degrees_north"}
    with pytest.raises(ValueError, match="components in its rows"):
        model.inverse_transform(scores[:4].T)


def test_coordinates_stand_in_for_a_missing_index(uncoded):
    F = stacked(field()).reset_index("cell")
    model = PCA().fit(F)
    for given in F.sortby("lat"), stacked(field().sortby("lat")):
        back = model.inverse_transform(model.transform(given))
        xr.testing.assert_allclose(back, F)


def test_a_field_of_another_layout_is_refused(uncoded):
    model = PCA(2).fit(F := stacked(field()))
    for given, words in [
        (F[:4].T, r"transpose\(\.\.\., 'cell'\)"),
        (field().rename(lat="y").stack(cell=("y", "lon")), "Stack the same dimensions"),
        (F[0], "expand_dims"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.transform(given)
    for given in field(), field().chunk():
        for method in PCA().fit, model.transform, lambda A: Ridge().fit(A, Y):
            with pytest.raises(ValueError, match=r"X.stack\(cell=\('lat', 'lon'\)\)"):
                method(given)


def test_only_a_fit_that_succeeds_changes_the_labels(uncoded):
    frame = pd.DataFrame(X, columns=LABELS["numbers"])
    model, moved = Ridge().fit(frame, Y), frame.iloc[:, MOVED]
    expected = model.predict(frame)
    with pytest.raises(ValueError, match="inconsistent numbers"):
        model.fit(moved, Y[1:])
    np.testing.assert_array_equal(model.predict(frame), expected)
    model.fit(X, Y)
    np.testing.assert_array_equal(model.predict(moved), model.predict(X[:, MOVED]))


def test_coded_arrays_carry_their_labels(client):
    F, swapped = stacked(field()), field().stack(cell=("lon", "lat"))
    with coded(F) as C, coded(swapped) as other:
        model = PCA().fit(C)
        scores = model.transform(F)
        np.testing.assert_allclose(model.transform(other), scores, atol=1e-10)
        assert model.inverse_transform(scores).indexes["cell"].equals(F.indexes["cell"])
        np.testing.assert_allclose(C @ swapped[0], X @ X[0])
    wide = pd.DataFrame(normal(3, 300), columns=np.arange(300) / 2)
    model = TruncatedSVD(1).fit(wide)
    with coded(wide) as C, coded(wide.iloc[:, ::-1]) as other:
        found = model.transform(pickle.loads(pickle.dumps(C)))
        np.testing.assert_allclose(found, model.transform(wide))
        with pytest.raises(ValueError, match="unpickled coded array"):
            model.transform(pickle.loads(pickle.dumps(other)))


@pytest.mark.parametrize("fill", [1.0, np.nan, 0.0])
@pytest.mark.parametrize("mixed", [False, True])
def test_sparse_columns_with_any_fill_value(uncoded, fill, mixed):
    frame = pd.DataFrame(np.where(X > 3, X, 1.0), columns=list("abcd"))
    dtypes = dict.fromkeys("abc" if mixed else "abcd", pd.SparseDtype(float, fill))
    given = frame.astype(dtypes)
    for make, (method, *_) in METHODS.items():
        model, expected = make().fit(given, Y), make().fit(frame, Y)
        for later in given, dd.from_pandas(given, 2):
            np.testing.assert_allclose(
                call(model, method, later), call(expected, method, frame), 1e-6
            )
    if np.isnan(fill):
        with pytest.raises(ValueError, match="NaN"):
            Ridge().fit(frame.where(X > 3).astype(dtypes), Y)
