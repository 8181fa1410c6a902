"""The lazy result of a fit pairs with the rest of its source, and can be stored."""

import gc
import pickle
import uuid

import cloudpickle
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import eventually, leftovers, normal
from sklearn import decomposition as theirs
from sklearn.pipeline import make_pipeline

from dask_cpcode import coded, testing
from dask_cpcode.decomposition import PCA, TruncatedSVD
from dask_cpcode.linear_model import LinearRegression, Ridge
from dask_cpcode.solvers import svd

X = normal(120, 2) * [3, 1]
Y = X @ [2, -3]
FRAME = pd.DataFrame({"p": X[:, 0], "q": X[:, 1], "y": Y})


def shuffled(kind):
    """Return X and y, whose common source gives another order each time."""
    if kind == "frame":
        d = dd.from_pandas(FRAME, npartitions=2).map_partitions(
            lambda part: part.sample(
                frac=1, random_state=np.random.default_rng(), ignore_index=True
            ),
            meta=FRAME[:0],
            clear_divisions=True,
        )
        return d[["p", "q"]], d.y
    table = np.column_stack([Y, np.tile(X, 70 if kind == "wide" else 1)])
    both = da.from_array(table, (60, -1)).map_blocks(
        lambda chunk: np.random.default_rng().permutation(chunk), meta=table[:0, :0]
    )
    return both[:, 1:].rechunk({1: 50}), both[:, 0]


def assert_paired(scores, y):
    table = np.column_stack([scores, np.ones(len(y))])
    fitted = table @ np.linalg.lstsq(table, y, rcond=None)[0]
    np.testing.assert_allclose(fitted, y, atol=1e-8)


@pytest.mark.parametrize("kind", ["frame", "tall", "wide"])
def test_scores_pair_with_the_rest_of_their_source(client, kind):
    A, y = shuffled(kind)
    steps = make_pipeline(PCA(2), LinearRegression()).fit(A, y)
    assert steps.score(A, y) == pytest.approx(1)

    scores = TruncatedSVD(2).fit_transform(A)
    assert_paired(*dask.compute(2 * scores, y))
    if kind == "frame":
        with pytest.raises(ValueError, match="persist the frame"):
            LinearRegression().fit(scores.to_dask_array(), y)
    elif kind == "tall":
        with coded(scores) as C, pytest.raises(ValueError, match="Persist the frame"):
            LinearRegression().fit(C, y)


@pytest.mark.parametrize("kind", ["frame", "tall"])
def test_scores_in_memory_need_targets_that_repeat(client, kind):
    steps = make_pipeline(PCA(2).set_output(transform="pandas"), LinearRegression())
    with pytest.raises(ValueError, match="Persist the frame or array first"):
        steps.fit(*shuffled(kind))
    if kind == "tall":
        A = da.from_array(X, 60)
        assert steps.fit(A, A @ [2, -3]).score(X, Y) == pytest.approx(1)


@pytest.mark.parametrize("kind", ["frame", "array", "persisted"])
def test_a_pipeline_with_a_cache_fits_again(client, kind, tmp_path):
    A = da.from_array(X, 60) + 0
    A = dd.from_dask_array(A, ["p", "q"]) if kind == "frame" else A
    A = client.persist(A) if kind == "persisted" else A
    for alpha in 1e-9, 2e-9, 3e-9:
        steps = make_pipeline(PCA(2), Ridge(alpha), memory=str(tmp_path)).fit(A, Y)
        np.testing.assert_allclose(steps.predict(A), Y, atol=1e-8)
    # A dask array pickles otherwise after its first use, so the second fit may miss.
    assert len(list(tmp_path.rglob("output.pkl"))) < 3


@pytest.mark.parametrize("kind", ["frame", "array"])
def test_pickled_results_outlive_what_the_fit_left_on_the_cluster(client, kind):
    A = da.from_array(X, 60) + 0
    scores = PCA(2).fit_transform(dd.from_dask_array(A) if kind == "frame" else A)
    expected = theirs.PCA(2).fit_transform(X)
    stored = pickle.dumps([2 * scores, Ridge(1e-9).fit(scores, Y).predict(scores)])
    del scores
    gc.collect()
    eventually(lambda: not leftovers(client))
    twice, predicted = pickle.loads(stored)
    np.testing.assert_allclose(twice.compute(), 2 * expected, atol=1e-8)
    np.testing.assert_allclose(predicted.compute(), Y, atol=1e-8)


@pytest.mark.parametrize("k", [2, 3], ids=["full rank", "with a zero"])
def test_the_long_factor_of_svd_pairs_and_pickles(client, k):
    A, y = shuffled("tall")
    u, *_ = svd(da.hstack([A, A[:, :1]]), k)
    assert_paired(*dask.compute(u, y))
    stored = cloudpickle.dumps([u, svd(X.T, 2)[2].T])
    del u
    gc.collect()
    eventually(lambda: not leftovers(client))
    for long in map(np.asarray, pickle.loads(stored)):
        np.testing.assert_allclose(long.T @ long, np.eye(long.shape[1]), atol=1e-9)


def test_scores_alone_read_no_source_and_wait_for_no_frozen_worker(client, tmp_path):
    def read(chunk):
        (tmp_path / uuid.uuid4().hex).touch()
        return chunk

    scores = PCA(2).fit_transform(da.from_array(X, 20).map_blocks(read, meta=X[:0]))
    expected = theirs.PCA(2).fit_transform(X)
    copy = pickle.loads(cloudpickle.dumps(scores))
    np.testing.assert_allclose((copy[10:] + 1).compute(), expected[10:] + 1)
    Ridge().fit(scores, Y)
    assert len(list(tmp_path.iterdir())) == 6
    with testing.freeze(client, list(client.nthreads())[:1]):
        # This graph is older than the freeze, so nothing has looked for it yet.
        eventually(lambda: client.cluster.scheduler.plugins["cpcode"]._monitor.silent)
        np.testing.assert_allclose(client.compute(scores).result(30), expected)


def test_a_product_does_not_join_the_rows_of_a_wide_matrix():
    A = normal(8, 600)
    model = Ridge()
    model.coef_, model.intercept_, model.n_features_in_ = A[0], 1.0, 600
    sizes = []

    def note(key, result, *_):
        sizes.append(np.size(result))

    with dask.callbacks.Callback(posttask=note):
        predicted = model.predict(da.from_array(A, (8, 100)))
        found = predicted.compute(scheduler="sync", optimize_graph=False)
    np.testing.assert_allclose(found, A @ A[0] + 1)
    assert max(sizes) <= 800
