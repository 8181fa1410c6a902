"""Measures how much a worker can take, and frees memory on it.

Dask pauses a worker that is too full, which would make it a straggler. So our pieces
keep below three limits, all under Dask's pause threshold::

    0         target     spill            pause       limit
    ├───────────┼──────────┼────────┬──┬──┬─┼───────────┤
                                    │  │  └ rows may go up to here
                                    │  └ above this, redundancy is given up
                                    └ redundancy is built up to here

Redundancy is read only when some worker is late, so it is the first to go to disk. A
worker can spill it, or refuse to build more, but never deletes it. It reports
`MemoryPressure`, and the scheduler gives up the same level on every worker.
"""

from __future__ import annotations

import asyncio
import contextlib
import ctypes
import math
import shutil
from collections.abc import AsyncIterator, Callable, Iterable

import dask
from dask.typing import Key
from distributed import Worker

from dask_cpcode._cluster import comms, internals
from dask_cpcode._cluster.messages import FreeMemory, MemoryPressure, WorkerFullError

#: How far each mark in the drawing lies below the pause, as a fraction of the limit.
_BUILD_MARGIN, _GIVE_UP_MARGIN, _ROWS_MARGIN = 0.11, 0.07, 0.03
#: Seconds between checks of the memory, and seconds that the scheduler gets to free
#: some.
_INTERVAL, _EVICTION_WAIT = 0.05, 0.3
#: Seconds after one chunk of a lazy A in which the next is expected.
_LOADING = 3.0


class Memory:
    """Decides what fits on one worker. Its `PieceStore` owns it for life.

    On a worker with no memory limit, everything fits.
    """

    def __init__(
        self, worker: Worker, announce: Callable[[MemoryPressure], None]
    ) -> None:
        self._worker, self._announce = worker, announce
        self.spill = internals.Spill(worker)
        self._limit: int = worker.identity()["memory_limit"] or 0
        _, spill, pause = internals.memory_fractions(worker)
        terminate = dask.config.get("distributed.worker.memory.terminate")
        danger = min(pause or 1, terminate or 1)
        self._build_limit, self._give_up_limit, self._rows_limit = (
            (danger - margin) * self._limit
            for margin in (_BUILD_MARGIN, _GIVE_UP_MARGIN, _ROWS_MARGIN)
        )
        if self.spill.possible and spill:
            self._build_limit = min(self._build_limit, (spill - 0.01) * self._limit)
        self._redundant: set[Key] = set()
        self._reserved = 0
        #: Drops the caches that should go before anything is spilled or refused.
        self.on_shortage: Callable[[], None] = lambda: None
        self._watching: asyncio.Task[None] | None = None
        self._keeping: asyncio.Task[None] | None = None

    def _used(self) -> int:
        return int(self._worker.monitor.get_process_memory()) + self._reserved

    def _free(self) -> float:
        """Return the bytes that can be added with nothing spilled or given up."""
        if not self._limit:
            return math.inf
        return min(self._build_limit - self._used(), self.spill.below_target())

    def _free_disk(self) -> float:
        """Return the bytes that we may still spill."""
        if not self.spill.possible:
            return 0.0
        try:
            free = shutil.disk_usage(self._worker.local_directory).free
        except OSError:
            return 0.0
        return max(0.0, min(free / 2, self.spill.allowance()))

    def _redundant_bytes(self, in_memory: bool) -> int:
        keys = (k for k in self._redundant if (k in self.spill.memory) == in_memory)
        return sum(internals.size_of(self._worker, key) for key in keys)

    def free_memory(self) -> FreeMemory:
        """Return the figures from which the scheduler plans layouts and redundancy."""
        if not self._limit:
            return FreeMemory()
        if self._used() > self._build_limit / 2:
            _trim()
        free, rows = self._free(), math.inf
        if not self.spill.possible:
            rows = (
                self._rows_limit - self._used() + self._redundant_bytes(in_memory=True)
            )
        total = max(free, 0) + disk if (disk := self._free_disk()) else free
        return FreeMemory(
            self._limit, free, total, rows, self._redundant_bytes(in_memory=False)
        )

    def has_spare(self, nbytes: int) -> bool:
        """Return whether so many bytes fit with nothing spilled or given up."""
        return self._free() >= nbytes

    def fits(self, nbytes: int) -> bool:
        """Return whether there is memory for a copy of rows that only adds speed.

        Rows that get no copy are converted in each product, so a tenth of the limit is
        left for that.
        """
        return self.spill.possible or nbytes + self._limit / 10 <= self._free()

    def spill_redundancy(self, nbytes: int) -> bool:
        """Spill redundancy until ``nbytes`` are free, and return whether they are."""
        if self._free() < nbytes:
            self.on_shortage()
        for key in list(self._redundant) if self.spill.possible else ():
            if key in self.spill.memory and (
                self._free() >= nbytes or not self._evict(key)
            ):
                break
        return self._free() >= nbytes

    def _evict(self, key: Key) -> bool:
        fits = internals.size_of(self._worker, key) <= self._free_disk()
        if evicted := fits and self.spill.evict(key):
            _trim()
        return evicted

    def has_free_memory_for(self, key: Key, nbytes: int) -> bool:
        """Return whether a spilled value should come back into memory to stay.

        Redundancy is spilled to make way for rows, but not for other redundancy.
        """
        if key in self._redundant:
            return self._free() >= nbytes
        if self._free() < nbytes:
            _trim()
        return self.spill_redundancy(nbytes)

    def make_way(self, nbytes: int) -> None:
        """Spill now what Dask would spill a moment later, perhaps after a pause."""
        if self._limit and self.spill.possible and not self.spill_redundancy(nbytes):
            excess = self._used() + nbytes - self._give_up_limit
            before = self.spill.below_target()
            # The bytes evicted are limited too, as evicting a value that is in use
            # frees nothing yet.
            while (
                self._used() + nbytes > self._give_up_limit
                and self.spill.below_target() - before < 2 * excess
                and self.spill.evict_oldest()
            ):
                pass

    def keep_free(self, nbytes: int) -> None:
        """Keep calling `make_way` for some seconds, while Dask computes chunks."""

        async def keep_free() -> None:
            for _ in range(round(_LOADING / _INTERVAL * 4)):
                await asyncio.sleep(_INTERVAL / 4)
                self.make_way(nbytes)

        if self._keeping:
            self._keeping.cancel()
        if self._limit and self.spill.possible:
            self.make_way(nbytes)
            self._keeping = comms.spawn(keep_free())

    @contextlib.asynccontextmanager
    async def reserve(self, nbytes: int, redundant: bool) -> AsyncIterator[None]:
        """Reserve memory for one step of a build, or raise `WorkerFullError`.

        Before it refuses rows, it asks the scheduler to take redundancy off this
        worker.
        """
        while self._reserved and self._lacking(nbytes, redundant) > 0:
            await asyncio.sleep(0.01)  # Another array's step is about to end.
        if self._limit and nbytes and self._free() < nbytes:
            self.on_shortage()
            _trim()
        for _ in range(0 if redundant else 5):
            if (
                lacking := self._lacking(nbytes, redundant)
            ) <= 0 or not self._redundant:
                break
            self._announce(MemoryPressure(self._worker.id, int(lacking)))
            await asyncio.sleep(_EVICTION_WAIT)
            _trim()
        if (lacking := self._lacking(nbytes, redundant)) > 0:
            raise WorkerFullError(self._worker.address, math.ceil(lacking))
        self.make_way(nbytes)
        self._reserved += nbytes
        try:
            yield
        finally:
            self._reserved -= nbytes

    def _lacking(self, nbytes: int, redundant: bool) -> float:
        """Return the bytes that are lacking for a step. Zero or less means it fits."""
        if not (self._limit and nbytes):
            return 0.0
        if redundant:
            return min(nbytes - self._free(), nbytes - self._free_disk())
        return 0.0 if self.spill.possible else self._used() + nbytes - self._rows_limit

    def mark_redundant(self, keys: Iterable[Key]) -> None:
        """Note keys that may be spilled first, and watch memory while any is held."""
        if self._limit:
            self._redundant.update(keys)
            self.spill_redundancy(0)
            self._watching = self._watching or comms.spawn(self._watch())

    async def _watch(self) -> None:
        data, monitor = self._worker.data, self._worker.monitor
        try:
            while self._redundant:
                for _ in range(10):
                    await asyncio.sleep(_INTERVAL)
                    if monitor.get_process_memory() > self._build_limit:
                        break
                self._redundant = {key for key in self._redundant if key in data}
                if (
                    self.spill_redundancy(0)
                    or monitor.get_process_memory() <= self._give_up_limit
                ):
                    continue
                if self._redundant_bytes(in_memory=True):
                    excess = monitor.get_process_memory() - self._build_limit
                    self._announce(MemoryPressure(self._worker.id, int(excess)))
                    await asyncio.sleep(_EVICTION_WAIT)
                    _trim()
        finally:
            self._watching = None

    def close(self) -> None:
        self._redundant.clear()
        if self._keeping:
            self._keeping.cancel()


def _trim() -> None:
    """Return freed memory to the system.

    With no nanny, glibc keeps it, and Dask counts it as used.
    """
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
