"""Whom to ask and where to repair, with no cluster. Faults are scripted as data."""

import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from offline import chooser_for

from dask_cpcode._cluster.client.discovery import choose_workers
from dask_cpcode._cluster.client.stats import is_slow
from dask_cpcode._cluster.messages import Peer, WorkerInfo
from dask_cpcode._stripes import policy
from dask_cpcode._stripes.policy import History, Lateness, Request, Rules, UsualTime
from dask_cpcode._stripes.who_has import HeldPiece, WhoHas

USUAL = UsualTime(1.0, 0.0)


def who_has_of(scheme="cp", kind="float"):
    layout = chooser_for(np.ones((600, 4)), 6, 4, scheme=scheme).layout(scheme)
    pieces = [p for at in range(6) for p in layout.pieces(at, layout.kinds)]
    held = {
        piece: HeldPiece(
            layout.stripes[piece.stripe].positions[piece.slot], serial, *piece[:2]
        )
        for serial, piece in enumerate(pieces)
    }
    return WhoHas.of(layout, 0, held, kind)


def play(
    slowness=(),
    who_has=None,
    lateness=(),
    usual=USUAL,
    sums=False,
    ask_all=False,
    freezes=(),
):
    """Run one product. A worker's own rows take its ``slowness``, by default 1."""
    who_has, history, now = who_has or who_has_of(), History(), 0.0
    slowness, freezes, lateness = dict(slowness), dict(freezes), dict(lateness)
    rules, ends, free = Rules(sums, ask_all, 0.01), {}, Counter()
    while True:
        decision = policy.decide(who_has, history, lateness, usual, rules, now)
        if decision.done:
            return now, decision.done.selection, history
        policy.commit(history, decision)
        for request in decision.late:
            request.late = True
        for request in decision.send:
            worker = request.worker
            work = len(request.pieces) / len(who_has.own_rows[worker])
            end = free[worker] = max(now, free[worker]) + work * slowness.get(worker, 1)
            ends[request] = end if end < freezes.get(worker, math.inf) else math.inf
        now = min(
            [*ends.values(), math.inf if decision.wake_at is None else decision.wake_at]
        )
        if now == math.inf:
            return now, None, history
        for request in [request for request, end in ends.items() if end <= now]:
            request.state, request.ended_at = "answered", ends.pop(request)


def loads(history):
    found = Counter()
    for request in history.requests:
        found[request.worker] += len(request.pieces) * (not request.probe)
    return [found[worker] for worker in range(6)]


@pytest.mark.parametrize("sums", [False, True])
def test_while_nobody_is_late_only_rows_are_asked_for(sums):
    took, selection, history = play({2: 1.15}, sums=sums)
    assert (took, selection.covered, loads(history)) == (1.15, {}, [4] * 6)


def test_a_late_worker_is_covered_by_four_others_side_by_side():
    took, selection, history = play({2: math.inf})
    assert took == pytest.approx(1.21 + 0.25)
    assert len(selection.covered) == 4
    assert sorted(loads(history)) == [4, 4, 5, 5, 5, 5]


def test_a_worker_that_is_behind_is_covered_from_the_start():
    took, _, history = play({2: math.inf}, lateness={2: Lateness(behind=1)})
    assert (took, loads(history)[2]) == (1.25, 0)


def test_a_late_answer_that_beats_its_cover_is_used():
    took, selection, _ = play({2: 1.3})
    assert (took, selection.covered) == (1.3, {})


def test_when_everyone_is_slow_nobody_is_late():
    took, selection, history = play({at: 9 + at / 10 for at in range(6)})
    assert (took, selection.covered, loads(history)) == (9.5, {}, [4] * 6)


def test_the_first_product_goes_by_the_others():
    assert play({2: 1.9}, usual=UsualTime())[1].covered == {}
    assert play({2: math.inf}, usual=UsualTime())[0] < 2.5


def test_a_spoilt_history_does_not_hold_a_product_for_long():
    assert play({2: math.inf}, usual=UsualTime(1000, 0))[0] < 4.5


def test_asking_everyone_takes_no_second_round_and_still_prefers_rows():
    assert play({2: 1.1}, ask_all=True, usual=UsualTime(1.5, 0))[1].covered == {}
    took, selection, history = play(
        {2: math.inf}, ask_all=True, usual=UsualTime(1.5, 0)
    )
    assert (took, len(selection.covered), len(history.requests)) == (
        pytest.approx(1.81),
        4,
        6,
    )


def test_a_slow_worker_gets_as_much_as_it_can_do():
    record = Lateness()
    for _ in range(2):
        request = Request(2, (None,) * 4, 0.0, "answered", ended_at=2.0, late=True)
        assert not record.slow
        record = policy.learn(record, request, 4, 1.0, 0.01)
    took, _, history = play({2: 2}, lateness={2: record})
    assert (record.slow, took, loads(history)[2]) == (True, 1.25, 2)


def test_a_very_slow_worker_is_only_probed_and_recovers():
    record = Lateness(strikes=6, speed=0.1, replies=1)
    took, _, history = play({2: 10}, lateness={2: record})
    (probe,) = [request for request in history.requests if request.worker == 2]
    assert (took, probe.probe) == (1.25, True)
    probe.ended_at = 1.0
    for _ in range(2):
        record = policy.learn(record, probe, 4, 1.0, 0.01)
    assert not record.slow


def test_a_slow_worker_serves_when_it_is_needed():
    lateness = {
        0: Lateness(behind=1),
        1: Lateness(behind=1),
        2: Lateness(strikes=6, speed=0.1),
    }
    assert play({2: 10}, lateness=lateness)[0] == 15


def test_with_no_parity_nothing_more_is_asked():
    took, _, history = play({2: math.inf}, who_has_of(kind="rows"))
    assert (took, loads(history)) == (math.inf, [4] * 6)


@given(
    st.sampled_from(["cp", "replicate"]),
    st.dictionaries(st.integers(0, 5), st.floats(0, 3), max_size=2),
    st.dictionaries(st.integers(0, 5), st.floats(0.5, 20)),
    st.booleans(),
)
def test_any_two_may_freeze_at_any_moment(scheme, freezes, slowness, sums):
    who_has = who_has_of(scheme)
    took, selection, history = play(slowness, who_has, sums=sums, freezes=freezes)
    assert took < math.inf
    slots = Counter(piece.stripe for piece in selection.pieces)
    assert set(slots.values()) == {4 if scheme == "cp" else 1}
    assert len(slots) == 6
    assert len(history.attempts) <= 8


def graces(overruns):
    """The grace that each product meets, and how many are covered."""
    grace_estimator, found, covers = policy.GraceEstimator(), [], 0
    for overrun in overruns:
        found.append(grace_estimator.grace)
        covers += (covered := overrun > grace_estimator.grace)
        grace_estimator.note(overrun, covered)
    return found, covers


def test_the_grace_starts_long_and_falls_to_its_floor_on_a_quiet_cluster():
    found, covers = graces([0.0] * 50)
    assert (found[0], found[-1], covers) == (0.02, 0.001, 0)


def test_real_stragglers_do_not_lengthen_the_grace():
    assert graces([0.0] * 20 + [0.0, 0.5] * 50)[0][-1] == 0.001


@pytest.mark.parametrize("scale", [0.0002, 0.001, 0.003])
def test_noise_is_covered_in_under_three_products_of_a_hundred(scale):
    found, covers = graces(np.random.default_rng(0).exponential(scale, 5000))
    assert covers < 150
    assert np.median(found) < 6 * scale


def test_noise_that_keeps_growing_spends_the_budget_and_the_grace_recovers():
    found, covers = graces(
        [0.0] * 20 + [0.0011 * 1.3**at for at in range(10)] + [0] * 110
    )
    assert (covers, found[30], found[-1]) == (3, 0.02, 0.001)


def test_the_overrun_is_the_grace_that_would_have_spared_the_cover():
    *_, history = play({2: 1.3})
    assert policy.overrun(history.attempts[0], USUAL) == pytest.approx(0.1)
    assert policy.overrun(play({2: math.inf})[2].attempts[0], USUAL) is None


def test_workers_that_look_bad_are_chosen_last_and_the_order_is_kept():
    def worker(name, responsive=True, fault=None):
        return WorkerInfo(Peer(name, name), name, "", (), 1, 0, responsive, fault)

    workers = [worker("a", False, "bad"), worker("b", False), worker("c"), worker("d")]
    assert [w.name for w in choose_workers(workers, 2)] == ["c", "d"]
    assert [w.name for w in choose_workers(workers, 3)] == ["b", "c", "d"]


def test_slow_products_are_reported_at_doubling_gaps():
    assert not is_slow(1.9, 0.001, 0)
    assert is_slow(2.1, 0.001, 0)
    assert not is_slow(3.9, 0.001, 1)
    assert not is_slow(19, 1.0, 0)
    assert not is_slow(9, None, 0)
