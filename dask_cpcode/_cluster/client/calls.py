"""Keeps track of one array's calls to its workers, and of what they have revealed.

A product gets its transport here, and two facts about pieces that the scheduler's
reports leave out: the columns that a sparse piece has entries in, and the exponents by
which the rows in a piece of parity are scaled. Each is fetched from a worker once.
"""

from __future__ import annotations

import asyncio
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.client import transports
from dask_cpcode._cluster.client.extension import ClientExtension
from dask_cpcode._cluster.client.options import Options
from dask_cpcode._cluster.client.placement import Placement
from dask_cpcode._cluster.messages import Peer, Report
from dask_cpcode._cluster.product_messages import GetExponents, GetUsedColumns
from dask_cpcode._stripes.used_columns import UsedColumns
from dask_cpcode._stripes.who_has import HeldPiece, Selection, WhoHas

#: Seconds before a worker whose call has failed is asked again.
REST = 0.2
#: For each worker, the used columns are cached for so many combinations of pieces. That
#: is enough for its own rows and a few covers.
_CACHED_UNIONS = 4


class WorkerCalls:
    """The open calls of one array, and a cache of facts about its pieces.

    A `RemoteArray` owns one for its whole life, and shows it each report with `update`.
    A call is cancelled when its worker leaves the array or the array closes, so that
    nothing waits for ever on a frozen worker.

    Parameters
    ----------
    reconsider : callable
        Wakes the array's products. It is called when a request for exponents ends.
    close_array : callable
        Closes the array with a reason, if its product tasks cannot be followed.
    """

    def __init__(
        self,
        extension: ClientExtension,
        token: str,
        reconsider: Callable[[], None],
        close_array: Callable[[str], None],
    ) -> None:
        self._extension, self._token, self._reconsider = extension, token, reconsider
        self._tasks = (
            None
            if extension.in_task
            else transports.ProductTasks(extension.client, close_array)
        )
        #: Each call that is under way, with its worker.
        self._open: transports.UnderWay = {}
        #: The exponents of each parity piece, by its serial. A serial is never used
        #: again, so entries stay valid when the layout changes.
        self._exponents: dict[int, np.ndarray] = {}
        #: The arguments that `prepare` has dealt with already.
        self._prepared: weakref.WeakSet[WhoHas] = weakref.WeakSet()
        #: The columns that each piece uses, by its serial.
        self._piece_columns: dict[int, UsedColumns] = {}
        #: The results of `used_columns` for each worker, least recently used first.
        self._unions: dict[Peer, dict[tuple[HeldPiece, ...], UsedColumns | None]] = {}
        #: A worker gets only one question of each type at a time. These are open.
        self._pending_questions: set[tuple[Peer, type]] = set()

    @property
    def task_owner(self) -> tuple[str, str] | None:
        """The id of the client that submits the product tasks, and their prefix.

        It is None on a worker, which submits no tasks.
        """
        return (self._tasks.client.id, self._tasks.prefix) if self._tasks else None

    def transport(self, options: Options, feed: transports.Feed) -> transports.Direct:
        """Return the transport for one product, which hands its answers to ``feed``."""
        # A task must not wait for other tasks: they may need the thread that it holds.
        shared = self._extension, self._token, feed, options.raw, self._open
        if options.transport == "direct" or self._tasks is None:
            return transports.Direct(*shared)
        return transports.Tasks(*shared, self._tasks)

    def _ask_in_background(
        self,
        worker: Peer,
        question: GetUsedColumns | GetExponents,
        keep: Callable[[int, Any], None],
    ) -> None:
        """Ask a worker about some pieces, and call ``keep(serial, fact)`` for each.

        This does nothing while that worker has a question of the same type open.
        """

        async def ask() -> None:
            try:
                found = await self._extension.channel(worker).call(question)
                for serial, fact in zip(question.serials, found, strict=True):
                    keep(serial, fact)
            except Exception:  # A product that still needs it asks again.
                await asyncio.sleep(REST)
            finally:
                self._pending_questions.discard(topic)
            # Products wait for exponents, but never for used columns.
            if isinstance(question, GetExponents):
                self._reconsider()

        if (
            question.serials
            and (topic := (worker, type(question))) not in self._pending_questions
        ):
            self._pending_questions.add(topic)
            self._open[call := comms.spawn(ask())] = worker
            call.add_done_callback(self._open.pop)

    def ping(self, worker: Peer) -> asyncio.Task[object]:
        """Return a task that ends when the worker answers, fails or leaves."""
        call = comms.spawn(self._extension.channel(worker).call(None))
        self._open[call] = worker
        call.add_done_callback(self._open.pop)
        return call

    def update(self, placement: Placement) -> None:
        """Let go of the pieces, calls and tasks that a new report has made obsolete."""
        current = {piece.serial for piece in placement.pieces}
        self._exponents = {at: e for at, e in self._exponents.items() if at in current}
        self._piece_columns = {
            at: used for at, used in self._piece_columns.items() if at in current
        }
        self._unions = {w: u for w, u in self._unions.items() if w in placement.workers}
        for call, worker in list(self._open.items()):
            if worker not in placement.workers:
                call.cancel()
        if self._tasks:
            shares = placement.report.shares
            assigned = {
                share.worker: share.resources for share in shares if share.worker
            }
            self._tasks.resources = dict.fromkeys(placement.workers, ()) | assigned
        self.tidy()

    def tidy(self) -> None:
        """Release the product tasks that have finished, or can never run."""
        if self._tasks:
            self._tasks.tidy()

    def close(self) -> None:
        """Cancel every call, by pretending that all workers have left."""
        self.update(Placement(Report(0), {}))

    def used_columns(self, pieces: tuple[HeldPiece, ...]) -> UsedColumns | None:
        """Return the columns that these pieces, all on one worker, have entries in.

        None means that all of x must be sent. Either the pieces use nearly every
        column, or their columns are not known yet. In that case the worker is asked in
        the background, for the sake of later products.
        """
        worker = pieces[0].worker
        unions = self._unions.setdefault(worker, {})
        if pieces in unions:
            unions[pieces] = unions.pop(pieces)
        elif unknown := [
            p.serial for p in pieces if p.serial not in self._piece_columns
        ]:
            question = GetUsedColumns(self._token, tuple(unknown))
            self._ask_in_background(worker, question, self._keep_used_columns)
        else:
            union = UsedColumns.union([self._piece_columns[p.serial] for p in pieces])
            unions[pieces] = union if union.pays else None
            if len(unions) > _CACHED_UNIONS:
                del unions[next(iter(unions))]
        return unions.get(pieces)

    def uses_most_columns(self, placement: Placement) -> bool:
        """Return whether a worker's rows are known to use most of A's columns."""
        own = placement.who_has(0, "rows", None).own_rows
        pieces = next(iter(own.values()), ())
        used = self.used_columns(pieces) if pieces else None
        if used is None:
            return bool(pieces) and all(p.serial in self._piece_columns for p in pieces)
        return used.count * len(own) > 2 * used.width

    def _keep_used_columns(self, serial: int, used_columns: UsedColumns) -> None:
        self._piece_columns[serial] = used_columns

    def exponents(
        self, selection: Selection, who_has: WhoHas
    ) -> dict[int, np.ndarray] | None:
        """Return, by stripe, the exponents that are needed to decode ``selection``.

        If some are missing, this returns None and asks every worker that has them, as
        any one may be late. The array's products are woken when a reply comes.
        """
        needed = [
            pieces[0] for pieces in selection.covered.values() if pieces[0].digest
        ]
        missing = {
            p.stripe: p.digest for p in needed if p.serial not in self._exponents
        }
        if not missing:
            return {piece.stripe: self._exponents[piece.serial] for piece in needed}
        for worker, pieces in who_has.everything.items():
            offered = [p for p in pieces if missing.get(p.stripe) == p.digest]
            self._fetch_exponents(worker, offered, who_has, from_disk=True)
        return None

    def prepare(self, who_has: WhoHas) -> None:
        """Fetch exponents before any cover needs them, to save it a round trip.

        Parity that has been spilled is not read back for this.
        """
        if who_has in self._prepared:
            return
        self._prepared.add(who_has)
        offers: dict[Peer, list[HeldPiece]] = {}
        for slots in who_has.stripes.values():
            scaled = (p for p in slots[: who_has.parity or 0] if p and p.digest)
            if piece := next(
                (p for p in scaled if p.serial not in self._exponents), None
            ):
                offers.setdefault(piece.worker, []).append(piece)
        for worker, pieces in offers.items():
            self._fetch_exponents(worker, pieces, who_has, from_disk=False)

    def _fetch_exponents(
        self, worker: Peer, pieces: list[HeldPiece], who_has: WhoHas, from_disk: bool
    ) -> None:
        """Ask a worker in the background for the exponents of these parity pieces."""
        by_serial = {piece.serial: piece for piece in pieces}

        def keep(serial: int, exponents: np.ndarray | None) -> None:
            piece = by_serial[serial]
            # Pieces of one stripe that have the same digest share their exponents.
            for alike in who_has.stripes[piece.stripe]:
                if alike and alike.digest == piece.digest and exponents is not None:
                    self._exponents[alike.serial] = exponents

        self._ask_in_background(
            worker, GetExponents(self._token, (*by_serial,), from_disk), keep
        )
