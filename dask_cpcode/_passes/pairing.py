"""Matches each row of a matrix with its own target, weight or other aligned values.

Fits and `alignment` do this before they send anything to the workers.

All that is lazy comes from one `Evaluation`. A matrix that was encoded earlier came
from another, so unless its source is sure to repeat, that source joins this evaluation
and is compared with the rows that the workers hold.
"""

from __future__ import annotations

import functools
import itertools
import uuid
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple, ParamSpec, TypeVar

import dask.array
import numpy as np
from distributed import Client, get_client

from dask_cpcode._cluster.client import embedded
from dask_cpcode._cluster.client.extension import current_client, current_worker
from dask_cpcode._cluster.client.suppliers import DaskSupplier
from dask_cpcode._cluster.client.work import Work
from dask_cpcode._cluster.messages import MAIN
from dask_cpcode._display.stats import Stats
from dask_cpcode._inputs import frames, labels, lineage
from dask_cpcode._operator.algebra import Algebra
from dask_cpcode._operator.refs import Origin
from dask_cpcode._operator.shortcut import without_shortcuts
from dask_cpcode._passes import targets
from dask_cpcode._passes.evaluation import ChangedError, Evaluation, Lazy
from dask_cpcode._passes.operators import holds_rows
from dask_cpcode._passes.stored import run_now
from dask_cpcode._passes.targets import Column, Values
from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.layout import Ranges
from dask_cpcode._stripes.operations import Direction
from dask_cpcode._stripes.row_functions import ProductFunction

P = ParamSpec("P")
T = TypeVar("T")

_ATTEMPTS = 3
#: Rows are compared by this many random sums of them, over at most so many columns.
_PROBES, _FOLDS = 4, 256


class Matrix(NamedTuple):
    """A matrix to pair: its name in messages, the user's object, and its values."""

    name: str
    given: object
    #: This is an operator, a dask array, a NumPy array or a CSR array.
    values: Any
    #: Maps each chunk of all columns, where only that is needed of a lazy matrix.
    then: Callable[[object], np.ndarray] | None = None


class Paired:
    """A matrix and its columns of targets, whose rows are in the same order.

    The caller closes it once it has sent them to the workers.

    Attributes
    ----------
    matrix
        The matrix as it was given, or a dask array with known sizes.
    columns : list of NumPy or dask arrays
        They stay lazy only if the rows that they belong beside are on the cluster,
        and never with ``local``.
    classes : numpy.ndarray or None
        If the first column holds labels, the sorted classes.
    """

    def __init__(
        self, matrix: Matrix, columns: Sequence[Column], local: bool = False
    ) -> None:
        X, self._name = matrix.values, matrix.name
        lazies = {id(c): _lazy_column(c) for c in columns if targets.is_lazy(c.values)}
        own = _lazy_matrix(matrix) if lazies or matrix.then else None
        ours = targets.axis_labels(X, 0)
        labelled = [c for c in columns if ours and labels.of(c.given, 0)]
        indexes = {id(c): _lazy_index(c.name, c.given) for c in labelled}
        self._index = _lazy_index(self._name, ours.frame) if ours and labelled else None
        related = [*lazies.values(), *filter(None, [self._index])]
        sources = _doubtful_sources(X, self._name, related) if related else {}

        inputs = [*lazies.values(), own, *indexes.values(), self._index]
        client, beside = _client(matrix)
        beside &= not local
        earlier = _second_opinion(client, [*filter(None, [*lazies.values(), own])])
        self._found = Evaluation(client, [*filter(None, inputs), *sources])
        try:
            for lazy, digests in earlier.items():
                if digests != self._digests(lazy):
                    raise _apart(lazy.name)
            for lazy, origin in sources.items():
                self._compare(lazy, origin)
            self.matrix = self._matrix(matrix, own) if own else X
            self.columns: list[Values] = []
            for column in columns:
                order = None
                if ours and id(column) in indexes:
                    order = self._order(ours, column, indexes[id(column)])
                # Objects that are not class labels can only be converted all at once.
                by_chunk = column.labels or column.values.dtype != object
                stays = beside and by_chunk and order is None
                values = self._values(column, lazies.get(id(column)), stays)
                self.columns.append(values if order is None else values[order])
            self.classes = self._classes(columns[0], lazies.get(id(columns[0])))
        except BaseException:
            self.close()
            raise

    def _digests(self, lazy: Lazy) -> list[int]:
        return [summary.digest for summary in self._found.summaries(lazy)]

    def _matrix(self, matrix: Matrix, lazy: Lazy) -> dask.array.Array:
        meta = matrix.values._meta
        if matrix.then:
            meta = matrix.then(np.empty((0, matrix.values.shape[1]), meta.dtype))
        return self._found.array(lazy, meta)

    def _values(self, column: Column, lazy: Lazy | None, beside: bool) -> Values:
        if lazy is None:
            return column.values
        values: Values
        if beside:
            ndim = len(self._found.sizes(lazy))
            values = self._found.array(lazy, np.empty((0,) * ndim, column.values.dtype))
        else:
            values = targets.joined(self._found.fetch(lazy))
        return values[:, 0] if values.ndim > column.values.ndim else values

    def _classes(self, column: Column, lazy: Lazy | None) -> np.ndarray | None:
        if not column.labels:
            return None
        if lazy is None:
            return targets.distinct(np.asarray(column.values), column.name)
        found = [[summary.note] for summary in self._found.summaries(lazy)]
        return targets.few_distinct(targets.joined(found), column.name)

    def _order(
        self, ours: labels.Labels, column: Column, index: Lazy | None
    ) -> np.ndarray | None:
        """Return where the matrix's rows are in ``column``, or None if in order."""
        theirs = labels.of(column.given, 0)
        if index and self._index and self._digests(index) == self._digests(self._index):
            return None
        if index:
            theirs = self._labels(index)
        if self._index:
            ours = self._labels(self._index)
        order: np.ndarray | None = labels.order(ours, theirs, column.name, lazy=False)
        return order

    def _labels(self, index: Lazy) -> labels.Labels:
        first, *rest = (part for (part,) in self._found.fetch(index))
        return labels.Labels(first.append(rest))

    def _compare(self, lazy: Lazy, origin: Origin) -> None:
        """Refuse a source that no longer gives the rows that were encoded."""
        ref = origin.open_ref()
        heights, widths = self._found.sizes(lazy)
        if (sum(heights), sum(widths)) != origin.direction.orient(ref.spec.shape):
            raise _encoded_apart(self._name)
        dtype = blocks.float_dtype(ref.spec.dtype)
        real = np.finfo(dtype).dtype
        signs = _SignsStep(np.cumsum([0, *heights]))
        if origin.direction is Direction.FORWARD:  # The workers draw their own signs.
            x, function = (
                np.zeros((sum(widths), 1), real),
                ProductFunction(False, signs),
            )
            work = Work(Direction.FORWARD, x, function=function)
        else:
            work = Work(
                Direction.FORWARD, signs.of((range(sum(heights)),)).astype(real)
            )
        decoded = Stats(ref.remote(), Direction.FORWARD).decoded
        held = run_now(origin, work).product
        decoded = Stats(ref.remote(), Direction.FORWARD).decoded - decoded
        notes = [summary.note for summary in self._found.summaries(lazy)]
        by_column = [sum(notes[j :: len(widths)]) for j in range(len(widths))]
        found = np.vstack(by_column)
        parts = np.split(held, list(itertools.accumulate(widths[:-1])))
        gaps = np.vstack([_folded(part) for part in parts]) - found[:, :-1]
        squares = found[:, -1:].real
        if decoded or ref.remote().placement.main.rounding_error:
            # Errors from parity are relative to whole rows.
            squares = squares + 1e-4 * squares.sum()
        if (abs(gaps) > 4 * np.sqrt(np.finfo(dtype).eps * squares)).any():
            raise _encoded_apart(self._name)

    def close(self) -> None:
        """Call this once the matrix and the columns are on their way to the workers."""
        self._found.close()


def from_one_evaluation(function: Callable[P, T]) -> Callable[P, T]:
    """Start again if rows are lost that their source does not give twice."""

    @functools.wraps(function)
    def attempts(*args: P.args, **kwargs: P.kwargs) -> T:
        for _ in range(_ATTEMPTS - 1):
            try:
                return function(*args, **kwargs)
            except ChangedError:
                continue
        return function(*args, **kwargs)

    return attempts


def check_repeats(given: object, name: str) -> None:
    """Refuse lazy targets that do not give the same rows each time they are computed.

    This is for a step of a pipeline that computes its X, and so leaves the next step to
    compute the targets apart from it.
    """
    if not dask.is_dask_collection(given):
        return
    if frames.is_lazy(given) and lineage.repeats(given):
        return
    values = targets.as_labels(given, name)
    if not targets.is_lazy(values) or lineage.is_persisted(values):
        return
    lazy, client = Lazy(name, _from_source(values), kept=False), current_client()
    if lineage.is_shuffled(values) or _digests(client, lazy) != _digests(client, lazy):
        raise ValueError(
            f"The rows of {name} may come in another order each time, and set_output "
            "computes the scores apart from them, so they cannot be matched. Persist "
            "the frame or array first, or leave out set_output."
        )


def _digests(client: Client | None, lazy: Lazy) -> list[int]:
    """Return the digests of the chunks from an evaluation of this input alone."""
    with closing(Evaluation(client, [lazy])) as found:
        return [summary.digest for summary in found.summaries(lazy)]


def _client(matrix: Matrix) -> tuple[Client | None, bool]:
    """Return the client to compute on, and whether the columns stay on its cluster."""
    X = matrix.values
    if origins := _origins_in(X):
        extension = origins[0].open_ref().extension
        client = None if extension.in_task else extension.client
        beside = holds_rows(X) and not matrix.then
        return client, bool(client and beside)
    client = current_client()
    if targets.is_lazy(X) and not matrix.then and client is None:
        # This is the client that `coded` will choose.
        in_task = current_worker() is not None
        size = embedded.DEFAULT_WORKERS
        client = get_client() if in_task else embedded.client_with(size)
    return client, targets.is_lazy(X)


def _origins_in(X: object) -> tuple[Origin, ...]:
    return X._origins if isinstance(X, Algebra) else ()


def _from_source(array: dask.array.Array) -> dask.array.Array:
    """Return the array in a form that is computed anew, with the other inputs.

    The scheduler may hold its chunks from another evaluation, as while a coded array
    loads them. Dask fuses their tasks with a new last step, which gives them new keys.
    """
    if lineage.is_persisted(array):
        return array
    name = f"cpcode-input-0{uuid.uuid4().hex}"
    plain = without_shortcuts(array)
    return targets.map_chunks(plain, _same, name=name, meta=array._meta)


def _same(chunk: object) -> object:
    return chunk


def _lazy_column(column: Column) -> Lazy:
    note = functools.partial(_classes_of, column.name) if column.labels else None
    if not frames.is_lazy(column.given):
        assert targets.is_lazy(column.values)
        return Lazy(column.name, _from_source(column.values), note=note)
    return Lazy(column.name, column.given, targets.reader(column), note)


def _classes_of(name: str, chunk: np.ndarray, row: int) -> np.ndarray:
    return targets.few_distinct(np.ravel(chunk), name)


def _lazy_index(name: str, frame: object) -> Lazy | None:
    return Lazy(name, frame, labels.index_of) if frames.is_lazy(frame) else None


def _lazy_matrix(matrix: Matrix) -> Lazy | None:
    name, given, X, then = matrix
    if not targets.is_lazy(X):
        return None
    if frames.is_lazy(given):
        read, _ = frames.reader(given, name)
        return Lazy(
            name, given, functools.partial(_after, then, read) if then else read
        )
    if then is None:
        return None if lineage.is_persisted(X) else Lazy(name, _from_source(X))
    return Lazy(name, _from_source(targets.by_chunks(then, X)))


def _after(
    then: Callable[[object], object], first: Callable[[object], object], part: object
) -> object:
    return then(first(part))


def _doubtful_sources(
    X: object, name: str, related: Sequence[Lazy]
) -> dict[Lazy, Origin]:
    """Return the sources of X's coded arrays that may not give the same rows again."""
    arrays = [one.source for one in related if targets.is_lazy(one.source)]
    layers = {layer for array in arrays for layer in array.dask.layers}
    from_frames = len(arrays) < len(related) or any(
        lineage.conversions(array.dask) for array in arrays
    )
    sources = {}
    for origin in _origins_in(X):
        rows = origin.labels[0]
        source = origin.open_ref().remote().sources.get(MAIN)
        if rows and rows.frame is not None:
            if from_frames and not lineage.repeats(rows.frame):
                read, _ = frames.reader(rows.frame, name)
                sources[Lazy(name, rows.frame, read, _probe, kept=False)] = origin
        elif isinstance(source, DaskSupplier) and source.lazy:
            array = source.array()
            converted = from_frames and lineage.conversions(array.dask)
            if converted or not layers.isdisjoint(array.dask.layers):
                lazy = Lazy(name, _from_source(array), note=_probe, kept=False)
                sources[lazy] = origin
    return sources


def _second_opinion(client: Client | None, inputs: list[Lazy]) -> dict[Lazy, list[int]]:
    """Return digests from a second evaluation, if the inputs cannot share one.

    That is so if the user has turned frames into arrays one by one.
    """
    arrays = {
        lazy: found
        for lazy in inputs
        if targets.is_lazy(lazy.source)
        and (found := lineage.conversions(lazy.source.dask))
    }
    if len({*arrays.values()}) + any(lazy.convert for lazy in inputs) < 2:
        return {}
    first = next(iter(arrays))
    if targets.is_lazy(first.source) and lineage.is_shuffled(first.source):
        raise _apart(first.name)
    return {first: _digests(client, Lazy(first.name, first.source, kept=False))}


def _signs(chunks: np.ndarray | int, places: np.ndarray) -> np.ndarray:
    """Return `_PROBES` random signs for each row, from its chunk and its place in it.

    They are the top bits of the SplitMix64 hash, so any process can draw any row's.
    """
    bits = places.astype(np.uint64) + (np.asarray(chunks, np.uint64) << np.uint64(40))
    bits = (bits + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    shifts = np.arange(64 - _PROBES, 64, dtype=np.uint64)
    return np.asarray((bits[:, None] >> shifts) & np.uint64(1), np.int8) * 2 - 1


@dataclass(frozen=True, eq=False)
class _SignsStep:
    """A step whose slopes are the `_signs` of its rows."""

    #: The first row of each of the source's chunks.
    edges: np.ndarray

    def of(self, rows: Ranges) -> np.ndarray:
        numbers = np.concatenate([np.arange(r.start, r.stop, r.step) for r in rows])
        chunks = self.edges.searchsorted(numbers, side="right") - 1
        return _signs(chunks, numbers - self.edges[chunks])

    def __call__(
        self, z: np.ndarray, targets: np.ndarray, rows: Ranges
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.of(rows), np.zeros(0)


def _probe(chunk: object, row: int) -> np.ndarray:
    """Return some random sums of each column's entries, and its sum of squares."""
    block = blocks.as_block(chunk)
    signs = _signs(row, np.arange(block.shape[0])).astype(float)
    wide = np.result_type(block.dtype, float)
    row_bytes = 8 * block.size / max(block.shape[0], 1)
    total = np.zeros((block.shape[1], _PROBES + 1), wide)
    with np.errstate(all="ignore"):
        for run in blocks.slabs(block.shape[0], row_bytes, 2**24):
            rows = blocks.cut_rows(block, run).astype(wide, copy=False)
            total[:, :-1] += rows.T @ signs[run.start : run.stop]
            total[:, -1] += (abs(rows) ** 2).sum(axis=0)
    return _folded(total)


def _folded(values: np.ndarray) -> np.ndarray:
    """Add up the rows into at most `_FOLDS`, to keep a wide chunk's summary small."""
    if len(values) <= _FOLDS:
        return values
    return np.stack([values[start::_FOLDS].sum(axis=0) for start in range(_FOLDS)])


def _apart(name: str) -> ValueError:
    return ValueError(
        f"{name} was made from a dask frame whose rows may come in another order each "
        "time, so they cannot be matched with the other inputs. Pass the frames "
        "themselves, without to_dask_array() or .values, or persist the frame first."
    )


def _encoded_apart(name: str) -> ValueError:
    return ValueError(
        f"The source of {name} now gives other rows than when it was encoded, as after "
        "a shuffle or a sample, so they cannot be matched with the targets. Persist "
        "the frame or array first, and take both the matrix and the targets from that."
    )
