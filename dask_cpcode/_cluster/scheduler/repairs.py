"""Chooses the next steps towards every piece being on its assigned worker.

The planner keeps no state between updates. Each time, it looks at a `StoredMatrix` and
lists the steps that can start now, and `BuildJobs` runs them. So a step that fails or
is cancelled needs no handling: it is planned again.

Rows come from the first of these that can give them::

    Load   from the chunks of an earlier piece, or of a copy
    Load   from A's chunks, if A is a dask array
    Send   from the memory of the client that has A
    Peel   from the rest of the stripe, which adds rounding error

A's own rows are preferred to an earlier piece if that has rounding error, or if the
worker already has A's chunks. Parity is moved by `Copy` if some worker has it, and is
otherwise built by `Encode`, once all the stripe's rows are in reach.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from dask_cpcode._cluster.messages import Copy, Encode, Load, Peel, Peer
from dask_cpcode._cluster.scheduler.stored_matrix import RowChunks, StoredMatrix
from dask_cpcode._stripes.encoder import SLAB_BYTES
from dask_cpcode._stripes.layout import PieceId, PieceKind, Ranges, Stripe, height
from dask_cpcode._stripes.who_has import HeldPiece

#: The kinds of parity to peel from, starting with the one that adds least error.
_BEST_FIRST: tuple[PieceKind, ...] = ("exact", "wide", "float")


class Send(NamedTuple):
    """A step that the client takes: it sends rows from its memory to the worker."""

    piece: PieceId
    serial: int


Step = Load | Copy | Peel | Encode | Send


@dataclass
class Planner:
    """Plans the steps for one matrix. Rows come first, as products can start on them.

    `ArrayState` makes one for each matrix in each update, calls `plan` once, and reads
    `steps` and `needs`.
    """

    matrix: StoredMatrix
    assigned: Sequence[Peer | None]
    #: The pieces that builds are making already.
    in_progress: Set[PieceId]
    #: The workers that respond, and whose builds do not keep failing.
    able: Set[Peer]
    #: The workers that can start a build now.
    free: Set[Peer]
    #: The workers with slow links, which get no rows while products wait for some.
    slow: Set[Peer]
    now: float
    #: Seconds to wait for a source, or for a worker, before rows are peeled.
    patience: float
    new_serial: Callable[[], int]
    #: Whether rows may go to any worker, however few are left.
    elastic: bool
    #: Whether every row must be within reach, though parity could cover for it.
    needs_rows: bool
    #: Whether the first copy of some rows is late, so that the others should not wait.
    hurries_copies: bool = False
    #: Whether parity and copies wait, so that a first product has the links to itself.
    rows_only: bool = False
    steps: dict[Peer, list[Step]] = field(default_factory=dict)
    #: The rows whose source chunks must be computed or kept, each with its worker.
    needs: list[tuple[Ranges, Peer]] = field(default_factory=list)
    _planned: set[PieceId] = field(default_factory=set)

    def plan(self) -> None:
        """Fill `steps` and `needs`, and mark the stripes that are whole as settled."""
        matrix = self.matrix
        open_stripes = []
        for index in sorted(matrix.unsettled):
            matrix.prune(index)
            misplaced = [p for p in matrix.pieces(index) if not self._needs_nothing(p)]
            if misplaced or (index in matrix.stale and self._missing_parity(index)):
                open_stripes.append((index, misplaced))
            else:
                matrix.unsettled.discard(index)
        for index, misplaced in open_stripes:
            for piece in misplaced:
                if piece.kind == "rows":
                    self._plan_rows(piece)
                elif self.slow or self._is_encoding(index):
                    continue
                elif held := matrix.reachable(piece):
                    peak = 2 * matrix.nbytes(piece)
                    self._add(self._usable_worker(piece), piece, Copy, held, peak)
            self._plan_replicas(index)
        # A build of parity would wait for a slow link, and keep its worker from rows.
        for index, _ in () if self.slow or self.rows_only else open_stripes:
            self._plan_parity(index)

    def _usable_worker(self, piece: PieceId) -> Peer | None:
        """Return the worker assigned to a piece, if it can take on work."""
        worker = self.assigned[self.matrix.position(piece)]
        return worker if worker in self.able and worker not in self.slow else None

    def _needs_nothing(self, piece: PieceId) -> bool:
        matrix = self.matrix
        if not is_settled(matrix, piece, self.assigned[matrix.position(piece)]):
            return False
        # Rows rebuilt from parity carry rounding error, so reload them from A when it
        # is available.
        has_rounding = piece.kind == "rows" and matrix.contents[piece].rounding_error
        return not (has_rounding and self._can_reload(piece))

    def _can_reload(self, piece: PieceId) -> bool:
        """Return whether the source can give these rows now, with no rounding error."""
        ready = self.matrix.source_state(piece) == "ready"
        return ready and not self.matrix.source.rounding_error(self._rows(piece))

    def _rows(self, piece: PieceId) -> Ranges:
        return self.matrix.layout.stripes[piece.stripe].rows(piece.slot)

    def _is_encoding(self, index: int) -> bool:
        """Return whether the stripe's parity is being built. No piece moves then."""
        return _whole_parity(index) in self.in_progress

    def _add(
        self, worker: Peer | None, piece: PieceId, step_type: type, *rest: object
    ) -> None:
        """Plan a step, unless the worker is busy or the piece is being made already."""
        if worker and worker in self.free and piece not in self.in_progress:
            step = step_type(piece, self.new_serial(), *rest)
            self.steps.setdefault(worker, []).append(step)
            self._planned.add(piece)

    def _plan_rows(self, piece: PieceId) -> None:
        matrix, worker = self.matrix, self._usable_worker(piece)
        if worker is None or self._is_encoding(piece.stripe):
            return
        if worker in matrix.refusals.get(piece, ()):
            return
        # Copies wait for the first, so that A is read once.
        first = min(filter(self._usable_worker, matrix.copies_of(piece)))
        copies = not self.rows_only and (self.hurries_copies or matrix.available(piece))
        if piece == first or copies:
            self._restore(piece, worker)

    def _is_local(self, piece: PieceId, worker: Peer) -> bool:
        """Return whether the worker has A's chunks, so the piece takes no memory."""
        source = self.matrix.source
        if not source.persisted or self.matrix.source_state(piece) != "ready":
            return False
        return all(
            c.worker == worker for c in source.cuts(self._rows(piece), worker) or ()
        )

    def _load(self, piece: PieceId, worker: Peer, contents: RowChunks | None) -> None:
        """Plan to load rows from an earlier piece's chunks, or from the source."""
        if worker not in self.free or piece in self.in_progress:
            return
        matrix, source, rows = self.matrix, self.matrix.source, self._rows(piece)
        cuts = matrix.cuts(contents, worker) if contents else source.cuts(rows, worker)
        if cuts is None:
            return self._add(worker, piece, Send)
        checksum = contents.checksum if contents else None
        rounding_error = (
            contents.rounding_error if contents else source.rounding_error(rows)
        )
        shape = height(rows), matrix.layout.shape[1]
        redundant = matrix.budget.is_redundant(piece)
        self._add(worker, piece, Load, shape, cuts, redundant, checksum, rounding_error)

    def _restore(self, piece: PieceId, worker: Peer, replica: bool = False) -> None:
        """Plan to get rows onto a worker, in the best way that is open.

        Peeling is the last resort. It waits up to ``patience`` for a source that is on
        its way, and for as long if the worker is only to host a temporary ``replica``.
        """
        matrix, rows = self.matrix, self._rows(piece)
        contents = matrix.available(piece)
        if contents and not (
            self._can_reload(piece)
            if contents.rounding_error
            else self._is_local(piece, worker)
        ):
            return self._load(piece, worker, contents)
        state = matrix.source_state(piece)
        if state != "lost":
            self.needs.append((rows, worker))
        if state == "ready":
            return self._load(piece, worker, None)
        waited = self.now - matrix.waiting.setdefault(piece, self.now)
        if waited < self.patience and (state == "coming" or replica):
            return
        stripe = matrix.layout.stripes[piece.stripe]
        for kind in _BEST_FIRST if stripe.code else ():
            inputs = [
                h for h in self._codeword(piece.stripe, kind) if h.slot != piece.slot
            ]
            if kind in matrix.kinds and len(inputs) >= len(stripe.row_slots):
                changed = matrix.stale.get(piece.stripe, set())
                unchanged = [held for held in inputs if held.slot not in changed]
                used = unchanged if len(unchanged) >= len(stripe.row_slots) else inputs
                sizes = (matrix.nbytes(_piece_id(stripe, held, kind)) for held in used)
                self._add(worker, piece, Peel, stripe, kind, used, 2 * sum(sizes))
                return

    def _codeword(self, index: int, kind: PieceKind) -> Iterator[HeldPiece]:
        """Return the stripe's rows, and parity of one kind, that are within reach."""
        pieces = self.matrix.layout.pieces(index, [kind])
        return filter(None, map(self.matrix.reachable, pieces))

    def _missing_parity(self, index: int) -> list[PieceId]:
        """Return the parity that is missing or stale, and whose worker can take it."""
        return [
            piece
            for piece in self.matrix.pieces(index)
            if piece.kind != "rows"
            and self._usable_worker(piece)
            and (not self.matrix.reachable(piece) or index in self.matrix.stale)
        ]

    def _plan_replicas(self, index: int) -> None:
        """Host rows on another worker, if their own is away or full.

        Nothing is hosted while parity can cover for the rows, nor while an array of
        fixed size has too few workers to serve products.
        """
        matrix, layout = self.matrix, self.matrix.layout
        stripe = layout.stripes[index]

        def has_worker(piece: PieceId) -> bool:
            worker = self._usable_worker(piece)
            return bool(worker) and worker not in matrix.refusals.get(piece, ())

        away = [
            piece
            for piece in layout.pieces(index, ())
            if not matrix.budget.is_redundant(piece)
            and not any(
                matrix.reachable(copy)
                or (has_worker(copy) and matrix.budget.includes(copy))
                for copy in matrix.copies_of(piece)
            )
        ]
        if not away:
            return
        members = layout.sets[layout.set_of[stripe.positions[0]]]
        able = [peer for at in members if (peer := self.assigned[at]) in self.able]
        covered = (
            bool(stripe.code)
            and not self.needs_rows
            and all(
                len(list(self._codeword(index, kind))) >= len(stripe.row_slots)
                for kind in matrix.kinds
            )
        )
        too_few = len(able) < len(members) - layout.stragglers and not self.elastic
        if too_few or (covered and not self._missing_parity(index)):
            for piece in away:
                matrix.waiting.pop(piece, None)
            return
        for piece in away:
            refused = matrix.refusals.get(piece, {})
            anywhere = self.able if self.elastic or refused else ()
            if hosts := {*filter(None, able), *anywhere} - refused.keys() - self.slow:
                self._restore(piece, self._host(piece, hosts), replica=True)

    def _host(self, piece: PieceId, hosts: Set[Peer]) -> Peer:
        """Choose the worker that has most of the rows, or else the fewest pieces."""
        matrix, cuts = self.matrix, None
        if contents := matrix.available(piece):
            cuts = matrix.cuts(contents, min(hosts))
        elif matrix.source_state(piece) == "ready":
            cuts = matrix.source.cuts(self._rows(piece), min(hosts))
        has: Counter[Peer] = Counter()
        for cut in cuts or ():
            has[cut.worker] += cut.nbytes
        host = min(hosts, key=lambda peer: (-has[peer], self._piece_counts[peer], peer))
        self._piece_counts[host] += 1
        return host

    @cached_property
    def _piece_counts(self) -> Counter[Peer]:
        return Counter(held.worker for held in self.matrix.held.values())

    def _plan_parity(self, index: int) -> None:
        """Plan for one idle worker to encode the stripe. The others copy from it."""
        matrix = self.matrix
        lacking = self._missing_parity(index)
        if not lacking or self._is_encoding(index):
            return
        pieces = matrix.pieces(index)
        rows = [piece for piece in pieces if piece.kind == "rows"]
        inputs = list(filter(None, map(matrix.reachable, rows)))
        busy = any(
            piece in self.in_progress or piece in self._planned for piece in pieces
        )
        if busy or len(inputs) < len(rows):
            return
        for worker in map(self._usable_worker, lacking):
            if worker and worker in self.free and worker not in self.steps:
                parity = [piece for piece in pieces if piece.kind != "rows"]
                kept = {
                    piece: matrix.held[piece].digest
                    for piece in parity
                    if piece in matrix.held
                    and piece not in lacking
                    and index not in matrix.stale
                }
                serials = {piece: self.new_serial() for piece in parity}
                stripe = matrix.layout.stripes[index]
                largest = max(map(matrix.nbytes, rows))
                made = sum(largest * matrix.budget.widening(p.kind) for p in parity)
                slabs = 3 * len(rows) * min(largest, SLAB_BYTES)
                peak = int(made * (1.5 if matrix.sparse else 1) + slabs)
                self.steps[worker] = [
                    Encode(stripe, inputs, serials, kept, largest, peak)
                ]
                return


def is_settled(matrix: StoredMatrix, piece: PieceId, worker: Peer | None) -> bool:
    """Return whether a piece is on its assigned worker, or that worker refused it.

    In the second case the piece must be held by some other worker.
    """
    held = matrix.held.get(piece)
    return bool(
        held and (held.worker == worker or worker in matrix.refusals.get(piece, ()))
    )


def _piece_id(stripe: Stripe, held: HeldPiece, kind: PieceKind) -> PieceId:
    return PieceId(
        held.stripe, held.slot, "rows" if held.slot in stripe.row_slots else kind
    )


def _whole_parity(stripe: int) -> PieceId:
    """Return an id that stands for a stripe's `Encode` among the pieces in progress."""
    return PieceId(stripe, -1, "rows")


def pieces_of(step: Step) -> list[PieceId]:
    """Return the pieces that a step makes."""
    if isinstance(step, Encode):
        return [_whole_parity(step.inputs[0].stripe), *step.serials]
    return [step.piece]


def sources_of(step: Step) -> set[Peer]:
    """Return the workers that a step reads from."""
    match step:
        case Load(cuts=cuts):
            return {cut.worker for cut in cuts}
        case Copy(original=original):
            return {original.worker}
        case Peel(inputs=inputs) | Encode(inputs=inputs):
            return {held.worker for held in inputs}
    return set()
