import contextlib

import dask
import pytest

from dask_cpcode._encoding import coded as encoding


@pytest.fixture
def uncoded(monkeypatch):
    """``fit`` multiplies with NumPy, for tests of arithmetic. Lists the schemes."""
    calls = []

    def leave_plain(X, request, options):
        calls.append(request.scheme)
        return contextlib.nullcontext(dask.compute(X)[0])

    monkeypatch.setattr(encoding, "encode", leave_plain)
    return calls
