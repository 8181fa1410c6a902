"""This module fits models in plain Dask, as the control of the network benchmark.

Each function is what a Dask user would write for a dense or sparse array that is
chunked by rows. The chunks' sums are added up on the cluster, so the client sends one
operand and gets one answer in each pass. Nothing here tolerates a straggler.
"""

import dask
import numpy as np
import scipy.optimize
import scipy.sparse.linalg
import scipy.special

#: PCA brings the Gram matrix to the client up to this many columns, and else iterates.
_GRAM_COLUMNS = 1000


def sum_over_chunks(function, arrays, *operands):
    """Add up ``function(*chunks, *operands)`` over the aligned chunks of ``arrays``."""
    operands = [dask.delayed(operand) for operand in operands]
    chunks = zip(*(array.to_delayed().ravel() for array in arrays), strict=True)
    parts = [dask.delayed(function)(*aligned, *operands) for aligned in chunks]
    return dask.delayed(sum)(parts).compute()


def ridge(X, y):
    """Return the coefficients of ``Ridge()`` for a dense X, and then its intercept."""
    gram = sum_over_chunks(_bordered_gram, [X, y])
    penalty = np.diag([1.0] * X.shape[1] + [0.0])
    return np.linalg.solve(gram[:-1, :-1] + penalty, gram[:-1, -1])


def _bordered_gram(rows, y):
    bordered = np.column_stack([rows, np.ones(len(rows)), y])
    return bordered.T @ bordered


def logistic(X, y):
    """Return the coefficients of ``LogisticRegression()``, and then its intercept."""

    def objective(weights):
        sums = sum_over_chunks(logistic_sums, [X, y], weights)
        return logistic_objective(sums, weights, X.shape[0])

    # These are scikit-learn's defaults.
    options = {"gtol": 1e-4, "ftol": 64 * np.finfo(float).eps, "maxiter": 100}
    start = np.zeros(X.shape[1] + 1)
    return scipy.optimize.minimize(
        objective, start, method="L-BFGS-B", jac=True, options=options
    ).x


def logistic_sums(rows, y, weights):
    """Return the gradient of these rows' loss, with the loss as its last entry."""
    z = rows @ weights[:-1] + weights[-1]
    residuals = scipy.special.expit(z) - y
    loss = (np.logaddexp(0, z) - y * z).sum()
    return np.append(residuals @ rows, [residuals.sum(), loss])


def logistic_objective(sums, weights, rows):
    """Return the penalised mean loss and its gradient, given `logistic_sums`."""
    penalised = np.append(weights[:-1], 0)
    return (sums[-1] + penalised @ penalised / 2) / rows, (sums[:-1] + penalised) / rows


def pca_variances(X, count):
    """Return the variances of the first principal components, the largest first."""
    rows, columns = X.shape
    mean = sum_over_chunks(_column_sums, [X]) / rows
    if columns <= _GRAM_COLUMNS:
        scatter = sum_over_chunks(_gram, [X]) - rows * np.outer(mean, mean)
        values = np.linalg.eigvalsh(scatter)[-count:]
    else:
        scatter = scipy.sparse.linalg.LinearOperator(
            (columns, columns),
            lambda x: sum_over_chunks(_gram_times, [X], x) - rows * mean * (mean @ x),
            dtype=float,
        )
        values = scipy.sparse.linalg.eigsh(scatter, count, tol=1e-6)[0]
    return np.sort(values)[::-1] / (rows - 1)


def _column_sums(rows):
    return np.ones(rows.shape[0]) @ rows


def _gram(rows):
    gram = rows.T @ rows
    return gram.toarray() if scipy.sparse.issparse(gram) else gram


def _gram_times(rows, x):
    return rows.T @ (rows @ x)
