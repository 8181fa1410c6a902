"""Warns that results may be less accurate, or less protected, than promised.

Products and passes ask `Warnings` to check before and after they run. Other modules
call `warn`, so that a warning points at the user's code and not at ours.
"""

from __future__ import annotations

import contextlib
import inspect
import warnings
from pathlib import Path

import numpy as np

from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._codes import sizing
from dask_cpcode._errors import AccuracyWarning, StorageWarning
from dask_cpcode._stripes.blocks import float_dtype
from dask_cpcode._stripes.parity import dtype_of
from dask_cpcode._stripes.spec import Spec

_PACKAGE = str(Path(__file__).parent.parent)


def warn(warning: Warning) -> None:
    """Warn at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(
        (_PACKAGE, contextlib.__file__)
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def check_code(spec: Spec) -> None:
    held = float_dtype(spec.dtype)
    if not sizing.risks_half_the_digits(spec.amplification, held):
        return
    digits = -np.log10(float(np.finfo(held).eps))
    message = (
        f"With scheme={spec.scheme!r}, n={spec.n} and k={spec.k}, making up for a late "
        f"worker can magnify rounding error {spec.amplification:.2g} times, and cost "
        f"{min(np.log10(spec.amplification), digits):.0f} of {held}'s {digits:.0f} "
        "digits. Use scheme='auto', which is the default, or scheme='quaternion'."
    )
    warn(AccuracyWarning(message))


def _check_widening(spec: Spec, result: np.dtype) -> None:
    """Warn if a result is wider than the parity that it may be decoded from."""
    held = dtype_of("wide", spec.dtype)
    if (
        spec.has_parity
        and result.kind in "fc"
        and np.finfo(result).eps < np.finfo(held).eps
    ):
        message = (
            f"A is {spec.dtype}, so this {result} product has only the accuracy of "
            f"{held}. Use x.astype('{held}') if that is enough, or else "
            f"coded(A.astype('{np.promote_types(held, np.finfo(result).dtype)}'))."
        )
        warn(AccuracyWarning(message))


class Warnings:
    """Remembers which warnings an array has given, so that each comes once.

    Each `ArrayRef` owns one, for as long as it lives.
    """

    def __init__(self) -> None:
        self.code_checked = self._told_of_memory = False
        self._results: set[np.dtype] = set()
        self._rounding_errors: set[int] = set()

    def check_memory(self, array: RemoteArray | None) -> None:
        if self._told_of_memory or array is None or array.extension.in_task:
            return
        if array.placement.shortfall and not array.report.closed:
            self._told_of_memory = True
            warn(StorageWarning(array.placement.shortfall))

    def check_result(self, spec: Spec, result: np.dtype) -> None:
        if result not in self._results:
            _check_widening(spec, result)
            if result.kind in "fc" and not self.code_checked:
                check_code(spec)
                self.code_checked = True
            self._results.add(result)

    def after_product(self, array: RemoteArray, result: np.dtype) -> None:
        """Warn if memory is short, or if repairs have left rounding error in the rows.

        The second warning comes again each time that error has grown tenfold.
        """
        self.check_memory(array)
        rounding_error = array.placement.main.rounding_error
        if not rounding_error or result.kind not in "fc":
            return
        held = dtype_of("wide", array.placement.layout.dtype)
        eps = max(np.finfo(float_dtype(result)).eps, np.finfo(held).eps)
        limit = sizing.PROMISED_AMPLIFICATION * float(eps)
        mark = int(np.log10(min(rounding_error / limit, 1e300)))
        if rounding_error > limit and mark not in self._rounding_errors:
            self._rounding_errors.add(mark)
            message = (
                "Lost rows were rebuilt from sums of rows, and may now be off by "
                f"{rounding_error:.1g} of their size. Load A again and call coded(A) "
                "to restore full accuracy."
            )
            warn(AccuracyWarning(message))
