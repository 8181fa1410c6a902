"""Matrix-vector products on Dask that do not wait for slow workers."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from dask_cpcode import _config  # noqa: F401
from dask_cpcode._errors import AccuracyWarning, NotEnoughWorkersError, StorageWarning

if TYPE_CHECKING:
    from dask_cpcode import decomposition, linear_model, solvers, testing  # noqa: F401
    from dask_cpcode._encoding.coded import coded
    from dask_cpcode._encoding.plan import plan
    from dask_cpcode.array import CodedArray

__version__ = "0.4.0"
__all__ = [
    "AccuracyWarning",
    "CodedArray",
    "NotEnoughWorkersError",
    "StorageWarning",
    "coded",
    "plan",
]

# Every `dask` command imports this package, and workers import it on their event
# loops, so the heavy modules load on first use.
_HOMES = {"CodedArray": "array", "coded": "_encoding.coded", "plan": "_encoding.plan"}


def _load(name: str) -> object:
    if name in ("decomposition", "linear_model", "solvers", "testing"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


if not TYPE_CHECKING:  # Or a checker would take any name for an attribute.
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__", "solvers", "testing"])
