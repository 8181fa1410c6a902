"""What `CodedArray.stats` returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from dask_cpcode.old_cluster.race import Race
from dask_cpcode.codes.base import Code


class Stats(dict[str, dict[str, Any]]):
    """Counts by worker address, with totals as attributes. Prints as a table."""

    def __init__(self, race: Race, code: Code) -> None:
        straggling = race.stragglers()
        super().__init__(
            {
                lane.share.worker: {
                    "position": position,
                    "role": role(code, position),
                    "used": lane.tally.used,
                    "late": lane.tally.late,
                    "skipped": lane.tally.skipped,
                    "failed": lane.tally.failed,
                    "latency": lane.tally.median,
                    "straggling": lane.share.worker in straggling,
                }
                for position, lane in enumerate(race.lanes)
                if lane.share.worker
            }
        )
        self.products = race.tally.products
        self.decoded = race.tally.decoded
        self.rescued = race.tally.rescued

    def __repr__(self) -> str:
        counts = ("position", "role", "used", "late", "skipped", "failed")
        rows = [
            [
                address,
                *(row[name] for name in counts),
                "-" if row["latency"] is None else f"{row['latency'] * 1e3:.1f} ms",
                "straggling" if row["straggling"] else "",
            ]
            for address, row in self.items()
        ]
        return (
            f"{self.products} products: {self.rescued} did without a worker that was "
            f"down or far behind, and {self.decoded} needed decoding.\n"
            + text_table(["worker", *counts, "latency", ""], rows)
        )


def role(code: Code, position: int) -> str:
    return "data" if position in code.plain_positions else "parity"


def text_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """The first column to the left, and the others to the right."""
    cells = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)
