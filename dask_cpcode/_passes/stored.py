"""Implements `RowPass` for the matrix that the workers hold, and for its transpose.

Each pass becomes a `Work`, which `aggregation` runs on the cluster.
"""

from __future__ import annotations

from collections.abc import Sequence

import dask.array
import numpy as np

from dask_cpcode._cluster.client import aggregation
from dask_cpcode._cluster.client.aligned import AlignedArray
from dask_cpcode._cluster.client.placement import Placement
from dask_cpcode._cluster.client.work import Work, WorkResult
from dask_cpcode._operator.refs import Origin
from dask_cpcode._passes.precision import Precision
from dask_cpcode._passes.protocol import RowPass
from dask_cpcode._passes.two_products import TwoProducts
from dask_cpcode._stripes.blocks import float_dtype
from dask_cpcode._stripes.operations import Direction
from dask_cpcode._stripes.pass_operation import no_vector
from dask_cpcode._stripes.row_functions import (
    BlockFunction,
    ProductFunction,
    Step,
    Sums,
)

#: The part of a worker's memory limit that the x of a pass, or its product, may take.
_OPERAND_PART = 1 / 40


def run_now(origin: Origin, work: Work) -> WorkResult:
    """Run work on an array, and give its warnings. This blocks, so never on a loop."""
    ref = origin.open_ref()
    array, spec = ref.remote(), ref.spec
    dtype = np.result_type(spec.dtype, work.x.dtype)
    ref.warnings.check_result(spec, dtype)
    options = origin.options.preferring_direct()
    result = array.extension.block(aggregation.run(array, work, options))
    ref.warnings.after_product(array, dtype)
    return result


class _OnWorkers(RowPass):
    """The base class of the passes over a stored matrix and over its transpose."""

    has_blocks = True
    _origin: Origin
    _precision: Precision
    _aligned: Sequence[AlignedArray] = ()

    @property
    def _placement(self) -> Placement:
        return self._origin.open_ref().remote().placement

    def _run(self, work: Work) -> WorkResult:
        self._check_open()
        for array in self._aligned:
            array.wait_until_reported(self._origin.open_ref().remote())
        result = run_now(
            self._origin, work._replace(preferred_kind=self._precision.kind)
        )
        self._precision.check(self._placement, result.used_other_parity)
        return result

    def sum_blocks(self, function: BlockFunction, precision: np.dtype) -> Sums:
        aligned = tuple(array.number for array in self._aligned)
        x = no_vector(precision)
        return self._run(Work(Direction.FORWARD, x, None, function, aligned)).sums

    @property
    def widest(self) -> int:
        placement = self._placement
        limits = (share.limit for share in placement.report.shares if share.limit)
        length = placement.layout.shape[0 if self.holds_columns else 1]
        column = max(length, 1) * np.result_type(placement.layout.dtype, float).itemsize
        return max(int(_OPERAND_PART * min(limits, default=2**62) / column), 1)

    @property
    def has_single_parity(self) -> bool:
        placement = self._placement
        single = np.finfo(float_dtype(placement.layout.dtype)).bits == 32
        return single and not placement.report.copies


class StoredRows(_OnWorkers):
    """A pass in which each worker goes over its own rows, and the targets beside them.

    Only x and the sums travel. The rows of a late worker are rebuilt on the cluster.
    """

    def __init__(
        self, origin: Origin, targets: np.ndarray | dask.array.Array | None
    ) -> None:
        self._origin = origin
        self._precision = Precision(origin, Direction.FORWARD, run_now)
        if targets is not None:
            self._aligned = [AlignedArray.place(origin.open_ref().remote(), targets)]

    def __call__(
        self, x: np.ndarray, step: Step | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        function = ProductFunction(conjugate=True, step=step)
        aligned = tuple(array.number for array in self._aligned)
        result = self._run(Work(Direction.FORWARD, x, None, function, aligned))
        return result.product, np.zeros(()) if result.sums is None else result.sums

    @property
    def dense(self) -> bool:
        return self._placement.is_dense

    def close(self) -> None:
        super().close()
        for array in self._aligned:
            array.close()


class StoredColumns(_OnWorkers, TwoProducts):
    """A pass over a matrix whose columns the workers hold, made of two products.

    The vector between the two is as long as a row of what the workers hold.
    """

    holds_columns = True

    def __init__(
        self, origin: Origin, targets: np.ndarray | dask.array.Array | None
    ) -> None:
        self._origin = origin
        self._precision = Precision(origin, Direction.TRANSPOSED, run_now)
        TwoProducts.__init__(self, origin.open_ref().spec.shape[1], targets)

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        return self._run(Work(Direction.TRANSPOSED, x)).product

    def _multiply_adjoint(self, x: np.ndarray) -> np.ndarray:
        return self._run(Work(Direction.FORWARD, x.conj())).product.conj()
