"""Interprets one of the scheduler's reports on an array.

A `Report` lists each position's worker and the pieces that exist. This module derives
from it what products need: who has which piece, whether enough workers are left, and
how wide an x they have memory for. It also puts the array's state into words, for logs
and errors. It sends nothing.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping, Sequence, Set
from functools import cached_property

from dask.utils import format_bytes

from dask_cpcode._cluster import bootstrap, comms
from dask_cpcode._cluster.messages import MAIN, MatrixReport, Peer, Report, Share
from dask_cpcode._errors import NotEnoughWorkersError
from dask_cpcode._stripes.layout import Layout, PieceId, PieceKind
from dask_cpcode._stripes.operations import Direction
from dask_cpcode._stripes.who_has import HeldPiece, WhoHas

logger = logging.getLogger("dask_cpcode")

#: The fraction of a worker's memory limit that one product's x and answer may take.
_OPERAND_FRACTION = 1 / 40
#: The fraction for an aggregator. It is larger, as one worker at a time has that role.
_AGGREGATOR_FRACTION = 1 / 20
#: What each additional kind of parity protects, in the words of a warning.
_PROTECTED_BY = {
    "wide": "products with a float64 x",
    "rescaled": "the last digits of fits",
}


class Placement:
    """Where an array's pieces are, according to one report.

    A `RemoteArray` holds the latest one, and replaces it at each report. It never
    changes, so it can cache what it derives, and other threads can read it. ``layouts``
    has the layout of each stored matrix, by that matrix's number.
    """

    def __init__(self, report: Report, layouts: Mapping[int, Layout]) -> None:
        self.report, self.layouts = report, layouts
        self._who_has: dict[tuple[int, PieceKind], WhoHas] = {}
        self._copies: dict[int, dict[int, list[HeldPiece]]] = {}

    @property
    def main(self) -> MatrixReport:
        """The report on A itself, as opposed to its aligned arrays."""
        return self.report.matrices[MAIN]

    @property
    def layout(self) -> Layout:
        """The layout of A."""
        return self.layouts[MAIN]

    @property
    def is_dense(self) -> bool:
        """Whether A is known to be dense, which takes all its rows to be loaded."""
        return self.main.loaded and not self.main.sparse

    @cached_property
    def pieces(self) -> list[HeldPiece]:
        """Every piece that a worker holds, of A and of its aligned arrays."""
        return [
            p for matrix in self.report.matrices.values() for p in matrix.held.values()
        ]

    @cached_property
    def workers(self) -> frozenset[Peer]:
        """The workers that have a position in the array, or hold a piece of it."""
        assigned = (share.worker for share in self.report.shares if share.worker)
        return frozenset([*assigned, *(piece.worker for piece in self.pieces)])

    @cached_property
    def widest_operand(self) -> int:
        """The most columns of x that one product may have.

        A wider x could make Dask pause a worker for lack of memory, so it is split.
        """
        layout = self.layout
        limits = (share.limit for share in self.report.shares if share.limit)
        # A worker that covers for others answers for more than its own rows.
        entries = layout.shape[1] + 2 * layout.shape[0] / layout.n
        column = max(1, entries) * max(8, layout.dtype.itemsize)
        return max(1, int(_OPERAND_FRACTION * min(limits, default=2**62) / column))

    @cached_property
    def widest_for_aggregator(self) -> int:
        """The most columns of x that an aggregator may be sent.

        An aggregator holds all of x and all of the product. This is 0 if even one
        column is too much.
        """
        limits = (share.limit for share in self.report.shares if share.limit)
        column = max(1, sum(self.layout.shape)) * max(8, self.layout.dtype.itemsize)
        return int(_AGGREGATOR_FRACTION * min(limits, default=2**62) / column)

    def kind_for_fits(self, first: Direction) -> PieceKind:
        """Return the kind of parity that keeps the digits of each column in a fit.

        The rounding errors of that kind are relative to each column of the fit's
        matrix. ``first`` says whether that matrix is the stored one or its transpose.
        """
        if self.report.copies or self.report.scaled == (first is Direction.TRANSPOSED):
            return "float"
        return "rescaled"

    def who_has(
        self, index: int, kind: PieceKind, wanted: Mapping[int, Set[int]] | None
    ) -> WhoHas:
        """Return who has the rows of A, and its parity of ``kind``, in one set.

        ``index`` is that of the set of workers. ``wanted`` limits the result to some
        slots of some stripes, for a product that needs only those rows.
        """
        if wanted is None and (index, kind) in self._who_has:
            return self._who_has[index, kind]
        found = WhoHas.of(self.layout, index, self.main.held, kind, wanted)
        if wanted is None:
            self._who_has[index, kind] = found
        return found

    def copies_of(self, matrix: int, stripe: int) -> Sequence[HeldPiece]:
        """Return the copies of one stripe of an aligned array."""
        if matrix not in self._copies:
            by_stripe = self._copies[matrix] = {}
            for held in self.report.matrices[matrix].held.values():
                by_stripe.setdefault(held.stripe, []).append(held)
        return self._copies[matrix].get(stripe, ())

    def can_decode(self, kind: PieceKind, without: Set[Peer]) -> bool:
        """Return whether parity of ``kind`` can cover the workers in ``without``."""
        barred = dict.fromkeys(without, 0)
        return all(
            self.who_has(index, kind, None).select(barred)
            for index in range(len(self.layout.sets))
        )

    def has(self, piece: HeldPiece, kind: PieceKind) -> bool:
        """Return whether this report still lists the piece, on the same worker.

        The piece is either rows, or parity of ``kind``.
        """
        held = self.main.held
        ids = (
            PieceId(piece.stripe, piece.slot, candidate) for candidate in (kind, "rows")
        )
        return piece in map(held.get, ids)

    @cached_property
    def is_short(self) -> bool:
        """Whether a set has lost more workers than it can do without.

        An array that follows the cluster's size can move onto a single worker, so it is
        short only when it has none.
        """
        shares, layout = self.report.shares, self.layout
        if self.report.elastic:
            return all(share.status in ("vacant", "lost") for share in shares)
        return any(
            sum(shares[at].status in ("vacant", "lost") for at in members)
            > layout.stragglers
            for members in layout.sets
        )

    @property
    def is_ready(self) -> bool:
        """Whether every share is built, and no move to another layout is under way."""
        statuses = {share.status for share in self.report.shares}
        return statuses == {"ready"} and not self.report.moving

    # Text for logs and errors

    def describe(self, workers: Collection[Peer] | None = None) -> str:
        """Return a list in words of these workers, and of the vacant positions.

        By default it names the workers that do not respond or lack part of their share.
        If it has nobody to name, the wait must be for the scheduler, and it says so.
        """
        shares = self.report.shares

        def words(position: int, share: Share) -> str:
            if share.worker is None:
                return f"C.workers[{position}] (gone, and not replaced)"
            notes = [f"C.workers[{position}]"]
            if not share.responsive:
                notes += ["paused for memory" if share.paused else "not responding"]
            notes += [] if share.status == "ready" else ["still loading its part"]
            return f"{share.worker.address} ({', '.join(notes)})"

        if workers is None:
            workers = {
                share.worker
                for share in shares
                if share.worker and (share.status != "ready" or not share.responsive)
            }
        named = [
            words(position, share)
            for position, share in enumerate(shares)
            if share.worker is None or share.worker in workers
        ]
        more = f", and {len(named) - 20} more" if len(named) > 20 else ""
        return ", ".join(named[:20]) + more or "the scheduler"

    @cached_property
    def shortfall(self) -> str | None:
        """A warning that says what was given up for lack of memory, or else None."""
        found = (matrix.shortfall for matrix in self.report.matrices.values())
        if not (
            short := min(filter(None, found), key=lambda s: not s.kinds, default=None)
        ):
            return None
        wanted = self.layout.stragglers
        if not short.kinds:
            what = (
                "Part of this coded array lies on disk, redundancy first, so products "
                "are slower when they need it"
            )
        elif short.stragglers < wanted:
            what = f"This array survives {short.stragglers} of {wanted} stragglers"
        else:
            protected = " and ".join(
                _PROTECTED_BY.get(kind, kind) for kind in short.kinds
            )
            what = f"This coded array does not fully protect {protected}"
        return (
            f"{what}, for lack of memory. {short.address} needs about "
            f"{format_bytes(short.lacking)} more free, of its limit of "
            f"{format_bytes(short.limit)}. Free that much on each worker, or add "
            "workers, and the array recovers by itself."
        )

    def check_memory(self) -> None:
        """Raise `MemoryError` if the ``stragglers`` that the user set do not fit."""
        short = self.main.shortfall
        if self.report.insists and short and short.stragglers < self.layout.stragglers:
            raise MemoryError(f"{self.shortfall} Products work meanwhile.")

    def log_changes(self, before: Report) -> None:
        """Log a change of size, or a new worker that cannot run our code."""
        old, new = before.spec, self.report.spec
        moved = before.layout_run != self.report.layout_run
        if old and new and moved and (old.n, old.k) != (new.n, new.k):
            logger.log(
                logging.WARNING if new.n < old.n else logging.INFO,
                "A coded array has moved from %d to %d workers, and now tolerates %d "
                "straggler(s).",
                old.n,
                new.n,
                new.n - new.k,
            )
        if self.report.unfit and not before.unfit:
            logger.warning("%s", bootstrap.install_error(*self.report.unfit))

    def _loss_text(self) -> str:
        """Return a sentence on how many shares are left, and how the rest were lost."""
        shares = self.report.shares
        ready = sum(share.status == "ready" for share in shares)
        losses = "; ".join(self.report.losses)
        return f"Only {ready} of {len(shares)} workers hold their part of A" + (
            f": {losses}." if losses else "."
        )

    def shortage(self) -> BaseException:
        """Return the error for an array that has too few workers, but could heal."""
        vacant = sum(share.status in ("vacant", "lost") for share in self.report.shares)
        if self.report.unfit:
            advice = bootstrap.install_error(*self.report.unfit)
            return NotEnoughWorkersError(f"{self._loss_text()} {advice}")
        return NotEnoughWorkersError(
            f"{self._loss_text()} {vacant} must be replaced, and no other worker is "
            "free. Add workers, and this array will heal by itself; or close it and "
            "call coded(A) with a smaller n."
        )

    def loss(self, number: int) -> BaseException:
        """Return the error for a stored matrix that has lost rows for good."""
        matrix = self.report.matrices[number]
        if matrix.error:
            return comms.load_error(matrix.error)
        return NotEnoughWorkersError(
            f"{self._loss_text()} The rest cannot be rebuilt"
            + (f" from so few, nor from A, as {matrix.lost}." if matrix.lost else ".")
            + " Load A again and call coded(A)."
        )
