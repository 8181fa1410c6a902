"""Checks the vector or matrix that a user multiplies a coded array by.

Every product calls this before it sends anything to the workers.
"""

from __future__ import annotations

from typing import Any

import dask.array
import numpy as np

from dask_cpcode._inputs import frames
from dask_cpcode._stripes import blocks


def as_operand(x: object, name: str = "x") -> np.ndarray:
    """Return ``x``, from any container, as a NumPy array of numbers."""
    return np.asarray(as_array(x, name))


def as_array(x: Any, name: str = "x") -> Any:
    """Do as `as_operand`, but return a dask array if ``x`` is lazy."""
    if type(x) is not np.ndarray:
        x = frames.unwrap(x, name)
        if isinstance(x, dask.array.Array):
            blocks.check_container(x._meta, name)
        else:
            blocks.check_container(x, name)
            x = np.asarray(x.todense() if blocks.is_sparse(x) else x)
    blocks.check_dtype(x.dtype, name)
    return x


def check_shapes(matrix: tuple[int, int], x: tuple[float, ...]) -> None:
    """Refuse shapes that do not fit ``matrix @ x``."""
    if not x:
        raise ValueError(
            f"x must be a vector or a matrix of {matrix[1]} rows, but it is a scalar. "
            "To scale a coded array, use * in place of @."
        )
    rows = x[-2:][0]
    if rows != matrix[1] and not np.isnan(rows):
        raise ValueError(
            f"Cannot multiply a coded array of shape {matrix} by x of shape {x}: "
            f"x needs {matrix[1]} rows, not {rows}."
            + (" Did you mean the transpose, .T?" if rows == matrix[0] else "")
        )


def check_left_shapes(b: tuple[float, ...], matrix: tuple[int, int]) -> None:
    """Refuse shapes that do not fit ``b @ matrix``."""
    rows = matrix[0]
    if not b or not (b[-1] == rows or np.isnan(b[-1])):
        raise ValueError(
            f"Cannot multiply b of shape {b} by a coded array of shape {matrix}: "
            f"b must have shape ({rows},) or (..., {rows})."
        )
