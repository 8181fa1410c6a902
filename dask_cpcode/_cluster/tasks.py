"""The function that product tasks run, and the name of our placeholder tasks.

The scheduler and the workers both unpickle a task, so its function lives here, outside
the folders of the three processes.
"""

from __future__ import annotations

from dask.typing import Key
from distributed import get_worker

from dask_cpcode._cluster import internals
from dask_cpcode._cluster.messages import NAME

#: Placeholder tasks ask an adaptive cluster for workers. This is how their names start,
#: and also the resource that they need. No worker has it, so they never run.
WANTED = f"{NAME}-wanted"


async def multiply(name: str, number: int) -> object:
    """Compute one worker's part of a product.

    The task has only its own key as an argument. The client sends x straight to the
    worker.
    """
    key: Key = (name, number)
    return await internals.extensions(get_worker())[NAME].run_task(key)
