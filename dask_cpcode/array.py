"""Defines `CodedArray`, the object that `coded` returns and users work with.

It holds no data. Its `Origin` refers to the array on the cluster, `_operator` gives it
its arithmetic, and `_passes` runs functions over its rows.
"""

from __future__ import annotations

import asyncio
import functools
import weakref
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from dask_cpcode import _config
from dask_cpcode._cluster.client import aggregation
from dask_cpcode._cluster.client.extension import current_worker
from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._cluster.client.work import Work
from dask_cpcode._display import notebook
from dask_cpcode._display.stats import Stats
from dask_cpcode._inputs.operands import check_shapes
from dask_cpcode._operator import waiting
from dask_cpcode._operator.algebra import Algebra, Apply
from dask_cpcode._operator.lazy import Coordinator
from dask_cpcode._operator.multiplication import Axis
from dask_cpcode._operator.refs import Origin, UnpickledRef
from dask_cpcode._passes import sum_blocks
from dask_cpcode._passes.operators import holds_columns
from dask_cpcode._passes.stored import run_now
from dask_cpcode._stripes.operations import Direction
from dask_cpcode._stripes.row_functions import ProductFunction
from dask_cpcode._stripes.spec import Spec

__all__ = ["CodedArray"]


class CodedArray(Algebra):
    """A matrix spread over Dask workers, so that products ignore the slowest.

    Make one with `coded`. It multiplies with ``@``, from either side, and is a SciPy
    linear operator: sums, scalar multiples and products with other operators, such as
    ``C.T @ C + alpha * I``, are lazy. For anything else, use the source array.

    The product of an ``x`` in memory runs at once, and is a NumPy array that also has
    ``compute()`` and ``persist()``. The product of a dask ``x`` is a lazy dask array.

    On an asynchronous client, await the array itself, its products, `wait` and
    `close`. Its pickle is a small reference, which works in tasks and other clients.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_cpcode import coded
    >>> with coded(np.arange(6).reshape(3, 2), n=3, k=2) as C:
    ...     C @ [1, 1], [1, 0, 1] @ C
    (array([1, 5, 9]), array([4, 6]))
    """

    def __init__(
        self,
        origin: Origin,
        direction: Direction | None = None,
        conjugate: bool = False,
    ) -> None:
        if not isinstance(origin, Origin):
            raise TypeError("Make a CodedArray with dask_cpcode.coded(A).")
        self._origin = origin
        #: Whether this is the matrix that the workers hold, or its transpose.
        self._direction = direction = direction or origin.direction
        self._conjugate = conjugate
        # The original keeps its views alive, and they only know of it, so that
        # dropping the last of them frees the shares without waiting for the collector.
        self._views: weakref.WeakValueDictionary[tuple[Direction, bool], CodedArray]
        self._views = weakref.WeakValueDictionary({(direction, conjugate): self})
        self._kept: list[CodedArray] = []

    # Attributes

    @property
    def _spec(self) -> Spec:
        return self._origin.ref.spec

    @property
    def _remote(self) -> RemoteArray:
        return self._origin.open_ref().remote()

    @property  # type: ignore[misc]
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the matrix."""
        return self._direction.orient(self._spec.shape)

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        """The dtype of the matrix."""
        return self._spec.dtype

    @property
    def n(self) -> int:
        """The number of workers that hold a share. It may follow the cluster."""
        return self._spec.n

    @property
    def k(self) -> int:
        """The number of answers that always suffice. It grows if memory is short."""
        return self._spec.k

    @property
    def scheme(self) -> str:
        """The scheme in use; for ``scheme="auto"``, the one that was chosen."""
        return self._spec.scheme

    @property
    def amplification(self) -> float:
        """The worst factor by which decoding can magnify rounding error.

        A row's error is at most about ``amplification * eps * ‖row‖ * ‖x‖``. Large
        codes are estimated from the most harmful sets of missing workers.
        """
        return self._spec.amplification

    @property
    def workers(self) -> list[str | None]:
        """The workers' addresses by position. The first hold the first stripe's parity.

        A position that waits for a replacement worker has None.
        """
        shares = self._remote.report.shares
        return [share.worker.address if share.worker else None for share in shares]

    @property
    def T(self) -> CodedArray:  # type: ignore[override]
        """The transpose. It uses the same shares, and survives the same faults."""
        return self._view(self._direction.flipped, self._conjugate)

    @property
    def H(self) -> CodedArray:
        """The conjugate transpose. It too uses the same shares."""
        flip = self.dtype.kind == "c"
        return self._view(self._direction.flipped, self._conjugate != flip)

    def _view(self, direction: Direction, conjugate: bool) -> CodedArray:
        self._origin.open_ref()
        view = self._views.get((direction, conjugate))
        if view is None:
            view = self._views[direction, conjugate] = CodedArray(
                self._origin, direction, conjugate
            )
            view._views = self._views
            self._kept.append(view)
        return view

    # Products. `Multiplying` brings each down to `_multiply`. Fits use `_passes`.

    def _multiply(
        self,
        x: np.ndarray,
        then: Callable[[np.ndarray], object],
        rows: slice | None,
        solver: bool,
    ) -> Any:
        ref, options = self._origin.open_ref(), self._origin.options
        extension, starting = ref.extension, ref.starting
        if not starting:
            self._check(x)
        if self._conjugate and x.dtype.kind == "c":
            x = x.conj()
        elif extension.on_loop:  # The caller goes on, and may change x.
            x = x.copy()
        # A product's tasks could need the very thread that the calling task holds.
        if solver or current_worker():
            options = options.preferring_direct()

        async def product() -> tuple[RemoteArray, np.ndarray]:
            array = await ref.array(extension)
            if starting:
                self._check(x)
            work = Work(self._direction, x, rows)
            return array, (await aggregation.run(array, work, options)).product

        def finish(found: tuple[RemoteArray, np.ndarray]) -> object:
            array, y = found
            ref.warnings.after_product(array, y.dtype)
            return then(y.conj() if self._conjugate else y)

        return extension.run(product(), finish)

    def _check(self, x: np.ndarray) -> None:
        check_shapes(self.shape, x.shape)
        result = np.result_type(self.dtype, x.dtype)
        self._origin.ref.warnings.check_result(self._spec, result)

    def _coordinator(self, dtype: np.dtype) -> Coordinator:
        ref = self._origin.open_ref()
        ref.warnings.check_result(self._spec, dtype)
        forward = self._direction is Direction.FORWARD
        return Coordinator(self._now, (ref.graph_ref(),), cuts_rows=forward)

    @property
    def _origins(self) -> tuple[Origin, ...]:
        return (self._origin,)

    @property
    def _stored(self) -> tuple[Origin, Direction] | None:
        return None if self._conjugate else (self._origin, self._direction)

    def _gram(self, x: np.ndarray, conjugate: bool) -> np.ndarray:
        """Return Aᵀ(A x), or Aᴴ(A x) if ``conjugate``. This blocks."""
        check_shapes(self.shape, x.shape)
        work = Work(
            Direction.FORWARD,
            x,
            function=ProductFunction(conjugate),
            rebuilds=False,
            preferred_kind=self._remote.placement.kind_for_fits(Direction.FORWARD),
        )
        return run_now(self._origin, work).product

    def _fused(self, right: object) -> Apply | None:
        if not (
            isinstance(right, CodedArray)
            and right._origin.ref.token == self._origin.ref.token
            and self._direction is Direction.TRANSPOSED
            and right._direction is Direction.FORWARD
        ):
            return None
        return functools.partial(right._gram_after, self._conjugate)

    def _gram_after(self, left_conjugate: bool, x: np.ndarray) -> np.ndarray:
        """Return ``left @ (self @ x)``, for ``left`` Aᵀ or Aᴴ, and self A or Ā."""
        if self._conjugate:
            return self._gram(x.conj(), not left_conjugate).conj()
        return self._gram(x, left_conjugate)

    @property
    def _axes(self) -> tuple[Axis, Axis]:
        origin, chunks = self._origin, self._origin.ref.chunks
        rows, columns = (
            Axis(origin.labels[i], chunks[i] if origin.unsized[i] else None)
            for i in (0, 1)
        )
        as_source = self._direction is origin.direction
        return (rows, columns) if as_source else (columns, rows)

    @property
    def _on_loop(self) -> bool:
        return self._origin.open_ref().extension.on_loop

    @property
    def _source_name(self) -> str:
        return self._origin.source_name

    # A user's own functions

    def sum_blocks(
        self, func: Callable[..., object], /, *aligned: object, **kwargs: object
    ) -> Any:
        """Call a function on blocks of rows, on the workers, and add up its results.

        The blocks hold every row exactly once. A late worker's rows are rebuilt from
        parity on the others, so the sum does not wait for it. The function may thus
        run twice on a block, of which one result counts, and rebuilt floats carry the
        rounding error that `amplification` describes. Where blocks begin and end is
        not fixed.

        Parameters
        ----------
        func : callable
            Called as ``func(rows, *aligned_rows, **kwargs)``, where ``rows`` is a
            read-only NumPy or CSR array in the matrix's dtype. It returns a number, an
            array or a tuple of them, with the same shapes for every block. If it takes
            ``block_info``, then ``block_info[0]["row-numbers"]`` is the `range` of the
            block's rows. ``"shape"`` is as in `dask.array.map_blocks`, and so is
            ``"array-location"``, unless that range has gaps.
        *aligned : array_like, Series, DataFrame, dask collection, or from `align`
            Vectors or matrices with a row for each row of this one. The function gets
            the block's rows of each, as a read-only NumPy array. They are sent at
            every call, so in a loop pass what `align` returns.
        **kwargs
            Passed whole to every call of ``func``, which must not change them.

        Returns
        -------
        number, array, or tuple of them
            The sum. On an asynchronous client, await it.

        Raises
        ------
        TypeError
            If the workers do not hold this matrix's rows, as for a transpose.
        ValueError
            If the function's results differ in shape.
        TimeoutError
            If the ``timeout`` of `coded` passes first.
        Exception
            Whatever the function raises, at once and with its traceback.

        Examples
        --------
        >>> import numpy as np
        >>> from dask_cpcode import coded
        >>> def above(rows, y, limit):
        ...     return rows[y > limit].sum(axis=0), np.sum(y > limit)
        >>> with coded(np.arange(8).reshape(4, 2), n=3, k=2) as C:
        ...     sums, count = C.sum_blocks(above, [0.1, 0.9, 0.2, 0.7], limit=0.5)
        >>> sums, int(count)
        (array([ 8, 10]), 2)
        """
        return sum_blocks.sum_blocks(self, func, aligned, kwargs)

    def align(self, *arrays: object) -> Any:
        """Put arrays on the workers once, beside the rows, for many `sum_blocks` calls.

        They survive whatever the matrix survives. If the matrix was coded from a
        frame, their labels are matched with its rows. Lazy arrays come from one
        evaluation, so pass those that share a source in one call.

        Parameters
        ----------
        *arrays : array_like, Series, DataFrame or dask collection
            Vectors or matrices of numbers, dates or text, with a row for each row of
            this matrix. Dask collections may have any chunks.

        Returns
        -------
        Aligned
            One object that stands for all the arrays, in order, among the arguments of
            `sum_blocks`. Its ``close()``, the end of a ``with`` block or garbage
            collection releases them. A pickled copy works in tasks until the original
            is closed. On an asynchronous client, await it.

        Examples
        --------
        >>> import numpy as np
        >>> from dask_cpcode import coded
        >>> with coded(np.eye(3, dtype=int), n=3, k=2) as C, C.align([4, 5, 6]) as y:
        ...     [C.sum_blocks(lambda rows, y: y**p @ rows, y) for p in (1, 2)]
        [array([4, 5, 6]), array([16, 25, 36])]
        """
        return sum_blocks.align(self, arrays)

    # Life cycle

    def wait(self, timeout: float | str | None = None) -> Any:
        """Block until the array is protected: all rows and parity are in place.

        Products need no wait: they start from the rows alone. An array that follows the
        cluster's size takes in new workers at once. Redundancy that does not fit in
        memory is not waited for.

        Parameters
        ----------
        timeout : float or str, optional
            Seconds to wait.

        Raises
        ------
        TimeoutError
            If ``timeout`` passes first. The array stays usable.
        MemoryError
            If ``stragglers=`` or ``k=`` asks for more than fits. Products still work.
        NotEnoughWorkersError
            If shares are lost for good, or, with no ``timeout``, if no replacement
            worker comes within ``cpcode.worker-wait``.
        """
        ref = self._origin.open_ref()
        ref.unpin()
        return waiting.wait(ref, _config.seconds("timeout", timeout))

    def close(self) -> Any:
        """Release all that this array and its transpose hold on the cluster.

        Garbage collection does the same. Closing an unpickled copy, or one of two
        arrays made from the same dask array, leaves the other one working.
        """
        return self._origin.ref.close(self._origin)

    def __enter__(self) -> CodedArray:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __await__(self) -> Generator[object, None, CodedArray]:
        async def started() -> CodedArray:
            ref = self._origin.open_ref()
            if ref.extension.on_loop:
                await ref.array(ref.extension)
            return self

        return started().__await__()

    async def __aenter__(self) -> CodedArray:
        return await self

    async def __aexit__(self, *exception: object) -> None:
        if asyncio.isfuture(closing := self.close()):
            await closing

    def __reduce__(self) -> tuple[object, ...]:
        return CodedArray, (self._origin, self._direction, self._conjugate)

    def __copy__(self) -> CodedArray:
        return self

    def __deepcopy__(self, memo: object) -> CodedArray:
        return self

    def __dask_tokenize__(self) -> tuple[object, ...]:
        origin = self._origin
        return (
            origin.ref.token,
            origin.options,
            self._direction.value,
            self._conjugate,
        )

    # Seeing what happens

    def stats(self) -> Stats:
        """Tell which workers were late, and how often coding paid.

        The counts are of the products that this process ran; `T` has its own.

        Returns
        -------
        dict
            By worker address, a dict of ``position``, ``role`` in the first stripe
            ("data" or "parity"), the answers that were ``used``, came too ``late`` or
            ``failed``, the products that ``skipped`` it as it was behind, its recent
            median ``latency`` in seconds, and whether it is ``straggling`` now.

            The result prints as a table, and has three totals as attributes:
            ``products``, those ``decoded``, and those ``rescued`` from a late or
            missing worker, by parity or by a copy.
        """
        return Stats(self._remote, self._direction)

    def __repr__(self) -> str:
        origin = self._origin
        if origin.ref.starting:
            return f"CodedArray<{origin.source_name}, starting>"
        spec, array = self._spec, None if origin.closed else origin.ref.peek()
        unpickled = isinstance(origin.ref, UnpickledRef) and not origin.closed
        state = "unpickled" if unpickled else "closed"
        why = f" (auto: {spec.reason})" if spec.reason else ""
        across = origin.by_columns and holds_columns(self)
        how = "striped by columns, " if across else ""
        return (
            f"CodedArray<shape={self.shape}, dtype={self.dtype}, "
            f"scheme={self.scheme}{why}, {how}n={self.n}, k={self.k}, "
            f"{notebook.protection(spec, array) if array else state}>"
        )

    def _repr_html_(self) -> str | None:
        origin = self._origin
        array = None if origin.closed or origin.ref.starting else origin.ref.peek()
        if array is None:
            return None
        return notebook.render(
            self._spec, array, self._direction, origin.options.transport or "tasks"
        )
