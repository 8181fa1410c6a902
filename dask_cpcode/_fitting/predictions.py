"""This module turns a linear model's outputs into classes, probabilities and scores.

The scores of lazy predictions are reduced on the cluster, where the data is.
"""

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


def link_of_sum(
    link: Callable[[np.ndarray], np.ndarray], dtype: np.dtype, rows: Any
) -> np.ndarray:
    """Apply ``link`` to the sum of two columns: a model's outputs, and offsets."""
    if not np.isfinite(rows).all():
        raise targets.not_finite("offset")
    return link(rows.sum(axis=1).astype(dtype))


def lazy_score(power: float | None, *given: targets.Values) -> float:
    """Score predictions against targets, which weights may follow.

    The score is the D² of the Tweedie deviance with this ``power``, which for 0 is R².
    With no power it is the accuracy. The inputs have been evaluated, and an optimised
    graph would compute them again.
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

    if power is None:
        scores = mean(predicted == y).compute(optimize_graph=False)
    else:
        y = y.astype(float)
        ours, null = dask.compute(
            mean(_deviance(power, y, predicted)),
            mean(_deviance(power, y, mean(y))),
            optimize_graph=False,
        )
        with np.errstate(all="ignore"):  # As scikit-learn scores a constant y.
            scores = np.where(null == 0, ours == 0, 1 - ours / null)
    return _checked(scores)


def mean_log_chance(classes: np.ndarray, *given: targets.Values) -> float:
    """Return the negative log loss of `log_chances`, labels and perhaps weights."""
    logs, y, *rest = targets.in_step(*given)
    own = y[:, None] == classes
    weights = rest[0] if rest else np.ones_like(logs[:, 0])
    # As scikit-learn does, count no probability as less than the rounding error.
    logs = np.maximum(logs, np.log(np.finfo(logs.dtype).eps))
    score, known = dask.compute(
        ((logs * own).sum(axis=1) * weights).sum() / weights.sum(),
        own.any(axis=1).all(),
        optimize_graph=False,
    )
    if not known:
        raise ValueError(f"y has labels that are not among the classes, {classes}.")
    return _checked(score)


def _checked(scores: Any) -> float:
    if not np.isfinite(scores).all():
        raise ValueError(
            "The score is not finite: y or sample_weight holds NaN, infinity or values "
            "out of range. Clean the data."
        )
    return float(scores.mean())


def _deviance(power: float, y: Any, mean: Any) -> Any:
    """Return the Tweedie deviance of each prediction, apart from a constant factor."""
    if power == 0:
        return (y - mean) ** 2
    if power == 1:
        return scipy.special.kl_div(y, mean)
    if power == 2:
        return np.log(mean / y) + y / mean - 1
    first, second = 1 - power, 2 - power
    own = (np.maximum(y, 0) if power < 0 else y) ** second / (first * second)
    return own - y * mean**first / first + mean**second / second
