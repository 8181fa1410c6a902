"""Raw frames, and the two ends of a line. The other end is the test's own socket."""

import asyncio
import pickle
import random
import socket
import struct
import zlib
from functools import partial

import numpy as np
import pytest
from helpers import normal

from dask_cpcode._cluster import wire
from dask_cpcode._cluster.client.raw_connections import RawPool, when_done
from dask_cpcode._cluster.worker.connection_handler import ConnectionHandler
from dask_cpcode._stripes.orders import Answer, AnswerBuffer, Order
from dask_cpcode._stripes.scratch import Scratches

FLOAT = np.dtype(float)
ORDERS = [
    Order((1, 2), normal(300, 2)),
    Order((1,), normal(0, 1)),
    Order((1,), normal(5, 1, dtype=np.clongdouble), row_pass=bytes(20_000)),
    Order((3, 4), weights=[normal(7, 3), normal(900, 3)], odd={1: np.arange(2)}),
]


def joined(buffers):
    return b"".join(b if isinstance(b, bytes) else b.tobytes() for b in buffers)


def on_the_wire(order):
    return joined(wire.order_frame(order))


def read(data, rng):
    """The order in ``data``, which arrives in random parts. Then the peer hangs up."""
    found = []

    def admit(header, note):
        order, matrix = wire.read_order(header, note, np.empty)
        found.append(order)
        return matrix

    reader = wire.Reader(admit)
    while True:
        count = min(len(data), len(reader.space), rng.choice([1, 7, 500, 10**6]))
        reader.space[:count], data = data[:count], data[count:]
        if reader.advance(count) is not None:
            return found[0]


def forged(kind, rows, columns, note=b"", length=None):
    """A header that has the right checksums, whatever it claims."""
    length = len(note) if length is None else length
    fields = (kind, FLOAT.str.encode() + b" ", rows, columns, length, zlib.crc32(note))
    header = struct.pack("<4s4sQQII", *fields)
    return header + struct.pack("<I", zlib.crc32(header)) + note


@pytest.mark.parametrize("order", ORDERS)
def test_an_order_arrives_however_its_bytes_are_cut(order):
    rng = random.Random(0)
    for _ in range(30):
        np.testing.assert_equal(read(on_the_wire(order), rng), order.widened())


@pytest.mark.parametrize("order", ORDERS)
def test_fuzzed_frames_are_refused(order):
    rng, data = random.Random(1), on_the_wire(order)
    guarded = len(wire.order_frame(order)[0])
    for _ in range(300):
        garbled = bytearray(data)
        for at in rng.sample(range(guarded), rng.randint(1, 4)):
            garbled[at] ^= rng.randint(1, 255)
        short, noise = data[: rng.randrange(len(data))], rng.randbytes(200)
        for bad in bytes(garbled), short, noise, noise[: rng.randint(1, 9)] + data:
            with pytest.raises(wire.FrameError):
                read(bad, rng)


def test_what_is_unsent_is_the_rest():
    buffers = [b"head", normal(0, 1), normal(3, 2), normal(1, 1)]
    for sent in range(len(joined(buffers)) + 1):
        assert joined(wire.unsent(buffers, sent)) == joined(buffers)[sent:]
    assert wire.unsent(buffers, len(joined(buffers))) == []


# The worker's end


class NotHere:
    def __reduce__(self):
        return __import__, ("a_module_of_the_client_alone",)


@pytest.fixture
def attended():
    """A socket whose other end doubles x."""

    def serve(order, scratch, hung_up):
        return Answer(2 * order.x)

    ours, theirs = socket.socketpair()
    handler = ConnectionHandler(theirs, serve, Scratches(2**20, lambda: None))
    handler.thread.start()
    with ours:
        ours.settimeout(20)
        yield ours
    handler.thread.join(20)
    assert (handler.thread.is_alive(), theirs.fileno()) == (False, -1)


def exchange(sock, order):
    heard = []

    def admit(header, note):
        heard.extend((header, note))
        return np.empty(header.shape, header.dtype)

    sock.sendall(on_the_wire(order))
    reader = wire.Reader(admit)
    while (values := reader.advance(sock.recv_into(reader.space))) is None:
        pass
    return wire.read_answer(*heard, values).values


NOTE = wire.order_frame(ORDERS[0])[0][wire.HEADER_BYTES :]


@pytest.mark.parametrize(
    "bad",
    [
        bytes(100),
        forged(wire.ORDER, 2**50, 2, NOTE),
        forged(wire.ORDER, 300, 2, length=2**31),
        forged(wire.ANSWER, 300, 2, NOTE),
        on_the_wire(ORDERS[0]) + b"more",
    ],
    ids=["garbled", "oversized", "long note", "no order", "overlong"],
)
def test_a_worker_hangs_up_on_a_bad_frame(attended, bad):
    attended.sendall(bad)
    assert attended.recv(1) == b""


def test_a_step_that_a_worker_cannot_load_is_an_error_and_the_line_lives(attended):
    x = normal(9000, 1)
    with pytest.raises(ModuleNotFoundError, match="client_alone"):
        exchange(attended, Order((1,), x, row_pass=NotHere()))
    for scale in (1, 2, 3):  # From the second on, x lies in memory that is reused.
        np.testing.assert_equal(
            exchange(attended, Order((1,), scale * x)), 2 * scale * x
        )


# The client's end


def with_a_line(scenario, x=ORDERS[0].x):
    """Ask for 4000 rows that may land in a result, and play the worker."""

    async def main():
        ours, theirs = socket.socketpair()
        lines, y = RawPool(lambda: None), np.zeros((4000, 1))
        buffer = AnswerBuffer(FLOAT, range(4000, 4001), 1, into=y[:])
        call = lines.add(ours).ask(Order((1,), x), buffer)
        with theirs:
            await asyncio.wait_for(scenario(theirs, call, buffer, y, lines), 20)
        lines.hang_up()
        assert ours.fileno() == -1

    asyncio.run(main())


ONES = joined(wire.answer_frame(Answer(np.ones((4000, 1)), (4000,))))


def test_an_answer_is_received_into_the_result():
    async def scenario(worker, call, buffer, y, lines):
        worker.sendall(ONES)
        assert (await call).values.base is y
        assert y.all()
        assert not lines.busy

    with_a_line(scenario)


def test_the_rest_of_a_late_answer_stays_out_of_the_result():
    async def scenario(worker, call, buffer, y, lines):
        worker.sendall(ONES[:20_000])
        while not y[2400]:
            await asyncio.sleep(0)
        buffer.into, y[:] = None, 7
        worker.sendall(ONES[20_000:])
        await call
        assert (y == 7).all()
        assert lines.take()

    with_a_line(scenario)


@pytest.mark.parametrize(
    "bad",
    [
        bytes(100),
        ONES[:5000],
        forged(wire.ANSWER, 2**50, 1, pickle.dumps(((), 0))),
        forged(wire.ANSWER, 4000, 2**40, pickle.dumps(((), 0))),
        forged(wire.ANSWER, 4000, 1, length=2**29),
        forged(wire.FAILURE, 2**50, 1),
    ],
    ids=["garbled", "short", "tall", "wide", "long note", "failure with values"],
)
def test_a_client_hangs_up_on_a_bad_frame(bad):
    async def scenario(worker, call, buffer, y, lines):
        worker.sendall(bad)
        if bad == ONES[:5000]:
            worker.shutdown(socket.SHUT_WR)
        with pytest.raises(wire.FrameError):
            await call
        assert (lines.busy, lines.take()) == (set(), None)

    with_a_line(scenario)


def test_fuzzed_answers_end_the_call_and_leave_the_result_alone():
    async def scenario(worker, call, buffer, y, lines):
        garbled = bytearray(ONES)
        for at in rng.sample(range(len(ONES) - y.nbytes), rng.randint(1, 4)):
            garbled[at] ^= rng.randint(1, 255)
        worker.sendall(garbled)
        with pytest.raises(wire.FrameError):
            await call
        assert not y.any()

    rng = random.Random(2)
    for _ in range(200):
        with_a_line(scenario)


@pytest.mark.parametrize("end", ["answer", "hang up", "cancel"])
def test_a_listener_hears_once_of_every_end(end):
    async def scenario(worker, call, buffer, y, lines):
        when_done(call, heard.append)
        {"answer": partial(worker.sendall, ONES), "hang up": worker.close}.get(
            end, call.cancel
        )()
        await asyncio.wait([call])
        await asyncio.sleep(0)
        assert heard == [call]
        assert call.cancelled() or bool(call.exception()) == (end == "hang up")

    heard = []
    with_a_line(scenario)


@pytest.mark.parametrize(
    "error", [StopIteration(), SystemExit(), KeyError(bytes(2**21))]
)
def test_an_error_that_cannot_travel_as_it_is_still_ends_the_call(error):
    async def scenario(worker, call, buffer, y, lines):
        worker.sendall(joined(wire.failure_frame(error)))
        with pytest.raises(RuntimeError, match=type(error).__name__):
            await call

    with_a_line(scenario)


def test_a_worker_that_reads_nothing_blocks_nobody():
    async def scenario(worker, call, buffer, y, lines):
        await asyncio.sleep(0)
        assert not call.done()
        call.cancel()
        assert (lines.busy, lines.take()) == (set(), None)

    with_a_line(scenario, x=np.zeros((2**22, 1)))


def test_scratch_memory_is_bounded_and_given_up_when_idle():
    kept = []
    scratches = Scratches(2**20, lambda: kept.append(True))
    for _ in range(2):
        both = [scratches.borrow(), scratches.borrow()]
        arrays = [s.empty((50_000, 1), FLOAT) for s in both for _ in range(4)]
        assert sum(np.shares_memory(a, b) for a in arrays for b in arrays) == 8
        for scratch in both:
            scratches.give_back(scratch)
    assert (scratches.nbytes, kept) == (800_000, [True])
    assert not scratches.tidy(idle=3600)
    assert scratches.tidy(idle=0)
    assert scratches.nbytes == 0


def test_no_system_call_takes_2_gib():
    class Socket:
        """Refuses long calls, as macOS does."""

        def sendmsg(self, buffers):
            return self.recv_into(None, sum(memoryview(b).nbytes for b in buffers), 0)

        def recv_into(self, space, count, flags):
            assert 0 < count < 2**31
            counts.append(count)
            return count

    # Nothing touches these pages, so they take no memory.
    counts, half = [], np.empty((2**27 + 1, 1))
    buffers = wire.frame(wire.ORDER, b"", [half] * 5)
    while buffers:
        buffers = wire.send(Socket(), buffers)
    assert (len(counts), sum(counts)) == (3, wire.HEADER_BYTES + 5 * half.nbytes)
    assert wire.receive(Socket(), np.empty(2**31, np.uint8).data) == 2**31 - 1
