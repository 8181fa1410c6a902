"""Reads the arguments that choose a code, with defaults from ``dask.config``.

`coded` and `plan` both use it, so that a plan describes what `coded` would do.
"""

from __future__ import annotations

from dask_cpcode import _config
from dask_cpcode._codes import sizing


def make_request(
    n: int | None,
    k: int | None,
    stragglers: int | None,
    storage: float | None,
    scheme: str | None,
) -> sizing.CodeRequest:
    if k is None or n is None:
        stragglers = _config.setting("stragglers", stragglers)
    storage, scheme = (
        _config.setting("storage", storage),
        _config.setting("scheme", scheme),
    )
    return sizing.CodeRequest(n, k, stragglers, storage, scheme)
