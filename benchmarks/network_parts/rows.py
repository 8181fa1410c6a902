"""This module lists the rows of the network benchmark: their cases and their targets.

A row is a generator function of a `benchmarks.network.Run`. It asks the run to measure
its cases, and yields a `Target` for each figure that has one.
"""

from functools import partial

import numpy as np

from benchmarks.harness import workloads
from benchmarks.harness.targets import Target
from benchmarks.network_parts import jobs
from benchmarks.network_parts.measuring import Case, Fault


def _unplug(hosts, network):
    for host in hosts:
        network.unplug(host)


ONE_UNPLUGGED = Fault("1 host unplugged", partial(_unplug, ["worker1"]))
TWO_UNPLUGGED = Fault("2 hosts unplugged", partial(_unplug, ["worker1", "worker4"]))
CUT = Fault("2 workers cut apart", lambda network: network.cut("worker0", "worker1"))
SLOW = Fault("1 link at 2 Mbit/s", lambda network: network.set_speed("worker1", 2e6))

#: Plain Dask waits for an unplugged host until Dask removes it, after minutes. A short
#: limit is enough to show that.
_PLAIN_UNPLUGGED_LIMIT = 10


def _seconds(result):
    return np.median(result.seconds) if result.finished else np.inf


def _mb(result):
    """Return the client's MB. A case that did not finish can meet no target."""
    return np.median(result.client_mb) if result.finished else np.inf


def _dense(run, shrink=1):
    rows, columns = (6000, 30) if run.quick else (120_000, 200)
    return workloads.dense(rows // shrink, columns)


def products(run):
    workload = workloads.dense(*((120, 2000) if run.quick else (1200, 20_000)))
    effort = {"repeats": 2 if run.quick else 9, "warm_ups": 1 if run.quick else 3}
    kinds = [
        jobs.Product(f"`C @ x`, {workload.name}", workload),
        jobs.TransposedProduct(f"`C.T @ b`, {workload.name}", workload),
        jobs.GramProduct(f"`(C.T @ C) @ x`, {workload.name}", workload),
    ]
    results = run.measure(
        [Case(job, ours, **effort) for job in kinds for ours in (True, False)]
    )
    if run.client.is_far or run.client.direct_to_workers is False:
        for job, ours in zip(kinds, results[::2], strict=True):
            mb, least = _mb(ours), job.least_bytes() / 1e6
            measure = f"{job.name}: client's bytes over the operand's and the answer's"
            yield Target(measure, mb / least, 1.3, f"{mb:.2f} / {least:.2f} MB")
    if run.client.is_far:
        ours, plain = map(_seconds, results[:2])
        basis = f"{ours:.2f} / {plain:.2f} s"
        yield Target(f"{kinds[0].name}: time over plain Dask's", ours / plain, 1, basis)


def _dense_fit(kind, name, run):
    workload = _dense(run)
    job = kind(f"{name}, {workload.name}", workload)
    faults = ONE_UNPLUGGED, TWO_UNPLUGGED
    cases = [Case(job, True), Case(job, False)]
    cases.append(Case(job, False, ONE_UNPLUGGED, limit=_PLAIN_UNPLUGGED_LIMIT))
    cases += [Case(job, True, fault) for fault in faults]
    healthy, _, _, *harmed = run.measure(cases)
    if not healthy.finished:
        yield Target(f"{job.name}, healthy: s", np.inf, cases[0].limit, "its limit")
        return
    seconds, mb = _seconds(healthy), _mb(healthy)
    for fault, result in zip(faults, harmed, strict=True):
        title = f"{job.name}, {fault.name}"
        basis = f"1.5 times {seconds:.2f} s, plus 1"
        yield Target(f"{title}: s", _seconds(result), 1.5 * seconds + 1, basis)
        basis = f"1.5 times {mb:.2f} MB, plus 3"
        yield Target(f"{title}: client's MB", _mb(result), 1.5 * mb + 3, basis)


def local_targets(run):
    workload = _dense(run)
    name = f"logistic fit with y in the client's memory, {workload.name}"
    job = jobs.Logistic(name, workload, y_on_cluster=False)
    # Each is a case of its own, as the first fit on an array has to send y.
    cases = [Case(job, True)] * (1 if run.quick else 3)
    *ours, _ = run.measure([*cases, Case(job, False)])
    if run.client.is_far:
        basis = f"the worst of {len(ours)}"
        yield Target(f"{name}: s", max(map(_seconds, ours)), 5, basis)
        yield Target(f"{name}: client's MB", max(map(_mb, ours)), 5, basis)


def more_rows(run):
    sizes = [_dense(run, shrink=10), _dense(run)]
    kinds = [jobs.Logistic(f"logistic fit, {size.name}", size) for size in sizes]
    few, many = map(_mb, run.measure([Case(j, True, ONE_UNPLUGGED) for j in kinds]))
    # The two fits may differ by a few steps, so they get the slack of a fault.
    measure = f"{kinds[1].name}, {ONE_UNPLUGGED.name}: client's MB"
    basis = f"1.5 times the {few:.2f} MB of a tenth of the rows, plus 3"
    yield Target(measure, many, 1.5 * few + 3, basis)


def sparse_pca(run):
    workload = workloads.log_counts(*((600, 1100) if run.quick else (12_000, 8000)))
    count = 2 if run.quick else 20
    job = jobs.PCA(f"PCA({count}), {workload.name}", workload, components=count)
    ours, _ = run.measure([Case(job, ours, limit=120) for ours in (True, False)])
    if run.client.is_far:
        yield Target(f"{job.name}: s", _seconds(ours), 15, "")
        yield Target(f"{job.name}: client's MB", _mb(ours), 35, "")


def hashed_words(run):
    size = (600, 2**12, 15) if run.quick else (60_000, 2**18, 50)
    workload = workloads.hashed_words(*size)
    job = jobs.Logistic(f"logistic fit, {workload.name}", workload)
    run.measure([Case(job, ours) for ours in (True, False)])
    yield from ()


def _bad_link(run, job, *faults):
    """Return our seconds under each fault. Plain Dask meets the first one too."""
    cases = [Case(job, True, fault, limit=30) for fault in faults]
    cases.append(Case(job, False, faults[0], limit=30))
    return [_seconds(result) for result in run.measure(cases, workers=4)[:-1]]


def _four_chunks(run):
    return workloads.dense(*((2000, 20) if run.quick else (40_000, 100)), chunks=4)


def _first_product(run, source):
    workload = _four_chunks(run)
    return jobs.Product(f"`coded(A) @ x`, {workload.name}, {source}", workload, source)


def cut_fit(run):
    workload = _four_chunks(run)
    name = f"ridge fit, {workload.name}, {jobs.IN_MEMORY}"
    job = jobs.Ridge(name, workload, jobs.IN_MEMORY, y_on_cluster=False)
    yield Target(f"{name}, {CUT.name}: s", *_bad_link(run, job, CUT), 10, "")


def cut_product(run):
    job = _first_product(run, jobs.ON_ONE_WORKER)
    yield Target(f"{job.name}, {CUT.name}: s", *_bad_link(run, job, CUT), 3, "")


def slow_link(run):
    job = _first_product(run, jobs.PERSISTED)
    yield Target(f"{job.name}, {SLOW.name}: s", *_bad_link(run, job, SLOW), 3, "")
    job = _first_product(run, jobs.LAZY)
    slow, unplugged = _bad_link(run, job, SLOW, ONE_UNPLUGGED)
    basis = "the time with that host unplugged"
    yield Target(f"{job.name}, {SLOW.name}: s", slow, unplugged, basis)


#: These rows run on six workers, once for each kind of client.
TRAFFIC = {
    "products": products,
    "pca": partial(_dense_fit, jobs.PCA, "PCA(20)"),
    "ridge": partial(_dense_fit, jobs.Ridge, "ridge fit"),
    "logistic": partial(_dense_fit, jobs.Logistic, "logistic fit"),
    "local-y": local_targets,
    "more-rows": more_rows,
    "sparse-pca": sparse_pca,
    "hashed-words": hashed_words,
}
#: These rows run on four workers, with a near client.
BAD_LINKS = {"cut-fit": cut_fit, "cut-product": cut_product, "slow-link": slow_link}
