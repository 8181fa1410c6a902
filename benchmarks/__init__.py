"""These are the benchmarks. README.md lists their commands."""

import os

# As on Dask's workers. Idle BLAS threads spin, and would slow whoever is timed next.
for _name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(_name, "1")
