"""The links of classifiers, and scores that stay on the cluster with the data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask
import numpy as np
import scipy.special

from dask_cpcode._passes import targets


def likeliest(classes: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.asarray(classes[(z > 0).astype(int) if z.ndim == 1 else z.argmax(axis=1)])


def log_chances(z: np.ndarray) -> np.ndarray:
    if z.ndim == 1:
        return np.asarray(scipy.special.log_expit(np.stack([-z, z], axis=1)))
    return np.asarray(z - scipy.special.logsumexp(z, axis=1, keepdims=True))


def chances(z: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(log_chances(z)))


def lazy_score(kind: str, *given: targets.Values) -> float:
    """The accuracy, R² or Poisson D² of predictions, targets and perhaps weights.

    They have been evaluated, and an optimised graph would compute them again.
    """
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
        scores = mean(predicted == y).compute(optimize_graph=False)
    else:
        y, deviance = y.astype(float), _DEVIANCES[kind]
        ours, null = dask.compute(
            mean(deviance(y, predicted)),
            mean(deviance(y, mean(y))),
            optimize_graph=False,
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
