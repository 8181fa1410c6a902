"""Stand-ins for Dask's scheduler, its workers and a client, in simulated time.

The real scheduler plugin runs among them. No arithmetic is done: a chunk is a tuple of
the numbers of its rows, so a test can still tell whether a piece has the right ones.
"""

import asyncio
import contextlib
import itertools
import pickle
import selectors
from collections import defaultdict
from dataclasses import dataclass, field

from distributed import Status

from dask_cpcode._cluster import messages
from dask_cpcode._cluster.messages import (
    NAME,
    Build,
    Copy,
    Echo,
    Encode,
    Follow,
    FreeMemory,
    GetFreeMemory,
    KnownReport,
    Load,
    Made,
    MissingPieceError,
    Peel,
    Peer,
    Store,
    Stored,
    WorkerFullError,
    block_key,
    piece_key,
)
from dask_cpcode._cluster.scheduler.plugin import CodedArrayPlugin
from dask_cpcode._stripes.views import Part

#: The bytes of a row, and each worker's memory limit.
ROW_BYTES, LIMIT = 2**16, 2**32
#: The seconds that any transfer takes over a good link, and over a slow one.
QUICK, SLOW = 0.02, 1.5


class SimulatedLoop(asyncio.SelectorEventLoop):
    """Jumps to its next timer where another loop would sleep, and uses no thread."""

    def __init__(self):
        self.now = 1000.0
        selector = selectors.SelectSelector()
        selector.select = self._skip
        super().__init__(selector)

    def _skip(self, seconds):
        self.now += seconds
        return []

    def time(self):
        return self.now

    def run_in_executor(self, executor, function, *args):
        async def run():
            await asyncio.sleep(QUICK)
            return function(*args)

        return self.create_task(run())


@dataclass(eq=False)
class Task:
    """What the plugin reads of a ``TaskState``."""

    key: object
    nbytes: int
    #: The chunk that it computes, or None if it cannot be computed.
    run_spec: tuple | None = None
    who_has: set = field(default_factory=set)
    state: str = "memory"
    processing_on: object = None
    worker_restrictions = None
    dependencies = dependents = frozenset()

    def get_nbytes(self):
        return self.nbytes


class Worker:
    """Stands for a ``WorkerState``, the process behind it, and the comms to that."""

    nthreads, nbytes, nanny, memory_limit, processing = 1, 0, None, LIMIT, ()

    def __init__(self, scheduler, number):
        self.scheduler = scheduler
        self.name = self.host = self.server_id = f"worker-{number:02}"
        self.address = f"sim://{self.name}"
        self.peer = Peer(self.address, self.server_id)
        self.status = Status.running
        self.resources, self.used_resources, self.data = {}, {}, {}
        self.alive, self._awake, self._last_seen = True, asyncio.Event(), 0.0
        self.set_fault(None)

    def set_fault(self, fault):
        self.fault = fault
        self._awake.clear() if fault == "frozen" else self._awake.set()

    @property
    def last_seen(self):
        if self.fault != "frozen":
            self._last_seen = self.scheduler.loop.time()
        return self._last_seen

    async def respond(self, bulky=False):
        await asyncio.sleep(SLOW if bulky and self.fault == "slow link" else QUICK)
        await self._awake.wait()
        if not self.alive:
            raise OSError(f"{self.address} is gone.")

    # What the plugin calls on a `CommPool`

    async def exchange(self, message):
        await self.respond()
        return {"status": "OK", "result": None}

    async def call(self, message):
        await self.respond(bulky=isinstance(message, Echo) and bool(message.data))
        match message:
            case GetFreeMemory():
                free = 0 if self.fault in ("full", "nearly full") else LIMIT
                rows = 0 if self.fault == "full" else LIMIT
                return FreeMemory(LIMIT, free, free, rows)
            case Build():
                await self._build(message)

    def close(self):
        """The comms hold nothing that must be freed."""

    # Builds

    async def _build(self, build):
        for index, step in enumerate(build.steps):
            if not isinstance(step, Store):  # The client has no part in these faults.
                self._raise_fault(step, index)
            made = await self._make(build.token, step)
            await self.respond(bulky=isinstance(step, Store))
            stored = [self._store(build.token, *piece) for piece in made]
            event = Made(build.token, self.server_id, build.job, stored)
            # Events travel apart from the build's reply, and here they come after it.
            self.scheduler.send_event(event)

    def _raise_fault(self, step, index):
        if self.fault == "failing":
            raise ValueError("This worker cannot build.")
        redundant = isinstance(step, Copy | Encode) or getattr(step, "redundant", False)
        if self.fault == "full" or (self.fault == "nearly full" and redundant):
            raise WorkerFullError(self.address, 2**20, index)

    async def _fetch(self, peer, key):
        holder = self.scheduler.ever_seen[peer.address]
        if holder is not self:
            await holder.respond(bulky=True)
            await self.respond(bulky=True)
        if key not in holder.data:
            raise MissingPieceError(f"{key} is not on {holder.address}.")
        return holder.data[key]

    async def _make(self, token, step):
        """Return each new piece with its serial, its rows, and any parts it reuses."""
        if isinstance(step, Store):
            return [(step.piece, step.serial, step.rows, None)]
        if isinstance(step, Load):
            rows = [None] * step.shape[0]
            for cut in step.cuts:
                chunk = await self._fetch(cut.worker, cut.part.key)
                for at, row in zip(cut.part.at, cut.part.rows, strict=True):
                    rows[at] = chunk[row]
            refers = all(c.worker == self.peer and c.how == "refer" for c in step.cuts)
            parts = tuple(cut.part for cut in step.cuts) if refers else None
            return [(step.piece, step.serial, tuple(rows), parts)]
        for held in [step.original] if isinstance(step, Copy) else step.inputs:
            await self._fetch(held.worker, piece_key(token, held.serial))
        if isinstance(step, Encode):
            new = step.serials.keys() - step.kept.keys()
            return [(piece, step.serials[piece], None, None) for piece in sorted(new)]
        rows = None
        if isinstance(step, Peel):
            assert len({held.slot for held in step.inputs}) >= step.stripe.code.k
            rows = tuple(itertools.chain(*step.stripe.rows(step.piece.slot)))
        return [(step.piece, step.serial, rows, None)]

    def _store(self, token, piece, serial, rows, parts):
        if rows is None:
            self.data[piece_key(token, serial)] = "parity"
            return Stored(piece, serial, ROW_BYTES, digest=1)
        size, blocks = len(rows) * ROW_BYTES, {}
        if parts is None:
            key, every = block_key(token, serial, 0), range(len(rows))
            parts = (Part(key, (len(rows), 1), every, every, 0),) if rows else ()
            blocks = {part.key: size for part in parts}
            self.data |= dict.fromkeys(blocks, rows)
        self.data[piece_key(token, serial)] = parts
        return Stored(piece, serial, 0, hash(rows), False, size, parts, blocks)

    def rows_in(self, key):
        """Return the rows of a piece, as a product would read them."""
        rows = {
            at: self.data[part.key][row]
            for part in self.data[key]
            for at, row in zip(part.at, part.rows, strict=True)
        }
        return [rows[at] for at in range(len(rows))]


class Scheduler:
    """Keeps keys for as long as a client wants them, and computes lost chunks again."""

    idle_timeout = no_workers_timeout = None

    def __init__(self, loop):
        self.loop = loop
        self.workers, self.ever_seen, self.tasks, self.resources = {}, {}, {}, {}
        self.handlers, self.extensions = {}, {}
        #: The keys that each client wants.
        self.clients = defaultdict(set)
        self.plugin = CodedArrayPlugin(
            self, loop.time, lambda peer, *_, **__: self.workers[peer.address]
        )
        self.plugins = {NAME: self.plugin}

    def add_worker(self):
        worker = Worker(self, len(self.ever_seen))
        self.workers[worker.address] = self.ever_seen[worker.address] = worker
        self.plugin.add_worker(self, worker.address)

    def remove_worker(self, worker, heir=None):
        """Kill a worker, or retire it if another inherits its keys."""
        del self.workers[worker.address]
        worker.alive = False
        worker.set_fault(None)
        for task in list(self.tasks.values()):
            if heir and worker in task.who_has:
                task.who_has.add(heir)
                heir.data[task.key] = worker.data[task.key]
            if task.who_has == {worker} and task.run_spec is None:
                self._forget(task)
            elif task.who_has == {worker}:
                task.who_has.clear()
                self.plugin.transition(task.key, "memory", "released")
                self._compute(task)
            elif task.processing_on is worker:
                self._compute(task)
            task.who_has.discard(worker)
        worker.data.clear()
        stimulus = "retire-workers" if heir else "worker-died"
        self.plugin.remove_worker(self, worker.address, stimulus_id=stimulus)

    def move(self, key, giver, taker):
        """Move a key as ``rebalance`` does, of which no plugin is told."""
        taker.data[key] = giver.data.pop(key)
        self.tasks[key].who_has = (self.tasks[key].who_has - {giver}) | {taker}

    def submit(self, key, rows, address):
        self.clients["client"].add(key)
        if key not in self.tasks:
            self.tasks[key] = Task(key, len(rows) * ROW_BYTES, run_spec=rows)
            self._compute(self.tasks[key], self.workers.get(address))

    def _compute(self, task, worker=None):
        async def compute():
            with contextlib.suppress(OSError):  # `remove_worker` has started it again.
                await worker.respond()
                if self.tasks.get(task.key) is task:
                    worker.data[task.key] = task.run_spec
                    task.who_has, task.state = {worker}, "memory"
                    task.processing_on = None
                    self.plugin.transition(task.key, "processing", "memory")

        worker = worker or min(self.workers.values(), key=lambda one: len(one.data))
        task.state, task.processing_on = "processing", worker
        self.loop.create_task(compute())

    def _forget(self, task):
        del self.tasks[task.key]
        for keys in self.clients.values():
            keys.discard(task.key)
        for worker in task.who_has:
            del worker.data[task.key]
        self.plugin.transition(task.key, task.state, "forgotten")

    def send_event(self, event):
        self.loop.call_later(
            QUICK / 4, self.plugin.log_event, NAME, pickle.dumps(event)
        )

    # What the plugin calls

    def update_data(self, who_has, nbytes):
        for key, (address,) in who_has.items():
            self.tasks[key] = Task(key, nbytes[key], who_has={self.workers[address]})

    def client_desires_keys(self, keys, client):
        assert self.tasks.keys() >= set(keys)
        self.clients[client].update(keys)

    def client_releases_keys(self, keys, client, stimulus_id=None):
        self.clients[client].difference_update(keys)
        for key in keys:
            if key in self.tasks and not any(key in of for of in self.clients.values()):
                self._forget(self.tasks[key])

    def remove_client(self, client):
        assert not self.clients.pop(client)

    def worker_send(self, address, message):
        """Resources matter only to product tasks, and none runs here."""


class Client:
    """Follows one array's reports, and supplies the rows that they ask for."""

    def __init__(self, scheduler, token):
        self.scheduler, self.token = scheduler, token
        self.report, self.layouts = messages.Report(0), {}
        #: The `Chunks` of each matrix that is a dask array.
        self.chunks = {}
        #: The tasks that serve the uploads and computes of the last report.
        self._supplying = {}

    async def send(self, message):
        return await self.scheduler.plugin._reply(message)

    async def follow(self):
        while not self.report.closed:
            report = self.report
            known = KnownReport(report.version, report.layout_run, {*report.matrices})
            news = await self.send(Follow("follower", {self.token: known}))
            for pickled, layouts in news.values():
                self.report = pickle.loads(pickled)
                assert self.report.closed or self.report.version > report.version
                self.layouts |= layouts
                self._supply()

    def _supply(self):
        wanted = {}
        for number, matrix in self.report.matrices.items():
            wanted |= {(self._upload, number, u.number): u for u in matrix.uploads}
            wanted |= {(self._compute, number, c.number): c for c in matrix.computes}
        for name in [name for name in self._supplying if name not in wanted]:
            self._supplying.pop(name).cancel()
        for name, request in wanted.items():
            if name not in self._supplying:
                serve, number, _ = name
                self._supplying[name] = asyncio.create_task(serve(number, request))

    async def _upload(self, number, upload):
        steps = [
            Store(piece, serial, tuple(itertools.chain(*rows)))
            for piece, serial, rows in upload.pieces
        ]
        worker = self.scheduler.ever_seen[upload.worker.address]
        with contextlib.suppress(OSError):  # The next report withdraws the request.
            await worker.call(Build(self.token, upload.number, None, steps))

    async def _compute(self, number, compute):
        await asyncio.sleep(QUICK)
        keys = set()
        for (row, _), address in compute.chunks.items():
            if compute.workers and address not in compute.workers:
                address = min(compute.workers)
            keys.add(self.submit(number, row, address))
        self.scheduler.plugin.update_graph(self.scheduler, keys=keys, tasks=[*keys])
        self.scheduler.client_releases_keys(keys, "client")

    def submit(self, number, row, address):
        """Compute one chunk of a matrix, and return its key."""
        keys, (edges, _), *_ = self.chunks[number]
        self.scheduler.submit(
            keys[row][0], tuple(range(*edges[row : row + 2])), address
        )
        return keys[row][0]
