"""When an array follows the cluster, and with which code."""

import math

import numpy as np
import pytest

from dask_cpcode._codes import sizing
from dask_cpcode._stripes import resizing
from dask_cpcode._stripes.schemes import Capacity, LayoutInputs
from dask_cpcode._stripes.spec import Spec

PATIENCE = 8.0


def moves(size_at, seconds):
    """The times and sizes of an array's changes, in a cluster of ``size_at(t)``."""
    n, found = size_at(0), []
    trend = resizing.Trend(n, 0, 0)
    for now in np.arange(0, seconds, 0.25):
        trend = trend.after(size_at(now), n, now)
        if resizing.is_due(n, min(2, n // 3), trend, PATIENCE, now):
            n = trend.size
            found.append((now, n))
    return found


def test_a_size_that_holds_is_taken_within_seconds():
    assert moves(lambda t: 3 if t < 10 else 6, 100) == [(13, 6)]
    assert moves(lambda t: 7 if t < 10 else 3, 100) == [(13, 3)]


def test_a_loss_that_parity_covers_waits_for_a_replacement():
    assert moves(lambda t: 6 if t < 10 else 5, 100) == [(10 + PATIENCE, 5)]


def test_a_rolling_restart_changes_nothing():
    assert moves(lambda t: 6 - (t % 6 > 1), 600) == []


@pytest.mark.parametrize("gap", [0.5, 2, 5, 20])
def test_workers_that_trickle_in_cost_a_few_encodings(gap):
    found = moves(lambda t: min(64, 2 + int(t / gap)), 62 * gap + 100)
    assert found[-1][1] == 64
    assert len(found) <= (10 if gap < 3 else 25)


def test_one_more_worker_among_many_is_taken_in_the_end():
    assert moves(lambda t: 40 + (t >= 10), 100) == [(70, 41)]


def test_an_empty_cluster_is_waited_out():
    assert moves(lambda t: 4 * (t < 10), 100) == []


@pytest.mark.parametrize(
    ("asked", "n", "k"),
    [
        ({}, 6, 4),
        ({}, 1, 1),
        ({"stragglers": 3}, 8, 5),
        ({"stragglers": 3}, 2, 1),
        ({"k": 4}, 7, 4),
        ({"k": 4}, 3, 3),
        ({"storage": 0.3}, 2, 1),
    ],
    ids=str,
)
def test_what_was_asked_for_is_kept_as_far_as_the_workers_allow(asked, n, k):
    given = dict.fromkeys(["n", "k", "stragglers", "storage"]) | asked
    request = sizing.CodeRequest(**given, scheme="auto")
    spec = Spec((5000, 10), np.dtype(float), 5, 4, "cp", "accurate and compact", 1.0)
    spec, layout = resizing.lay_out_again(
        spec,
        LayoutInputs(request, False, None, 4e5, 1.0),
        range(n),
        [Capacity(1, math.inf, math.inf)] * n,
        [],
    )
    assert (spec.n, spec.k, layout.n, layout.stragglers) == (n, k, n, n - k)
