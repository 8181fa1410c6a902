"""Each row meets its own target, though their source gives another order each time."""

import contextlib
import uuid

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Event, get_worker, wait
from helpers import normal, process_of

from dask_cpcode import coded, testing
from dask_cpcode._fitting import data
from dask_cpcode._passes import evaluation
from dask_cpcode.linear_model import LinearRegression, LogisticRegression
from dask_cpcode.solvers import gradient_descent, objective

pytestmark = pytest.mark.filterwarnings("error::dask_cpcode.AccuracyWarning")

PQ = ["p", "q"]
FRAME = pd.DataFrame(normal(400, 2), columns=PQ)
FRAME["key"], FRAME["w"] = range(400), np.arange(400) % 2
# Only the rows of some weight follow the model.
FRAME["y"] = 2 * FRAME.p - 3 * FRAME.q
FRAME["noisy"] = FRAME.y + 100 * (1 - FRAME.w)


def merged():
    left = dd.from_pandas(FRAME[["key", *PQ]], npartitions=3)
    right = dd.from_pandas(FRAME.drop(columns=PQ), npartitions=3)
    return left.merge(right, on="key", shuffle_method="disk", broadcast=False)


def sampled(folder=None):
    """It leaves a file in ``folder`` for each partition that it computes."""

    def shuffle(part):
        if folder:
            (folder / uuid.uuid4().hex).touch()
        return part.sample(frac=1, random_state=np.random.default_rng())

    return dd.from_pandas(FRAME, npartitions=4).map_partitions(shuffle, meta=FRAME[:0])


def permuted():
    def shuffle(chunk):
        return np.random.default_rng().permutation(chunk)

    both = da.from_array(FRAME[[*PQ, "y"]].to_numpy(), (100, 3))
    both = both.map_blocks(shuffle, meta=np.empty((0, 0)))
    return both[:, :2], both[:, 2]


def assert_right(model):
    np.testing.assert_allclose(model.coef_, [2, -3], atol=1e-9)


def test_a_merge_with_no_client():
    d = merged()
    model = LinearRegression().fit(d[PQ], d.noisy, d.w)
    assert_right(model)
    assert model.score(d[PQ], d.noisy, d.w) == pytest.approx(1)


def test_a_source_is_read_once_for_each_call(client, tmp_path):
    # A worker that imports for many seconds counts as frozen, and its work is redone.
    client.run(exec, "import dask.dataframe, dask_cpcode._passes.pairing", {})
    d = sampled(tmp_path)
    model = LinearRegression().fit(d[PQ], d.noisy, d.w)
    assert_right(model)
    assert len(list(tmp_path.iterdir())) == 4
    assert model.score(d[PQ], d.noisy, d.w) == pytest.approx(1)
    assert len(list(tmp_path.iterdir())) == 8
    labels = (d.y > 0).map({True: "up", False: "down"}, meta=("y", object))
    assert LogisticRegression().fit(d[PQ], labels).score(d[PQ], labels) > 0.97
    assert len(list(tmp_path.iterdir())) == 16


def test_arrays_with_one_source(client):
    model = LinearRegression().fit(*permuted())
    assert_right(model)
    assert model.score(*permuted()) == pytest.approx(1)


def test_chunks_from_an_earlier_evaluation_are_not_used(client):
    A, b = permuted()
    earlier = client.persist(A)  # It has the same keys as A.
    wait(earlier)
    assert_right(LinearRegression().fit(A, b))


def test_a_solver_takes_targets_and_weights_from_one_evaluation(client):
    d = sampled()
    with coded(np.ones((400, 1))) as C, objective(C, d.w, weights=d.w) as f:
        assert f([1.0])[0] == 0


def test_frames_that_were_made_arrays_apart(client):
    for d in sampled(), merged(), merged().sort_values("w"):
        for X in d[PQ], d[PQ].to_dask_array():
            with pytest.raises(ValueError, match="persist the frame"):
                LinearRegression().fit(X, d.y.to_dask_array())
    d = dd.from_pandas(FRAME, npartitions=3)
    assert_right(LinearRegression().fit(d[PQ].values, d.y.values))


def test_a_matrix_that_was_encoded_from_another_evaluation_is_refused(client):
    d, (A, b) = sampled(), permuted()
    for X, targets in (d[PQ], [d.y, d.y.values, FRAME.y]), (A, [b]):
        with coded(X) as C:
            for y in targets:
                with pytest.raises(ValueError, match="Persist the frame"):
                    LinearRegression().fit(C, y)
            with pytest.raises(ValueError, match="Persist the frame"):
                gradient_descent(2 * C, y)


def test_a_matrix_that_was_encoded_from_a_source_that_repeats(client):
    steady = dd.from_pandas(FRAME, npartitions=3).map_partitions(lambda p: p[::-1])
    for d in steady, client.persist(sampled()):
        with coded(d[PQ]) as C:
            # Labels that are in another order each time are aligned.
            for y in d.y, sampled().y:
                assert_right(LinearRegression().fit(C, y))
    A = da.from_array(normal(300, 600, dtype="f4"), (100, 400)) + 1
    with coded(A) as C, objective(C, A[:, 0]) as f:
        assert f(np.eye(600)[0])[0] < 1e-9


@pytest.mark.parametrize("kind", ["known", "unknown", "Int64"])
def test_lazy_integer_classes_stay_integers(client, kind):
    y = (FRAME.y > 0) * 7
    given = dd.from_pandas(
        y.astype("category") if kind == "known" else y, npartitions=3
    )
    given = given.astype("Int64" if kind == "Int64" else "category")
    model = LogisticRegression().fit(da.from_array(FRAME[PQ].to_numpy(), 90), given)
    assert (model.classes_.tolist(), model.classes_.dtype) == ([0, 7], np.int64)
    assert model.score(FRAME[PQ].to_numpy(), given) > 0.97


def test_rows_that_are_lost_before_they_are_loaded_start_the_fit_again(
    client, monkeypatch, tmp_path
):
    def start(self, C, paired, *args, start=data.Data.__init__):
        if not attempts:
            C.wait()
            paired.close()  # The targets must be computed again, as after a death.
        attempts.append(1)
        start(self, C, paired, *args)

    attempts, d = [], sampled()
    monkeypatch.setattr(data.Data, "__init__", start)
    assert_right(LinearRegression().fit(d[PQ], d.y))
    assert len(attempts) == 2


def test_classes_sizes_and_labels_wait_for_no_frozen_worker(client):
    d = dd.from_pandas(FRAME, npartitions=6).map_partitions(lambda p: p[p.p > -1])
    labels = (d.y > 0).map({True: "up", False: "down"}, meta=("y", object))
    expected = LogisticRegression().fit(*dask.compute(d[PQ], labels, d.w))
    with coded(d[PQ], timeout=30) as C:
        C.wait()
        with testing.freeze(client, C.workers[4:]):
            model = LogisticRegression().fit(C, labels, d.w.repartition(npartitions=2))
    np.testing.assert_allclose(model.coef_, expected.coef_, 1e-6)


def test_an_evaluation_leaves_a_worker_that_freezes_in_it(
    client, monkeypatch, tmp_path
):
    def read(chunk, block_id=None):
        if block_id == (0,) and not (tmp_path / "first").exists():
            (tmp_path / "first").write_text(get_worker().address)
            Event(f"{tmp_path}-running").set()
            Event(f"{tmp_path}-over").wait(30)
        return chunk

    def submit(*args, submit=evaluation.graphs.submit):
        futures = submit(*args)
        if not frozen:
            assert Event(f"{tmp_path}-running").wait(30)
            address = (tmp_path / "first").read_text()
            frozen.append(stack.enter_context(process_of(client, address)))
            frozen[0].suspend()
        return futures

    frozen, y = [], da.arange(12, chunks=2).map_blocks(read, meta=np.empty(0, int))
    monkeypatch.setattr(evaluation.graphs, "submit", submit)
    monkeypatch.setattr(evaluation, "_SILENCE", 0)
    lazy = evaluation.Lazy("y", y)
    with (
        contextlib.ExitStack() as stack,
        contextlib.closing(evaluation.Evaluation(client, [lazy])) as found,
    ):
        assert np.concatenate(found.fetch(lazy), axis=None).tolist() == [*range(12)]
        assert frozen[0].status() == "stopped"
    Event(f"{tmp_path}-over").set()
