"""Arrays whose rows lie on the workers beside the same rows of A, such as targets.

Each is one more stored matrix of the coded array, in s + 1 plain copies: one beside the
rows, and one on each worker that has their parity. So it survives whatever A survives,
and a worker that rebuilds late rows has their aligned rows at hand.
"""

from __future__ import annotations

import random
import weakref

import dask.array
import numpy as np

from dask_cpcode._cluster.client.extension import ClientExtension
from dask_cpcode._cluster.client.loading import open_matrix
from dask_cpcode._cluster.client.notices import tell
from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._cluster.client.suppliers import DaskSupplier, MemorySupplier, Supplier
from dask_cpcode._cluster.messages import AddMatrix, DropMatrix


class AlignedArray:
    """A reference to one such array, which `place` returns.

    The array stays until this is closed or collected, or until its coded array closes
    or the process that placed it leaves. A pickled copy works in any process, and does
    not own the array. So once this has been pickled, only `close` ends it early.
    """

    def __init__(self, number: int, version: int = 0) -> None:
        #: Its number among the stored matrices of its coded array.
        self.number = number
        #: The scheduler's reports list it from this version on.
        self._version = version
        self._drop: weakref.finalize[..., AlignedArray] | None = None
        self._owner: tuple[ClientExtension, str] | None = None

    @classmethod
    def place(
        cls, array: RemoteArray, values: np.ndarray | dask.array.Array
    ) -> AlignedArray:
        """Send a 2-D array to the workers, or have it computed there. This blocks.

        A dask array may have any chunks, of unknown sizes too.
        """
        extension = array.extension
        source: Supplier
        if isinstance(values, dask.array.Array) and not extension.in_task:
            source = DaskSupplier(extension, values)
            if np.isnan(values.shape).any():
                extension.block(source.measure(None))
            if not source.lazy:  # The scheduler must know its futures.
                extension.block(source.locate())
            rows, columns = map(sum, source.sizes)
        else:  # A task has no client that could submit the chunks.
            values = np.array(values)
            source = MemorySupplier(extension, values, private=True)
            rows, columns = values.shape
        check_length(array.placement.layout.shape[0], rows)
        matrix = cls(random.SystemRandom().randrange(1, 2**62))
        matrix._owner = extension, array.token
        matrix._drop = weakref.finalize(
            matrix, extension.soon, _drop, extension, array.token, matrix.number
        )
        matrix._drop.atexit = False
        shape, chunks = (int(rows), int(columns)), source.chunks()
        request = AddMatrix(
            array.token, matrix.number, shape, values.dtype, chunks, extension.owner
        )
        extension.block(open_matrix(extension, request, source))
        matrix._version = array.report.version
        return matrix

    async def reported(self, array: RemoteArray) -> None:
        """Wait until this process has heard of it.

        A pickled copy can reach a task before the scheduler's report does. A pass
        would then take it for one that has been released.
        """
        await array.until(lambda: array.report.version >= self._version)

    def wait_until_reported(self, array: RemoteArray) -> None:
        """Do as `reported`, from a thread other than the event loop's."""
        if array.report.version < self._version:
            array.extension.block(self.reported(array))

    def close(self) -> None:
        """Release the array, unless this is a pickled copy."""
        if self._owner and self._drop:
            (extension, token), self._owner = self._owner, None
            self._drop.detach()
            extension.soon(_drop, extension, token, self.number)

    def __reduce__(self) -> tuple[object, ...]:
        if self._drop:  # The copy may be on its way to a task when this is collected.
            self._drop.detach()
        return AlignedArray, (self.number, self._version)


def check_length(rows: int, targets: int) -> None:
    if targets != rows:
        raise ValueError(
            f"The matrix has {rows} rows, but there are {targets} targets. "
            "Pass one for each row."
        )


def _drop(extension: ClientExtension, token: str, number: int) -> None:
    array = RemoteArray.followed(extension, token)
    if array and (source := array.sources.pop(number, None)):
        source.close()
    if array or extension.in_task:  # A worker stops following an array that is idle.
        tell(extension, DropMatrix(token, number))
