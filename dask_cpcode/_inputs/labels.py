"""Reads the labels of pandas, dask.dataframe and xarray objects, and matches them.

Products use this to put an operand in the order of a matrix's columns, and fits to put
targets in the order of its rows.

Equal labels match by position, duplicates too. Otherwise they must be the same unique
labels in another order. Anything else is an error.
"""

from __future__ import annotations

import functools
import hashlib
import pickle
import re
import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeGuard

import dask
import numpy as np

from dask_cpcode._inputs.frames import LazyFrame, _is, is_lazy

if TYPE_CHECKING:
    import pandas

#: The most labels of one axis that travel in a pickled array, and their most bytes.
_FEW, _FEW_BYTES = 200, 256
_BY_POSITION = "To multiply by position, pass a plain array, as from .to_numpy()."


@dataclass(frozen=True)
class _Packed:
    """The pickled form of an axis's labels, which opens without pandas."""

    #: The labels themselves if they are few, or else a digest. With neither, they are
    #: those of a dask DataFrame, and were never computed.
    values: bytes | None = None
    digest: bytes | None = None


class Labels:
    """The labels along one axis of a matrix or an operand.

    A coded array's `Origin` keeps those of its source. An operand's last for one call.

    Attributes
    ----------
    index : pandas.Index, dask.dataframe.Index, _Packed or None
    dimension : str or None
        xarray's name for the axis.
    frame : dask DataFrame or None
        The frame whose rows they label. It is not pickled.
    """

    def __init__(
        self, index: Any, dimension: str | None = None, frame: LazyFrame | None = None
    ) -> None:
        self.frame = frame
        self.index = index
        self.dimension = dimension

    def __reduce__(self) -> tuple[object, ...]:
        return Labels, (_Packed() if self._lazy else self._packed, self.dimension)

    @property
    def _lazy(self) -> bool:
        return dask.is_dask_collection(self.index)

    @functools.cached_property
    def _packed(self) -> _Packed | None:
        index = self.index
        if index is None or isinstance(index, _Packed):
            return index
        counted = _is(index, "pandas", "RangeIndex")
        if counted or len(index) <= _FEW:
            few = range(index.start, index.stop, index.step) if counted else list(index)
            try:
                values = zlib.compress(pickle.dumps(few))
            except (pickle.PicklingError, AttributeError, TypeError):
                pass  # A label may be any object.
            else:
                if len(values) <= _FEW_BYTES:
                    return _Packed(values=values)
        return _Packed(digest=digest(index))

    def read(self, compute: bool) -> Any:
        """Return the index, unpacked if it can be, and computed if that is asked."""
        if compute and self._lazy:
            self.index = self.index.compute()
        elif isinstance(self.index, _Packed) and self.index.values:
            import pandas

            self.index = pandas.Index(pickle.loads(zlib.decompress(self.index.values)))
        return self.index


def of(value: Any, axis: int) -> Labels | None:
    """Return the labels on an axis of ``value``. A vector has them on every axis."""
    if _is(value, "xarray", "DataArray", "Variable") and value.ndim:
        name = value.dims[axis if value.ndim > 1 else 0]
        index = getattr(value, "indexes", {}).get(name)
        # xarray numbers the axes that were given no name.
        return Labels(index, None if re.fullmatch(r"dim_\d+", str(name)) else str(name))
    for module in ("pandas", "dask.dataframe"):
        if _is(value, module, "DataFrame"):
            if axis % 2:
                return Labels(value.columns)
            # A copy, as assigning to a column changes a frame in place.
            return Labels(value.index, frame=value.copy() if is_lazy(value) else None)
        if _is(value, module, "Series") and not _is(value, module, "Index"):
            return Labels(value.index)
    return None


def index_of(partition: Any) -> object:
    return partition.index


def is_index(value: object) -> TypeGuard[pandas.Index]:
    return _is(value, "pandas", "Index")


def order(ours: Labels | None, theirs: Labels | None, name: str, lazy: bool) -> Any:
    """Return the index that puts the entries of the operand ``name`` in our order.

    It is None if they are in order. For a ``lazy`` operand nothing is computed, and
    the index may be a `Delayed`, which then is what raises.
    """
    if ours is None or theirs is None or ours is theirs:
        return None
    if len({ours.dimension, theirs.dimension} - {None}) > 1:
        raise ValueError(
            f"The dimension {ours.dimension!r} of the coded array meets the dimension "
            f"{theirs.dimension!r} of {name}. Transpose or rename it. {_BY_POSITION}"
        )
    if ours.index is None or theirs.index is None:
        return None
    indexes = ours.read(not lazy), theirs.read(not lazy)
    if any(map(dask.is_dask_collection, indexes)):
        return dask.delayed(_positions)(*indexes, name)
    return _positions(*indexes, name)


def common(left: Labels | None, right: Labels | None) -> Labels | None:
    """Return the labels of an axis that two operators share, with no reordering."""
    if order(left, right, "the other operator", lazy=False) is not None:
        raise ValueError(
            "The two operators have the same labels in different orders. Align their "
            "sources first, as with reindex, or give them as plain arrays."
        )
    if left is None or right is None:
        return left or right
    labelled = right if left.index is None else left
    dimension = left.dimension or right.dimension
    return (
        labelled
        if dimension == labelled.dimension
        else Labels(labelled.index, dimension, labelled.frame)
    )


def _positions(ours: Any, theirs: Any, name: str) -> np.ndarray | None:
    if isinstance(ours, _Packed) or isinstance(theirs, _Packed):
        if digest(ours) is None or digest(ours) != digest(theirs):
            raise ValueError(
                f"The labels of {name} are not known to be those of the coded array, "
                "in its order. A pickled coded array carries only a few labels, and no "
                f"lazy ones, so it cannot align them: reindex {name} like the source. "
                + _BY_POSITION
            )
        return None
    theirs = with_levels_of(ours, theirs)
    if ours.equals(theirs):
        return None
    if twice := repeated(ours, theirs):
        raise ValueError(
            f"The labels of {name} differ from the coded array's, and cannot be "
            f"aligned as some are duplicates: {twice}. {_BY_POSITION}"
        )
    positions = locate(ours, theirs)
    used = np.zeros(len(theirs), bool)
    used[positions[positions >= 0]] = True
    if len(ours) != len(theirs) or not used.all():
        raise ValueError(
            f"The labels of {name} are not the coded array's. It lacks "
            f"{listed(ours[positions < 0])}, and has in excess "
            f"{listed(theirs[~used])}. {_BY_POSITION}"
        )
    return positions


def with_levels_of(ours: pandas.Index, theirs: Any) -> Any:
    """Return ``theirs`` with its levels in our order, if they have the same names.

    Otherwise the label (lat 1, lon 2) would be taken for (lon 1, lat 2).
    """
    names = list(ours.names)
    distinct = len(set(names) - {None}) == len(names) == theirs.nlevels
    if distinct and names != list(theirs.names) and set(names) == set(theirs.names):
        return theirs.reorder_levels(names)
    return theirs


def repeated(*indexes: pandas.Index) -> str | None:
    """List some labels that occur twice in one of the indexes, if any do."""
    for index in indexes:
        if not index.is_unique:
            return listed(index[index.duplicated()].unique())
    return None


def locate(wanted: pandas.Index, among: pandas.Index) -> np.ndarray:
    """Return the position in ``among`` of each wanted label, or -1 if it is absent."""
    # pandas would match a number with the interval that holds it, and a tuple with a
    # longer one that begins alike.
    if wanted.nlevels != among.nlevels or _is(among, "pandas", "IntervalIndex"):
        wanted, among = (i.to_flat_index().astype(object) for i in (wanted, among))
    return among.get_indexer(wanted)


def listed(index: pandas.Index) -> str:
    """List the first few labels, for a message."""
    more = f" and {len(index) - 5} more" if len(index) > 5 else ""
    return f"{index[:5].tolist()!r:.200}{more}" if len(index) else "none"


def digest(index: pandas.Index | _Packed) -> bytes | None:
    if isinstance(index, _Packed):
        return index.digest
    from pandas.util import hash_pandas_object

    hashes = hash_pandas_object(index, categorize=False).to_numpy()
    return hashlib.blake2b(hashes.tobytes(), digest_size=16).digest()
