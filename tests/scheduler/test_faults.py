"""An array heals after any sequence of faults, and leaves nothing behind."""

import asyncio
import itertools
import logging

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from simulated_cluster import ROW_BYTES, Client, Scheduler, SimulatedLoop

from dask_cpcode._cluster.messages import (
    MAIN,
    AddMatrix,
    Chunks,
    Close,
    DropMatrix,
    ListWorkers,
    MemoryPressure,
    Open,
    Refresh,
    piece_key,
)
from dask_cpcode._codes.sizing import CodeRequest
from dask_cpcode._stripes.schemes import SchemeChooser

TOKEN, PATIENCE, MOST_WORKERS = "token", 2.0, 6
SHAPE, DTYPE = (120, ROW_BYTES // 8), np.dtype(float)
#: The chunks are uneven, so some rows of a persisted array must move.
EDGES = (0, 50, 70, 80, 120)
#: Simulated seconds in which an array must heal. A failing worker is retried after 60.
HEALING = 150

sources = st.sampled_from(["in memory", "persisted", "lazy"])
workers = st.integers(0, MOST_WORKERS - 1)
faults = st.sampled_from(["frozen", "full", "nearly full", "failing", "slow link"])
#: The time that passes after an event: none, part of a build, or more than a timeout.
pauses = st.sampled_from([0, 0.03, 0.1, 0.5, 2, 7])


class ArrayUnderFaults(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.loop, self.errors = SimulatedLoop(), []
        self.loop.set_exception_handler(lambda _, context: self.errors.append(context))
        self.scheduler = self.do(Scheduler, self.loop)
        self.client = Client(self.scheduler, TOKEN)
        self.numbers, self.aligned = itertools.count(MAIN + 1), []
        #: Whether the array is open, and no check has failed.
        self.sound = False

    def do(self, function, *args, then_wait=0):
        """Call a function on the event loop, and let some simulated time pass."""

        async def call():
            result = function(*args)
            result = await result if asyncio.iscoroutine(result) else result
            await asyncio.sleep(then_wait)
            return result

        return self.loop.run_until_complete(call())

    def worker(self, index):
        present = list(self.scheduler.workers.values())
        return present[index % len(present)]

    def matrix(self, number, source, columns):
        chunks = None
        if source != "in memory":
            keys = [[(f"chunk-{number}", row, 0)] for row in range(len(EDGES) - 1)]
            chunks = Chunks(keys, (EDGES, (0, columns)), source == "lazy")
            self.client.chunks[number] = chunks
        for row in range(len(EDGES) - 1) if chunks and not chunks.lazy else ():
            key = self.do(self.client.submit, number, row, self.worker(row).address)
            if source == "scattered":
                self.do(asyncio.sleep, 0.05)
                self.scheduler.tasks[key].run_spec = None
        return AddMatrix(TOKEN, number, (SHAPE[0], columns), DTYPE, chunks, "client")

    @initialize(
        size=st.sampled_from([(3, 1), (4, 1), (4, 2), (2, 0)]),
        scheme=st.sampled_from(["cp", "replicate"]),
        elastic=st.booleans(),
        source=sources | st.just("scattered"),
        spares=st.integers(0, 1),
        fault=st.none() | faults,
        pause=pauses,
    )
    def open(self, size, scheme, elastic, source, spares, fault, pause):
        (self.n, stragglers), self.elastic = size, elastic
        self.scattered = source == "scattered"
        for _ in range(self.n + spares):
            self.do(self.scheduler.add_worker)
        peers = [info.peer for info in self.do(self.client.send, ListWorkers())]
        fixed_n = None if elastic else self.n
        request = CodeRequest(fixed_n, stragglers=stragglers, scheme=scheme)
        arranged = request.arrange(range(self.n), self.n - stragglers)
        chooser = SchemeChooser(request, SHAPE, DTYPE, False, *arranged)
        matrix = self.matrix(MAIN, source, SHAPE[1])
        self.do(asyncio.sleep, 0.05)
        self.worker(1).set_fault(fault)
        message = Open(
            matrix,
            chooser.layout(scheme),
            chooser.spec(scheme, ""),
            chooser.layout_inputs(scheme),
            "ref",
            peers[: self.n],
            None,
            PATIENCE,
        )
        self.do(self.client.send, message)
        self.following = self.loop.create_task(self.client.follow())
        self.do(asyncio.sleep, pause)

    @precondition(lambda self: len(self.scheduler.workers) < MOST_WORKERS)
    @rule(pause=pauses)
    def worker_joins(self, pause):
        self.do(self.scheduler.add_worker, then_wait=pause)

    @precondition(lambda self: len(self.scheduler.workers) > 1)
    @rule(index=workers, retires=st.booleans(), pause=pauses)
    def worker_leaves(self, index, retires, pause):
        # Scattered rows cannot be read again, so only a tolerated death may be drawn.
        retires = retires or (self.scattered and not self.tolerates_a_death())
        heir = self.worker(index + 1) if retires else None
        self.do(self.scheduler.remove_worker, self.worker(index), heir, then_wait=pause)

    def tolerates_a_death(self):
        self.do(asyncio.sleep, 1.5)  # The report catches up with the last event.
        spec = self.client.report.spec
        return not self.what_is_amiss() and spec.k < spec.n

    @precondition(lambda self: len(self.scheduler.workers) > 1)
    @rule(index=workers, choice=st.integers(0, 20), pause=pauses)
    def dask_moves_a_key(self, index, choice, pause):
        giver, taker = self.worker(index), self.worker(index + 1)
        if keys := [key for key in giver.data if key in self.scheduler.tasks]:
            key = keys[choice % len(keys)]
            self.do(self.scheduler.move, key, giver, taker, then_wait=pause)

    @rule(index=workers, fault=faults, pause=pauses)
    def fault_starts(self, index, fault, pause):
        worker = self.worker(index)
        if fault == "nearly full":
            self.scheduler.send_event(MemoryPressure(worker.server_id, 2**20))
        self.do(worker.set_fault, fault, then_wait=pause)

    @rule(index=workers, pause=pauses)
    def fault_ends(self, index, pause):
        self.do(self.worker(index).set_fault, None, then_wait=pause)

    @precondition(lambda self: len(self.aligned) < 2)
    @rule(source=sources, pause=pauses)
    def aligned_array_comes(self, source, pause):
        self.aligned.append(next(self.numbers))
        message = self.matrix(self.aligned[-1], source, columns=1)
        self.do(self.client.send, message, then_wait=pause)

    @precondition(lambda self: self.aligned)
    @rule(pause=pauses)
    def aligned_array_goes(self, pause):
        message = DropMatrix(TOKEN, self.aligned.pop(0))
        self.do(self.client.send, message, then_wait=pause)

    @rule(kind=st.sampled_from(["rescaled", "rows"]), pause=pauses)
    def products_need_more(self, kind, pause):
        self.do(self.client.send, Refresh(TOKEN, kind=kind), then_wait=pause)

    @invariant()
    def the_array_is_sound(self):
        self.sound = False
        report = self.client.report
        assert not self.errors
        assert not self.following.done(), report.closed or self.following.result()
        assigned = [share.worker for share in report.shares if share.worker]
        assert len(assigned) == len(set(assigned)), "a worker has two positions"
        members = self.scheduler.plugin._monitor.members.values()
        assert all(member.readers >= 0 for member in members)
        for number, matrix in report.matrices.items():
            assert matrix.built[0] <= matrix.built[1]
            for piece, held in matrix.held.items():
                # A report may lag behind a loss, but must never point to other rows.
                try:
                    self.check_piece(number, piece, held)
                except KeyError:
                    continue
        self.sound = True

    def check_piece(self, number, piece, held):
        worker = self.scheduler.ever_seen[held.worker.address]
        key, stripes = (
            piece_key(TOKEN, held.serial),
            self.client.layouts[number].stripes,
        )
        if piece.kind == "rows":
            rows = itertools.chain(*stripes[piece.stripe].rows(piece.slot))
            assert worker.rows_in(key) == list(rows)
        else:
            assert worker.data[key] == "parity"

    def what_is_amiss(self):
        """Return what keeps the array from being whole, or None."""
        report = self.client.report
        size = len(self.scheduler.workers) if self.elastic else self.n
        if report.moving or len(report.shares) != size:
            return f"It is on {len(report.shares)} workers, and should be on {size}."
        if report.matrices.keys() != {MAIN, *self.aligned}:
            return f"It has the matrices {list(report.matrices)}."
        for number, matrix in report.matrices.items():
            layout = self.client.layouts[number]
            for index, stripe in enumerate(layout.stripes):
                for piece in layout.pieces(index, matrix.kinds):
                    share = report.shares[stripe.positions[piece.slot]]
                    held = matrix.held.get(piece)
                    if not held or held.worker != share.worker:
                        return f"{piece} of matrix {number} is {held}, not on {share}."
            if matrix.lost or matrix.shortfall or matrix.uploads or matrix.computes:
                return f"Matrix {number} reports {matrix._replace(held={})}."
        if {share.status for share in report.shares} != {"ready"}:
            return f"Its shares are {report.shares}."
        return None

    async def heal(self):
        for worker in self.scheduler.workers.values():
            worker.set_fault(None)
        while not self.elastic and len(self.scheduler.workers) < self.n:
            self.scheduler.add_worker()
        await asyncio.sleep(1.5)  # A moved key is noticed only by a periodic check.
        for _ in range(HEALING):
            # Rows that every worker has refused are tried again by the next product.
            if any(matrix.error for matrix in self.client.report.matrices.values()):
                await self.client.send(Refresh(TOKEN, retry=True))
            await asyncio.sleep(1)
            if not self.what_is_amiss():
                break

    def check_that_it_heals(self):
        self.do(self.heal)
        self.the_array_is_sound()
        assert not (amiss := self.what_is_amiss()), amiss
        for number, matrix in self.client.report.matrices.items():
            for piece, held in matrix.held.items():
                self.check_piece(number, piece, held)

    def check_that_closing_frees_everything(self):
        scheduler = self.scheduler
        self.do(self.client.send, Close(TOKEN), then_wait=2)
        assert self.client.report.closed == "it was closed"
        users_own = scheduler.clients["client"]
        assert scheduler.tasks.keys() == users_own
        for worker in scheduler.workers.values():
            assert worker.data.keys() <= users_own
            assert not worker.resources
        assert not scheduler.plugin._holds._counts
        assert not any(
            one.readers for one in scheduler.plugin._monitor.members.values()
        )
        assert not self.errors

    def teardown(self):
        try:
            if self.sound:
                self.check_that_it_heals()
                self.check_that_closing_frees_everything()
        finally:
            self.do(self.scheduler.plugin.before_close)
            for task in asyncio.all_tasks(self.loop):
                task.cancel()
            self.do(asyncio.sleep, 1)
            self.loop.close()


def test_every_piece_reaches_its_worker_once_the_faults_stop(caplog):
    caplog.set_level(logging.ERROR, logger="dask_cpcode")
    limits = settings(max_examples=30, stateful_step_count=12)
    run_state_machine_as_test(ArrayUnderFaults, settings=limits)


@pytest.fixture
def machine():
    """For a given order of events. The checks are the same, and run at the end."""
    machine = ArrayUnderFaults()
    yield machine
    machine.the_array_is_sound()
    machine.teardown()


def test_a_worker_that_failed_only_in_a_resize_is_tried_again(machine):
    machine.open((2, 1), "cp", True, "in memory", spares=0, fault=None, pause=2)
    machine.fault_starts(0, "failing", pause=0)
    machine.worker_leaves(1, retires=True, pause=15)
    assert len(machine.client.report.shares) == 2


@pytest.mark.parametrize("scheme", ["cp", "replicate"])
def test_rows_that_a_spare_refused_reach_it_once_it_has_memory(machine, scheme):
    machine.open((4, 2), scheme, False, "in memory", spares=1, fault=None, pause=2)
    machine.fault_starts(4, "full", pause=0)
    machine.worker_leaves(0, retires=False, pause=7)
    assert machine.client.report.matrices[MAIN].shortfall
