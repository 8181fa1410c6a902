"""Implements `coded`, which spreads a user's matrix over a cluster.

It checks the arguments, finds a client, and reuses an earlier encoding of the same dask
array if there is one. Otherwise `ArrayOpener` makes a new one.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import dask.array
import numpy as np
from distributed import Client, get_client

from dask_cpcode import _config
from dask_cpcode._cluster.client import embedded
from dask_cpcode._cluster.client.extension import (
    ClientExtension,
    current_client,
    current_worker,
    outside_thread_pool,
)
from dask_cpcode._cluster.client.options import Options
from dask_cpcode._codes import sizing
from dask_cpcode._encoding.arguments import make_request
from dask_cpcode._encoding.opening import ArrayOpener
from dask_cpcode._inputs import labels
from dask_cpcode._inputs.matrices import check_matrix
from dask_cpcode._operator.refs import ArrayRef, Origin, RefCache
from dask_cpcode._stripes.schemes import goes_by_columns
from dask_cpcode.array import CodedArray


def coded(
    A: object,
    n: int | None = None,
    k: int | None = None,
    *,
    stragglers: int | None = None,
    storage: float | None = None,
    scheme: str | None = None,
    client: Client | None = None,
    workers: Iterable[object] | None = None,
    timeout: float | str | None = None,
    transport: str | None = None,
    ask: str | None = None,
    refresh: bool = False,
) -> CodedArray:
    """Spread a matrix over Dask workers, so that ``coded(A) @ x`` ignores the slowest.

    Products can start at once, while parity builds behind them; `CodedArray.wait`
    tells when it is done. A later call with the same dask array and arguments finds
    the same shares. An array in memory is copied to the workers at every call.

    Parameters
    ----------
    A : dask array, NumPy array, or SciPy or ``sparse`` array
        The matrix. A dask array may be chunked in any way, with chunks of any of
        the other kinds. One that is at least twice as wide as tall, and is chunked
        only by columns, is spread by columns.
    n : int, optional
        The workers that hold a share, at most 2,048. Default: every running worker,
        as they come and go. ``n`` and ``workers`` fix the array's size.
    k : int, optional
        The answers that a product needs.
    stragglers : int, optional
        ``n - k``, at most 8: how many workers may be slow or dead at once. Any two
        of the three fix the third. Default: 1 up to four workers, 2 up to 80, and 3
        above; or more, where that lets a whole host be lost.
    storage : float, optional
        The fraction of A's rows that a worker may hold, above ``1 / k``. Default: at
        most ``1.125 / k``, with the k of a set of up to 20 workers.
    scheme : {"auto", "cp", "quaternion", "reed-solomon", "replicate"}, default "auto"
        The code. ``"auto"`` takes CP where that is accurate and compact, and else
        quaternions, or plain copies for a scattered sparse matrix.
    client : distributed.Client, optional
        Default: the current client. With none, a cluster inside this process.
    workers : list of str, optional
        The names or addresses of the workers that may hold shares, in the order of
        their positions. Those past ``n`` are spares. Default: any worker.
    timeout : float or str, optional
        Seconds for one product, after which it raises `TimeoutError`.
    transport : {"tasks", "direct"}, optional
        Futures through the scheduler, or messages straight to the workers. Default:
        tasks for ``C @ x``, and direct for solvers and estimators.
    ask : {"rows", "all"}, default "rows"
        Whether a large product asks for parity only when a worker is late, or asks
        for everything at once, as a small one always does.
    refresh : bool, default False
        Read a lazy dask array again, as after its file has changed, though an earlier
        call has read it. Arrays from earlier calls keep their values.

    Returns
    -------
    CodedArray
        On an asynchronous client, await it.

    Raises
    ------
    ValueError, TypeError
        If A or an argument is unfit, or the cluster has fewer than ``n`` workers.
    NotEnoughWorkersError
        If the workers of a starting cluster do not come in ``cpcode.worker-wait``.
        By default, those that the cluster has asked for are awaited with no limit.
    MemoryError
        If A is not on the cluster yet, and the workers can neither hold nor spill it.

    Warns
    -----
    AccuracyWarning
        If the ``scheme`` that you name puts more than half of the digits at risk.
    StorageWarning
        If the shares would be much larger than replication's, or if protection is
        spilled or given up for lack of memory.
    UserWarning
        If there are too few workers for any redundancy.

    Notes
    -----
    ``stragglers``, ``storage``, ``scheme``, ``timeout``, ``transport`` and ``ask``
    take their defaults from ``cpcode.*`` in `dask.config`.

    Examples
    --------
    >>> import dask.array as da
    >>> import numpy as np
    >>> from dask_cpcode import coded
    >>> A = da.ones((1000, 50), chunks=(250, 50))
    >>> y = coded(A, n=4, stragglers=1) @ np.ones(50)
    >>> y.shape, bool(np.allclose(y, 50))
    ((1000,), True)
    """
    if isinstance(A, CodedArray):
        raise TypeError(
            "A is a CodedArray already. Use it as it is, or pass its source."
        )
    request = make_request(n, k, stragglers, storage, scheme)
    options = Options.of(transport, ask, timeout)
    return encode(A, request, options, client, workers, refresh, may_turn=True)


def coded_for_passes(A: object, copies: bool) -> CodedArray:
    """Encode the matrix of a fit, with errors that are relative to each column.

    It takes ``copies`` in place of parity only if the user has chosen no scheme.
    """
    scheme = "replicate" if copies and not _config.is_changed("scheme") else None
    request = make_request(None, None, None, None, scheme)
    options = Options.of("direct", None, None)
    return encode(A, dataclasses.replace(request, scaled=False), options)


def encode(
    A: object,
    request: sizing.CodeRequest,
    options: Options,
    client: Client | None = None,
    workers: Iterable[object] | None = None,
    refresh: bool = False,
    may_turn: bool = False,
) -> CodedArray:
    if workers is not None:
        workers = (workers,) if isinstance(workers, str) else tuple(workers)
        if not workers:
            raise ValueError("workers= is empty. Name some, or leave it out for any.")
    source, dtype = check_matrix(A)
    client, request = _resolve_client(client, request)
    extension = ClientExtension.of(client)
    extension.check()

    name = f"{type(A).__module__.partition('.')[0]} {type(A).__name__}"
    axes = labels.of(A, 0), labels.of(A, 1)
    if by_columns := may_turn and goes_by_columns(source):
        # Errors are then relative to the columns of what is stored: A's rows.
        request = dataclasses.replace(request, scaled=False)
    given = extension, source, dtype, request, workers, by_columns
    if not isinstance(source, dask.array.Array):
        return CodedArray(Origin(ArrayOpener(*given).start(), options, name, axes))
    # A dask frame gives a new array each time, so it keeps the cache itself.
    keeper = A if hasattr(A, "to_dask_array") else source
    cache = vars(keeper).setdefault("_cpcode_cache", RefCache())
    key = extension, request, workers, by_columns
    name, unsized = f"dask array {source.name!r}", tuple(np.isnan(source.shape))

    def origin_of(ref: ArrayRef) -> Origin:
        return Origin(ref, options, name, axes, unsized, by_columns)

    # A's tasks may need this task's thread. It must not wait to rejoin the pool while
    # it has the cache's lock, as the task that has taken its place may want that too.
    with outside_thread_pool() as may_wait:
        start = ArrayOpener(*given, not may_wait).start
        return CodedArray(cache.origin(source.name, key, start, origin_of, refresh))


def _resolve_client(
    client: Client | None, request: sizing.CodeRequest
) -> tuple[Client, sizing.CodeRequest]:
    if client is not None and not isinstance(client, Client):
        raise TypeError(
            f"client must be a distributed.Client, not a {type(client).__name__}. "
            "Pass Client(cluster) or Client(address)."
        )
    client = client or current_client()
    if client is not None:
        return client, request
    if current_worker() is None:
        # The embedded cluster grows on demand, so its size must not pick the code.
        n = request.fixed_n or max(embedded.DEFAULT_WORKERS, request.least_n + 1)
        request = dataclasses.replace(request, n=min(n, sizing.MAX_WORKERS))
        return embedded.client_with(request.least_n), request
    return get_client(), request
