"""Lloyd's k-means, with no waiting for stragglers. Usage: kmeans.py [SCHEDULER]"""

import sys

import numpy as np
import scipy.sparse
from distributed import Client
from sklearn.cluster import KMeans

from dask_cpcode import coded


def nearest(rows, centres):
    """Return the sum and the number of the rows that are nearest to each centre."""
    labels = np.argmin((centres**2).sum(axis=1) / 2 - rows @ centres.T, axis=1)
    count = len(labels)
    members = scipy.sparse.csc_array(
        (np.ones(count), labels, np.arange(count + 1)), shape=(len(centres), count)
    )
    return members @ rows, np.bincount(labels, minlength=len(centres))


def kmeans(C, centres, steps):
    for _ in range(steps):
        sums, counts = C.sum_blocks(nearest, centres=centres)
        means = sums / np.maximum(counts, 1)[:, None]
        centres = np.where(counts[:, None] > 0, means, centres)
    return centres


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5, 8))[rng.integers(5, size=6000)] + rng.normal(size=(6000, 8))
    with Client(*sys.argv[1:]), coded(X) as C:
        centres = kmeans(C, X[:5], steps=10)
    lloyd = KMeans(5, init=X[:5], max_iter=10, tol=0, algorithm="lloyd").fit(X)
    assert np.allclose(centres, lloyd.cluster_centers_)
    print(f"{len(centres)} centres, the same as scikit-learn's")
