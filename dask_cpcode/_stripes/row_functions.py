"""The functions that a pass over the rows calls, and how their results add up.

A *pass* calls one function on every piece of rows, with the same rows of some *aligned*
arrays, and adds up what it returns. Fits, decompositions, ``C.T @ C`` and a user's own
function all run this way. There are two kinds of function:

`BlockFunction`
    Sees the rows themselves.
`ProductFunction`
    Computes ``rows.T @ step(rows @ x)``. Because it says so, x and the result can
    travel as raw frames with only the columns that a worker uses, and an operator that
    has no rows to show can compute the same with two products.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import scipy.sparse

from dask_cpcode._stripes import blocks, kernels
from dask_cpcode._stripes.blocks import Block
from dask_cpcode._stripes.kernels import TransposedSum
from dask_cpcode._stripes.layout import Ranges, cut_ranges
from dask_cpcode._stripes.pieces import Rows

#: Maps ``z = rows @ x``, the same rows of the targets, and the numbers of these rows in
#: A, to the weights for the transposed product and to an array of sums. It must pickle,
#: and must not change its inputs. `dask_cpcode._fitting.losses` has examples.
Step: TypeAlias = Callable[
    [np.ndarray, np.ndarray, Ranges], tuple[np.ndarray, np.ndarray]
]
#: What a function adds up: an array, or a tuple of them. None is the sum of no rows.
Sums: TypeAlias = Any

#: A step sees about this many entries at a time, so its temporaries stay in the cache.
_STEP_ENTRIES = 2**15


class PassRows(NamedTuple):
    """Some rows of A, as a pass hands them to its function."""

    rows: Rows
    #: The same rows of each aligned array.
    aligned: Sequence[np.ndarray]
    #: The numbers of these rows in A.
    numbers: Ranges


@dataclass(frozen=True)
class ProductFunction:
    """Computes ``rows.T @ step(rows @ x)``, or with ``rows.H`` if ``conjugate``.

    With no step, the weights are ``rows @ x`` itself. The step's targets are the first
    aligned array, and have no columns if there is none.
    """

    conjugate: bool
    step: Step | None = None

    @property
    def users_name(self) -> str | None:
        """As in `BlockFunction`. A step that calls a user's function has this too."""
        return getattr(self.step, "users_name", None)

    def __call__(self, given: PassRows, x: np.ndarray, total: TransposedSum) -> Sums:
        """Add the product to ``total``, conjugated if it is to be, and return the sums.

        The rows go a band at a time, so the second product finds them in the cache.
        """
        rows, aligned, numbers = given
        targets = aligned[0] if aligned else np.empty((rows.shape[0], 0))
        sums = None
        for run, band in rows.bands(x.shape[1]):
            z = np.empty((band.shape[0], x.shape[1]), x.dtype)
            kernels.multiply(band, x, z)
            if self.step:
                own = cut_ranges(numbers, run.start, run.stop)
                z, more = apply_step(self.step, z, targets[run], own)
                sums = more if sums is None else sums + more
            total.add(band, z.conj() if self.conjugate else z)
        return sums


@dataclass(frozen=True)
class BlockFunction:
    """Calls ``function(rows, aligned, numbers)`` on blocks, and adds up its results.

    ``rows`` is a read-only NumPy or CSR array, and ``aligned`` is a list with the same
    rows of each aligned array. ``numbers`` has the numbers of these rows in A.

    Attributes
    ----------
    block_bytes : int
        About the most bytes of rows in one call.
    one_range : bool
        Whether each block must be a single range of A's rows.
    users_name : str or None
        The name of a user's function. Such a function may be slow, or never return, so
        it runs in threads of its own, and its times say nothing about the workers.
    """

    function: Callable[[Block, list[np.ndarray], Ranges], object]
    block_bytes: int = 2**25
    one_range: bool = False
    users_name: str | None = None

    def __call__(self, given: PassRows) -> Sums:
        sums = None
        for run in self._runs(given):
            rows = _read_only(given.rows.cut(run).joined())
            aligned = [_read_only(one[run.start : run.stop]) for one in given.aligned]
            numbers = cut_ranges(given.numbers, run.start, run.stop)
            sums = add_sums(sums, as_sums(self.function(rows, aligned, numbers)))
        return sums

    def _runs(self, given: PassRows) -> Iterator[range]:
        """Cut the rows into blocks. One that lies within a chunk needs no copy."""
        rows = given.rows
        edges = {0, rows.shape[0], *(tile.row for tile in rows.tiles)}
        if self.one_range:
            edges.update(itertools.accumulate(map(len, given.numbers)))
        row_bytes = rows.nbytes / max(1, rows.shape[0])
        for start, stop in itertools.pairwise(sorted(edges)):
            for run in blocks.slabs(stop - start, row_bytes, self.block_bytes):
                yield range(start + run.start, start + run.stop)


RowFunction: TypeAlias = ProductFunction | BlockFunction


def apply_step(
    step: Step, z: np.ndarray, targets: np.ndarray, numbers: Ranges
) -> tuple[np.ndarray, np.ndarray]:
    """Call ``step`` on a few rows at a time, and join the weights and add the sums."""
    height = max(_STEP_ENTRIES // z.shape[1], 256)
    with np.errstate(all="ignore"):
        if len(z) <= height:
            slopes, sums = step(z, targets, numbers)
            return slopes.astype(z.dtype, casting="same_kind", copy=False), sums
        parts = []
        for start in range(0, len(z), height):
            stop = start + height
            own = cut_ranges(numbers, start, stop)
            parts.append(step(z[start:stop], targets[start:stop], own))
        slopes = np.concatenate(
            [part[0] for part in parts], dtype=z.dtype, casting="same_kind"
        )
        return slopes, sum((part[1] for part in parts[1:]), parts[0][1])


def as_sums(result: object) -> Sums:
    """Return a function's result as arrays of our own, which are safe to add up.

    As in `numpy.sum`, booleans and narrow integers become 64-bit integers.
    """
    if isinstance(result, tuple):
        return tuple(map(as_sums, result))
    if scipy.sparse.issparse(result):
        sparse = scipy.sparse.csr_array(cast(Any, result), copy=True)
        return sparse.astype(np.zeros(0, sparse.dtype).sum().dtype, copy=False)
    if np.ma.isMaskedArray(result) or hasattr(result, "reindex"):
        raise TypeError(
            f"The function returned a {type(result).__name__}, whose labels or mask "
            "would be ignored in the sum. Return a NumPy array whose entries mean the "
            "same in every block, as with reindex(...).to_numpy() or filled(0)."
        )
    values = np.asarray(result)
    if values.dtype.kind not in "biufc":
        raise TypeError(
            f"The function returned {type(result).__name__}, which cannot be added up. "
            "Return a number, an array of numbers, or a tuple of them."
        )
    return values.astype(np.zeros(0, values.dtype).sum().dtype)


def add_sums(first: Sums, second: Sums) -> Sums:
    """Add two results, and refuse ones whose shapes differ."""
    if first is None or second is None:
        return second if first is None else first
    if (shape := _shape(first)) != (other := _shape(second)):
        raise ValueError(
            f"The function returned shape {shape} for one block of rows and {other} "
            "for another, so the results cannot be added up. Return the same shapes "
            "for every block, whatever its number of rows: for instance, pass "
            "minlength= to numpy.bincount."
        )
    if isinstance(first, tuple):
        return tuple(map(add_sums, first, second))
    with np.errstate(all="ignore"):
        return first + second


def _shape(sums: Sums) -> object:
    return [_shape(part) for part in sums] if isinstance(sums, tuple) else sums.shape


def _read_only(block: Any) -> Any:
    """Return a view that refuses changes, as the rows may be the user's own chunks."""
    if isinstance(block, np.ndarray):
        view = block.view()
        view.flags.writeable = False
        return view
    if not block.has_canonical_format:  # SciPy would sort such a block in place.
        block = block.copy()
        block.sum_duplicates()
    shared = scipy.sparse.csr_array(block.shape, dtype=block.dtype)
    parts = map(_read_only, (block.data, block.indices, block.indptr))
    shared.data, shared.indices, shared.indptr = parts
    shared.has_canonical_format = True
    return shared
