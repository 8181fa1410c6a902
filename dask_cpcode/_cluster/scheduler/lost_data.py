"""Keeps our pieces out of the error that Dask logs about lost scattered data.

To Dask a piece is scattered data, so whenever a worker dies it would list all of that
worker's pieces as beyond recovery. We rebuild them, and a product raises if we cannot.
Dask writes that line before it calls any plugin, so only a logging filter can amend it.
The user's own keys stay in it, and if Dask rewords it, it passes as it is.
"""

from __future__ import annotations

import logging
import re

from dask_cpcode._cluster.messages import PIECE

_DASKS_LOGGER = logging.getLogger("distributed.scheduler")
_OUR_KEY = re.compile(rf"\('{PIECE}-[\w-]+', [\d.']+\)(, )?")


def start_filtering() -> None:
    _DASKS_LOGGER.addFilter(_without_pieces)


def stop_filtering() -> None:
    _DASKS_LOGGER.removeFilter(_without_pieces)


def _without_pieces(record: logging.LogRecord) -> bool:
    """Take our keys out of the record, and return False if it had no others."""
    if not (isinstance(record.msg, str) and "lose scattered data" in record.msg):
        return True
    message, count = _OUR_KEY.subn("", record.msg)
    if count:
        record.msg = message.replace(", } (stimulus_id", "} (stimulus_id")
    return not count or ": {} (stimulus_id" not in message
