"""Messages to the scheduler whose reply nobody waits for, but which must arrive."""

from __future__ import annotations

import asyncio

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.client.extension import ClientExtension

#: Seconds between tries. They double, from the first to the second of these.
_FIRST_DELAY, _LONGEST_DELAY = 0.1, 5.0
#: By so many failures in a row, the scheduler has gone, and its arrays with it.
_TRIES = 10


def tell(extension: ClientExtension, message: object) -> asyncio.Task[None]:
    """Send a message in the background, and again if the connection fails.

    The message must be safe to receive twice. Call this on the session's event loop.
    """

    async def send() -> None:
        for attempt in range(_TRIES):
            try:
                await extension.call(message)
                return
            except OSError:
                if extension.fault():
                    return
            await asyncio.sleep(min(_FIRST_DELAY * 2**attempt, _LONGEST_DELAY))

    return comms.spawn(send())
