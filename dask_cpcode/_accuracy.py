"""The warnings that a result may be less accurate than NumPy's."""

from __future__ import annotations

import inspect
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dask_cpcode._errors import AccuracyWarning
from dask_cpcode.codes import planner
from dask_cpcode.encoding.layout import Layout
from dask_cpcode.stripes.blocks import float_dtype

_PACKAGE = str(Path(__file__).parent)


def warn(warning: Warning) -> None:
    """Warn at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def check_code(layout: Layout) -> None:
    code, held = layout.code, float_dtype(layout.dtype)
    if not planner.risks_half_the_digits(code.amplification, held):
        return
    digits = -np.log10(float(np.finfo(held).eps))
    safer = planner.safer_stragglers(code, layout.shape[0], held)
    choices = [f"scheme='cp' with stragglers={safer}"] if safer else []
    choices.append("scheme='replicate', which is exact")
    wide = np.promote_types(held, np.float64)
    if not planner.risks_half_the_digits(code.amplification, wide):
        choices.append(f"A.astype('{wide}')")
    message = (
        f"With scheme={code.scheme!r}, n={code.n} and k={code.k}, decoding can magnify "
        f"rounding error {code.amplification:.2g} times, and cost "
        f"{min(np.log10(code.amplification), digits):.0f} of {held}'s {digits:.0f} "
        f"digits. Use {', or '.join(choices)}."
    )
    warn(AccuracyWarning(message))


def check_widening(layout: Layout, result: np.dtype) -> None:
    """Parity is rounded to A's precision, and a wider x cannot win that back."""
    held = float_dtype(layout.dtype)
    if (
        layout.code.mixes_rows
        and result.kind in "fc"
        and np.finfo(result).eps < np.finfo(held).eps
    ):
        message = (
            f"A is {layout.dtype}, so this {result} product has only the accuracy of "
            f"{held}. Use x.astype('{held}') if that is enough, or else "
            f"coded(A.astype('{np.promote_types(held, np.finfo(result).dtype)}'))."
        )
        warn(AccuracyWarning(message))


def check_drift(layout: Layout, drift: float, warned: set[Any]) -> None:
    """Warn when repairs have worn the shares, and again at every tenfold."""
    if not drift:
        return
    limit = planner.PROMISED_AMPLIFICATION * float(
        np.finfo(float_dtype(layout.dtype)).eps
    )
    mark = ("drift", int(np.log10(min(drift / limit, 1e300))))
    if drift > limit and mark not in warned:
        warned.add(mark)
        message = (
            f"Shares were rebuilt from other shares, and their rows are now off by "
            f"{drift:.1g} of their size. Load A again and call coded(A) to restore "
            "full accuracy."
        )
        warn(AccuracyWarning(message))
