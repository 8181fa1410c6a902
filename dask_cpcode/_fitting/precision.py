"""Keeping each column's digits while workers are late.

The parity of ``coded(A)`` holds every row divided by its norm. A large row that is
decoded from it takes on the rounding errors of its small neighbours, magnified by the
ratio of their norms. That swamps the columns in which it is not large itself. Parity
that is not scaled has no such fault, but a second parity costs memory. So we measure
what is at stake, and ask for it only where that is much.

An A that is striped by columns has its columns added up as they are. There, the second
parity is the scaled one.
"""

from __future__ import annotations

import weakref
import zlib

import numpy as np

from dask_cpcode._cluster.client.passes import form_for_passes
from dask_cpcode._errors import AccuracyWarning
from dask_cpcode._operator import accuracy
from dask_cpcode._operator.claim import Claim
from dask_cpcode._stripes.blocks import float_dtype
from dask_cpcode._stripes.orders import Sweep
from dask_cpcode.array import CodedArray

#: With decoding's own factor, a larger loss would be more than one digit.
_HARMLESS = 4.0
_PROBES = 8

_losses: weakref.WeakKeyDictionary[Claim, float] = weakref.WeakKeyDictionary()


class Precision:
    """Asks for the parity that passes over ``C`` need, and warns if they lack it."""

    def __init__(self, C: CodedArray) -> None:
        self._claim, self._loss = C._origin.open_claim(), 1.0
        array = self._claim.remote()
        form = form_for_passes(array.placement.layout, C._direction)
        if form != "float" and 0 not in C.shape:
            if self._claim not in _losses:
                _losses[self._claim] = (
                    _measure_loss(C) if C._is_as_given else _spread(C)
                )
            self._loss = _losses[self._claim]
        if self._loss > _HARMLESS:
            array.session.soon(array.want, form)

    def check(self, rough: bool) -> None:
        """After a pass, which was ``rough`` if it decoded from the usual parity."""
        if not self._loss > _HARMLESS:
            return
        if self._claim.remote().placement.matrix.drift:
            cause = "Lost rows were rebuilt from parity"
            fix = "Load the data again and call coded() on it"
        elif rough:
            cause = "Late workers' rows were decoded from parity"
            fix = "Fit again once all workers respond"
        else:
            return
        digits, self._loss = np.log10(self._loss), 1.0
        message = (
            f"{cause}, and the matrix's columns differ so much in size that this may "
            f"cost the fit {np.ceil(digits):.0f} digit(s). {fix}, or scale the columns "
            "to a similar size, or give an estimator the matrix itself to encode."
        )
        accuracy.warn(AccuracyWarning(message))


def _measure_loss(C: CodedArray) -> float:
    """How many times larger scaled parity makes the errors of the worst column.

    A decoded entry errs by its row's norm, times its column's size in the rows once
    they are scaled. Random probes find both, and the column's own size, in one pass.
    """
    x = np.random.default_rng(0).standard_normal((C.shape[1], _PROBES))
    passed = C._one_pass(x.astype(float_dtype(C.dtype)), Sweep(True, _probe))
    with np.errstate(all="ignore"):
        sizes = np.hypot.reduce(abs(passed.product).reshape(-1, 2, _PROBES), axis=2)
        own, scaled = sizes[sizes[:, 0] > 0].T
        squares, rows = passed.sums
        loss = np.sqrt(squares / rows) * (scaled / own).max(initial=0)
    return float(loss) if np.isfinite(loss) else 1.0  # A fit refuses such data.


def _probe(z: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Random slopes, and the same over each row's norm. Sums: ``Σ norm²``, and rows."""
    norms = np.sqrt(np.einsum("ij->i", np.square(abs(z), dtype=float)))[:, None]
    rng = np.random.default_rng(zlib.crc32(z.tobytes()))
    slopes = rng.random((len(z), _PROBES), np.float32) - np.float32(0.5)
    slopes = np.hstack([slopes, slopes / np.where(norms, norms, np.inf)])
    return slopes, np.array([np.square(norms).sum(), np.count_nonzero(norms)])


def _spread(C: CodedArray) -> float:
    """How many times larger the largest column is than the smallest, beyond chance."""
    x = np.random.default_rng(0).standard_normal((C.shape[0], 4 * _PROBES))
    passed = C.T._one_pass(x.astype(float_dtype(C.dtype)), Sweep(True, _count_sizes))
    found = np.flatnonzero(passed.sums)
    # The probes alone set the extremes of many equal columns about four times apart.
    return float(2.0 ** min(np.ptp(found) / 2 - 2, 100)) if len(found) else 1.0


def _count_sizes(z: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """No slopes. Sums: the rows, by the binary exponent of their squared norm."""
    squares = np.einsum("ij->i", np.square(abs(z), dtype=float))
    counts = np.bincount(np.frexp(squares[squares > 0])[1] + 1100, minlength=2200)
    return np.zeros_like(z[:, :1]), counts.astype(float)
