"""How much a worker can take, and making room in it.

::

    0         target     spill            pause       limit
    ├───────────┼──────────┼────────┬──┬──┬─┼───────────┤
                                    │  │  └ rows may go up to here
                                    │  └ above this, redundancy is given up
                                    └ redundancy is built up to here

Redundancy is *cold*: it is read only when someone is late, so it goes to disk first.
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

#: The parts of the limit that each line of the drawing lies below the pause.
_BUILD_MARGIN, _GIVE_UP_MARGIN, _ROWS_MARGIN = 0.11, 0.07, 0.03
#: Seconds between looks at the memory, and that the scheduler gets to free some.
_INTERVAL, _EVICTION_WAIT = 0.05, 0.3
#: Seconds after one chunk of a lazy A in which the next is expected.
_LOADING = 3.0


class Memory:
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
        """What can be added with nothing spilled, and nothing given up."""
        if not self._limit:
            return math.inf
        return min(self._build_limit - self._used(), self.spill.below_target())

    def _free_disk(self) -> float:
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
        """Whether to make a copy of rows that would only be quicker.

        Those that get none are converted in each product, which needs room as well.
        """
        return self.spill.possible or nbytes + self._limit / 10 <= self._free()

    def spill_redundancy(self, nbytes: int) -> bool:
        """Put redundancy on disk until ``nbytes`` are free. False if they are not."""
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
        """Whether a value on disk should come back to stay. Rows displace parity."""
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
            # By the bytes evicted too, as a value that is in use frees nothing yet.
            while (
                self._used() + nbytes > self._give_up_limit
                and self.spill.below_target() - before < 2 * excess
                and self.spill.evict_oldest()
            ):
                pass

    def keep_free(self, nbytes: int) -> None:
        """`make_way` for some seconds, while tasks that we asked for add to memory."""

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
        """Room for one step of a build. Raises `WorkerFullError`."""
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
        if not (self._limit and nbytes):
            return 0.0
        if redundant:
            return min(nbytes - self._free(), nbytes - self._free_disk())
        return 0.0 if self.spill.possible else self._used() + nbytes - self._rows_limit

    def mark_redundant(self, keys: Iterable[Key]) -> None:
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
    """With no nanny, glibc keeps freed memory, and Dask takes it for used."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
