"""Opens a new array on the scheduler, or a new table of one, and supplies its rows.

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
    """Have the scheduler load a new array, or a new table of one, from ``source``."""
    token, number, *_ = request.matrix if isinstance(request, Open) else request
    if number == MAIN and extension.client.direct_to_workers is not False:
        await extension.distance.measure()  # Before uploads fill the link.
    try:
        version = await extension.call(request)
        array = RemoteArray.of(extension, token)
        await array.until(lambda: version and array.report.version >= version)
        array.sources[number] = source
        source.opened()
        layout = array.placement.layouts[number]
        source.follow(token, number, layout, array.report.matrices[number])

        def is_supplied() -> bool:
            # Once we return, the caller may change A, or leave the cluster. An aligned
            # array is a copy, and goes with its client, so no late worker is awaited.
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
