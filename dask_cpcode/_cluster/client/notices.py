"""Sends the scheduler messages whose reply nobody waits for, but which must arrive.

An example is the message that closes an array. Its sender may be a finalizer, which can
neither wait nor handle an error, and yet a lost message would leak the pieces.
"""

from __future__ import annotations

import asyncio

from dask_cpcode._cluster import comms
from dask_cpcode._cluster.client.extension import ClientExtension

#: The seconds between tries double, from the first of these up to the second.
_FIRST_DELAY, _LONGEST_DELAY = 0.1, 5.0
#: After so many failures in a row, we take it that the scheduler and its arrays are
#: gone.
_TRIES = 10


def tell(extension: ClientExtension, message: object) -> asyncio.Task[None]:
    """Send a message in the background, and again if the connection fails.

    The message must be safe to receive twice. Call this on the extension's event loop.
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
