"""The main job, for an installed package: a product with two data workers frozen."""

import sys
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client

import dask_cpcode
from dask_cpcode import coded, testing

if __name__ == "__main__":
    package = Path(dask_cpcode.__file__).parent
    assert package.is_relative_to(sys.prefix), package
    assert (package / "py.typed").exists()

    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((1200, 100)), rng.standard_normal(100)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        Client(n_workers=6, threads_per_worker=1, **local) as client,
        coded(da.from_array(A, chunks=(200, -1)), timeout=60) as C,
    ):
        C.wait()
        with testing.freeze(client, C.workers[4:]):
            np.testing.assert_allclose(C @ x, A @ x, rtol=0, atol=1e-11)
        assert C.stats().decoded == 1
    print("The main job works.")
