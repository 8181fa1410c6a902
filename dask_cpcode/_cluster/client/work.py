"""Describes one product or one pass over an array, and its result.

A caller builds a `Work` and hands it to `aggregation.run`. Both types are plain values
that pickle, so the work can run in this process or be sent to an aggregator.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dask_cpcode._stripes.layout import PieceKind
from dask_cpcode._stripes.operations import Direction
from dask_cpcode._stripes.row_functions import RowFunction, Sums


class Work(NamedTuple):
    """What to compute with the matrix A that the workers hold.

    With no ``function``, that is ``A[rows] @ x`` or ``A.T @ x``. With one, it is a
    pass over the rows: see `dask_cpcode._stripes.row_functions`.
    """

    #: Whether to multiply by A or by its transpose.
    direction: Direction
    x: np.ndarray
    rows: slice | None = None
    function: RowFunction | None = None
    #: The numbers of the stored matrices that hold the pass's aligned arrays.
    aligned: tuple[int, ...] = ()
    #: Whether a pass rebuilds late rows. If not, the function must be
    #: ``A.T @ (A @ x)``. While a worker is late, that is computed as two products,
    #: which parity covers.
    rebuilds: bool = True
    #: The parity to use in place of the usual one, if it is built.
    #: `Placement.kind_for_fits` says which kind a fit prefers.
    preferred_kind: PieceKind = "float"
    #: The only set of workers whose rows to use, if not all. The rows of x, or of the
    #: product, that belong to other sets are then left out.
    only_set: int | None = None


class WorkResult(NamedTuple):
    """The result of some `Work`."""

    product: np.ndarray
    #: What the function of a pass returned beside the product, added up over the rows.
    sums: Sums = None
    #: Whether rows were decoded from the usual parity for want of the preferred one.
    used_other_parity: bool = False
