"""Pickles a release's fitted estimators. Run it with that release on ``PYTHONPATH``.

The folder ``0.2.0`` is from commit 164a17b, with scikit-learn 1.9.1. Never make a
folder again: it stands for the files that users have.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import dask_cpcode

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((60, 3)), columns=["p", "q", "r"])
    signal = X.to_numpy() @ [1.0, -0.5, 0.25] + 0.5
    noisy = signal + rng.standard_normal(60)
    models = dask_cpcode.linear_model
    folder = Path(__file__).parent / dask_cpcode.__version__
    folder.mkdir()
    for model, y in [
        (models.LinearRegression(), noisy),
        (models.Ridge(alpha=3.0), noisy),
        (models.LogisticRegression(C=0.5, tol=1e-8), np.where(noisy > 0, "up", "down")),
        (models.PoissonRegressor(alpha=0.1, tol=1e-8), rng.poisson(np.exp(signal))),
    ]:
        name = type(model).__name__
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model.fit(X, y), 4))
        np.savez(folder / f"{name}.npz", X=X, y=y, predicted=model.predict(X))
