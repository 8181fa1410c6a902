"""This module lays out hosts on one machine, with links that can be slowed and cut.

Each host is a network namespace with one link to a switch. It needs Linux, root and
iproute2, and a link with a delay needs Debian's vde-switch and vde-wirefilter.
`benchmarks.harness.network_cluster` starts Dask on such hosts::

    class Job:
        def __init__(self, scheduler):
            self.client = Client(scheduler)
            self.C = coded(da.ones((1200, 500), chunks=(200, 500)))
            self.C.wait()

        def multiply(self):
            return self.C.matvec(np.ones(500))

    if __name__ == "__main__":  # Every new process imports the script.
        with Network() as network:
            scheduler = start_cluster(network, workers=6, client_link=FAR)
            job = network.create("client", Job, scheduler)
            network.unplug("worker5")
            network.cut("worker0", "worker1")
            network.set_speed("worker2", 2e6)
            before = network.traffic()
            y = job.call("multiply", limit=10)
            print(network.traffic()["client"] - before["client"], "bytes")

The namespaces have no names, and last only as long as the processes in them. Those
end with the process that made the `Network`, even if it is killed. So two runs never
collide, and the machine's own network is never touched.
"""

import contextlib
import ctypes
import multiprocessing
import os
import shutil
import subprocess
import tempfile
import threading
import time
import traceback
from pathlib import Path
from typing import NamedTuple


class Link(NamedTuple):
    """A link carries so many bits a second each way, and adds seconds of delay."""

    speed: float
    round_trip: float = 0.0


NEAR, FAR = Link(1e9), Link(20e6, 0.04)

#: New processes are forked from one that has imported these. That saves seconds for
#: each, so a benchmark can afford a new cluster for every fault.
_PRELOADED = [
    "benchmarks",
    "dask.array",
    "distributed",
    "dask_cpcode.decomposition",
    "dask_cpcode.linear_model",
]
_CLONE_NEWNET = 0x40000000
_NOBODYS_MAC = "02:00:00:00:ff:ff"


class _Host(NamedTuple):
    number: int
    #: This process keeps the host's namespace alive.
    pid: int
    #: The host's traffic enters the switch through this device.
    switch_port: str

    @property
    def address(self):
        return f"10.77.0.{self.number}"

    @property
    def mac(self):
        return f"02:00:00:00:00:{self.number:02x}"


class Network:
    """A network owns a switch, its hosts and their processes for a ``with`` block.

    Use it from the main thread, as Linux ends its commands with the thread that
    started them.
    """

    def __enter__(self):
        if os.geteuid() or not all(map(shutil.which, ("ip", "tc", "unshare"))):
            raise SystemExit("Network namespaces need Linux, root and iproute2.")
        self._hosts = {}
        with contextlib.ExitStack() as self._cleanup:
            self._switch = self._new_namespace()
            _configure(self._switch, "ip", "link add switch up type bridge")
            self._cleanup = self._cleanup.pop_all()
        return self

    def __exit__(self, *exception):
        self._cleanup.close()

    def add_host(self, name, link=NEAR):
        """Connect a new host to the switch, and return its IP address."""
        number, pid = len(self._hosts) + 1, self._new_namespace()
        port = f"port{number}"
        host = _Host(number, pid, f"outer{number}" if link.round_trip else port)
        self._hosts[name] = host
        peer = f"peer name eth0 address {host.mac} netns {pid}"
        _configure(self._switch, "ip", f"link add {port} up type veth {peer}")
        _configure(
            pid,
            "ip",
            f"address add {host.address}/24 dev eth0",
            "link set eth0 up",
            "link set lo up",
        )
        if link.round_trip:
            self._add_delay(host, link.round_trip)
        self.set_speed(name, link.speed)
        self.plug_in(name)
        return host.address

    def address(self, name):
        """Return the IP address of a host."""
        return self._hosts[name].address

    def set_speed(self, name, speed):
        """Limit a host's link to so many bits a second in each direction."""
        host = self._hosts[name]
        # A larger burst would let small messages through faster than the link allows.
        burst = max(4000, round(speed / 8 * 0.001))
        limit = f"root tbf rate {speed:.0f}bit burst {burst} latency 100ms"
        _configure(host.pid, "tc", f"qdisc replace dev eth0 {limit}")
        _configure(self._switch, "tc", f"qdisc replace dev port{host.number} {limit}")

    def unplug(self, name):
        """Drop every packet to and from a host. Its connections get no error."""
        port = self._hosts[name].switch_port
        _configure(self._switch, "ip", f"link set {port} nomaster")

    def plug_in(self, name):
        """Undo `unplug`."""
        host = self._hosts[name]
        port = host.switch_port
        # A switch copies packets for an unknown host to every port. They would count
        # as the traffic of other links, so it is told where each host is instead.
        _configure(
            self._switch,
            "ip",
            f"link set {port} master switch",
            f"link set {port} type bridge_slave flood off",
        )
        _configure(
            self._switch, "bridge", f"fdb replace {host.mac} dev {port} master static"
        )

    def cut(self, one, other):
        """Drop the packets between two hosts. Both still reach all the others."""
        for source, target in (one, other), (other, one):
            entry = f"{self.address(target)} dev eth0 lladdr {_NOBODYS_MAC}"
            pid = self._hosts[source].pid
            _configure(pid, "ip", f"neighbour replace {entry} nud permanent")

    def reconnect(self, one, other):
        """Undo `cut`."""
        for source, target in (one, other), (other, one):
            entry = f"{self.address(target)} dev eth0"
            _configure(self._hosts[source].pid, "ip", f"neighbour delete {entry}")

    def traffic(self):
        """Return the bytes that each host has sent and received, with all headers."""
        totals = {}
        for name, host in self._hosts.items():
            devices = Path(f"/proc/{host.pid}/net/dev").read_text()
            counters = devices.partition("eth0:")[2].split()
            totals[name] = int(counters[0]) + int(counters[8])
        return totals

    def start(self, name, command, **options):
        """Start a command on a host, and return its `subprocess.Popen`."""
        return self._start([*_entering(self._hosts[name].pid), *command], **options)

    def create(self, name, factory, *arguments):
        """Call ``factory(*arguments)`` in a new process on a host.

        This returns a `RemoteObject` at once. An error of the factory is raised by
        the first call.
        """
        remote = RemoteObject(self._hosts[name].pid, factory, arguments)
        self._cleanup.callback(remote.kill)
        return remote

    def temporary_folder(self):
        """Return a folder that is removed after the processes that start later."""
        return self._cleanup.enter_context(tempfile.TemporaryDirectory())

    def _start(self, command, **options):
        process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *command], **options
        )
        self._cleanup.enter_context(process)
        self._cleanup.callback(process.kill)
        return process

    def _new_namespace(self):
        command = ["unshare", "--net", "sh", "-c", "echo ready; exec cat"]
        holder = self._start(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        # Until it has answered, the process may still be in the machine's namespace.
        if not holder.stdout.readline():
            raise RuntimeError("This machine does not allow a new network namespace.")
        return holder.pid

    def _add_delay(self, host, round_trip):
        """Send a host's packets through wirefilter, as not every kernel has netem."""
        if not all(map(shutil.which, ("vde_switch", "wirefilter"))):
            raise SystemExit("A link with a delay needs vde-switch and vde-wirefilter.")
        inner, bridge = f"inner{host.number}", f"delay{host.number}"
        _configure(
            self._switch,
            "ip",
            f"tuntap add {inner} mode tap",
            f"tuntap add {host.switch_port} mode tap",
            f"link add {bridge} up type bridge",
            f"link set port{host.number} master {bridge}",
            f"link set {inner} master {bridge} up",
            f"link set {host.switch_port} up",
        )
        folder = Path(self.temporary_folder(), "hub")
        # Both programs stop when their input closes.
        quiet = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL}
        inside = _entering(self._switch)
        hub = ["vde_switch", "--hub", "--tap", inner, "--sock", folder]
        self._start([*inside, *hub], **quiet)
        deadline = time.monotonic() + 10
        while not (folder / "ctl").exists():
            if time.monotonic() > deadline:
                raise RuntimeError("vde_switch did not start.")
            time.sleep(0.01)
        ends, each_way = f"{folder}:tap://{host.switch_port}", f"{round_trip * 500:g}"
        self._start([*inside, "wirefilter", "-v", ends, "-d", each_way], **quiet)


class RemoteObject:
    """This stands for an object in a process of its own, on one host of a `Network`.

    The process lasts as long as the network. Calls reach it through a pipe, so they
    add no bytes to a link, and they work on a host that is unplugged.
    """

    def __init__(self, namespace_pid, factory, arguments):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(namespace_pid, theirs, factory, arguments)
        )
        self._process.start()
        theirs.close()

    def call(self, method, *arguments, limit=120.0):
        """Return what a method returns, or raise `RemoteError` with its traceback.

        After ``limit`` seconds, the process is killed and `TimeoutError` is raised.
        """
        self._pipe.send((method, arguments))
        if not self._pipe.poll(limit):
            self.kill()
            raise TimeoutError(f"{method} took more than {limit:g} s.")
        try:
            failure, result = self._pipe.recv()
        except (EOFError, ConnectionError):
            raise RemoteError(f"The process died in {method}.") from None
        if failure:
            raise RemoteError(failure)
        return result

    def kill(self):
        """End the process with no warning."""
        self._process.kill()
        self._process.join()


class RemoteError(Exception):
    """A method of a `RemoteObject` has raised, or its process has died."""


def _serve(namespace_pid, pipe, factory, arguments):
    # This moves only the calling thread, so it comes before any other is started.
    with open(f"/proc/{namespace_pid}/ns/net") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), "The host's namespace cannot be entered.")
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    target = None
    try:
        target = factory(*arguments)
    except Exception:
        pipe.send((traceback.format_exc(), None))
    with contextlib.suppress(EOFError):
        while True:
            method, arguments = pipe.recv()
            try:
                pipe.send((None, getattr(target, method)(*arguments)))
            except Exception:
                pipe.send((traceback.format_exc(), None))


def _exit_with_parent():
    multiprocessing.parent_process().join()
    os._exit(1)


def _entering(pid):
    return ["nsenter", f"--net=/proc/{pid}/ns/net"]


def _configure(pid, program, *lines):
    """Run commands of ``ip``, ``tc`` or ``bridge`` in the namespace of a process."""
    command = [*_entering(pid), program, "-batch", "-"]
    subprocess.run(command, input="\n".join(lines) + "\n", text=True, check=True)
