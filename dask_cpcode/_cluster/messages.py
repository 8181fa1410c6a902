"""The messages that pass between clients, the scheduler and workers.

The three processes import nothing from each other, so this is their whole contract,
along with ``product_messages.py`` and the requests of a product. Messages are
immutable, live for one call, and travel pickled (see `comms`). They are grouped below
by who sends them to whom.

Three kinds of id recur. A *token* names a coded array. A *number* names one of its
matrices. A *serial* names one copy of a piece, and is never used again in that array.
"""

from __future__ import annotations

import contextvars
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from dask.typing import Key
from dask.utils import format_bytes

from dask_cpcode._stripes.layout import Layout, PieceId, PieceKind, Ranges, Stripe
from dask_cpcode._stripes.pieces import Rows
from dask_cpcode._stripes.schemes import Capacity, LayoutInputs
from dask_cpcode._stripes.spec import Spec
from dask_cpcode._stripes.views import Part
from dask_cpcode._stripes.who_has import HeldPiece

#: The name of our plugin, handlers and event topic.
NAME = "cpcode"
#: How the names of product tasks start.
PRODUCT = "cpcode-product"
#: How the names of pieces start.
PIECE = "cpcode-piece"
#: How the names of lazy products start.
MATMUL = "cpcode-matmul"
#: A task whose key is this name and a reference's id drops that reference.
RELEASE = "cpcode-release"
#: The number of the matrix that is A. The others are aligned arrays.
MAIN = 0
#: The row and column of a chunk in its dask array.
ChunkId = tuple[int, int]


class Peer(NamedTuple):
    """A worker or a scheduler. Another process may get its address, but not its id."""

    address: str
    id: str

    @property
    def resource(self) -> str:
        """The resource that binds product tasks to this worker."""
        return f"cpcode-{self.id}"


class MissingPieceError(LookupError):
    """A piece or a chunk is not on the worker that should have it."""


class WorkerFullError(MemoryError):
    """A worker will not take a piece, as that would bring it near its pause."""

    def __init__(self, address: str, lacking: int, step: int = 0) -> None:
        super().__init__(address, lacking, step)
        #: ``step`` is the index of the refused step in its build.
        self.address, self.lacking, self.step = address, lacking, step

    def __str__(self) -> str:
        return (
            f"{self.address} lacks {format_bytes(self.lacking)} for its rows, and "
            "cannot spill. Use more or larger workers, or let them spill, with "
            "distributed.worker.memory.target."
        )


class LatePeerError(Exception):
    """A worker waited too long for a piece from another, which is ``args[0]``."""


class FunctionError(Exception):
    """A user's function raised. ``args[0]`` is its error, from `comms.dump_error`.

    It is wrapped so that it never passes for a fault of the cluster, as an `OSError`
    would.
    """


class BadChunkError(Exception):
    """A chunk is not what its dask array declares. ``args[0]`` is the cause."""


def piece_key(token: str, serial: int) -> Key:
    """Return the Dask key of a piece."""
    return (f"{PIECE}-{token}", serial)


def block_key(token: str, serial: int, index: int) -> Key:
    """Return the key of a chunk of our own, for rows that were moved or converted."""
    return (f"{PIECE}-rows-{token}", f"{serial}.{index}")


def wanted_key(token: str, number: int) -> Key:
    """Return the key of a placeholder task, which asks for a worker for an array."""
    return (f"{NAME}-wanted-{token}", number)


def has_prefix(key: Key, prefix: str) -> bool:
    """Return whether a key is a pair, as ours are, whose name has this prefix."""
    return isinstance(key, tuple) and len(key) == 2 and str(key[0]).startswith(prefix)


# From a client to the scheduler


class ListWorkers(NamedTuple):
    """Asks the scheduler to ping the workers. The reply is a list of `WorkerInfo`."""

    #: Whether a worker that answers far later than the others counts as unresponsive.
    quick: bool = False


class TimeEcho(NamedTuple):
    """Asks for the seconds that an `Echo` of so many bytes takes to a worker."""

    nbytes: int


class FreeMemory(NamedTuple):
    """How many more bytes a worker can take. A figure is negative if it is over."""

    #: The worker's memory limit, or 0 if it has none.
    limit: int = 0
    #: The redundancy that would stay in memory, and that would fit if some spilled.
    memory: float = math.inf
    total: float = math.inf
    #: The rows that would fit, if all redundancy were given up for them.
    rows: float = math.inf
    #: The bytes of our redundancy that the worker has spilled.
    on_disk: int = 0

    def capacity(self, threads: int) -> Capacity:
        """Return the limits that a layout must keep to on this worker."""
        if not self.limit:
            return Capacity(threads, math.inf, math.inf)
        build = min(self.limit / 20, max(self.memory / 4, self.limit / 50))
        return Capacity(threads, max(build, 2**20), self.rows)


class WorkerInfo(NamedTuple):
    """What a client needs to know of a worker, to choose it for an array."""

    peer: Peer
    name: str
    host: str
    #: The address, and what stays the same when the worker restarts.
    aliases: tuple[str, ...]
    threads: int
    free_memory: FreeMemory
    responsive: bool
    #: Why the worker cannot run our code, if it cannot.
    fault: str | None

    @property
    def capacity(self) -> Capacity:
        return self.free_memory.capacity(self.threads)


class Locate(NamedTuple):
    """Asks where some keys are.

    The reply has, for each key, the addresses that have it or are computing it, or None
    if the scheduler does not know the key.
    """

    keys: Sequence[Key]


class Chunks(NamedTuple):
    """The keys of a dask array's chunks, and the rows and columns where they start."""

    keys: Sequence[Sequence[Key]]
    edges: tuple[Sequence[int], Sequence[int]]
    #: Whether its client must be asked to compute the chunks.
    lazy: bool
    #: Whether the stored matrix is the dask array's transpose. ``keys`` and ``edges``
    #: describe the stored matrix.
    turned: bool = False


class AddMatrix(NamedTuple):
    """Adds an aligned array to a coded array. Inside `Open`, it describes A itself."""

    token: str
    number: int
    shape: tuple[int, int]
    dtype: np.dtype
    #: None where the client has the rows in its memory.
    chunks: Chunks | None
    client: str


class Open(NamedTuple):
    """Creates a coded array and its first reference. The reply is a report version."""

    matrix: AddMatrix
    layout: Layout
    spec: Spec
    #: What the scheduler needs to design another layout, when the array resizes.
    layout_inputs: LayoutInputs
    ref: str
    workers: Sequence[Peer]
    #: The aliases of the workers that may hold shares; None for all.
    pool: frozenset[str] | None
    #: Seconds for which a worker may not respond before a spare takes its position.
    patience: float


class DropMatrix(NamedTuple):
    """Frees an aligned array."""

    token: str
    number: int


class AddRef(NamedTuple):
    """Keeps an array open until the matching `DropRef`, or until the client leaves."""

    token: str
    ref: str
    client: str


class DropRef(NamedTuple):
    """Drops a reference. The array closes once nothing else keeps it open."""

    token: str
    ref: str


class Close(NamedTuple):
    """Closes an array at once, whoever else refers to it."""

    token: str
    #: A client, and how the names of its product tasks begin. Its own release of them
    #: is batched, and would come after the reply.
    products: tuple[str, str] | None = None


class KnownReport(NamedTuple):
    """What a follower already knows of one array, so that only news is sent."""

    version: int
    #: The layout run, and the matrices in it, whose layouts the follower has.
    layout_run: int
    matrices: frozenset[int]


class Follow(NamedTuple):
    """Asks for the next reports on some arrays.

    The reply has, by token, a pickled `Report` and the layouts that the follower lacks.
    It comes when there is news, after some seconds, or when the follower asks again.
    """

    follower: str
    arrays: Mapping[str, KnownReport]


class Refresh(NamedTuple):
    """Asks the scheduler to update an array now. The reply is its report's version.

    The first one also lets a new array's parity and copies be built.
    """

    token: str
    #: Whether to try again the sources and the builds that have failed.
    retry: bool = False
    #: Parity that A needs from now on, or "rows" if no parity will do.
    kind: PieceKind | None = None
    #: Whether to take in new workers now, with no wait for more.
    grow: bool = False


class SourceFailed(NamedTuple):
    """Tells the scheduler that a client could not serve an `Upload` or a `Compute`."""

    token: str
    number: int
    #: The upload or the computation that failed.
    request: int
    fault: str
    error: bytes | None


# From the scheduler to a client


class Share(NamedTuple):
    """The state of one position, and of the worker that is assigned to it."""

    status: Literal["ready", "building", "vacant", "lost"]
    worker: Peer | None = None
    name: str | None = None
    host: str | None = None
    responsive: bool = False
    #: Whether Dask has paused it, for lack of memory.
    paused: bool = False
    nbytes: int = 0
    #: The names of the worker's resources, without ours.
    resources: tuple[str, ...] = ()
    #: Its worker's memory limit, or 0.
    limit: int = 0


class Upload(NamedTuple):
    """Asks the client that has A in its memory to send rows to a worker."""

    #: The number of the scheduler's job that waits for these rows.
    number: int
    worker: Peer
    #: Each piece with its serial, and its rows.
    pieces: Sequence[tuple[PieceId, int, Ranges]]


class Compute(NamedTuple):
    """Asks the client that has a lazy A to compute chunks."""

    number: int
    #: The chunks, each with the address of the worker where most of its rows belong.
    chunks: Mapping[ChunkId, str | None]
    #: The only workers to use, if some must be avoided.
    workers: tuple[str, ...] | None


class Shortfall(NamedTuple):
    """The redundancy that a matrix does without, for lack of memory."""

    #: The number of stragglers that it still tolerates.
    stragglers: int
    #: The kinds of parity that lack a level. If there are none, all redundancy is
    #: built, but some of it is on disk.
    kinds: tuple[PieceKind, ...]
    #: The worker that lacks most, how many bytes, and its limit.
    address: str
    lacking: int
    limit: int


class MatrixReport(NamedTuple):
    """The state of one matrix, and what it needs from the client that has its rows."""

    held: Mapping[PieceId, HeldPiece]
    kinds: tuple[PieceKind, ...]
    #: The number of pieces that are in place, and the number that there should be.
    built: tuple[int, int]
    #: Whether every row is on some worker.
    loaded: bool
    sparse: bool
    #: A bound on the error that peeling has added, relative to the rows' norms.
    rounding_error: float
    #: Why some rows can never be had again, and the error behind that.
    lost: str | None
    error: bytes | None
    uploads: Sequence[Upload]
    computes: Sequence[Compute]
    #: Whether Dask's tasks are making chunks that pieces wait for.
    computing: bool
    shortfall: Shortfall | None


class WantedWorkers(NamedTuple):
    """The workers that an array asks an adaptive cluster for."""

    workers: int = 0
    threads: int = 1
    #: For how many seconds after a product the array wants them.
    seconds: float = 0.0
    #: Whether something that the client cannot see has been scaling the cluster down.
    pressed: bool = False


class Report(NamedTuple):
    """All that a client knows of an array. Each report replaces the one before."""

    version: int
    shares: Sequence[Share] = ()
    matrices: Mapping[int, MatrixReport] = {}
    losses: Sequence[str] = ()
    #: Why the array is gone, if it is.
    closed: str | None = None
    spec: Spec | None = None
    #: Whether the user asked for this many stragglers.
    insists: bool = False
    #: Whether the array follows the cluster's size, how often products have switched to
    #: another layout, and whether the next layout is on its way.
    elastic: bool = False
    layout_run: int = 0
    moving: bool = False
    #: An idle worker that cannot run our code, and why.
    unfit: tuple[str, str] | None = None
    keep: WantedWorkers = WantedWorkers()
    #: Whether the array's redundancy is plain copies, and if not, whether its parity
    #: scales the rows. A layout that leaves the rows in place would not tell.
    copies: bool = True
    scaled: bool = False
    #: The size of A.
    nbytes: float = 0.0


# To a worker. The requests of a product are not in this file.


class GetFreeMemory(NamedTuple):
    """Asks a worker how much it can take. The reply is a `FreeMemory`."""


class Echo(NamedTuple):
    """Measures a link. The reply is the same bytes."""

    data: bytes


class GetPiece(NamedTuple):
    """Asks a worker for a whole piece."""

    token: str
    serial: int


class GetRows(NamedTuple):
    """Asks for some rows of a piece, or for some coded rows if it is parity.

    The reply is a block of these rows, and of all later ones if they are on disk.
    """

    token: str
    serial: int
    rows: range


class CutChunk(NamedTuple):
    """Asks a worker for some rows of a chunk, converted to ``dtype``."""

    part: Part
    dtype: np.dtype


class Cut(NamedTuple):
    """One part of a piece of rows, and the worker to fetch it from."""

    worker: Peer
    part: Part
    #: About how many bytes the part has.
    nbytes: int
    #: With "refer", the piece may point into the chunk. With "copy", it should not keep
    #: the whole chunk alive. With "take", the chunk's key must be freed, or Dask would
    #: take it for the result of its task the next time that runs.
    how: Literal["refer", "copy", "take"]


class Load(NamedTuple):
    """A step that makes a piece of rows from parts of chunks."""

    piece: PieceId
    serial: int
    shape: tuple[int, int]
    cuts: Sequence[Cut]
    #: Whether it is a further copy of rows that are held already.
    redundant: bool
    #: The checksum that the rows must have, if they come from an earlier piece.
    checksum: int | None
    rounding_error: float


class Copy(NamedTuple):
    """A step that fetches a piece of parity from another worker."""

    piece: PieceId
    serial: int
    original: HeldPiece
    #: About the most memory that the step takes.
    peak: int


class Peel(NamedTuple):
    """A step that rebuilds a piece of rows from the other pieces of its stripe."""

    piece: PieceId
    serial: int
    stripe: Stripe
    kind: PieceKind
    inputs: Sequence[HeldPiece]
    peak: int


class Encode(NamedTuple):
    """A step that builds a stripe's parity from its rows."""

    stripe: Stripe
    inputs: Sequence[HeldPiece]
    #: A serial for all the stripe's parity, though only some may be missing.
    serials: Mapping[PieceId, int]
    #: Parity that stays if the rows still give its digest.
    kept: Mapping[PieceId, int]
    #: The size of the largest input.
    piece_bytes: int
    peak: int


class Store(NamedTuple):
    """A step that stores rows which a client has sent from its memory."""

    piece: PieceId
    serial: int
    rows: Rows


class Build(NamedTuple):
    """Asks a worker to take some steps in order. It sends a `Made` event for each."""

    token: str
    job: int
    dtype: np.dtype
    steps: Sequence[Load | Copy | Peel | Encode | Store]


# From a worker to the scheduler, as an event


class Stored(NamedTuple):
    """Describes a piece that a worker has just stored."""

    piece: PieceId
    serial: int
    #: The bytes that Dask counts for its key.
    nbytes: int
    #: A checksum of the rows, or of the exponents that scale a piece of parity.
    digest: int
    sparse: bool = False
    #: For rows: their bytes, where they lie, and the new chunks with their bytes.
    size: int = 0
    parts: tuple[Part, ...] = ()
    blocks: Mapping[Key, int] = {}


class Made(NamedTuple):
    """Tells the scheduler that one step of a build is done."""

    token: str
    #: The worker's id.
    worker: str
    job: int
    pieces: Sequence[Stored]


class Unreadable(NamedTuple):
    """Tells the scheduler that a worker could not read a piece that it should have."""

    token: str
    #: The worker's id.
    worker: str
    serial: int


class MemoryPressure(NamedTuple):
    """A worker nears its pause, and asks for redundancy to be taken off it."""

    #: The worker's id.
    worker: str
    excess: int


# Inside task graphs


@dataclass(frozen=True)
class GraphRef:
    """Travels in a pickled array, and shows the scheduler which graphs use the array.

    The scheduler unpickles a graph and calls its plugins in one coroutine, so the
    references that `take_graph_refs` finds are that graph's, however it was optimised.
    """

    token: str
    #: Workers that the sender knows to be slow.
    avoid: tuple[str, ...] = ()

    def __reduce__(self) -> tuple[object, ...]:
        return _arrive, (self.token, self.avoid)


#: The tokens of the arrays that this process's schedulers keep.
open_tokens: set[str] = set()
_arrived: contextvars.ContextVar[frozenset[GraphRef]] = contextvars.ContextVar(
    "cpcode_graph_refs", default=frozenset()
)


def _arrive(token: str, avoid: tuple[str, ...]) -> GraphRef:
    graph_ref = GraphRef(token, avoid)
    if graph_ref.token in open_tokens:
        graph_refs = {graph_ref, *_arrived.get()}
        _arrived.set(frozenset(m for m in graph_refs if m.token in open_tokens))
    return graph_ref


def take_graph_refs() -> frozenset[GraphRef]:
    """Return the references that this coroutine has unpickled since the last call."""
    if graph_refs := _arrived.get():
        _arrived.set(frozenset())
    return graph_refs
