"""Decides which process runs a product or a pass, and has a worker run it if that pays.

A client that asks every worker itself sends n copies of x, and receives n sums. That is
quickest from near by, on a few workers. Otherwise the client sends the `Work` once to a
worker, the *aggregator*. That runs it as a task would, with its covers and decoding,
and returns one answer::

    near client            far client               many sets, and a long x

    client ─┬─ worker      client ── aggregator     client ─┬─ aggregator ── set 0
            ├─ worker                ├─ worker              ├─ aggregator ── set 1
            └─ worker                └─ worker              └─ aggregator ── set 2

An aggregator keeps nothing that matters, so when it is late the client asks another.
The client uses one whole answer and drops any other, so nothing is counted twice.
"""

from __future__ import annotations

import asyncio
from collections.abc import Mapping, Sequence
from functools import reduce
from time import monotonic
from typing import NamedTuple

import numpy as np
from distributed import Status, Worker

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.client.extension import ClientExtension
from dask_cpcode._cluster.client.hedging import ask_one_of
from dask_cpcode._cluster.client.local_run import LocalRun, aside, by_columns
from dask_cpcode._cluster.client.options import Options
from dask_cpcode._cluster.client.product import LayoutChangedError
from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._cluster.client.stats import ProductStats
from dask_cpcode._cluster.client.work import Work, WorkResult
from dask_cpcode._cluster.messages import FunctionError, Peer
from dask_cpcode._cluster.product_messages import RunAsClient
from dask_cpcode._stripes import policy
from dask_cpcode._stripes.layout import Layout, placed
from dask_cpcode._stripes.operations import Direction
from dask_cpcode._stripes.row_functions import add_sums

#: Seconds that a client waits past a timeout, so that its aggregator can say which
#: workers were late.
_TIMEOUT_MARGIN = 0.5

CountersByDirection = Mapping[Direction, ProductStats]


class _AggregatorReply(NamedTuple):
    """What an aggregator sends back: the result, and what it measured on the way."""

    result: WorkResult
    #: The counts of this work alone, which the client adds to its own `ArrayStats`.
    counters_by_direction: CountersByDirection
    #: The workers that the aggregator has found to be slow.
    lagging: Sequence[Peer]


async def run(array: RemoteArray, work: Work, options: Options) -> WorkResult:
    """Compute ``work`` in whichever process suits, within the options' timeout.

    Every product and every pass starts here. An error in a user's function is raised as
    it was raised on the worker.
    """
    since = monotonic()
    try:
        return await _run(
            array, work, options, since, array.stats.counters_by_direction
        )
    except FunctionError as error:
        raise comms.load_error(error.args[0]) from None


async def _run(
    array: RemoteArray,
    work: Work,
    options: Options,
    since: float,
    counters_by_direction: CountersByDirection,
) -> WorkResult:
    """Run ``work`` here or on aggregators, and start again if the layout changes.

    The timeout counts from ``since``, so it spans all the tries.
    """
    await array.retry_if_failed(options.timeout)
    while True:
        try:
            if sets := await _aggregated_sets(array, work, options):
                return await _Aggregation(
                    array, options, since, counters_by_direction
                ).run(work, sets)
            array.stats.lagging_elsewhere = frozenset()  # This process will know best.
            return await LocalRun(
                array, work, options, since, counters_by_direction
            ).run()
        except LayoutChangedError:
            continue


async def _aggregated_sets(
    array: RemoteArray, work: Work, options: Options
) -> Sequence[int | None]:
    """Return the indexes of the sets of workers that get an aggregator each.

    ``(None,)`` means one aggregator for the whole array. An empty result means that
    this process asks every worker itself.
    """
    placement = array.placement
    wanted = options.aggregate
    if wanted is False or (wanted is None and options.transport == "tasks"):
        return ()
    if not array.extension.in_task and (wanted or await array.is_far()):
        return (None,) if placement.widest_for_aggregator else ()
    layout = placement.layout
    nbytes = layout.shape[1] * max(work.x[:1].nbytes, work.x.itemsize)
    if (
        policy.aggregates_by_set(layout.n, len(layout.sets), nbytes)
        and work.rows is None
        and placement.widest_for_aggregator
        and (not placement.main.sparse or array.calls.uses_most_columns(placement))
    ):
        return range(len(layout.sets))
    return ()


class _Aggregation:
    """One try at some `Work` through aggregators, on the array's present layout.

    `_run` creates one for each try, and drops it afterwards. It is the counterpart of
    `LocalRun`, and likewise raises `LayoutChangedError` if the array moves meanwhile.
    """

    def __init__(
        self,
        array: RemoteArray,
        options: Options,
        since: float,
        counters_by_direction: CountersByDirection,
    ) -> None:
        self._array, self._options = array, options
        self._since, self._counters_by_direction = since, counters_by_direction
        self._placement = array.placement
        self._used_other_parity = False

    async def run(self, work: Work, sets: Sequence[int | None]) -> WorkResult:
        """Return the result, a few columns at a time if x is too wide for a worker.

        A pass that returns sums is never split, as its function needs all of x.
        """
        x, most = work.x, self._placement.widest_for_aggregator
        has_sums = work.function is not None and work.rebuilds
        if has_sums or x.ndim == 1 or x.shape[1] <= most:
            return await self._run_all(work, sets)

        async def product(part: np.ndarray) -> np.ndarray:
            return (await self._run_all(work._replace(x=part), sets)).product

        return WorkResult(
            await by_columns(x, most, product), None, self._used_other_parity
        )

    async def _run_all(self, work: Work, sets: Sequence[int | None]) -> WorkResult:
        """Ask one aggregator for each set, and join their results and counts."""
        layout = self._placement.layout
        calls = [comms.spawn(self._run_one(work._replace(only_set=at))) for at in sets]
        try:
            replies = await self._await_within_timeout(asyncio.gather(*calls))
        except Exception as error:
            if not isinstance(error, LayoutChangedError | FunctionError):
                self._array.note_error()
            raise
        finally:
            for call in calls:
                call.cancel()
        for direction, counters in self._counters_by_direction.items():
            counters.add_parts(
                [reply.counters_by_direction.get(direction) for reply in replies]
            )
        self._array.stats.lagging_elsewhere = {
            worker for reply in replies for worker in reply.lagging
        }
        results = [reply.result for reply in replies]
        self._used_other_parity |= any(one.used_other_parity for one in results)
        if sets[0] is None:
            return results[0]
        entries = sum(result.product.size for result in results)
        product = await aside(entries, lambda: _join_sets(work, layout, results))
        sums = reduce(add_sums, (result.sums for result in results))
        return WorkResult(product, sums, self._used_other_parity)

    async def _await_within_timeout(
        self, replies: asyncio.Future[list[_AggregatorReply]]
    ) -> list[_AggregatorReply]:
        if (timeout := self._options.timeout) is not None:
            left = self._since + timeout + _TIMEOUT_MARGIN - monotonic()
            if not (await asyncio.wait([replies], timeout=max(left, 0)))[0]:
                replies.cancel()
                raise TimeoutError(
                    f"The product got no answer in {timeout:g} s. It waited for "
                    f"{self._array.placement.describe()}. Try again, or raise timeout=."
                )
        return await replies

    async def _run_one(self, work: Work) -> _AggregatorReply:
        """Return the reply of one aggregator, for the whole array or for one set."""
        array, placement, options = self._array, self._placement, self._options
        waited = monotonic() - self._since
        # An aggregator for the whole array may give each set an aggregator of its own.
        onward = options._replace(aggregate=None if work.only_set is None else False)
        if work.only_set is not None and _is_transposed(work):
            rows = placement.layout.rows_of_set(work.only_set)
            work = work._replace(
                x=np.concatenate([work.x[:0], *(work.x[r] for r in rows)])
            )
        known = (array.extension.scheduler_id, array.token, placement.report.version)
        arguments = (*known, placement.report.layout_run, work, onward, waited)
        function = work.function
        name = getattr(function, "users_name", None) or type(function)
        category = ("aggregated", work.direction, name, work.x.size.bit_length())
        timings = array.stats.timings(placement.layout, (category, work.only_set))
        reply: _AggregatorReply | None = await ask_one_of(
            array, work.only_set, RunAsClient(aggregate, arguments), timings
        )
        if reply is None:
            # No worker could aggregate. So we run the work here, where a product waits
            # for the workers to come back, and its errors name those that are missing.
            if array.placement.layout is not placement.layout:
                raise LayoutChangedError
            direct = options._replace(aggregate=False)
            reply = await _run_for_client(array, work, direct, self._since)
        return reply


async def aggregate(
    worker: Worker,
    scheduler: str,
    token: str,
    version: int,
    layout_run: int,
    work: Work,
    options: Options,
    waited: float,
) -> _AggregatorReply:
    """Run a client's work on this worker, which thereby acts as its aggregator.

    The client sends this function in a `RunAsClient`. It first waits for a report that
    is as new as the client's ``version``. ``waited`` is the part of the timeout that
    the client has used up, in seconds, as the two do not share a clock.

    This raises `OSError` if it is this worker that fails, so that another is asked.
    """
    since, extension = monotonic() - waited, ClientExtension.of(worker)
    try:
        if worker.status != Status.running:
            raise OSError(f"{worker.address} is paused or closing.")
        extension.connect(scheduler)
        array = RemoteArray.of(extension, token)
        array.use()
        await array.until(lambda: array.report.version >= version)
        if work.only_set is not None and array.report.layout_run != layout_run:
            raise LayoutChangedError
        return await _run_for_client(array, work, options.preferring_direct(), since)
    except RuntimeError as error:
        if extension.fault() or RemoteArray.followed(extension, token) is None:
            raise OSError(f"{worker.address} has lost the array: {error}") from None
        raise


async def _run_for_client(
    array: RemoteArray, work: Work, options: Options, since: float
) -> _AggregatorReply:
    """Run ``work`` from this process, and return it as an aggregator's reply.

    If the work names one set, only that set's rows travel. So the x of a transposed
    product is first spread over all of A's rows, and a forward product is cut down to
    the set's rows afterwards.
    """
    counters_by_direction = {direction: ProductStats() for direction in Direction}
    if work.only_set is None:
        result = await _run(array, work, options, since, counters_by_direction)
    else:
        layout = array.placement.layout
        rows = layout.rows_of_set(work.only_set)
        if _is_transposed(work):
            x = np.zeros((layout.shape[0], *work.x.shape[1:]), work.x.dtype)
            _spread(work.x, rows, x)
            work = work._replace(x=x)
        await array.retry_if_failed(options.timeout)
        result = await LocalRun(
            array, work, options, since, counters_by_direction
        ).run()
        if _is_forward(work):
            y = result.product
            result = result._replace(
                product=np.concatenate([y[:0], *(y[r] for r in rows)])
            )
    used = {
        direction: counters
        for direction, counters in counters_by_direction.items()
        if counters.products
    }
    return _AggregatorReply(result, used, array.stats.lateness.lagging())


def _is_forward(work: Work) -> bool:
    return work.function is None and work.direction is Direction.FORWARD


def _is_transposed(work: Work) -> bool:
    return work.function is None and work.direction is Direction.TRANSPOSED


def _spread(packed: np.ndarray, rows: Sequence[slice], out: np.ndarray) -> None:
    """Write the rows of ``packed``, in order, to these rows of ``out``."""
    ranges = tuple(range(len(out))[run] for run in rows)
    for there, here in placed(ranges):
        out[there] = packed[here]


def _join_sets(work: Work, layout: Layout, results: Sequence[WorkResult]) -> np.ndarray:
    """Return the product of the whole array, from that of each set."""
    parts = [result.product for result in results]
    if not _is_forward(work):
        with np.errstate(all="ignore"):
            return reduce(np.add, parts)
    y = np.empty((layout.shape[0], *parts[0].shape[1:]), parts[0].dtype)
    for index, part in enumerate(parts):
        _spread(part, layout.rows_of_set(index), y)
    return y
