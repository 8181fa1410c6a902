"""Computes several lazy inputs together, and waits for no straggler.

`pairing` needs a matrix and its targets from the same evaluation of their source, as a
shuffle or a sample may give other rows the next time.

All chunks are computed by one graph, and stay on the workers. The client gets a small
`Summary` of each, with a digest. Whatever reads a chunk later checks that digest, so a
chunk that Dask has computed again is either the same or an error.
"""

from __future__ import annotations

import asyncio
import itertools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
import xxhash
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.typing import Key
from distributed import Client, Future, futures_of

from dask_cpcode._cluster.client import graphs
from dask_cpcode._cluster.client.extension import ClientExtension, outside_thread_pool
from dask_cpcode._cluster.messages import ListWorkers, Peer, WorkerInfo
from dask_cpcode._errors import AccuracyWarning
from dask_cpcode._inputs import frames, labels, lineage
from dask_cpcode._operator import accuracy
from dask_cpcode._stripes import blocks, views
from dask_cpcode._stripes.pieces import Rows

#: How often an evaluation starts again because a worker has gone or fallen silent.
_RESTARTS = 3
#: Seconds between looks at the workers.
_POLL = 0.5
#: The least seconds for which a worker is silent before its part is computed again.
_SILENCE = 5.0


class ChangedError(ValueError):
    """A chunk was computed again, and its values were not the same."""


@dataclass(eq=False)
class Lazy:
    """One input of an `Evaluation`, which is a dask array or a dask frame.

    For a frame, ``convert`` turns each partition into a chunk.
    """

    name: str
    source: dask.array.Array | frames.LazyFrame
    convert: Callable[[object], object] | None = None
    #: Finds what the summary should tell of a chunk, given its row of chunks.
    note: Callable[[Any, int], object] | None = None
    #: Whether the chunks are needed, or only their summaries.
    kept: bool = True


class Summary(NamedTuple):
    """What the client learns about one chunk, without fetching it."""

    shape: tuple[int, ...]
    digest: int
    note: Any


class _Read(NamedTuple):
    """A task that calls a function on one chunk, with further arguments."""

    function: Callable[..., object]
    chunk: Key
    rest: tuple[object, ...]


class Evaluation:
    """One computation of some inputs, on ``client`` or, with None, in this process.

    It computes them when it is made. Whoever made it, usually a `Paired`, must close it
    to release the chunks.
    """

    def __init__(self, client: Client | None, inputs: Sequence[Lazy]) -> None:
        self._client = client
        self._graph, self._keys = _one_graph(inputs)
        self._held: list[Future[object]] = []
        self._summaries: dict[Lazy, list[Summary]] = {}
        if not inputs:
            return
        tasks = [
            _Read(_summarise, key, (lazy.name, lazy.note, row))
            for lazy in inputs
            for row, keys in enumerate(self._keys[lazy])
            for key in keys
        ]
        kept = [key for lazy in inputs if lazy.kept for key in self._flat(lazy)]
        found = iter(self._run(tasks, kept))
        for lazy in inputs:
            self._summaries[lazy] = [next(found) for _ in self._flat(lazy)]

    def _flat(self, lazy: Lazy) -> list[Key]:
        return list(itertools.chain(*self._keys[lazy]))

    def summaries(self, lazy: Lazy) -> list[Summary]:
        """Return the summary of each chunk of an input, row after row."""
        return self._summaries[lazy]

    def sizes(self, lazy: Lazy) -> tuple[tuple[int, ...], ...]:
        """Return the sizes of an input's chunks along each axis."""
        shapes = [summary.shape for summary in self._summaries[lazy]]
        across = len(self._keys[lazy][0])
        heights = tuple(shape[0] for shape in shapes[::across])
        if len(shapes[0]) == 1:
            return (heights,)
        return heights, tuple(shape[1] for shape in shapes[:across])

    def _checks(self, lazy: Lazy) -> list[_Read]:
        pairs = zip(self._flat(lazy), self._summaries[lazy], strict=True)
        return [
            _Read(_unchanged, key, (lazy.name, found.digest)) for key, found in pairs
        ]

    def array(self, lazy: Lazy, meta: object) -> dask.array.Array:
        """Return the input with known sizes, as an array that reads these chunks."""
        name, sizes = f"{graphs.EVALUATED}-0{uuid.uuid4().hex}", self.sizes(lazy)
        keys: list[Key] = list(
            itertools.product([name], *(range(len(s)) for s in sizes))
        )
        graph = self._with(keys, self._checks(lazy), name)
        return dask.array.Array(graph, name, sizes, meta=meta)

    def fetch(self, lazy: Lazy) -> list[list[Any]]:
        """Bring the input's chunks to this process, as a list for each row of them."""
        chunks = iter(self._run(self._checks(lazy), []))
        return [[next(chunks) for _ in row] for row in self._keys[lazy]]

    def close(self) -> None:
        """Release the chunks, which then stay only if another graph needs them.

        If we held on to a chunk on a frozen worker, Dask could not compute it on
        another.
        """
        while self._held:
            self._held.pop().release()

    def _with(
        self, keys: Sequence[Key], tasks: Sequence[_Read], name: str
    ) -> HighLevelGraph:
        """Return the graph with one more layer, which holds ``tasks``."""
        layer = {
            key: Task(key, function, TaskRef(chunk), *rest)
            for key, (function, chunk, rest) in zip(keys, tasks, strict=True)
        }
        below = self._graph
        return HighLevelGraph(
            {**below.layers, name: layer},
            {**below.dependencies, name: set(below.layers)},
        )

    def _run(self, tasks: list[_Read], kept: list[Key]) -> list[Any]:
        """Return the results of ``tasks``. The chunks ``kept`` stay until `close`."""
        with outside_thread_pool() as may_wait:
            if self._client is not None and may_wait:
                return self._run_on(self._client, tasks, kept)
            # A task that cannot free its thread must not wait for other tasks.
            return self._run_here(tasks, kept, None if may_wait else "sync")

    def _graph_for(
        self, tasks: list[_Read], kept: list[Key]
    ) -> tuple[HighLevelGraph, list[Key]]:
        """Return a graph for ``tasks`` and the chunks ``kept``, and the tasks' keys."""
        name = f"cpcode-look-0{uuid.uuid4().hex}"
        keys: list[Key] = [(name, index) for index in range(len(tasks))]
        return self._with(keys, tasks, name).cull({*keys, *kept}), keys

    def _run_on(self, client: Client, tasks: list[_Read], kept: list[Key]) -> list[Any]:
        extension = ClientExtension.of(client)
        for attempt in itertools.count():
            graph, keys = self._graph_for(tasks, kept)
            watch = _Watch(extension, patient=attempt >= _RESTARTS)
            workers = extension.block(watch.start())
            futures = graphs.submit(client, graph, [*kept, *keys], workers)
            self._held += futures[: len(kept)]
            try:
                found = extension.block(watch.gather(futures[len(kept) :]))
            except BaseException:
                self.close()
                raise
            finally:
                for future in futures[len(kept) :]:
                    future.release()
            if found is not None:
                break
            self.close()
        if watch.lost and kept:
            message = (
                "Workers kept leaving while the inputs were computed. If their source "
                "shuffles or samples, rows may have met the wrong targets: persist it."
            )
            accuracy.warn(AccuracyWarning(message))
        return found or []

    def _run_here(
        self, tasks: list[_Read], kept: list[Key], scheduler: str | None
    ) -> list[object]:
        graph, keys = self._graph_for(tasks, kept)
        name = f"cpcode-all-0{uuid.uuid4().hex}"
        everything = Task(name, list, List(*map(TaskRef, [*kept, *keys])))
        whole = Delayed(name, {**graph, name: everything})
        found: list[object] = whole.compute(optimize_graph=False, scheduler=scheduler)
        if kept:
            chunks = {k: DataNode(k, v) for k, v in zip(kept, found, strict=False)}
            self._graph = graphs.layered(chunks)
        return found[len(kept) :]


class _Watch:
    """Watches the workers during one attempt, and tells when to start again.

    A ``patient`` one lets the attempt go on as long as it has any worker left.

    After a worker has gone, Dask would join what is left of one evaluation to parts of
    another. A silent worker may only be busy, so it gets as long again as has passed.
    """

    def __init__(self, extension: ClientExtension, patient: bool) -> None:
        self._extension, self._patient = extension, patient
        self._able: set[Peer] = set()
        self._restricted = False
        #: Whether a worker has gone.
        self.lost = False

    async def _survey(self, quick: bool = False) -> list[WorkerInfo]:
        workers: list[WorkerInfo] = await self._extension.call(ListWorkers(quick))
        return workers

    async def start(self) -> list[str] | None:
        """Return the workers to compute on, or None if all of them respond."""
        await self._extension.install()
        # A worker that has only just stopped would cost every fit a ping's whole limit.
        workers = await self._survey(quick=True)
        self._able = {worker.peer for worker in workers if worker.responsive}
        self._restricted = 0 < len(self._able) < len(workers)
        return [peer.address for peer in self._able] if self._restricted else None

    async def gather(self, futures: list[Future[object]]) -> list[object] | None:
        """Return the results, or None if the evaluation should start again."""
        client = self._extension.client
        results = asyncio.ensure_future(_results(client, futures))
        started = healthy = monotonic()
        try:
            while not (await asyncio.wait([results], timeout=_POLL))[0]:
                workers = {w.peer: w.responsive for w in await self._survey()}
                left = self._able & workers.keys()
                self.lost |= left != self._able
                if all(workers[peer] for peer in left):
                    healthy = monotonic()
                stalled = monotonic() - healthy > max(healthy - started, _SILENCE)
                if self._restricted and not left:
                    return None
                if not self._patient and (
                    self.lost or (stalled and any(workers.values()))
                ):
                    return None
        finally:
            results.cancel()
        found = results.result()
        present = await client.nthreads(asynchronous=True)
        self.lost |= any(peer.address not in present for peer in self._able)
        return None if self.lost and not self._patient else found


async def _results(client: Client, futures: list[Future[object]]) -> list[object]:
    # Dask's own wait logs errors after it has been cancelled.
    started = monotonic()
    while waiting := [f for f in futures if f.status != "finished"]:
        if failed := [f for f in waiting if f.status in ("error", "cancelled")]:
            await failed[0]
        await asyncio.sleep(min(0.002 + (monotonic() - started) / 20, _POLL))
    return list(await client.gather(futures, asynchronous=True))


def _one_graph(
    inputs: Sequence[Lazy],
) -> tuple[HighLevelGraph, dict[Lazy, list[list[Key]]]]:
    """Return one optimised graph of all inputs, and their keys by row of chunks."""
    sources = {
        id(one.source): one.source for one in inputs if frames.is_lazy(one.source)
    }
    layer, found = lineage.partitions(list(sources.values()))
    partitions = dict(zip(sources, found, strict=True))
    keys: dict[Lazy, list[list[Key]]] = {}
    arrays: list[HighLevelGraph] = []
    for lazy in inputs:
        if isinstance(lazy.source, dask.array.Array):
            rows = lazy.source.__dask_keys__()
            keys[lazy] = [list(flatten([row])) for row in rows]
            arrays.append(lazy.source.dask)
        elif lazy.convert:
            name, parts = (
                f"cpcode-read-0{uuid.uuid4().hex}",
                partitions[id(lazy.source)],
            )
            keys[lazy] = [[(name, index)] for index in range(len(parts))]
            for (key,), part in zip(keys[lazy], parts, strict=True):
                layer[key] = Task(key, lazy.convert, TaskRef(part))
    graph = graphs.layered(layer)
    if arrays:
        wanted = [keys[lazy] for lazy in inputs if not lazy.convert]
        optimised = dask.array.optimize(HighLevelGraph.merge(*arrays), wanted)
        graph = HighLevelGraph.merge(graph, graphs.layered(optimised))
    # Optimising leaves only the keys of futures, which would then be released.
    futures = {one.key: one for one in futures_of([lazy.source for lazy in inputs])}
    if missing := {key: futures[key] for key in futures.keys() - graph.keys()}:
        graph = HighLevelGraph.merge(graph, graphs.layered(missing))
    return graph, keys


def _summarise(
    chunk: np.ndarray, name: str, note: Callable[[object, int], object] | None, row: int
) -> Summary:
    blocks.check_container(chunk, name)
    return Summary(np.shape(chunk), _digest(chunk), note and note(chunk, row))


def _unchanged(chunk: object, name: str, digest: int) -> object:
    if _digest(chunk) != digest:
        raise ChangedError(
            f"Part of {name} was lost, and its source gave other rows when it was "
            "computed again. Persist the source first, or make it repeatable."
        )
    return chunk


def _digest(chunk: object) -> int:
    if labels.is_index(chunk):
        return xxhash.xxh3_64_intdigest(labels.digest(chunk) or b"")
    if blocks.is_sparse(chunk):
        return views.checksum(Rows.of(blocks.as_block(chunk)))
    values = np.asarray(chunk)
    if values.dtype.kind in "OT":
        return xxhash.xxh3_64_intdigest(repr(values.tolist()).encode())
    if values.ndim == 1:
        values = values[:, None]
    elif values.flags.f_contiguous:  # A frame's values are fastest to read by column.
        values = values.T
    return views.checksum(Rows.of(values))
