"""Whom to ask, when to give up, where and how to repair. Pure functions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Literal, TypeVar

from dask_cpcode.old_cluster.protocols import Share, Suffices, WorkerInfo

T = TypeVar("T")
#: ``stuck``: part of the source is on a worker that does not respond.
SourceState = Literal["ready", "stuck", "lost"]
Method = Literal["source", "copy", "peers"]


def choose_workers(workers: Sequence[WorkerInfo], n: int) -> list[WorkerInfo]:
    """``n`` workers in their given order, leaving out those that look worst."""
    ranked = sorted(workers, key=lambda w: (w.fault is not None, not w.responsive))
    chosen = set(ranked[:n])
    return [worker for worker in workers if worker in chosen]


def whom_to_ask(
    free: Iterable[int], asked: Iterable[tuple[T, Set[int]]]
) -> list[tuple[T, list[int]]]:
    """Give each free position the oldest open product that it has not seen.

    A busy position is given nothing, so a straggler never has a backlog.
    """
    left, orders = list(free), []
    for product, seen in asked:
        if positions := [position for position in left if position not in seen]:
            orders.append((product, positions))
            left = [position for position in left if position in seen]
    return orders


def outlook(
    shares: Sequence[Share], answered: Set[int], failed: Set[int], suffices: Suffices
) -> Literal["fine", "needs workers", "failed", "lost"]:
    """Whether a product can still finish, and if not, what stands in its way."""

    def enough(*statuses: str, without: Set[int] = failed) -> bool:
        hoped = {at for at, share in enumerate(shares) if share.status in statuses}
        return suffices((hoped - without) | set(answered))

    if enough("ready", "building"):
        return "fine"
    if enough("ready", "building", without=frozenset()):
        return "failed"
    if enough("ready", "building", "vacant", without=frozenset()):
        return "needs workers"
    return "lost"


def build_method(
    position: int, source: SourceState, reachable: Set[int], suffices: Suffices
) -> Method | None:
    """How to build a share, given the positions whose pieces can be fetched.

    Peeling comes after the exact ways, as it adds rounding error.
    """
    if position in reachable:
        return "copy"
    if source == "ready":
        return "source"
    if suffices(reachable):
        return "peers"
    return "source" if source == "stuck" else None


def assign_spares(
    holders: Sequence[str | None],
    overdue: Set[int],
    spares: Sequence[str],
    preferred: Mapping[int, str | None],
) -> dict[int, str]:
    """New workers for vacant positions, then for those whose worker is ``overdue``.

    No worker gets two positions: they would fail together.
    """
    free = [spare for spare in spares if spare not in holders]
    vacant = [position for position, holder in enumerate(holders) if holder is None]
    moves = {}
    for positions in (vacant, sorted(overdue)):
        for position in sorted(positions, key=lambda at: preferred.get(at) not in free):
            if free:
                wish = preferred.get(position)
                moves[position] = wish if wish is not None and wish in free else free[0]
                free.remove(moves[position])
    return moves


def is_slow(waited: float, usual: float | None, reports: int) -> bool:
    """Whether to log a product that still waits. The gaps double."""
    threshold = 10.0 if usual is None else max(2.0, 20 * usual)
    return bool(waited > threshold * 2**reports)
