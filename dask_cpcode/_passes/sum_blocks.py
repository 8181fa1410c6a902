"""Runs a user's own function over the rows, for `CodedArray.sum_blocks` and `align`.

It is the same pass that fits use, with a `BlockFunction` that is marked as a user's.
This module checks the call, pickles the function, has `alignment` place the arrays that
are not on the workers yet, and turns the sums into plain results. On the event loop of
an asynchronous client, it returns awaitables.
"""

from __future__ import annotations

import asyncio
import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any

import cloudpickle
import dask
import numpy as np
import scipy.sparse
from dask.utils import has_keyword
from distributed import Future

from dask_cpcode._cluster.client import aggregation
from dask_cpcode._cluster.client.threads import in_thread
from dask_cpcode._cluster.client.work import Work
from dask_cpcode._operator.algebra import Algebra
from dask_cpcode._operator.refs import Origin
from dask_cpcode._passes import alignment
from dask_cpcode._passes.alignment import Aligned, Placed
from dask_cpcode._passes.operators import holds_columns, holds_rows
from dask_cpcode._passes.pairing import from_one_evaluation
from dask_cpcode._passes.stored import run_now
from dask_cpcode._passes.targets import Column
from dask_cpcode._stripes.operations import Direction
from dask_cpcode._stripes.pass_operation import no_vector
from dask_cpcode._stripes.row_functions import BlockFunction, Sums, as_sums
from dask_cpcode._stripes.users_functions import PickledFunction, UsersBlockCall

#: Puts the arrays of a call beside the rows, if they are not there yet. It blocks.
_align = from_one_evaluation(alignment.align)


def align(C: Algebra, arrays: Sequence[object]) -> Any:
    """Return an `Aligned` for the arrays, or an awaitable of it on an event loop."""
    origin = _origin_of_rows(C, "align")
    if not arrays or any(isinstance(array, Aligned) for array in arrays):
        raise TypeError("align() takes one or more arrays that are not aligned yet.")
    columns = [alignment.read(a, at, C._on_loop) for at, a in enumerate(arrays)]
    if not C._on_loop:
        return _align(C, columns)
    return asyncio.ensure_future(_align_later(C, origin, columns))


async def _align_later(C: Algebra, origin: Origin, columns: list[Column]) -> Aligned:
    ref = origin.open_ref()
    await ref.array(ref.extension)
    return await in_thread(_align, C, columns)


def sum_blocks(
    C: Algebra,
    func: Callable[..., object],
    arrays: Sequence[object],
    kwargs: Mapping[str, object],
) -> Any:
    """Return the sum of ``func`` over C's rows, or an awaitable on an event loop."""
    call = _SumCall(C, func, arrays, kwargs)
    return asyncio.ensure_future(call.later()) if C._on_loop else call.now()


class _SumCall:
    """One call of `CodedArray.sum_blocks`. What it aligns is released when it ends."""

    def __init__(
        self,
        C: Algebra,
        func: Callable[..., object],
        arrays: Sequence[object],
        kwargs: Mapping[str, object],
    ) -> None:
        self._C, self._origin = C, _origin_of_rows(C, "sum_blocks")
        _check_call(func, kwargs)
        self._function = pickle_function(func, kwargs)
        self._takes_info = has_keyword(func, "block_info")
        self._arguments = [
            one if isinstance(one, Aligned) else alignment.read(one, at, C._on_loop)
            for at, one in enumerate(arrays)
        ]
        self._columns = [one for one in self._arguments if isinstance(one, Column)]

    @from_one_evaluation
    def now(self) -> Any:
        with closing(alignment.align(self._C, self._columns)) as fresh:
            placed = self._placed(fresh)
            for aligned, _ in placed:
                aligned.wait_until_reported(self._origin.open_ref().remote())
            call, work = self._work(placed)
            return self._result(call, run_now(self._origin, work).sums)

    async def later(self) -> Any:
        ref = self._origin.open_ref()
        with closing(await _align_later(self._C, self._origin, self._columns)) as fresh:
            array, placed = await ref.array(ref.extension), self._placed(fresh)
            for aligned, _ in placed:
                await aligned.reported(array)
            call, work = self._work(placed)
            dtype = np.result_type(ref.spec.dtype, work.x.dtype)
            ref.warnings.check_result(ref.spec, dtype)
            found = await aggregation.run(
                array, work, self._origin.options.preferring_direct()
            )
            ref.warnings.after_product(array, dtype)
            return self._result(call, found.sums)

    def _placed(self, fresh: Aligned) -> list[Placed]:
        """Return all aligned arrays in order. ``fresh`` has those of this call only."""
        ref = self._origin.open_ref()
        new = iter(fresh._placed_beside(ref.token))
        placed: list[Placed] = []
        for one in self._arguments:
            placed += (
                one._placed_beside(ref.token)
                if isinstance(one, Aligned)
                else [next(new)]
            )
        return placed

    def _work(self, placed: list[Placed]) -> tuple[UsersBlockCall, Work]:
        ref = self._origin.open_ref()
        formats = tuple(form for _, form in placed)
        call = UsersBlockCall(self._function, ref.spec.shape, formats, self._takes_info)
        function = BlockFunction(
            call, one_range=self._takes_info, users_name=self._function.name
        )
        numbers = tuple(array.number for array, _ in placed)
        x = no_vector(ref.spec.dtype)
        return call, Work(Direction.FORWARD, x, None, function, numbers)

    def _result(self, call: UsersBlockCall, sums: Sums) -> Any:
        if sums is None:  # With no rows, only the function knows its results' shapes.
            placement = self._origin.open_ref().remote().placement
            rows: Any = np.empty((0, call.shape[1]), placement.layout.dtype)
            if placement.main.sparse:
                rows = scipy.sparse.csr_array(rows)
            empty = [np.empty((0, *one.shape[1:]), one.dtype) for one in call.formats]
            sums = as_sums(call(rows, empty, (range(0),)))
        return _plain(sums)


def pickle_function(
    func: Callable[..., object], kwargs: Mapping[str, object]
) -> PickledFunction:
    """Pickle a user's function with its keyword arguments, as they are now."""
    name = _name_of(func)
    try:
        return PickledFunction(
            name, cloudpickle.dumps(functools.partial(func, **kwargs))
        )
    except Exception as error:
        raise TypeError(
            f"The function {name} cannot be sent to the workers, as it or something "
            f"that it uses does not pickle: {error}. Open files, locks and clients "
            "inside the function."
        ) from error


def _name_of(func: object) -> str:
    """Return a name that stays the same in a loop, and tells two lambdas apart."""
    while isinstance(func, functools.partial):
        func = func.func
    name = getattr(func, "__qualname__", type(func).__qualname__)
    code = getattr(func, "__code__", None)
    return f"{name} ({code.co_filename}:{code.co_firstlineno})" if code else name


def _origin_of_rows(C: Algebra, method: str) -> Origin:
    """Return C's origin, or say what to do if the workers do not hold C's rows."""
    origin = C._origins[0]
    if holds_rows(C):
        return origin
    if not holds_columns(C):
        why = "This is a conjugate. Conjugate the rows of the array in your function."
    elif origin.by_columns:
        why = (
            "They hold its columns, as it is wide and each chunk has whole columns. "
            f"Use C.T.{method} to go over the columns, or encode it in chunks of rows, "
            "as in coded(A.rechunk({1: -1}))."
        )
    else:
        why = (
            f"This is a transpose. Use C.{method} for the rows of A, or "
            f"coded(A.T).{method} for its columns."
        )
    raise TypeError(f"{method} needs a matrix whose own rows the workers hold. {why}")


def _check_call(func: object, kwargs: Mapping[str, object]) -> None:
    if not callable(func):
        raise TypeError(
            f"sum_blocks takes a function first, not {type(func).__name__}. Write "
            "C.sum_blocks(func, *aligned, **kwargs)."
        )
    if "block_info" in kwargs:
        raise TypeError("sum_blocks gives the function its block_info. Leave it out.")
    if has_keyword(func, "block_id") and "block_id" not in kwargs:
        raise TypeError(
            "Blocks are not the source's chunks, so they have no block_id. Take "
            "block_info, and use block_info[0]['row-numbers']."
        )
    for name, value in kwargs.items():
        lazy = dask.is_dask_collection(value) and not isinstance(value, np.ndarray)
        if lazy or isinstance(value, Aligned | Future):
            raise TypeError(
                f"{name}= is a {type(value).__name__}, but every block gets a keyword "
                "argument whole. Pass it by position if it has an entry for each row, "
                "and otherwise compute it first."
            )


def _plain(sums: Sums) -> Any:
    """Return scalars in place of 0-D arrays, and arrays that the user may change."""
    if isinstance(sums, tuple):
        return tuple(map(_plain, sums))
    if isinstance(sums, np.ndarray):
        return np.require(sums, requirements="W") if sums.ndim else sums[()]
    return sums.copy()
