"""`coded`: from a user's array and arguments to shares on a cluster."""

from __future__ import annotations

import asyncio
import dataclasses
import logging
import threading
import uuid
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import dask.array
import numpy as np
from distributed import Client, get_client, get_worker

from dask_cpcode import _accuracy, _config
from dask_cpcode._choice import Choice, candidates, make_request
from dask_cpcode._inputs.matrices import check_matrix
from dask_cpcode._matrix import Matrix, current_client
from dask_cpcode.array import CodedArray, _Lease
from dask_cpcode.old_cluster import decisions, embedded, hiring, internals, queries
from dask_cpcode.old_cluster.protocols import WorkerInfo
from dask_cpcode.old_cluster.session import Session
from dask_cpcode.codes import planner
from dask_cpcode.codes.base import Code
from dask_cpcode.encoding import estimate
from dask_cpcode.encoding.layout import Layout
from dask_cpcode.encoding.recipe import MemorySource, Recipe
from dask_cpcode.encoding.sources import GraphSource
from dask_cpcode.stripes import blocks

logger = logging.getLogger("dask_cpcode")

_TRANSPORTS = ("tasks", "direct")
#: How many tiles of a sparse dask array are sampled, and the seconds that may take.
_SAMPLE_TILES, _SAMPLE_LIMIT = 6, 5.0


def coded(
    A: Any,
    n: int | None = None,
    k: int | None = None,
    *,
    stragglers: int | None = None,
    storage: float | None = None,
    scheme: str | None = None,
    client: Client | None = None,
    workers: Iterable[Any] | None = None,
    timeout: float | str | None = None,
    transport: str | None = None,
) -> CodedArray:
    """Spread a matrix over Dask workers, so that ``coded(A) @ x`` ignores the slowest.

    A dask array is encoded on the cluster, in the background, and once: a later call
    with the same array and arguments finds the same shares. An array in memory is
    encoded here, and sent before the call returns.

    Parameters
    ----------
    A : dask array, NumPy array, or SciPy or ``sparse`` array
        The matrix. A dask array may be chunked in any way, with chunks of any of
        the other kinds.
    n : int, optional
        The workers that hold a share, at most 128. Default: every running worker.
    k : int, optional
        The answers that a product needs.
    stragglers : int, optional
        ``n - k``, at most 8: how many workers may be slow or dead at once. Any two
        of the three fix the third. Default: 1 up to four workers, and 2 above.
    storage : float, optional
        The fraction of A's rows that a worker may hold, above ``1 / k``. Default:
        ``1.125 / k``.
    scheme : {"cp", "reed-solomon", "replicate", "auto"}, default "cp"
        The code. ``"auto"`` takes the one that `plan` recommends.
    client : distributed.Client, optional
        Default: the current client. With none, a cluster inside this process.
    workers : list of str, optional
        The names or addresses of the workers that may hold shares, in the order of
        their positions. Those past ``n`` are spares. Default: any worker.
    timeout : float or str, optional
        Seconds for one product, after which it raises `TimeoutError`.
    transport : {"tasks", "direct"}, default "tasks"
        Futures through the scheduler, or messages straight to the workers.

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

    Warns
    -----
    AccuracyWarning
        If decoding puts more than half of the dtype's digits at risk.
    StorageWarning
        If the shares would be much larger than replication's, or spill to disk.

    Notes
    -----
    ``stragglers``, ``storage``, ``scheme``, ``timeout`` and ``transport`` take their
    defaults from ``cpcode.*`` in `dask.config`.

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
    timeout = _config.seconds("timeout", _config.setting("timeout", timeout))
    transport = _config.setting("transport", transport)
    if transport not in _TRANSPORTS:
        raise ValueError(f"Unknown transport {transport!r}. Use 'tasks' or 'direct'.")
    if workers is not None:
        workers = (workers,) if isinstance(workers, str) else tuple(workers)
        if not workers:
            raise ValueError("workers= is empty. Name some, or leave it out for any.")
    source, dtype = check_matrix(A)
    client, request = _resolve_client(client, request)
    session = Session.of(client)
    session.check()

    name = f"{type(A).__module__.partition('.')[0]} {type(A).__name__}"
    job = _Job(session, source, dtype, request, workers)
    if isinstance(source, dask.array.Array):
        cache = vars(source).setdefault("_cpcode_cache", _Cache())
        key = (source.name, session, request, workers)
        with cache.lock:
            matrix = cache.find(key) or cache.add(key, job.start())
        name = f"dask array {source.name!r}"
        lease = _Lease(
            matrix, transport, timeout, name, _Unpin(weakref.ref(cache), key)
        )
    else:
        lease = _Lease(job.start(), transport, timeout, name)
    lease.matrix.leases.add(lease)
    return CodedArray(lease)


def _resolve_client(
    client: Client | None, request: planner.Request
) -> tuple[Client, planner.Request]:
    if client is not None and not isinstance(client, Client):
        raise TypeError(
            f"client must be a distributed.Client, not a {type(client).__name__}. "
            "Pass Client(cluster) or Client(address)."
        )
    client = client or current_client()
    if client is not None:
        return client, request
    try:
        get_worker()
    except ValueError:
        # The embedded cluster grows on demand, so its size must not pick the code.
        n = request.fixed_n or max(embedded.DEFAULT_WORKERS, request.least_n + 1)
        request = dataclasses.replace(request, n=min(n, planner.MAX_WORKERS))
        return embedded.client_with(request.least_n), request
    return get_client(), request


class _Cache:
    """The encodings of one dask array, kept on the array so that they go with it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.known: weakref.WeakValueDictionary[Any, Matrix] = (
            weakref.WeakValueDictionary()
        )
        self.pinned: dict[Any, Matrix] = {}

    def find(self, key: Any) -> Matrix | None:
        # A dask array takes a new name when it is assigned to.
        self.pinned = {
            old: matrix
            for old, matrix in self.pinned.items()
            if old[0] == key[0] and matrix.usable
        }
        matrix = self.known.get(key)
        return matrix if matrix and matrix.usable else None

    def add(self, key: Any, matrix: Matrix) -> Matrix:
        self.known[key] = self.pinned[key] = matrix
        return matrix


@dataclasses.dataclass
class _Unpin:
    cache: weakref.ref[_Cache]
    key: Any

    def __call__(self) -> None:
        if cache := self.cache():
            cache.pinned.pop(self.key, None)


class _Job:
    """One encoding, in three steps: look, warn in the caller's thread, and open."""

    def __init__(
        self,
        session: Session,
        source: Any,
        dtype: np.dtype,
        request: planner.Request,
        names: Sequence[Any] | None,
    ) -> None:
        self._session = session
        self._source = source
        self._dtype = dtype
        self._request = request
        self._names = names
        self._worker_wait = _config.duration("worker-wait")
        self._patience = _config.duration("patience")
        self._token = f"0{uuid.uuid4().hex[:23]}"
        self._graph: GraphSource | None = None
        self._sparse = blocks.is_sparse(getattr(source, "_meta", source))
        if isinstance(source, dask.array.Array):
            self._graph = graph_source(source, dtype)

    def start(self) -> Matrix:
        session = self._session
        matrix = Matrix(self._token, session)

        async def start() -> None:
            await self._open(matrix, self._settle(matrix, await self._look()))
            matrix.starting = None

        if session.on_loop:
            matrix.starting = asyncio.ensure_future(start())
        else:
            layouts = self._settle(matrix, session.block(self._look()))
            session.block(self._open(matrix, layouts))
        return matrix

    async def _look(self) -> Choice:
        request = self._request
        self._scheduler, self._pool = await hiring.find_workers(
            self._session,
            self._names,
            request.least_n,
            not request.fixed_n,
            self._worker_wait,
        )
        n, k = request.sizes(len(self._pool))
        self._workers: list[WorkerInfo] = decisions.choose_workers(self._pool, n)
        hiring.check_installed(self._workers)

        if self._graph and np.isnan(self._source.shape).any():
            tasks = self._graph.size_tasks(f"cpcode-measure-{self._token}")
            self._graph = self._graph.with_sizes(await self._query(tasks, list(tasks)))
        rows, columns = self._source.shape
        chunks = self._graph.chunks if self._graph else ((rows,), (columns,))
        codes = candidates(request, n, k, sum(chunks[0]))
        census = await self._take_census(codes, (sum(chunks[0]), sum(chunks[1])))
        return Choice(request, codes, chunks, self._dtype, self._sparse, census)

    async def _take_census(
        self, codes: Sequence[Code], shape: tuple[int, int]
    ) -> estimate.Census | None:
        if self._graph is None:
            return await asyncio.to_thread(
                estimate.census, self._source, codes, self._dtype
            )
        if not self._sparse:
            return estimate.dense_census(shape, codes, self._dtype)
        tasks, keys = estimate.census_tasks(
            self._graph, codes, self._token, _SAMPLE_TILES
        )
        if parts := await self._query(tasks, keys, _SAMPLE_LIMIT):
            return estimate.extrapolate(parts, shape[0])
        logger.warning(
            "No sample of A came within %g s, so the size of its shares is unchecked. "
            "dask_cpcode.plan(A) tells it.",
            _SAMPLE_LIMIT,
        )
        return None

    async def _query(
        self, tasks: dict[Any, Any], keys: Sequence[Any], limit: float | None = None
    ) -> list[Any]:
        graph = self._graph
        assert graph is not None
        return await queries.compute(
            self._session,
            graph.tasks | tasks,
            graph.annotations,
            graph.needs,
            keys,
            limit,
        )

    def _settle(self, matrix: Matrix, choice: Choice) -> tuple[Layout, Layout | str]:
        layouts = choice.layouts(max(worker.threads for worker in self._workers))
        if self._dtype.kind in "fc":  # Integers are warned of if a float x comes.
            _accuracy.check_code(layouts[0])
            matrix.warned.add(0)
        choice.check_storage(self._workers)
        return layouts

    async def _open(self, matrix: Matrix, layouts: tuple[Layout, Layout | str]) -> None:
        sides = [layout for layout in layouts if isinstance(layout, Layout)]
        graph = self._graph
        graphs = (graph, graph and dataclasses.replace(graph, transposed=True))
        aliases = [alias for worker in self._pool for alias in worker.aliases]
        await self._session.open(
            self._token,
            [Recipe(*pair) for pair in zip(sides, graphs, strict=False)],
            None if graph else MemorySource(self._source, sides).pieces,
            workers=[worker.address for worker in self._workers],
            pool=aliases if self._names else None,
            patience=self._patience,
        )
        matrix.opened(self._scheduler, layouts)


def graph_source(array: dask.array.Array, dtype: np.dtype) -> GraphSource:
    tasks, annotations = internals.materialize(array)
    return GraphSource(tasks, annotations, array.__dask_keys__(), array.chunks, dtype)  # type: ignore[arg-type]
