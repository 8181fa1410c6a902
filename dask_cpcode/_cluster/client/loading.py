"""Opens a stored matrix on the scheduler, and supplies its rows.

The matrix is either the A of a new coded array, or an aligned array that is added to
one. The scheduler decides where each piece goes. Its reports ask for the rows, and a
`Supplier` provides them.

This is apart from `remote`, so that an aggregator need not import ``dask.array``.
"""

from __future__ import annotations

from dask_cpcode._cluster.client.extension import ClientExtension
from dask_cpcode._cluster.client.notices import tell
from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._cluster.client.suppliers import MemorySupplier, Supplier
from dask_cpcode._cluster.client.threads import in_thread
from dask_cpcode._cluster.messages import MAIN, AddMatrix, Close, DropMatrix, Open


async def open_matrix(
    extension: ClientExtension, request: Open | AddMatrix, source: Supplier
) -> None:
    """Have the scheduler load a new array, or a new matrix of one, from ``source``.

    This returns once the scheduler asks nothing more of ``source`` that the caller must
    stay for. Parity may still be building then. After an error or a cancellation, the
    scheduler is told to drop the matrix.
    """
    token, number, *_ = request.matrix if isinstance(request, Open) else request
    if number == MAIN and extension.client.direct_to_workers is not False:
        # Measure the link now, before our uploads make it seem slow.
        await extension.distance.measure()
    try:
        version = await extension.call(request)
        array = RemoteArray.of(extension, token)
        await array.until(lambda: version and array.report.version >= version)
        array.sources[number] = source
        source.opened()
        layout = array.placement.layouts[number]
        source.follow(token, number, layout, array.report.matrices[number])

        def is_supplied() -> bool:
            # Once we return, the caller may change A or leave the cluster, so its
            # uploads must be over. An aligned array is a private copy and ends with its
            # client, so we need not wait for its uploads to a late worker.
            report = array.report.matrices[number]
            return not (report.computes or (report.uploads and number == MAIN))

        await array.until(is_supplied)
        if isinstance(source, MemorySupplier) and not source.private:
            await in_thread(
                source.save_unsent,
                array.placement.layouts[number],
                array.report.matrices[number],
            )
    except BaseException:
        tell(extension, Close(token) if number == MAIN else DropMatrix(token, number))
        raise
