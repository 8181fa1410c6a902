"""Implements `plan`, which estimates what each scheme would cost.

It makes the same choices as `coded`, but needs no cluster and encodes nothing.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
from dask.utils import format_bytes

from dask_cpcode._cluster.client.extension import current_client
from dask_cpcode._codes import sizing
from dask_cpcode._display.tabular import Tabular, TextTable
from dask_cpcode._encoding.arguments import make_request
from dask_cpcode._inputs.matrices import check_matrix
from dask_cpcode._stripes import blocks, estimate
from dask_cpcode._stripes.schemes import SchemeChooser, goes_by_columns, sample_rows

#: The workers to plan for when there is no cluster to count.
_DEFAULT_WORKERS = 6


@dataclass(frozen=True)
class Estimate:
    """The estimated costs of one scheme, which make one row of a `Plan`."""

    nbytes: int
    nonzeros: int
    redundancy: float
    amplification: float
    accurate: bool
    traffic: int


@dataclass(frozen=True, repr=False)
class Plan(Tabular):
    """The estimates that `plan` returns to the user. It shows as a table."""

    shape: tuple[int, int]
    nbytes: int
    n: int
    k: int
    schemes: Mapping[str, Estimate]
    recommended: str
    by_columns: bool

    def _table(self) -> TextTable:
        header = ["scheme", "busiest worker", "of A", "its nonzeros", "redundancy"]
        rows = [
            [
                name,
                format_bytes(row.nbytes),
                f"{row.nbytes / max(self.nbytes, 1):.2f}",
                f"{row.nonzeros:,}",
                f"{row.redundancy:.2f}",
                format_bytes(row.traffic),
                f"{row.amplification:.3g}",
                "yes" if row.accurate else "no",
            ]
            for name, row in self.schemes.items()
        ]
        return TextTable(
            f"{self.shape[0]:,} x {self.shape[1]:,}, {format_bytes(self.nbytes)}, on "
            f"n={self.n} workers, of which any k={self.k} answer"
            + ", striped by columns"
            * self.by_columns,
            [*header, "traffic", "amplification", "accurate"],
            rows,
            f"Recommended: scheme={self.recommended!r}",
        )


def plan(
    A: Any,
    n: int | None = None,
    k: int | None = None,
    *,
    stragglers: int | None = None,
    storage: float | None = None,
) -> Plan:
    """Compare the schemes for a matrix, with no cluster and no encoding.

    A sparse matrix is judged by trial-encoding a sample of its rows. For that, a
    sparse dask array is computed once, by Dask's current scheduler.

    Parameters
    ----------
    A : dask array, NumPy array, or SciPy or ``sparse`` array
        The matrix.
    n : int, optional
        The workers. Default: those of the current client, or 6 with no client.
    k, stragglers, storage : optional
        As for `coded`.

    Returns
    -------
    Plan
        Shows as a table. ``recommended`` is the scheme that ``scheme="auto"`` takes.
        ``schemes`` maps each name to an estimate with ``nbytes`` and ``nonzeros`` on
        the busiest worker, ``redundancy`` (the bytes of all shares over those of A),
        ``traffic`` (the bytes that travel in a healthy product with a vector),
        ``amplification``, and whether it is ``accurate`` enough for the promise.
        A scheme that cannot meet ``storage`` is left out.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_cpcode import plan
    >>> plan(np.ones((2000, 100)), n=6, stragglers=2).recommended
    'cp'
    """
    request = make_request(n, k, stragglers, storage, "auto")
    source, dtype = check_matrix(A)
    client = current_client()
    running = len(client.nthreads()) if client and not client.asynchronous else 0
    n, k = request.sizes(running or _DEFAULT_WORKERS)
    stragglers, sets = request.arrange(range(n), k)
    sparse = blocks.is_sparse(getattr(source, "_meta", source))
    lazy = isinstance(source, dask.array.Array)
    if lazy and np.isnan(source.shape).any():
        source = source.copy().compute_chunk_sizes()

    turned = goes_by_columns(source)
    shape = source.shape[::-1] if turned else source.shape
    chooser = SchemeChooser(request, shape, dtype, sparse, stragglers, sets)
    layouts = chooser.layouts(sizing.SCHEMES)
    codes = estimate.codes_of(layouts)
    if not lazy:
        chooser.census = estimate.census(source, codes, dtype)
    elif sparse:
        chunks = source.to_delayed().T if turned else source.to_delayed()
        count = dask.delayed(estimate.census_of_chunks, pure=True)
        runs = sample_rows(source.chunks[1 if turned else 0], codes, None)
        width = chunks.shape[1]
        parts = dask.compute(
            *(count(codes, dtype, width, turned, *chunks[run].flat) for _, run in runs)
        )
        starts = (start for start, _ in runs)
        chooser.census = estimate.joined(
            dict(zip(starts, parts, strict=True)), shape[0]
        )

    whole = chooser.nbytes
    schemes = {}
    for scheme, layout in layouts.items():
        load = chooser.load(scheme)
        schemes[scheme] = Estimate(
            round(load.nbytes.max()),
            round(load.entries.max()),
            float(load.nbytes.sum() / max(whole, 1)),
            layout.amplification,
            chooser.is_accurate(scheme),
            round(chooser.traffic(scheme)),
        )
    return Plan(source.shape, round(whole), n, k, schemes, chooser.choose()[0], turned)
