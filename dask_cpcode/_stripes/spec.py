"""The few facts of a coded array that a handle carries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Spec(NamedTuple):
    shape: tuple[int, int]
    dtype: np.dtype
    n: int
    k: int
    scheme: str
    #: Why ``scheme="auto"`` chose it; empty if the user did.
    reason: str
    amplification: float

    @property
    def has_parity(self) -> bool:
        return self.n > self.k and self.scheme != "replicate"
