"""Starting our part of another process, which may lack the package."""

from __future__ import annotations

from collections.abc import Callable

from dask_cpcode import __version__


def installer(side: str) -> Callable[..., object]:
    """A function for `Client.run`. It is pickled by value, and so runs anywhere.

    It returns what ``install`` in the side's main module does, or the fault as text.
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
    return ImportError(
        f"{machines} {fault}. Install dask-cpcode {__version__}, as on this client, on "
        f"the scheduler and every worker, and restart them{otherwise}."
    )
