"""Huber regression, which outliers hardly move. Usage: huber.py [SCHEDULER]"""

import sys

import numpy as np
from distributed import Client
from scipy.optimize import minimize

from dask_cpcode import coded
from dask_cpcode.solvers import objective


def huber(z, y):
    """Return each row's loss, and its derivative by the prediction z."""
    slopes = np.clip(z - y, -1, 1)
    return slopes * (z - y - slopes / 2), slopes


def reweighted(rows, y, w):
    """Return the normal equations, with less weight for rows that w fits badly."""
    weighted = rows.T / np.maximum(abs(rows @ w - y), 1)
    return weighted @ rows, weighted @ y


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X, truth = rng.normal(size=(6000, 8)), np.arange(8.0)
    y = X @ truth + rng.normal(size=6000) / 10
    y[::20] += 1000

    with Client(*sys.argv[1:]), coded(X) as C:
        # As a loss, for any of SciPy's optimisers.
        with objective(C, y, loss=huber) as f:
            fit = minimize(f, f.x0, jac=True, method="L-BFGS-B", tol=1e-12)

        # As a loop of our own, which sends y only once.
        w = np.zeros(8)
        with C.align(y) as targets:
            for _ in range(15):
                w = np.linalg.solve(*C.sum_blocks(reweighted, targets, w=w))

    assert np.allclose(fit.x, w, atol=1e-4)
    assert np.allclose(w, truth, atol=0.02)
    print(f"The outliers moved no coefficient by more than {abs(w - truth).max():.3f}")
