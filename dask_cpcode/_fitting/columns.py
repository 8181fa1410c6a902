"""This module finds the mean and the spread of each column of a fit's matrix.

Fits centre and scale the columns by them, and leave out those that are constant.
"""

from __future__ import annotations

import numpy as np

from dask_cpcode._errors import AccuracyWarning
from dask_cpcode._fitting import losses
from dask_cpcode._fitting.data import Data
from dask_cpcode._fitting.problem import pass_width
from dask_cpcode._operator import accuracy


class Columns:
    """The columns' statistics, as the random probes of the first pass estimate them.

    A column that may be constant is measured exactly, in a further pass.

    Attributes
    ----------
    means : numpy.ndarray
        The weighted means if ``centred``, or else zeros.
    spreads : numpy.ndarray
        The root mean square about ``means``. Zero for a column that is constant but
        for rounding.
    sizes : numpy.ndarray
        What the rounding errors of each column are relative to.
    """

    def __init__(self, data: Data, centred: bool) -> None:
        data.check_finite()
        products, probes = data.products.astype(float), slice(1, 1 + data.probes)
        self.means = products[:, 0] / data.total * centred
        gaps = products[:, probes] - np.outer(self.means, data.probe_sums[probes])
        self.spreads = _row_norms(gaps) / np.sqrt(data.probes * data.total)
        unweighted = abs(products[:, -1]) / np.sqrt(data.rows) * data.weights.in_table

        doubtful = self.spreads < data.eps ** (1 / 3) * self._sizes(unweighted)
        _pool(self.spreads, data.probes)
        indices = np.flatnonzero(doubtful)
        width = min(pass_width(max(data.rows, data.columns)), data.one_pass.widest)
        for start in range(0, len(indices), width):
            some = indices[start : start + width]
            unweighted[some] = self._measure(data, some, centred)
        self.sizes = self._sizes(unweighted)
        constant = self.spreads <= 2 * data.noise * self.sizes
        # Rows of no weight leak into the figures of a column that they alone have.
        real = self.spreads > data.rounding * np.maximum(self.sizes, unweighted)
        if (lost := np.flatnonzero(constant & real)).size:
            message = (
                f"The columns {lost[:10].tolist()} of {data.names.matrix} vary too "
                f"little beside their size for {data.dtype}, and count as constant. "
                f"{data.remedy}"
            )
            accuracy.warn(AccuracyWarning(message))
        self.spreads[constant] = 0

    def rounding(self, eps: float) -> float:
        """Return the relative error of a gradient, which large offsets magnify."""
        live = self.spreads > 0
        offset = np.max(self.sizes[live] / self.spreads[live], initial=1)
        return float(min(16 * eps * offset, 0.01))

    def _sizes(self, unweighted: np.ndarray) -> np.ndarray:
        # Decoding leaks rounding errors from rows of no weight into the others, though
        # never more than those of a whole row.
        sizes = np.hypot(self.means, self.spreads)
        leaks = np.minimum(unweighted, np.hypot.reduce(sizes))
        return np.asarray(np.maximum(sizes, leaks))

    def _measure(self, data: Data, some: np.ndarray, centred: bool) -> np.ndarray:
        """Make some columns' figures exact, and return their unweighted sizes."""
        x = np.zeros((data.columns, len(some)), data.dtype)
        x[some, np.arange(len(some))] = 1
        _, sums = data.one_pass(x, losses.Moments(data.weights, self.means[some]))
        gaps, squares, unweighted = sums.reshape(3, -1)
        shifts = gaps / data.total * centred
        self.means[some] += shifts
        self.spreads[some] = np.sqrt(np.maximum(squares / data.total - shifts**2, 0))
        return np.asarray(np.sqrt(unweighted / data.rows))


def _row_norms(values: np.ndarray) -> np.ndarray:
    """Return each row's norm, by the slow `numpy.hypot` only where squares fail."""
    with np.errstate(all="ignore"):
        norms = np.sqrt(np.einsum("ij,ij->i", values, values.conj()).real)
    extreme = ~((norms > 1e-140) & (norms < np.inf)) & values.any(axis=1)
    norms[extreme] = np.hypot.reduce(abs(values[extreme]), 1)
    return np.asarray(norms)


def _pool(spreads: np.ndarray, probes: int) -> None:
    """Draw together the estimates that may differ by chance alone (James and Stein).

    Their noise would otherwise unscale data that the user has scaled.
    """
    indices = np.flatnonzero(spreads)
    if probes < 8 or len(indices) < 8:
        return
    logs, noise = np.log(spreads[indices]), 1 / (2 * probes)
    near = abs(logs - np.quantile(logs, 0.5, method="lower")) < 5 * np.sqrt(noise)
    centre, variance = logs[near].mean(), logs[near].var()
    kept = 1 - noise / max(variance, noise)
    spreads[indices[near]] = np.exp(centre + kept * (logs[near] - centre))
