"""Estimates the covariance of the parameters of a fit that has no penalty.

The formulas are statsmodels'. The classical covariance is the inverse of the expected
information, times the dispersion where the model has one. The robust one is the
sandwich that statsmodels calls HC0. `base.WithErrors` has the public methods.
"""

from __future__ import annotations

import numpy as np

from dask_cpcode._fitting import losses, minimize
from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.linear import grams, steps
from dask_cpcode._fitting.problem import Problem

#: Parameters that a Newton step would move further than this do not fit the data.
_MISFIT = 0.02


def covariance(problem: Problem, x: np.ndarray, robust: bool) -> np.ndarray:
    """Return the covariance of ``x``, by output, each with its intercept first."""
    data, loss, outputs = problem.data, problem.built_in_loss, problem.loss.outputs
    if x.size > minimize.LARGEST_FACTOR + 1:
        raise ValueError(
            f"The covariance of {x.size} parameters is too large. Standard errors need "
            f"at most {minimize.LARGEST_FACTOR} coefficients."
        )
    columns = Columns(data, problem.intercept)
    if (constant := np.flatnonzero(columns.spreads == 0)).size:
        raise _dependent(constant)
    # This maps the parameters of the centred columns to those of X's own.
    uncentre, centred = np.eye(len(x)), np.zeros((data.columns + 1, outputs))
    centred[: len(x)] = x
    if problem.intercept:
        uncentre[-1, :-1] = -columns.means
        centred[-1] += columns.means @ x[:-1]
    # Adding the same to all classes changes nothing, so theirs add up to zero.
    contrasts = np.linalg.svd(np.eye(outputs) - (outputs > 1) / outputs)[0]
    contrasts = contrasts[:, : max(outputs - 1, 1)]
    basis = np.kron(np.eye(data.columns + 1, len(x)), contrasts)

    models = steps.Models(loss, problem.weights, data.offset)
    weigh = steps.Sandwich(models) if robust else steps.Curvatures(models)
    count = (1 + robust) * outputs * (outputs + 1) // 2
    found = grams.weighted_grams(
        data, columns, np.arange(data.columns), weigh, count, centred
    )
    information, *scores = (
        basis.T @ grams.by_outputs(part, outputs) @ basis
        for part in np.split(found, 1 + robust)
    )
    inverse = _inverse(information, data.noise, contrasts.shape[1], data.columns)

    dispersion, yardstick = 1.0, 1.0
    if isinstance(loss, losses.Squared | losses.Tweedie):
        coefficients, intercepts = problem.split(x)
        _, sums = data.one_pass(coefficients, steps.Residuals(models, intercepts))
        if sums[0] <= len(x):
            raise ValueError(
                f"Standard errors need more rows than the {len(x)} parameters, but "
                f"only {sums[0]:.0f} have any weight."
            )
        dispersion = sums[1] / (sums[0] - len(x))
        if isinstance(loss, losses.Squared) or not loss.log_link:
            terms = columns.sizes @ abs(coefficients[:, 0]) + abs(intercepts[0])
            spread = np.sqrt(sums[1] / found[0, -1, -1])
            yardstick = spread + max(1e-6, data.noise / _MISFIT) * terms
    gradient = np.ravel(uncentre.T @ problem.at(x).jac @ contrasts) * problem.total
    step = np.sqrt(abs(gradient @ inverse @ gradient / found[0, -1, -1]))
    if not step <= _MISFIT * yardstick:
        raise ValueError(
            "The coefficients are not the best fit to this data, so they have no "
            "standard errors here. Pass the X, y, sample_weight and offset of the fit. "
            "If these are they, the fit has not converged, or the classes are "
            "separable and there is no best fit."
        )

    result = inverse @ scores[0] @ inverse if robust else dispersion * inverse
    uncentre = np.roll(uncentre, int(problem.intercept), axis=0)
    back = np.einsum("ij,kl->kijl", uncentre, contrasts).reshape(x.size, -1)
    return np.asarray(back @ result @ back.T)


def _inverse(matrix: np.ndarray, noise: float, outputs: int, width: int) -> np.ndarray:
    """Invert the information matrix, or name the columns that make it singular."""
    scales = np.maximum(matrix.diagonal(), 1e-300) ** -0.5
    values, vectors = np.linalg.eigh(matrix * scales * scales[:, None])
    if (null := values <= max(1e-12, noise**2) * values[-1]).any():
        involved = np.flatnonzero(np.linalg.norm(vectors[:, null], axis=1) > 1e-3)
        found = np.unique(involved // outputs)
        raise _dependent(found[found < width])
    vectors *= scales[:, None]
    return np.asarray(vectors / values @ vectors.T)


def _dependent(columns: np.ndarray) -> ValueError:
    return ValueError(
        f"The columns {columns[:10].tolist()} of X are constant or linearly dependent, "
        "or nearly so, or they separate the classes. The data does not determine their "
        "coefficients, which have no standard errors. Drop a column, such as one level "
        "of each one-hot encoding, and fit again."
    )
