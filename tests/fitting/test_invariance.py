"""Decompositions of random matrices beside LAPACK's, in any units and at any offset.

Each seed draws a shape, a spectrum, a rank, units, offsets, a dtype and a container.
"""

from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import normal, scattered
from scipy.sparse.linalg import aslinearoperator
from threadpoolctl import threadpool_limits

from dask_cpcode import coded
from dask_cpcode._fitting import losses, spectrum, squares
from dask_cpcode.decomposition import PCA, TruncatedSVD
from dask_cpcode.solvers import svd

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

EPS = np.finfo(float).eps
#: A short side of this size takes Lanczos, for up to 5 components.
LANCZOS = 225


@pytest.fixture(autouse=True)
def small_and_quick(monkeypatch):
    monkeypatch.setattr(spectrum, "takes_gram", lambda size, *_: size < LANCZOS)
    with threadpool_limits(1):
        yield


def draw(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    short = pick(3, 12, 40, LANCZOS)
    long = short + pick(0, 9, 300)
    shape = pick((long, short), (short, long))
    count = int(rng.integers(1, min(short, 6)))
    # Lanczos takes many passes over a flat spectrum.
    values = pick(0.3, 0.01, 1.0 if short < LANCZOS else 0.7) ** np.arange(short)
    values[: pick(0, 0, 1, count)] *= pick(1e4, 1e8)
    values[pick(short, short, count, count - 1 or 1) :] = 0
    sparse = pick(False, False, True)
    left, right = (rng.standard_normal((side, short)) for side in shape)
    if sparse:
        left, right = (F * (rng.random(F.shape) < 0.2) for F in (left, right))
    A = left * values @ right.T
    A[:, rng.integers(shape[1])] *= pick(1, 1, 1e8)
    single = pick(False, False, False, True)
    shifted = rng.random(shape[1]) < pick(0.1, 0.1 if sparse else 1)
    A += shifted * (1e4 if single else pick(1e4, 1e8, 1e12)) * pick(0, 1, 1, 1)
    A *= pick(1, 1, 1e-9, 1e3) if single else pick(1, 1, 1e-9, 1e-60, 1e60)
    A = A.astype("f4" if single else "f8")
    return SimpleNamespace(
        A=A.astype(float),
        given=scipy.sparse.csr_array(A) if sparse else A,
        chunks=pick(None, (shape[0] // 3 + 1, -1), (-1, shape[1] // 2 + 1)),
        count=count,
        tol=1e-6 if single else 1e-8,
    )


def on_cluster(case):
    if case.chunks is None:
        return case.given
    return da.from_array(case.given, case.chunks, asarray=False)


def centred(A):
    A = A - A.mean(axis=0)
    return A - A.mean(axis=0)


def assert_orthonormal(rows, tol):
    rows = rows.astype(np.result_type(rows, float))
    assert abs(rows @ rows.conj().T - np.eye(len(rows))).max() < tol


def check_pca(case, X, rounding):
    """``rounding`` is the error that a singular value may have beside the tolerance."""
    A, count, tol = centred(case.A), case.count, case.tol
    model = PCA(count, random_state=0).fit(X)
    values = scipy.linalg.svdvals(A)
    rounding += 50 * EPS * values[0]
    np.testing.assert_allclose(model.singular_values_, values[:count], tol, rounding)
    noise = np.sqrt(np.square(values[count:]).mean() / (len(A) - 1))
    smallest = np.sqrt(np.finfo(model.components_.dtype).tiny)
    slack = rounding / np.sqrt(len(A) - 1) + smallest
    np.testing.assert_allclose(np.sqrt(model.noise_variance_), noise, 10 * tol, slack)
    assert_orthonormal(model.components_, tol)


def check_svd(case, X):
    u, s, vh = (np.asarray(part) for part in svd(X, case.count))
    values = scipy.linalg.svdvals(case.A)[: case.count]
    np.testing.assert_allclose(s, values, case.tol, 50 * EPS * values[0])
    for rows in u.T, vh:
        assert_orthonormal(rows, 1e-11 if s.dtype == float else 1e-5)
    projected = u.T.astype(float) @ case.A @ vh.T
    assert abs(projected - np.diag(s)).max() <= 10 * case.tol * values[0]


@pytest.mark.parametrize("seed", range(14))
def test_pca_of_rows_on_a_cluster_has_the_digits_of_centred_data(client, seed):
    case = draw(seed)
    A = centred(case.A)
    # The means are rounded to floats, which adds to each squared singular value.
    means = EPS * np.linalg.norm(case.A - A)
    smallest = scipy.linalg.svdvals(A)[case.count]
    rounding = np.hypot(means, smallest) - smallest + 1e4 * EPS * np.linalg.norm(A)
    check_pca(case, on_cluster(case), rounding)


@pytest.mark.parametrize("seed", range(100, 150))
def test_an_operator_loses_only_the_rounding_of_its_entries(seed):
    case = draw(seed)
    operator = aslinearoperator(case.given)
    # SciPy adds the rows one by one, so the error of the means grows with their number.
    check_pca(case, operator, (20 + len(case.A) / 10) * EPS * np.linalg.norm(case.A))
    check_svd(case, operator)


@pytest.mark.parametrize("seed", range(200, 206))
def test_svd_on_a_cluster_has_orthonormal_factors(client, seed):
    case = draw(seed)
    check_svd(case, on_cluster(case))


@pytest.mark.parametrize(
    ("offset", "wrap"),
    [(1e8, aslinearoperator), (1e8, coded), (1e13, np.asarray)],
    ids=["operator", "coded by rows", "array"],
)
def test_a_wide_matrix_far_from_zero(client, offset, wrap):
    A = normal(50, 2000) + offset
    values = PCA(2).fit(wrap(A)).singular_values_
    np.testing.assert_allclose(values, scipy.linalg.svdvals(centred(A))[:2], 1e-8)


@pytest.mark.parametrize("columns", [5, LANCZOS])
def test_a_constant_column_adds_nothing_however_large(client, columns):
    A = normal(700, columns) * 0.7 ** np.arange(columns)
    expected = scipy.linalg.svdvals(centred(A[:, 1:]))[:2]
    A[:, 0] = 1.7e18 + 12345  # A time in nanoseconds.
    np.testing.assert_allclose(PCA(2).fit(A).singular_values_, expected, 1e-8)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", ["one large feature", "rank 3"])
def test_what_sparse_rows_have_beside_the_components(kind, wide):
    if kind == "rank 3":
        A = (scattered(300, 3, 0.3) @ scattered(3, 90, 0.5)).toarray()
    else:
        A = scattered(300, 90, 0.05).toarray() * np.append(1e8, np.ones(89))
        A[:, 1] += 1e6
    means = None if wide else A.mean(axis=0)
    rows, M = (A.T, centred(A).T) if wide else (A, centred(A))
    _, values, turn = scipy.linalg.svd(M, full_matrices=False)
    step = squares.Remainder(1.0, means, wide, vectors=turn[:3].T)
    found = step.of(scipy.sparse.csr_array(rows))
    assert found == pytest.approx(values[3:] @ values[3:], 1e-7, 1e-24)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("columns", [5, LANCZOS])
def test_the_noise_and_the_likelihood_beside_one_large_column(columns, turned):
    A = normal(300, columns) * np.append(1e8, np.ones(columns - 1))
    variances = scipy.linalg.svdvals(centred(A)) ** 2 / 299
    variances[1:] = variances[1:].mean()
    A = A @ np.linalg.qr(normal(columns, columns)).Q if turned else A
    model = PCA(1, random_state=0).fit(aslinearoperator(A))
    assert model.noise_variance_ == pytest.approx(variances[1], 1e-7)
    # On its own samples, the squared distance is 299 / 300 for each column.
    score = -(np.log(2 * np.pi * variances) + 299 / 300).sum() / 2
    assert model.score(A) == pytest.approx(score, 1e-8)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_minkas_rule_picks_the_same_count_in_any_units(unit):
    A = normal(200, 3) @ normal(3, 10) + normal(200, 10) / 100
    assert PCA("mle").fit(aslinearoperator(A * unit)).n_components_ == 3


def test_a_yes_column_and_its_complement_give_one_sign():
    yes = (normal(400, 1) > 0).astype(float)
    A = scipy.sparse.hstack([yes, 1 - yes, scattered(400, LANCZOS, 0.01)], "csr")
    for seed in range(8):
        pca = PCA(1, random_state=seed).fit(aslinearoperator(A))
        assert pca.components_[0, 0] > 0.7
    # Here the columns are opposite, so the leading vector also has a sum of 0.
    A = scipy.linalg.block_diag(np.hstack([yes, -yes]), normal(9, LANCZOS) / 9)
    for seed in range(8):
        model = TruncatedSVD(1, random_state=seed).fit(aslinearoperator(A))
        assert model.components_[0, 0] > 0.7
        assert svd(aslinearoperator(A), 1, seed=seed)[2][0, 0] > 0.7


def test_runs_of_rows_with_equal_targets_get_their_own_probes():
    survey, codes = (
        losses.FirstPass(weighted=False, probes=4, codes=2),
        np.ones((500, 1)),
    )
    z, runs = normal(500, 1), [(range(500),), (range(500, 1000),)]
    first, second = (survey(z, codes, rows)[0] for rows in runs)
    assert abs(np.corrcoef(first[:, 1:].ravel(), second[:, 1:].ravel())[0, 1]) < 0.1
