"""Checks the matrix that a user passes to `coded`, to `plan` or to a fit.

Whatever its container, it leaves here as a dask array, a NumPy array or a CSR array.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import dask.array
import numpy as np
from scipy.sparse.linalg import LinearOperator

from dask_cpcode._inputs import frames
from dask_cpcode._stripes import blocks

#: A matrix once it is checked.
Operand: TypeAlias = LinearOperator | dask.array.Array | blocks.Block


def check_matrix(matrix: Any, name: str = "A") -> tuple[Any, np.dtype]:
    """Return ``matrix`` as a dask, NumPy or CSR array, together with its dtype."""
    frames.check_two_dimensions(matrix, name)
    matrix = frames.unwrap(matrix, name)
    kind = type(matrix)
    if isinstance(matrix, dask.array.Array):
        blocks.check_container(matrix._meta, name)
    elif dask.is_dask_collection(matrix):
        raise TypeError(
            f"{name} is a {kind.__name__}, not a dask array. Convert it first, "
            "as with dask.array.from_delayed for a Delayed."
        )
    elif hasattr(matrix, "chunks") and not isinstance(matrix, np.ndarray):
        raise TypeError(
            f"{name} is a {kind.__module__}.{kind.__name__}, which would be read "
            f"whole into this process. Wrap it: dask.array.from_array({name})."
        )
    else:
        blocks.check_container(matrix, name)
        if not blocks.is_sparse(matrix):
            matrix = np.asarray(matrix)
            if matrix.ndim == 0 and matrix.dtype.kind not in "biufc":
                raise TypeError(
                    f"{name} must be a dask, NumPy or sparse array, not a "
                    f"{kind.__name__}."
                )
    if matrix.ndim != 2:
        flat = f"{name}[None, :] or {name}[:, None]"
        fix = flat if matrix.ndim == 1 else f"{name}.reshape(rows, -1)"
        raise ValueError(
            f"{name} must be 2-D, but it is {matrix.ndim}-D with shape {matrix.shape}. "
            f"Reshape it, as in {fix}."
        )
    dtype = blocks.check_dtype(matrix.dtype, name)
    if not isinstance(matrix, dask.array.Array):
        matrix = blocks.as_block(matrix, widen=True)
        dtype = dtype if dtype.kind in "fc" else matrix.dtype.newbyteorder("=")
    return matrix, dtype
