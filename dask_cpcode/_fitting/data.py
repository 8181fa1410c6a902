"""A matrix with its targets and weights, checked and summed up in one sweep."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dask_cpcode._fitting import losses, targets
from dask_cpcode._fitting.rows import RowPass
from dask_cpcode._stripes.orders import Step

#: Labels in a dask array that lie in this range are counted by the sweep itself.
#: Others take a Dask reduction, which waits for stragglers.
_SMALL_LABELS = range(-1, 255)


class Names(NamedTuple):
    """What the caller's own arguments are called."""

    matrix: str
    targets: str
    weights: str


class Data:
    """Holds the targets beside the rows of ``C`` until it is closed.

    Parameters
    ----------
    C : CodedArray or LinearOperator
    y, weights : NumPy or dask arrays
        From `targets`. Labels are a vector; numbers may have several columns.
    labels : bool
        Whether ``y`` holds class labels.
    probes : int
        How many random probes size up the columns of ``C``. See `losses.Survey`.

    Attributes
    ----------
    dtype : numpy.dtype
        The precision of the products: a wider x would slow them and gain nothing.
    eps, noise : float
        The rounding error of that dtype, and how far a product is trusted, relative
        to its terms. That leaves room for long sums and for decoding.
    finite : bool
        Whether the matrix is free of NaN and infinity.
    total : float
        The sum of the weights.
    products, probe_sums : numpy.ndarray
        The survey's slopes times the matrix, and their own sums.
    means, negative
        For numbers: each target's weighted mean, and whether any is below zero.
    classes, codes, masses : numpy.ndarray
        For labels: the sorted classes, and each one's code and total weight.
    """

    def __init__(
        self, C: Any, y: Any, weights: Any, names: Names, labels: bool, probes: int = 0
    ) -> None:
        self.rows, self.columns = C.shape
        if not self.rows:
            raise ValueError(f"{names.matrix} has no rows, so there is nothing to fit.")
        self.names, self.probes = names, probes
        self.weights = losses.Weights(weights is not None)
        single = C.dtype.kind in "fc" and np.finfo(C.dtype).bits <= 32
        self.dtype: np.dtype = np.dtype(np.float32 if single else np.float64)
        self.eps = float(np.finfo(self.dtype).eps)
        self.noise = 1e-5 if single else 1e-11
        self._sweep: RowPass | None = None
        try:
            if labels:
                self._read_labels(C, y, weights)
            else:
                faults, sums = self._survey(C, y, weights, 0)
                self.means, self.negative = sums / self.total, "negative" in faults
        except BaseException:
            self.close()
            raise

    def _read_labels(self, C: Any, y: Any, weights: Any) -> None:
        faults = {"no code"}
        if targets.is_lazy(y) and y.dtype.kind in "biuf":
            known = np.array(_SMALL_LABELS).astype(y.dtype)
            codes = y.astype(float) - _SMALL_LABELS.start
            faults, sums = self._survey(C, codes, weights, len(known))
            if "fraction" in faults:
                raise targets.not_labels(self.names.targets)
        if "no code" in faults:
            known, codes = targets.encode(y, self.names.targets)
            _, sums = self._survey(C, codes, weights, len(known))
        counts, masses = sums.reshape(2, -1)
        self.codes = np.flatnonzero(counts)
        self.classes, self.masses = known[self.codes], masses[self.codes]

    def _survey(
        self, C: Any, y: Any, weights: Any, codes: int
    ) -> tuple[set[str], np.ndarray]:
        self.close()
        self._sweep = RowPass(C, targets.side_by_side(y, weights))
        survey = losses.Survey(weights is not None, self.probes, codes)
        x = np.full((self.columns, 1), 1 / max(self.columns, 1))
        self.products, sums = self.sweep(x.astype(self.dtype), survey)
        counts, self.probe_sums, summary = np.split(
            sums, np.cumsum([len(survey.FAULTS), self.products.shape[1]])
        )
        faults = {f for f, count in zip(survey.FAULTS, counts, strict=True) if count}
        self.total = float(self.probe_sums[0])
        self.finite = "matrix" not in faults and bool(np.isfinite(self.products).all())
        if "not finite" in faults:
            raise targets.not_finite(self.names.targets)
        if "weight" in faults or not np.isfinite(self.total):
            raise ValueError(
                f"{self.names.weights} holds negative numbers, NaN or infinity. Use 0 "
                "to leave a row out."
            )
        if not self.total:
            raise ValueError(
                f"{self.names.weights} is all zero. Give some row a weight above zero."
            )
        return faults, summary

    def check_finite(self) -> None:
        if not self.finite:
            raise ValueError(
                f"{self.names.matrix} holds NaN or infinity, or its sums overflow. "
                "Clean or rescale the data."
            )

    def sweep(self, x: np.ndarray, step: Step) -> tuple[np.ndarray, np.ndarray]:
        assert self._sweep is not None
        return self._sweep(x, step)

    def close(self) -> None:
        if self._sweep is not None:
            self._sweep.close()

    def __enter__(self) -> Data:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
