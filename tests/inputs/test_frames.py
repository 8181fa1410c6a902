"""Frames and other labelled arrays give the numbers that they show."""

from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr
from helpers import allow_waste, assert_accurate, dense, normal, run_python

from dask_cpcode import coded
from dask_cpcode._inputs.frames import unwrap

nan, BIG = np.nan, 2**62 + 1


def arrow(values, kind):
    return pd.array(values, pd.ArrowDtype(kind))


def objects(*values):
    return pd.Series(values, dtype=object)


def assert_same(found, expected):
    np.testing.assert_array_equal(dense(found), expected, strict=True)


def lazy(frame, npartitions=2):
    return dd.from_pandas(frame, npartitions=npartitions)


def computed(array):
    return array.compute(scheduler="sync")


def dummies(rows=300, kinds=40):
    frame = pd.DataFrame({"size": normal(rows), "kind": np.arange(rows) % kinds})
    frame["new"] = frame["size"] > 0
    return pd.get_dummies(frame, columns=["kind"], sparse=True)


COLUMNS = {
    "int": (np.array([1, BIG]), [1, BIG]),
    "Int64": (pd.array([1, BIG], "Int64"), [1, BIG]),
    "Int8 missing": (pd.array([1, None], "Int8"), [1, nan]),
    "Float32 missing": (pd.array([1, None], "Float32"), np.float32([1, nan])),
    "boolean": (pd.array([True, False], "boolean"), [True, False]),
    "boolean missing": (pd.array([True, None], "boolean"), [1, nan]),
    "arrow": (arrow([1, BIG], pa.int64()), [1, BIG]),
    "arrow missing": (arrow([1, None], pa.int64()), [1, nan]),
    "arrow bool missing": (arrow([True, None], pa.bool_()), [1, nan]),
    "arrow decimal": (arrow([Decimal("1.5"), None], pa.decimal128(4, 2)), [1.5, nan]),
    "arrow null": (arrow([None, None], pa.null()), [nan, nan]),
    "sparse": (pd.arrays.SparseArray([0, BIG]), [0, BIG]),
    "sparse of NaN": (pd.arrays.SparseArray([nan, 2]), [nan, 2]),
    "sparse of ones": (pd.arrays.SparseArray([1, 5], fill_value=1), [1, 5]),
    "category": (pd.Categorical([30, 10]), [30, 10]),
    "category missing": (pd.Categorical([30, None]), [30, nan]),
    "objects": (objects(True, BIG), [1, BIG]),
    "objects missing": (objects(Decimal(2), pd.NA), [2, nan]),
    "objects complex": (objects(1j, None), [1j, nan]),
}


@pytest.mark.parametrize("case", COLUMNS)
def test_a_column_of_numbers(case):
    column, expected = pd.Series(COLUMNS[case][0]), np.array(COLUMNS[case][1])
    for vector in column, column.array, pd.Index(column):
        assert_same(unwrap(vector, "x"), expected)
    frame = pd.DataFrame({"a": column, "b": [False, True]})
    both = np.column_stack([expected, [False, True]])
    assert_same(unwrap(frame, "A"), both)
    if column.dtype != object:
        for source, right in (column, expected), (frame, both):
            array = unwrap(lazy(source), "A")
            assert_same(computed(array), right.astype(array.dtype))


@pytest.mark.parametrize(
    "column",
    [
        ["1", "2"],
        objects(1.5, "2"),
        objects([1], [2]),
        objects(np.timedelta64(1, "s"), 2),
        pd.array(["a", None], "string[pyarrow]"),
        arrow(["a", "b"], pa.string()),
        arrow([1, 2], pa.timestamp("s")),
        pd.Categorical(["a", "b"]),
        pd.arrays.SparseArray(["a", 0], fill_value=0),
        pd.date_range("2020", periods=2),
        pd.date_range("2020", periods=2, tz="UTC"),
        pd.to_timedelta([1, 2], "s"),
        pd.period_range("2020", periods=2, freq="D"),
        pd.interval_range(0, 2),
    ],
    ids=range(14),
)
def test_any_other_column_is_named(column):
    frame = pd.DataFrame({"size": [1.0, 2.0], "city": column})
    for source in frame, lazy(frame):
        with pytest.raises(TypeError, match=r"Column 'city' of A .* needs numbers"):
            coded(source)
        with pytest.raises(TypeError, match=r"^y .* needs numbers"):
            unwrap(source["city"], "y")


def test_integers_stay_exact():
    frame = pd.DataFrame({"a": np.uint64([BIG, 1]), "b": [-1, 2]})
    assert_same(unwrap(frame, "A"), np.array([[BIG, -1], [1, 2]]))
    frame = frame.astype("int64")
    assert_same(computed(unwrap(lazy(frame), "A")), frame.to_numpy())


def test_odd_shapes_and_labels():
    frame = pd.DataFrame([[1, 2.5]], columns=["a", "a"])
    assert_same(unwrap(frame, "A"), np.array([[1, 2.5]]))
    assert unwrap(frame.iloc[:0], "A").shape == (0, 2)
    assert unwrap(frame.iloc[:, :0], "A").shape == (1, 0)


def test_sparse_columns_stay_sparse_where_that_is_smaller():
    for frame, is_sparse in (dummies(), True), (dummies(kinds=2), False):
        array = unwrap(lazy(frame), "A")
        for found in unwrap(frame, "A"), computed(array):
            assert scipy.sparse.issparse(found) == is_sparse
            assert_same(found, frame.to_numpy(float))
        assert scipy.sparse.issparse(array._meta) == is_sparse


def test_a_dask_frame_stays_lazy_and_keeps_its_name():
    def build(limit):
        frame = lazy(dummies(), 3)
        return unwrap(frame[frame["size"] > limit], "A")

    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        assert build(0).name == build(0).name != build(1).name


def test_a_partition_that_is_not_as_declared_is_refused():
    frame = lazy(pd.DataFrame({"a": [1, 2], "b": [3, 4]}))
    meta = {"a": "int64", "b": "int64"}
    gaps = frame.map_partitions(lambda part: part.where(part > 1), meta=meta)
    with pytest.raises(TypeError, match=r"expects int64.*astype\('float64'\)"):
        computed(unwrap(gaps, "A"))
    assert_same(computed(unwrap(gaps.astype("float64"), "A")), [[nan, 3], [2, 4]])
    swapped = frame.map_partitions(
        lambda part: part[["b", "a"]], meta=meta, enforce_metadata=False
    )
    with pytest.raises(ValueError, match=r"columns \['b', 'a'\]"):
        computed(unwrap(swapped, "A"))


def test_xarray():
    A = normal(4, 3)
    chunked = da.from_array(A, chunks=2)
    assert unwrap(xr.DataArray(A), "A") is A
    assert unwrap(xr.DataArray(chunked), "A") is chunked
    with pytest.raises(ValueError, match=r"A.stack\(cell=\('lat', 'lon'\)\)"):
        coded(xr.DataArray(normal(4, 3, 2), dims=("time", "lat", "lon")))
    with pytest.raises(TypeError, match="to_dataarray"):
        coded(xr.Dataset({"a": xr.DataArray(A)}))


@allow_waste
def test_products(client):
    frame = dummies()
    A, x = frame.to_numpy(float), normal(frame.shape[1])
    nullable = pd.DataFrame(A).astype("Float64")
    persisted = client.persist(lazy(nullable, 3))
    for source, rows in [
        (frame, A),
        (lazy(frame), A),
        (persisted[persisted[0] > 0], A[A[:, 0] > 0]),
        (xr.DataArray(da.from_array(A, chunks=100)), A),
    ]:
        with coded(source, timeout=20) as C:
            assert_accurate(np.asarray(C @ x), rows, x)
    nullable.iloc[7, 0] = pd.NA
    with coded(nullable, timeout=20) as C:
        assert np.flatnonzero(np.isnan(C @ x)).tolist() == [7]


def test_pandas_and_xarray_are_optional():
    code = (
        "import sys; sys.modules.update(pandas=None, xarray=None, pyarrow=None)\n"
        "from dask_cpcode import plan; print(plan([[1.0, 2.0]] * 99).shape)"
    )
    assert run_python(code).stdout == "(99, 2)\n"
