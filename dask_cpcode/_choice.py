"""Choosing the code and the tiles for a matrix, and warning of a bad choice."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.utils import format_bytes

from dask_cpcode import _config
from dask_cpcode._accuracy import warn
from dask_cpcode._errors import StorageWarning
from dask_cpcode.old_cluster.protocols import WorkerInfo
from dask_cpcode.codes import planner
from dask_cpcode.codes.base import Code
from dask_cpcode.codes.replication import Replication
from dask_cpcode.encoding import estimate
from dask_cpcode.encoding.layout import Layout, lay_out
from dask_cpcode.encoding.sources import Chunks

#: A code is wasteful past this multiple of replication's load, and this many bytes.
_WASTEFUL, _NEGLIGIBLE = 1.5, 2**16
#: Dask's workers start to spill at this part of their memory limit.
_SPILL_FRACTION = 0.6


def make_request(
    n: int | None,
    k: int | None,
    stragglers: int | None,
    storage: float | None,
    scheme: str | None,
) -> planner.Request:
    """The arguments, with defaults from ``dask.config``."""
    if k is None or n is None:
        stragglers = _config.setting("stragglers", stragglers)
    storage, scheme = (
        _config.setting("storage", storage),
        _config.setting("scheme", scheme),
    )
    return planner.Request(n, k, stragglers, storage, scheme)


def candidates(request: planner.Request, n: int, k: int, rows: int) -> list[Code]:
    """The codes to weigh. A scheme that was asked for by name comes first."""
    if request.scheme != "auto":
        asked = request.code(request.scheme, n, k, rows)
        return list(dict.fromkeys([asked, Replication.design(n, k, None, rows)]))
    codes = []
    for scheme in planner.SCHEMES:
        with contextlib.suppress(ValueError):  # It cannot meet the storage asked for.
            codes.append(request.code(scheme, n, k, rows))
    return codes


@dataclass(frozen=True)
class Choice:
    """What is known of a matrix before it is encoded."""

    request: planner.Request
    codes: Sequence[Code]
    chunks: Chunks
    dtype: np.dtype
    sparse: bool
    #: None if a sparse matrix could not be sampled in time.
    census: estimate.Census | None

    def load(self, code: Code) -> estimate.Load:
        assert self.census is not None
        return estimate.load(self.census, code, self.dtype, self.sparse)

    @property
    def code(self) -> Code:
        if self.request.scheme != "auto":
            return self.codes[0]
        # Of an unseen sparse matrix, only plain copies are sure to stay small.
        busiest = {
            code: self.load(code).nbytes.max() if self.census else code.mixes_rows
            for code in self.codes
        }
        return planner.recommend(busiest, integers=self.dtype.kind in "biu")

    def layouts(self, threads: int) -> tuple[Layout, Layout | str]:
        """Of the matrix, and of its transpose or why that cannot be encoded."""
        code, size = self.code, None
        if self.sparse and self.census:
            size = estimate.matrix_bytes(self.census, self.dtype, sparse=True)
        elif self.sparse:
            size = estimate.guess_sparse_bytes(sum(self.chunks[0]))
        forward = lay_out(self.chunks, self.dtype, code, threads, size)
        try:
            code = self.request.code(code.scheme, code.n, code.k, sum(self.chunks[1]))
        except ValueError as error:
            return forward, str(error)
        return forward, lay_out(self.chunks[::-1], self.dtype, code, threads, size)

    def check_storage(self, workers: Sequence[WorkerInfo]) -> None:
        if self.census is None:
            return
        code = self.code
        held = self.load(code).nbytes
        whole = max(1.0, estimate.matrix_bytes(self.census, self.dtype, self.sparse))

        def amount(nbytes: float) -> str:
            return f"{format_bytes(int(nbytes))} ({nbytes / whole:.2f} of A)"

        if self.sparse and self.request.scheme != "auto":
            copies = self.load(self.codes[-1]).nbytes.max()
            if held.max() > max(_WASTEFUL * copies, _NEGLIGIBLE):
                message = (
                    f"scheme={code.scheme!r} would put {amount(held.max())} on the "
                    "busiest worker, as neighbouring rows of A share few columns. "
                    f"Replication would put {amount(copies)}. Pass scheme='replicate' "
                    "or scheme='auto'."
                )
                warn(StorageWarning(message))
        for worker, nbytes in zip(workers, held, strict=True):
            if 0 < _SPILL_FRACTION * worker.memory_limit < nbytes:
                message = (
                    f"The share of {worker.address} takes about {amount(nbytes)}, and "
                    f"does not fit in {_SPILL_FRACTION:.0%} of its memory limit of "
                    f"{format_bytes(worker.memory_limit)}. It will spill to disk and "
                    "slow every product. Use more workers, or larger ones."
                )
                warn(StorageWarning(message))
                break
