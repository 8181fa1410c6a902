"""Conjugate gradients and logistic regression. Usage: solvers.py [SCHEDULER]"""

import sys

import numpy as np
import scipy.sparse
from distributed import Client
from scipy.sparse.linalg import cg

from dask_cpcode import coded
from dask_cpcode.solvers import gradient_descent

if __name__ == "__main__":
    with Client(*sys.argv[1:]):
        rng = np.random.default_rng(0)

        offsets = range(-20, 21)
        diagonals = [41.0 if offset == 0 else -1.0 for offset in offsets]
        A = scipy.sparse.diags_array(diagonals, offsets=offsets, shape=(9000, 9000))
        b = rng.standard_normal(9000)
        with coded(A) as C:
            x, info = cg(C, b, rtol=1e-10)
            assert info == 0
            assert np.allclose(A @ x, b)
            print(C.stats())

        samples = rng.standard_normal((5000, 20))
        labels = samples @ rng.standard_normal(20) > 0
        with coded(samples) as C:
            fit = gradient_descent(C, labels, loss="logistic", l2=1e-3)
            assert fit.success
            right = np.mean((C.matvec(fit.x) > 0) == labels)
            print(f"{fit.nit} steps, {right:.0%} of the labels right")
