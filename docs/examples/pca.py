"""PCA of handwritten digits, kept sparse. Usage: pca.py [SCHEDULER [PICTURE]]"""

import sys

import dask.array as da
import numpy as np
import scipy.sparse
from distributed import Client
from sklearn import datasets, decomposition

from dask_cpcode.decomposition import PCA


def plot(scores, digits, shares, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    axes = figure.subplots()
    points = axes.scatter(*scores.T[:2], 8, digits, cmap="tab10", vmin=-0.5, vmax=9.5)
    axes.legend(*points.legend_elements(), title="digit", bbox_to_anchor=(1, 1))
    axes.set_xlabel(f"first component, {shares[0]:.0%} of the variance")
    axes.set_ylabel(f"second component, {shares[1]:.0%}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    with Client(*sys.argv[1:2]):
        pixels, digits = datasets.load_digits(return_X_y=True)
        X = da.from_array(pixels, chunks=(300, -1)).map_blocks(scipy.sparse.csr_array)

        pca = PCA(n_components=0.9)
        scores = pca.fit_transform(X).compute()

    reference = decomposition.PCA(n_components=0.9).fit(pixels)
    assert np.allclose(scores, reference.transform(pixels))
    shares = pca.explained_variance_ratio_
    print(f"{pca.n_components_} components explain {shares.sum():.1%} of the variance")
    for path in sys.argv[2:]:
        plot(scores, digits, shares, path)
