"""This module has the jobs that the network benchmark times, on the client's host.

A job can run on a coded array or in plain Dask, and checks either answer against one
that it computes in the client's memory. Only the package's public API is used.
`benchmarks.network_parts.rows` says which job meets which fault.
"""

from dataclasses import dataclass
from functools import cached_property
from time import perf_counter

import dask.array as da
import numpy as np
import scipy.sparse
import sklearn.decomposition
import sklearn.linear_model
from distributed import Client, wait

from benchmarks.harness import workloads
from benchmarks.rivals import plain_fits
from dask_cpcode import coded, decomposition, linear_model

#: These say where the matrix is when the clock starts. In the first case our array is
#: encoded and protected already. In the others, encoding is part of the time.
ENCODED, PERSISTED, ON_ONE_WORKER = "encoded", "persisted", "on one worker"
LAZY, IN_MEMORY = "lazy", "in the client's memory"


@dataclass
class Job:
    """A job is one computation on one matrix. `JobRunner` owns it.

    A subclass has ``run_ours(C)``, ``run_plain()`` and ``check(answer)``.
    """

    name: str
    workload: workloads.Workload
    source: str = ENCODED

    def load(self, client):
        """Put the inputs where they are when the clock starts."""
        if self.source == IN_MEMORY:
            self.A = self.workload.local
        elif self.source == LAZY:
            self.A = self.workload.lazy()
        elif self.source == ON_ONE_WORKER:
            self.A = self.workload.persist(client, workloads.addresses(client)[:1])
        else:
            self.A = self.workload.persist(client)

    def as_dask(self, array):
        """Return a dask array with the rows of ``array``, chunked as the matrix is."""
        if isinstance(array, da.Array):
            return array
        heights = tuple(stop - start for start, stop in self.workload.spans)
        return da.from_array(array, (heights, *array.shape[1:]))


@dataclass
class Product(Job):
    """This job is ``C @ x``."""

    def load(self, client):
        super().load(client)
        self.questions = workloads.Questions(self.workload)
        self.x, self.b = self.questions.x(0), self.questions.x(0, transposed=True)

    def run_ours(self, C):
        return np.asarray((C if self.source == ENCODED else coded(C)) @ self.x)

    def run_plain(self):
        return (self.A @ self.x).compute()

    def check(self, answer):
        self.questions.check(0, answer)

    def least_bytes(self):
        """Return the bytes of the operand and the answer."""
        return 8 * sum(self.workload.shape)


class TransposedProduct(Product):
    """This job is ``C.T @ b``."""

    def run_ours(self, C):
        return np.asarray(C.T @ self.b)

    def run_plain(self):
        return (self.A.T @ self.b).compute()

    def check(self, answer):
        self.questions.check(0, answer, transposed=True)


class GramProduct(Product):
    """This job is ``(C.T @ C) @ x``."""

    def run_ours(self, C):
        return np.asarray((C.T @ C) @ self.x)

    def run_plain(self):
        return (self.A.T @ (self.A @ self.x)).compute()

    def check(self, answer):
        self.questions.check_gram(0, answer)

    def least_bytes(self):
        return 16 * self.workload.shape[1]


@dataclass
class PCA(Job):
    """This job finds principal components, and is checked by their variances."""

    components: int = 20

    def run_ours(self, C):
        model = decomposition.PCA(self.components, random_state=0)
        return model.fit(C).explained_variance_

    def run_plain(self):
        return plain_fits.pca_variances(self.A, self.components)

    @cached_property
    def expected(self):
        X = self.workload.local
        solver = "arpack" if scipy.sparse.issparse(X) else "covariance_eigh"
        model = sklearn.decomposition.PCA(self.components, svd_solver=solver)
        return model.fit(X).explained_variance_

    def check(self, answer):
        np.testing.assert_allclose(answer, self.expected, rtol=2e-8)


@dataclass
class Ridge(Job):
    """This job is a ridge fit. Its answer is the coefficients and the intercept."""

    y_on_cluster: bool = True

    @cached_property
    def local_y(self):
        X, rng = self.workload.local, np.random.default_rng(0)
        signal = X @ rng.standard_normal(X.shape[1])
        return 2 * signal / signal.std() + 0.5 + rng.logistic(size=len(signal))

    def load(self, client):
        super().load(client)
        self.y = self.local_y
        if self.y_on_cluster:
            # No fault unplugs the first worker. Nobody could fit without a part of y.
            first = workloads.addresses(client)[:1]
            self.y = client.persist(self.as_dask(self.y), workers=first)
            wait(self.y)

    def run_ours(self, C):
        return _weights(linear_model.Ridge().fit(C, self.y))

    def run_plain(self):
        return plain_fits.ridge(self.as_dask(self.A), self.as_dask(self.y))

    @cached_property
    def expected(self):
        model = sklearn.linear_model.Ridge()
        return _weights(model.fit(self.workload.local, self.local_y))

    def check(self, answer):
        # This is the estimator's default tolerance.
        allowed = 1e-4 * abs(self.expected).max()
        np.testing.assert_allclose(answer, self.expected, rtol=0, atol=allowed)


class Logistic(Ridge):
    """This job is a logistic fit, and is checked by the loss that it reaches."""

    @cached_property
    def local_y(self):
        return (super().local_y > 0).astype(int)

    def run_ours(self, C):
        return _weights(linear_model.LogisticRegression().fit(C, self.y))

    def run_plain(self):
        return plain_fits.logistic(self.as_dask(self.A), self.as_dask(self.y))

    @cached_property
    def expected(self):
        model = sklearn.linear_model.LogisticRegression()
        return _weights(model.fit(self.workload.local, self.local_y))

    def check(self, answer):
        reached, expected = self._loss(answer), self._loss(self.expected)
        # Two solvers stop at different points within their tolerance of 1e-4.
        if not reached <= expected + 1e-4:
            raise AssertionError(f"The loss is {reached}, and should be {expected}.")

    def _loss(self, weights):
        X = self.workload.local
        sums = plain_fits.logistic_sums(X, self.local_y, weights)
        return plain_fits.logistic_objective(sums, weights, X.shape[0])[0]


def _weights(model):
    return np.append(model.coef_, model.intercept_)


class JobRunner:
    """This owns the Dask client and the current job, for as long as a cluster lasts.

    It lives on the client's host. The benchmark calls it from outside, so that it can
    apply a fault and count bytes between `prepare` and `run`, and enforce a time limit.
    """

    def __init__(self, scheduler, direct_to_workers):
        self._client = Client(scheduler, direct_to_workers=direct_to_workers)
        self._job = self._encoded = None
        workloads.warm_up(self._client)

    def prepare(self, job, ours):
        """Load a job's inputs, unless they are loaded already."""
        if self._encoded is not None:
            self._encoded.close()
            self._encoded = None
        if self._job is None or job.name != self._job.name:
            job.load(self._client)
            self._job = job
        if ours and job.source == ENCODED:
            self._encoded = coded(self._job.A)
            self._encoded.wait()
        workloads.settle(self._client)

    def run(self, ours):
        """Run the job once, and return its seconds."""
        job = self._job
        matrix = job.A if self._encoded is None else self._encoded
        started = perf_counter()
        self._answer = job.run_ours(matrix) if ours else job.run_plain()
        return perf_counter() - started

    def check(self):
        """Raise if the last answer is wrong."""
        self._job.check(self._answer)
