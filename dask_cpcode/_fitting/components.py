"""Turns the singular values and vectors of a matrix into what a PCA reports."""

from __future__ import annotations

import numpy as np

from dask_cpcode._fitting.spectrum import Search, Spectrum
from dask_cpcode._fitting.tall import Tall


def directions(M: Tall, found: Spectrum) -> np.ndarray:
    """Return the components as rows, each with its largest entry positive."""
    vectors = found.vectors
    if M.wide and vectors.size:
        # QR also finds a direction for a singular value of 0, and mends small ones.
        vectors = np.linalg.qr(M.times(vectors)).Q
    elif M.wide:
        vectors = np.empty((M.length, 0))
    peaks = vectors[abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    return np.asarray((vectors * np.sign(peaks)).T)


def likeliest(search: Search) -> Spectrum:
    """As many components as Minka's rule picks."""
    from sklearn.decomposition._pca import _infer_dimension

    M = search.M
    if M.length > M.size and M.wide:
        raise ValueError(
            "n_components='mle' is only supported if n_samples >= n_features"
        )
    found = search.leading(M.size)
    variances = np.square(found.values / M.scale) / (M.length - 1)
    return found.first(int(_infer_dimension(variances, M.length)))


def ratio(parts: np.ndarray, total: float) -> np.ndarray:
    """Constant data have no variance to explain."""
    return parts / total if total else np.zeros_like(parts)
