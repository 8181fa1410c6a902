"""The user's x, checked."""

from __future__ import annotations

from typing import Any

import numpy as np

from dask_cpcode.stripes import blocks


def as_operand(x: Any) -> np.ndarray:
    """``x`` from any container, as a NumPy array of numbers."""
    if type(x) is not np.ndarray:
        blocks.check_container(x, "x")
        x = np.asarray(x.todense() if blocks.is_sparse(x) else x)
    blocks.check_dtype(x.dtype, "x")
    return x


def check_shapes(matrix: tuple[int, int], x: tuple[float, ...]) -> None:
    if len(x) not in (1, 2):
        raise ValueError(
            f"x must be a vector or a matrix, but its shape is {x}. For a coded array "
            f"of shape {matrix}, reshape it to ({matrix[1]},) or ({matrix[1]}, -1)."
        )
    if x[0] != matrix[1] and not np.isnan(x[0]):
        raise ValueError(
            f"Cannot multiply a coded array of shape {matrix} by x of shape {x}: "
            f"x needs {matrix[1]} rows, not {x[0]}."
            + (" Did you mean the transpose, .T?" if x[0] == matrix[0] else "")
        )
