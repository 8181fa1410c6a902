"""Arrays inside messages."""

from __future__ import annotations

from typing import Any

import numpy as np

from dask_cpcode.old_cluster import internals

#: Below this size, two copies cost less than Dask's serialisation.
_INLINE_BYTES = 2**17


def pack(array: np.ndarray) -> Any:
    if array.nbytes < _INLINE_BYTES:
        return (array.dtype.str, array.shape, array.tobytes())
    return internals.wrap(array)


def unpack(packed: Any) -> np.ndarray:
    if isinstance(packed, np.ndarray):
        return packed
    dtype, shape, data = packed
    return np.frombuffer(data, dtype).reshape(shape)
