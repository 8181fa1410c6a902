"""The raw rival sends plain bytes on connections that Dask opened, with no protection.

It shows the least that a product can cost over our kind of link.

Each worker renumbers the columns that its chunk uses, and answers from a thread. There
is no header but one byte, no check, no timer and no event loop.
"""

import socket
import threading

import numpy as np
import scipy.sparse
from distributed import Status
from distributed.comm import connect

from benchmarks.harness import workloads
from dask_cpcode._cluster import takeover


def _narrow(chunk):
    """The used columns, as a slice if they lie close, and the chunk with only those."""
    if not scipy.sparse.issparse(chunk):
        return slice(None), chunk
    mask = np.zeros(chunk.shape[1], bool)
    mask[chunk.indices] = True
    used = np.flatnonzero(mask)
    if used[-1] - used[0] < 1.25 * len(used):
        used = slice(int(used[0]), int(used[-1]) + 1)
        mask[used] = True
    numbers = np.cumsum(mask, dtype=np.int32) - 1
    arrays = chunk.data, numbers[chunk.indices], chunk.indptr
    return used, scipy.sparse.csr_array(arrays, (chunk.shape[0], int(mask.sum())))


def _receive(sock, array):
    space = array.data.cast("B")
    while space:
        if not (count := sock.recv_into(space, 0, socket.MSG_WAITALL)):
            raise OSError("The other end has hung up.")
        space = space[count:]


def _send(sock, way, array):
    data = array.data.cast("B")
    sock.sendall(data[sock.sendmsg([way, data]) - len(way) :])


def _serve(sock, chunk):
    sides = chunk, chunk.T
    operands = [np.empty(side.shape[1]) for side in sides]
    with sock:
        while way := sock.recv(1):
            side, x = sides[way[0]], operands[way[0]]
            _receive(sock, x)
            dense = isinstance(side, np.ndarray)
            sock.sendall(
                np.dot(side, x, out=operands[1 - way[0]]) if dense else side @ x
            )


def _install(dask_worker):
    async def raw(comm, key):
        used, chunk = _narrow(dask_worker.data[key])
        await comm.write(
            [used.start, used.stop] if type(used) is slice else used.tobytes()
        )
        await comm.read()
        await comm.write(True)
        sock = takeover.take(comm)
        sock.setblocking(True)
        threading.Thread(target=_serve, args=(sock, chunk), daemon=True).start()
        return Status.dont_reply

    dask_worker.handlers["raw"] = raw


async def _open(worker, key):
    comm = await connect(worker)
    await comm.write({"op": "raw", "key": key})
    used = await comm.read()
    await comm.write(True)
    await comm.read()
    sock = takeover.take(comm)
    sock.setblocking(True)
    listed = isinstance(used, bytes)
    return sock, np.frombuffer(used, np.intp) if listed else slice(*used)


class Raw:
    tolerance = 1e-13

    def __init__(self, client, workload, A, limit):
        client.run(_install)
        self._shape, self._rows = workload.shape, [slice(*s) for s in workload.spans]
        homes = workloads.homes(client, A)
        self._lines = [client.sync(_open, worker, chunk.key) for chunk, worker in homes]
        self._spare = np.empty(workload.shape[1])

    def matvec(self, x):
        for sock, used in self._lines:
            _send(sock, b"\0", x[used] if type(used) is slice else x.take(used))
        y = np.empty(self._shape[0])
        for (sock, _), rows in zip(self._lines, self._rows, strict=True):
            _receive(sock, y[rows])
        return y

    def rmatvec(self, b):
        for (sock, _), rows in zip(self._lines, self._rows, strict=True):
            _send(sock, b"\1", b[rows])
        y = np.zeros(self._shape[1])
        for sock, used in self._lines:
            if type(used) is slice:
                _receive(sock, part := self._spare[used])
                y[used] += part
            else:
                _receive(sock, part := self._spare[: len(used)])
                np.add.at(y, used, part)
        return y

    def close(self):
        for sock, _ in self._lines:
            sock.close()
