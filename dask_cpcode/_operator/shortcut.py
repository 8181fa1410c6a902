"""Lazy results that use what a fit left on the cluster, but do not depend on it.

A fit encodes its lazy input, and could answer ``X @ weights`` from that coded array
without reading X again. But the user never asked for a coded array, and expects an
ordinary Dask expression of X: one that can be pickled and used later, and whose rows
pair with those of anything else that is computed from X's source.

So the result is that plain expression, topped by a `_Shortcut` layer. When Dask culls
the graph, the layer swaps in the product with the coded array if that is safe.
"""

from __future__ import annotations

import uuid
import weakref
from collections.abc import Collection, Mapping
from typing import Any

import dask.array
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Alias
from dask.typing import Key

from dask_cpcode._cluster import messages
from dask_cpcode._cluster.client.extension import current_client
from dask_cpcode._operator.refs import ArrayRef

_Tasks = dict[Key, Any]

#: Tells a pickle that this process made from one that another process made.
_PROCESS = uuid.uuid4().hex
#: The references that shortcuts in this process hold, by the token of their array.
_refs: weakref.WeakValueDictionary[str, ArrayRef] = weakref.WeakValueDictionary()


def with_shortcut(
    plain: dask.array.Array, quick: dask.array.Array, ref: ArrayRef | None
) -> dask.array.Array:
    """Return an array that is computed as ``quick`` where possible, else as ``plain``.

    Parameters
    ----------
    plain : dask.array.Array
        The result as an expression of the user's own lazy input.
    quick : dask.array.Array
        The same result, in the same chunks, from the evaluation that a fit has read.
    ref : ArrayRef or None
        The reference to the coded array that ``quick`` uses, if it uses one.
    """
    assert plain.numblocks == quick.numblocks
    name = f"shortcut-0{uuid.uuid4().hex}"

    def aliases(array: dask.array.Array) -> _Tasks:
        keys = flatten(array.__dask_keys__())
        return {(name, *key[1:]): Alias((name, *key[1:]), key) for key in keys}

    layer = _Shortcut(aliases(plain), {**quick.dask, **aliases(quick)}, ref)
    if ref:
        _refs[ref.token] = ref
    graph = HighLevelGraph(
        {**plain.dask.layers, name: layer},
        {**plain.dask.dependencies, name: set(plain.__dask_layers__())},
    )
    return dask.array.Array(graph, name, plain.chunks, meta=plain._meta)


def without_shortcuts(array: dask.array.Array) -> dask.array.Array:
    """Return the same array, sure to be computed from its source."""
    layers = dict(array.dask.layers)
    for name, layer in layers.items():
        if isinstance(layer, _Shortcut):
            layers[name] = MaterializedLayer(layer.mapping)
    graph = HighLevelGraph(layers, array.dask.dependencies)
    return dask.array.Array(graph, array.name, array.chunks, meta=array._meta)


class _Shortcut(MaterializedLayer):
    """A graph layer of aliases, which `cull` may replace with the ``quick`` tasks.

    It belongs to the graph of one lazy result, and keeps the coded array alive for as
    long as that graph lives in this process.

    Dask culls on the client or on the scheduler, so the layer must survive the pickle
    that takes a graph there. Once the coded array is gone, it unpickles as plain
    aliases.
    """

    def __init__(
        self, plain: _Tasks, quick: _Tasks, ref: ArrayRef | None = None
    ) -> None:
        super().__init__(plain)
        self._quick, self._ref = quick, ref

    def _is_usable(self) -> bool:
        """Return True if the current client's cluster can run the quick tasks."""
        ref = self._ref
        return ref is None or (
            ref.usable and current_client() in (None, ref.extension.client)
        )

    def cull(
        self, keys: set[Key], all_hlg_keys: Collection[Key]
    ) -> tuple[Layer, Mapping[Key, set[Key]]]:
        # Dask culls from the outputs down, so ``keys`` holds all that is still needed.
        # Any key but ours may come from the same source, and must get the same rows.
        if not (keys <= self.mapping.keys() and self._is_usable()):
            return super().cull(keys, all_hlg_keys)
        quick = MaterializedLayer(self._quick)
        return quick.cull(keys, self._quick.keys())

    def __reduce__(self) -> tuple[object, ...]:
        if not self._is_usable():
            return MaterializedLayer, (self.mapping,)
        if self._ref is None:
            return _Shortcut, (self.mapping, self._quick)
        return _unpickle, (self.mapping, self._quick, self._ref.token, _PROCESS)


def _unpickle(
    plain: _Tasks, quick: _Tasks, token: str, process: str
) -> MaterializedLayer:
    """Keep the shortcut only where the coded array is sure to outlast the layer."""
    if process == _PROCESS:
        # A scheduler in this process may list an array whose release is on its way.
        if ref := _refs.get(token):
            return _Shortcut(plain, quick, ref)
    elif token in messages.open_tokens:  # This is the scheduler, and it has the array.
        return _Shortcut(plain, quick)
    return MaterializedLayer(plain)
