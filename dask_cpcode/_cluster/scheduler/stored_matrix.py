"""Records where the pieces of one matrix are, and checks the ones that workers make.

The planner in `repairs` reads this record, and finished jobs add to it. A piece is in
one of these states::

    missing ◀──────────────────────────────────────────────────┐
       │ a step is planned                                     │
       ▼                            the job fails or is ended  │
    in progress ───────────────────────────────────────────────┤
       │ `accept`                                              │
       ▼                                               `drop`  │
    held, by its assigned worker or by another ────────────────┤
       │ `withdraw`           ▲                                │
       ▼                      │ a Load from the same chunks    │
    only its chunks are left ─┴────────────────────────────────┘
                                            a chunk is lost

A held piece serves products wherever it is. It is on another worker than its own if
Dask has moved it, a spare has taken its position, or it is hosted there. The planner
then makes a copy for the assigned worker, which replaces it. Rows are withdrawn when no
worker has both the piece's key and all its chunks. A piece is dropped when it is given
up for lack of memory.

Held parity may also be *stale*: some of its stripe's rows were peeled or reloaded since
it was encoded, and differ by rounding error. It serves until it is encoded again.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dask.typing import Key

from dask_cpcode._cluster.messages import (
    PIECE,
    Copy,
    Cut,
    Encode,
    Load,
    Peel,
    Peer,
    Stored,
    has_prefix,
    piece_key,
)
from dask_cpcode._cluster.scheduler.budget import Budget
from dask_cpcode._cluster.scheduler.cluster import Cluster
from dask_cpcode._cluster.scheduler.sources import Source
from dask_cpcode._stripes import parity
from dask_cpcode._stripes.layout import Layout, PieceId, PieceKind
from dask_cpcode._stripes.views import Part
from dask_cpcode._stripes.who_has import HeldPiece

#: The least seconds by which the last rows must lag behind the others to count as late.
_LEAST_LAG = 0.1


@dataclass(frozen=True)
class RowChunks:
    """The chunks that a piece of rows refers to.

    Its `StoredMatrix` holds them even after the piece is withdrawn, so that a new piece
    can be loaded from them.
    """

    parts: tuple[Part, ...]
    checksum: int
    #: The bytes of all the rows, and of those that lie in chunks of our own.
    nbytes: int
    added: int
    #: A bound on the error that peeling has added, relative to the rows' norms.
    rounding_error: float

    @property
    def keys(self) -> set[Key]:
        return {part.key for part in self.parts}


class StoredMatrix:
    """One matrix on the workers: A itself, or an array aligned with its rows.

    A `LayoutRun` owns it, until the run ends or the matrix is dropped. It holds the
    keys of its pieces and their chunks, so Dask keeps them whichever clients leave.

    Each piece has one key. A new copy gets a new key, and the old one is released. Dask
    may move a key, or add replicas of it, at any time.
    """

    def __init__(
        self,
        cluster: Cluster,
        token: str,
        layout: Layout,
        source: Source,
        budget: Budget,
    ) -> None:
        self._scheduler, self._monitor, self._holds, self._clock = cluster
        self._token = token
        self.layout, self.source, self.budget = layout, source, budget
        self.kinds = layout.kinds
        #: The kinds that products have asked for, whether this layout has them or not.
        self.wanted: list[PieceKind] = []
        #: The pieces that serve products, and the chunks of each piece of rows.
        self.held: dict[PieceId, HeldPiece] = {}
        self.contents: dict[PieceId, RowChunks] = {}
        #: The stripes that may need work.
        self.unsettled: set[int] = set()
        self.unsettle()
        #: By stripe, the slots whose rows have changed a little since its parity.
        self.stale: dict[int, set[int]] = {}
        #: Since when each piece has waited for the source.
        self.waiting: dict[PieceId, float] = {}
        #: The workers that refused a piece of rows, and the bytes that they lacked.
        self.refusals: dict[PieceId, dict[Peer, int]] = {}
        #: Rows that already had rounding error when this layout got them. There is no
        #: checksum of A's own for them, so they are never reloaded from A.
        self.unverifiable: set[PieceId] = set()
        #: Whether Dask has moved chunks off a healthy worker whose rows refer to them.
        self.displaced = False
        self.sparse = False
        #: Whether all rows have been on the workers at some time.
        self.ever_loaded = False
        self._absent_since: float | None = None
        #: When a piece was last accepted.
        self._progress_at = -math.inf
        self._unreadable: dict[PieceId, float] = {}
        self._checksums: dict[tuple[int, int], int] = {}
        self._rounding_errors: dict[PieceId, float] = {}

    def unsettle(self) -> None:
        """Have the planner look at every stripe again."""
        self.unsettled = set(range(len(self.layout.stripes)))

    def want(self, kind: PieceKind) -> None:
        """Ask for a further kind of parity, or with "rows" for every row in reach."""
        if kind not in self.wanted:
            self.wanted.append(kind)
            if kind not in ("rows", *self.kinds) and not self.layout.copies:
                self.kinds += (kind,)
                self.budget.add(kind)

    def pieces(self, index: int) -> list[PieceId]:
        """Return the pieces of a stripe that the memory budget includes."""
        pieces = self.layout.pieces(index, self.kinds)
        return list(filter(self.budget.includes, pieces))

    def position(self, piece: PieceId) -> int:
        return self.layout.stripes[piece.stripe].positions[piece.slot]

    def copies_of(self, piece: PieceId) -> list[PieceId]:
        """Return a piece of rows, followed by the others that have the same rows."""
        stripe = self.layout.stripes[piece.stripe]
        slots = () if stripe.code else stripe.row_slots
        return [piece, *(piece._replace(slot=s) for s in slots if s != piece.slot)]

    def reachable(self, piece: PieceId) -> HeldPiece | None:
        """Return where a piece is held, if that worker can hand it over."""
        held = self.held.get(piece)
        return held if held and held.worker in self._monitor.reachable else None

    def nbytes(self, piece: PieceId) -> int:
        """Return the size of a piece that is held."""
        if piece.kind == "rows":
            return self.contents[piece].nbytes
        task = self._scheduler.tasks.get(
            piece_key(self._token, self.held[piece].serial)
        )
        return task.get_nbytes() if task else 0

    def added(self, piece: PieceId) -> int:
        """Return the memory that a held piece takes, beyond the user's own chunks."""
        return (
            self.contents[piece].added if piece.kind == "rows" else self.nbytes(piece)
        )

    def available(self, piece: PieceId) -> RowChunks | None:
        """Return the chunks of these rows, if all are on workers that answer."""
        for contents in filter(None, map(self.contents.get, self.copies_of(piece))):
            if all(map(self._monitor.offering, contents.keys)):
                return contents
        return None

    def cuts(self, contents: RowChunks, near: Peer) -> list[Cut]:
        return [self._monitor.cut(part, near, "refer") for part in contents.parts]

    def locate(self, assigned: list[Peer | None]) -> None:
        """Catch up with where Dask has the keys."""
        holders_of, lost_chunks = self._monitor.holders, self.source.take_lost()
        for piece, contents in list(self.contents.items()):
            keys = contents.keys
            if not (lost_chunks.isdisjoint(keys) and all(map(holders_of, keys))):
                self.drop(piece)
        for piece, held in list(self.held.items()):
            holders = holders_of(piece_key(self._token, held.serial))
            for key in self.contents[piece].keys if piece.kind == "rows" else ():
                if not (holders := holders & holders_of(key)):
                    self.displaced |= held.worker in self._monitor.responsive
            worker = assigned[self.position(piece)]
            if not holders:
                self.withdraw(piece)
                continue
            best = worker if worker in holders else max(holders, key=self._rank)
            if best != held.worker:
                self.held[piece] = held._replace(worker=best)
        for refused in self.refusals.values():
            for gone in refused.keys() - self._monitor.members.keys():
                del refused[gone]
        self.refusals = {piece: by for piece, by in self.refusals.items() if by}
        self.unsettle()

    def on_unreadable(self, worker: Peer, serial: int) -> None:
        """Withdraw a piece that a worker could not read. Call `locate` first.

        The first time, a chunk may only have moved. If it happens again within five
        seconds, the chunks are dropped too.
        """
        for piece, held in list(self.held.items()):
            if (held.worker, held.serial) == (worker, serial):
                again = self._unreadable.get(piece, -math.inf) > self._clock() - 5
                self._unreadable[piece] = self._clock()
                self.drop(piece) if again else self.withdraw(piece)

    def _rank(self, peer: Peer) -> tuple[bool, bool, Peer]:
        return peer in self._monitor.responsive, peer in self._monitor.reachable, peer

    def withdraw(self, piece: PieceId) -> None:
        """Stop serving a piece and release its key, but keep the chunks of its rows."""
        if held := self.held.pop(piece, None):
            self._holds.release([piece_key(self._token, held.serial)])
            self.unsettled.add(piece.stripe)

    def drop(self, piece: PieceId) -> None:
        """Release a piece and its chunks."""
        self.withdraw(piece)
        if contents := self.contents.pop(piece, None):
            self._holds.release(contents.keys)

    def prune(self, index: int) -> None:
        """Drop a stripe's redundancy that was given up, once all its rows are in reach.

        Until then, rows may have to be rebuilt from it.
        """
        pieces = self.layout.pieces(index, self.kinds)
        rows = (piece for piece in pieces if not self.budget.is_redundant(piece))
        if self.budget.given_up and all(map(self.reachable, rows)):
            for piece in pieces:
                if not self.budget.includes(piece):
                    self.drop(piece)

    def accept(self, worker: Peer, step: object, stored: list[Stored]) -> None:
        """Take the pieces that one step has made, in place of older ones."""
        for made in stored if self._is_consistent(step, stored) else ():
            piece, rows = made.piece, made.piece.kind == "rows"
            contents = self._contents_of(step, made) if rows else None
            keys = contents.keys if contents else set()
            self._holds.hold([piece_key(self._token, made.serial), *keys])
            self.drop(piece)
            digest = 0 if rows else made.digest
            self.held[piece] = HeldPiece(
                worker, made.serial, piece.stripe, piece.slot, digest
            )
            if contents:
                self.contents[piece] = contents
            self.waiting.pop(piece, None)
            self._progress_at = self._clock()
            self.sparse |= made.sparse
            self.unsettled.add(piece.stripe)
        if isinstance(step, Encode):
            self.stale.pop(step.inputs[0].stripe, None)

    def _contents_of(self, step: object, made: Stored) -> RowChunks:
        """Describe new rows, and mark their parity stale if they differ by rounding."""
        piece = made.piece
        rounding_error = step.rounding_error if isinstance(step, Load) else 0.0
        if isinstance(step, Peel):
            rounding_error = self._rounding_error_after(step)
        if not (isinstance(step, Load) and step.checksum is not None):
            if rounding_error or piece in self._rounding_errors:
                self.stale.setdefault(piece.stripe, set()).add(piece.slot)
            if rounding_error and isinstance(step, Load):
                self.unverifiable.update(self.copies_of(piece))
        self._rounding_errors.pop(piece, None)
        if rounding_error:
            self._rounding_errors[piece] = rounding_error
        added = sum(
            self._scheduler.tasks[part.key].get_nbytes() * part.fraction
            for part in made.parts
            if has_prefix(part.key, PIECE)
        )
        return RowChunks(
            made.parts, made.digest, made.size, round(added), rounding_error
        )

    def _is_consistent(self, step: object, stored: list[Stored]) -> bool:
        """Return whether a step's result comes from the same A as the other pieces.

        Rows with the wrong checksum also make the source fail for good.
        """
        if isinstance(step, Peel | Encode):
            return True
        if isinstance(step, Copy):
            # A copy of a piece that has since been made anew is out of date.
            if held := self.held.get(step.piece):
                return held.serial == step.original.serial
            return self._matches_other_parity(step.piece, step.original.digest)
        (made,) = stored
        if not all(self._monitor.holders(part.key) for part in made.parts):
            return False
        strip = self.layout.stripes[made.piece.stripe].strip_of(made.piece.slot)
        expected = step.checksum if isinstance(step, Load) else None
        if expected is None:
            expected = self._checksums.setdefault(
                (made.piece.stripe, strip), made.digest
            )
        elif expected != made.digest:
            for copy in self.copies_of(
                made.piece
            ):  # What it was read from has changed.
                self.drop(copy)
        if expected != made.digest:
            self.source.fail("it gave other values when it was read again")
            self.source.changed = True
        return expected == made.digest

    def _matches_other_parity(self, piece: PieceId, digest: int) -> bool:
        """Return whether the stripe's held parity of this kind has the same scaling."""
        others = (p for p in self.pieces(piece.stripe) if p.kind == piece.kind)
        return all(h.digest == digest for h in map(self.held.get, others) if h)

    def _rounding_error_after(self, step: Peel) -> float:
        """Return a bound on the error of peeled rows, relative to their norms."""
        if step.kind == "exact":
            return 0.0
        index = step.piece.stripe
        error = float(np.finfo(parity.dtype_of(step.kind, self.layout.dtype)).eps)
        # Rows that have changed since the parity was built act as noise in it.
        moved = self.stale.get(index, set()) & {held.slot for held in step.inputs}
        error += sum(
            self._rounding_errors.get(PieceId(index, at, "rows"), 0.0) for at in moved
        )
        amplification = step.stripe.code_of(step.kind).amplification
        return math.hypot(
            self._rounding_errors.get(step.piece, 0.0), amplification * error
        )

    def source_state(self, piece: PieceId) -> str:
        """Return whether the source can give a piece's rows. See `SourceState`."""
        if piece in self.unverifiable:
            return "lost"
        return self.source.state(self.layout.stripes[piece.stripe].rows(piece.slot))

    def absent_rows(self) -> Iterator[PieceId]:
        """Yield the pieces of rows of which no copy is held on any worker."""
        for index in self.unsettled:
            for piece in self.layout.pieces(index, ()):
                if not self.budget.is_redundant(piece) and self.held.keys().isdisjoint(
                    self.copies_of(piece)
                ):
                    yield piece

    def seconds_incomplete(self) -> float:
        """Return for how long some rows have been absent, as seen by these calls."""
        if not any(self.absent_rows()):
            self._absent_since = None
        elif self._absent_since is None:
            self._absent_since = self._clock()
        return 0.0 if self._absent_since is None else self._clock() - self._absent_since

    def has_stragglers(self) -> bool:
        """Return whether some rows are still absent, long after the others came."""
        if not self.seconds_incomplete():
            return False
        assert self._absent_since is not None
        took = self._progress_at - self._absent_since
        return took >= 0 and self._clock() - self._progress_at > max(
            _LEAST_LAG, took / 2
        )

    def loss(self) -> str | None:
        """Return why some rows can never be restored, or None if all can."""
        for piece in self.absent_rows():
            if not self.contents.keys().isdisjoint(self.copies_of(piece)):
                continue
            code = self.layout.stripes[piece.stripe].code
            pieces = self.layout.pieces(piece.stripe, self.kinds)
            kept = [p.kind for p in pieces if p in self.held or p in self.contents]
            if code and any(
                kept.count("rows") + kept.count(kind) >= code.k for kind in self.kinds
            ):
                continue
            if self.source_state(piece) == "lost":
                return self.source.fault or self.source.why_lost
        return None

    def close(self) -> None:
        for piece in [*self.held, *self.contents]:
            self.drop(piece)
