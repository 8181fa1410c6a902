"""The next steps towards every piece being on the worker of its position."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from time import monotonic
from typing import NamedTuple

from dask_cpcode._cluster.messages import Copy, Encode, Load, Peel, Peer
from dask_cpcode._cluster.scheduler.stored_matrix import Contents, Table
from dask_cpcode._stripes.encoder import SLAB_BYTES
from dask_cpcode._stripes.layout import PieceId, PieceKind, Ranges, Stripe, height
from dask_cpcode._stripes.who_has import HeldPiece

#: Peeling takes the parity that loses least.
_BEST_FIRST: tuple[PieceKind, ...] = ("exact", "wide", "float")


class Send(NamedTuple):
    """A step that the client takes: it sends rows from its memory."""

    piece: PieceId
    serial: int


Step = Load | Copy | Peel | Encode | Send


@dataclass
class Planner:
    """One look at a table. Rows come first, as products can start with them."""

    table: Table
    homes: Sequence[Peer | None]
    #: The pieces that builds are making already.
    in_progress: Set[PieceId]
    #: The workers that respond, and whose builds do not keep failing.
    able: Set[Peer]
    #: The workers that can start a build now.
    free: Set[Peer]
    #: The workers with slow links, which get no rows while products wait for some.
    slow: Set[Peer]
    patience: float
    new_serial: Callable[[], int]
    #: Whether rows may go to any worker, however few are left.
    elastic: bool
    #: Whether every row must be within reach, though parity could cover for it.
    needs_rows: bool
    #: Whether the first copy of some rows is late, so that the others should not wait.
    hurries_copies: bool = False
    steps: dict[Peer, list[Step]] = field(default_factory=dict)
    #: Rows that wait for chunks, or are being loaded from them.
    needs: list[tuple[Ranges, Peer]] = field(default_factory=list)
    _planned: set[PieceId] = field(default_factory=set)

    def plan(self) -> None:
        """Fill `steps` and `needs`, and let the table drop what it is done with."""
        table = self.table
        open_stripes = []
        for index in sorted(table.unsettled):
            table.prune(index)
            astray = [p for p in table.pieces(index) if not self._at_home(p)]
            if astray or (index in table.stale and self._lacks_parity(index)):
                open_stripes.append((index, astray))
            else:
                table.unsettled.discard(index)
        for index, astray in open_stripes:
            for piece in astray:
                if piece.kind == "rows":
                    self._plan_rows(piece)
                elif self.slow or self._encoding(index):
                    continue
                elif held := table.reachable(piece):
                    self._add(
                        self._home(piece), piece, Copy, held, 2 * table.nbytes(piece)
                    )
            self._plan_guests(index)
        # A build of parity would wait for a slow link, and keep its worker from rows.
        for index, _ in () if self.slow else open_stripes:
            self._plan_parity(index)

    def _home(self, piece: PieceId) -> Peer | None:
        """The worker of a piece's position, if it can take on work."""
        home = self.homes[self.table.position(piece)]
        return home if home in self.able and home not in self.slow else None

    def _at_home(self, piece: PieceId) -> bool:
        table = self.table
        if not is_settled(table, piece, self.homes[table.position(piece)]):
            return False
        # Peeled rows give way to A's own, once those are at hand again.
        worn = piece.kind == "rows" and table.contents[piece].drift
        return not (worn and self._renews(piece))

    def _renews(self, piece: PieceId) -> bool:
        table = self.table
        return table.source_state(piece) == "ready" and not table.source.drift(
            self._rows(piece)
        )

    def _rows(self, piece: PieceId) -> Ranges:
        return self.table.layout.stripes[piece.stripe].rows(piece.slot)

    def _encoding(self, index: int) -> bool:
        """Whether the stripe's parity is being built. Its pieces then stay put."""
        return _whole_parity(index) in self.in_progress

    def _add(
        self, worker: Peer | None, piece: PieceId, step_type: type, *rest: object
    ) -> None:
        if worker and worker in self.free and piece not in self.in_progress:
            step = step_type(piece, self.new_serial(), *rest)
            self.steps.setdefault(worker, []).append(step)
            self._planned.add(piece)

    def _plan_rows(self, piece: PieceId) -> None:
        table, home = self.table, self._home(piece)
        if home is None or self._encoding(piece.stripe):
            return
        if home in table.refusals.get(piece, ()):
            return
        # Copies wait for the first, so that A is read once.
        first = min(filter(self._home, table.twins(piece)))
        if piece == first or self.hurries_copies or table.at_hand(piece):
            self._restore(piece, home)

    def _is_local(self, piece: PieceId, worker: Peer) -> bool:
        """Whether the worker has A's chunks, so that the piece takes no memory."""
        source = self.table.source
        if not source.persisted or self.table.source_state(piece) != "ready":
            return False
        return all(
            c.worker == worker for c in source.cuts(self._rows(piece), worker) or ()
        )

    def _load(self, piece: PieceId, worker: Peer, contents: Contents | None) -> None:
        """From chunks that an earlier piece has, or else from the source."""
        if worker not in self.free or piece in self.in_progress:
            return
        table, source, rows = self.table, self.table.source, self._rows(piece)
        cuts = table.cuts(contents, worker) if contents else source.cuts(rows, worker)
        if cuts is None:
            return self._add(worker, piece, Send)
        checksum = contents.checksum if contents else None
        drift = contents.drift if contents else source.drift(rows)
        shape = height(rows), table.layout.shape[1]
        redundant = table.budget.is_redundant(piece)
        self._add(worker, piece, Load, shape, cuts, redundant, checksum, drift)

    def _restore(self, piece: PieceId, worker: Peer, guest: bool = False) -> None:
        """From its chunks, from A, or else from the stripe, which adds rounding."""
        table, rows = self.table, self._rows(piece)
        contents = table.at_hand(piece)
        if contents and not (
            self._renews(piece) if contents.drift else self._is_local(piece, worker)
        ):
            return self._load(piece, worker, contents)
        state = table.source_state(piece)
        if state != "lost":
            self.needs.append((rows, worker))
        if state == "ready":
            return self._load(piece, worker, None)
        waited = monotonic() - table.waiting.setdefault(piece, monotonic())
        if waited < self.patience and (state == "coming" or guest):
            return
        stripe = table.layout.stripes[piece.stripe]
        for kind in _BEST_FIRST if stripe.code else ():
            inputs = [
                h for h in self._codeword(piece.stripe, kind) if h.slot != piece.slot
            ]
            if kind in table.kinds and len(inputs) >= len(stripe.row_slots):
                moved = table.stale.get(piece.stripe, set())
                firm = [held for held in inputs if held.slot not in moved]
                used = firm if len(firm) >= len(stripe.row_slots) else inputs
                sizes = (table.nbytes(_id(stripe, held, kind)) for held in used)
                self._add(worker, piece, Peel, stripe, kind, used, 2 * sum(sizes))
                return

    def _codeword(self, index: int, kind: PieceKind) -> Iterator[HeldPiece]:
        pieces = self.table.layout.pieces(index, [kind])
        return filter(None, map(self.table.reachable, pieces))

    def _lacks_parity(self, index: int) -> list[PieceId]:
        """The parity that could go to its worker, if it were built."""
        return [
            piece
            for piece in self.table.pieces(index)
            if piece.kind != "rows"
            and self._home(piece)
            and (not self.table.reachable(piece) or index in self.table.stale)
        ]

    def _plan_guests(self, index: int) -> None:
        """Put rows whose worker is away, or full, on another one.

        Parity covers for them instead, where it can.
        """
        table, layout = self.table, self.table.layout
        stripe = layout.stripes[index]

        def has_home(piece: PieceId) -> bool:
            home = self._home(piece)
            return bool(home) and home not in table.refusals.get(piece, ())

        away = [
            piece
            for piece in layout.pieces(index, ())
            if not table.budget.is_redundant(piece)
            and not any(
                table.reachable(twin)
                or (has_home(twin) and table.budget.includes(twin))
                for twin in table.twins(piece)
            )
        ]
        if not away:
            return
        members = layout.sets[layout.set_of[stripe.positions[0]]]
        able = [peer for at in members if (peer := self.homes[at]) in self.able]
        covered = (
            bool(stripe.code)
            and not self.needs_rows
            and all(
                len(list(self._codeword(index, kind))) >= len(stripe.row_slots)
                for kind in table.kinds
            )
        )
        too_few = len(able) < len(members) - layout.stragglers and not self.elastic
        if too_few or (covered and not self._lacks_parity(index)):
            for piece in away:
                table.waiting.pop(piece, None)
            return
        for piece in away:
            refused = table.refusals.get(piece, {})
            anywhere = self.able if self.elastic or refused else ()
            if hosts := {*filter(None, able), *anywhere} - refused.keys() - self.slow:
                self._restore(piece, self._host(piece, hosts), guest=True)

    def _host(self, piece: PieceId, hosts: Set[Peer]) -> Peer:
        """The one that has most of the rows already, or else the fewest pieces."""
        table, cuts = self.table, None
        if contents := table.at_hand(piece):
            cuts = table.cuts(contents, min(hosts))
        elif table.source_state(piece) == "ready":
            cuts = table.source.cuts(self._rows(piece), min(hosts))
        has: Counter[Peer] = Counter()
        for cut in cuts or ():
            has[cut.worker] += cut.nbytes
        host = min(hosts, key=lambda peer: (-has[peer], self._loads[peer], peer))
        self._loads[host] += 1
        return host

    @cached_property
    def _loads(self) -> Counter[Peer]:
        return Counter(held.worker for held in self.table.held.values())

    def _plan_parity(self, index: int) -> None:
        table = self.table
        lacking = self._lacks_parity(index)
        if not lacking or self._encoding(index):
            return
        pieces = table.pieces(index)
        rows = [piece for piece in pieces if piece.kind == "rows"]
        inputs = list(filter(None, map(table.reachable, rows)))
        busy = any(
            piece in self.in_progress or piece in self._planned for piece in pieces
        )
        if busy or len(inputs) < len(rows):
            return
        for home in map(self._home, lacking):
            if home and home in self.free and home not in self.steps:
                parity = [piece for piece in pieces if piece.kind != "rows"]
                kept = {
                    piece: table.held[piece].digest
                    for piece in parity
                    if piece in table.held
                    and piece not in lacking
                    and index not in table.stale
                }
                serials = {piece: self.new_serial() for piece in parity}
                stripe = table.layout.stripes[index]
                largest = max(map(table.nbytes, rows))
                made = sum(largest * table.budget.widening(p.kind) for p in parity)
                slabs = 3 * len(rows) * min(largest, SLAB_BYTES)
                peak = int(made * (1.5 if table.sparse else 1) + slabs)
                self.steps[home] = [
                    Encode(stripe, inputs, serials, kept, largest, peak)
                ]
                return


def is_settled(table: Table, piece: PieceId, home: Peer | None) -> bool:
    """Whether a piece is on its own worker, or elsewhere as that one has no room."""
    held = table.held.get(piece)
    return bool(held and (held.worker == home or home in table.refusals.get(piece, ())))


def _id(stripe: Stripe, held: HeldPiece, kind: PieceKind) -> PieceId:
    return PieceId(
        held.stripe, held.slot, "rows" if held.slot in stripe.row_slots else kind
    )


def _whole_parity(stripe: int) -> PieceId:
    """Stands for a stripe's encoding among the pieces that are in progress."""
    return PieceId(stripe, -1, "rows")


def pieces_of(step: Step) -> list[PieceId]:
    if isinstance(step, Encode):
        return [_whole_parity(step.inputs[0].stripe), *step.serials]
    return [step.piece]


def sources_of(step: Step) -> set[Peer]:
    match step:
        case Load(cuts=cuts):
            return {cut.worker for cut in cuts}
        case Copy(original=original):
            return {original.worker}
        case Peel(inputs=inputs) | Encode(inputs=inputs):
            return {held.worker for held in inputs}
    return set()


def assign_spares(
    homes: Sequence[Peer | None],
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
    taken, placed = set(homes), list(homes)
    free = [spare for spare in spares if spare not in taken]
    vacant = [position for position, home in enumerate(homes) if home is None]
    suspects = {hosts[home] for at in overdue if (home := homes[at])}
    chosen = {}
    for position in [*vacant, *sorted(overdue)][: len(free)]:
        members = next(members for members in sets if position in members)
        others = filter(None, (placed[at] for at in members if at != position))
        load = Counter(hosts[other] for other in others)
        spare = min(free, key=lambda one: (hosts[one] in suspects, load[hosts[one]]))
        free.remove(spare)
        placed[position] = chosen[position] = spare
    return chosen
