"""`plan`: what each scheme would cost, with no cluster and no encoding."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
from dask.base import get_scheduler
from dask.utils import format_bytes

from dask_cpcode._choice import Choice, candidates, make_request
from dask_cpcode._coded import graph_source
from dask_cpcode._display.stats import text_table
from dask_cpcode._inputs.matrices import check_matrix
from dask_cpcode._matrix import current_client
from dask_cpcode.codes import planner
from dask_cpcode.codes.base import Code
from dask_cpcode.encoding import estimate
from dask_cpcode.encoding.sources import GraphSource
from dask_cpcode.stripes import blocks

#: The workers to plan for when there is no cluster to count.
_DEFAULT_WORKERS = 6


@dataclass(frozen=True)
class Estimate:
    """One scheme's row in a `Plan`."""

    nbytes: int
    nonzeros: int
    redundancy: float
    amplification: float
    accurate: bool


@dataclass(frozen=True, repr=False)
class Plan:
    """What `plan` returns. Prints as a table."""

    shape: tuple[int, int]
    nbytes: int
    n: int
    k: int
    schemes: Mapping[str, Estimate]
    recommended: str

    def __repr__(self) -> str:
        header = ["scheme", "busiest worker", "of A", "its nonzeros", "redundancy"]
        rows = [
            [
                name,
                format_bytes(row.nbytes),
                f"{row.nbytes / max(self.nbytes, 1):.2f}",
                f"{row.nonzeros:,}",
                f"{row.redundancy:.2f}",
                f"{row.amplification:.3g}",
                "yes" if row.accurate else "no",
            ]
            for name, row in self.schemes.items()
        ]
        return (
            f"{self.shape[0]:,} x {self.shape[1]:,}, {format_bytes(self.nbytes)}, on "
            f"n={self.n} workers, of which any k={self.k} answer\n\n"
            f"{text_table([*header, 'amplification', 'accurate'], rows)}\n\n"
            f"Recommended: scheme={self.recommended!r}"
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
        Prints as a table. ``recommended`` is the scheme that ``scheme="auto"`` takes:
        the one with the lightest busiest worker among the accurate ones.
        ``schemes`` maps each name to an estimate with ``nbytes`` and ``nonzeros`` on
        the busiest worker, ``redundancy`` (the bytes of all shares over those of A),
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
    sparse = blocks.is_sparse(getattr(source, "_meta", source))

    graph, shape = None, source.shape
    if isinstance(source, dask.array.Array) and (sparse or np.isnan(shape).any()):
        graph = graph_source(source, dtype)
        if np.isnan(shape).any():
            tasks = graph.size_tasks(f"cpcode-measure-{source.name}")
            graph = graph.with_sizes(_compute(source, graph, tasks, list(tasks)))
        shape = tuple(map(sum, graph.chunks))
    codes = candidates(request, n, k, shape[0])
    census = _census(source, graph if sparse else None, shape, dtype, codes)

    choice = Choice(request, codes, ((shape[0],), (shape[1],)), dtype, sparse, census)
    whole = estimate.matrix_bytes(census, dtype, sparse)
    schemes = {}
    for code in codes:
        load = choice.load(code)
        schemes[code.scheme] = Estimate(
            round(load.nbytes.max()),
            round(load.entries.max()),
            float(load.nbytes.sum() / max(whole, 1)),
            code.amplification,
            planner.keeps_promise(code, integers=dtype.kind in "biu"),
        )
    return Plan(shape, round(whole), n, k, schemes, choice.code.scheme)


def _census(
    source: Any,
    graph: GraphSource | None,
    shape: tuple[int, int],
    dtype: np.dtype,
    codes: Sequence[Code],
) -> estimate.Census:
    if graph is not None:
        tasks, keys = estimate.census_tasks(
            graph, codes, dask.base.tokenize(source, codes)
        )
        return estimate.extrapolate(_compute(source, graph, tasks, keys), shape[0])
    if isinstance(source, dask.array.Array):
        return estimate.dense_census(shape, codes, dtype)
    return estimate.census(source, codes, dtype)


def _compute(
    array: dask.array.Array, graph: GraphSource, tasks: dict[Any, Any], keys: list[Any]
) -> list[Any]:
    return list(get_scheduler(collections=[array])(graph.tasks | tasks, keys))
