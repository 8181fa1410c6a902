"""The functions of our Dask tasks."""

from __future__ import annotations

from dask.typing import Key
from distributed import get_worker

from dask_cpcode._cluster import internals
from dask_cpcode._cluster.messages import NAME

#: How the names of the placeholder tasks start that ask for workers, and the resource
#: that they need, which no worker has.
WANTED = f"{NAME}-wanted"


async def multiply(name: str, number: int) -> object:
    """One worker's part of one product. Its x comes straight from the client."""
    key: Key = (name, number)
    return await internals.extensions(get_worker())[NAME].run_task(key)
