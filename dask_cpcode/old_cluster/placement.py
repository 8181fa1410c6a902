"""Where the shares of one side are, and the repairs that keep them all there."""

from __future__ import annotations

import asyncio
import logging
import uuid
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Any

from dask.typing import Key

from dask_cpcode.old_cluster import decisions, internals
from dask_cpcode.old_cluster.builds import Build, Sources
from dask_cpcode.old_cluster.decisions import Method, SourceState
from dask_cpcode.old_cluster.internals import Message, SchedulerAccess
from dask_cpcode.old_cluster.protocols import Annotations, Recipe, Share
from dask_cpcode.old_cluster.roster import Roster

logger = logging.getLogger("dask_cpcode")

#: Failed builds in a row on one worker, before a position counts as lost.
_MAX_FAILURES = 5


@dataclass
class Context:
    """What the two sides of an array have in common."""

    access: SchedulerAccess
    roster: Roster
    wake: Callable[[], None]
    #: Submits ``(owner, tasks, keys, annotations)`` away from stragglers.
    submit: Callable[[str, dict[Key, Any], list[Key], Annotations], None]
    #: The name under which the scheduler holds our keys.
    owner: str
    #: The aliases of the workers that may hold shares; None for all.
    pool: frozenset[str] | None
    patience: float
    #: The client that has A in its memory, while it is connected.
    feeder: str | None


@dataclass
class _Slot:
    worker: str | None
    build: Build | None = None
    #: A finished share that left its position, kept until the next one is ready.
    parked: Build | None = None
    parked_at: float = 0.0
    shun_source: bool = False
    failures: int = 0
    retry_at: float = 0.0


class Placement:
    def __init__(
        self, context: Context, recipe: Recipe, workers: Sequence[str | None]
    ) -> None:
        self._context = context
        self._access, self._roster = context.access, context.roster
        self._recipe = recipe
        self._slots = [_Slot(worker) for worker in workers]
        self._fingerprint: int | None = None
        self._source_fault: str | None = None
        self._error: bytes | None = None
        self._losses: deque[str] = deque(maxlen=len(workers))

    @property
    def holders(self) -> list[str | None]:
        return [slot.worker for slot in self._slots]

    @property
    def settled(self) -> bool:
        return all(slot.build and slot.build.ready for slot in self._slots)

    def build_named(self, name: str) -> Build | None:
        builds = (slot.build for slot in self._slots)
        return next((build for build in builds if build and build.name == name), None)

    def update(self, preferred: Sequence[str | None]) -> None:
        """Take one step towards n ready shares on n workers."""
        for position, slot in enumerate(self._slots):
            self._observe(position, slot)
        if self.settled and self._roster.responsive.issuperset(self.holders):
            return
        source, reachable = self._source_state(), self._reachable()
        self._move(source, reachable, dict(enumerate(preferred)))
        methods: dict[int, Method] = {}
        for position, slot in enumerate(self._slots):
            self._drop_dead_ends(slot, source, reachable)
            if (
                slot.build is None
                and slot.worker in self._roster.responsive
                and slot.failures < _MAX_FAILURES
                and monotonic() >= slot.retry_at
            ):
                state = "stuck" if slot.shun_source and source == "ready" else source
                if method := self._method(position, state, reachable):
                    methods[position] = method
        if methods:
            self._start(methods, reachable)

    def suspect(self, name: str) -> None:
        """Look again at a share whose worker failed a product."""
        if (build := self.build_named(name)) and build.ready:
            self._inspect_soon(build)

    def source_failed(self, fault: str, error: bytes | None = None) -> None:
        self._source_fault, self._error = fault, error or self._error
        logger.warning("Shares can no longer be built from A: %s.", fault)

    def restart(self) -> None:
        self.release()
        self._slots = [_Slot(None) for _ in self._slots]
        self._source_fault = self._error = None
        self._losses.clear()
        self._losses.append("client.restart() wiped every worker")

    def release(self) -> None:
        for slot in self._slots:
            self._drop(slot)
            self._unpark(slot)

    def report(self) -> Message:
        shares = [self._share(slot) for slot in self._slots]
        fault = None
        if not self.settled and self._source_state() == "lost":
            fault = self._source_fault or (
                "the client that held A in its memory has gone"
                if self._recipe.needs is None
                else "its data was scattered, and is lost with its workers"
            )
            kept = {
                at for at, slot in enumerate(self._slots) if slot.build or slot.parked
            }
            if not self._recipe.suffices(kept):
                shares = [
                    share if at in kept else share._replace(status="lost")
                    for at, share in enumerate(shares)
                ]
        return {
            "shares": [tuple(share) for share in shares],
            "losses": list(self._losses),
            "source_fault": fault,
            # An error is the whole story only if A has never been encoded.
            "error": self._error if not self._losses else None,
        }

    def _share(self, slot: _Slot) -> Share:
        if slot.worker is None:
            return Share("vacant")
        name = self._roster.workers[slot.worker].name
        where = (slot.worker, name, slot.worker in self._roster.responsive)
        build = slot.build
        if build is None:
            return Share(
                "building" if slot.failures < _MAX_FAILURES else "lost", *where
            )
        return Share(
            "ready" if build.ready else "building",
            *where,
            build.name,
            wants_feed=not (build.submitted or build.ready),
            pieces_built=build.pieces_built,
            nbytes=build.nbytes,
            drift=build.drift,
        )

    def _observe(self, position: int, slot: _Slot) -> None:
        if slot.parked and not slot.parked.intact():
            self._unpark(slot)
        if slot.worker is None:
            return
        status = self._roster.workers.get(slot.worker)
        if status is None or status.leaving:
            self._note_loss(position, slot, "retired" if status else "is gone")
            self._drop(slot, park=True)
            slot.worker = None
        build = slot.build
        if build is None or build.ready or build.inspection:
            return
        build.count_pieces()
        if build.pieces_built == len(build.keys):
            self._inspect_soon(build)
        elif error := build.error():
            if build.method == "source":
                cause = internals.load_error(error)
                self.source_failed(f"computing it raised {cause!r}", error)
                self._drop(slot)
            else:
                self._fail(slot, error)
        elif build.forgotten():
            self._drop(slot)

    def _move(
        self,
        source: SourceState,
        reachable: set[int],
        preferred: Mapping[int, str | None],
    ) -> None:
        roster, pool = self._roster, self._context.pool
        spares = sorted(
            (
                address
                for address in roster.responsive
                if pool is None or pool.intersection(roster.aliases(address))
            ),
            key=lambda address: roster.workers[address].nbytes,
        )
        overdue = {
            position
            for position, slot in enumerate(self._slots)
            if slot.worker is not None
            and (
                roster.unresponsive_for(slot.worker) > self._context.patience
                or slot.failures >= _MAX_FAILURES
            )
            and self._method(
                position, "ready" if source == "ready" else "lost", reachable
            )
        }
        moves = decisions.assign_spares(self.holders, overdue, spares, preferred)
        for position, address in moves.items():
            slot = self._slots[position]
            if slot.worker is not None:
                self._note_loss(position, slot, "stopped responding")
            self._drop(slot, park=True)
            slot.worker, slot.failures = address, 0
            logger.info("Position %d moves to %s.", position, address)

    def _drop_dead_ends(
        self, slot: _Slot, source: SourceState, reachable: set[int]
    ) -> None:
        now, patience = monotonic(), self._context.patience
        computable = source == "ready" and self._recipe.needs is not None
        if computable and slot.worker is None and now - slot.parked_at > patience:
            # With A at hand, a share need not burden a worker that has its own.
            self._unpark(slot)
        build = slot.build
        if build is None or build.method != "source" or build.ready or build.inspection:
            return
        if not build.submitted:
            if source == "lost":
                self._drop(slot)
        elif (
            now - build.started > patience
            and build.worker in self._roster.responsive
            and len(self._roster.responsive) < len(self._roster.workers)
            and self._recipe.suffices(reachable)
        ):
            # Its input is likely on the worker that is silent.
            slot.shun_source = True
            self._drop(slot)

    def _method(
        self, position: int, source: SourceState, found: set[int]
    ) -> Method | None:
        return decisions.build_method(position, source, found, self._recipe.suffices)

    def _source_state(self) -> SourceState:
        needs = self._recipe.needs
        if self._source_fault:
            return "lost"
        if needs is None:
            return "ready" if self._context.feeder else "lost"
        if not all(map(self._access.knows, needs)):
            return "lost"
        held = filter(None, map(self._access.holders, needs))
        return (
            "stuck" if any(map(self._roster.responsive.isdisjoint, held)) else "ready"
        )

    def _finished(self, slot: _Slot) -> Build | None:
        return slot.build if slot.build and slot.build.ready else slot.parked

    def _holder(self, key: Key) -> str | None:
        """A worker that can hand ``key`` over. A retiring or paused one can."""
        for address in self._access.holders(key):
            status = self._roster.workers[address]
            if address in self._roster.responsive or not (
                status.running or status.silent
            ):
                return address
        return None

    def _reachable(self) -> set[int]:
        return {
            position
            for position, slot in enumerate(self._slots)
            if (build := self._finished(slot)) and all(map(self._holder, build.keys))
        }

    def _sources(self, positions: set[int], index: int) -> Sources:
        builds = {at: self._finished(self._slots[at]) for at in positions}
        keys = {at: build.keys[index] for at, build in builds.items() if build}
        return {
            at: (held, key) for at, key in keys.items() if (held := self._holder(key))
        }

    def _start(self, methods: Mapping[int, Method], reachable: set[int]) -> None:
        recipe, owner = self._recipe, self._context.owner
        tasks: dict[Key, Any] = {}
        notes: Annotations = {}
        encoded: dict[int, list[Key]] = {}
        from_source = [at for at, method in methods.items() if method == "source"]
        if from_source and recipe.needs is not None:
            tasks, notes, encoded = recipe.graph(
                f"0{uuid.uuid4().hex[:15]}", from_source
            )
        keys = []
        for position, method in methods.items():
            slot = self._slots[position]
            assert slot.worker is not None
            build = Build(
                self._access, owner, slot.worker, position, recipe.pieces, method
            )
            if position in encoded:
                build.bind(build.holding(encoded[position]), tasks, notes)
            elif method != "source":
                used = {position} if method == "copy" else reachable
                sources = [self._sources(used, at) for at in range(recipe.pieces)]
                build.bind(build.peeling(recipe, position, sources), tasks, notes)
            slot.build = build
            keys += build.keys if build.submitted else []
        if keys:
            self._context.submit(owner, tasks, keys, notes)

    def _inspect_soon(self, build: Build) -> None:
        if build.inspection is None:
            build.inspection = asyncio.create_task(self._inspect(build))

    async def _inspect(self, build: Build) -> None:
        """Check that a share is whole, and of the same A as the others."""
        try:
            reply = await self._access.call(
                build.worker, action="inspect", share=build.name, pieces=len(build.keys)
            )
        except OSError:
            await asyncio.sleep(0.2)
            return
        finally:
            build.inspection = None
            self._context.wake()
        position, slot = next(p for p in enumerate(self._slots) if p[1].build is build)
        if "fingerprint" not in reply:
            if build.ready:
                self._note_loss(position, slot, "lost its share")
                self._drop(slot, park="missing" in reply)
            else:
                self._fail(slot, reply.get("error"))
        elif self._fingerprint not in (None, reply["fingerprint"]):
            self.source_failed("it gave other values when it was computed again")
            self._drop(slot)
        else:
            self._fingerprint = reply["fingerprint"]
            build.ready, build.drift = True, reply["drift"]
            slot.failures, slot.shun_source = 0, False
            self._unpark(slot)

    def _fail(self, slot: _Slot, error: bytes | None) -> None:
        cause = internals.load_error(error) if error else "pieces are missing"
        logger.warning("Could not build a share on %s: %r", slot.worker, cause)
        slot.failures += 1
        slot.retry_at = monotonic() + slot.failures / 2
        if slot.build and slot.build.method == "copy" and slot.failures > 1:
            self._unpark(slot)
        if slot.failures == _MAX_FAILURES:
            self._losses.append(f"building a share on {slot.worker} raised {cause!r}")
        self._drop(slot)

    def _note_loss(self, position: int, slot: _Slot, what: str) -> None:
        self._losses.append(f"{slot.worker} (position {position}) {what}")
        logger.info("%s.", self._losses[-1])

    def _drop(self, slot: _Slot, park: bool = False) -> None:
        build, slot.build = slot.build, None
        if build and park and build.ready and build.intact():
            if build.inspection:
                build.inspection.cancel()
            slot.parked, slot.parked_at = build, monotonic()
        elif build:
            build.release()

    def _unpark(self, slot: _Slot) -> None:
        parked, slot.parked = slot.parked, None
        if parked:
            parked.release()
