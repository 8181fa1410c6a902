"""The result of `CodedArray.stats`, which tells how each worker has been answering.

The client counts while it runs products, in `_cluster.client.stats`. This module copies
those counts into a dict for the user.
"""

from __future__ import annotations

from typing import Any

from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._cluster.client.stats import WorkerStats
from dask_cpcode._display.tabular import Tabular, TextTable
from dask_cpcode._stripes.operations import Direction

_COUNTS = ("used", "late", "skipped", "failed")


class Stats(Tabular, dict[str, dict[str, Any]]):
    """Counts by worker address, with totals as attributes. It prints as a table.

    It is a snapshot that belongs to the caller, and later products do not change it.
    """

    def __init__(self, array: RemoteArray, direction: Direction) -> None:
        super().__init__()
        straggling, counters = (
            array.stragglers(),
            array.stats.counters_by_direction[direction],
        )
        for position, share in enumerate(array.report.shares):
            if share.worker:
                counts = counters.workers.get(share.worker) or WorkerStats()
                self[share.worker.address] = {
                    "position": position,
                    "role": array.placement.layout.role(position),
                    **{name: getattr(counts, name) for name in _COUNTS},
                    "latency": counts.median,
                    "straggling": share.worker in straggling,
                }
        self.products = counters.products
        self.decoded = counters.decoded
        self.rescued = counters.rescued

    def _table(self) -> TextTable:
        columns = ("position", "role", *_COUNTS)
        rows = [
            [
                address,
                *(row[name] for name in columns),
                "-" if row["latency"] is None else f"{row['latency'] * 1e3:.1f} ms",
                "straggling" if row["straggling"] else "",
            ]
            for address, row in self.items()
        ]
        title = (
            f"{self.products} products: {self.rescued} did without a worker that was "
            f"down or far behind, and {self.decoded} needed decoding."
        )
        return TextTable(title, ["worker", *columns, "latency", ""], rows)
