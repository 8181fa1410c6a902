"""`CodedArray`: the operators and attributes that users touch."""

from __future__ import annotations

import asyncio
import dataclasses
import functools
import weakref
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from dask_cpcode import _config
from dask_cpcode._cluster.client.product import Options
from dask_cpcode._cluster.client.session import closed_error
from dask_cpcode._display import notebook
from dask_cpcode._display.stats import Stats
from dask_cpcode._inputs.labels import Labels
from dask_cpcode._operator.algebra import Algebra, Multiply
from dask_cpcode._operator.claim import Matrix
from dask_cpcode._operator.lazy import Coordinator
from dask_cpcode._operator.multiplication import Axis
from dask_cpcode._operator.one_pass import one_pass
from dask_cpcode._stripes.spec import Spec

__all__ = ["CodedArray"]


@dataclasses.dataclass(eq=False)
class _Lease:
    """One `coded` call's claim on a matrix, which its transposes share."""

    matrix: Matrix
    options: Options
    source_name: str
    #: Those of the source's rows and columns. They pickle small, however many they are.
    labels: tuple[Labels | None, ...]
    #: Stops the source array from keeping the encoding for later `coded` calls.
    unpin: Callable[[], None] | None = None
    #: By axis, whether the source's chunk sizes are unknown to Dask.
    unsized: tuple[bool, ...] = (False, False)
    closed: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        self.check()
        return _Lease, (self.matrix, self.options, self.source_name, self.labels)

    def check(self) -> Matrix:
        if self.closed:
            raise closed_error("close() was called on it")
        return self.matrix

    def manage(self) -> None:
        if self.unpin:
            self.unpin()


class CodedArray(Algebra):
    """A matrix spread over Dask workers, so that products ignore the slowest.

    Make one with `coded`. It multiplies with ``@``, from either side, and is a SciPy
    linear operator: sums, scalar multiples and products with other operators, such as
    ``C.T @ C + alpha * I``, are lazy. For anything else, use the source array.

    The product of an ``x`` in memory runs at once, and is a NumPy array that also has
    ``compute()`` and ``persist()``. The product of a dask ``x`` is a lazy dask array.

    On an asynchronous client, await the array itself, its products, `wait` and
    `close`. It pickles as a small handle, which works in tasks and other clients.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_cpcode import coded
    >>> with coded(np.arange(6).reshape(3, 2), n=3, k=2) as C:
    ...     C @ [1, 1], [1, 0, 1] @ C
    (array([1, 5, 9]), array([4, 6]))
    """

    def __init__(self, lease: _Lease, side: int = 0, conjugate: bool = False) -> None:
        if not isinstance(lease, _Lease):
            raise TypeError("Make a CodedArray with dask_cpcode.coded(A).")
        self._lease = lease
        self._side = side
        self._conjugate = conjugate
        # The original keeps its views alive, and they only know of it, so that
        # dropping the last of them frees the shares without waiting for the collector.
        self._views: weakref.WeakValueDictionary[tuple[int, bool], CodedArray]
        self._views = weakref.WeakValueDictionary({(side, conjugate): self})
        self._kept: list[CodedArray] = []

    # Attributes

    @property
    def _spec(self) -> Spec:
        return self._lease.matrix.spec

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the matrix."""
        return self._lease.matrix.shape(self._side)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the matrix."""
        return self._spec.dtype

    @property
    def n(self) -> int:
        """The number of workers that hold a share."""
        return self._spec.n

    @property
    def k(self) -> int:
        """The number of answers that always suffice."""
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
        shares = self._lease.check().remote().report.shares
        return [share.worker.address if share.worker else None for share in shares]

    @property
    def T(self) -> CodedArray:
        """The transpose. It uses the same shares, and survives the same faults."""
        return self._view(1 - self._side, self._conjugate)

    @property
    def H(self) -> CodedArray:
        """The conjugate transpose. It too uses the same shares."""
        flip = self.dtype.kind == "c"
        return self._view(1 - self._side, self._conjugate != flip)

    def _view(self, side: int, conjugate: bool) -> CodedArray:
        self._lease.check()
        view = self._views.get((side, conjugate))
        if view is None:
            view = self._views[side, conjugate] = CodedArray(
                self._lease, side, conjugate
            )
            view._views = self._views
            self._kept.append(view)
        return view

    # Products

    def _multiply(
        self,
        x: np.ndarray,
        then: Callable[[np.ndarray], Any] = np.asarray,
        rows: slice | None = None,
    ) -> Any:
        def finish(y: np.ndarray) -> Any:
            return then(y.conj() if self._conjugate else y)

        lease = self._lease
        x = x.conj() if self._conjugate and x.dtype.kind == "c" else x
        return lease.check().multiply(self._side, x, lease.options, finish, rows)

    def _coordinator(self, dtype: np.dtype) -> Coordinator:
        matrix = self._lease.check()
        matrix.check_accuracy(dtype)
        return Coordinator(self._now, (matrix.marker(),), cuts_rows=self._side == 0)

    def _gram(self, x: np.ndarray, conjugate: bool) -> np.ndarray:
        """Aᵀ(A x), or Aᴴ(A x) if ``conjugate``, whichever view of A this is.

        ``x`` is a vector or a matrix. This blocks, so it is never called on the loop.
        """
        lease = self._lease
        y: np.ndarray = one_pass(
            lease.check(), x, lease.options, lambda y, _: y, conjugate
        )
        return y

    def _as_given(self) -> _Lease | None:
        """The lease, if this is A itself: only then can targets lie beside its rows."""
        return None if self._side or self._conjugate else self._lease

    def _fused(self, right: Any) -> Multiply | None:
        if not (
            isinstance(right, CodedArray)
            and right._lease.matrix.token == self._lease.matrix.token
            and (self._side, right._side) == (1, 0)
        ):
            return None
        return functools.partial(right._gram_after, self._conjugate)

    def _gram_after(self, left_conjugate: bool, x: np.ndarray) -> np.ndarray:
        """``left @ (self @ x)``, where ``left`` is Aᵀ or Aᴴ, and this is A or Ā."""
        if self._conjugate:
            return self._gram(x.conj(), not left_conjugate).conj()
        return self._gram(x, left_conjugate)

    @property
    def _axes(self) -> tuple[Axis, Axis]:
        lease = self._lease
        rows, columns = (
            Axis(lease.labels[i], lease.matrix.chunks[i] if lease.unsized[i] else None)
            for i in (0, 1)
        )
        return (columns, rows) if self._side else (rows, columns)

    @property
    def _on_loop(self) -> bool:
        return self._lease.check().session.on_loop

    @property
    def _source_name(self) -> str:
        return self._lease.source_name

    # Life cycle

    def wait(self, timeout: float | str | None = None) -> Any:
        """Block until the array is protected: all rows and parity are in place.

        Products need no wait: they start from the rows alone.

        Parameters
        ----------
        timeout : float or str, optional
            Seconds to wait.

        Raises
        ------
        TimeoutError
            If ``timeout`` passes first. The array stays usable.
        NotEnoughWorkersError
            If shares are lost for good, or, with no ``timeout``, if no replacement
            worker comes within ``cpcode.worker-wait``.
        """
        matrix = self._lease.check()
        self._lease.manage()
        return matrix.wait(_config.seconds("timeout", timeout))

    def close(self) -> Any:
        """Release all that this array and its transpose hold on the cluster.

        Garbage collection does the same. Closing an unpickled handle, or one of two
        arrays made from the same dask array, leaves the other one working.
        """
        lease, matrix = self._lease, self._lease.matrix
        was_open, lease.closed = not lease.closed, True
        lease.manage()
        matrix.leases.discard(lease)
        closing = matrix.close() if was_open and not matrix.leases else None
        return closing or matrix.nothing_to_await()

    def __enter__(self) -> CodedArray:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __await__(self) -> Generator[Any, None, CodedArray]:
        async def started() -> CodedArray:
            matrix = self._lease.check()
            if matrix.session.on_loop:
                await matrix.started(matrix.session)
            return self

        return started().__await__()

    async def __aenter__(self) -> CodedArray:
        return await self

    async def __aexit__(self, *exception: object) -> None:
        if asyncio.isfuture(closing := self.close()):
            await closing

    def __reduce__(self) -> tuple[Any, ...]:
        return CodedArray, (self._lease, self._side, self._conjugate)

    def __copy__(self) -> CodedArray:
        return self

    def __deepcopy__(self, memo: Any) -> CodedArray:
        return self

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        lease = self._lease
        return lease.matrix.token, lease.options, self._side, self._conjugate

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
            ``products``, those ``decoded``, and those ``rescued`` from a worker that
            was down or took over twice as long as the product.
        """
        return Stats(self._lease.check().remote(), self._side)

    def __repr__(self) -> str:
        lease = self._lease
        if lease.matrix.starting:
            return f"CodedArray<{lease.source_name}, starting>"
        spec, array = self._spec, None if lease.closed else lease.matrix.peek()
        state = "closed" if lease.closed or lease.matrix.original else "handle"
        why = f" (auto: {spec.reason})" if spec.reason else ""
        return (
            f"CodedArray<shape={self.shape}, dtype={self.dtype}, "
            f"scheme={self.scheme}{why}, n={self.n}, k={self.k}, "
            f"{notebook.protection(spec, array) if array else state}>"
        )

    def _repr_html_(self) -> str | None:
        lease = self._lease
        array = None if lease.closed or lease.matrix.starting else lease.matrix.peek()
        if array is None:
            return None
        return notebook.render(self._spec, array, self._side, lease.options.transport)
