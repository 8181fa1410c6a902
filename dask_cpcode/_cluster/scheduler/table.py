"""Where the pieces of one table are, and what became of the steps that make them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from distributed import Scheduler

from dask_cpcode._cluster import internals
from dask_cpcode._cluster.messages import Copy, Encode, Peel, Peer, Stored, piece_key
from dask_cpcode._cluster.scheduler.sources import Source
from dask_cpcode._cluster.scheduler.workers import WorkerMonitor, peer_of
from dask_cpcode._stripes import parity
from dask_cpcode._stripes.holdings import Held
from dask_cpcode._stripes.layout import Layout, PieceId


@dataclass(frozen=True)
class Record:
    held: Held
    nbytes: int
    #: How far repairs may have moved the rows, relative to their norms.
    drift: float = 0.0


class Table:
    """Each piece has one key. A new copy gets a new one, and the old key is released.

    Dask may move a key or add replicas of it. A piece that is not on the worker of
    its position still serves products, while a copy is made for that worker.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        monitor: WorkerMonitor,
        holds: internals.Holds,
        token: str,
        layout: Layout,
        source: Source,
    ) -> None:
        self._scheduler, self._monitor, self._token = scheduler, monitor, token
        self._holds = holds
        self.layout = layout
        self.source = source
        self.forms = layout.forms
        self.records: dict[PieceId, Record] = {}
        #: The stripes that may need work.
        self.unsettled = set(range(len(layout.stripes)))
        #: By stripe, the slots whose rows have changed a little since its parity.
        self.stale: dict[int, set[int]] = {}
        #: Since when each piece has waited for the source.
        self.waiting: dict[PieceId, float] = {}
        #: Whether products come that parity cannot cover.
        self.needs_rows = False
        self.sparse = False
        self.ever_loaded = False
        self._checksums: dict[tuple[int, int], int] = {}
        self._drifts: dict[PieceId, float] = {}

    def pieces(self, index: int) -> list[PieceId]:
        return self.layout.pieces(index, self.forms)

    def position(self, piece: PieceId) -> int:
        return self.layout.stripes[piece.stripe].positions[piece.slot]

    def reachable(self, piece: PieceId) -> Held | None:
        record = self.records.get(piece)
        if record and record.held.worker in self._monitor.reachable:
            return record.held
        return None

    def locate(self, homes: list[Peer | None]) -> None:
        """Catch up with where Dask has the keys."""
        for piece, record in list(self.records.items()):
            task = self._scheduler.tasks.get(piece_key(self._token, record.held.serial))
            holders = [peer_of(state) for state in task.who_has or ()] if task else []
            home = homes[self.position(piece)]
            if not holders:
                self.drop(piece)
                continue
            best = home if home in holders else max(holders, key=self._rank)
            if best != record.held.worker:
                self.records[piece] = replace(
                    record, held=record.held._replace(worker=best)
                )
        self.unsettled = set(range(len(self.layout.stripes)))

    def _rank(self, peer: Peer) -> tuple[bool, bool, Peer]:
        return peer in self._monitor.responsive, peer in self._monitor.reachable, peer

    def drop(self, piece: PieceId) -> None:
        if record := self.records.pop(piece, None):
            self.release(record.held.serial)
            self.unsettled.add(piece.stripe)

    def release(self, serial: int) -> None:
        self._holds.release([piece_key(self._token, serial)])

    def accept(self, worker: Peer, step: Any, stored: list[Stored]) -> None:
        """Take the pieces that one step has made, in place of older ones."""
        if not self._still_holds(step, stored):
            for made in stored:
                self.release(made.serial)
            return
        for piece, serial, nbytes, digest, sparse in stored:
            drift = 0.0
            if isinstance(step, Copy):
                drift = self._drifts.get(piece, 0.0)
            elif isinstance(step, Peel):
                drift = self._drifts[piece] = self._drift_after(step)
            if piece.form == "rows" and not isinstance(step, Copy):
                if drift or self._drifts.pop(piece, 0.0):
                    self.stale.setdefault(piece.stripe, set()).add(piece.slot)
                digest = 0
            self.drop(piece)
            self.waiting.pop(piece, None)
            held = Held(worker, serial, piece.stripe, piece.slot, digest)
            self.records[piece] = Record(held, nbytes, drift)
            self.sparse |= sparse
            self.unsettled.add(piece.stripe)
        if isinstance(step, Encode):
            self.stale.pop(step.inputs[0].stripe, None)

    def _still_holds(self, step: Any, stored: list[Stored]) -> bool:
        """Whether a step's result is of the same A as the other pieces."""
        if isinstance(step, Peel):
            return True
        if isinstance(step, Copy):
            record = self.records.get(step.piece)
            # A copy of a piece that has since been made anew is out of date.
            return step.piece.form == "rows" or (
                record.held.serial == step.original.serial
                if record
                else self._agrees(step.piece, step.original.digest)
            )
        if isinstance(step, Encode):
            return True
        piece, digest = stored[0].piece, stored[0].digest
        strip = self.layout.stripes[piece.stripe].strip_of(piece.slot)
        if self._checksums.setdefault((piece.stripe, strip), digest) == digest:
            return True
        self.source.fail("it gave other values when it was read again")
        self.source.changed = True
        return False

    def _agrees(self, piece: PieceId, digest: int) -> bool:
        others = (
            self.records.get(p)
            for p in self.pieces(piece.stripe)
            if p.form == piece.form
        )
        return all(record.held.digest == digest for record in others if record)

    def _drift_after(self, step: Peel) -> float:
        if step.form == "exact":
            return 0.0
        index = step.piece.stripe
        error = float(np.finfo(parity.dtype_of(step.form, self.layout.dtype)).eps)
        # Rows that have moved since the parity was built act as noise in it.
        moved = self.stale.get(index, set()) & {held.slot for held in step.inputs}
        error += sum(self._drifts.get(PieceId(index, at, "rows"), 0.0) for at in moved)
        amplification = step.stripe.code_of(step.form).amplification
        return math.hypot(self._drifts.get(step.piece, 0.0), amplification * error)

    def absent_rows(self) -> Iterator[PieceId]:
        """The rows that are on no worker, each once."""
        for index in self.unsettled:
            stripe = self.layout.stripes[index]
            rows = [PieceId(index, slot, "rows") for slot in stripe.row_slots]
            if stripe.code:
                yield from (piece for piece in rows if piece not in self.records)
            elif not any(piece in self.records for piece in rows):
                yield rows[0]

    def loss(self) -> str | None:
        """Why some rows can never be had again, if that is so."""
        for piece in self.absent_rows():
            stripe = self.layout.stripes[piece.stripe]
            kept = [p for p in self.pieces(piece.stripe) if p in self.records]
            if stripe.code and any(
                sum(p.form in ("rows", form) for p in kept) >= stripe.code.k
                for form in self.forms
            ):
                continue
            if self.source.state(stripe.rows(piece.slot)) == "lost":
                return self.source.fault or self.source.why_lost
        return None

    def close(self) -> None:
        for piece in list(self.records):
            self.drop(piece)
        self.source.close()
