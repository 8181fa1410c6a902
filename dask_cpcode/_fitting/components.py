"""Turns the singular values and vectors of a matrix into what a PCA reports.

The estimators in `decomposition` call these functions with what `spectrum` has found.
"""

from __future__ import annotations

import numpy as np

from dask_cpcode._fitting.krylov import EPS
from dask_cpcode._fitting.spectrum import Spectrum, SpectrumSearch
from dask_cpcode._fitting.tall import Tall

#: scikit-learn's implementation of Minka's rule takes a smaller variance for 0.
_MINKA_ZERO = 1e-15


def directions(M: Tall, found: Spectrum) -> np.ndarray:
    """Return the components as rows, each with its largest entry positive."""
    vectors = found.vectors
    if M.wide and vectors.size:
        # QR also finds a direction for a singular value of 0, and mends small ones.
        vectors = np.linalg.qr(M.times(vectors)).Q
    elif M.wide:
        vectors = np.empty((M.length, 0))
    return np.asarray((vectors * np.sign(peaks(vectors, found.vector_error))).T)


def peaks(vectors: np.ndarray, error: float) -> np.ndarray:
    """Return the entry of largest size in each column, or the first of several.

    Entries that differ by no more than the ``error`` of the vectors count as equal.
    Otherwise rounding would choose between a yes column and its complement.
    """
    sizes = abs(vectors)
    tied = sizes >= (1 - np.clip(error, 1e-6, 1e-2)) * sizes.max(axis=0)
    return np.asarray(vectors[tied.argmax(axis=0), np.arange(vectors.shape[1])])


def likeliest(search: SpectrumSearch) -> Spectrum:
    """Return as many components as Minka's rule picks, for ``n_components="mle"``."""
    from sklearn.decomposition._pca import _infer_dimension

    M = search.M
    if M.length > M.size and M.wide:
        raise ValueError(
            "n_components='mle' is only supported if n_samples >= n_features"
        )
    found = search.leading(M.size)
    # The rule has no units but for its 0, which is put where rounding error begins.
    rounding = 64 * EPS * np.hypot(found.values[0], np.linalg.norm(M.offsets))
    variances = _MINKA_ZERO * np.square(found.values / (rounding or 1))
    return found.first(int(_infer_dimension(variances, M.length)))


def ratio(parts: np.ndarray, total: float) -> np.ndarray:
    """Return each part over the total, or zeros for data with no variance at all."""
    return parts / total if total else np.zeros_like(parts)
