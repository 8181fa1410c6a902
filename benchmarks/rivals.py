"""The ways to multiply.

Each is built from a client, a workload, its dask array, the seconds after which a
product counts as unanswered, and whether it will need the transpose.
"""

from functools import partial

from benchmarks.speculation import Speculation
from benchmarks.workloads import addresses
from dask_cpcode import coded
from dask_cpcode._local import plain_product

PLAIN, NUMPY = "plain Dask", "NumPy, one process"
OURS = {"tasks": "cp, tasks", "direct": "cp, direct"}


class Plain:
    tolerance = 1e-13

    def __init__(self, client, workload, A, limit, transpose=False):
        self._client, self._A, self._limit = client, A, limit

    def matvec(self, x):
        # What compute() does, with a limit.
        return self._client.compute(plain_product(self._A, x)).result(self._limit)

    def rmatvec(self, b):
        return self._client.compute(self._A.T @ b).result(self._limit)

    def close(self):
        del self._A


class Coded:
    def __init__(self, client, workload, A, limit, transpose=False, **options):
        C = coded(A, workers=addresses(client), timeout=limit, **options)
        for side in (C, C.T) if transpose else (C,):
            side.wait()
        self.matvec, self.rmatvec, self.close = C.matvec, C.rmatvec, C.close
        self.tolerance = max(1e-13, 1e-15 * C.amplification)


class Local:
    tolerance = 1e-13

    def __init__(self, client, workload, A, limit, transpose=False):
        self.matvec, self.rmatvec = workload.local.dot, workload.local.T.dot

    def close(self):
        del self.matvec, self.rmatvec


RIVALS = {
    PLAIN: Plain,
    "uncoded, tasks": partial(Coded, stragglers=0),
    "speculation, tasks": partial(Speculation, direct=False),
    OURS["tasks"]: Coded,
    "uncoded, direct": partial(Coded, stragglers=0, transport="direct"),
    "speculation, direct": partial(Speculation, direct=True),
    "replicate, direct": partial(Coded, scheme="replicate", transport="direct"),
    "reed-solomon, direct": partial(Coded, scheme="reed-solomon", transport="direct"),
    OURS["direct"]: partial(Coded, transport="direct"),
    NUMPY: Local,
}
