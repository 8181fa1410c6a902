"""The warnings that a result may be less accurate than NumPy's."""

from __future__ import annotations

import inspect
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dask_cpcode._codes import sizing
from dask_cpcode._errors import AccuracyWarning
from dask_cpcode._stripes.blocks import float_dtype
from dask_cpcode._stripes.spec import Spec

_PACKAGE = str(Path(__file__).parent)


def warn(warning: Warning) -> None:
    """Warn at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def check_code(spec: Spec) -> None:
    held = float_dtype(spec.dtype)
    if not sizing.risks_half_the_digits(spec.amplification, held):
        return
    digits = -np.log10(float(np.finfo(held).eps))
    message = (
        f"With scheme={spec.scheme!r}, n={spec.n} and k={spec.k}, decoding can magnify "
        f"rounding error {spec.amplification:.2g} times, and cost "
        f"{min(np.log10(spec.amplification), digits):.0f} of {held}'s {digits:.0f} "
        "digits. Use scheme='auto', which is the default, or scheme='quaternion'."
    )
    warn(AccuracyWarning(message))


def _best_parity(spec: Spec) -> np.dtype:
    return np.promote_types(float_dtype(spec.dtype), np.float64)


def check_widening(spec: Spec, result: np.dtype) -> None:
    """No parity is wider than float64, unless A is."""
    held = _best_parity(spec)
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


def check_drift(spec: Spec, result: np.dtype, drift: float, warned: set[Any]) -> None:
    """Warn when repairs have worn the rows, and again at every tenfold."""
    if not drift or result.kind not in "fc":
        return
    eps = max(np.finfo(float_dtype(result)).eps, np.finfo(_best_parity(spec)).eps)
    limit = sizing.PROMISED_AMPLIFICATION * float(eps)
    mark = ("drift", int(np.log10(min(drift / limit, 1e300))))
    if drift > limit and mark not in warned:
        warned.add(mark)
        message = (
            f"Lost rows were rebuilt from parity, and may now be off by {drift:.1g} of "
            "their size. Load A again and call coded(A) to restore full accuracy."
        )
        warn(AccuracyWarning(message))
