"""Opens a new array on the scheduler, or a new table of one, and supplies its rows.

This is apart from `remote`, so that an aggregator need not import ``dask.array``.
"""

from __future__ import annotations

from dask_cpcode._cluster.client.extension import ClientExtension
from dask_cpcode._cluster.client.notices import tell
from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._cluster.client.suppliers import MemorySupplier, Supplier
from dask_cpcode._cluster.client.threads import in_thread
from dask_cpcode._cluster.messages import MATRIX, AddTable, Close, DropTable, Open


async def open_table(
    extension: ClientExtension, request: Open | AddTable, source: Supplier
) -> None:
    """Have the scheduler load a new array, or a new table of one, from ``source``."""
    token, number, *_ = request.table if isinstance(request, Open) else request
    if number == MATRIX and extension.client.direct_to_workers is not False:
        await extension.distance.measure()  # Before uploads fill the link.
    try:
        version = await extension.call(request)
        array = RemoteArray.of(extension, token)
        await array.until(lambda: version and array.report.version >= version)
        array.sources[number] = source
        source.opened()
        layout = array.placement.layouts[number]
        source.follow(token, number, layout, array.report.tables[number])

        def is_supplied() -> bool:
            # Once we return, the caller may change A, or leave the cluster. An aligned
            # array is a copy, and goes with its client, so no late worker is awaited.
            report = array.report.tables[number]
            return not (report.computes or (report.uploads and number == MATRIX))

        await array.until(is_supplied)
        if isinstance(source, MemorySupplier) and not source.private:
            await in_thread(
                source.save_unsent,
                array.placement.layouts[number],
                array.report.tables[number],
            )
    except BaseException:
        tell(extension, Close(token) if number == MATRIX else DropTable(token, number))
        raise
