"""Labels align, or the mismatch is an error, wherever both sides have them."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import normal

from dask_cpcode import coded

df = pd.DataFrame(normal(6, 3), index=[10, 20, 30, 40, 50, 60], columns=list("abc"))
w = pd.Series([30.0, 10, 20], index=list("cab"))
b = pd.Series(normal(6), index=[30, 60, 10, 20, 50, 40])
W, B = pd.DataFrame({"u": w, "v": w**2}), pd.DataFrame({"u": b, "v": b**2})


def lazy(frame):
    return dd.from_pandas(frame, npartitions=2, sort=False)


def chunked(frame):
    return xr.DataArray(frame).chunk(2)


KINDS = {
    "pandas": lambda f: f,
    "xarray": xr.DataArray,
    "dask": lazy,
    "lazy xarray": chunked,
}


def assert_same(result, expected):
    assert isinstance(result, np.ndarray | da.Array)
    np.testing.assert_allclose(np.asarray(result), expected.to_numpy(), strict=True)


@pytest.mark.parametrize("source", KINDS)
def test_labels_align_in_both_directions(source):
    with coded(KINDS[source](df), transport="direct") as C:
        for kind in KINDS.values():
            assert_same(C @ kind(w), df @ w)
            assert_same(C.T @ kind(B), df.T @ B)
            assert_same(np.dot(kind(b), C) if kind is not lazy else kind(b) @ C, b @ df)
        assert_same(C.dot(W), df @ W)
        assert_same(np.dot(B.T, C), B.T @ df)
        assert_same(C.matvec(w), df @ w)
        assert_same(C.rmatmat(lazy(B)), df.T @ B)
        assert_same(C @ w.to_numpy(), df @ w.to_numpy())


def test_labels_that_differ_are_an_error():
    with coded(df) as C:
        for operand, words in [
            (w.rename({"b": "z"}), r"lacks \['b'\], and has in excess \['z'\]"),
            (w[:2], r"lacks \['b'\], and has in excess none"),
            (w.reset_index(drop=True), r"excess \[0, 1, 2\].*to_numpy"),
            (w.rename({"b": "a"}), r"duplicates: \['a'\]"),
        ]:
            for kind in (pd.Series, xr.DataArray):
                with pytest.raises(ValueError, match=words):
                    C @ kind(operand)
        with pytest.raises(ValueError, match=r"labels of b .* lacks \[10, 20"):
            np.dot(b.reset_index(drop=True), C)
        y = C @ lazy(w.rename({"b": "z"}))
        with pytest.raises(ValueError, match=r"excess \['z'\]"):
            y.compute()


def test_a_lazy_operand_computes_no_labels_until_it_is_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    with coded(lazy(df)) as C:
        with dask.config.set(scheduler=refuse):
            y = C.T @ lazy(b)
        assert_same(y, df.T @ b)


def test_equal_labels_may_repeat_and_labels_may_be_of_any_kind():
    values = normal(3, 3)
    for labels in [
        pd.Index(list("aab")),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
        pd.date_range("2020", periods=3, tz="UTC"),
        pd.CategoricalIndex(list("xyz")),
        pd.Index([1.5, np.nan, 0]),
    ]:
        x = pd.Series([1.0, 2, 4], labels)
        with coded(pd.DataFrame(values, columns=labels)) as C:
            for array in (C, pickle.loads(pickle.dumps(C))):
                np.testing.assert_allclose(array @ x, values @ [1, 2, 4])
            if labels.is_unique:
                np.testing.assert_allclose(C @ x.iloc[::-1], values @ [1, 2, 4])


def test_named_dimensions_must_agree():
    A = xr.DataArray(normal(3, 3), dims=("sample", "feature"))
    X = xr.DataArray(normal(3, 3, seed=1), dims=("target", "feature"))
    with coded(A) as C:
        with pytest.raises(ValueError, match=r"'feature' of the .* 'target' of x"):
            C @ X
        np.testing.assert_allclose(C @ X.T, A @ X)
        np.testing.assert_allclose(C @ xr.DataArray(X.data), A.data @ X.data)


def test_operators_keep_labels_and_refuse_to_mix_them():
    with coded(df) as C, coded(df[["c", "a", "b"]]) as D, coded(df.to_numpy()) as bare:
        assert_same((C.T @ C / 2 + np.eye(3)) @ w, df.T @ df @ w / 2 + w[df.columns])
        assert_same((bare + C).T @ b, 2 * df.T @ b)
        assert_same((C.T @ D - 0 * C.T @ D) @ w, df.T @ df @ w)
        assert_same((C + df) @ w, 2 * df @ w)
        for line in (
            lambda: C + D,
            lambda: C @ D.T,
            lambda: C - df[::-1],
            lambda: np.linalg.matrix_power(C.T @ D, 2),
        ):
            with pytest.raises(ValueError, match="same labels in different orders"):
                line()


def test_a_handle_stays_small_and_never_ignores_labels(client):
    names = [f"row {number}" for number in np.random.default_rng(0).permutation(5000)]
    tall = pd.DataFrame(normal(5000, 3), names, df.columns)
    r = pd.Series(normal(5000), names)

    def in_task(C, x):
        return client.submit(lambda C, x: C @ x, C, x).result(30)

    with coded(tall) as C, coded(tall.to_numpy()) as bare, coded(lazy(df)) as D:
        assert len(pickle.dumps(C)) < len(pickle.dumps(bare)) + 400
        assert b"pandas." not in pickle.dumps(C)
        assert_same(in_task(C, w), tall @ w)
        assert_same(in_task(C.T, r), tall.T @ r)
        assert_same(C.T @ r[::-1], tall.T @ r)
        assert_same(D.T @ lazy(b), df.T @ b)
        for array, operand in [(C.T, r[::-1]), (D.T, b)]:
            with pytest.raises(ValueError, match="reindex x like the source"):
                pickle.loads(pickle.dumps(array)) @ operand
