"""The ways to make a share: from A's task graph, from A in memory, or from peers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from dask_cpcode.codes.base import Code
from dask_cpcode.encoding import tiles
from dask_cpcode.encoding.layout import Layout
from dask_cpcode.encoding.pieces import Piece, encode
from dask_cpcode.encoding.rebuild import rebuild
from dask_cpcode.encoding.sources import GraphSource, transpose
from dask_cpcode.stripes import blocks
from dask_cpcode.stripes.blocks import Block


@dataclass(frozen=True)
class Recipe:
    """All that the scheduler needs in order to build and repair one encoding."""

    layout: Layout
    #: None where A is in the client's memory, and `MemorySource` makes the pieces.
    source: GraphSource | None

    @property
    def pieces(self) -> int:
        return self.layout.pieces

    @property
    def needs(self) -> Set[Key] | None:
        return None if self.source is None else self.source.needs

    @property
    def suffices(self) -> Callable[[Set[int]], bool]:
        return self.layout.code.suffices

    def rebuilder(self, position: int) -> Callable[[Mapping[int, Any]], Piece]:
        return functools.partial(rebuild, self.layout.code, self.layout.dtype, position)

    def graph(
        self, token: str, positions: Iterable[int]
    ) -> tuple[dict[Key, Any], dict[str, dict[Key, Any]], dict[int, list[Key]]]:
        """Tasks, their annotations, and the keys of each position's pieces."""
        assert self.source is not None
        layout, code = self.layout, self.layout.code
        tasks = dict(self.source.tasks)
        outputs: dict[int, list[Key]] = {position: [] for position in positions}
        for index in range(layout.pieces):
            rows, columns = layout.tile(index)
            cuts, grid = self.source.gather(f"cpcode-cut-{token}", index, rows, columns)
            tasks.update(cuts)
            tile = (f"cpcode-scale-{token}", index)
            tasks[tile] = Task(tile, _tile, grid, layout.dtype, code, columns.start)
            for position, keys in outputs.items():
                key = (f"cpcode-encode-{token}", index, position)
                tasks[key] = Task(key, encode, TaskRef(tile), code, position)
                keys.append(key)
        annotations = {kind: dict(at) for kind, at in self.source.annotations.items()}
        return tasks, annotations, outputs


def _tile(
    grid: Sequence[Sequence[Block]], dtype: np.dtype, code: Code, first_column: int
) -> tiles.Tile:
    block = blocks.join(grid)
    return tiles.prepare(block, dtype, code, first_column, block is not grid[0][0])


class MemorySource:
    """Makes pieces of a matrix in this process, and notices if its owner changes it."""

    #: Up to this size a copy is cheap, and makes later changes harmless.
    COPY_BYTES = 2**25

    def __init__(self, block: Block, layouts: Sequence[Layout]) -> None:
        self._block = block.copy() if blocks.nbytes(block) <= self.COPY_BYTES else block
        self._layouts = layouts
        self._checksums: dict[tuple[int, int], int] = {}

    def pieces(self, side: int, index: int, positions: Set[int]) -> dict[int, Piece]:
        """Encode one tile of the matrix (``side`` 0) or of its transpose (1)."""
        tile = self._tile(side, index)
        code = self._layouts[side].code
        return {position: encode(tile, code, position) for position in positions}

    def _tile(self, side: int, index: int) -> tiles.Tile:
        layout = self._layouts[side]
        rows, columns = layout.tile(index)
        part = (
            transpose(self._block[columns, rows])
            if side
            else self._block[rows, columns]
        )
        tile = tiles.prepare(part, layout.dtype, layout.code, columns.start)
        if side and (side, index) not in self._checksums:
            self._check_before_transposing(index)
        checksum = tile.facts.checksum
        if self._checksums.setdefault((side, index), checksum) != checksum:
            raise RuntimeError(
                "A was changed in place after coded(A), which still needed it. Call "
                "coded(A) again for the new values, or use coded(A.copy())."
            )
        return tile

    def _check_before_transposing(self, index: int) -> None:
        """Compare A with what was encoded, at the start and the end of the pass."""
        if index in (0, self._layouts[1].pieces - 1):
            for original in range(self._layouts[0].pieces):
                self._tile(0, original)
