"""Each MPI rank of `benchmarks.rivals.petsc` runs this script, which needs no Dask.

The arguments are a folder with the matrix and the vectors, and the seconds for each
direction. The vectors start and end on rank 0, as ours do on the client.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

WORLD = MPI.COMM_WORLD


def load(folder):
    rows, columns = np.load(folder / "shape.npy").tolist()
    start, stop = (rows * at // WORLD.size for at in (WORLD.rank, WORLD.rank + 1))
    size = (stop - start, rows), (PETSc.DECIDE, columns)
    data = np.load(folder / "data.npy", "r")
    if data.ndim == 2:
        A = PETSc.Mat().createDense(size)
        A.setUp()
        A.getDenseArray()[:] = data[start:stop]
    else:
        pointers = np.load(folder / "indptr.npy")[start : stop + 1]
        own = slice(pointers[0], pointers[-1])
        indices = np.load(folder / "indices.npy", "r")[own]
        csr = pointers - pointers[0], np.array(indices), np.array(data[own])
        A = PETSc.Mat().createAIJ(size, csr=csr)
    A.assemble()
    return A


def measure(multiply, operand, result, vectors, seconds):
    """The times, and the answer to each vector that was reached."""
    down, whole_x = PETSc.Scatter.toZero(operand)
    up, whole_y = PETSc.Scatter.toZero(result)
    times, answers, deadline = [], [], time.perf_counter() + seconds
    while WORLD.bcast(len(times) < 3 or time.perf_counter() < deadline):
        if WORLD.rank == 0:
            whole_x.array[:] = vectors[len(times) % len(vectors)]
        started = time.perf_counter()
        down.scatter(whole_x, operand, mode=PETSc.ScatterMode.REVERSE)
        multiply(operand, result)
        up.scatter(result, whole_y)
        times.append(time.perf_counter() - started)
        if len(answers) < len(vectors):
            answers.append(whole_y.array.copy())
    return {"times": times, "answers": answers}


def main(folder, seconds):
    A = load(folder)
    x, y = A.createVecs()
    sides = [
        (A.mult, x, y, np.load(folder / "x0.npy")),
        (A.multTranspose, y, x, np.load(folder / "x1.npy")),
    ]
    for side in sides:
        measure(*side, 0)
    if WORLD.rank == WORLD.size - 1:
        (folder / f"ready-{os.getpid()}").touch()
    while not (folder / "go").exists():
        time.sleep(0.01)
    for transposed, side in enumerate(sides):
        found = measure(*side, seconds)
        if WORLD.rank == 0:
            np.savez(folder / f"found{transposed}.npz", **found)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
