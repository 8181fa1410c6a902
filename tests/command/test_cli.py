"""``dask cpcode``."""

import os
import signal
import subprocess
import sys

import psutil
import pytest
import scipy.io
from click.testing import CliRunner
from helpers import banded, eventually, stderr_of

from dask_cpcode._encoding import plan
from dask_cpcode.cli import cpcode

DASK = [sys.executable, "-m", "dask", "cpcode"]


@pytest.mark.parametrize("command", ["plan", "demo"])
def test_a_bad_file_gets_one_line(tmp_path, command):
    result = CliRunner().invoke(cpcode, [command, str(tmp_path / "A.mtx")])
    assert (result.exit_code, len(result.output.splitlines())) == (1, 1)
    assert "No such file" in result.output


def test_running_out_of_memory_gets_one_line(tmp_path, monkeypatch):
    scipy.io.mmwrite(tmp_path / "A.mtx", banded(20, 1))
    monkeypatch.setattr(plan, "plan", lambda *_, **__: bytes(2**62))
    result = CliRunner().invoke(cpcode, ["plan", str(tmp_path / "A.mtx")])
    assert result.exit_code == 1
    assert result.output.startswith("Error: Out of memory")


def test_plan(tmp_path):
    scipy.io.mmwrite(tmp_path / "A.mtx", banded(2000, 100))
    result = CliRunner().invoke(cpcode, ["plan", str(tmp_path / "A.mtx"), "--n", "6"])
    assert "any k=4" in result.output
    assert result.output.endswith("Recommended: scheme='cp'\n")
    result = CliRunner().invoke(cpcode, ["plan", str(tmp_path / "A.mtx"), "-n2", "-k3"])
    assert (result.exit_code, len(result.output.splitlines())) == (1, 1)


def test_the_demo(tmp_path):
    scipy.io.mmwrite(tmp_path / "A.mtx", banded(500, 40))
    done = subprocess.run(
        [*DASK, "demo", tmp_path / "A.mtx"], capture_output=True, text=True
    )
    assert (done.returncode, stderr_of(done)) == (0, "")
    rows = [
        line.split() for line in done.stdout.splitlines() if line.startswith("coded")
    ]
    assert [float(row[-1]) < 1e-13 for row in rows] == [True, True]
    (silent,) = [line for line in done.stdout.splitlines() if "no answer in" in line]
    assert silent.split()[:4] == ["plain", "Dask", "2", "frozen"]


def test_ctrl_c_leaves_no_process_of_the_demo():
    def running(process):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    demo = psutil.Popen(
        [*DASK, "demo"],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    family = []
    try:
        eventually(lambda: "stopped" in [c.status() for c in demo.children()], 60)
        family = demo.children(recursive=True)
        os.killpg(demo.pid, signal.SIGINT)
        assert demo.wait(40) != 0
        eventually(lambda: not any(map(running, family)), 10)
    finally:
        for process in filter(running, [demo, *family]):
            process.kill()
