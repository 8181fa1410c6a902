"""Gives the positions of lost workers to spare ones.

A *spare* is a worker that responds and has no position in the array. Replacing workers
is the first step of each `ArrayState.update`. It only changes who is assigned where:
the planner in `repairs` then finds the new worker's pieces missing, and builds them.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence, Set

from dask_cpcode._cluster.messages import Peer
from dask_cpcode._cluster.scheduler.layout_run import LayoutRun
from dask_cpcode._cluster.scheduler.workers import WorkerMonitor

logger = logging.getLogger("dask_cpcode")


def replace_workers(
    run: LayoutRun,
    monitor: WorkerMonitor,
    given_up: Set[Peer],
    pool: Set[str] | None,
    patience: float,
    note_loss: Callable[[Peer, int, str], None],
) -> bool:
    """Update the run's assigned workers, and return whether any has changed.

    A worker that has left loses its position at once. One that is *overdue*, because
    its builds keep failing or it has not responded for ``patience`` seconds, keeps its
    position until a spare can take it. If there is a ``pool`` of aliases, spares come
    only from that.
    """
    assigned, before = run.assigned, list(run.assigned)
    overdue = {}
    for position, worker in enumerate(assigned):
        if worker is None:
            continue
        member = monitor.members.get(worker)
        if member is None or member.leaving:
            note_loss(worker, position, "retired" if member else "is gone")
            assigned[position] = None
        elif worker in given_up or monitor.unresponsive_for(worker) > patience:
            overdue[position] = worker
    if overdue or None in assigned:
        spares = [
            peer
            for peer in monitor.responsive - given_up
            if pool is None or pool & {*monitor.members[peer].aliases}
        ]
        spares.sort(key=lambda peer: (monitor.members[peer].state.nbytes, peer))
        hosts = {peer: one.state.host for peer, one in monitor.members.items()}
        moves = assign_spares(assigned, overdue.keys(), spares, hosts, run.layout.sets)
        for position, spare in moves.items():
            if position in overdue:
                note_loss(overdue[position], position, "stopped responding")
            assigned[position] = spare
            logger.info("%s takes over as C.workers[%d].", spare.address, position)
    return assigned != before


def assign_spares(
    assigned: Sequence[Peer | None],
    overdue: Set[int],
    spares: Sequence[Peer],
    hosts: Mapping[Peer, str],
    sets: Sequence[Sequence[int]],
) -> dict[int, Peer]:
    """Choose workers for vacant positions, then for those whose worker is ``overdue``.

    No worker gets two positions, as they would fail together. For the same reason, a
    position goes to the host that has the fewest positions in its set, and if possible
    not to the host of an overdue worker. Among equals, the first spare is chosen.
    """
    taken, placed = set(assigned), list(assigned)
    free = [spare for spare in spares if spare not in taken]
    vacant = [position for position, worker in enumerate(assigned) if worker is None]
    suspects = {hosts[worker] for at in overdue if (worker := assigned[at])}
    chosen = {}
    for position in [*vacant, *sorted(overdue)][: len(free)]:
        members = next(members for members in sets if position in members)
        others = filter(None, (placed[at] for at in members if at != position))
        load = Counter(hosts[other] for other in others)
        spare = min(free, key=lambda one: (hosts[one] in suspects, load[hosts[one]]))
        free.remove(spare)
        placed[position] = chosen[position] = spare
    return chosen
