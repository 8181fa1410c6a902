"""What we leave in the logs of the scheduler, the workers and the client."""

import logging

import pytest
from helpers import eventually, leftovers, normal, on_scheduler, run_python

from dask_cpcode import coded

A, x = normal(600, 40), normal(40)


def log_a_traceback():
    try:
        coded("no matrix")
    except (TypeError, ValueError):
        logging.getLogger("distributed.worker").exception("On purpose")


@pytest.mark.parametrize("where", ["client", "scheduler", "worker", "script"])
def test_the_suite_sees_a_traceback_of_ours_in_any_process(client, tracebacks, where):
    if where == "client":
        log_a_traceback()
    elif where == "scheduler":
        on_scheduler(client, lambda _: log_a_traceback())
    else:
        code = (
            "import threading, dask_cpcode._config as config\n"
            "thread = threading.Thread(None, config.seconds, args=['On purpose', -1])\n"
            "thread.start(), thread.join()"
        )
        if where == "worker":
            client.run(exec, code, {}, workers=[min(client.nthreads())])
        else:
            run_python(code)
    assert "On purpose" in tracebacks.read()


def test_closing_an_array_and_a_users_event_log_no_traceback(client, tracebacks):
    with coded(A) as C:
        C.wait(60)
        client.log_event("cpcode", {"of": "the user"})
    eventually(lambda: not leftovers(client))
    assert tracebacks.read() == ""
