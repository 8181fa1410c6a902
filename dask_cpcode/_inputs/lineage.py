"""Reads the graphs of lazy inputs, to tell whether their rows can be paired safely.

A shuffle or a sample may give its rows in another order each time. Two inputs that come
from one only belong together if they come from the same evaluation of it.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import dask.array
from dask.base import collections_to_expr
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key
from dask.utils import key_split
from distributed import futures_of

from dask_cpcode._inputs.frames import LazyFrame

#: Dask's names for the kinds of expression that give the same rows every time,
_STEADY = {"FromPandas", "FromGraph", "ReadParquet", "Elemwise", "Filter"}
#: and for those among them that call a function of the user's.
_USERS = {"Map", "Apply"}
#: The layer into which ``to_dask_array`` and ``values`` put a whole frame's graph.
_CONVERTED = re.compile(r"(^|-)values-[0-9a-f]{32}$")


def partitions(
    frames: Sequence[LazyFrame],
) -> tuple[dict[Key, object], list[list[Key]]]:
    """Return one graph for all the frames, and the keys of each frame.

    Optimised apart, each would get its own copy of their source, with fewer columns.
    """
    if not frames:
        return {}, []
    together = collections_to_expr(list(frames)).optimize()
    return dict(together.__dask_graph__()), together.__dask_keys__()


def repeats(frame: LazyFrame) -> bool:
    """Return whether a frame is sure to give the same rows whenever it is computed."""
    kinds = [{c.__name__ for c in type(step).__mro__} for step in frame.expr.walk()]
    return all(kind & _STEADY and not kind & _USERS for kind in kinds)


def is_persisted(array: dask.array.Array) -> bool:
    keys = {future.key for future in futures_of(array)}
    return keys.issuperset(flatten(array.__dask_keys__()))


def conversions(graph: HighLevelGraph) -> frozenset[str]:
    """Return the layers that were frames. Each has its own copy of its source."""
    return frozenset(filter(_CONVERTED.search, graph.layers))


def is_shuffled(array: dask.array.Array) -> bool:
    """Return whether an array comes from a shuffle that leaves rows in any order."""
    layers = (array.dask.layers[name] for name in conversions(array.dask))
    # A sort afterwards is no cure, as rows with equal keys keep that order.
    return any(key_split(key) == "diskshuffle" for layer in layers for key in layer)
