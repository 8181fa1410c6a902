"""The next steps towards every piece being on the worker of its position."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import dataclass, field
from time import monotonic
from typing import NamedTuple

from dask_cpcode._cluster.messages import Copy, Encode, Load, Peel, Peer
from dask_cpcode._cluster.scheduler.table import Table
from dask_cpcode._stripes.holdings import Held
from dask_cpcode._stripes.layout import Form, PieceId, Ranges, height

#: Peeling takes the parity that loses least.
_BEST_FIRST: tuple[Form, ...] = ("exact", "wide", "float")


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
    claimed: Set[PieceId]
    #: The workers that respond, and whose builds do not keep failing.
    able: Set[Peer]
    #: The workers that can start a build now.
    free: Set[Peer]
    patience: float
    new_serial: Callable[[], int]
    steps: dict[Peer, list[Step]] = field(default_factory=dict)
    #: Rows that wait for chunks, or are being loaded from them.
    needs: list[tuple[Ranges, Peer]] = field(default_factory=list)
    _planned: set[PieceId] = field(default_factory=set)
    _guests: Counter[Peer] = field(default_factory=Counter)

    def plan(self) -> None:
        table = self.table
        open_stripes = []
        for index in sorted(table.unsettled):
            astray = [
                piece for piece in table.pieces(index) if not self._at_home(piece)
            ]
            if astray or index in table.stale:
                open_stripes.append((index, astray))
            else:
                table.unsettled.discard(index)
        for index, astray in open_stripes:
            for piece in astray:
                if piece.form == "rows":
                    self._plan_rows(piece)
                elif (held := table.reachable(piece)) and not self._encoding(index):
                    self._add(self._home(piece), piece, Copy, held)
            self._plan_guests(index)
        for index, _ in open_stripes:
            self._plan_parity(index)

    def _home(self, piece: PieceId) -> Peer | None:
        """The worker of a piece's position, if it can take on work."""
        home = self.homes[self.table.position(piece)]
        return home if home in self.able else None

    def _at_home(self, piece: PieceId) -> bool:
        record = self.table.records.get(piece)
        if not record or record.held.worker != self.homes[self.table.position(piece)]:
            return False
        # Peeled rows give way to A's own, once those are at hand again.
        return not (record.drift and self._source_state(piece) == "ready")

    def _rows(self, piece: PieceId) -> Ranges:
        return self.table.layout.stripes[piece.stripe].rows(piece.slot)

    def _source_state(self, piece: PieceId) -> str:
        return self.table.source.state(self._rows(piece))

    def _encoding(self, index: int) -> bool:
        """Whether the stripe's parity is being built. Its pieces then stay put."""
        return PieceId(index, -1, "rows") in self.claimed

    def _add(
        self, worker: Peer | None, piece: PieceId, kind: type, *rest: object
    ) -> None:
        if worker and worker in self.free and piece not in self.claimed:
            step = kind(piece, self.new_serial(), *rest)
            self.steps.setdefault(worker, []).append(step)
            self._planned.add(piece)

    def _plan_rows(self, piece: PieceId) -> None:
        table, home = self.table, self._home(piece)
        if home is None or self._encoding(piece.stripe):
            return
        stripe = table.layout.stripes[piece.stripe]
        twins = [piece]
        if stripe.code is None:
            twins += [piece._replace(slot=slot) for slot in stripe.row_slots]
        original = next(filter(None, map(table.reachable, twins)), None)
        if original and original.worker != home and not self._is_local(piece, home):
            self._add(home, piece, Copy, original)
        elif original or stripe.code or piece == next(filter(self._home, twins[1:])):
            self._restore(piece, home)

    def _is_local(self, piece: PieceId, home: Peer) -> bool:
        """Whether the worker has the chunks, so that the piece takes no memory."""
        if self._source_state(piece) != "ready":
            return False
        cuts = self.table.source.cuts(self._rows(piece), home)
        return cuts is not None and all(cut.worker == home for cut in cuts)

    def _restore(self, piece: PieceId, worker: Peer, guest: bool = False) -> None:
        """From A if it can be had, and else from the stripe, which adds rounding."""
        table, rows = self.table, self._rows(piece)
        state = self._source_state(piece)
        if state != "lost":
            self.needs.append((rows, worker))
        if state == "ready":
            if worker in self.free and piece not in self.claimed:
                cuts = table.source.cuts(rows, worker)
                shape = (height(rows), table.layout.shape[1])
                how = (Send,) if cuts is None else (Load, shape, cuts)
                self._add(worker, piece, *how)
            return
        waited = monotonic() - table.waiting.setdefault(piece, monotonic())
        if waited < self.patience and (state == "coming" or guest):
            return
        stripe = table.layout.stripes[piece.stripe]
        for form in _BEST_FIRST if stripe.code else ():
            inputs = [
                h for h in self._codeword(piece.stripe, form) if h.slot != piece.slot
            ]
            if form in table.forms and len(inputs) >= len(stripe.row_slots):
                moved = table.stale.get(piece.stripe, set())
                firm = [held for held in inputs if held.slot not in moved]
                used = firm if len(firm) >= len(stripe.row_slots) else inputs
                self._add(worker, piece, Peel, stripe, form, used)
                return

    def _codeword(self, index: int, form: Form) -> Iterator[Held]:
        pieces = self.table.layout.pieces(index, [form])
        return filter(None, map(self.table.reachable, pieces))

    def _lacks_parity(self, index: int) -> list[PieceId]:
        """The parity that could go to its worker, if it were built."""
        return [
            piece
            for piece in self.table.pieces(index)
            if piece.form != "rows"
            and self._home(piece)
            and (not self.table.reachable(piece) or index in self.table.stale)
        ]

    def _plan_guests(self, index: int) -> None:
        """Put rows whose worker is away on another one, if parity cannot cover them."""
        table, layout = self.table, self.table.layout
        stripe = layout.stripes[index]
        away = [
            piece
            for piece in layout.pieces(index, ())
            if not self._home(piece) and not table.reachable(piece)
        ]
        if not away or stripe.code is None:
            return
        hosts = [self.homes[position] for position in stripe.positions]
        able = [peer for peer in hosts if peer in self.able]
        covered = not table.needs_rows and all(
            len(list(self._codeword(index, form))) >= stripe.code.k
            for form in table.forms
        )
        if len(able) < stripe.code.k or (covered and not self._lacks_parity(index)):
            for piece in away:
                table.waiting.pop(piece, None)
            return
        for piece in away:
            host = min(able, key=self._guests.__getitem__)  # type: ignore[arg-type]
            assert host is not None
            self._guests[host] += 1
            self._restore(piece, host, guest=True)

    def _plan_parity(self, index: int) -> None:
        table = self.table
        lacking = self._lacks_parity(index)
        if not lacking or self._encoding(index):
            return
        pieces = table.pieces(index)
        rows = [piece for piece in pieces if piece.form == "rows"]
        inputs = list(filter(None, map(table.reachable, rows)))
        busy = any(piece in self.claimed or piece in self._planned for piece in pieces)
        if busy or len(inputs) < len(rows):
            return
        for home in map(self._home, lacking):
            if home and home in self.free and home not in self.steps:
                parity = [piece for piece in pieces if piece.form != "rows"]
                kept = {
                    piece: table.records[piece].held.digest
                    for piece in parity
                    if piece in table.records
                    and piece not in lacking
                    and index not in table.stale
                }
                serials = {piece: self.new_serial() for piece in parity}
                stripe = table.layout.stripes[index]
                self.steps[home] = [Encode(stripe, inputs, serials, kept)]
                return


def claims_of(step: Step) -> list[PieceId]:
    if isinstance(step, Encode):
        return [PieceId(step.inputs[0].stripe, -1, "rows"), *step.serials]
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
    homes: Sequence[Peer | None], overdue: Set[int], spares: Sequence[Peer]
) -> dict[int, Peer]:
    """New workers for vacant positions, then for those whose worker is ``overdue``.

    No worker gets two positions: they would fail together.
    """
    taken = set(homes)
    free = [spare for spare in spares if spare not in taken]
    vacant = [position for position, home in enumerate(homes) if home is None]
    return dict(zip([*vacant, *sorted(overdue)], free, strict=False))
