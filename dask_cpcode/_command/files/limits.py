"""What a file may ask for. Each check comes before the memory is taken."""

from __future__ import annotations

from collections.abc import Sequence

import psutil
from dask.utils import format_bytes

#: Rows or columns that any matrix may have, and those that each stored entry earns.
#: An empty row costs memory but no bytes in the file, so a header alone must not
#: decide how many there are.
_SIDE, _SIDE_PER_ENTRY = 50_000_000, 100
#: Bytes that any file may unpack to, and those that each of its own bytes earns.
_UNPACKED, _UNPACKED_PER_BYTE = 2**30, 200


def check_shape(shape: Sequence[int], entries: int) -> None:
    if max(shape, default=0) > max(_SIDE, _SIDE_PER_ENTRY * entries):
        raise ValueError(
            f"it declares {' x '.join(f'{side:,}' for side in shape)} with {entries:,} "
            f"entries, and the limit is {_SIDE:,} rows or columns, or "
            f"{_SIDE_PER_ENTRY} for each entry; correct the size, or drop the empty "
            "rows and columns"
        )


def check_unpacked(nbytes: int, packed: int) -> None:
    if nbytes > max(_UNPACKED, _UNPACKED_PER_BYTE * packed):
        raise ValueError(
            f"it unpacks to more than the limit of {format_bytes(_UNPACKED)}, or "
            f"{_UNPACKED_PER_BYTE} times its own size; if that is right, unpack it "
            "first or save it uncompressed"
        )


def check_memory(nbytes: int) -> None:
    if nbytes > (memory := psutil.virtual_memory().total):
        raise ValueError(
            f"it needs {format_bytes(nbytes)} of memory, and there are only "
            f"{format_bytes(memory)}; use a part of the matrix, or a larger machine"
        )
