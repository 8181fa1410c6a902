"""A pytest plugin that leaves only the tests that need no cluster: ``make test-quick``.

Tests need no mark. One that asks for a cluster's fixture is not run, and one that
starts a cluster, or a Python that might, is skipped at that moment.
"""

import subprocess
import sys

import distributed
import pytest


def pytest_collection_modifyitems(config, items):
    clusters = {"cluster", "farm", "gateway"}
    slow = {item for item in items if clusters & {*item.fixturenames}}
    config.hook.pytest_deselected(items=list(slow))
    items[:] = [item for item in items if item not in slow]


@pytest.fixture(scope="session", autouse=True)
def skip_whatever_starts_a_cluster():
    start = subprocess.Popen.__init__

    def skip(*args, **kwargs):
        pytest.skip("needs a cluster")

    def start_unless_python(process, args, *rest, **options):
        if args[0] == sys.executable:
            skip()
        start(process, args, *rest, **options)

    with pytest.MonkeyPatch.context() as patch:
        for kind in distributed.LocalCluster, distributed.Scheduler:
            patch.setattr(kind, "__new__", skip)
        patch.setattr(subprocess.Popen, "__init__", start_unless_python)
        yield
