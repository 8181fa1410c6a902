"""PCA of a sparse matrix that is never made dense. Usage: pca.py [SCHEDULER]"""

import sys

import numpy as np
import scipy.sparse
from distributed import Client
from scipy.sparse.linalg import aslinearoperator, svds
from sklearn.decomposition import PCA

from dask_cpcode import coded

if __name__ == "__main__":
    with Client(*sys.argv[1:]):
        rng = np.random.default_rng(0)
        rows, columns = 5000, 200
        A = scipy.sparse.random_array((rows, columns), density=0.05, random_state=rng)
        A = A.tocsr() @ scipy.sparse.diags_array(1 / np.arange(1, columns + 1))

        with coded(A, scheme="auto", transport="direct") as C:
            ones = np.ones((rows, 1))
            means = ones.T @ C / rows
            # A - means would be dense. As an operator, it is A and two vectors.
            centred = C - aslinearoperator(ones) @ aslinearoperator(means)
            _, values, components = svds(centred, k=3, v0=np.ones(columns))
            variances, components = values[::-1] ** 2 / (rows - 1), components[::-1]
            scores = centred @ components.T

        reference = PCA(3, svd_solver="arpack", random_state=0).fit(A)
        signs = np.sign(np.sum(components * reference.components_, axis=1))
        assert np.allclose(variances, reference.explained_variance_, atol=0)
        assert np.allclose(signs[:, None] * components, reference.components_)
        assert np.allclose(signs * scores, reference.transform(A))
        print(f"explained variance {variances.round(5)}, as scikit-learn's")
