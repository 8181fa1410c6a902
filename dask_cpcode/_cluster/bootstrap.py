"""Starts our part of a scheduler or a worker, which may lack this package.

A process that cannot unpickle a function fails with an error that names no fix. So we
send one that needs only the standard library, and that tries the import itself. A
client sends it to the scheduler, and the scheduler sends it to each worker.
"""

from __future__ import annotations

from collections.abc import Callable

from dask_cpcode import __version__


def installer(side: str) -> Callable[..., object]:
    """Return a function for `Client.run` that installs the module ``side``.

    The function is pickled by value, so it runs anywhere. It returns the result of that
    module's ``install``, or a text that says why the package cannot be used.
    """
    version = __version__
    module = f"dask_cpcode._cluster.{side}"

    async def install_dask_cpcode(
        dask_worker: object = None, dask_scheduler: object = None
    ) -> object:
        import asyncio
        import importlib

        try:
            # NumPy and SciPy take a while to load, and the loop has other work.
            package = await asyncio.to_thread(importlib.import_module, "dask_cpcode")
            if package.__version__ != version:
                return f"has dask_cpcode {package.__version__}, not {version}"
            found = await asyncio.to_thread(importlib.import_module, module)
        except ImportError as error:
            return f"cannot import dask_cpcode ({error})"
        return found.install(dask_worker or dask_scheduler)

    return install_dask_cpcode


def install_error(machines: str, fault: str, otherwise: str = "") -> ImportError:
    """Return the error that tells a user to install the package on ``machines``."""
    return ImportError(
        f"{machines} {fault}. Install dask-cpcode {__version__}, as on this client, on "
        f"the scheduler and every worker, and restart them{otherwise}."
    )
