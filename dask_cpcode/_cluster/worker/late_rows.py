"""Rebuilds a late worker's rows for a pass, and keeps them while passes use them.

The rows are decoded from this worker's parity and from the rest of their stripe, which
is fetched a few MB at a time. If there is room, they are kept for the next pass, as a
straggler tends to stay slow. Otherwise each run of rows is used and then dropped.
"""

from __future__ import annotations

import asyncio
import functools
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from time import monotonic

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.worker.arithmetic import Arithmetic
from dask_cpcode._cluster.worker.fetcher import Fetcher, gather
from dask_cpcode._cluster.worker.store import PieceStore
from dask_cpcode._stripes import encoder, rebuild
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.orders import Rebuild
from dask_cpcode._stripes.pieces import Parity, Rows, Tile

#: Rows are kept for so many seconds after their last use, or for this multiple of the
#: time that they took to rebuild if that is longer.
_LEAST_KEPT, _KEPT_FOR_EACH_SECOND = 10.0, 20
#: Seconds between looks for rows to drop.
_INTERVAL = 0.1

#: The array's token, the serial of our parity, and the slot of the rows.
_Name = tuple[str, int, int]


@dataclass
class _Kept:
    rows: Rows
    seconds: float
    used_at: float


class LateRows:
    """The rebuilt rows on one worker. The `WorkerExtension` owns one.

    They are a cache, and not keys of Dask's. They take only memory that is free, and
    they go first when it is needed, when no pass has used them for a while, or when
    the parity that they came from has gone.
    """

    def __init__(self, store: PieceStore, arithmetic: Arithmetic) -> None:
        self._store, self._arithmetic = store, arithmetic
        self._kept: dict[_Name, _Kept] = {}
        #: Two passes that need the same rows take turns, so that one rebuilds them.
        self._turns: weakref.WeakValueDictionary[_Name, asyncio.Lock]
        self._turns = weakref.WeakValueDictionary()
        self._watching: asyncio.Task[None] | None = None
        store.memory.on_shortage = self._kept.clear

    @property
    def nbytes(self) -> int:
        return sum(kept.rows.nbytes for kept in self._kept.values())

    def kept_for(self, token: str, serial: int, slot: int) -> float:
        """Return the seconds for which some rows stay after their last use, or 0."""
        kept = self._kept.get((token, serial, slot))
        return kept.seconds if kept else 0.0

    async def runs(
        self, token: str, serial: int, plan: Rebuild, fetcher: Fetcher
    ) -> AsyncIterator[tuple[range, Rows]]:
        """Yield the rows in one or more runs, each with its place in their piece."""
        name = (token, serial, plan.slot)
        async with self._turns.setdefault(name, asyncio.Lock()):
            kept = self._kept.get(name)
            if kept is None and self._store.memory.has_spare(plan.nbytes):
                kept = await self._rebuild_and_keep(name, plan, fetcher)
        if kept:
            kept.used_at = monotonic()
            yield range(kept.rows.shape[0]), kept.rows
            kept.used_at = monotonic()
            return
        async for start, block in self._decode(name, plan, fetcher):
            yield range(start, start + block.shape[0]), Rows.of(block)

    async def _rebuild_and_keep(
        self, name: _Name, plan: Rebuild, fetcher: Fetcher
    ) -> _Kept | None:
        """Return None if other work takes the room meanwhile."""
        started, tiles, height, width = monotonic(), [], 0, 0
        async for start, block in self._decode(name, plan, fetcher):
            if not self._store.memory.has_spare(0):
                return None
            tiles.append(Tile(start, 0, block))
            height, width = start + block.shape[0], block.shape[1]
        seconds = max(_LEAST_KEPT, _KEPT_FOR_EACH_SECOND * (monotonic() - started))
        rows = Rows((height, width), plan.dtype, tiles)
        kept = self._kept[name] = _Kept(rows, seconds, monotonic())
        self._watching = self._watching or comms.spawn(self._watch())
        return kept

    async def _decode(
        self, name: _Name, plan: Rebuild, fetcher: Fetcher
    ) -> AsyncIterator[tuple[int, Block]]:
        """Yield runs of the rows. The next is fetched while one is decoded and used."""
        stripe, slot, kind, dtype, inputs, nbytes = plan
        parity = self._store.get(*name[:2])
        assert isinstance(parity, Parity)
        height = stripe.heights[stripe.strip_of(slot)]
        runs = [run for run in encoder.runs(stripe, kind, nbytes) if run.start < height]
        decode: Callable[..., Awaitable[Block]] = functools.partial(
            self._arithmetic.in_thread, rebuild.rebuild_run, stripe, slot, kind, dtype
        )

        async def fetch(run: range) -> dict[int, Block]:
            found = await gather(
                fetcher.rows(held, rebuild.rows_for_run(stripe, kind, held.slot, run))
                for held in inputs
            )
            return {held.slot: one for held, one in zip(inputs, found, strict=True)}

        coming = comms.spawn(fetch(runs[0])) if runs else None
        try:
            for run, following in zip(runs, [*runs[1:], None], strict=False):
                assert coming is not None
                given = await coming
                coming = comms.spawn(fetch(following)) if following else None
                yield run.start, await decode(parity, run, given)
        finally:
            if coming:
                coming.cancel()

    async def _watch(self) -> None:
        try:
            while self._kept:
                await asyncio.sleep(_INTERVAL)
                if not self._store.memory.has_spare(0):
                    self._kept.clear()
                for name, kept in list(self._kept.items()):
                    idle = monotonic() - kept.used_at > kept.seconds
                    if idle or not self._store.has(*name[:2]):
                        del self._kept[name]
        finally:
            self._watching = None

    def close(self) -> None:
        self._kept.clear()
