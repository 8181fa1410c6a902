"""Records which worker has which piece, and selects the pieces for a product.

A *piece* is what one worker holds of a stripe, and its *slot* is its place there. In a
coded stripe the first s slots hold parity, and any k pieces give all the rows. In a
stripe of copies, any one does. `policy` decides which workers to do without, and
`WhoHas.select` finds the pieces that *cover* for them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

from dask_cpcode._stripes.layout import Layout, PieceId, PieceKind

#: Whatever names a worker: a peer on a cluster, and a number in the simulation.
Worker: TypeAlias = Any


class HeldPiece(NamedTuple):
    """One copy of a piece on a worker, as clients know it from the scheduler's report.

    Each copy that is ever made has a serial of its own, so a stale reference cannot
    name another.
    """

    worker: Worker
    serial: int
    stripe: int
    slot: int
    #: A digest of the exponents that a piece of parity was scaled by, and else 0.
    digest: int = 0


@dataclass(frozen=True, eq=False)
class Selection:
    """Pieces that together give every row that is wanted, each exactly once.

    It is immutable, and `WhoHas` hands the same one to many products.
    """

    pieces: tuple[HeldPiece, ...]
    #: The k pieces of each stripe that must be decoded.
    covered: Mapping[int, tuple[HeldPiece, ...]]

    @cached_property
    def by_worker(self) -> dict[Worker, tuple[HeldPiece, ...]]:
        return _by_worker(self.pieces)


def _by_worker(pieces: Iterable[HeldPiece]) -> dict[Worker, tuple[HeldPiece, ...]]:
    found: dict[Worker, list[HeldPiece]] = {}
    for piece in pieces:
        found.setdefault(piece.worker, []).append(piece)
    return {worker: tuple(held) for worker, held in found.items()}


@dataclass(frozen=True, eq=False)
class WhoHas:
    """The pieces of one set of workers that a product can choose among.

    It is a snapshot, with one kind of parity. The client makes a new one when the
    scheduler reports a change, and until then it caches its selections.
    """

    #: The pieces by stripe and then by slot, with None where no worker has one.
    stripes: Mapping[int, tuple[HeldPiece | None, ...]]
    #: The number of parity slots; None where all slots are copies.
    parity: int | None
    #: By stripe, the slots of rows that are wanted. None for all.
    wanted: Mapping[int, Set[int]] | None = None
    _selected: dict[object, Selection | None] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        layout: Layout,
        index: int,
        held: Mapping[PieceId, HeldPiece],
        kind: PieceKind,
        wanted: Mapping[int, Set[int]] | None = None,
    ) -> WhoHas:
        """Return the pieces of the set ``index``, with the parity of one kind.

        If that kind is "rows", it has no parity.
        """
        parity = None if layout.copies else layout.stragglers
        stripes = {
            at: tuple(
                held.get(PieceId(at, slot, kind if slot < (parity or 0) else "rows"))
                for slot in range(len(layout.stripes[at].positions))
            )
            for at in layout.stripes_by_set[index]
            if wanted is None or at in wanted
        }
        return cls(stripes, parity, wanted)

    @cached_property
    def everything(self) -> dict[Worker, tuple[HeldPiece, ...]]:
        """All the pieces of each worker, both rows and parity."""
        return _by_worker(p for slots in self.stripes.values() for p in slots if p)

    @cached_property
    def own_rows(self) -> dict[Worker, tuple[HeldPiece, ...]]:
        """The pieces that each worker is asked for while nobody is late."""
        rows = (
            piece
            for slots in self.stripes.values()
            for piece in (slots[:1] if self.parity is None else slots[self.parity :])
        )
        return _by_worker(filter(None, rows))

    def select(
        self,
        allowed: Mapping[Worker, int],
        costs: Mapping[int, int] | None = None,
    ) -> Selection | None:
        """Select rows where they can be had, and covers on the least busy workers.

        ``allowed`` limits how many pieces some workers may be asked for. Pieces with a
        cost, by serial, have been asked for already, and the cheapest is preferred.
        This returns None if some stripe has too few pieces left.
        """
        if costs:
            return self._select(allowed, costs)
        key = frozenset(allowed.items())
        if key not in self._selected:
            if len(self._selected) > 64:
                self._selected.clear()
            self._selected[key] = self._select(allowed, {})
        return self._selected[key]

    def _select(
        self, allowed: Mapping[Worker, int], costs: Mapping[int, int]
    ) -> Selection | None:
        load: Counter[Worker] = Counter()

        def may_ask(piece: HeldPiece | None) -> bool:
            return piece is not None and (
                piece.serial in costs
                or load[piece.worker] < allowed.get(piece.worker, 1 << 30)
            )

        def take(piece: HeldPiece | None) -> HeldPiece:
            assert piece is not None
            load[piece.worker] += piece.serial not in costs
            return piece

        def burden(piece: Any) -> tuple[int, bool, int]:
            slow = piece.worker in allowed
            return costs.get(piece.serial, 1 << 30), slow, load[piece.worker]

        first = self.parity or 0
        pieces: list[HeldPiece] = []
        short: list[tuple[int, list[HeldPiece], int]] = []
        # A slow worker's pieces go first to the stripes that have most need of them.
        for index, slots in sorted(
            self.stripes.items(),
            key=lambda item: sum(
                p is not None and p.worker not in allowed for p in item[1]
            ),
        ):
            rows = slots[:1] if self.parity is None else slots[first:]
            if self.wanted is not None and self.parity is not None:
                wanted = [slots[slot] for slot in sorted(self.wanted[index])]
                rows = tuple(wanted) if all(map(may_ask, wanted)) else rows
            had = [take(piece) for piece in rows if may_ask(piece)]
            pieces += had
            if len(had) < len(rows):
                short.append((index, had, len(rows) - len(had)))

        covered = {}
        for index, had, missing in sorted(short, key=lambda item: -item[2]):
            slots = self.stripes[index]
            spare = slots[1:] if self.parity is None else slots[:first]
            offers = sorted(filter(may_ask, spare), key=burden)
            if len(offers) < missing:
                return None
            covers = [take(piece) for piece in offers[:missing]]
            pieces += covers
            if self.parity is not None:
                covered[index] = (*covers, *had)
        return Selection(
            tuple(sorted(pieces, key=lambda p: (p.stripe, p.slot))), covered
        )
