"""How much redundancy fits, decided from sizes alone."""

import numpy as np
import pytest
from offline import chooser_for

from dask_cpcode._cluster.messages import FreeMemory
from dask_cpcode._cluster.scheduler.budget import Budget

A = np.broadcast_to(0.0, (600_000, 1000))
SHARE = A.nbytes / 6


def budget():
    """For (6,4), where each straggler takes a quarter of a share."""
    return Budget(chooser_for(A, 6, 4).layout("cp"), A.nbytes, 1.0)


def free_memory(tightest, disk=0):
    free = [tightest * SHARE, *[SHARE] * 5]
    return [FreeMemory(int(3 * SHARE), one, one + disk * SHARE) for one in free]


@pytest.mark.parametrize(("free", "stragglers"), [(1, 2), (0.45, 1), (0.2, 0), (-1, 0)])
def test_the_fullest_worker_decides(free, stragglers):
    found = budget()
    found.fit(free_memory(free), new_rows=False)
    assert found.stragglers == stragglers
    assert (found.lack is None) == (stragglers == 2)


def test_what_is_said_to_lack_restores_it():
    found = budget()
    found.fit(free_memory(0.2), new_rows=False)
    position, lacking = found.lack
    again = budget()
    again.fit(free_memory(0.2 + lacking / SHARE + 1e-9), new_rows=False)
    assert (position, again.stragglers) == (0, 2)


def test_rows_come_first_and_parity_may_go_to_disk():
    found = budget()
    found.fit(free_memory(1), new_rows=True)
    assert found.stragglers == 0
    found = budget()
    found.fit(free_memory(1, disk=9), new_rows=True)
    assert (found.stragglers, found.given_up) == (2, ())
    assert found.lack


def test_levels_come_back_one_by_one():
    found = budget()
    found.fit(free_memory(0), new_rows=False)
    assert not found.recover(free_memory(0.2))
    for stragglers in (1, 2):
        assert found.recover(free_memory(0.5))
        assert found.stragglers == stragglers
    assert found.lack is None
