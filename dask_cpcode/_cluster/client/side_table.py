"""A table whose rows lie beside A's, in copies that survive what A survives."""

from __future__ import annotations

import random
import weakref

import dask.array
import numpy as np

from dask_cpcode._cluster.client.notices import tell
from dask_cpcode._cluster.client.remote import RemoteArray, open_table
from dask_cpcode._cluster.client.session import Session
from dask_cpcode._cluster.client.supply import DaskSupplier, MemorySupplier, Supplier
from dask_cpcode._cluster.messages import AddTable, DropTable


class SideTable:
    """It is loaded from the caller's thread, and kept until `close` or collection."""

    def __init__(
        self, array: RemoteArray, table: np.ndarray | dask.array.Array
    ) -> None:
        session = array.session
        self.number = random.SystemRandom().randrange(1, 2**62)
        #: All its rows. Those of a dask array come here only when a worker is late.
        self.whole: np.ndarray | None = None
        source: Supplier
        if isinstance(table, dask.array.Array):
            source = DaskSupplier(session, table)
            if np.isnan(table.shape).any():
                session.block(source.measure(None))
            if not source.lazy:  # The scheduler must know its futures.
                session.block(source.locate())
            rows, columns = map(sum, source.sizes)
        else:
            self.whole = np.array(table)
            source = MemorySupplier(session, self.whole)
            rows, columns = table.shape
        check_length(array.placement.layout.shape[0], rows)
        request = AddTable(
            array.token,
            self.number,
            (int(rows), int(columns)),
            table.dtype,
            source.chunks(),
            session.client.id,
        )
        self.close = weakref.finalize(
            self, session.soon, _drop, session, array.token, self.number
        )
        self.close.atexit = False
        session.block(open_table(session, request, source))


def check_length(rows: int, targets: int) -> None:
    if targets != rows:
        raise ValueError(
            f"The matrix has {rows} rows, but there are {targets} targets. "
            "Pass one for each row."
        )


def _drop(session: Session, token: str, number: int) -> None:
    if array := RemoteArray.followed(session, token):
        if source := array.sources.pop(number, None):
            source.close()
        tell(session, DropTable(token, number))
