"""The product of a dask ``x``: a dask array, whose tasks each run one race."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask.array
import numpy as np
from dask.base import tokenize

from dask_cpcode._inputs import operands
from dask_cpcode.cluster.steering import Ticket
from dask_cpcode.stripes import blocks

if TYPE_CHECKING:
    from dask_cpcode.array import CodedArray


@dataclass(frozen=True)
class _Coordinator:
    array: CodedArray
    ticket: Ticket

    def __call__(self, x: Any) -> np.ndarray:
        y: np.ndarray = self.array._multiply(x)
        return y


def lazy_product(
    array: CodedArray, x: dask.array.Array, ticket: Ticket
) -> dask.array.Array:
    blocks.check_container(x._meta, "x")
    dtype = np.result_type(array.dtype, blocks.check_dtype(x.dtype, "x"))
    operands.check_shapes(array.shape, x.shape)
    columns = "c" * (x.ndim - 1)
    y: dask.array.Array = dask.array.blockwise(
        _Coordinator(array, ticket),
        "i" + columns,
        x,
        "j" + columns,
        new_axes={"i": array.shape[0]},
        concatenate=True,
        meta=np.empty((0,) * x.ndim, dtype),
        name=f"cpcode-matmul-{tokenize(array, x)}",
    )
    return y
