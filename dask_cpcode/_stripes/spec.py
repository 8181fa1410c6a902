"""The few facts about a coded array that can be told without asking the cluster.

`schemes` makes them together with the layout. Unlike that, they are small enough to
travel with every reference to the array.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Spec(NamedTuple):
    """The shape, dtype and code of a stored matrix. Resizing gives it a new one."""

    shape: tuple[int, int]
    dtype: np.dtype
    #: The array lies on n workers, and any k of them can answer a product.
    n: int
    k: int
    scheme: str
    #: Why ``scheme="auto"`` chose it; empty if the user did.
    reason: str
    #: The factor by which decoding can magnify rounding error, at worst.
    amplification: float

    @property
    def has_parity(self) -> bool:
        return self.n > self.k and self.scheme != "replicate"
