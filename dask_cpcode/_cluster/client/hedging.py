"""Sends one message to an aggregator, and to another if the first stops answering.

An aggregator is a worker that runs a product for a client (see `aggregation`). It may
be a straggler itself, and parity cannot cover for that.

A long wait alone proves nothing: the work may be long, or the client's own link slow.
So a client that has waited longer than usual pings the aggregator and some other
workers. It asks another only if that one answers several pings before the aggregator
answers one. If it is the client's link that is slow, that delays them all alike.
"""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from time import monotonic
from typing import Any

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._cluster.client.stats import SetTimings
from dask_cpcode._cluster.messages import Peer
from dask_cpcode._stripes import policy

#: The pings that another worker must answer first. The aggregator's own ping may need a
#: new connection, which takes up to five round trips under TLS.
_PING_ROUNDS = 6
#: The seconds that the aggregator has for its ping before others are pinged too, and
#: the longest that the pause between two such races grows to.
_PING_LIMIT, _LONGEST_WAIT = 0.05, 0.5


async def ask_one_of(
    array: RemoteArray, only_set: int | None, message: object, timings: SetTimings
) -> Any:
    """Send ``message`` to a worker of one set, and return the first reply.

    With ``only_set=None``, a worker of any set will do. ``timings`` tells how long a
    reply usually takes, and this reply's time is added to it.

    This returns None if no worker is left to ask. The worker that answered is asked
    first next time, as its connections are open and it knows who is slow.
    """
    calls: dict[asyncio.Task[Any], Peer] = {}
    tried: set[Peer] = set()
    started, wait = monotonic(), policy.time_limit(0, timings.usual, policy.MOST_GRACE)
    race: asyncio.Task[Peer | None] | None = None

    def ask(worker: Peer) -> None:
        tried.add(worker)
        calls[comms.spawn(array.extension.channel(worker).call(message))] = worker

    try:
        while True:
            array.check()
            array.note_use()
            others = [w for w in _candidates(array, only_set) if w not in tried]
            for call, worker in list(calls.items()):
                if worker not in array.workers:
                    call.cancel()
                    del calls[call]
            if not calls:
                if not others:
                    return None
                ask(others[0])
            watched = [*calls, race] if race else list(calls)
            await asyncio.wait(watched, timeout=wait, return_when="FIRST_COMPLETED")
            for call in [call for call in calls if call.done()]:
                worker = calls.pop(call)
                if not isinstance(call.exception(), OSError) or _is_timeout(call):
                    array.stats.aggregators[only_set] = worker
                    if len(tried) == 1:
                        timings.recent.append(monotonic() - started)
                    return call.result()
            if race and race.done():
                if (alternative := race.result()) and alternative not in tried:
                    ask(alternative)
                race, wait = None, min(2 * wait, _LONGEST_WAIT)
            elif race is None and calls and others:
                # The array tolerates s stragglers, so one of s + 1 workers should
                # answer.
                alternatives = others[: array.placement.layout.stragglers + 1]
                race = comms.spawn(
                    _quicker_than(array, [*calls.values()][-1], alternatives)
                )
    finally:
        for task in filter(None, [*calls, race]):
            task.cancel()


def _is_timeout(call: asyncio.Task[Any]) -> bool:
    """Return whether the aggregator has replied that its product timed out.

    `TimeoutError` is an `OSError`, but this one is no reason to ask another worker. A
    timeout of the connection differs in that it has an ``errno``.
    """
    error = call.exception()
    return isinstance(error, TimeoutError) and error.errno is None


def _candidates(array: RemoteArray, only_set: int | None) -> list[Peer]:
    """Return the workers that could aggregate, the best first."""
    placement, stats = array.placement, array.stats
    shares, sets = placement.report.shares, placement.layout.sets
    if only_set is not None and only_set < len(sets):
        shares = [shares[position] for position in sets[only_set]]
    workers = [share.worker for share in shares if share.worker and share.responsive]
    last = stats.aggregators.get(only_set)
    return sorted(workers, key=lambda w: (w in stats.lagging_elsewhere, w != last))


async def _quicker_than(
    array: RemoteArray, aggregator: Peer, alternatives: Sequence[Peer]
) -> Peer | None:
    """Return an alternative that answers far sooner than the aggregator, or None."""

    async def ping(worker: Peer, rounds: int) -> Peer:
        for _ in range(rounds):
            await array.extension.channel(worker).call(None)
        return worker

    own = comms.spawn(ping(aggregator, 1))
    pings = {own}
    try:
        await asyncio.wait([own], timeout=_PING_LIMIT)
        if not own.done() or own.exception():
            pings |= {
                comms.spawn(ping(alternative, _PING_ROUNDS))
                for alternative in alternatives
            }
        while pings:
            done, pings = await asyncio.wait(pings, return_when="FIRST_COMPLETED")
            if answered := [task.result() for task in done if not task.exception()]:
                return None if aggregator in answered else answered[0]
        return None
    finally:
        for task in pings:
            task.cancel()
