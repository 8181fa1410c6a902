"""Records every traceback of ours that any process of the test suite logs.

``conftest.py`` puts this folder on ``PYTHONPATH``, so Python runs this file as each
worker, nanny or script starts. Each appends to the file that ``CPCODE_TRACEBACKS``
names, and the test during which that file has grown fails.
"""

import logging
import os
import re
import sys
import threading
import traceback

_OUR_FRAME = re.compile(r'File "[^"]*[/\\]dask_cpcode[/\\]')


def _record(heading, error):
    text = "".join(
        [heading, "\n", *(traceback.format_exception(error) if error else ())]
    )
    if _OUR_FRAME.search(text):
        with open(os.environ["CPCODE_TRACEBACKS"], "a") as file:
            file.write(f"Process {os.getpid()}, {text}\n")


def _watch_hook(module, name):
    hook = getattr(module, name)

    def watched(arguments):
        _record(name, arguments.exc_value)
        hook(arguments)

    setattr(module, name, watched)


def watch():
    """See records as they are made, as ``silence_logs`` hides them from handlers."""
    make_record = logging.getLogRecordFactory()

    def watched(*args, **kwargs):
        record = make_record(*args, **kwargs)
        error = record.exc_info[1] if record.exc_info else None
        # A task's error goes to whoever holds its future, and tests assert on it there.
        if not str(record.msg).startswith("Compute Failed"):
            _record(f"{record.name}: {record.getMessage()}", error)
        return record

    logging.setLogRecordFactory(watched)
    _watch_hook(threading, "excepthook")
    _watch_hook(sys, "unraisablehook")


watch()
