"""Records the column labels of a fit, and matches later data to them.

An estimator keeps the `Features` of its X. Predictions and transforms then accept the
same columns in any order, and refuse others.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dask_cpcode._inputs import frames, labels

if TYPE_CHECKING:
    import pandas
    import xarray

_BY_POSITION = "To match columns by position, pass a plain array, as from .values."


class Features(NamedTuple):
    """What pandas or xarray says about the columns of a matrix.

    Fitted estimators are pickled with these fields, so a new one needs a default.
    """

    #: A pandas index or a NumPy array. It is None for a dimension with no index, and
    #: a digest for an unpickled coded array with many labels.
    index: Any
    #: xarray's name for the axis.
    dimension: Hashable | None = None
    #: The values of xarray's other coordinates along the axis, by name.
    coordinates: Mapping[Hashable, np.ndarray] = {}
    #: The ``attrs`` of the index and of those coordinates, by name.
    attributes: Mapping[Hashable, Mapping[Any, Any]] = {}


def of(X: object, coded: labels.Labels | None = None) -> Features | None:
    """Return the column labels of ``X``, which for a coded array are ``coded``."""
    if frames.is_data_array(X):
        return _of_data_array(X)
    found = coded or (labels.of(X, 1) if getattr(X, "ndim", 0) == 2 else None)
    return Features(found.read(compute=False), found.dimension) if found else None


def _of_data_array(X: xarray.DataArray) -> Features:
    dimension = X.dims[1]
    index = X.indexes.get(dimension)
    in_index = () if index is None else (dimension, *index.names)
    along = {name: c for name, c in X.coords.items() if c.dims == (dimension,)}
    return Features(
        index,
        dimension,
        {name: np.array(c) for name, c in along.items() if name not in in_index},
        {name: dict(c.attrs) for name, c in along.items() if c.attrs},
    )


def are_names(index: object) -> bool:
    """Return True if scikit-learn takes the labels as names: text, with no repeats."""
    return (
        labels.is_index(index)
        and all(isinstance(label, str) for label in index)
        and index.is_unique
    )


def is_plain(features: Features) -> bool:
    """Return True if the labels' values are all there is to know of the columns."""
    index = features.index
    return type(index).__name__ == "Index" and index.name is features.dimension is None


def positions(fitted: Features, given: Features) -> np.ndarray | None:
    """Return the position that each given column had in the fit.

    The result is None if the columns are in the fit's order, or if there are no labels
    to tell. Labels that are not those of the fit are a ValueError.
    """
    _check_dimension(fitted.dimension, given.dimension)
    indexes = _comparable(fitted, given)
    if indexes is None:
        return None
    ours, theirs = indexes
    if not all(map(labels.is_index, indexes)):
        if labels.digest(ours) == labels.digest(theirs):
            return None
        raise ValueError(
            "The columns of X are not known to be those of the fit, in its order. An "
            "unpickled coded array carries too few of its labels to align them. Put "
            f"the columns in the same order. {_BY_POSITION}"
        )
    theirs = labels.with_levels_of(ours, theirs)
    _check_levels(ours, theirs)
    if ours.equals(theirs):
        return None
    if repeated := labels.repeated(ours, theirs):
        raise ValueError(
            "The column labels of X differ from those of the fit, and cannot be "
            f"aligned as some are duplicates: {repeated}. {_BY_POSITION}"
        )
    found = labels.locate(theirs, ours)
    if len(ours) != len(theirs) or (found < 0).any():
        missing = ours.delete(found[found >= 0])
        raise ValueError(
            "The columns of X are not those of the fit. It lacks "
            f"{labels.listed(missing)}, and has in excess "
            f"{labels.listed(theirs[found < 0])}. Select the columns that the model "
            f"was fitted on. {_BY_POSITION}"
        )
    return found


def positions_of_scores(names: np.ndarray, scores: object) -> np.ndarray | None:
    """Return the position among the components ``names`` of each column of scores.

    Columns with labels of the user's own, such as "PC1", are taken in order.
    """

    def names_a_component(axis: int) -> bool:
        found = labels.of(scores, axis)
        return bool(
            found and labels.is_index(found.index) and set(found.index) & set(names)
        )

    if names_a_component(1):
        given = of(scores)
        assert given is not None
        return positions(Features(names), given)
    if frames.is_data_array(scores) and names_a_component(0):
        raise ValueError(
            "X has the components in its rows, but they must be its columns. Pass X.T."
        )
    return None


def _check_dimension(fitted: Hashable | None, given: Hashable | None) -> None:
    # xarray numbers the axes that were given no name.
    named = {str(name) for name in (fitted, given) if name is not None}
    if len(named) == 2 and not any(re.fullmatch(r"dim_\d+", name) for name in named):
        raise ValueError(
            f"The columns of X are its dimension {given!r}, but those of the fit were "
            f"{fitted!r}. Use X.transpose(..., {fitted!r}), or rename the dimension. "
            + _BY_POSITION
        )


def _check_levels(ours: pandas.Index, theirs: pandas.Index) -> None:
    """Refuse levels with other names, whose values may agree only by chance."""
    named = None not in (*ours.names, *theirs.names)
    if named and ours.nlevels > 1 and list(ours.names) != list(theirs.names):
        raise ValueError(
            f"The columns of X are labelled by {list(theirs.names)}, but those of the "
            f"fit by {list(ours.names)}. Stack the same dimensions, or rename them. "
            + _BY_POSITION
        )


def _comparable(fitted: Features, given: Features) -> tuple[Any, Any] | None:
    """Return an index for each, made of their shared coordinates if one has none."""
    import pandas

    if isinstance(fitted.index, np.ndarray):
        fitted = fitted._replace(index=pandas.Index(fitted.index))
    if fitted.index is not None and given.index is not None:
        return fitted.index, given.index
    ours, theirs = _by_name(fitted), _by_name(given)
    if not (shared := [name for name in ours if name in theirs]):
        return None
    return (
        pandas.MultiIndex.from_arrays([ours[name] for name in shared]),
        pandas.MultiIndex.from_arrays([theirs[name] for name in shared]),
    )


def _by_name(features: Features) -> dict[Hashable, Any]:
    """Return the values of each coordinate, and of each named level of the index."""
    index, found = features.index, dict[Hashable, Any](features.coordinates)
    if labels.is_index(index):
        for level, name in enumerate(index.names):
            if name is not None:
                found[name] = index.get_level_values(level)
    return found
