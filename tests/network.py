"""A cluster whose links can be counted, slowed and cut, with no need for root.

Every worker announces the address of a proxy, and reaches the scheduler through one.
The proxies tell the caller by its process. The scheduler runs in this process, so its
links to the workers count as those of the host "scheduler", and so do the direct links
of `Farm.client`. The client from `Network.remote_client` is a host of its own.
"""

import asyncio
import collections
import contextlib
import os
import socket
import threading
import time
from pathlib import Path

import psutil
from distributed import Client
from helpers import Farm, _start_worker, eventually

#: A slow link takes this many bytes at a time, so that its connections share it.
_PACKET = 2**11


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def _owner_check(local_port, remote_port):
    """Return a function that says whether a process has made this connection."""
    if not psutil.LINUX:
        return lambda process: any(
            each.laddr.port == local_port for each in process.net_connections("tcp4")
        )
    # psutil parses every socket of the machine in Python. After many tests there are
    # thousands, and that holds the GIL long enough to make healthy links look slow.
    # A line of /proc/net/tcp has both ends in hexadecimal, where 0100007F is 127.0.0.1.
    # The seventh field after them is the socket's inode.
    ends = f":{local_port:04X} 0100007F:{remote_port:04X} "
    line = Path("/proc/net/tcp").read_text().partition(ends)[2].partition("\n")[0]
    target = f"socket:[{line.split()[6]}]" if line else None

    def owns(process):
        for descriptor in Path(f"/proc/{process.pid}/fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                if os.readlink(descriptor) == target:
                    return True
        return False

    return owns


class Network(Farm):
    """Hosts are named by their worker's address, or "scheduler", or "client"."""

    def __init__(self, **options):
        super().__init__(**options)
        self.client.close()  # A network may outlast a test, which a default must not.
        self.client = Client(self.cluster, set_as_default=False)
        #: The bytes that each host has sent and received.
        self.traffic = collections.Counter()
        self._rates, self._cuts, self._free_at, self._hosts = {}, set(), {}, {}
        self._clients, self._tasks = [], set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def add(self, count):
        added = []
        for _ in range(count):
            port = _free_port()
            address = self._proxy(port, caller=None, callee=None)
            arguments = [
                self._proxy(self.cluster.scheduler.port, address, "scheduler"),
                *("--listen-address", f"tcp://127.0.0.1:{port}"),
                *("--contact-address", address, "--nthreads", "1"),
                *("--memory-limit", "2GiB", "--no-nanny", "--no-dashboard"),
            ]
            self._processes.append(_start_worker(arguments, None))
            self._hosts[address] = psutil.Process(self._processes[-1].pid)
            added.append(address)
        eventually(lambda: set(added) <= set(self.client.nthreads()), 60)
        return sorted(added)

    def remote_client(self, **options):
        """A client that can reach only the scheduler, as one behind a gateway."""
        address = self._proxy(self.cluster.scheduler.port, "client", "scheduler")
        options = {"direct_to_workers": False, "set_as_default": False} | options
        self._clients.append(Client(address, **options))
        return self._clients[-1]

    @contextlib.contextmanager
    def cut(self, first, second):
        """Hold back all bytes between two hosts, and tell neither."""
        self._cuts.add(pair := frozenset([first, second]))
        try:
            yield
        finally:
            self._cuts.discard(pair)

    @contextlib.contextmanager
    def slow(self, host, bytes_per_second):
        """Limit a host's link, in each direction."""
        self._rates[host] = bytes_per_second
        try:
            yield
        finally:
            del self._rates[host]

    def _proxy(self, port, caller, callee):
        """Forward to a port. A callee of None is the worker with the new address."""
        listener = socket.create_server(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{listener.getsockname()[1]}"

        async def forward(reader, writer):
            # The search takes long among many sockets, and must not stall other links.
            source = caller or await asyncio.to_thread(self._host_of, writer)
            ends = source, callee or address
            with contextlib.suppress(OSError, asyncio.CancelledError):
                back, onward = await asyncio.open_connection("127.0.0.1", port)
                await asyncio.gather(
                    self._copy(reader, onward, *ends),
                    self._copy(back, writer, *ends[::-1]),
                )
            writer.close()

        async def serve():
            async with await asyncio.start_server(forward, sock=listener) as server:
                await server.serve_forever()

        self._tasks.add(asyncio.run_coroutine_threadsafe(serve(), self._loop))
        return address

    def _host_of(self, writer):
        ports = [writer.get_extra_info(end)[1] for end in ("peername", "sockname")]
        is_caller = _owner_check(*ports)
        for host, process in list(self._hosts.items()):
            with contextlib.suppress(psutil.Error, OSError):
                if is_caller(process):
                    return host
        return "scheduler"

    async def _copy(self, reader, writer, source, target):
        try:
            async for data in self._packets(reader):
                while frozenset([source, target]) in self._cuts:
                    await asyncio.sleep(0.05)
                await self._take_turn(source, "out", len(data))
                await self._take_turn(target, "in", len(data))
                self.traffic.update({source: len(data), target: len(data)})
                writer.write(data)
                await writer.drain()
        except OSError:
            pass
        finally:
            writer.close()

    async def _packets(self, reader):
        """Yield the reader's bytes, in small packets while any link is slow.

        They are split after the read, because an idle connection's read may have begun
        before the link became slow.
        """
        while data := await reader.read(2**20):
            start = 0
            while start < len(data):
                stop = start + _PACKET if self._rates else len(data)
                yield data[start:stop]
                start = stop

    async def _take_turn(self, host, direction, nbytes):
        if rate := self._rates.get(host):
            now = time.monotonic()
            start = max(now, self._free_at.get((host, direction), now))
            self._free_at[host, direction] = start + nbytes / rate
            await asyncio.sleep(start + nbytes / rate - now)

    def __exit__(self, *exception):
        async def stop():
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        for client in self._clients:
            client.close()
        super().__exit__(*exception)
        asyncio.run_coroutine_threadsafe(stop(), self._loop).result(30)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
