"""Estimators that an earlier release pickled still open, predict and fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

from dask_cpcode import decomposition, linear_model

STORED = ROOT / "tests" / "stored_models"
NAMES = ["LinearRegression", "Ridge", "LogisticRegression", "PoissonRegressor"]

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning"
)


def assert_predicts(model, X, expected, rtol):
    if expected.dtype.kind == "f":
        np.testing.assert_allclose(model.predict(X), expected, rtol=rtol)
    else:
        np.testing.assert_array_equal(model.predict(X), expected)


def stored(release, name):
    """Return the model, the frame that it was fitted on, and what it gave then."""
    model = pickle.loads((STORED / release / f"{name}.pickle").read_bytes())
    with np.load(STORED / release / f"{name}.npz") as data:
        return model, pd.DataFrame(data["X"], columns=["p", "q", "r"]), dict(data)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("release", ["0.2.0", "0.3.1"])
def test_a_stored_model_predicts_and_fits_again(client, release, name):
    model, X, data = stored(release, name)
    y, predicted = data["y"], data["predicted"]
    assert type(model) is getattr(linear_model, name)
    assert model.get_params().keys() == type(model)().get_params().keys()
    assert_predicts(model, X, predicted, 1e-12)

    before = model.coef_
    model.fit(X, y)
    assert model.coef_ is not before
    np.testing.assert_allclose(model.coef_, before, rtol=1e-5)
    assert_predicts(model, X, predicted, 1e-5)


@pytest.mark.parametrize("name", ["PCA", "TruncatedSVD"])
def test_a_stored_decomposition_transforms_and_fits_again(client, name):
    model, X, data = stored("0.3.1", name)
    assert type(model) is getattr(decomposition, name)
    assert model.get_params().keys() == type(model)().get_params().keys()
    for attribute in (key for key in data if key.endswith("_")):
        np.testing.assert_array_equal(getattr(model, attribute), data[attribute])

    scores = model.transform(X)
    np.testing.assert_allclose(scores, data["scores"], atol=1e-12)
    back = pd.DataFrame(data["back"], columns=X.columns)
    pd.testing.assert_frame_equal(model.inverse_transform(scores), back, atol=1e-12)
    if name == "PCA":
        np.testing.assert_allclose(model.score_samples(X), data["likelihoods"], 1e-12)
    with pytest.raises(ValueError, match="same order"):
        model.transform(X[["r", "q", "p"]])

    np.testing.assert_allclose(model.fit_transform(X), data["scores"], atol=1e-7)
