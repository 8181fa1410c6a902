"""This module puts a fit's targets beside the rows of its matrix, and checks both.

That takes one pass, which also gives the sums that every fit starts from. Estimators
and solvers make a `Data`, and all their further passes go through it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dask_cpcode._fitting import losses
from dask_cpcode._passes import targets
from dask_cpcode._passes.operators import row_pass
from dask_cpcode._passes.pairing import Paired


class Names(NamedTuple):
    """The names of the caller's own arguments, which error messages use."""

    matrix: str
    targets: str
    weights: str


class Data:
    """Holds the targets beside the rows of ``C`` until it is closed.

    Parameters
    ----------
    C : CodedArray or LinearOperator
    paired : Paired
        With the targets, then the offsets if ``has_offset``, and then the weights if
        there are any. Labels are a vector; numbers may have several columns.
    probes : int
        How many random probes size up the columns of ``C``. See `losses.FirstPass`.
    has_offset : bool
        Whether each row has an offset, which is added to its predictions.
    extra : numpy.ndarray of shape (rows, any), optional
        More columns for the table of targets.

    Attributes
    ----------
    dtype : numpy.dtype
        The precision of the products: a wider x would slow them and gain nothing.
    eps, noise : float
        The rounding error of that dtype, and how far a product is trusted, relative
        to its terms. That leaves room for long sums and for decoding.
    rounding : float
        What a product's error stays below in practice. A signal between this and
        ``noise`` is real, and yet cannot be trusted.
    finite : bool
        Whether the matrix is free of NaN and infinity.
    total : float
        The sum of the weights.
    products, probe_sums : numpy.ndarray
        The first pass's slopes times the matrix, and their own sums.
    means, negative, zero
        For numbers: each target's weighted mean, and whether any target is below zero,
        or is zero.
    offset, first_extra : int
        The table's column of offsets, or None, and its first column of ``extra``.
    mean_offset : float
        The weighted mean of the offsets, or 0.
    low : float
        For numbers: the harmonic mean of the first target's positive values, which
        tells how small they get.
    classes, masses : numpy.ndarray
        For labels: the sorted classes, and each one's total weight. The table holds
        their indices.
    one_pass : RowPass
        Runs a pass over the rows, with the table beside them.
    """

    def __init__(
        self,
        C: LinearOperator,
        paired: Paired,
        names: Names,
        probes: int = 0,
        has_offset: bool = False,
        extra: np.ndarray | None = None,
    ) -> None:
        self.rows, self.columns = C.shape
        if not self.rows:
            raise ValueError(f"{names.matrix} has no rows, so there is nothing to fit.")
        self.names, self.probes = names, probes
        self.weights = losses.Weights(len(paired.columns) > 1 + has_offset)
        single = C.dtype.kind in "fc" and np.finfo(C.dtype).bits <= 32
        self.dtype: np.dtype = np.dtype(np.float32 if single else np.float64)
        self.eps = float(np.finfo(self.dtype).eps)
        self.noise = 1e-5 if single else 1e-11
        self.rounding = 1.5e-6 if single else 1e-13
        (y, *rest), known = paired.columns, paired.classes
        if known is not None:
            y = targets.codes(known, y)
        elif y.dtype.kind == "c" or C.dtype.kind == "c":
            y = (y[:, None] * np.array([1, -1j])).real  # Its two parts, side by side.
        width = y.shape[1] if y.ndim > 1 else 1
        self.offset, self.first_extra = (
            width if has_offset else None,
            width + has_offset,
        )
        if extra is not None:
            rest.insert(has_offset, extra)
        self.one_pass = row_pass(C, targets.side_by_side(y, *rest))
        paired.close()
        try:
            faults, sums = self._first_pass(0 if known is None else len(known), width)
        except BaseException:
            self.close()
            raise
        self.mean_offset, self.zero = 0.0, "zero" in faults
        if has_offset:
            self.mean_offset, sums = float(sums[-1]) / self.total, sums[:-1]
        if known is None:
            self.means, self.negative = sums[2:] / self.total, "negative" in faults
            self.low = float(sums[0] / sums[1]) if sums[1] else 0.0
        else:
            self.classes, self.masses = known, sums

    def _first_pass(self, codes: int, width: int) -> tuple[set[str], np.ndarray]:
        weighted = self.weights.in_table
        survey = losses.FirstPass(weighted, self.probes, codes, width, self.offset)
        x = np.full((self.columns, 1), 1 / max(self.columns, 1))
        self.products, sums = self.one_pass(x.astype(self.dtype), survey)
        counts, self.probe_sums, summary = np.split(
            sums, np.cumsum([len(survey.FAULTS), self.products.shape[1]])
        )
        faults = {f for f, count in zip(survey.FAULTS, counts, strict=True) if count}
        self.total = float(self.probe_sums[0])
        self.finite = "matrix" not in faults and bool(np.isfinite(self.products).all())
        if "not finite" in faults:
            raise targets.not_finite(self.names.targets)
        if "offset" in faults:
            raise targets.not_finite("offset")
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

    @property
    def remedy(self) -> str:
        """The advice for a warning that the precision is too low."""
        wider = ", or use float64" if self.dtype == np.float32 else ""
        return f"Subtract large offsets, also before taking powers{wider}."

    def check_finite(self) -> None:
        if not self.finite:
            raise ValueError(
                f"{self.names.matrix} holds NaN or infinity, or its sums overflow. "
                "Clean or rescale the data."
            )

    def close(self) -> None:
        self.one_pass.close()
