"""A pipeline in which one line has changed. Usage: pipeline.py [SCHEDULER]"""

import sys

import dask.array as da
import numpy as np
from distributed import Client

from dask_cpcode import coded

if __name__ == "__main__":
    with Client(*sys.argv[1:]):
        rng = da.random.default_rng(0)
        source = rng.standard_normal((20_000, 100), chunks=(2500, -1))
        x, b = np.linspace(0, 1, 100), rng.standard_normal(20_000, chunks=5000)

        A = coded(source)  # The one edit.

        # x is in memory, so the product runs at once. The rest is Dask's, and lazy.
        loss = ((A @ x - b) ** 2).mean().compute()
        # Here the operand of A.T is a dask array, so that product is lazy too.
        gradient = (A.T @ (A @ x - b)).compute()

        assert np.isclose(loss, ((source @ x - b) ** 2).mean().compute())
        assert np.allclose(gradient, (source.T @ (source @ x - b)).compute())
        print(f"loss {loss:.3f}, gradient norm {np.linalg.norm(gradient):.0f}")
