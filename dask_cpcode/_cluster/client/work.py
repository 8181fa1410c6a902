"""One product or one pass over an array, as a value that can be sent to a worker."""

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

    direction: Direction
    x: np.ndarray
    rows: slice | None = None
    function: RowFunction | None = None
    #: The numbers of the tables that hold the pass's aligned arrays.
    aligned: tuple[int, ...] = ()
    #: Whether late rows are rebuilt. If not, the function must be ``A.T @ (A @ x)``,
    #: which is then computed as two products that parity covers for as usual.
    rebuilds: bool = True
    #: The parity to use in place of the usual one, if it is built. See `kind_for_fits`.
    preferred_kind: PieceKind = "float"
    #: The only set of workers whose rows to use, if not all. The rows of x, or of the
    #: product, that belong to other sets are then left out.
    only_set: int | None = None


class WorkResult(NamedTuple):
    """What came of some `Work`."""

    product: np.ndarray
    #: What the function of a pass returned, added up.
    sums: Sums = None
    #: Whether rows were decoded from the usual parity for want of the preferred one.
    used_other_parity: bool = False
