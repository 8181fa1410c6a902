"""Predictions and scores, which stay on the cluster if the data are there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import scipy.special
from scipy.sparse.linalg import LinearOperator

from dask_cpcode._fitting import targets
from dask_cpcode._stripes import blocks


def predict(
    X: Any, coef: np.ndarray, intercept: Any, link: Callable[..., Any] = np.asarray
) -> Any:
    """``link(X @ coef + intercept)``, which is lazy if ``X`` is a dask array."""
    # A copy, as a lazy prediction may outlive the next fit.
    predictor = _Predictor(coef.copy(), np.copy(intercept), link)
    if isinstance(X, LinearOperator):
        single = X.dtype == np.float32
        return predictor.finish(X.matmat(coef.astype(X.dtype) if single else coef))
    if not targets.is_lazy(X):
        return predictor(X)
    X, meta = X.rechunk({1: -1}), predictor(np.empty((0, len(coef)), X.dtype))
    if meta.ndim == 1:
        return X.map_blocks(predictor, drop_axis=1, meta=meta)
    return X.map_blocks(predictor, chunks=(X.chunks[0], meta.shape[1:]), meta=meta)


@dataclass(frozen=True, eq=False)
class _Predictor:
    coef: np.ndarray
    intercept: np.ndarray
    link: Callable[..., Any]

    def __call__(self, rows: Any) -> Any:
        with np.errstate(all="ignore"):
            z = blocks.as_block(rows) @ self.coef
        return self.finish(z)

    def finish(self, z: np.ndarray) -> Any:
        if not np.isfinite(z).all():
            raise targets.not_finite("X")
        return self.link(z + self.intercept)


def likeliest(classes: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.asarray(classes[(z > 0).astype(int) if z.ndim == 1 else z.argmax(axis=1)])


def log_chances(z: np.ndarray) -> np.ndarray:
    if z.ndim == 1:
        return np.asarray(scipy.special.log_expit(np.stack([-z, z], axis=1)))
    return np.asarray(z - scipy.special.logsumexp(z, axis=1, keepdims=True))


def chances(z: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(log_chances(z)))


def lazy_score(kind: str, predicted: Any, y: Any, weights: Any) -> float:
    """The accuracy, R² or Poisson D², by reductions."""
    given = [predicted, y] if weights is None else [predicted, y, weights]
    predicted, y, *rest = (
        array[:, None] if array.ndim == 1 else array
        for array in targets.in_step(*given)
    )
    if predicted.shape != y.shape:
        raise ValueError(f"y has {y.shape[1]} columns, not {predicted.shape[1]}.")

    def mean(values: Any) -> Any:
        if not rest:
            return values.mean(axis=0)
        return (values * rest[0]).sum(axis=0) / rest[0].sum()

    if kind == "accuracy":
        scores = mean(predicted == y).compute()
    else:
        y, deviance = y.astype(float), _DEVIANCES[kind]
        ours, null = dask.compute(
            mean(deviance(y, predicted)), mean(deviance(y, mean(y)))
        )
        with np.errstate(all="ignore"):  # As scikit-learn scores a constant y.
            scores = np.where(null == 0, ours == 0, 1 - ours / null)
    if not np.isfinite(scores).all():
        raise ValueError(
            "The score is not finite: y or sample_weight holds NaN, infinity or values "
            "out of range. Clean the data."
        )
    return float(scores.mean())


_DEVIANCES: dict[str, Callable[[Any, Any], Any]] = {
    "r2": lambda y, predicted: (y - predicted) ** 2,
    "d2": scipy.special.kl_div,
}
