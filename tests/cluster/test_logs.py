"""What we leave in the logs of the scheduler, the workers and the client."""

import logging

import pytest
from helpers import (
    assert_accurate,
    eventually,
    leftovers,
    normal,
    on_scheduler,
    run_python,
)

from dask_cpcode import coded, testing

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


def test_only_the_users_own_data_is_logged_as_lost(farm, caplog, monkeypatch):
    def errors():
        return [r.getMessage() for r in caplog.records if r.levelno >= logging.ERROR]

    logger = logging.getLogger("distributed.scheduler")
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    workers = farm.add(3)
    with coded(A, stragglers=2, timeout=30) as C:
        C.wait(30)
        scattered = farm.client.scatter({"mine": 1}, workers=workers[1:2])
        testing.kill(farm.client, workers[0])
        eventually(lambda: len(farm.client.nthreads()) == 2)
        assert errors() == []
        testing.kill(farm.client, workers[1])
        eventually(scattered["mine"].cancelled)
        assert "can't be recovered: {'mine'} (stimulus_id" in errors()[0]
        assert "cpcode" not in "".join(errors())
        assert_accurate(C @ x, A, x)
