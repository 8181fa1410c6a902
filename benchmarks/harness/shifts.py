"""This script lets processes run in shifts: ``python shifts.py PID,PID PID,PID ...``.

`benchmarks.harness.conditions` uses it to give each worker an equal part of a core.

It ends, and resumes them all, when its input closes. It is a process of its own, as a
thread would take the GIL from the client that is being timed.
"""

import itertools
import os
import select
import signal
import sys

SECONDS = 0.002


def main():
    shifts = [[int(pid) for pid in shift.split(",")] for shift in sys.argv[1:]]

    def send(number, pids):
        for pid in pids:
            os.kill(pid, number)

    try:
        send(signal.SIGSTOP, itertools.chain(*shifts))
        print("started", flush=True)
        for shift in itertools.cycle(shifts):
            send(signal.SIGCONT, shift)
            if select.select([sys.stdin], [], [], SECONDS)[0]:
                return
            send(signal.SIGSTOP, shift)
    finally:
        send(signal.SIGCONT, itertools.chain(*shifts))


if __name__ == "__main__":
    main()
