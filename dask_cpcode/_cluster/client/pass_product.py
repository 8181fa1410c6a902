"""Runs one pass over the rows, which differs from a product in how it is covered.

A cover for a pass has other workers rebuild the late rows, which takes far longer than
a product's cover does. So it is held back until it pays (see `rebuild_policy`), and the
workers that rebuild get more time. A pass also waits for its aligned arrays.
"""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from time import monotonic

from dask_cpcode._cluster.client.options import Options
from dask_cpcode._cluster.client.product import Product, SetState
from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._cluster.client.stats import ProductStats, StragglerTracker
from dask_cpcode._cluster.messages import FunctionError, LatePeerError, Peer
from dask_cpcode._stripes import policy, rebuild_policy
from dask_cpcode._stripes.operations import Operation
from dask_cpcode._stripes.orders import Answer, Order
from dask_cpcode._stripes.pass_operation import PassOperation
from dask_cpcode._stripes.policy import Attempt, Decision, Lateness, Request
from dask_cpcode._stripes.who_has import Selection


class PassProduct(Product):
    """A `Product` whose orders call a function on the rows.

    Attributes
    ----------
    blocked : asyncio.Future
        For a pass that may not rebuild rows, this is done once it needs a cover. Its
        result is the stripes that have late rows.
    """

    def __init__(
        self,
        array: RemoteArray,
        operation: PassOperation,
        options: Options,
        counters: ProductStats,
        since: float,
        aligned: Sequence[int],
    ) -> None:
        function = operation.function
        self._function_type, self._aligned = type(function), aligned
        self._users_name = function.users_name
        self._has_hung_up = False
        super().__init__(array, operation, options, counters, since)
        self.blocked: asyncio.Future[set[int]] = self._loop.create_future()
        #: By set, since when it has waited for late rows that could have been rebuilt.
        self._waiting_since: dict[int, float] = {}
        #: The requests that rebuild rows, each with the serials of its parity and the
        #: slots of the rows.
        self._rebuilding: dict[Request, list[tuple[int, int]]] = {}

    def _name(self) -> object:
        return self._users_name or self._function_type

    def _tracker(self) -> StragglerTracker:
        stats = self._array.stats
        return stats.function_lateness if self._users_name else stats.lateness

    def _rules(self, operation: Operation, grace: float) -> policy.Rules:
        return policy.Rules(True, False, grace, rebuilds=not operation.layout.copies)

    def _give_up(self) -> None:
        if not self._users_name:
            return super()._give_up()
        # The function may be what is slow. Hanging up stops it at its next piece.
        self._has_hung_up = True
        self._transport.cancel(list(self._set_of))
        for part in self._sets:
            self._leave(part, blame=False)

    def _review(self, part: SetState, decision: Decision) -> Decision:
        """Hold an attempt back while its rows are missing or not worth a rebuild."""
        operation, attempt, now = self._operation, decision.attempt, monotonic()
        assert isinstance(operation, PassOperation)
        assert attempt is not None
        selection, costs = attempt.selection, self._array.stats.rebuilds
        if selection.covered and not (operation.may_rebuild or self.blocked.done()):
            self.blocked.set_result(set(selection.covered))
        if self.blocked.done() or (
            self._aligned and operation.lacks_aligned(selection)
        ):
            return Decision()  # The arrival of aligned rows is news, and wakes us.
        seconds = costs.seconds(operation.rebuilds(selection), now)
        if seconds is None:
            return decision
        waiting = now - self._waiting_since.setdefault(part.index, now)
        delay = costs.delay(seconds, waiting)
        if delay and self._may_yet_answer(part, selection):
            return self._with_slow_workers(part) or Decision(wake_at=now + delay)
        costs.waited = 0.0
        del self._waiting_since[part.index]
        extra = rebuild_policy.allowance(seconds)
        return decision._replace(attempt=attempt._replace(extra=extra))

    def _with_slow_workers(self, part: SetState) -> Decision | None:
        """Return a first attempt in which slow workers go over their own rows.

        There is none if a worker that is needed still owes an earlier answer.
        """
        known = self._lateness.known
        if part.history.attempts or not any(record.slow for record in known.values()):
            return None
        behind = {worker: Lateness(record.behind) for worker, record in known.items()}
        decision = self._decide(part, behind)
        if decision.attempt is None or decision.attempt.selection.covered:
            return None
        del self._waiting_since[part.index]
        return self._review(part, decision)

    def _may_yet_answer(self, part: SetState, selection: Selection) -> bool:
        """Return whether all the rows to be rebuilt are on workers that respond."""
        who_has, shares = self._who_has(part), self._array.report.shares
        silent = {share.worker for share in shares if not share.responsive}
        return all(
            piece and piece.worker not in silent
            for index in selection.covered
            for piece in who_has.stripes[index][who_has.parity :]
        )

    def _on_order(self, request: Request, order: Order) -> None:
        assert order.row_pass is not None
        if rebuilds := order.row_pass.rebuilds:
            rows = [(order.serials[at], plan.slot) for at, plan in rebuilds.items()]
            self._rebuilding[request] = rows

    def _feed(self, request: Request, reply: Answer | BaseException) -> None:
        rebuilt = self._rebuilding.pop(request, None)
        if rebuilt and isinstance(reply, Answer) and reply.kept_for:
            self._array.stats.rebuilds.note_kept(rebuilt, reply.kept_for, monotonic())
        super()._feed(request, reply)

    def _on_error(self, request: Request, error: BaseException) -> None:
        if self._has_hung_up:  # We ended this request, so its worker has not failed.
            request.state = "lost"
            return
        if not isinstance(error, LatePeerError | FunctionError):
            return super()._on_error(request, error)
        request.state = "lost"  # Neither is this worker's fault.
        if isinstance(error, FunctionError):
            self._fail(error)
        else:
            self._leave_out(error.args[0])

    def _leave_out(self, worker: Peer) -> None:
        """Do without a worker that another has waited for, until it answers a ping."""
        if isinstance(self._operation, PassOperation):
            self._operation.fetch_limit *= 2  # The links may simply be that slow.
        if worker in self._array.workers:
            request = Request(worker, (), monotonic())
            self._lateness.abandon(request, blame=True)
            ping = self._array.calls.ping(worker)
            ping.add_done_callback(lambda _: self._rested(request))

    def _settle(self, part: SetState, attempt: Attempt) -> None:
        if (since := self._waiting_since.pop(part.index, None)) is not None:
            self._array.stats.rebuilds.waited += monotonic() - since
        super()._settle(part, attempt)
