"""A progress bar for terminals and notebooks, which keeps out of log files."""

from __future__ import annotations

import math
import sys
from time import monotonic

_WIDTH = 24


def _in_notebook() -> bool:
    return type(sys.stdout).__module__.startswith("ipykernel")


class ProgressBar:
    def __init__(self, label: str, enabled: bool | None = None) -> None:
        # Notebooks show stderr as an error.
        self._stream = sys.stdout if _in_notebook() else sys.stderr
        watched = _in_notebook() or bool(self._stream and self._stream.isatty())
        self._enabled = watched if enabled is None else enabled
        self._label = label
        self._started = monotonic()
        self._drawn_at = -math.inf
        self._line = ""
        self._longest = 0

    @property
    def visible(self) -> bool:
        return bool(self._line)

    def update(self, done: int, total: int, note: str = "") -> None:
        if not self._enabled:
            return
        now, part = monotonic(), done / max(total, 1)
        bar = ("#" * int(_WIDTH * part)).ljust(_WIDTH)
        self._line = (
            f"{self._label} [{bar}] {part:4.0%} {now - self._started:.1f} s {note}"
        )
        if now - self._drawn_at >= 0.09:
            self._drawn_at = now
            self._draw("")

    def _draw(self, end: str) -> None:
        self._longest = max(self._longest, len(self._line))
        print(f"\r{self._line:{self._longest}}", end=end, file=self._stream, flush=True)

    def __enter__(self) -> ProgressBar:
        return self

    def __exit__(self, *exception: object) -> None:
        if self.visible:
            self._draw("\n")
