"""Harwell-Boeing files, of the kind that `scipy.io.hb_write` writes."""

from __future__ import annotations

import io
import re
import warnings
from typing import Any

import scipy.io

from dask_cpcode._command.files import limits, text
from dask_cpcode._command.files.packing import Content

#: A title, the counts of lines, and then the kind of matrix with its size.
HEADER = re.compile(r".*\n[ \d]+\n([rcpiq][suhzr][ae]) +\d+ +\d+ +\d+", re.IGNORECASE)


def read(content: Content, kind: str) -> Any:
    if kind.upper() not in ("RUA", "IUA"):
        raise ValueError(
            f"it is a Harwell-Boeing file of type {kind.upper()}, and SciPy reads only "
            "RUA and IUA; use the Matrix Market form of it"
        )
    limits.check_memory(5 * content.size)  # StringIO takes four bytes a character.
    whole = "".join(text.decoded(content))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Older NumPy stops at a bad number, with only this warning.
            warnings.filterwarnings("error", "string or file could not be read")
            return scipy.io.hb_read(io.StringIO(whole))
    except (ValueError, SyntaxError, DeprecationWarning) as error:
        raise ValueError(
            f"SciPy cannot read this Harwell-Boeing file ({error!s:.120}); use the "
            "Matrix Market form of it"
        ) from error
