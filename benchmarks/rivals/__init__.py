"""This package has the other ways to multiply and fit that we are compared with.

This module lists the rivals for products, and wraps plain Dask, NumPy and our own
array in their interface, which is ``matvec``, ``rmatvec`` and ``close``.

Each is built from a client, a workload, its dask array, and the seconds after which a
product counts as unanswered.
"""

from functools import partial

from benchmarks.harness.workloads import addresses
from benchmarks.rivals.bare import Bare
from benchmarks.rivals.speculation import Speculation
from dask_cpcode import coded
from dask_cpcode._command.local import plain_product

PLAIN, NUMPY = "plain Dask", "NumPy, one process"
RAW, BARE, SPECULATION = "raw", "bare", "speculation, direct"
OURS = {"tasks": "cp, tasks", "direct": "cp, direct"}


class Plain:
    tolerance = 1e-13

    def __init__(self, client, workload, A, limit):
        self._client, self._A, self._limit = client, A, limit

    def matvec(self, x):
        # What compute() does, with a limit.
        return self._client.compute(plain_product(self._A, x)).result(self._limit)

    def rmatvec(self, b):
        return self._client.compute(self._A.T @ b).result(self._limit)

    def close(self):
        del self._A


class Coded:
    tolerance = 1e-13

    def __init__(self, client, workload, A, limit, wait=True, **options):
        C = self.array = coded(A, workers=addresses(client), timeout=limit, **options)
        if wait:
            C.wait(300)
        self.matvec, self.rmatvec, self.close = C.matvec, C.rmatvec, C.close

    @property
    def suspects(self):
        return [
            worker for worker, row in self.array.stats().items() if row["straggling"]
        ]


class Local:
    tolerance = 1e-13

    def __init__(self, client, workload, A, limit):
        self.matvec, self.rmatvec = workload.local.dot, workload.local.T.dot

    def close(self):
        del self.matvec, self.rmatvec


RIVALS = {
    PLAIN: Plain,
    "speculation, tasks": partial(Speculation, direct=False),
    OURS["tasks"]: partial(Coded, scheme="cp", transport="tasks"),
    BARE: Bare,
    SPECULATION: partial(Speculation, direct=True),
    "replicate, direct": partial(Coded, scheme="replicate", transport="direct"),
    OURS["direct"]: partial(Coded, scheme="cp", transport="direct"),
    NUMPY: Local,
}
