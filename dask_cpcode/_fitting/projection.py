"""This module maps a matrix's rows to new rows, in the container that they came in.

The predictions of linear models and the scores of decompositions are such maps.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import dask.array
import numpy as np
from scipy.sparse.linalg import LinearOperator

from dask_cpcode._inputs import frames, labels
from dask_cpcode._inputs.features import Features
from dask_cpcode._inputs.matrices import Operand
from dask_cpcode._passes import targets
from dask_cpcode._passes.targets import Values
from dask_cpcode._stripes import blocks, kernels

if TYPE_CHECKING:
    import dask.dataframe
    import pandas
    import xarray

Labelled: TypeAlias = "Values | pandas.DataFrame | xarray.DataArray"


@dataclass(frozen=True, eq=False)
class Projection:
    """The map ``link(rows @ weights + shift)``, which gives predictions or scores."""

    weights: np.ndarray
    shift: np.ndarray
    link: Callable[[np.ndarray], np.ndarray]
    #: The dtypes of operators that work in float32, as they have that parity already.
    single: tuple[type, ...] = (np.float32,)

    def __call__(self, rows: object) -> np.ndarray:
        return self._of_product(_times(rows, self._weight_matrix))

    @property
    def _weight_matrix(self) -> np.ndarray:
        return self.weights if self.weights.ndim > 1 else self.weights[:, None]

    def _of_product(self, product: Any) -> np.ndarray:
        return self._finish(product if self.weights.ndim > 1 else product[:, 0])

    def of_column_chunks(self, X: dask.array.Array) -> dask.array.Array:
        """Map a dask array without joining its rows, which may not fit in memory."""
        if not self.weights.size:
            return targets.map_rows(X, self)
        weights = dask.array.from_array(self._weight_matrix, (X.chunks[1], -1))
        meta = np.empty((0, 0, 0), np.result_type(X.dtype, weights.dtype))
        terms = dask.array.blockwise(
            _term, "ijk", X, "ij", weights, "jk", adjust_chunks={"j": 1}, meta=meta
        )
        # The tasks of the last step need no weights, which may be large.
        finish = replace(self, weights=self.weights[:0])._of_product
        return targets.map_rows(terms.sum(axis=1), finish)

    def for_columns(self, positions: np.ndarray | None) -> Projection:
        """Return the same map for rows whose columns had ``positions`` in the fit."""
        if positions is None:
            return self
        return replace(self, weights=self.weights[positions])

    def of_operator(self, X: LinearOperator) -> np.ndarray:
        x = self.weights.astype(np.float32) if X.dtype in self.single else self.weights
        return self._finish(np.asarray(X.matmat(x) if x.ndim > 1 else X.matvec(x)))

    def _finish(self, z: np.ndarray) -> np.ndarray:
        if not np.isfinite(z).all():
            raise targets.not_finite("X")
        return self.link(z + self.shift)


def _times(rows: object, weights: np.ndarray) -> np.ndarray:
    blocks.check_container(rows, "X")
    block = blocks.as_block(rows)
    x = weights.astype(np.result_type(block.dtype, weights), copy=False)
    with np.errstate(all="ignore"):
        return kernels.times(block, x)


def _term(chunk: object, weights: np.ndarray) -> np.ndarray:
    """Return one chunk's part of the product, with a middle axis to sum over."""
    return _times(chunk, weights)[:, None, :]


def by_rows(function: Callable[[object], np.ndarray], X: Operand) -> Values:
    """Return ``function`` of all rows, which is lazy if ``X`` is a dask array."""
    if isinstance(X, LinearOperator):
        if not isinstance(function, Projection):
            raise TypeError(
                "A likelihood needs the rows themselves, which an operator does not "
                "give. Pass the array that it was made from."
            )
        return function.of_operator(X)
    return targets.by_chunks(function, X) if targets.is_lazy(X) else function(X)


def is_lazy_frame(value: object) -> TypeGuard[dask.dataframe.DataFrame]:
    return frames._is(value, "dask.dataframe", "DataFrame")


def by_partitions(
    function: Callable[[object], np.ndarray],
    frame: dask.dataframe.DataFrame,
    names: Features,
) -> dask.dataframe.DataFrame:
    """Do `by_rows` for a dask frame. A row and its label come from one evaluation."""
    # Bound, as Dask would search plain arguments for collections, and rebuild them.
    of_partition = functools.partial(_of_partition, function, frame.columns, names)
    mapped: dask.dataframe.DataFrame = frame.map_partitions(
        of_partition, meta=of_partition(frame._meta)
    )
    return mapped


def _of_partition(
    function: Callable[[object], np.ndarray],
    columns: pandas.Index,
    names: Features,
    part: pandas.DataFrame,
) -> Labelled:
    rows = frames.unwrap(part if part.columns.equals(columns) else part[columns], "X")
    return labelled(function(rows), part, names)


def labelled(values: Values, given: object, names: Features) -> Labelled:
    """Return ``values`` in the kind of container that ``given`` is, if it has labels.

    The rows get the labels of ``given``, and the columns get ``names``.
    """
    if not (isinstance(names.index, np.ndarray) or labels.is_index(names.index)):
        names = names._replace(index=None)
    if frames.is_frame(given):
        import pandas

        return pandas.DataFrame(
            np.asarray(values), given.index, names.index, copy=False
        )
    if frames.is_data_array(given):
        return _data_array(values, given, names)
    return values


def _data_array(
    values: Values, given: xarray.DataArray, names: Features
) -> xarray.DataArray:
    import pandas
    import xarray

    rows, columns = given.dims
    dimension = names.dimension or "feature"
    dimension = f"{dimension}_" if dimension == rows else dimension
    of_rows = given.drop_vars(
        [name for name, value in given.coords.items() if columns in value.dims]
    ).coords
    array = xarray.DataArray(values, of_rows, (rows, dimension))
    if isinstance(names.index, pandas.MultiIndex):
        levels = xarray.Coordinates.from_pandas_multiindex(names.index, dimension)
        array = array.assign_coords(levels)
    elif names.index is not None:
        array = array.assign_coords({dimension: (dimension, names.index)})
    array = array.assign_coords(
        {name: (dimension, along.copy()) for name, along in names.coordinates.items()}
    )
    for name, attributes in names.attributes.items():
        if name in array.coords:
            array.coords[name].attrs.update(attributes)
    return array
