"""One encoding for many tasks and clients. Usage: cluster_script.py SCHEDULER"""

import asyncio
import sys

import dask.array as da
import numpy as np
from distributed import Client

from dask_cpcode import coded


def score(seed, C):
    x = np.random.default_rng(seed).standard_normal(C.shape[1])
    return float(np.linalg.norm(C @ x))


async def another_client(address):
    async with Client(address, asynchronous=True) as client:
        C = await client.get_dataset("features")
        y = await (C @ np.ones(C.shape[1]))
        await client.unpublish_dataset("features")
        return y


if __name__ == "__main__":
    with Client(sys.argv[1]) as client:
        client.wait_for_workers(3)
        C = coded(da.ones((6000, 50), chunks=(1000, -1)), timeout="60s")
        C.wait()
        scores = client.gather(client.map(score, range(8), C=C))
        assert np.isclose(scores[0], score(0, C))
        client.publish_dataset(features=C)

    # The shares outlive their first client, because they are published.
    assert np.allclose(asyncio.run(another_client(sys.argv[1])), 50)
    print(f"{len(scores)} scores; the best is {max(scores):.0f}")
