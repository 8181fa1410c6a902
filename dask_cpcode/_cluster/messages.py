"""What passes between client, scheduler and workers."""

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
#: A task with this name, and a claim's id, gives the claim up.
RELEASE = "cpcode-release"
#: The number of the table that is A. The others hold the targets of fits.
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
        #: The last is the index of the step in its build.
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
    return (f"{PIECE}-{token}", serial)


def block_key(token: str, serial: int, index: int) -> Key:
    """Of a chunk of our own: rows that had to move or be converted for a piece."""
    return (f"{PIECE}-rows-{token}", f"{serial}.{index}")


def wanted_key(token: str, number: int) -> Key:
    """Of a task that stands for an array's need of workers."""
    return (f"{NAME}-wanted-{token}", number)


def has_prefix(key: Key, prefix: str) -> bool:
    """Whether a key is a name and a number, as ours are, and the name starts so."""
    return isinstance(key, tuple) and len(key) == 2 and str(key[0]).startswith(prefix)


# From a client to the scheduler


class ListWorkers(NamedTuple):
    """Ping the workers. The reply is a list of `WorkerInfo`."""


class TimeEcho(NamedTuple):
    """Asks for the seconds that an `Echo` of so many bytes takes to a worker."""

    nbytes: int


class FreeMemory(NamedTuple):
    """The bytes that a worker can take. Some may be negative."""

    limit: int = 0
    #: Redundancy that would stay in memory, and that would fit at all.
    memory: float = math.inf
    total: float = math.inf
    #: Rows, for which redundancy would go.
    rows: float = math.inf
    #: What it has of our redundancy on disk.
    on_disk: int = 0

    def capacity(self, threads: int) -> Capacity:
        if not self.limit:
            return Capacity(threads, math.inf, math.inf)
        build = min(self.limit / 20, max(self.memory / 4, self.limit / 50))
        return Capacity(threads, max(build, 2**20), self.rows)


class WorkerInfo(NamedTuple):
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
    """The reply has, for each key, the addresses that have it or are computing it.

    None stands for an unknown key.
    """

    keys: Sequence[Key]


class Chunks(NamedTuple):
    """A dask array, as the scheduler knows it."""

    keys: Sequence[Sequence[Key]]
    edges: tuple[Sequence[int], Sequence[int]]
    #: Whether its client must be asked to compute the chunks.
    lazy: bool
    #: Whether the table is its transpose. ``keys`` and ``edges`` are of the table.
    turned: bool = False


class AddMatrix(NamedTuple):
    token: str
    number: int
    shape: tuple[int, int]
    dtype: np.dtype
    #: None where the client has the rows in its memory.
    chunks: Chunks | None
    client: str


class Open(NamedTuple):
    matrix: AddMatrix
    layout: Layout
    spec: Spec
    #: What it takes to lay A out again.
    layout_inputs: LayoutInputs
    ref: str
    workers: Sequence[Peer]
    #: The aliases of the workers that may hold shares; None for all.
    pool: frozenset[str] | None
    patience: float


class DropMatrix(NamedTuple):
    token: str
    number: int


class AddRef(NamedTuple):
    """Keep an array until its release, or until the client leaves."""

    token: str
    ref: str
    client: str


class DropRef(NamedTuple):
    token: str
    ref: str


class Close(NamedTuple):
    token: str
    #: A client, and how the names of its product tasks begin. Its own release of them
    #: is batched, and would come after the reply.
    products: tuple[str, str] | None = None


class KnownReport(NamedTuple):
    """What a follower has of one array."""

    version: int
    #: The generation, and its tables, whose layouts it has.
    layout_run: int
    matrices: frozenset[int]


class Follow(NamedTuple):
    """The reply has, by token, the next `Report`, pickled, and its new layouts.

    It comes when there is news, after some seconds, or when the follower asks again.
    """

    follower: str
    arrays: Mapping[str, KnownReport]


class Refresh(NamedTuple):
    """Look at an array now, and try again what failed. The reply is a version."""

    token: str
    retry: bool = False
    #: Parity that A needs from now on, or "rows" if no parity will do.
    kind: PieceKind | None = None
    #: Whether to take in new workers now, with no wait for more.
    grow: bool = False


class SourceFailed(NamedTuple):
    token: str
    number: int
    #: The upload or the computation that failed.
    request: int
    fault: str
    error: bytes | None


# From the scheduler to a client


class Share(NamedTuple):
    """The state of one position."""

    status: Literal["ready", "building", "vacant", "lost"]
    worker: Peer | None = None
    name: str | None = None
    host: str | None = None
    responsive: bool = False
    #: Whether Dask has paused it, for lack of memory.
    paused: bool = False
    nbytes: int = 0
    #: The user's own, by name.
    resources: tuple[str, ...] = ()
    #: Its worker's memory limit, or 0.
    limit: int = 0


class Upload(NamedTuple):
    """Asks the client that has A in its memory to send rows to a worker."""

    #: That of its job.
    number: int
    worker: Peer
    #: Each piece with its serial, and its rows.
    pieces: Sequence[tuple[PieceId, int, Ranges]]


class Compute(NamedTuple):
    """Asks the client that has a lazy A to compute chunks."""

    number: int
    #: Each with the address where most of its rows belong.
    chunks: Mapping[ChunkId, str | None]
    #: The only workers to use, if some must be avoided.
    workers: tuple[str, ...] | None


class Shortfall(NamedTuple):
    """What a table does without, for lack of memory."""

    #: Those that it still survives.
    stragglers: int
    #: The kinds of parity that are not whole. With none, it is only that some spills.
    kinds: tuple[PieceKind, ...]
    #: The worker that lacks most, how many bytes, and its limit.
    address: str
    lacking: int
    limit: int


class MatrixReport(NamedTuple):
    held: Mapping[PieceId, HeldPiece]
    kinds: tuple[PieceKind, ...]
    #: Pieces on their own workers, and pieces in all.
    built: tuple[int, int]
    #: Whether every row is on some worker.
    loaded: bool
    sparse: bool
    #: How far repairs may have moved the rows, relative to their norms.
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
    #: For so many seconds after a product.
    seconds: float = 0.0
    #: Whether something that the client cannot see has been scaling the cluster down.
    pressed: bool = False


class Report(NamedTuple):
    version: int
    shares: Sequence[Share] = ()
    matrices: Mapping[int, MatrixReport] = {}
    losses: Sequence[str] = ()
    #: Why the array is gone, if it is.
    closed: str | None = None
    spec: Spec | None = None
    #: Whether the user asked for this many stragglers.
    insists: bool = False
    #: Whether the array follows the cluster's size, how many layouts it has had, and
    #: whether the next is being built.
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


# To a worker. What a product sends is in `asks`.


class GetFreeMemory(NamedTuple):
    """The reply is a `FreeMemory`."""


class Echo(NamedTuple):
    """Measures a link. The reply is the same bytes."""

    data: bytes


class GetPiece(NamedTuple):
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
    part: Part
    dtype: np.dtype


class Cut(NamedTuple):
    """One part of a piece, and who has its chunk."""

    worker: Peer
    part: Part
    #: About what it weighs.
    nbytes: int
    #: "refer": the chunk stays. "copy": the piece should not keep all of it alive.
    #: "take": its key must go, as it would pass for what its task gives next time.
    how: Literal["refer", "copy", "take"]


class Load(NamedTuple):
    piece: PieceId
    serial: int
    shape: tuple[int, int]
    cuts: Sequence[Cut]
    #: Whether it is a further copy of rows that are held already.
    redundant: bool
    #: What the rows had, where they come from an earlier piece and not from A.
    checksum: int | None
    rounding_error: float


class Copy(NamedTuple):
    """Of parity."""

    piece: PieceId
    serial: int
    original: HeldPiece
    #: About the most memory that the step takes.
    peak: int


class Peel(NamedTuple):
    piece: PieceId
    serial: int
    stripe: Stripe
    kind: PieceKind
    inputs: Sequence[HeldPiece]
    peak: int


class Encode(NamedTuple):
    stripe: Stripe
    inputs: Sequence[HeldPiece]
    #: A serial for all the stripe's parity, though only some may be missing.
    serials: Mapping[PieceId, int]
    #: Parity that stays if the rows still give its digest.
    kept: Mapping[PieceId, int]
    #: Of the largest input.
    piece_bytes: int
    peak: int


class Store(NamedTuple):
    piece: PieceId
    serial: int
    rows: Rows


class Build(NamedTuple):
    token: str
    job: int
    dtype: np.dtype
    steps: Sequence[Load | Copy | Peel | Encode | Store]


# From a worker to the scheduler, as an event


class Stored(NamedTuple):
    piece: PieceId
    serial: int
    #: What Dask counts for its key.
    nbytes: int
    #: Of the rows as they came from A, or of a parity piece's exponents.
    digest: int
    sparse: bool = False
    #: For rows: their bytes, where they lie, and the new chunks with their bytes.
    size: int = 0
    parts: tuple[Part, ...] = ()
    blocks: Mapping[Key, int] = {}


class Made(NamedTuple):
    """One step of a build is done."""

    token: str
    #: The worker's id.
    worker: str
    job: int
    pieces: Sequence[Stored]


class Unreadable(NamedTuple):
    token: str
    #: The worker's id.
    worker: str
    serial: int


class MemoryPressure(NamedTuple):
    """A worker nears its pause, and asks for redundancy to be taken off it."""

    #: Its id.
    worker: str
    excess: int


# Inside task graphs


@dataclass(frozen=True)
class GraphRef:
    """Travels in a pickled array, and shows the scheduler which graphs use the array.

    The scheduler unpickles a graph and calls its plugins in one coroutine, so the
    markers that `take_graph_refs` finds are that graph's, however it was optimised.
    """

    token: str
    #: Workers that the sender knows to be slow.
    avoid: tuple[str, ...] = ()

    def __reduce__(self) -> tuple[object, ...]:
        return _arrive, (self.token, self.avoid)


#: The tokens of the arrays that this process's schedulers keep.
open_tokens: set[str] = set()
_arrived: contextvars.ContextVar[frozenset[GraphRef]] = contextvars.ContextVar(
    "cpcode_markers", default=frozenset()
)


def _arrive(token: str, avoid: tuple[str, ...]) -> GraphRef:
    graph_ref = GraphRef(token, avoid)
    if graph_ref.token in open_tokens:
        graph_refs = {graph_ref, *_arrived.get()}
        _arrived.set(frozenset(m for m in graph_refs if m.token in open_tokens))
    return graph_ref


def take_graph_refs() -> frozenset[GraphRef]:
    if graph_refs := _arrived.get():
        _arrived.set(frozenset())
    return graph_refs
