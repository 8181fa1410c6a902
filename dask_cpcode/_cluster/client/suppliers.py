"""The client's side of loading: it uploads rows, or has Dask compute chunks.

The scheduler plans every piece, but only the client has the user's matrix. So a report
lists what the scheduler needs of the client: an `Upload` of rows that are in the
client's memory, or a `Compute` of chunks of a lazy dask array. A supplier works on each
request for as long as the reports list it. A repair makes the same requests as the
first build does.
"""

from __future__ import annotations

import asyncio
import collections
import contextvars
import itertools
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from time import monotonic
from typing import Any

import dask
import dask.array
import numpy as np
from dask.core import flatten, get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias
from dask.typing import Key
from distributed import Future, futures_of

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.client import graphs
from dask_cpcode._cluster.client.extension import ClientExtension
from dask_cpcode._cluster.client.notices import tell
from dask_cpcode._cluster.client.threads import in_thread
from dask_cpcode._cluster.messages import (
    Build,
    ChunkId,
    Chunks,
    Compute,
    Locate,
    MatrixReport,
    SourceFailed,
    Store,
    Upload,
)
from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.layout import Layout, Ranges, height
from dask_cpcode._stripes.pieces import Rows

#: `DaskSupplier.locate` stops waiting when no more chunks have got a worker for so many
#: seconds.
_LOCATE_WAIT = 5.0
#: Up to so many bytes, all of a worker's rows go in one message.
_ONE_MESSAGE_BYTES = 2**20


class Supplier:
    """Carries out the scheduler's requests for the rows of one stored matrix.

    `open_matrix` hands it to the `RemoteArray`, which keeps it until the matrix is
    dropped or the array closes, as a repair may need the rows again. A subclass
    implements `_serve`.
    """

    def __init__(self, extension: ClientExtension) -> None:
        self._extension = extension
        #: The task that serves each request, by the request's number.
        self._running: dict[int, asyncio.Task[None]] = {}

    def chunks(self) -> Chunks | None:
        """Describe the chunks for the scheduler, or return None if there are none."""
        return None

    def opened(self) -> None:
        """Let go of what was kept only until the scheduler had opened the matrix."""

    def follow(
        self, token: str, number: int, layout: Layout, report: MatrixReport
    ) -> None:
        """Start on the report's new requests, and cancel those that it has dropped."""
        asked: list[Upload | Compute] = [*report.uploads, *report.computes]
        requests = {request.number: request for request in asked}
        for old in self._running.keys() - requests.keys():
            self._running.pop(old).cancel()
        for new in requests.keys() - self._running.keys():
            work = self._serve_or_report(token, number, layout, requests[new])
            self._running[new] = comms.spawn(work)

    def close(self) -> None:
        while self._running:
            self._running.popitem()[1].cancel()

    async def _serve_or_report(
        self, token: str, number: int, layout: Layout, request: Upload | Compute
    ) -> None:
        """Serve one request, and tell the scheduler if that fails."""
        try:
            return await self._serve(token, layout, request)
        except LostInputError:
            fault, dumped = "it depends on data that is lost", None
        except Exception as error:
            fault, dumped = f"reading it raised {error!r}", comms.dump_error(error)
        tell(
            self._extension, SourceFailed(token, number, request.number, fault, dumped)
        )

    async def _serve(self, token: str, layout: Layout, request: Any) -> None:
        raise NotImplementedError


class LostInputError(RuntimeError):
    """A dask array needs futures that are cancelled, or unknown to the scheduler."""

    pass


class MemorySupplier(Supplier):
    """Uploads the rows of a NumPy or SciPy matrix in this process's memory.

    Each piece goes straight to its worker, so a frozen worker holds up only its own.
    The matrix is ``private`` if nobody else can change it. A small one is copied to
    make it so, and a large one is only referred to.
    """

    #: Up to this size the matrix is copied, so that the user may change the original.
    COPY_BYTES = 2**25

    def __init__(
        self, extension: ClientExtension, block: Block, private: bool = False
    ) -> None:
        super().__init__(extension)
        copy = not private and blocks.nbytes(block) <= self.COPY_BYTES
        self.private = private or copy
        self._block = block.copy() if copy else block
        #: The rows that `save_unsent` has copied.
        self._saved: dict[Ranges, Rows] = {}
        #: Cutting rows out may copy them, so only two uploads do it at a time.
        self._cut_limit = asyncio.Semaphore(2)

    def save_unsent(self, layout: Layout, report: MatrixReport) -> None:
        """Copy the rows that no worker has yet, as their owner may now change them."""
        sent = {
            layout.stripes[p.stripe].rows(p.slot)
            for p in report.held
            if p.kind == "rows"
        }
        for rows in itertools.chain(*(stripe.strips for stripe in layout.stripes)):
            if rows and rows not in sent:
                self._saved[rows] = self._cut(rows, layout.dtype)

    def _cut(self, rows: Ranges, dtype: np.dtype) -> Rows:
        """Return these rows of the matrix as one piece, converted to ``dtype``."""
        if rows in self._saved:
            return self._saved[rows]
        whole = blocks.stack([blocks.cut_rows(self._block, part) for part in rows])
        whole = whole.astype(dtype, copy=False)
        assert whole.shape[0] == height(rows)
        return Rows.of(blocks.compact(whole))

    async def _serve(self, token: str, layout: Layout, request: Upload) -> None:
        row_bytes = blocks.nbytes(self._block) / max(1, layout.shape[0])
        ranges = [rows for _, _, rows in request.pieces]
        small = sum(map(height, ranges)) * row_bytes < _ONE_MESSAGE_BYTES
        count = len(ranges) if small else 1

        def cut(at: int) -> list[Store]:
            return [
                Store(piece, serial, self._cut(rows, layout.dtype))
                for piece, serial, rows in request.pieces[at : at + count]
            ]

        for at in range(0, len(ranges), count):
            async with self._cut_limit:
                steps = await in_thread(cut, at)
            build = Build(token, request.number, layout.dtype, steps)
            # If the worker stays out of reach, the scheduler gives the piece to another
            # and drops this request, which cancels us.
            while True:
                try:
                    await self._extension.channel(request.worker).call(build)
                    break
                except OSError:
                    await asyncio.sleep(0.2)


class DaskSupplier(Supplier):
    """Submits the chunks of a dask array, when the scheduler asks for them.

    Before the matrix is opened, `coded` also uses it to inspect the chunks: see
    `measure`, `apply` and `locate`. It keeps the array's graph but not the array, so
    the user's object can be collected.

    If ``turned``, the stored matrix is the array's transpose. ``keys`` and ``sizes``
    always describe the chunks of the stored matrix.
    """

    def __init__(
        self, extension: ClientExtension, array: dask.array.Array, turned: bool = False
    ) -> None:
        super().__init__(extension)
        self._client = extension.client
        self._graph, self._name, self._meta = array.dask, array.name, array._meta
        self._optimize = array.__dask_optimize__
        if any(name.startswith(graphs.EVALUATED) for name in array.dask.layers):
            self._optimize = _cull
        self.keys: list[list[Key]] = [[*flatten(row)] for row in array.__dask_keys__()]
        self.sizes: tuple[tuple[int, ...], ...] = array.chunks
        self.turned = turned
        if turned:
            self.keys = [list(column) for column in zip(*self.keys, strict=True)]
            self.sizes = self.sizes[::-1]
        self._annotations = dask.get_annotations()
        #: The futures that the graph starts from. Holding them keeps their data.
        self._inputs = {future.key: future for future in futures_of(array)}
        for future in self._inputs.values():
            if future.client is None:  # It was unpickled.
                future.bind_client(self._client)
        #: Whether some chunks are not futures yet, and so must be computed.
        self.lazy = not self._inputs.keys() >= set(itertools.chain(*self.keys))
        #: The chunks of a lazy array that were computed in order to look at them.
        self._computed: dict[Key, Future[object]] = {}
        #: The address of a worker whose thread is held by the task that called `coded`.
        #: Our tasks must not go there, as they might never run.
        self.blocked: str | None = None
        #: The addresses of the workers to choose from, when `blocked` is avoided.
        self.workers: Sequence[str] = ()
        self.check()

    def array(self) -> dask.array.Array:
        """Return a dask array like the original, with any sizes measured since."""
        sizes = self.sizes[::-1] if self.turned else self.sizes
        return dask.array.Array(self._graph, self._name, sizes, meta=self._meta)

    def check(self) -> None:
        """Raise `LostInputError` if a future that the array needs was cancelled."""
        if cancelled := [key for key, f in self._inputs.items() if f.cancelled()]:
            raise LostInputError(
                f"{len(cancelled)} of the futures that A is made of were cancelled, "
                f"such as {cancelled[0]}: by cancel(), by a restart, or because "
                "scattered data was lost. Persist or load A again."
            )

    def chunks(self) -> Chunks:
        down, across = ([0, *itertools.accumulate(sizes)] for sizes in self.sizes)
        return Chunks(self.keys, (down, across), self.lazy, self.turned)

    def opened(self) -> None:
        self._computed.clear()

    async def locate(self) -> list[list[Sequence[str]]]:
        """Return, for each chunk, the addresses of the workers that have it.

        The layout uses this to leave rows where they are. A lazy chunk that is made
        from a single future counts as being where that future is. Any other has no
        address. As the array may have been persisted only a moment ago, this waits
        while the scheduler is still assigning its chunks to workers.
        """
        origins = {key: key for key in itertools.chain(*self.keys)}
        if self._name.startswith(graphs.EVALUATED) and not self._computed:
            layer = self._graph.layers[self._name]
            origins = {key: min(layer[key].dependencies) for key in origins}
        elif self.lazy and not self._computed:
            origins = await in_thread(self._trace_to_inputs) if self._inputs else {}
        found: dict[Key | None, Sequence[str] | None] = {}
        placed, progress = 0, monotonic()
        while keys := list(dict.fromkeys(origins.values())):
            found = dict(
                zip(keys, await self._extension.call(Locate(keys)), strict=True)
            )
            self.check()
            if (count := sum(map(bool, found.values()))) > placed:
                placed, progress = count, monotonic()
            futures = filter(None, map((self._computed | self._inputs).get, keys))
            if placed == len(keys) or any(f.status == "error" for f in futures):
                break
            if monotonic() - progress > _LOCATE_WAIT:
                if None not in found.values():
                    break
                if monotonic() - progress > 6 * _LOCATE_WAIT:
                    raise LostInputError(
                        "The scheduler does not know the futures that A is made of. "
                        "Pass the client= that A was persisted on."
                    )
            await asyncio.sleep(0.005 + (monotonic() - progress) / 10)
        return [[found.get(origins.get(k)) or () for k in row] for row in self.keys]

    def _trace_to_inputs(self) -> dict[Key, Key]:
        """Map each chunk that is made from a single future to that future's key.

        If all chunks turn out to be mere aliases of futures, the array is not lazy
        after all. `keys` then become those of the futures.
        """
        graph = dict(self._optimize(self._graph, self.keys))
        chains = {key: self._chain(graph, key) for key in itertools.chain(*self.keys)}
        origins = {key: c[-1] for key, c in chains.items() if c[-1] in self._inputs}
        between = (graph[key] for chain in chains.values() for key in chain[:-1])
        if len(origins) == len(chains) and all(isinstance(t, Alias) for t in between):
            self.keys = [[origins[key] for key in row] for row in self.keys]
            self.lazy = False
            return {key: key for key in origins.values()}
        return origins

    def _chain(self, graph: graphs.Graph, key: Key) -> list[Key]:
        """Return ``key`` and its ancestors, for as long as each has one dependency."""
        chain = [key]
        while chain[-1] not in self._inputs and chain[-1] in graph:
            task = graph[chain[-1]]
            # A future stands for its key.
            below: Any = [task.key] if isinstance(task, Future) else None
            below = below or getattr(task, "dependencies", None)
            below = get_dependencies(graph, chain[-1]) if below is None else below
            if len(below) != 1:
                break
            chain += below
        return chain

    def _submit(
        self, homes: Mapping[ChunkId, str | None], allowed: Sequence[str] | None
    ) -> list[Future[object]]:
        """Submit some chunks, and return their futures followed by a receipt.

        ``homes`` has the address where each chunk's rows belong. The chunk is computed
        there if possible, so that it need not move. If ``allowed`` is given, all tasks
        are confined to those workers instead. The user's own restrictions come first.

        The receipt is the future of a new key, which fails only if the scheduler
        refuses the graph. A chunk's own future cannot tell us that, as it may receive
        the error of an earlier attempt.
        """
        self.check()
        keys = [self.keys[i][j] for i, j in homes]
        graph = self._optimize(self._graph, keys)
        if self.blocked:
            allowed = [at for at in allowed or self.workers if at != self.blocked]
        layers = getattr(graph, "layers", {}).values()
        placed = (
            one for one in layers if graphs.PLACEMENT & {*(one.annotations or ())}
        )
        user_placed = set().union(*placed)
        flat = dict(graph)
        places: dict[Key, list[str]] = {key: [] for key in flat}
        if allowed:
            places |= {key: list(allowed) for key in flat.keys() - user_placed}
        for key, home in zip(keys, homes.values(), strict=True):
            chain = self._chain(flat, key) if home and not allowed else []
            if (
                chain
                and chain[-1] not in self._inputs
                and user_placed.isdisjoint(chain)
            ):
                places |= {step: [str(home)] for step in chain}
        loose = {key: bool(at) and not allowed for key, at in places.items()}
        annotations = self._annotations
        if graphs.PLACEMENT.isdisjoint(annotations):
            ours = {
                "workers": _lookup(places, []),
                "allow_other_workers": _lookup(loose, False),
            }
            annotations = annotations | ours
        receipt = f"cpcode-receipt-0{uuid.uuid4().hex}"
        # The graph's own layers carry their annotations.
        graph = HighLevelGraph.merge(graphs.layered(graph), {receipt: None})
        with dask.annotate(**annotations):
            return graphs.submit(self._client, graph, [*keys, receipt])

    async def _compute(
        self, homes: Mapping[ChunkId, str | None], allowed: Sequence[str] | None
    ) -> list[Future[object]]:
        """Call `_submit` in a thread, as a large graph takes long to optimise."""
        # Earlier futures for these keys must be released before they are asked anew.
        await asyncio.sleep(0)
        return await in_thread(contextvars.Context().run, self._submit, homes, allowed)

    async def _serve(self, token: str, layout: Layout, request: Compute) -> None:
        futures = await self._compute(request.chunks, request.workers)
        receipt = futures[-1]
        try:
            # Once the scheduler holds the tasks itself, it drops the request, which
            # cancels us. Until then our futures keep the tasks alive.
            while True:
                await asyncio.sleep(0.1)
                if receipt.status == "error":
                    raise await receipt.exception(asynchronous=True)
                if receipt.cancelled():
                    raise LostInputError
        finally:
            for future in futures:
                future.release()

    async def apply(
        self,
        function: Callable[..., object],
        groups: Iterable[Sequence[ChunkId]],
        allowed: Sequence[str] | None,
    ) -> list[Future[object]]:
        """Submit ``function(*chunks)`` for each group, and return the futures.

        The first call computes all the chunks of a lazy array. They are kept until the
        matrix is opened, so that loading does not compute them again.
        """
        if self.lazy and not self._computed:
            grid = itertools.product(range(len(self.keys)), range(len(self.keys[0])))
            futures = await self._compute(dict.fromkeys(grid), allowed)
            self._computed = {future.key: future for future in futures[:-1]}
        chunks = self._inputs | self._computed
        if self.blocked:
            allowed = [at for at in allowed or self.workers if at != self.blocked]
        return [
            self._client.submit(
                function,
                *(chunks[self.keys[i][j]] for i, j in group),
                key=f"cpcode-look-0{uuid.uuid4().hex}",
                workers=allowed,
            )
            for group in groups
        ]

    async def measure(self, allowed: Sequence[str] | None) -> None:
        """Replace unknown chunk sizes in `sizes`, which computes a lazy array."""
        down = [(i, 0) for i in range(len(self.sizes[0]))]
        across = [(0, j) for j in range(1, len(self.sizes[1]))]
        futures = await self.apply(np.shape, ([at] for at in down + across), allowed)
        shapes = await self._client.gather(futures, asynchronous=True)
        first_row = [shapes[0], *shapes[len(down) :]]
        self.sizes = (
            tuple(s[0] for s in shapes[: len(down)]),
            tuple(s[1] for s in first_row),
        )


def _cull(graph: HighLevelGraph, keys: list[Any]) -> HighLevelGraph:
    """Stand in for Dask's optimisation, and only drop the tasks that are not needed."""
    return graph.cull(set(flatten(keys)))


def _lookup(mapping: Mapping[Key, object], default: object) -> Callable[[Key], object]:
    """Return an annotation that looks each key up, and is empty or False for others."""
    return collections.defaultdict(type(default), mapping).__getitem__
