"""Computes the log-likelihood of samples under probabilistic PCA, for `PCA.score`.

The precision matrix is never formed. It has a row for each feature, and its rounding
errors would swamp the directions in which the samples vary most.
"""

from __future__ import annotations

import numpy as np

from dask_cpcode._passes import targets
from dask_cpcode._stripes import blocks

#: Rows are centred, and so made dense, this many bytes at a time.
_SLAB_BYTES = 2**22


class LogLikelihood:
    """Maps rows to one column, with the logarithm of their density.

    A PCA makes one each time that it scores samples, and applies it to their chunks.

    The arguments are a fitted PCA's, and the distribution is the normal one with the
    covariance of its ``get_covariance()``. If that is singular, the result is ``-inf``.
    """

    def __init__(
        self,
        mean: np.ndarray,
        components: np.ndarray,
        explained_variance: np.ndarray,
        noise_variance: float,
        whiten: bool,
    ) -> None:
        self._mean, self._noise = mean, float(noise_variance)
        # Components that were rounded to float32 are not quite orthonormal.
        self._axes = np.linalg.qr(components.T.astype(float)).Q
        explained = explained_variance.astype(float)
        excess = np.maximum(explained - self._noise, 0)
        self._variances = self._noise + excess * (explained if whiten else 1)
        self._others = len(mean) - len(explained)
        every = np.append(self._variances, np.full(self._others, self._noise))
        self._singular = not every.all()
        self._peak = -np.inf if self._singular else -np.log(2 * np.pi * every).sum() / 2

    def __call__(self, rows: object) -> np.ndarray:
        blocks.check_container(rows, "X")
        block = blocks.as_block(rows)
        if not np.isfinite(blocks.values(block)).all():
            raise targets.not_finite("X")
        dtype = np.result_type(block.dtype, self._mean)
        found = np.full((block.shape[0], 1), self._peak, dtype)
        if self._singular:
            return found
        for run in blocks.slabs(len(found), 8 * len(self._mean), _SLAB_BYTES):
            gaps = blocks.cut_rows(block, run) - self._mean.astype(float)
            found[run.start : run.stop, 0] = self._peak - self._distances(gaps) / 2
        return found

    def _distances(self, gaps: np.ndarray) -> np.ndarray:
        """Return the squared Mahalanobis distance of each centred row."""
        scores = gaps @ self._axes
        distances = (np.square(scores) / self._variances).sum(axis=1)
        if self._others:
            rest = gaps - scores @ self._axes.T
            # The rounding error of large scores lies along the components.
            rest -= rest @ self._axes @ self._axes.T
            distances += np.square(rest).sum(axis=1) / self._noise
        return np.asarray(distances)
