"""Decides whether a pass rebuilds a late worker's rows, or waits for them.

Rebuilding a piece takes k - 1 other pieces over the network, which costs far more than
a short delay. So passes wait until they have lost half as much time as the rebuild is
expected to take. A worker that hiccups then costs no rebuild, and one that has stopped
costs one and a half. The rebuilt rows are kept for a while, and are free from then on.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

from dask_cpcode._stripes.orders import Rebuild
from dask_cpcode._stripes.who_has import HeldPiece, Worker

#: The bytes a second that a worker is expected to fetch and decode.
_RATE = 1e8
#: A worker that rebuilds is late after so many seconds, plus this multiple of the
#: expected time. It reports a late input long before, so this is for its own stall.
_LEAST_ALLOWANCE, _ALLOWANCE = 2.0, 20


class RebuildPolicy:
    """Remembers which rebuilt rows the workers keep, and how long passes have waited.

    Each process that runs passes over an array has one. It reads no clock.
    """

    def __init__(self) -> None:
        #: Seconds that passes have waited for late workers since the last rebuild.
        self.waited = 0.0
        #: Until when rows are kept, by the serial of the parity and the rows' slot.
        self._kept_until: dict[tuple[int, int], float] = {}

    def seconds(
        self, rebuilds: Mapping[HeldPiece, Rebuild], now: float
    ) -> float | None:
        """Return the expected time of these rebuilds, or None if all rows are kept."""
        nbytes: Counter[Worker] = Counter()
        for parity, rebuild in rebuilds.items():
            if self._kept_until.get((parity.serial, rebuild.slot), now) <= now:
                nbytes[parity.worker] += (len(rebuild.inputs) - 1) * rebuild.nbytes
        return max(nbytes.values()) / _RATE if nbytes else None

    def delay(self, seconds: float, waiting: float) -> float:
        """Return how much longer a pass should wait, after ``waiting`` seconds.

        ``seconds`` is the expected time of the rebuild.
        """
        return max(0.0, seconds / 2 - self.waited - waiting)

    def note_kept(
        self, rows: list[tuple[int, int]], seconds: float, now: float
    ) -> None:
        """Record that a worker keeps these rows for so many seconds from now."""
        kept = {key: until for key, until in self._kept_until.items() if until > now}
        # The answer took some time to come, and the next order will take some more.
        self._kept_until = kept | dict.fromkeys(rows, now + 0.8 * seconds)


def allowance(seconds: float) -> float:
    """Return the extra time that workers get for a rebuild of this expected time."""
    return _LEAST_ALLOWANCE + _ALLOWANCE * seconds
