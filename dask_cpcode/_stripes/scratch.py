"""Working memory that is used again by one product after another.

Under a nanny, malloc maps every large array anew, and its page faults cost as much as
sending it does. So a worker takes the temporaries and the answer of an order from a
`Scratch`, which it borrows from its `Scratches`. A client receives the workers' partial
sums into one.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from time import monotonic
from typing import Any, TypeVar, cast

import numpy as np

T = TypeVar("T")

#: Smaller arrays come from malloc's own free lists.
_LARGE = 2**15
_ALIGNMENT = 64


class Scratch:
    """Hands out arrays from one buffer. They are valid until `reset`.

    The buffer grows at each `reset` to what was asked for since the last, up to
    ``limit`` bytes. Arrays that do not fit are allocated as usual. One order or one
    encoder uses it at a time.
    """

    def __init__(self, limit: float = 0) -> None:
        self._limit = limit
        self._memory = np.empty(0, np.uint8)
        self._wanted = 0
        #: The last value of each type that `recall` has kept, with its bytes.
        self._recalled: dict[type, tuple[Any, int]] = {}
        self._recalled_bytes = 0
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        return self._memory.nbytes + self._recalled_bytes

    def recall(self, value: T, nbytes: int) -> T:
        """Return the previous value of this type if it is equal, or else this one.

        The previous one has its cached properties, of about ``nbytes``, worked out
        already. A new value is kept for the next call if those fit.
        """
        last, last_bytes = self._recalled.get(type(value), (None, 0))
        if value == last:
            return cast(T, last)
        if self.nbytes - last_bytes + nbytes < self._limit:
            self._recalled[type(value)] = value, nbytes
            self._recalled_bytes += nbytes - last_bytes
        return value

    def empty(self, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
        size = shape[0] * shape[1] * dtype.itemsize
        if size >= _LARGE:
            with self._lock:
                start = self._wanted
                end = start + size + -size % _ALIGNMENT
                fits = end + self._recalled_bytes <= self._limit
                self._wanted = end if fits else start
            if fits and end <= len(self._memory):
                return np.ndarray(shape, dtype, self._memory, start)
        return np.empty(shape, dtype)

    def reset(self) -> None:
        """Take back all arrays, and grow so that the same would fit next time."""
        if self._wanted > len(self._memory):
            self._memory = np.empty(self._wanted, np.uint8)
        self._wanted = 0


#: This one keeps no buffer, so its arrays are the caller's for good.
FRESH = Scratch()


class Scratches:
    """A pool of `Scratch` objects, of ``limit`` bytes in all, for any thread to borrow.

    It lives as long as our extension on a worker, or an array on a client. ``on_keep``
    is called when it starts to keep memory. `tidy` must then be called now and then,
    until that returns True.
    """

    def __init__(
        self, limit: float, on_keep: Callable[[], None] = lambda: None
    ) -> None:
        self._limit, self._on_keep = limit, on_keep
        self._free: list[Scratch] = []
        self._used_at = 0.0
        self._keeping = False
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        return sum(scratch.nbytes for scratch in self._free)

    def borrow(self) -> Scratch:
        with self._lock:
            return self._free.pop() if self._free else Scratch(self._limit)

    def give_back(self, scratch: Scratch) -> None:
        scratch.reset()
        with self._lock:
            self._used_at = monotonic()
            if not self._free or self.nbytes + scratch.nbytes <= self._limit:
                self._free.append(scratch)
            starts, self._keeping = not self._keeping, True
        if starts:
            self._on_keep()

    def tidy(self, idle: float) -> bool:
        """Free all memory after ``idle`` unused seconds. Return True if it is free."""
        with self._lock:
            if monotonic() - self._used_at >= idle:
                self._free, self._keeping = [], False
            return not self._keeping
