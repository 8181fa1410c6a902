"""Estimators that an earlier release pickled still open, predict and fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

from dask_cpcode import linear_model

STORED = ROOT / "tests" / "stored_models" / "0.2.0"
NAMES = ["LinearRegression", "Ridge", "LogisticRegression", "PoissonRegressor"]

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning"
)


def assert_predicts(model, X, expected, rtol):
    if expected.dtype.kind == "f":
        np.testing.assert_allclose(model.predict(X), expected, rtol=rtol)
    else:
        np.testing.assert_array_equal(model.predict(X), expected)


@pytest.mark.parametrize("name", NAMES)
def test_a_stored_model_predicts_and_fits_again(client, name):
    model = pickle.loads((STORED / f"{name}.pickle").read_bytes())
    with np.load(STORED / f"{name}.npz") as data:
        X = pd.DataFrame(data["X"], columns=["p", "q", "r"])
        y, predicted = data["y"], data["predicted"]
    assert type(model) is getattr(linear_model, name)
    assert model.get_params().keys() == type(model)().get_params().keys()
    assert_predicts(model, X, predicted, 1e-12)

    before = model.coef_
    model.fit(X, y)
    assert model.coef_ is not before
    np.testing.assert_allclose(model.coef_, before, rtol=1e-5)
    assert_predicts(model, X, predicted, 1e-5)
