"""Puts a new matrix on the cluster, for `coded`.

This takes three steps. On the event loop, it finds the workers and looks at the matrix.
In the caller's thread, it chooses the code, so that warnings point at the caller's
line. Back on the loop, it has the scheduler open the array, and supplies the rows.
"""

from __future__ import annotations

import asyncio
import functools
import itertools
import logging
import traceback
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
from distributed import Future

from dask_cpcode import _config
from dask_cpcode._cluster.client import discovery
from dask_cpcode._cluster.client.demand import WorkerDemand
from dask_cpcode._cluster.client.extension import ClientExtension, current_worker
from dask_cpcode._cluster.client.loading import open_matrix
from dask_cpcode._cluster.client.options import waits_for_queue
from dask_cpcode._cluster.client.suppliers import DaskSupplier, MemorySupplier, Supplier
from dask_cpcode._cluster.client.threads import in_thread
from dask_cpcode._cluster.messages import MAIN, AddMatrix, Open
from dask_cpcode._codes import sizing
from dask_cpcode._codes.base import Code
from dask_cpcode._encoding import storage
from dask_cpcode._errors import AccuracyWarning
from dask_cpcode._operator import accuracy
from dask_cpcode._operator.refs import ArrayRef
from dask_cpcode._stripes import blocks, estimate
from dask_cpcode._stripes.layout import Layout
from dask_cpcode._stripes.schemes import (
    LayoutInputs,
    SchemeChooser,
    positions_of,
    sample_rows,
)
from dask_cpcode._stripes.spec import Spec

logger = logging.getLogger("dask_cpcode")

#: How many runs of a sparse dask array's chunks are sampled.
_SAMPLES = 6
#: Seconds to wait for the rest of a sample once part of it has come.
_SAMPLE_GRACE = 1.0


@dataclass
class ArrayOpener:
    """Chooses the workers and the code for one `coded` call, and opens its array.

    It lives only until the array is open. With ``_by_columns``, it lays out the
    transpose of a dask array. ``_holds_thread`` is True in a task that cannot give its
    thread to A's own tasks.
    """

    _extension: ClientExtension
    _matrix: Any
    _dtype: np.dtype
    _request: sizing.CodeRequest
    _names: Sequence[object] | None
    _by_columns: bool
    _holds_thread: bool = False

    def __post_init__(self) -> None:
        self._worker_wait = _config.duration("worker-wait")
        self._waits_for_queue = waits_for_queue()
        self._patience = _config.duration("patience")
        #: The bytes of a sparse matrix, judged by a few of its chunks.
        self._rough_nbytes = 0.0

    def start(self) -> ArrayRef:
        extension = self._extension
        self._source = self._make_source()
        ref = ArrayRef(f"0{uuid.uuid4().hex[:23]}", extension)
        self._demand = WorkerDemand(extension.client, ref.token)

        async def start() -> None:
            try:
                await self._open(ref, *self._settle(ref, await self._look()))
            finally:
                self._demand.drop()
            ref.starting = None
            ref.warnings.check_memory(ref.peek())

        if extension.on_loop:
            ref.starting = asyncio.ensure_future(start())
            return ref
        try:
            chosen = self._settle(ref, extension.block(self._look()))
            extension.block(self._open(ref, *chosen))
        except KeyboardInterrupt as interrupt:
            # An interactive prompt keeps the last traceback, which holds our chunks.
            traceback.clear_frames(interrupt.__traceback__)
            del self._source
            raise
        finally:
            self._demand.drop()
        ref.warnings.check_memory(ref.peek())
        return ref

    def _make_source(self) -> Supplier:
        if not isinstance(self._matrix, dask.array.Array):
            return MemorySupplier(self._extension, self._matrix)
        source = DaskSupplier(self._extension, self._matrix, self._by_columns)
        worker = current_worker()
        # A's tasks may need the thread that this one holds.
        if worker and source.lazy and self._holds_thread:
            if len(self._extension.client.nthreads()) == 1:
                whole = self._matrix.compute(scheduler="sync")
                whole = blocks.turned(whole) if self._by_columns else whole
                self._matrix = blocks.as_block(whole)
                return self._make_source()
            source.blocked = worker.address
        return source

    async def _look(self) -> SchemeChooser:
        request, source = self._request, self._source
        self._scheduler = (await self._extension.install()).id
        everyone, self._pool = await discovery.find_workers(
            self._extension,
            self._demand,
            self._names,
            request.least_n,
            not request.fixed_n,
            self._worker_wait,
            self._waits_for_queue,
        )
        # An array that is not confined to some workers takes these in as they come.
        on_order = self._extension.workers_ordered() > len(everyone)
        self._will_grow = on_order and not (self._names or request.fixed_n)
        n, k = request.sizes(len(self._pool))
        workers = self._workers = discovery.choose_workers(self._pool, n)
        discovery.check_installed(workers)
        arranged = request.arrange([worker.host for worker in workers], k)
        sparse = blocks.is_sparse(getattr(self._matrix, "_meta", self._matrix))
        capacities = [worker.capacity for worker in workers]

        def chooser_for(shape: tuple[int, int]) -> SchemeChooser:
            return SchemeChooser(
                request, shape, self._dtype, sparse, *arranged, capacities
            )

        if not isinstance(source, DaskSupplier):
            chooser = chooser_for(self._matrix.shape)
            if sparse:
                codes = await in_thread(_codes_to_try, chooser)
                arguments = (self._matrix, codes, self._dtype)
                chooser.census = await in_thread(estimate.census, *arguments)
            return chooser

        source.workers = [one.peer.address for one in everyone if one.responsive]
        allowed = source.workers if 0 < len(source.workers) < len(everyone) else None
        if np.isnan(self._matrix.shape).any():
            await source.measure(allowed)
        else:
            source = await self._loadable(source, sparse, allowed)
        shape = (int(sum(source.sizes[0])), int(sum(source.sizes[1])))
        chooser = chooser_for(shape)
        if sparse:
            chooser.rough_nbytes = self._rough_nbytes
            chooser.census = await self._sample(source, chooser_for(shape), allowed)
        # Until here the first source kept the chunks that it has computed.
        self._source = source
        addresses = [worker.peer.address for worker in workers]
        chooser.chunks = positions_of(source.sizes, await source.locate(), addresses)
        return chooser

    async def _loadable(
        self, source: DaskSupplier, sparse: bool, allowed: Sequence[str] | None
    ) -> DaskSupplier:
        """Return the source, rechunked if the workers could not load it as it is."""
        A = self._matrix
        # A task keeps its thread if A is persisted, so other tasks might never run.
        blocking = self._extension.in_task and not source.lazy
        if self._by_columns or A.numblocks[1] == 1 or blocking:
            return source
        entry_bytes = A.itemsize
        if sparse:
            grid = list(np.ndindex(A.numblocks))
            some = [[(i, j)] for i, j in grid[:: -(-len(grid) // _SAMPLES)]]
            found = await self._timely(
                await source.apply(storage.bytes_per_entry, some, allowed)
            )
            entry_bytes = sum(found.values()) / max(len(found), 1)
            self._rough_nbytes = entry_bytes * A.size
        matrix = await in_thread(storage.loadable, A, entry_bytes, self._workers)
        if matrix is A:
            return source
        rechunked = DaskSupplier(self._extension, matrix)
        rechunked.workers, rechunked.blocked = source.workers, source.blocked
        return rechunked

    async def _sample(
        self,
        source: DaskSupplier,
        chooser: SchemeChooser,
        allowed: Sequence[str] | None,
    ) -> estimate.Census | None:
        codes = await in_thread(_codes_to_try, chooser)
        down, across = (range(len(sizes)) for sizes in source.sizes)
        runs = sample_rows(source.sizes[0], codes, _SAMPLES)
        count = functools.partial(
            estimate.census_of_chunks, codes, self._dtype, len(across), source.turned
        )
        groups = (list(itertools.product(down[run], across)) for _, run in runs)
        found = await self._timely(await source.apply(count, groups, allowed))
        if found:
            parts = {runs[index][0]: part for index, part in found.items()}
            return estimate.joined(parts, chooser.shape[0])
        logger.warning(
            "No sample of A came within %g s, so the memory that its redundancy takes "
            "is unchecked. dask_cpcode.plan(A) tells it.",
            self._worker_wait,
        )
        return None

    async def _timely(self, futures: Sequence[Future[object]]) -> dict[int, Any]:
        """Return, by index, the results that come soon after the first one."""
        results = [asyncio.ensure_future(future) for future in futures]
        limit = min(self._worker_wait, 1e6)
        try:
            first = asyncio.wait(results, timeout=limit, return_when="FIRST_COMPLETED")
            if (await first)[0]:
                await asyncio.wait(results, timeout=_SAMPLE_GRACE)
            return {at: task.result() for at, task in enumerate(results) if task.done()}
        finally:
            for task, future in zip(results, futures, strict=True):
                if not task.cancel() and not task.cancelled():
                    task.exception()  # Only the first error is raised.
                future.release()

    def _settle(
        self, ref: ArrayRef, chooser: SchemeChooser
    ) -> tuple[Spec, Layout, LayoutInputs]:
        scheme, reason = chooser.choose()
        layout, request = chooser.layout(scheme), self._request
        spec = chooser.spec(scheme, reason)
        n, k = spec.n, spec.k
        unasked = request.stragglers is None and request.n is None
        if n == k and unasked and not self._will_grow:
            message = (
                f"This coded array has no redundancy, as only {n} worker(s) are there "
                f"for it, so any straggler holds it up. Add workers, "
                "or pass stragglers=0 if that is what you want."
            )
            accuracy.warn(UserWarning(message))
        if reason and not chooser.is_accurate(scheme):
            message = (
                f"storage={request.storage!r} is so small that the rows of "
                f"{len(layout.sets[0])} workers must be combined. Making up for a late "
                f"one can then magnify rounding error {spec.amplification:.2g} times. "
                "Raise storage, or leave it out."
            )
            accuracy.warn(AccuracyWarning(message))
        elif self._dtype.kind in "fc":  # Integers are warned of if a float x comes.
            accuracy.check_code(spec)
            ref.warnings.code_checked = True
        storage.warn_of_waste(chooser, scheme)
        if not isinstance(self._source, DaskSupplier) or self._source.lazy:
            storage.check_rows_fit(chooser.nbytes, self._workers)
        return spec, layout, chooser.layout_inputs(scheme)

    async def _open(
        self, ref: ArrayRef, spec: Spec, layout: Layout, layout_inputs: LayoutInputs
    ) -> None:
        main = AddMatrix(
            ref.token,
            MAIN,
            layout.shape,
            layout.dtype,
            self._source.chunks(),
            self._extension.client.id,
        )
        aliases = frozenset(alias for worker in self._pool for alias in worker.aliases)
        peers = [worker.peer for worker in self._workers]
        pool = aliases if self._names else None
        request = Open(
            main, layout, spec, layout_inputs, ref.name, peers, pool, self._patience
        )
        await open_matrix(self._extension, request, self._source)
        if isinstance(self._source, DaskSupplier):
            ref.chunks = tuple(tuple(map(int, axis)) for axis in self._source.sizes)
        ref.opened(self._scheduler, spec)


def _codes_to_try(chooser: SchemeChooser) -> dict[str, Code]:
    return estimate.codes_of(chooser.layouts(chooser.contenders()))
