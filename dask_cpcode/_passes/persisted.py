"""Lets a dask frame that a fit has persisted stand in for the user's own frame.

This does for frames what `dask_cpcode._operator.shortcut` does for arrays. It imports
``dask.dataframe``, so it is imported only once a user has passed a dask frame.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar
from weakref import ref

import dask.dataframe
from dask.dataframe.dask_expr import expr, new_collection
from dask.task_spec import Alias
from distributed import futures_of

from dask_cpcode._cluster.client.extension import current_client


def with_stand_in(
    source: dask.dataframe.DataFrame, persisted: dask.dataframe.DataFrame
) -> dask.dataframe.DataFrame:
    """Return a frame that reads ``persisted`` where that is safe, and else ``source``.

    It reads the source if it is computed together with any other input, whose rows must
    come from the same evaluation. It also pickles as the source, as futures would not
    outlive their frame.
    """
    stand_in = _StandIn((source.expr, persisted.expr))  # type: ignore[no-untyped-call]
    frame: dask.dataframe.DataFrame = new_collection(stand_in)
    return frame


class _StandIn(expr.Expr):
    """An expression that is optimised into the source or the persisted frame."""

    # The two are in a tuple, so that the optimiser does not take them for inputs.
    _parameters: ClassVar[list[str]] = ["choices"]  # type: ignore[misc]

    @property
    def _meta(self) -> Any:
        return self.choices[0]._meta

    def _divisions(self) -> Any:
        return self.choices[0].divisions

    def _simplify_up(
        self, parent: Any, dependents: Mapping[str, list[ref[Any]]]
    ) -> Any:
        source, persisted = self.choices
        safe = _is_held(persisted) and not any(
            self._may_meet_the_source(step) for step in _steps(dependents)
        )
        return parent.substitute(self, persisted if safe else source)

    def _may_meet_the_source(self, step: Any) -> bool:
        """Return True if ``step`` has another input, or leaves the optimiser's sight.

        It does the latter by making an array, which may meet any other array later.
        """
        inputs = [below for below in step.dependencies() if not below.dependencies()]
        if any(below._name != self._name for below in inputs):
            return True
        meta = step._meta if isinstance(step, expr.Expr) else None
        return bool(getattr(meta, "ndim", 0)) and not hasattr(meta, "index")

    def _lower(self) -> Any:
        return self.choices[0]

    def _layer(self) -> dict[Any, Any]:
        # Older releases of Dask ask for the graph of an expression before lowering it.
        source = self.choices[0].lower_completely()
        keys = [((self._name, i), (source._name, i)) for i in range(self.npartitions)]
        return {**source.__dask_graph__(), **{k: Alias(k, to) for k, to in keys}}

    def __reduce__(self) -> Any:
        return self.choices[0].__reduce__()


def _steps(dependents: Mapping[str, list[ref[Any]]]) -> Iterator[Any]:
    """Yield every step of the computation that has an input."""
    for references in dependents.values():
        yield from (step for found in references if (step := found()) is not None)


def _is_held(persisted: Any) -> bool:
    """Return True if the current client's cluster still has the partitions."""
    client = current_client()
    return all(
        future.client is client and not future.cancelled()
        for future in futures_of(new_collection(persisted))
    )
