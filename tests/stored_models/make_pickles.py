"""Pickles a release's fitted estimators. Run it with that release on ``PYTHONPATH``.

The folder ``0.2.0`` is from commit 164a17b, which had only the linear models, and
``0.3.1`` is from commit 664132f. Both were made with scikit-learn 1.9.1. Never make a
folder again: it stands for the files that users have.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import dask_cpcode
from dask_cpcode import decomposition, linear_model

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((60, 3)), columns=["p", "q", "r"])
    signal = X.to_numpy() @ [1.0, -0.5, 0.25] + 0.5
    noisy = signal + rng.standard_normal(60)
    classes = np.where(noisy > 0, "up", "down")
    counts = rng.poisson(np.exp(signal))
    folder = Path(__file__).parent / dask_cpcode.__version__
    folder.mkdir()
    for model, y in [
        (linear_model.LinearRegression(), noisy),
        (linear_model.Ridge(alpha=3.0), noisy),
        (linear_model.LogisticRegression(C=0.5, tol=1e-8), classes),
        (linear_model.PoissonRegressor(alpha=0.1, tol=1e-8), counts),
    ]:
        name = type(model).__name__
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model.fit(X, y), 4))
        np.savez(folder / f"{name}.npz", X=X, y=y, predicted=model.predict(X))
    for model in decomposition.PCA(2, whiten=True), decomposition.TruncatedSVD(2):
        name, scores = type(model).__name__, model.fit_transform(X)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, 4))
        results = {"scores": scores, "back": model.inverse_transform(scores)}
        if name == "PCA":
            results["likelihoods"] = model.score_samples(X)
        fitted = {key: value for key, value in vars(model).items() if key[-1] == "_"}
        fitted["feature_names_in_"] = model.feature_names_in_.astype(str)
        np.savez(folder / f"{name}.npz", X=X, **results, **fitted)
