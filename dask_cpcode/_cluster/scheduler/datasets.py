"""Finds the coded arrays that published datasets refer to, so that they stay open.

A dataset outlives the client that published it, and so must any array inside it. Dask
offers no way to learn of that reference:

- It keeps only the futures that ``futures_of`` finds, which looks into collections and
  plain containers, but not into a user's own objects.
- It calls no plugin when a dataset is published or withdrawn.
- It leaves the dataset pickled. To unpickle it on the scheduler would run the user's
  code there, and need the user's modules.
- An array that is being pickled cannot tell whether that is for a dataset.

So we look for each array's token, which is 92 random bits, in the dataset's bytes. A
false match would only keep an array open until that dataset is withdrawn.
"""

from __future__ import annotations

import re
from collections.abc import Collection

import cloudpickle
from distributed import Scheduler

from dask_cpcode._cluster import internals


class PublishedArrays:
    """Searches each dataset once. The scheduler plugin owns one for its whole life."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        #: By id, each dataset and its tokens. While it is held, its id is not reused.
        self._searched: dict[int, tuple[object, set[str]]] = {}

    def among(self, tokens: Collection[str]) -> set[str]:
        """Return the tokens that some dataset has. Pass those of all open arrays."""
        self._searched = {
            id(data): self._searched.get(id(data)) or (data, _search(data, tokens))
            for data in internals.published(self._scheduler)
        }
        return set().union(*(found for _, found in self._searched.values()))

    def clear(self) -> None:
        self._searched.clear()


def _search(dataset: object, tokens: Collection[str]) -> set[str]:
    frames = internals.frames_of(dataset)
    if frames is None:  # Its client is in this process, and has sent it as it is.
        try:
            data = internals.opened(dataset)
            frames = [cloudpickle.dumps(data, 5, buffer_callback=lambda _: None)]
        except Exception:  # Then no other process could get an array from it either.
            return set()
    # Frames may be memoryviews, which only `re` can search without a copy.
    any_token = re.compile("|".join(tokens).encode())
    return {found.decode() for frame in frames for found in any_token.findall(frame)}
