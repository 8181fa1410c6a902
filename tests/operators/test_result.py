"""What a product returns is NumPy's to NumPy, and still has ``compute()``."""

import copy
import json
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray

from dask_cpcode._operator.result import Result

REDUCTIONS = {
    "sum": lambda y: y.sum(),
    "mean": lambda y: (y**2).mean(),
    "std": lambda y: y.std(),
    "max": lambda y: np.max(y),
    "argmax": lambda y: y.argmax(),
    "median": lambda y: np.median(y),
    "nanmean": lambda y: np.nanmean(y),
    "norm": lambda y: np.linalg.norm(y),
    "inner": lambda y: y @ y,
    "dot": lambda y: y.dot(y),
    "arithmetic": lambda y: -(abs(1 - y.sum() / 2) ** 2) * y.max(),
    "with a NumPy scalar": lambda y: y.sum() * np.float64(2) + np.float32(1),
    "ufunc": lambda y: np.sqrt((y**2).mean()),
    "round": lambda y: np.round(y.mean(), 1),
    "astype": lambda y: y.mean().astype("c16"),
}


@pytest.mark.parametrize("dtype", ["f8", "f4", "f2", "c16", "i8"])
@pytest.mark.parametrize("line", REDUCTIONS)
def test_a_reduction_is_numpys_scalar_with_compute(line, dtype):
    plain = np.array([3, -1, 4, 1], dtype)
    expected, scalar = REDUCTIONS[line](plain), REDUCTIONS[line](plain.view(Result))
    assert isinstance(scalar, type(expected))
    assert (repr(scalar), str(scalar)) == (repr(expected), str(expected))
    assert {expected: "found"}[scalar] == "found"
    for bare in (scalar.persist().compute(), pickle.loads(pickle.dumps(scalar))):
        assert (type(bare), bare) == (type(expected), expected)


def test_a_scalar_goes_where_numpys_goes():
    y = np.array([1.5, 2.0]).view(Result)
    total = y.sum()
    assert (
        json.dumps({"loss": total, "mean": y.mean()}) == '{"loss": 3.5, "mean": 1.75}'
    )
    assert (round(total), f"{total:.2f}", copy.deepcopy(total)) == (4, "3.50", 3.5)
    assert ["a", "b"][y.argmax()] == "b"
    assert (total > 3).compute() is (y > 0).all().compute() is np.True_
    assert np.array([total, total]).dtype == float
    assert (np.ones(2) * total).compute().tolist() == [3.5, 3.5]
    assert (da.ones(2) * total).compute().tolist() == [3.5, 3.5]
    assert (pd.Series([2.0]) * total).tolist() == [7]
    assert (total * scipy.sparse.eye_array(2)).trace() == 7
    assert np.clip(da.ones(2), total, 4).compute().tolist() == [3.5, 3.5]
    assert np.add(xarray.DataArray([1.0]), total).values.tolist() == [4.5]
    buffer = alias = np.ones(2)
    buffer *= total
    assert buffer is alias
    assert buffer.tolist() == [3.5, 3.5]
