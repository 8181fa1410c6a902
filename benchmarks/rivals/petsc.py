"""This module times PETSc's products over MPI and TCP.

It starts one rank for each core and no more, because idle ranks spin.

It is optional, and has an environment of its own::

    micromamba create -p ENV -c conda-forge petsc4py mpi4py mpich scipy \\
        "libblas=*=*openblas"

NumPy's wheels have OpenBLAS too. Without that pin conda-forge may choose BLIS, with
which PETSc's dense products were four to five times slower.

Put ``ENV/bin`` on the PATH, or set ``CPCODE_PETSC`` to ``ENV``.
"""

import contextlib
import os
import shutil
import subprocess
import tempfile
import threading
import time
from functools import cache
from pathlib import Path

import numpy as np
import psutil

#: It talks to its ranks by pipes, where the usual launcher listens on all addresses.
_LAUNCHER = "mpiexec.gforker"
_TCP_ON_THIS_MACHINE = {
    "MPIR_CVAR_NOLOCAL": "1",
    # Over UCX, MPICH 5.0 hangs while some sparse matrices are assembled.
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
}
SKIPPED = (
    f"PETSc is skipped: found no {_LAUNCHER} beside a Python with petsc4py and mpi4py, "
    "on the PATH or in $CPCODE_PETSC/bin."
)
RANKS = max(2, psutil.cpu_count(logical=False) or 2)


@cache
def programs():
    """The launcher and its Python, or None."""
    home = os.environ.get("CPCODE_PETSC")
    launcher = shutil.which(_LAUNCHER, path=home and Path(home) / "bin")
    python = launcher and shutil.which("python3", path=Path(launcher).parent)
    check = [python, "-I", "-c", "import petsc4py, mpi4py"]
    if not python or subprocess.run(check, capture_output=True).returncode:
        return None
    return launcher, python


@contextlib.contextmanager
def _slowed(process, speed, period):
    """As `dask_cpcode.testing.throttle` does to a worker. At a speed of 0, frozen."""
    done = threading.Event()

    def cycle():
        with contextlib.suppress(psutil.NoSuchProcess):
            while not done.is_set():
                process.suspend()
                done.wait(period * (1 - speed) if speed else None)
                process.resume()
                done.wait(period * speed)

    thread = threading.Thread(target=cycle)
    if speed < 1:
        thread.start()
    try:
        yield
    finally:
        done.set()
        if speed < 1:
            thread.join()


def _save(folder, A, questions):
    arrays = {"shape": A.shape, "data": A}
    if not isinstance(A, np.ndarray):
        arrays |= {"data": A.data, "indices": A.indices, "indptr": A.indptr}
    for side in (0, 1):
        arrays[f"x{side}"] = [questions.x(at, side) for at in range(questions.COUNT)]
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)


def _wait_until_ready(folder, run):
    deadline = time.monotonic() + 120
    while not (marks := list(folder.glob("ready-*"))):
        if run.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError("PETSc's ranks did not start.")
        time.sleep(0.02)
    return psutil.Process(int(marks[0].name.removeprefix("ready-")))


def time_products(workload, questions, seconds, speed=1.0, period=0.0, limit=120.0):
    """The times of A and of its transpose, with the last rank at ``speed``.

    Answers that have not come after ``limit`` more seconds take forever.
    """
    launcher, python = programs()
    script = Path(__file__).with_name("ranks.py")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _save(folder, workload.local, questions)
        command = [launcher, "-n", str(RANKS), python, "-I", script, name, str(seconds)]
        env = os.environ | _TCP_ON_THIS_MACHINE
        with subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL) as run:
            try:
                with _slowed(_wait_until_ready(folder, run), speed, period):
                    (folder / "go").touch()
                    run.wait(2 * seconds + limit)
            except subprocess.TimeoutExpired:
                return [np.inf], [np.inf]
            finally:
                if run.poll() is None:
                    for process in psutil.Process(run.pid).children(recursive=True):
                        with contextlib.suppress(psutil.NoSuchProcess):
                            process.kill()
                    run.kill()
        if run.returncode:
            raise RuntimeError(f"PETSc's ranks ended with code {run.returncode}.")
        times = []
        for side in (0, 1):
            with np.load(folder / f"found{side}.npz") as found:
                for number, y in enumerate(found["answers"]):
                    questions.check(number, y, transposed=side)
                times.append(found["times"].tolist())
    return times
