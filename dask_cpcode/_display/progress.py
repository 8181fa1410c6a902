"""A progress bar for terminals and notebooks, which keeps out of log files.

Code that knows its own progress updates a `ProgressBar`. Code that blocks while the
cluster works uses `following`, which polls from a thread.
"""

from __future__ import annotations

import contextlib
import math
import sys
import threading
from collections.abc import Callable, Iterator
from time import monotonic

_WIDTH = 24
#: Seconds between updates.
_TICK = 0.1

#: The units that are done, their total, and a note to show beside the bar.
Progress = tuple[int, int, str]


def _in_notebook() -> bool:
    return type(sys.stdout).__module__.startswith("ipykernel")


class ProgressBar:
    """One line that is redrawn in place, for the length of a ``with`` block.

    Unless ``enabled`` says otherwise, it is drawn only in a terminal or a notebook.
    """

    def __init__(self, label: str, enabled: bool | None = None) -> None:
        # Notebooks show stderr as an error.
        self._stream = sys.stdout if _in_notebook() else sys.stderr
        watched = _in_notebook() or bool(self._stream and self._stream.isatty())
        self.enabled = watched if enabled is None else enabled
        self._label = label
        self._started = monotonic()
        self._drawn_at = -math.inf
        self._line = ""
        self._longest = 0

    def update(self, done: int, total: int, note: str = "") -> None:
        """Note the progress, and draw it unless that was done a moment ago."""
        if not self.enabled:
            return
        now, part = monotonic(), done / max(total, 1)
        bar = ("#" * int(_WIDTH * part)).ljust(_WIDTH)
        self._line = (
            f"{self._label} [{bar}] {part:4.0%} {now - self._started:.1f} s {note}"
        )
        if now - self._drawn_at >= 0.9 * _TICK:
            self._drawn_at = now
            self._draw("")

    def _draw(self, end: str) -> None:
        self._longest = max(self._longest, len(self._line))
        print(f"\r{self._line:{self._longest}}", end=end, file=self._stream, flush=True)

    def __enter__(self) -> ProgressBar:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._line:
            self._draw("\n")


@contextlib.contextmanager
def following(
    label: str,
    look: Callable[[], Progress | None],
    enabled: bool | None = None,
    quiet: float = 0.0,
) -> Iterator[None]:
    """Show a bar while the caller blocks, which a thread updates by calling ``look``.

    It appears after ``quiet`` seconds, once something is left to do.
    """
    bar, over, shown = ProgressBar(label, enabled), threading.Event(), bool(enabled)

    def draw() -> None:
        nonlocal shown
        if (found := look()) and (shown := shown or found[0] < found[1]):
            bar.update(*found)

    def tick() -> None:
        pause = quiet or _TICK
        while not over.wait(pause):
            draw()
            pause = _TICK

    ticker = threading.Thread(target=tick, name="cpcode-progress", daemon=True)
    with bar:
        try:
            if not quiet:
                draw()
            if bar.enabled:
                ticker.start()
            yield
        finally:
            over.set()
            if ticker.is_alive():
                ticker.join()
            if shown:
                draw()
