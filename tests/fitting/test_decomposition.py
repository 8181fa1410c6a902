"""PCA, TruncatedSVD and svd beside scikit-learn and LAPACK, on a cluster."""

import gc
import itertools
import pickle
import signal
import threading
import tracemalloc
import uuid

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import sparse
import xarray as xr
from distributed import Event
from helpers import (
    dense,
    eventually,
    leftovers,
    normal,
    persisted,
    run_python,
    scattered,
)
from scipy.sparse.linalg import aslinearoperator
from sklearn import decomposition as theirs
from sklearn import linear_model, pipeline
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import estimator_checks
from threadpoolctl import threadpool_limits

from dask_cpcode import coded, testing
from dask_cpcode._fitting import krylov, spectrum
from dask_cpcode._fitting import svd as svd_module
from dask_cpcode._fitting.tall import Tall
from dask_cpcode.decomposition import PCA, TruncatedSVD
from dask_cpcode.solvers import svd

X = normal(200, 6) * np.arange(1, 7) + np.arange(6)


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """On a busy machine, threads make LAPACK's small problems many times slower."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def uncoded(monkeypatch):
    """``fit`` multiplies with NumPy, for tests of conventions."""

    def leave_plain(A, copies):
        operator = aslinearoperator(dask.compute(A)[0])
        operator.close = lambda: None
        return operator

    monkeypatch.setattr(svd_module, "coded_for_passes", leave_plain)


def counts(rows, columns):
    """Sparse, with a spectrum that falls fast enough for few passes."""
    scales = scipy.sparse.diags_array(1 / np.arange(1, columns + 1))
    return scipy.sparse.csr_array(abs(scattered(rows, columns, 0.05)) @ scales)


def reference(model, A):
    A = dense(A).astype(float)
    if isinstance(model, PCA):
        options = {"whiten": model.whiten, "svd_solver": "full"}
        return theirs.PCA(model.n_components, **options).fit(A)
    return theirs.TruncatedSVD(model.n_components, algorithm="arpack").fit(A)


def assert_same(model, expected, rtol=1e-8):
    fitted = {name for name in vars(expected) if name[-1] == "_"}
    assert fitted <= set(vars(model))
    for name in fitted:
        atol = 10 * rtol if name in ("components_", "mean_") else 0
        np.testing.assert_allclose(
            getattr(model, name), getattr(expected, name), rtol, atol, err_msg=name
        )


@pytest.mark.parametrize("make", [PCA, TruncatedSVD])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
def test_scikit_learns_own_checks(uncoded, make):
    estimator_checks.check_estimator(make(2 if make is PCA else 1))
    for check in (
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
    ):
        check(make.__name__, make())


@pytest.mark.parametrize("wanted", [None, 0, 2, 0.9, "mle"])
@pytest.mark.parametrize("whiten", [False, True])
def test_every_way_to_count_components(uncoded, wanted, whiten):
    model = PCA(wanted, whiten=whiten, svd_solver="randomized").fit(X)
    expected = reference(model, X)
    assert_same(model, expected)
    scores = model.transform(X)
    assert np.allclose(scores, expected.transform(X))
    assert np.allclose(model.score_samples(X), expected.score_samples(X))
    if wanted != 0:
        back = model.inverse_transform(scores)
        assert np.allclose(back, expected.inverse_transform(scores))


def test_a_wide_matrix_has_a_component_for_each_sample(uncoded):
    model = PCA().fit(X.T)
    assert np.allclose(model.components_ @ model.components_.T, np.eye(6))
    assert np.allclose(model.inverse_transform(model.transform(X.T)), X.T)
    assert model.singular_values_[-1] < 1e-12


@pytest.mark.parametrize(
    ("A", "rank"),
    [
        (normal(10, 40), 9),
        (normal(40, 3) @ normal(3, 8, seed=1), 3),
        (np.column_stack([X[:, :2], X[:, 0], np.ones(200)]), 2),
        (np.ones((5, 3)) / 3, 0),
    ],
    ids=["wide", "low rank", "repeated and constant columns", "constant"],
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_whitening_leaves_a_component_with_no_variance_near_zero(
    uncoded, A, rank, dtype
):
    for offset, scale in itertools.product([0, 1000], [1e-18, 1, 1e12]):
        given = ((A + offset) * scale).astype(dtype)
        scores = (model := PCA(whiten=True)).fit_transform(given)
        np.testing.assert_allclose(scores[:, :rank].std(axis=0, ddof=1), 1, 1e-3)
        assert abs(scores[:, rank:]).max() < (1e-3 if dtype == "f4" else 1e-10)
        back = model.inverse_transform(scores)
        np.testing.assert_allclose(back, given, 1e-6, 1e-5 * scale)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_whitening_keeps_small_components_that_are_real(uncoded, dtype):
    A = (normal(200, 4) * [1e8, 1, 1e-2, 1] + [0, 0, 0, 1e4]).astype(dtype)
    scores = PCA(whiten=True).fit_transform(A)
    np.testing.assert_allclose(scores.std(axis=0, ddof=1), 1, 1e-4)


def chunked(A):
    return da.from_array(A, (A.shape[0] // 3 + 1, A.shape[1] // 2 + 1), asarray=False)


INPUTS = {
    "dense": (PCA, X, chunked),
    "dense, wide": (PCA, X.T, chunked),
    "sparse": (PCA, counts(900, 520), chunked),
    "sparse, wide": (TruncatedSVD, counts(900, 520).T.tocsr(), chunked),
    "sparse, wide, in memory": (PCA, counts(900, 520).T, lambda A: A),
    "pydata sparse": (TruncatedSVD, counts(90, 40), sparse.COO),
    "integers": (TruncatedSVD, (X * 10).astype("i2"), chunked),
    "long doubles": (PCA, X.astype("g"), chunked),
    "unknown sizes": (PCA, X, lambda A: chunked(A)[chunked(A)[:, 0] < np.inf]),
    "coded": (TruncatedSVD, X + 1e5, coded),
    "coded, wide": (TruncatedSVD, counts(900, 40).T, coded),
    "coded, transposed": (PCA, counts(900, 40).T, lambda A: coded(A.T).T),
    "coded, wide and transposed": (TruncatedSVD, X, lambda A: coded(A.T).T),
}


@pytest.mark.parametrize("name", INPUTS)
def test_any_matrix_gives_scikit_learns_fit(client, name):
    make, A, wrap = INPUTS[name]
    model, given = make(3), wrap(A)
    scores = model.fit_transform(given)
    expected = reference(model, A)
    assert_same(model, expected)
    assert dask.is_dask_collection(scores) == dask.is_dask_collection(given)
    if dask.is_dask_collection(given):
        assert np.array_equal(scores.chunks[0], given.chunks[0], equal_nan=True)
    scores, again = dask.compute(scores, model.transform(given))
    assert np.allclose(scores, expected.transform(dense(A)), atol=1e-7)
    assert np.allclose(scores, again, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("wide", [False, True])
def test_float32_far_from_zero(client, wide):
    A = (normal(3000, 20) * np.linspace(1, 2, 20) + 1e5).astype("f4")
    A = A.T if wide else A
    model = PCA(4)
    scores = model.fit_transform(chunked(A)).compute()
    assert_same(model, expected := reference(model, A), rtol=1e-6)
    assert scores.dtype == model.components_.dtype == model.mean_.dtype == np.float32
    # mean_ is rounded to float32, whose steps are 0.008 there.
    assert np.allclose(scores, expected.transform(A.astype(float)), atol=0.02)


@pytest.mark.parametrize(
    ("A", "scheme"),
    [
        (normal(3000, 12) * np.logspace(0, 6, 12) + 100, "auto"),
        (counts(1200, 520), "cp"),
        (counts(1200, 520), "replicate"),
    ],
    ids=["unscaled", "parity", "copies"],
)
@pytest.mark.filterwarnings("ignore::dask_cpcode.StorageWarning")
def test_frozen_workers_change_nothing(client, monkeypatch, A, scheme):
    count = min(A.shape[1], 12)
    with coded(A, scheme=scheme, timeout=60) as C:
        C.wait(60)
        # Nobody is late in this fit, however busy the machine. It may ask for a second
        # parity, and would rightly warn of a cover before that stands.
        with monkeypatch.context() as patch:
            patch.setattr(C._origin, "options", C._origin.options._replace(grace=3600))
            healthy = PCA(count, random_state=0).fit(C)
        C.wait(60)
        before = C.stats().rescued
        with testing.freeze(client, C.workers[2:4]):
            model = PCA(count, random_state=0).fit(C)
        assert C.stats().rescued > before
        assert bool(C.stats().decoded) == (scheme != "replicate")
    assert_same(model, healthy)
    assert_same(model, reference(model, A))


@pytest.mark.parametrize("narrow", [512, 0], ids=["Gram", "Lanczos"])
def test_a_float32_array_needs_no_second_parity_for_plain_data(
    client, narrow, monkeypatch
):
    monkeypatch.setattr(spectrum, "takes_gram", lambda size, *_: size <= narrow)
    A = (normal(1200, 230) * 0.9 ** np.arange(230) + 1).astype("f4")
    with coded(A, timeout=60) as C:
        C.wait(60)
        with testing.freeze(client, C.workers[2:4]):
            scores = (model := PCA(3)).fit_transform(C)
        assert C.stats().decoded
        assert "wide" not in C._origin.ref.remote().placement.main.kinds
    assert_same(model, expected := reference(model, A), rtol=1e-4)
    assert np.allclose(scores, expected.transform(A), atol=1e-3)
    with coded(A + 1e5) as C:
        assert_same(model.fit(C), reference(model, A + 1e5), rtol=1e-5)


def test_sparse_data_is_never_dense(client):
    size = 100_000  # 80 GB if it were.
    values = np.append([9e3, 5e3], np.ones(size - 2))
    model = PCA(2).fit(scipy.sparse.diags_array(values).tocsr())
    assert np.allclose(model.singular_values_, [9e3, 5e3], rtol=1e-4)
    total = values @ values * (1 - 1 / size)
    assert np.allclose(
        model.explained_variance_ratio_, model.singular_values_**2 / total
    )


def test_the_client_holds_nothing_as_long_as_the_rows(client):
    rows = 2_000_000
    A = da.random.default_rng(0).random((rows, 3), chunks=(rows // 6, 3))
    tracemalloc.start()
    try:
        scores = PCA(2).fit_transform(A)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert scores.shape == (rows, 2)
    assert peak < rows * 8 / 4


@pytest.mark.parametrize("kind", ["tall", "wide", "frame"])
def test_fit_transform_reads_a_lazy_source_once(client, kind, tmp_path):
    def read(part):
        if len(part):
            (tmp_path / uuid.uuid4().hex).touch()
        return part.sample(frac=1) if kind == "frame" else part

    A = X.T if kind == "wide" else X
    if kind == "frame":
        frame = pd.DataFrame(A, columns=list("abcdef"))
        source = dd.from_pandas(frame, npartitions=2).map_partitions(
            read, meta=frame[:0]
        )
    else:
        source = da.from_array(A, (len(A) // 2, -1)).map_blocks(read, meta=A[:0, :0])
    scores = PCA(2).fit_transform(source).compute()
    assert len(list(tmp_path.iterdir())) == 2
    scores = scores.sort_index() if kind == "frame" else scores
    assert np.allclose(scores, theirs.PCA(2).fit_transform(A))


def test_labels_stay_with_their_rows(uncoded):
    frame = pd.DataFrame(X, [f"r{i:03}" for i in range(len(X))], list("abcdef"))
    model = PCA().fit(frame)
    expected = theirs.PCA().set_output(transform="pandas").fit_transform(frame)
    for given in frame, dd.from_pandas(frame, npartitions=3):
        scores = model.transform(given)
        found, back = dask.compute(scores, model.inverse_transform(scores))
        for ours, right in (found, expected), (back, frame):
            pd.testing.assert_frame_equal(ours, right, check_index_type=False)
    assert model.score(given) == pytest.approx(theirs.PCA().fit(X).score(X))
    converted = model.set_output(transform="pandas").transform(given)
    assert list(converted.index) == list(frame.index)

    array = xr.DataArray(frame, dims=("time", "place"))
    array = array.assign_coords(year=("time", np.arange(len(X))))
    model = PCA().fit(array)
    for given in array, array.chunk(time=70):
        scores = model.transform(given)
        assert scores.dims == ("time", "component")
        assert (scores.chunks is None) == (given.chunks is None)
        assert scores.time.equals(array.time)
        assert np.allclose(scores.sel(component="pca1"), expected.pca1)


def test_a_pipeline_pickles_and_leaves_nothing(client):
    y, A = X[:, 5] > 5, persisted(client, X)
    steps = pipeline.make_pipeline(PCA(3), linear_model.LogisticRegression()).fit(A, y)
    eventually(lambda: not leftovers(client))
    assert pickle.loads(pickle.dumps(steps)).score(X, y) > 0.9


def test_ctrl_c_leaves_nothing(client, monkeypatch):
    def interrupt(self):
        assert leftovers(client)
        raise KeyboardInterrupt

    monkeypatch.setattr(Tall, "gram", interrupt)
    frame = dd.from_pandas(pd.DataFrame(X), npartitions=2) + 1
    for call, given in (PCA(2).fit_transform, frame), (lambda A: svd(A, 2), chunked(X)):
        with pytest.raises(KeyboardInterrupt) as held:  # As a prompt holds it.
            call(given)
        eventually(lambda: not leftovers(client) and not client.cluster.scheduler.tasks)
        del held


def test_ctrl_c_while_the_rows_are_counted_leaves_nothing(client):
    reading, over = Event(client=client), Event(client=client)

    def read(chunk):
        reading.set()
        over.wait(30)
        return chunk

    def interrupt():
        reading.wait(30)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    A = chunked(X).map_blocks(read, meta=X[:0, :0])
    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt) as held:  # As a prompt holds it.
        PCA(2).fit(A[A[:, 0] > 0])
    over.set()
    eventually(lambda: not client.cluster.scheduler.tasks)
    del held


def test_errors_name_their_cause(client):
    holed = X.copy()
    holed[150, 2] = np.nan
    for given in chunked(holed), chunked(scipy.sparse.csr_array(holed.T)):
        with pytest.raises(ValueError, match="X holds NaN or infinity"):
            PCA(2).fit(given)
    with pytest.raises(ValueError, match=r"n_components=7 .* shape \(200, 6\)"):
        TruncatedSVD(7).fit(chunked(X).map_blocks(lambda _: 1 / 0, meta=X[:0, :0]))
    with pytest.raises(ValueError, match=r"k=3 .* shape \(2, 6\)"):
        svd(chunked(X)[da.arange(200, chunks=67) < 2], 3)
    with pytest.raises(ValueError, match="k must be an integer"):
        svd(X, 0.5)
    model = PCA(2).fit(aslinearoperator(X))
    with pytest.raises(ValueError, match="X holds NaN or infinity"):
        model.transform(chunked(holed)).compute()
    with pytest.raises(ValueError, match="6 columns, but there are 2 components"):
        model.inverse_transform(X)


def test_a_fit_that_is_cut_short_warns(uncoded, monkeypatch):
    monkeypatch.setattr(krylov, "MOST_PASSES", 2)
    with pytest.warns(ConvergenceWarning, match="PCA did not converge") as caught:
        PCA(3).fit(normal(600, 520))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("A", "wrap"),
    [
        (normal(7, 90, dtype=np.complex64), chunked),
        (np.outer(X[:, 0], X[0]), lambda A: chunked(A)[chunked(A)[:, 0] < np.inf]),
        (counts(900, 520) * (1 + 2j), lambda A: A),
    ],
    ids=["complex and wide", "rank 1, unknown sizes", "sparse"],
)
def test_svd_has_a_lazy_long_factor_that_keeps_its_matrix(client, A, wrap):
    u, s, vh = svd(wrap(A), 4)
    wide = A.shape[0] < A.shape[1]
    assert [dask.is_dask_collection(part) for part in (u, s, vh)] == [not wide, 0, wide]
    gc.collect()
    u, s, vh = u.compute(), s.compute(), vh.compute()
    assert u.dtype == vh.dtype == A.dtype
    A, tol = dense(A), 1e-5 if wide else 1e-8
    assert np.allclose(s, scipy.linalg.svdvals(A)[:4], tol, 1e-12)
    assert np.allclose(A @ vh.conj().T, u * s, 0, tol * s[0])
    assert np.allclose([u.conj().T @ u, vh @ vh.conj().T], np.eye(4), 0, tol)


def test_a_long_fit_shows_progress_and_a_short_one_does_not(
    uncoded, monkeypatch, capsys
):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr(svd_module, "_QUIET_SECONDS", 1000)
    PCA(3).fit(X)
    assert not capsys.readouterr().err

    def long_pass(self, gram=Tall.gram):
        eventually(lambda: "PCA [" in capsys.readouterr().err)
        return gram(self)

    monkeypatch.setattr(svd_module, "_QUIET_SECONDS", 0.05)
    monkeypatch.setattr(Tall, "gram", long_pass)
    PCA(3).fit(X)
    assert "100%" in capsys.readouterr().err


def test_svd_needs_no_scikit_learn():
    code = (
        "import sys; sys.modules['sklearn'] = None\n"
        "from dask_cpcode.solvers import svd\n"
        "import dask_cpcode.decomposition"
    )
    assert "1.7 or later, as does dask_cpcode.decomposition" in run_python(code).stderr
