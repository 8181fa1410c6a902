"""Makes the columns of a tall dask array orthonormal, lazily.

`svd` uses this for its long factor, which stays on the cluster.

Each chunk of rows is factored by Householder QR, and then so are their triangles, one
on another. Unlike `dask.array.linalg.tsqr`, this takes chunks of unknown height.
"""

from __future__ import annotations

from collections.abc import Sequence

import dask
import dask.array
import numpy as np


def orthonormalised(Y: dask.array.Array) -> dask.array.Array:
    """Return the Q of ``Y = Q @ R``, where no diagonal entry of R is negative.

    Each column loses its parts along those before it. If nothing is left of it, any
    direction that is orthogonal to the others takes its place.
    """
    # Optimising would give Y its own copy of a source that it may share with others.
    chunks = Y.rechunk({1: -1}, method="tasks").to_delayed(optimize_graph=False)[:, 0]
    factors = [dask.delayed(_factor, pure=True)(chunk) for chunk in chunks]
    mixes = dask.delayed(_mixes, pure=True)([factor[1] for factor in factors])
    parts = [
        dask.array.from_delayed(factor[0] @ mixes[at], (height, Y.shape[1]), Y.dtype)
        for at, (factor, height) in enumerate(zip(factors, Y.chunks[0], strict=True))
    ]
    Q: dask.array.Array = dask.array.concatenate(parts)
    return Q


def _factor(chunk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    Q, R = np.linalg.qr(chunk)
    return Q, R


def _mixes(triangles: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return, for each chunk, the matrix that turns its own Q into its part of all."""
    Q, R = _factor(np.concatenate(triangles))
    # LAPACK's diagonal is real, also for complex numbers.
    Q[:, R.diagonal().real < 0] *= -1
    return np.split(Q, np.cumsum([len(triangle) for triangle in triangles[:-1]]))
